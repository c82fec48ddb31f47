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
    r, odd = _half_turns(x)
    z = r * r
    return _flip(odd, clamp(r + r * z * _tail("sin", z), -1, 1))


def cos(x: Scalar) -> Scalar:
    r, odd = _half_turns(-x if x.op == "neg" else x)
    z = r * r
    return _flip(odd, clamp(1 + z * _tail("cos", z), -1, 1))


def atan2(y: Scalar, x: Scalar) -> Scalar:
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
    _, fraction, bias = _FORMATS[x.dtype]
    limit = (bias + fraction + 2) * math.log(2)
    whole, rest = _doublings(clamp(x, -limit, limit))
    # Two factors reach the subnormal numbers and infinity, which one cannot.
    half = whole.apply("shift_right", 1)
    return (1 + rest) * _power_of_two(half, x.dtype) * _power_of_two(whole - half, x.dtype)


def expm1(x: Scalar) -> Scalar:
    return select(x > 40, exp(x), _bounded_expm1(clamp(x, -40, 40)))


def tanh(x: Scalar) -> Scalar:
    twice = 2 * abs(x)
    grown = _bounded_expm1(select(twice > 40, 40, twice))
    return copysign(grown / (grown + 2), x)


def log(x: Scalar) -> Scalar:
    _, fraction, _ = _FORMATS[x.dtype]
    subnormal = x < torch.finfo(x.dtype).tiny
    bits = _bits(select(subnormal, x * 2.0**fraction, x))
    # The exponent that leaves a mantissa between √½ and √2.
    least = int(np.array(math.sqrt(0.5), DTYPES[x.dtype]).view(DTYPES[bits.dtype]))
    whole = (bits - least).apply("shift_right", fraction)
    mantissa = (bits - whole.apply("shift_left", fraction)).apply("bitcast", dtype=x.dtype)
    exponent = whole.to(torch.int32).to(x.dtype) - select(subnormal, x.like(fraction), 0)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    result = exponent * math.log(2) + 2 * (s + s * z * _tail("atanh", z))
    result = select(x < math.inf, result, x)
    return select(x <= 0, select(x.eq(0), x.like(-math.inf), math.nan), result)


def log1p(x: Scalar) -> Scalar:
    near = 1 + x
    lost = (x - (near - 1)) / near
    return log(near) + select(is_nan(lost), 0, lost)


def sinh(x: Scalar) -> Scalar:
    grown = expm1(abs(x))
    return copysign(0.5 * grown * (1 + 1 / (grown + 1)), x)


def cosh(x: Scalar) -> Scalar:
    grown = exp(abs(x))
    return 0.5 * (grown + 1 / grown)


def asinh(x: Scalar) -> Scalar:
    size = abs(x)
    return copysign(_log_of_sum(size, size + size * size / (1 + sqrt(1 + size * size))), x)


def acosh(x: Scalar) -> Scalar:
    return _log_of_sum(x, (x - 1) + sqrt(x - 1) * sqrt(x + 1))


def _log_of_sum(x: Scalar, excess: Scalar) -> Scalar:
    """log(1 + `excess`), where that sum tends to 2x and may overflow."""
    is_large = x > 1e9
    return log1p(select(is_large, x, excess)) + select(is_large, math.log(2) - 1 / x, 0)


def erf(x: Scalar) -> Scalar:
    size = clamp(abs(x), 0, 6)
    z = size * size
    near = 2 / math.sqrt(math.pi) * (size + size * z * _tail("erf", z))
    far = 1 - exp(-z) * _horner(_erfcx_coefficients(x.dtype), (1.5 * size - 3) / (size + 3))
    return copysign(select(size < 0.5, near, far), x)


def fmod(x: Scalar, y: Scalar) -> Scalar:
    """Exact while the quotient is below 1/eps."""
    size, divisor = abs(x), abs(y)
    rest = (-(size / divisor).apply("floor")).apply("fma", divisor, size)
    rest = select(rest < 0, rest + divisor, rest)
    return copysign(select(size < divisor, size, rest), x)


def scaled_towards(x: Scalar, target: Scalar) -> Scalar:
    """|x| times the power of two that gives it the exponent of `target`."""
    _, fraction, _ = _FORMATS[x.dtype]
    tiny, mask = torch.finfo(x.dtype).tiny, (1 << fraction) - 1
    normal = select(abs(x) < tiny, abs(x) * 2.0**fraction, abs(x))
    bits = _bits(normal) & mask | _bits(abs(target)) & ~mask
    return select(abs(target) < tiny, abs(x) * 4, bits.apply("bitcast", dtype=x.dtype))


