"""LLVM IR for one node's arithmetic. No liberty is taken with IEEE 754."""

import torch

from torch_riukf.backends.program.scalars import Scalar
from torch_riukf.backends.targets.llvm import Function

_FLOAT = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_FLOAT |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq"}
_INTEGER = {"lt": "icmp slt", "le": "icmp sle", "eq": "icmp eq", "div": "sdiv"}
_INTEGER |= {"shift_left": "shl", "shift_right": "ashr"}
_BOOLEAN = {"lt": "icmp ult", "le": "icmp ule", "eq": "icmp eq"}
_ROUNDINGS = ("rint", "floor", "trunc")


def compute(f: Function, node: Scalar, args: list[str]) -> str:
    """Append the instructions of `node` to `f`, and return the name of the result."""
    op, source = node.op, node.args[-1].dtype
    kind = f.vector(source)
    if op == "muladd":
        addend, a, b = args
        a, addend = (
            f.value(f"fneg {kind} {value}") if negated else value
            for value, negated in zip((a, addend), node.detail, strict=True)
        )
        return f.intrinsic("fmuladd", source, a, b, addend)
    if op == "select":
        return _select(f, source, *args)
    if op == "copy":
        return args[0]
    if op == "fma" and not f.module.processor.has_fma:
        return _exact_fma(f, source, *args)
    if op in _ROUNDINGS and not f.module.processor.has_rounding:
        return _rounded(f, op, source, args[0])
    if op in ("abs", "sqrt", "copysign", "fma", *_ROUNDINGS):
        return f.intrinsic("fabs" if op == "abs" else op, source, *args)
    if op == "neg":
        negation = f"fneg {kind}" if source.is_floating_point else f"sub {kind} zeroinitializer,"
        return f.value(f"{negation} {args[0]}")
    if op == "not":
        return binary(f, "xor", source, args[0], f.splat(1 if source == torch.bool else -1, source))
    if op in ("cast", "bitcast"):
        conversion = op if op == "bitcast" else _conversion(source, node.dtype)
        return f.value(f"{conversion} {kind} {args[0]} to {f.vector(node.dtype)}")
    return binary(f, op, source, *args)


def binary(f: Function, op: str, dtype: torch.dtype, a: str, b: str) -> str:
    names = _FLOAT if dtype.is_floating_point else _BOOLEAN if dtype == torch.bool else _INTEGER
    return f.value(f"{names.get(op, op)} {f.vector(dtype)} {a}, {b}")


def _select(f: Function, dtype: torch.dtype, condition: str, chosen: str, otherwise: str) -> str:
    kind = f.vector(dtype)
    return f.value(
        f"select {f.vector(torch.bool)} {condition}, {kind} {chosen}, {kind} {otherwise}"
    )


def _conversion(source: torch.dtype, target: torch.dtype) -> str:
    wider = target.itemsize > source.itemsize
    if source.is_floating_point:
        return ("fpext" if wider else "fptrunc") if target.is_floating_point else "fptosi"
    if source == torch.bool:
        return "uitofp" if target.is_floating_point else "zext"
    return "sitofp" if target.is_floating_point else "sext" if wider else "trunc"


def _exact_fma(f: Function, dtype: torch.dtype, a: str, b: str, c: str) -> str:
    """a·b + c, exact where the two cancel, as they do in a range reduction."""
    narrow, wide, whole = f.vector(dtype), f.vector(torch.float64), f.vector(torch.int64)

    def of(op: str, x: str, y: str) -> str:
        return binary(f, op, torch.float64, x, y)

    if dtype == torch.float32:
        a, b, c = (f.value(f"fpext {narrow} {x} to {wide}") for x in (a, b, c))
        return f.value(f"fptrunc {wide} {of('add', of('mul', a, b), c)} to {narrow}")

    def halves(x: str) -> tuple[str, str]:
        bits = f.value(f"bitcast {wide} {x} to {whole}")
        bits = f.value(f"add {whole} {bits}, splat (i64 {1 << 26})")
        bits = f.value(f"and {whole} {bits}, splat (i64 {-1 << 27})")
        high = f.value(f"bitcast {whole} {bits} to {wide}")
        return high, of("sub", x, high)

    # Dekker's product: the halves multiply exactly, and give what rounding took from a·b.
    product, (a_high, a_low), (b_high, b_low) = of("mul", a, b), halves(a), halves(b)
    lost = of("sub", of("mul", a_high, b_high), product)
    for x, y in ((a_high, b_low), (a_low, b_high), (a_low, b_low)):
        lost = of("add", lost, of("mul", x, y))
    return of("add", of("add", product, c), lost)


def _rounded(f: Function, op: str, dtype: torch.dtype, x: str) -> str:
    """Adding a number whose last digit is worth 1 rounds to the nearest whole number."""
    large, size = f.splat(1 / torch.finfo(dtype).eps, dtype), f.intrinsic("fabs", dtype, x)
    whole = binary(f, "sub", dtype, binary(f, "add", dtype, size, large), large)
    whole = _select(f, dtype, binary(f, "lt", dtype, size, large), whole, size)
    if op != "rint":
        bound = size if op == "trunc" else x
        whole = f.intrinsic("copysign", dtype, whole, bound)
        lower = binary(f, "sub", dtype, whole, f.splat(1, dtype))
        whole = _select(f, dtype, binary(f, "lt", dtype, bound, whole), lower, whole)
    return f.intrinsic("copysign", dtype, whole, x)
