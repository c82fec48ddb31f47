"""Rules for quotients and remainders. A rule takes arrays in the dtype of the result."""

import math
from collections.abc import Callable

import numpy as np
import torch

from torch_riukf.backends.program.arrays import Array, ArrayOps
from torch_riukf.backends.program.rules import elementary as fn
from torch_riukf.backends.program.scalars import Scalar, select


def _integer_divmod(ops: ArrayOps, a: Array, b: Array, floor: bool) -> tuple[Array, Array]:
    """Return the quotient and the remainder of integers. A zero divisor is a fault."""

    def divide(a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
        # The processor traps on a zero divisor, and on the least number over −1.
        quotient = select(b.eq(-1), -a, a.apply("div", select(b.eq(0) | b.eq(-1), 1, b)))
        remainder = a - quotient * b
        if not floor:
            return quotient, remainder
        signs_differ = ~remainder.eq(0) & ((remainder < 0) ^ (b < 0))
        return select(signs_differ, quotient - 1, quotient), select(
            signs_differ, remainder + b, remainder
        )

    ops.add_fault(ops.map(lambda divisor: divisor.eq(0), b))
    return ops.map(divide, a, b)


def _with_divisor_sign(remainder: Scalar, b: Scalar) -> Scalar:
    """Shift a remainder by `b` where needed, so that it has the sign of the divisor."""
    return select(~remainder.eq(0) & ((remainder < 0) ^ (b < 0)), remainder + b, remainder)


def _floor_divide(a: Scalar, b: Scalar) -> Scalar:
    """Divide floats and round down, with torch's results for zeros and huge quotients."""
    ratio, remainder = a / b, fn.fmod(a, b)
    quotient = ((a - remainder) / b).apply("rint")
    quotient = select(~remainder.eq(0) & ((remainder < 0) ^ (b < 0)), quotient - 1, quotient)
    quotient = select(quotient.eq(0), fn.copysign(quotient, ratio), quotient)
    is_huge = ~(abs(ratio) < 1 / torch.finfo(a.dtype).eps) & (abs(a) < math.inf)
    return select(b.eq(0) | is_huge, ratio, quotient)


def _reduce_dividend(ops: ArrayOps, a: Array, b: Array) -> Array:
    """Subtract a multiple of `b` from `a`, until the remaining quotient is exact as a float."""
    info = torch.finfo(ops.dtype_of(a))
    max_quotient = 0.25 / info.eps

    def is_too_large(a: Scalar, b: Scalar) -> Scalar:
        return (abs(a) > abs(b) * max_quotient) & (abs(a) < math.inf) & ~b.eq(0)

    def step(a: Scalar, b: Scalar) -> Scalar:
        return select(
            is_too_large(a, b), fn.fmod(a, fn.with_exponent_of(b, a / max_quotient * 2)), a
        )

    def body(state: list[Array]) -> list[Array]:
        remainder = ops.map(step, state[1], b)
        return [ops.map(is_too_large, remainder, b), remainder]

    a = np.broadcast_to(a, np.broadcast_shapes(a.shape, b.shape))
    return ops.repeat(body, [ops.map(is_too_large, a, b), a], 64)[1]


def _remainder_rule(floor: bool) -> Callable[..., Array]:
    """Make the rule for `remainder` (with `floor`) or for `fmod` (without)."""

    def rule(ops: ArrayOps, a: Array, b: Array) -> Array:
        if not ops.dtype_of(a).is_floating_point:
            return _integer_divmod(ops, a, b, floor)[1]
        exact, ops.program.exact = ops.program.exact, False
        remainder = ops.map(fn.fmod, _reduce_dividend(ops, a, b) if exact else a, b)
        return ops.map(_with_divisor_sign, remainder, b) if floor else remainder

    return rule


def _divide(ops: ArrayOps, a: Array, b: Array, mode: str | None = None) -> Array:
    """Lower `div` with torch's `rounding_mode`: None, "floor" or "trunc"."""
    if mode is None:
        return ops.map(lambda a, b: a / b, a, b)
    if not ops.dtype_of(a).is_floating_point:
        return _integer_divmod(ops, a, b, mode == "floor")[0]
    return ops.map(_floor_divide if mode == "floor" else lambda a, b: (a / b).apply("trunc"), a, b)


DIVISION_RULES: dict[str, Callable[..., Array]] = {
    "div": _divide,
    "floor_divide": lambda ops, a, b: _divide(ops, a, b, "floor"),
    "remainder": _remainder_rule(floor=True),
    "fmod": _remainder_rule(floor=False),
}