def power(x: Scalar, y: Scalar) -> Scalar:
    if y.op == "constant" and abs(y.detail) <= 16 and 2 * y.detail == int(2 * y.detail):
        if y.detail < 0:
            return 1 / power(x, -y)
        if y.detail < 1:
            return sqrt(x) if y.detail else x.like(1)
        whole = int(y.detail)
        half = power(x, y.like(whole // 2))
        result = half * half * x if whole % 2 else half * half
        return result if whole == y.detail else abs(result) * sqrt(select(x.eq(-math.inf), -x, x))
    result = exp(select(y.eq(0) | abs(x).eq(1), 0, y * log(abs(x))))
    whole_exponent, odd = y.apply("floor").eq(y), abs(fmod(y, y.like(2))).eq(1)
    result = select(odd, copysign(result, x), result)
    return select((x < 0) & (x > -math.inf) & ~whole_exponent, math.nan, result)


def _half_turns(x: Scalar) -> tuple[Scalar, Scalar]:
    """x − kπ within ±π/2, and an integer whose lowest bit is that of k."""
    return _reduce(x, _PI, 3)


def _doublings(x: Scalar) -> tuple[Scalar, Scalar]:
    """The integer k and the number q with eˣ = 2ᵏ (1 + q)."""
    r, bits = _reduce(x, _LN2, 2)
    magic = int(np.array(_magic(x.dtype), DTYPES[x.dtype]).view(DTYPES[bits.dtype]))
    return bits - magic, r + r * r * _tail("expm1", r)


def _bounded_expm1(x: Scalar) -> Scalar:
    whole, rest = _doublings(x)
    scale = _power_of_two(whole, x.dtype)
    return scale * rest + (scale - 1)


def _reduce(x: Scalar, period: Fraction, pieces: int) -> tuple[Scalar, Scalar]:
    """x less the nearest multiple of `period`, and the bits that end in that multiple."""
    shifted = x * float(1 / period) + _magic(x.dtype)
    count = shifted - _magic(x.dtype)
    for _ in range(pieces):
        piece = float(DTYPES[x.dtype](float(period)))
        x, period = count.apply("fma", -piece, x), period - Fraction(piece)
    return x, _bits(shifted)


def _magic(dtype: torch.dtype) -> float:
    """A number so large that adding it rounds to a whole number, kept in the lowest bits."""
    return 1.5 * 2.0 ** _FORMATS[dtype][1]


def _bits(x: Scalar) -> Scalar:
    return x.apply("bitcast", dtype=_FORMATS[x.dtype][0])


def _flip(odd: Scalar, x: Scalar) -> Scalar:
    sign = odd.apply("shift_left", 8 * x.dtype.itemsize - 1)
    return (_bits(x) ^ sign).apply("bitcast", dtype=x.dtype)


def _power_of_two(whole: Scalar, dtype: torch.dtype) -> Scalar:
    _, fraction, bias = _FORMATS[dtype]
    return (whole + bias).apply("shift_left", fraction).apply("bitcast", dtype=dtype)


def _tail(name: str, z: Scalar) -> Scalar:
    return _horner(_tail_coefficients(name, z.dtype), z)


def _horner(coefficients: Sequence[float], z: Scalar) -> Scalar:
    return functools.reduce(lambda total, c: total * z + c, coefficients[::-1], z.like(0))


@functools.cache
def _tail_coefficients(name: str, dtype: torch.dtype) -> list[float]:
    """The Taylor series, cut as short as the dtype allows by Chebyshev economisation."""
    term, low, high = _TAILS[name]
    series = Polynomial([term(k) for k in range(24)])
    chebyshev = series.convert(domain=[low, high], kind=Chebyshev)
    kept = len(chebyshev.trim(torch.finfo(dtype).eps / 8 / max(high, 0.25)))
    # Subtracting the small part that is cut keeps the leading coefficients exact.
    cut = Chebyshev([0] * kept + list(chebyshev.coef[kept:]), [low, high])
    return [float(c) for c in (series - cut.convert(kind=Polynomial)).coef[:kept].real]


@functools.cache
def _erfcx_coefficients(dtype: torch.dtype) -> list[float]:
    """erfcx on [0, 6], as a polynomial in t = (1.5 x − 3) / (x + 3)."""
    degree = 9 if dtype == torch.float32 else 19
    fit = Chebyshev.interpolate(lambda t: erfcx(3 * (1 + t) / (1.5 - t)), degree, [-1, 2 / 3])
    return fit.convert(kind=Polynomial).coef.real.tolist()
