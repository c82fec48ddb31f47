"""Operations on Hamilton quaternions, scalar first."""

import torch
from torch import Tensor

from torch_riukf._core.tensor import constant
from torch_riukf.manifolds.numerics.vectors import cross, dot, multiply_by_table, outer, safe_norm

# Row 4i + j is the product of the units i and j, out of (1, i, j, k).
_PRODUCT = (
    *((1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1)),
    *((0, 1, 0, 0), (-1, 0, 0, 0), (0, 0, 0, 1), (0, 0, -1, 0)),
    *((0, 0, 1, 0), (0, 0, 0, -1), (-1, 0, 0, 0), (0, 1, 0, 0)),
    *((0, 0, 0, 1), (0, 0, 1, 0), (0, -1, 0, 0), (-1, 0, 0, 0)),
)
# From xᵢyⱼ − xⱼyᵢ, for i < j, to the vector parts of x*·y and of y·x*.
_QUOTIENT = {
    frame: tuple(
        tuple((sign if i else 1) * (i < j) * entry for entry in _PRODUCT[4 * i + j][1:])
        for i in range(4)
        for j in range(4)
    )
    for frame, sign in (("body", -1), ("world", 1))
}


def split(q: Tensor) -> tuple[Tensor, Tensor]:
    """Split `q` into its scalar part `(..., 1)` and its vector part `(..., 3)`."""
    scalar, vector = q.split_with_sizes((1, 3), -1)
    return scalar, vector


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """Compute the product a·b."""
    return multiply_by_table(outer(a, b).flatten(-2), _PRODUCT)


def conjugate(q: Tensor) -> Tensor:
    """Return the conjugate q*."""
    return q * constant((1.0, -1.0, -1.0, -1.0), q)


def quotient(x: Tensor, y: Tensor, frame: str) -> tuple[Tensor, Tensor]:
    """Compute the scalar and vector parts of x*·y (body frame) or y·x* (world frame).

    The vector part is exactly 0 for y = ±x.
    """
    products = outer(x, y)
    return dot(x, y), multiply_by_table((products - products.mT).flatten(-2), _QUOTIENT[frame])


def rotate(scalar: Tensor, vector: Tensor, point: Tensor) -> Tensor:
    """Rotate `point` by the unit quaternion with these parts."""
    twice_cross = cross(vector + vector, point)
    return torch.addcmul(point, scalar, twice_cross) + cross(vector, twice_cross)


def exp(rotation_vector: Tensor) -> tuple[Tensor, Tensor]:
    """Convert a rotation vector to the scalar and vector parts of its unit quaternion."""
    angle = safe_norm(rotation_vector)
    half = 0.5 * angle
    return half.cos(), rotation_vector * (half.sin() / angle)


def log(scalar: Tensor, vector: Tensor) -> Tensor:
    """Convert the parts of a quaternion of any norm to its shortest rotation vector."""
    return vector * log_scale(scalar, vector)


def log_scale(scalar: Tensor, vector: Tensor) -> Tensor:
    """Compute the factor by which `log` multiplies the vector part."""
    sine = safe_norm(vector)
    half = torch.atan2(sine, scalar.abs())
    return torch.where(scalar < 0, -half, half) / (0.5 * sine)
