"""Spaces of constant curvature: the hyperboloid, the stereographic model and the Poincaré ball."""

import abc
import math
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.tensor import constant
from torch_riukf.manifolds.base import Manifold, checked_size
from torch_riukf.manifolds.euclidean import ScaledAxes
from torch_riukf.manifolds.numerics.vectors import (
    broadcast_cat,
    dot,
    safe_norm,
    safe_sqrt,
    series_near_zero,
)
from torch_riukf.manifolds.sphere import log_at_pole


class Hyperbolic(Manifold):
    """Hⁿ as the hyperboloid x₀² − ‖x₁…xₙ‖² = R², with R² = −1/curvature. Points are `(..., n + 1)`.

    The time coordinate x₀ comes first. The frame is the axes 1…n, transported from the origin.
    """

    def __init__(self, n: int, curvature: float = -1.0) -> None:
        super().__init__()
        self.dim = checked_size(n, 1, "n in Hyperbolic(n)")
        self.point_shape = (self.dim + 1,)
        self.curvature = _checked_negative(curvature)

    def extra_repr(self) -> str:
        return f"{self.dim}, curvature={self.curvature}"

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        radius, space, _, ball_point = self._decompose(x)
        length = safe_norm(c / radius)
        velocity = torch.addcmul(c, dot(ball_point, c), space / radius)
        moved = torch.addcmul(length.cosh() * space, length.sinh() / length, velocity)
        return broadcast_cat(_time_coordinate(moved, radius), moved)

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        # Built on y − x, and on time coordinates that are recomputed, so that no digits cancel.
        radius, space, time, ball_point = self._decompose(x)
        y_space = y[..., 1:]
        y_time, chord = _time_coordinate(y_space, radius), y_space - space
        chord = chord - ball_point * (dot(y_space + space, chord) / (y_time + time))
        tangential = chord - space * (dot(chord, chord) / (2 * radius * (radius + y_time)))
        sinh = safe_norm(tangential / radius)
        return tangential * (sinh.asinh() / sinh)

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return u[..., 1:] - self._decompose(x)[-1] * u[..., :1]

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        radius, space, _, ball_point = self._decompose(x)
        time_part = dot(space, c) / radius
        return broadcast_cat(time_part, torch.addcmul(c, time_part, ball_point))

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        radius, _, _, ball_point = self._decompose(x)
        half = (self.minus(y, x) if step is None else step) / (2 * radius)
        length = safe_norm(half)
        return _gyration(ball_point, half * (length.tanh() / length), c, -1.0)

    def projx(self, x: Tensor) -> Tensor:
        _, space, time, _ = self._decompose(x)
        return broadcast_cat(time, space)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        minkowski = dot(x[..., 1:], u[..., 1:]) - x[..., :1] * u[..., :1]
        return u + x * (minkowski / self._radius(x) ** 2)

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        return (x[..., :1] / self._decompose(x)[2] - 1).abs()[..., 0] <= tolerance

    def resolution(self, x: Tensor) -> Tensor:
        return 2 * x[..., :1].abs() * super().resolution(x)

    def _radius(self, like: Tensor) -> Tensor | float:
        return (-self.curvature) ** -0.5

    def _decompose(self, x: Tensor) -> tuple[Tensor | float, Tensor, Tensor, Tensor]:
        """Return R, the space and time parts of `x`, and its image in the unit Poincaré ball."""
        radius, space = self._radius(x), x[..., 1:]
        time = _time_coordinate(space, radius)
        return radius, space, time, space / (radius + time)

    def origin_like(self, like: Tensor) -> Tensor:
        return self.projx(like.new_zeros(self.point_shape))


