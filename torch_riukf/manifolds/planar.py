"""Angles, and rigid motions of the plane."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.tensor import constant
from torch_riukf.manifolds._algebra import join, soft_sqrt
from torch_riukf.manifolds.base import random_points
from torch_riukf.manifolds.euclidean import Translations
from torch_riukf.manifolds.group import Frame, Group


class Circle(Translations, Group):
    """An angle in radians, `(..., 1)`. Any real number is a point; results lie in (−π, π]."""

    dim = 1
    point_shape = (1,)
    injectivity_radius = math.pi

    def __init__(self) -> None:
        super().__init__()

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        return wrap(x + c)

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        return wrap(y - x)

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        return wrap(a + b)

    def inverse(self, x: Tensor) -> Tensor:
        return wrap(-x)

    def act(self, x: Tensor, point: Tensor) -> Tensor:
        return _turn(x, point)

    def exp(self, c: Tensor) -> Tensor:
        return wrap(c)

    def log(self, x: Tensor) -> Tensor:
        return wrap(x)

    def resolution(self, x: Tensor) -> Tensor:
        return (1 + x.abs()) * torch.finfo(x.dtype).eps

    def _half_adjoint(self, step: Tensor, c: Tensor) -> Tensor:
        return c

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        return wrap(math.tau * torch.rand(*batch, 1, **options))


class SE2(Group):
    """SE(2). Points are (θ, x, y) and coordinates a twist (turn, along x, along y), `(..., 3)`."""

    dim = 3
    point_shape = (3,)
    injectivity_radius = math.pi

    def __init__(self, frame: Frame = "body") -> None:
        super().__init__(frame)
        # In the world frame a turn swings the body about the origin, however far away that is.
        self.needs_square_root = frame == "world"

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        return join(wrap(a[..., :1] + b[..., :1]), self.act(a, b[..., 1:]))

    def inverse(self, x: Tensor) -> Tensor:
        heading, position = _split(-x)
        return join(wrap(heading), _turn(heading, position))

    def act(self, x: Tensor, point: Tensor) -> Tensor:
        heading, position = _split(x)
        return position + _turn(heading, point)

    def exp(self, c: Tensor) -> Tensor:
        turn, travel = _split(c)
        return join(wrap(turn), _chord(turn, travel))

    def log(self, x: Tensor) -> Tensor:
        heading, position = _split(x)
        turn = wrap(heading)
        return join(turn, _arc(turn, position))

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        (heading, position), (turn, travel) = _split(x), _split(c)
        chord = _chord(turn, self._velocity(heading, position, turn, travel))
        return join(wrap(heading + turn), position + chord)

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        return self.to_coordinates(x, self.log(y - x))

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        (heading, position), (turn, velocity) = _split(x), _split(u)
        return join(turn, self._velocity(-heading, -position, turn, velocity))

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        turn, travel = _split(c)
        return join(turn, self._velocity(*_split(x), turn, travel))

    def projx(self, x: Tensor) -> Tensor:
        heading, position = _split(x)
        return join(wrap(heading), position)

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

    def _velocity(self, heading: Tensor, position: Tensor, turn: Tensor, travel: Tensor) -> Tensor:
        """How fast the position moves under the twist (turn, travel)."""
        if self.frame == "body":
            return _turn(heading, travel)
        return torch.addcmul(travel, turn, _left_of(position))

    def _half_adjoint(self, step: Tensor, c: Tensor) -> Tensor:
        (angle, shift), (turn, travel) = _split(0.5 * step), _split(c)
        return join(turn, _turn(angle, travel) - turn * _left_of(_chord(angle, shift)))

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        return join(random_points(Circle(), batch, **options), torch.randn(*batch, 2, **options))


def wrap(angle: Tensor) -> Tensor:
    """`angle` in (−π, π], untouched if it is there already."""
    wrapped = torch.add(angle, (angle / math.tau - 0.5).ceil(), alpha=-math.tau)
    # The quotient can round down onto a whole number of turns.
    return torch.where(wrapped > math.pi, wrapped - math.tau, wrapped)


def _split(x: Tensor) -> tuple[Tensor, Tensor]:
    angle, vector = x.split_with_sizes((1, 2), -1)
    return angle, vector


def _left_of(vector: Tensor) -> Tensor:
    return vector.flip(-1) * constant((-1.0, 1.0), vector)


def _turn(angle: Tensor, vector: Tensor) -> Tensor:
    return torch.addcmul(angle.cos() * vector, angle.sin(), _left_of(vector))


def _chord(turn: Tensor, arc: Tensor) -> Tensor:
    """From start to end of a circular path that sets out along `arc` and bends by `turn`."""
    half = 0.5 * turn
    size = soft_sqrt(half * half)
    sinc = size.sin() / size
    return sinc * torch.addcmul(size.cos() * arc, half * sinc, _left_of(arc))


def _arc(turn: Tensor, chord: Tensor) -> Tensor:
    """The inverse of `_chord`."""
    half = 0.5 * turn
    size = soft_sqrt(half * half)
    return torch.addcmul(size * size.cos() / size.sin() * chord, half, _left_of(chord), value=-1)
