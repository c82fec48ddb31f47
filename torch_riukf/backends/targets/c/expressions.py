"""C expressions for one node's arithmetic. None has undefined behaviour, whatever the values."""

import math
from typing import Any

import numpy as np
import torch

from torch_riukf.backends.program.scalars import Scalar

TYPES = {
    torch.bool: "uint8_t",
    torch.int32: "int32_t",
    torch.int64: "int64_t",
    torch.float32: "float",
    torch.float64: "double",
}

OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
OPERATORS |= {"lt": "<", "le": "<=", "eq": "==", "shift_left": "<<", "shift_right": ">>"}
_FUNCTIONS = {"abs": "fabs"} | {n: n for n in ("sqrt", "copysign", "fma", "rint", "floor", "trunc")}

PREAMBLE = """\
#include <math.h>
#include <stdint.h>
#include <string.h>

/* Short functions keep the compiler quick and the stack small. */
#ifdef __GNUC__
#define SEGMENT static __attribute__((noinline)) void
#else
#define SEGMENT static void
#endif

/* a * b + c, in one instruction where the processor has one. */
#if defined(FP_FAST_FMAF) || defined(__FP_FAST_FMAF)
#define MULADDF(a, b, c) fmaf(a, b, c)
#else
#define MULADDF(a, b, c) ((a) * (b) + (c))
#endif
#if defined(FP_FAST_FMA) || defined(__FP_FAST_FMA)
#define MULADD(a, b, c) fma(a, b, c)
#else
#define MULADD(a, b, c) ((a) * (b) + (c))
#endif
"""


def literal(value: Any, dtype: torch.dtype) -> str:
    """Format a number, with all the digits that it needs to be read back exactly."""
    if dtype == torch.bool:
        return "1" if value else "0"
    if not dtype.is_floating_point:
        if value == torch.iinfo(dtype).min:
            return f"INT{8 * dtype.itemsize}_MIN"
        return f"INT64_C({int(value)})" if abs(int(value)) >= 2**31 else str(int(value))
    if not math.isfinite(value):
        name = "NAN" if math.isnan(value) else "INFINITY"
        return "-" * (value < 0) + ("(double)" if dtype == torch.float64 else "") + name
    return f"{np.float32(value)!s}f" if dtype == torch.float32 else repr(float(value))


def temporary_type(dtype: torch.dtype) -> str:
    return "int" if dtype == torch.bool else TYPES[dtype]


def muladd(dtype: torch.dtype, a: str, b: str, addend: str) -> str:
    return f"MULADD{'F' * (dtype == torch.float32)}({a}, {b}, {addend})"


def expression(node: Scalar, args: list[str], helpers: dict[str, str]) -> str:
    """Return the C expression for `node`. A function that it needs is added to `helpers`."""
    op, source = node.op, node.args[-1].dtype
    if op == "muladd":
        addend, a, b = args
        a, addend = (_negated(x) if n else x for x, n in zip((a, addend), node.attr, strict=True))
        return muladd(source, a, b, addend)
    if op == "select":
        return f"{args[0]} ? {args[1]} : {args[2]}"
    if op == "copy":
        return args[0]
    if op in _FUNCTIONS:
        return f"{_FUNCTIONS[op]}{'f' * (source == torch.float32)}({', '.join(args)})"
    if op == "cast":
        return f"({TYPES[node.dtype]}){args[0]}"
    if op == "bitcast":
        name, (old, new) = f"as_{TYPES[node.dtype]}", (TYPES[source], TYPES[node.dtype])
        body = f"{new} y; memcpy(&y, &x, sizeof y); return y;"
        helpers[name] = f"static {new} {name}({old} x) {{ {body} }}"
        return f"{name}({args[0]})"
    if op == "not":
        return ("!" if source == torch.bool else "~") + args[0]
    if op == "neg":
        return _negated(args[0]) if source.is_floating_point else binary("sub", source, "0", *args)
    return binary(op, source, *args)


def binary(op: str, dtype: torch.dtype, a: str, b: str) -> str:
    """Return the C expression for a binary operation, with torch's overflow for integers."""
    if dtype.is_floating_point:
        return f"{a} {OPERATORS[op]} {b}"
    if a == b and op in ("lt", "le", "eq"):
        return str(int(op != "lt"))  # compilers warn of such a comparison
    if op in ("add", "sub", "mul", "shift_left"):
        # Integers wrap around in torch. In C, only unsigned ones do.
        c_type = TYPES[dtype]
        return f"({c_type})((u{c_type}){a} {OPERATORS[op]} (u{c_type}){b})"
    return f"{a} {OPERATORS[op]} {b}"


def _negated(value: str) -> str:
    return value[1:] if value.startswith("-") else f"-{value}"
