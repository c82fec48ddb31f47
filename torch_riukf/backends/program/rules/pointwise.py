"""Rules for ATen's elementwise operations.

A rule takes the operation's arguments in the order of its schema. Tensors and numbers arrive
as scalars of the dtype that the operation computes in.
"""

import math
from collections.abc import Callable
from typing import Any

import torch

from torch_riukf.backends.program.rules import elementary as fn
from torch_riukf.backends.program.scalars import Scalar, select

# torch rounds this constant to float32, whatever the dtype.
_SIXTH = torch.tensor(1 / 6, dtype=torch.float32, device="cpu").item()


def maximum(a: Scalar, b: Scalar) -> Scalar:
    return a | b if a.dtype == torch.bool else select((a > b) | fn.is_nan(a), a, b)


def minimum(a: Scalar, b: Scalar) -> Scalar:
    return a & b if a.dtype == torch.bool else select((a < b) | fn.is_nan(a), a, b)


def _clamp(x: Scalar, low: Scalar | None = None, high: Scalar | None = None) -> Scalar:
    if low is not None:
        x = select(x < low, low, x) if low.op == "constant" else maximum(x, low)
    if high is not None:
        x = select(x > high, high, x) if high.op == "constant" else minimum(x, high)
    return x


def _rounding_rule(op: str) -> Callable[..., Scalar]:
    return lambda x: x.apply(op) if x.dtype.is_floating_point else x


def _power(a: Scalar, b: Scalar) -> Scalar:
    """Compute aᵇ. Integers use repeated squaring."""
    if a.dtype.is_floating_point:
        return fn.power(a, b)
    # Integers multiply exactly, and overflow as torch's do.
    result, square = a.like(1), a
    bits = b.attr.bit_length() if b.op == "constant" else 8 * a.dtype.itemsize - 1
    for bit in range(bits):
        result = select((b & 1 << bit).eq(0), result, result * square)
        square = square * square
    return select(b < 0, select(abs(a).eq(1), select((b & 1).eq(0), 1, a), 0), result)


def _lerp(a: Scalar, b: Scalar, weight: Scalar) -> Scalar:
    return select(abs(weight) < 0.5, a + weight * (b - a), b - (b - a) * (1 - weight))


def _sign(x: Scalar) -> Scalar:
    return select(x > 0, 1, select(x < 0, x.like(-1), 0))


def _sigmoid(x: Scalar) -> Scalar:
    return 1 / (1 + fn.exp(-x))


def _mish_backward(grad: Scalar, x: Scalar) -> Scalar:
    gate = fn.tanh(fn.log1p(fn.exp(x)))
    return grad * (gate + x * _sigmoid(x) * (1 - gate * gate))


def _shrink_backward(grad: Scalar, x: Scalar, gap: Scalar) -> Scalar:
    return select(abs(x) <= gap, 0, grad)


def _sqrt_one_minus_square(x: Scalar) -> Scalar:
    return fn.sqrt((1 - x) * (1 + x))


def _hypot(a: Scalar, b: Scalar) -> Scalar:
    """Compute √(a² + b²) with no overflow in the squares."""
    low, high = minimum(abs(a), abs(b)), maximum(abs(a), abs(b))
    ratio = select(low.eq(high), 1, low / high)
    is_infinite = abs(a).eq(math.inf) | abs(b).eq(math.inf)
    return select(is_infinite, math.inf, high * fn.sqrt(1 + ratio * ratio))


def _nan_to_num(x: Scalar, nan: Any, high: Any, low: Any) -> Scalar:
    if not x.dtype.is_floating_point:
        return x
    largest = torch.finfo(x.dtype).max
    x = select(fn.is_nan(x), 0 if nan is None else nan, x)
    x = select(x.eq(math.inf), largest if high is None else high, x)
    return select(x.eq(-math.inf), -largest if low is None else low, x)


def _equals(value: float) -> Callable[[Scalar], Scalar]:
    return lambda x: (
        x.eq(value) if x.dtype.is_floating_point else x.program.constant(False, torch.bool)
    )


def _as_bool(x: Scalar) -> Scalar:
    return x.to(torch.bool)


