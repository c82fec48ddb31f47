"""The circle of angles, and the group SE(2) of rigid motions of the plane."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.tensor import constant
from torch_riukf.manifolds.base import random_points
from torch_riukf.manifolds.euclidean import Translations
from torch_riukf.manifolds.group import Frame, Group
from torch_riukf.manifolds.numerics.vectors import broadcast_cat, safe_sqrt


class Circle(Translations, Group):
    """An angle in radians, `(..., 1)`. Any real number is a point; results lie in (−π, π]."""

    dim = 1
    point_shape = (1,)
    injectivity_radius = math.pi

    def __init__(self) -> None:
        super().__init__()

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        return wrap_angle(x + c)

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        return wrap_angle(y - x)

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        return wrap_angle(a + b)

    def inverse(self, x: Tensor) -> Tensor:
        return wrap_angle(-x)

    def act(self, x: Tensor, point: Tensor) -> Tensor:
        return _rotate(x, point)

    def exp(self, c: Tensor) -> Tensor:
        return wrap_angle(c)

    def log(self, x: Tensor) -> Tensor:
        return wrap_angle(x)

    def resolution(self, x: Tensor) -> Tensor:
        return (1 + x.abs()) * torch.finfo(x.dtype).eps

    def _half_adjoint(self, step: Tensor, c: Tensor) -> Tensor:
        return c

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        return wrap_angle(math.tau * torch.rand(*batch, 1, **options))


class SE2(Group):
    """SE(2). Points are (θ, x, y), and coordinates a twist (angle, x, y), both `(..., 3)`."""

    dim = 3
    point_shape = (3,)
    injectivity_radius = math.pi

    def __init__(self, frame: Frame = "body") -> None:
        super().__init__(frame)
        # In the world frame a rotation moves the body about the origin, however far away that is.
        self.needs_square_root = frame == "world"

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        return broadcast_cat(wrap_angle(a[..., :1] + b[..., :1]), self.act(a, b[..., 1:]))

    def inverse(self, x: Tensor) -> Tensor:
        heading, position = _split(-x)
        return broadcast_cat(wrap_angle(heading), _rotate(heading, position))

    def act(self, x: Tensor, point: Tensor) -> Tensor:
        heading, position = _split(x)
        return position + _rotate(heading, point)

    def exp(self, c: Tensor) -> Tensor:
        rotation, translation = _split(c)
        return broadcast_cat(wrap_angle(rotation), _left_jacobian(rotation, translation))

    def log(self, x: Tensor) -> Tensor:
        heading, position = _split(x)
        rotation = wrap_angle(heading)
        return broadcast_cat(rotation, _inverse_left_jacobian(rotation, position))

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        (heading, position), (rotation, translation) = _split(x), _split(c)
        displacement = _left_jacobian(
            rotation, self._velocity(heading, position, rotation, translation)
        )
        return broadcast_cat(wrap_angle(heading + rotation), position + displacement)

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        return self.to_coordinates(x, self.log(y - x))

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        (heading, position), (rotation, velocity) = _split(x), _split(u)
        return broadcast_cat(rotation, self._velocity(-heading, -position, rotation, velocity))

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        rotation, translation = _split(c)
        return broadcast_cat(rotation, self._velocity(*_split(x), rotation, translation))

    def projx(self, x: Tensor) -> Tensor:
        heading, position = _split(x)
        return broadcast_cat(wrap_angle(heading), position)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.broadcast_tensors(u, x)[0]

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        return x.isfinite().all(-1)

    def resolution(self, x: Tensor) -> Tensor:
        heading, position = _split(x.abs())
        angle, extent = 1 + heading, position.sum(-1, keepdim=True)
        if self.frame == "world":
            extent = extent * angle
        return torch.cat([angle, extent, extent], -1) * torch.finfo(x.dtype).eps

    def overshoots(self, x: Tensor, c: Tensor) -> Tensor:
        return c[..., 0].abs() > math.pi

    def _velocity(
        self, heading: Tensor, position: Tensor, rotation: Tensor, translation: Tensor
    ) -> Tensor:
        """Compute the velocity of the position under the twist (rotation, translation)."""
        if self.frame == "body":
            return _rotate(heading, translation)
        return torch.addcmul(translation, rotation, _perpendicular(position))

    def _half_adjoint(self, step: Tensor, c: Tensor) -> Tensor:
        (angle, shift), (rotation, translation) = _split(0.5 * step), _split(c)
        return broadcast_cat(
            rotation,
            _rotate(angle, translation) - rotation * _perpendicular(_left_jacobian(angle, shift)),
        )

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        return broadcast_cat(
            random_points(Circle(), batch, **options), torch.randn(*batch, 2, **options)
        )


def wrap_angle(angle: Tensor) -> Tensor:
    """Wrap `angle` to (−π, π]. An angle that is there already is returned exactly."""
    wrapped = torch.add(angle, (angle / math.tau - 0.5).ceil(), alpha=-math.tau)
    # The quotient can round down onto a whole number of turns.
    return torch.where(wrapped > math.pi, wrapped - math.tau, wrapped)


def _split(x: Tensor) -> tuple[Tensor, Tensor]:
    angle, vector = x.split_with_sizes((1, 2), -1)
    return angle, vector


def _perpendicular(vector: Tensor) -> Tensor:
    """Rotate `vector` by a right angle to the left."""
    return vector.flip(-1) * constant((-1.0, 1.0), vector)


def _rotate(angle: Tensor, vector: Tensor) -> Tensor:
    return torch.addcmul(angle.cos() * vector, angle.sin(), _perpendicular(vector))


def _left_jacobian(rotation: Tensor, vector: Tensor) -> Tensor:
    """Multiply `vector` by the left Jacobian of `rotation`.

    The result is the chord of a circular arc that starts along `vector`, has its length, and bends
    by `rotation`.
    """
    half = 0.5 * rotation
    size = safe_sqrt(half * half)
    sinc = size.sin() / size
    return sinc * torch.addcmul(size.cos() * vector, half * sinc, _perpendicular(vector))


def _inverse_left_jacobian(rotation: Tensor, vector: Tensor) -> Tensor:
    """Invert `_left_jacobian`."""
    half = 0.5 * rotation
    size = safe_sqrt(half * half)
    return torch.addcmul(
        size * size.cos() / size.sin() * vector, half, _perpendicular(vector), value=-1
    )
