"""Elementary functions as arithmetic on scalars, so that they run in every SIMD lane at once.

Each reduces its argument to a short range and evaluates a polynomial there. They are right to
a few units in the last place, and keep NaN and infinity. The sine and cosine are right in
absolute terms for arguments up to 2²² in float32 and 2⁵¹ in float64, where one unit in the last
place is already half a radian; beyond that they are only bounded.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from torch_riukf.backends.program.scalars import DTYPES, Scalar, select

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068")

# The integer of the same width, the bits of the fraction, and the bias of the exponent.
_FORMATS = {torch.float32: (torch.int32, 23, 127), torch.float64: (torch.int64, 52, 1023)}

# Coefficient k of what follows a Taylor series' first term, and the range of its variable.
_TAILS: dict[str, tuple[Callable[[int], float], float, float]] = {
    "sin": (lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 3), 0, 1.6**2),
    "cos": (lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 2), 0, 1.6**2),
    "atan": (lambda k: (-1) ** (k + 1) / (2 * k + 3), 0, 0.4143**2),
    "atanh": (lambda k: 1 / (2 * k + 3), 0, 0.1716**2),
    "expm1": (lambda k: 1 / math.factorial(k + 2), -0.35, 0.35),
    "erf": (lambda k: (-1) ** (k + 1) / (math.factorial(k + 1) * (2 * k + 3)), 0, 0.25),
}


def sqrt(x: Scalar) -> Scalar:
    return x.apply("sqrt")


def copysign(x: Scalar, sign: Scalar) -> Scalar:
    return x.apply("copysign", sign)


def is_nan(x: Scalar) -> Scalar:
    return ~x.eq(x)


def clamp(x: Scalar, low: float, high: float) -> Scalar:
    x = select(x < low, low, x)
    return select(x > high, high, x)


def sin(x: Scalar) -> Scalar:
    if x.op == "neg":
        return -sin(-x)
    r, odd = _reduce_by_pi(x)
    z = r * r
    return _negate_if_odd(odd, clamp(r + r * z * _tail("sin", z), -1, 1))


def cos(x: Scalar) -> Scalar:
    r, odd = _reduce_by_pi(-x if x.op == "neg" else x)
    z = r * r
    return _negate_if_odd(odd, clamp(1 + z * _tail("cos", z), -1, 1))


def atan2(y: Scalar, x: Scalar) -> Scalar:
    """Compute the angle of the point (x, y), from −π to π."""
    steep = abs(y) > abs(x)
    low, high = select(steep, abs(x), abs(y)), select(steep, abs(y), abs(x))
    # Past π/8 the angle is measured from the diagonal.
    far = low > high * math.tan(math.pi / 8)
    t = select(far, low - high, low) / select(far, low + high, high)
    z = t * t
    angle = t + t * z * _tail("atan", z)
    angle = select(far, angle + math.pi / 4, angle)
    # Two zeros or two infinities have no ratio.
    angle = select(low.eq(high), select(high.eq(0), x.like(0), math.pi / 4), angle)
    angle = select(steep, math.pi / 2 - angle, angle)
    return copysign(select(_bits(x) < 0, math.pi - angle, angle), y)


def exp(x: Scalar) -> Scalar:
    _, fraction_bits, bias = _FORMATS[x.dtype]
    limit = (bias + fraction_bits + 2) * math.log(2)
    integer, rest = _reduce_by_ln2(clamp(x, -limit, limit))
    # Two factors reach the subnormal numbers and infinity, which one cannot.
    half = integer.apply("shift_right", 1)
    return (1 + rest) * _power_of_two(half, x.dtype) * _power_of_two(integer - half, x.dtype)


def expm1(x: Scalar) -> Scalar:
    return select(x > 40, exp(x), _bounded_expm1(clamp(x, -40, 40)))


def tanh(x: Scalar) -> Scalar:
    twice = 2 * abs(x)
    exponential = _bounded_expm1(select(twice > 40, 40, twice))
    return copysign(exponential / (exponential + 2), x)


def log(x: Scalar) -> Scalar:
    """Compute the natural logarithm, from the exponent and a polynomial in the mantissa."""
    _, fraction_bits, _ = _FORMATS[x.dtype]
    subnormal = x < torch.finfo(x.dtype).tiny
    bits = _bits(select(subnormal, x * 2.0**fraction_bits, x))
    # The exponent that leaves a mantissa between √½ and √2.
    sqrt_half_bits = int(np.array(math.sqrt(0.5), DTYPES[x.dtype]).view(DTYPES[bits.dtype]))
    integer = (bits - sqrt_half_bits).apply("shift_right", fraction_bits)
    mantissa = (bits - integer.apply("shift_left", fraction_bits)).apply("bitcast", dtype=x.dtype)
    exponent = integer.to(torch.int32).to(x.dtype) - select(subnormal, x.like(fraction_bits), 0)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    result = exponent * math.log(2) + 2 * (s + s * z * _tail("atanh", z))
    result = select(x < math.inf, result, x)
    return select(x <= 0, select(x.eq(0), x.like(-math.inf), math.nan), result)


def log1p(x: Scalar) -> Scalar:
    one_plus_x = 1 + x
    rounding_error = (x - (one_plus_x - 1)) / one_plus_x
    return log(one_plus_x) + select(is_nan(rounding_error), 0, rounding_error)


def sinh(x: Scalar) -> Scalar:
    exponential = expm1(abs(x))
    return copysign(0.5 * exponential * (1 + 1 / (exponential + 1)), x)


def cosh(x: Scalar) -> Scalar:
    exponential = exp(abs(x))
    return 0.5 * (exponential + 1 / exponential)


def asinh(x: Scalar) -> Scalar:
    magnitude = abs(x)
    return copysign(
        _log_of_sum(
            magnitude, magnitude + magnitude * magnitude / (1 + sqrt(1 + magnitude * magnitude))
        ),
        x,
    )


def acosh(x: Scalar) -> Scalar:
    return _log_of_sum(x, (x - 1) + sqrt(x - 1) * sqrt(x + 1))


def _log_of_sum(x: Scalar, excess: Scalar) -> Scalar:
    """Compute log(1 + `excess`), where that sum tends to 2x and may overflow."""
    is_large = x > 1e9
    return log1p(select(is_large, x, excess)) + select(is_large, math.log(2) - 1 / x, 0)


def erf(x: Scalar) -> Scalar:
    magnitude = clamp(abs(x), 0, 6)
    z = magnitude * magnitude
    near = 2 / math.sqrt(math.pi) * (magnitude + magnitude * z * _tail("erf", z))
    far = 1 - exp(-z) * _horner(
        _erfcx_coefficients(x.dtype), (1.5 * magnitude - 3) / (magnitude + 3)
    )
    return copysign(select(magnitude < 0.5, near, far), x)


def fmod(x: Scalar, y: Scalar) -> Scalar:
    """Compute the remainder with the sign of x. It is exact while the quotient is below 1/eps."""
    magnitude, divisor = abs(x), abs(y)
    rest = (-(magnitude / divisor).apply("floor")).apply("fma", divisor, magnitude)
    rest = select(rest < 0, rest + divisor, rest)
    return copysign(select(magnitude < divisor, magnitude, rest), x)


def with_exponent_of(x: Scalar, target: Scalar) -> Scalar:
    """Scale |x| by the power of two that gives it the exponent of `target`."""
    _, fraction_bits, _ = _FORMATS[x.dtype]
    tiny, mask = torch.finfo(x.dtype).tiny, (1 << fraction_bits) - 1
    normal = select(abs(x) < tiny, abs(x) * 2.0**fraction_bits, abs(x))
    bits = _bits(normal) & mask | _bits(abs(target)) & ~mask
    return select(abs(target) < tiny, abs(x) * 4, bits.apply("bitcast", dtype=x.dtype))


def power(x: Scalar, y: Scalar) -> Scalar:
    """Compute xʸ. A small constant multiple of ½ as y becomes products and a square root."""
    if y.op == "constant" and abs(y.attr) <= 16 and 2 * y.attr == int(2 * y.attr):
        if y.attr < 0:
            return 1 / power(x, -y)
        if y.attr < 1:
            return sqrt(x) if y.attr else x.like(1)
        integer = int(y.attr)
        half = power(x, y.like(integer // 2))
        result = half * half * x if integer % 2 else half * half
        return result if integer == y.attr else abs(result) * sqrt(select(x.eq(-math.inf), -x, x))
    result = exp(select(y.eq(0) | abs(x).eq(1), 0, y * log(abs(x))))
    is_integer_exponent, odd = y.apply("floor").eq(y), abs(fmod(y, y.like(2))).eq(1)
    result = select(odd, copysign(result, x), result)
    return select((x < 0) & (x > -math.inf) & ~is_integer_exponent, math.nan, result)


def _reduce_by_pi(x: Scalar) -> tuple[Scalar, Scalar]:
    """Return x − kπ within ±π/2, and an integer whose lowest bit is that of k."""
    return _reduce_range(x, _PI, 3)


def _reduce_by_ln2(x: Scalar) -> tuple[Scalar, Scalar]:
    """Return the integer k and the number q with eˣ = 2ᵏ (1 + q)."""
    r, bits = _reduce_range(x, _LN2, 2)
    offset = int(np.array(_rounding_constant(x.dtype), DTYPES[x.dtype]).view(DTYPES[bits.dtype]))
    return bits - offset, r + r * r * _tail("expm1", r)


def _bounded_expm1(x: Scalar) -> Scalar:
    """Compute eˣ − 1 for an x that is small enough not to overflow."""
    integer, rest = _reduce_by_ln2(x)
    scale = _power_of_two(integer, x.dtype)
    return scale * rest + (scale - 1)


def _reduce_range(x: Scalar, period: Fraction, pieces: int) -> tuple[Scalar, Scalar]:
    """Subtract the nearest multiple of `period` from x, with the period split into `pieces`.

    The second result is an integer whose lowest bits are those of the multiple.
    """
    shifted = x * float(1 / period) + _rounding_constant(x.dtype)
    count = shifted - _rounding_constant(x.dtype)
    for _ in range(pieces):
        piece = float(DTYPES[x.dtype](float(period)))
        x, period = count.apply("fma", -piece, x), period - Fraction(piece)
    return x, _bits(shifted)


def _rounding_constant(dtype: torch.dtype) -> float:
    """Return a number so large that adding it rounds to an integer, kept in the lowest bits."""
    return 1.5 * 2.0 ** _FORMATS[dtype][1]


def _bits(x: Scalar) -> Scalar:
    return x.apply("bitcast", dtype=_FORMATS[x.dtype][0])


def _negate_if_odd(odd: Scalar, x: Scalar) -> Scalar:
    sign = odd.apply("shift_left", 8 * x.dtype.itemsize - 1)
    return (_bits(x) ^ sign).apply("bitcast", dtype=x.dtype)


def _power_of_two(integer: Scalar, dtype: torch.dtype) -> Scalar:
    _, fraction_bits, bias = _FORMATS[dtype]
    return (integer + bias).apply("shift_left", fraction_bits).apply("bitcast", dtype=dtype)


def _tail(name: str, z: Scalar) -> Scalar:
    """Evaluate what follows the first term of the named Taylor series."""
    return _horner(_tail_coefficients(name, z.dtype), z)


def _horner(coefficients: Sequence[float], z: Scalar) -> Scalar:
    return functools.reduce(lambda total, c: total * z + c, coefficients[::-1], z.like(0))


@functools.cache
def _tail_coefficients(name: str, dtype: torch.dtype) -> list[float]:
    """Shorten a Taylor series as far as the dtype allows, by Chebyshev economisation."""
    term, low, high = _TAILS[name]
    series = Polynomial([term(k) for k in range(24)])
    chebyshev = series.convert(domain=[low, high], kind=Chebyshev)
    kept = len(chebyshev.trim(torch.finfo(dtype).eps / 8 / max(high, 0.25)))
    # Subtracting the small part that is cut keeps the leading coefficients exact.
    cut = Chebyshev([0] * kept + list(chebyshev.coef[kept:]), [low, high])
    return [float(c) for c in (series - cut.convert(kind=Polynomial)).coef[:kept].real]


@functools.cache
def _erfcx_coefficients(dtype: torch.dtype) -> list[float]:
    """Fit erfcx on [0, 6] as a polynomial in t = (1.5 x − 3) / (x + 3)."""
    degree = 9 if dtype == torch.float32 else 19
    fit = Chebyshev.interpolate(lambda t: erfcx(3 * (1 + t) / (1.5 - t)), degree, [-1, 2 / 3])
    return fit.convert(kind=Polynomial).coef.real.tolist()
