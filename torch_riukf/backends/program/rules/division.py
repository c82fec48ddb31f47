"""Quotients and remainders. A rule takes arrays in the dtype of the result."""

import math
from collections.abc import Callable

import numpy as np
import torch

from torch_riukf.backends.program.arrays import Array, Arrays
from torch_riukf.backends.program.rules import elementary as fn
from torch_riukf.backends.program.scalars import Scalar, select


def _whole(on: Arrays, a: Array, b: Array, floor: bool) -> tuple[Array, Array]:
    """The quotient and the remainder of whole numbers."""

    def divide(a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
        # The processor traps on a zero divisor, and on the least number over −1.
        quotient = select(b.eq(-1), -a, a.apply("div", select(b.eq(0) | b.eq(-1), 1, b)))
        rest = a - quotient * b
        if not floor:
            return quotient, rest
        beyond = ~rest.eq(0) & ((rest < 0) ^ (b < 0))
        return select(beyond, quotient - 1, quotient), select(beyond, rest + b, rest)

    on.fault(on.each(lambda divisor: divisor.eq(0), b))
    return on.each(divide, a, b)


def _floored(rest: Scalar, b: Scalar) -> Scalar:
    """A remainder with the sign of the divisor."""
    return select(~rest.eq(0) & ((rest < 0) ^ (b < 0)), rest + b, rest)


def _floor_divide(a: Scalar, b: Scalar) -> Scalar:
    ratio, rest = a / b, fn.fmod(a, b)
    whole = ((a - rest) / b).apply("rint")
    whole = select(~rest.eq(0) & ((rest < 0) ^ (b < 0)), whole - 1, whole)
    whole = select(whole.eq(0), fn.copysign(whole, ratio), whole)
    is_huge = ~(abs(ratio) < 1 / torch.finfo(a.dtype).eps) & (abs(a) < math.inf)
    return select(b.eq(0) | is_huge, ratio, whole)


def _shrunk(on: Arrays, a: Array, b: Array) -> Array:
    """`a` less a multiple of `b`, such that what is left of the quotient is exact as a float."""
    info = torch.finfo(on.dtype_of(a))
    reach = 0.25 / info.eps

    def is_far(a: Scalar, b: Scalar) -> Scalar:
        return (abs(a) > abs(b) * reach) & (abs(a) < math.inf) & ~b.eq(0)

    def step(a: Scalar, b: Scalar) -> Scalar:
        return select(is_far(a, b), fn.fmod(a, fn.scaled_towards(b, a / reach * 2)), a)

    def body(state: list[Array]) -> list[Array]:
        rest = on.each(step, state[1], b)
        return [on.each(is_far, rest, b), rest]

    a = np.broadcast_to(a, np.broadcast_shapes(a.shape, b.shape))
    return on.repeat(body, [on.each(is_far, a, b), a], 64)[1]


def _remainder(floor: bool) -> Callable[..., Array]:
    def rule(on: Arrays, a: Array, b: Array) -> Array:
        if not on.dtype_of(a).is_floating_point:
            return _whole(on, a, b, floor)[1]
        exact, on.program.exact = on.program.exact, False
        rest = on.each(fn.fmod, _shrunk(on, a, b) if exact else a, b)
        return on.each(_floored, rest, b) if floor else rest

    return rule


def _divide(on: Arrays, a: Array, b: Array, mode: str | None = None) -> Array:
    if mode is None:
        return on.each(lambda a, b: a / b, a, b)
    if not on.dtype_of(a).is_floating_point:
        return _whole(on, a, b, mode == "floor")[0]
    return on.each(_floor_divide if mode == "floor" else lambda a, b: (a / b).apply("trunc"), a, b)


DIVISION_RULES: dict[str, Callable[..., Array]] = {
    "div": _divide,
    "floor_divide": lambda on, a, b: _divide(on, a, b, "floor"),
    "remainder": _remainder(floor=True),
    "fmod": _remainder(floor=False),
}
