"""Emits the LLVM IR for one node's arithmetic. It follows IEEE 754, with no fast-math flags."""

import torch

from torch_riukf.backends.program.scalars import Scalar
from torch_riukf.backends.targets.ir_builder import FunctionBuilder

_FLOAT = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_FLOAT |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq"}
_INTEGER = {"lt": "icmp slt", "le": "icmp sle", "eq": "icmp eq", "div": "sdiv"}
_INTEGER |= {"shift_left": "shl", "shift_right": "ashr"}
_BOOLEAN = {"lt": "icmp ult", "le": "icmp ule", "eq": "icmp eq"}
_ROUNDINGS = ("rint", "floor", "trunc")


def emit_node(f: FunctionBuilder, node: Scalar, args: list[str]) -> str:
    """Append the instructions of `node` to `f`, and return the name of the result."""
    op, source = node.op, node.args[-1].dtype
    type_ = f.vector(source)
    if op == "muladd":
        addend, a, b = args
        a, addend = (
            f.value(f"fneg {type_} {value}") if negated else value
            for value, negated in zip((a, addend), node.attr, strict=True)
        )
        return f.intrinsic("fmuladd", source, a, b, addend)
    if op == "select":
        return _select(f, source, *args)
    if op == "copy":
        return args[0]
    if op == "fma" and not f.module.processor.has_fma:
        return _emulate_fma(f, source, *args)
    if op in _ROUNDINGS and not f.module.processor.has_rounding:
        return _emulate_rounding(f, op, source, args[0])
    if op in ("abs", "sqrt", "copysign", "fma", *_ROUNDINGS):
        return f.intrinsic("fabs" if op == "abs" else op, source, *args)
    if op == "neg":
        negation = f"fneg {type_}" if source.is_floating_point else f"sub {type_} zeroinitializer,"
        return f.value(f"{negation} {args[0]}")
    if op == "not":
        return binary(f, "xor", source, args[0], f.splat(1 if source == torch.bool else -1, source))
    if op in ("cast", "bitcast"):
        conversion = op if op == "bitcast" else _conversion(source, node.dtype)
        return f.value(f"{conversion} {type_} {args[0]} to {f.vector(node.dtype)}")
    return binary(f, op, source, *args)


def binary(f: FunctionBuilder, op: str, dtype: torch.dtype, a: str, b: str) -> str:
    """Append a binary operation to `f`, and return the name of the result."""
    names = _FLOAT if dtype.is_floating_point else _BOOLEAN if dtype == torch.bool else _INTEGER
    return f.value(f"{names.get(op, op)} {f.vector(dtype)} {a}, {b}")


def _select(
    f: FunctionBuilder, dtype: torch.dtype, condition: str, chosen: str, otherwise: str
) -> str:
    type_ = f.vector(dtype)
    return f.value(
        f"select {f.vector(torch.bool)} {condition}, {type_} {chosen}, {type_} {otherwise}"
    )


def _conversion(source: torch.dtype, target: torch.dtype) -> str:
    """Return the name of the instruction that casts `source` to `target`."""
    wider = target.itemsize > source.itemsize
    if source.is_floating_point:
        return ("fpext" if wider else "fptrunc") if target.is_floating_point else "fptosi"
    if source == torch.bool:
        return "uitofp" if target.is_floating_point else "zext"
    return "sitofp" if target.is_floating_point else "sext" if wider else "trunc"


def _emulate_fma(f: FunctionBuilder, dtype: torch.dtype, a: str, b: str, c: str) -> str:
    """Emit a·b + c with no FMA instruction, exact where the two cancel as in a range reduction."""
    narrow, wide, integer = f.vector(dtype), f.vector(torch.float64), f.vector(torch.int64)

    def apply(op: str, x: str, y: str) -> str:
        return binary(f, op, torch.float64, x, y)

    if dtype == torch.float32:
        a, b, c = (f.value(f"fpext {narrow} {x} to {wide}") for x in (a, b, c))
        return f.value(f"fptrunc {wide} {apply('add', apply('mul', a, b), c)} to {narrow}")

    def split(x: str) -> tuple[str, str]:
        bits = f.value(f"bitcast {wide} {x} to {integer}")
        bits = f.value(f"add {integer} {bits}, splat (i64 {1 << 26})")
        bits = f.value(f"and {integer} {bits}, splat (i64 {-1 << 27})")
        high = f.value(f"bitcast {integer} {bits} to {wide}")
        return high, apply("sub", x, high)

    # Dekker's product: the halves multiply exactly, and give what rounding took from a·b.
    product, (a_high, a_low), (b_high, b_low) = apply("mul", a, b), split(a), split(b)
    error = apply("sub", apply("mul", a_high, b_high), product)
    for x, y in ((a_high, b_low), (a_low, b_high), (a_low, b_low)):
        error = apply("add", error, apply("mul", x, y))
    return apply("add", apply("add", product, c), error)


def _emulate_rounding(f: FunctionBuilder, op: str, dtype: torch.dtype, x: str) -> str:
    """Emit `rint`, `floor` or `trunc` for a processor that has no instruction for them.

    Adding a number whose last digit is worth 1 rounds to the nearest integer.
    """
    large, magnitude = f.splat(1 / torch.finfo(dtype).eps, dtype), f.intrinsic("fabs", dtype, x)
    rounded = binary(f, "sub", dtype, binary(f, "add", dtype, magnitude, large), large)
    rounded = _select(f, dtype, binary(f, "lt", dtype, magnitude, large), rounded, magnitude)
    if op != "rint":
        bound = magnitude if op == "trunc" else x
        rounded = f.intrinsic("copysign", dtype, rounded, bound)
        lower = binary(f, "sub", dtype, rounded, f.splat(1, dtype))
        rounded = _select(f, dtype, binary(f, "lt", dtype, bound, rounded), lower, rounded)
    return f.intrinsic("copysign", dtype, rounded, x)