class Stereographic(ScaledAxes):
    """A space of curvature κ, of either sign, with the metric 2‖u‖ / (1 + κ‖x‖²) on ℝⁿ.

    The frame is the axes, scaled to unit length. Series near κ = 0 keep the gradient in κ right.
    """

    def __init__(self, n: int) -> None:
        super().__init__()
        self.dim = checked_size(n, 1, f"n in {self.name}(n)")
        self.point_shape = (self.dim,)

    @abc.abstractmethod
    def _curvature(self, like: Tensor) -> Tensor:
        """Return κ as a scalar with the dtype and device of `like`."""

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        k = self._curvature(x)
        w = _exp_at_origin(c, k)
        kxx, kww = k * dot(x, x), k * dot(w, w)
        # Möbius addition of x and w, as an increment to x.
        return self.projx(x + (w - kww * x) * ((1 + kxx) / (1 - 2 * k * dot(x, w) + kxx * kww)))

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        k, chord = self._curvature(x), y - x
        x_scale, y_scale, kdd = 1 + k * dot(x, x), 1 + k * dot(y, y), k * dot(chord, chord)
        # Where y lies on the sphere or the hyperboloid whose pole is x.
        tangential, axial = (
            (x_scale * chord + kdd * x) * (2 / (x_scale * y_scale)),
            1 - 2 * kdd / (x_scale * y_scale),
        )
        square = k * dot(tangential, tangential)
        sinh = safe_sqrt(square.abs())
        series = (1.0, 1 / 6, 3 / 40, 5 / 112, 35 / 1152)
        c = tangential * series_near_zero(square, 1e-3, series, sinh.asinh() / sinh)
        if isinstance(self, PoincareBall):
            return c
        spherical = (square >= 1e-3) | (axial < 0)
        root = torch.where(spherical, k, 1.0).sqrt()
        return torch.where(spherical, log_at_pole(root * tangential, axial) / root, c)

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        k = self._curvature(x)
        return _gyration(x, _exp_at_origin(self.minus(y, x) if step is None else step, k), c, k)

    def projx(self, x: Tensor) -> Tensor:
        limit = 1 - 16 * torch.finfo(x.dtype).eps
        return x * (-self._curvature(x) * dot(x, x) / limit).clamp_min(1).rsqrt()

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        return (self._axis_scale(x)[..., 0] > 0) & x.isfinite().all(-1)

    def resolution(self, x: Tensor) -> Tensor:
        return x.abs().sum(-1, keepdim=True) / self._axis_scale(x) * super().resolution(x)

    def overshoots(self, x: Tensor, c: Tensor) -> Tensor | None:
        return self._curvature(x) * dot(c, c)[..., 0] > math.pi**2

    def _axis_scale(self, x: Tensor) -> Tensor:
        """Return the Euclidean length in the chart of a unit vector at `x`."""
        return 0.5 + 0.5 * self._curvature(x) * dot(x, x)

    def origin_like(self, like: Tensor) -> Tensor:
        return like.new_zeros(self.dim)


class PoincareBall(Stereographic):
    """Hⁿ as the open ball of radius √(−1/curvature). Points are `(..., n)`."""

    def __init__(self, n: int, curvature: float = -1.0) -> None:
        super().__init__(n)
        self.curvature = _checked_negative(curvature)

    def extra_repr(self) -> str:
        return f"{self.dim}, curvature={self.curvature}"

    def overshoots(self, x: Tensor, c: Tensor) -> None:
        return None

    def _curvature(self, like: Tensor) -> Tensor:
        return constant(self.curvature, like)


def _checked_negative(curvature: Any) -> float:
    """Return `curvature` as a float, or raise a ValueError unless it is a negative number."""
    if isinstance(curvature, Tensor) or not -math.inf < curvature < 0:
        raise ValueError(
            f"curvature must be a negative number, got {curvature!r}; "
            "to learn it, use geoopt.Lorentz or geoopt.PoincareBall with learnable=True"
        )
    return float(curvature)


def _time_coordinate(space: Tensor, radius: Tensor | float) -> Tensor:
    return (radius**2 + dot(space, space)).sqrt()


def _exp_at_origin(c: Tensor, k: Tensor) -> Tensor:
    """Compute the origin ⊕ `c` in the stereographic chart."""
    square = 0.25 * k * dot(c, c)
    half = safe_sqrt(square.abs())
    closed = torch.where(k > 0, half.tan(), half.tanh()) / half
    return (
        0.5 * c * series_near_zero(square, 1e-3, (1.0, 1 / 3, 2 / 15, 17 / 315, 62 / 2835), closed)
    )


def _gyration(x: Tensor, w: Tensor, c: Tensor, k: Tensor | float) -> Tensor:
    """Compute gyr[x, w] c: the rotation of the chart's axes from x to the Möbius sum of x and w."""
    xx, ww, xw = k * dot(x, x), k * dot(w, w), k * dot(x, w)
    xc, wc = k * dot(x, c), k * dot(w, c)
    change = (2 * xw * wc - ww * xc - wc) * x + (xc - xx * wc) * w
    return c + change * (2 / (1 - 2 * xw + xx * ww))
