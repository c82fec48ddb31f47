"""The unit sphere."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._core.tensor import constant, surely_all
from torch_riukf.manifolds.base import Manifold, checked_size
from torch_riukf.manifolds.numerics.vectors import dot, normalize, safe_norm, safe_sqrt

_POLE_SWITCH_HEIGHT = -0.875


class Sphere(Manifold):
    """Sⁿ. Points are unit vectors `(..., n + 1)`.

    With p the north pole (0, …, 0, 1) where the last coordinate of x is above −0.875, and the
    south pole elsewhere, the frame at x is Eᵢ = eᵢ − xᵢ (x + p) / (1 + x·p) for i = 1…n: the
    first n axes, transported from p to x along the meridian.
    """

    injectivity_radius = math.pi

    def __init__(self, n: int) -> None:
        super().__init__()
        self.dim = checked_size(n, 1, "n in Sphere(n)")
        self.point_shape = (self.dim + 1,)

    def extra_repr(self) -> str:
        return str(self.dim)

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        frame, angle = SphereFrame(x), safe_norm(c)
        return torch.addcmul(frame.vector(c * (angle.sin() / angle)), angle.cos(), frame.point)

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        frame = SphereFrame(x)
        return log_at_pole(frame.coordinates(y - x), dot(frame.point, y))

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return SphereFrame(x).coordinates(u)

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        return SphereFrame(x).vector(c)

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        step = self.minus(y, x) if step is None else step
        frame, half = SphereFrame(x), 0.5 * safe_norm(step)
        # The part of c along the step turns with the geodesic, and the rest stays as it is.
        sinc = half.sin() / half
        change = sinc * (half.cos() * frame.point + frame.vector(0.5 * sinc * step))
        return SphereFrame(y).coordinates(frame.vector(c) - dot(step, c) * change)

    def projx(self, x: Tensor) -> Tensor:
        return normalize(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - dot(x, u) * x

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, u)

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        return has_unit_norm(x, tolerance)

    def origin_like(self, like: Tensor) -> Tensor:
        return _pole(self.dim, 1.0, like)

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        return normalize(torch.randn(*batch, self.dim + 1, **options))


class SphereFrame:
    """The frame at a point of the sphere, applied as a Householder reflection."""

    def __init__(self, x: Tensor) -> None:
        n = x.shape[-1] - 1
        self.point = normalize(x)
        self.normal = self.point + torch.where(
            x[..., n:] > _POLE_SWITCH_HEIGHT, _pole(n, 1, x), _pole(n, -1, x)
        )
        head, last = self.normal.split_with_sizes((n, 1), -1)
        self.slope = head / last.abs()

    def vector(self, c: Tensor) -> Tensor:
        """Convert the coordinates `c` to a tangent vector."""
        return torch.addcmul(pad(c, (0, 1)), dot(self.slope, c), self.normal, value=-1)

    def coordinates(self, u: Tensor) -> Tensor:
        """Convert the tangent vector `u` to coordinates."""
        return torch.addcmul(u[..., :-1], dot(self.normal, u), self.slope, value=-1)


def _pole(n: int, sign: float, like: Tensor) -> Tensor:
    return constant((0.0,) * n + (sign,), like)


def log_at_pole(tangential: Tensor, axial: Tensor) -> Tensor:
    """Compute the step from the pole to the point `(tangential, axial)`, whatever its norm."""
    square, in_near_half = dot(tangential, tangential), axial > 0
    if surely_all(in_near_half):
        sine = safe_sqrt(square)
    else:
        # Every direction leads to the antipode: take the first.
        eps = torch.finfo(tangential.dtype).eps
        at_antipode = (square < eps**2) & ~in_near_half
        first = constant((eps,) + (0.0,) * (tangential.shape[-1] - 1), tangential)
        tangential = torch.where(at_antipode, first, tangential)
        sine = torch.where(in_near_half, square + eps / 16, square.clamp_min(eps**2)).sqrt()
    return tangential * (torch.atan2(sine, axial) / sine)


def has_unit_norm(x: Tensor, tolerance: float) -> Tensor:
    """Mark the vectors `x` that have length 1."""
    return (torch.linalg.vector_norm(x, dim=-1) - 1).abs() <= tolerance