POINTWISE: dict[str, Callable[..., Scalar]] = {
    "add": lambda a, b, alpha: a + alpha * b,
    "sub": lambda a, b, alpha: a - alpha * b,
    "rsub": lambda a, b, alpha: b - alpha * a,
    "mul": lambda a, b: a * b,
    "addcmul": lambda x, a, b, value: x + value * a * b,
    "addcdiv": lambda x, a, b, value: x + value * a / b,
    "lerp": _lerp,
    "pow": _power,
    "neg": lambda x: -x,
    "abs": abs,
    "sign": _sign,
    "sgn": _sign,
    "copysign": fn.copysign,
    "reciprocal": lambda x: 1 / x,
    "sqrt": fn.sqrt,
    "rsqrt": lambda x: 1 / fn.sqrt(x),
    "hypot": _hypot,
    "floor": _rounding_rule("floor"),
    "ceil": lambda x: -_rounding_rule("floor")(-x),
    "trunc": _rounding_rule("trunc"),
    "round.default": _rounding_rule("rint"),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda a, b: select((a > b) | fn.is_nan(b), a, b),
    "fmin": lambda a, b: select((a < b) | fn.is_nan(b), a, b),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "hardtanh": _clamp,
    "nan_to_num": _nan_to_num,
    "sin": fn.sin,
    "cos": fn.cos,
    "tan": lambda x: fn.sin(x) / fn.cos(x),
    "sinc": lambda x: select(x.eq(0), 1, fn.sin(math.pi * x) / (math.pi * x)),
    "asin": lambda x: fn.atan2(x, _sqrt_one_minus_square(x)),
    "acos": lambda x: fn.atan2(_sqrt_one_minus_square(x), x),
    "atan": lambda x: fn.atan2(x, x.like(1)),
    "atan2": fn.atan2,
    "exp": fn.exp,
    "exp2": lambda x: fn.exp(x * math.log(2)),
    "expm1": fn.expm1,
    "log": fn.log,
    "log2": lambda x: fn.log(x) / math.log(2),
    "log10": lambda x: fn.log(x) / math.log(10),
    "log1p": fn.log1p,
    "sinh": fn.sinh,
    "cosh": fn.cosh,
    "tanh": fn.tanh,
    "asinh": fn.asinh,
    "acosh": fn.acosh,
    "atanh": lambda x: fn.copysign(0.5 * fn.log1p(2 * abs(x) / (1 - abs(x))), x),
    "erf": fn.erf,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "relu": lambda x: select(x < 0, 0, x),
    "softplus": lambda x, beta, limit: select(
        x * beta > limit, x, fn.log1p(fn.exp(x * beta)) / beta
    ),
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "threshold_backward": lambda grad, x, limit: select(x <= limit, 0, grad),
    "softplus_backward": lambda grad, x, beta, limit: select(
        x * beta > limit, grad, grad * _sigmoid(x * beta)
    ),
    "softshrink": lambda x, gap: select(abs(x) <= gap, 0, x - fn.copysign(gap, x)),
    "softshrink_backward": _shrink_backward,
    "hardshrink_backward": _shrink_backward,
    "hardsigmoid_backward": lambda grad, x: select(abs(x) < 3, grad * _SIXTH, 0),
    "mish_backward": _mish_backward,
    "bitwise_and": lambda a, b: a & b,
    "bitwise_or": lambda a, b: a | b,
    "bitwise_xor": lambda a, b: a ^ b,
    "bitwise_not": lambda x: ~x,
    "where": select,
    "masked_fill": lambda x, mask, value: select(mask, value, x),
    "copy": lambda _, source, *__: source,
    "fill": lambda _, value: value,
    "zero": lambda x: x.like(0),
    "clone": lambda x, *_: x,
    "_to_copy": lambda x, *_: x,
}
"""Operations that compute in the dtype of their result."""

PREDICATES: dict[str, Callable[..., Scalar]] = {
    "eq": lambda a, b: a.eq(b),
    "ne": lambda a, b: ~a.eq(b),
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "isnan": fn.is_nan,
    "isinf": lambda x: _equals(math.inf)(abs(x)),
    "isposinf": _equals(math.inf),
    "isneginf": _equals(-math.inf),
    "signbit": lambda x: (fn.copysign(x.like(1), x) if x.dtype.is_floating_point else x) < 0,
    "logical_and": lambda a, b: _as_bool(a) & _as_bool(b),
    "logical_or": lambda a, b: _as_bool(a) | _as_bool(b),
    "logical_xor": lambda a, b: _as_bool(a) ^ _as_bool(b),
    "logical_not": lambda x: ~_as_bool(x),
}
"""Operations that compute in the common dtype of their arguments."""

MASKS = {"where": 0, "masked_fill": 1}
"""The arguments that stay boolean."""

KEEP_ZEROS = {"add", "sub", "rsub", "div", "floor_divide", "remainder", "fmod"}
"""Operations that are not simplified in a user's function, where that could change a result."""
