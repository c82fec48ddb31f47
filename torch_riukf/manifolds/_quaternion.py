"""Hamilton quaternions, scalar first."""

import torch
from torch import Tensor

from torch_riukf._core.tensor import constant
from torch_riukf.manifolds._algebra import combine, cross, dot, outer, soft_norm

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
    """The scalar part `(..., 1)` and the vector part `(..., 3)`."""
    scalar, vector = q.split_with_sizes((1, 3), -1)
    return scalar, vector


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """a·b."""
    return combine(outer(a, b).flatten(-2), _PRODUCT)


def conjugate(q: Tensor) -> Tensor:
    """q*."""
    return q * constant((1.0, -1.0, -1.0, -1.0), q)


def quotient(x: Tensor, y: Tensor, frame: str) -> tuple[Tensor, Tensor]:
    """The parts of x*·y (body) or y·x* (world). The vector part is exactly 0 for y = ±x."""
    products = outer(x, y)
    return dot(x, y), combine((products - products.mT).flatten(-2), _QUOTIENT[frame])


def rotate(scalar: Tensor, vector: Tensor, point: Tensor) -> Tensor:
    """`point` turned by the unit quaternion with these parts."""
    arm = cross(vector + vector, point)
    return torch.addcmul(point, scalar, arm) + cross(vector, arm)


def exp(rotation_vector: Tensor) -> tuple[Tensor, Tensor]:
    """The parts of the unit quaternion of a rotation vector."""
    angle = soft_norm(rotation_vector)
    half = 0.5 * angle
    return half.cos(), rotation_vector * (half.sin() / angle)


def log(scalar: Tensor, vector: Tensor) -> Tensor:
    """The shortest rotation vector of the quaternion with these parts, whatever its norm."""
    return vector * log_gain(scalar, vector)


def log_gain(scalar: Tensor, vector: Tensor) -> Tensor:
    """The factor from the vector part to `log`."""
    sine = soft_norm(vector)
    half = torch.atan2(sine, scalar.abs())
    return torch.where(scalar < 0, -half, half) / (0.5 * sine)
