"""Rigid motions of space, without and with a velocity."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_riukf.manifolds import _quaternion as quaternion
from torch_riukf.manifolds._algebra import cross, dot, join, near_zero, normalize, soft_norm
from torch_riukf.manifolds.base import random_points
from torch_riukf.manifolds.group import Frame, Group
from torch_riukf.manifolds.so3 import SO3


class _Poses(Group):
    """SE_k(3): a quaternion and k vectors, the last of which is the position.

    Inside, the vectors are `(..., k, 3)` and the quaternion `(..., 1, 4)`, to broadcast over them.
    """

    injectivity_radius = math.pi

    def __init__(self, frame: Frame = "body") -> None:
        super().__init__(frame)
        self._so3 = SO3(frame)
        # In the world frame a turn swings the body about the origin, however far away that is.
        self.needs_square_root = frame == "world"

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        (qa, ta), (qb, tb) = _split(a, 4), _split(b, 4)
        return _join(self._so3.compose(qa, qb), ta + self._so3.act(qa, tb))

    def inverse(self, x: Tensor) -> Tensor:
        q, t = _split(x, 4)
        back = self._so3.inverse(q)
        return _join(back, -self._so3.act(back, t))

    def act(self, x: Tensor, point: Tensor) -> Tensor:
        return x[..., -3:] + self._so3.act(x[..., :4], point)

    def exp(self, c: Tensor) -> Tensor:
        turn, travel = _split(c, 3)
        return _join(self._so3.exp(turn), _chord(turn, travel))

    def log(self, x: Tensor) -> Tensor:
        q, t = _split(x, 4)
        return _join(*_screw(*quaternion.split(q), t))

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        (q, t), (turn, travel) = _split(x, 4), _split(c, 3)
        if self.frame == "body":
            shift = self._so3.act(normalize(q), _chord(turn, travel))
        else:
            shift = _chord(turn, travel + cross(turn, t))
        return _join(self._so3.plus(q, turn), t + shift)

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        # Positions are subtracted before they are turned, which keeps their digits.
        (qx, tx), (qy, ty) = _split(x, 4), _split(y, 4)
        rotation = quaternion.quotient(qx, qy, self.frame)
        if self.frame == "body":
            return _join(*_screw(*rotation, self._to_body(qx, ty - tx)))
        turn, velocity = _screw(*rotation, ty - tx)
        return _join(turn, velocity - cross(turn, tx))

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        (q, t), (dq, dt) = _split(x, 4), _split(u, 4)
        turn = self._so3.to_coordinates(q, dq)
        return _join(turn, self._to_body(q, dt) if self.frame == "body" else dt - cross(turn, t))

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        (q, t), (turn, travel) = _split(x, 4), _split(c, 3)
        dt = self._so3.act(q, travel) if self.frame == "body" else travel + cross(turn, t)
        return _join(self._so3.from_coordinates(q, turn), dt)

    def projx(self, x: Tensor) -> Tensor:
        return join(normalize(x[..., :4]), x[..., 4:])

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return join(self._so3.proju(x[..., :4], u[..., :4]), u[..., 4:])

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        return self._so3.contains(x[..., :4], tolerance) & x.isfinite().all(-1)

    def resolution(self, x: Tensor) -> Tensor:
        q, t = _split(x, 4)
        # In the world frame the rounding of the rotation swings the vectors too.
        eps = torch.finfo(x.dtype).eps * (1 if self.frame == "body" else 2)
        return _join(self._so3.resolution(q), eps * t.abs().sum(-1, keepdim=True).expand_as(t))

    def overshoots(self, x: Tensor, c: Tensor) -> Tensor | None:
        return self._so3.overshoots(x[..., :4], c[..., :3])

    def _to_body(self, q: Tensor, vectors: Tensor) -> Tensor:
        return self._so3.act(self._so3.inverse(normalize(q)), vectors)

    def _half_adjoint(self, step: Tensor, c: Tensor) -> Tensor:
        (q, t), (turn, travel) = _split(self.exp(0.5 * step), 4), _split(c, 3)
        turned = self._so3.act(q, turn)
        return _join(turned, self._so3.act(q, travel) + cross(t, turned))

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        vectors = torch.randn(*batch, self.dim - 3, **options)
        return join(random_points(self._so3, batch, **options), vectors)


class SE3(_Poses):
    """SE(3). Points are (quaternion, position), `(..., 7)`; coordinates (turn, travel)."""

    dim = 6
    point_shape = (7,)


class SE23(_Poses):
    """SE₂(3). Points are (quaternion, velocity, position), `(..., 10)`; coordinates likewise."""

    dim = 9
    point_shape = (10,)


def _split(x: Tensor, size: int) -> tuple[Tensor, Tensor]:
    return x[..., None, :size], x[..., size:].unflatten(-1, (-1, 3))


def _join(rotation: Tensor, vectors: Tensor) -> Tensor:
    return join(rotation.squeeze(-2), vectors.flatten(-2))


def _chord(turn: Tensor, travel: Tensor) -> Tensor:
    """J(turn) travel, for the left Jacobian J of SO(3): the translation of a screw motion."""
    angle = soft_norm(turn)
    half, square = 0.5 * angle, angle * angle
    sinc = half.sin() / half
    series = (1 / 6, -1 / 120, 1 / 5040, -1 / 362880)
    second = near_zero(square, 0.01, series, (1 - sinc * half.cos()) / square)
    return _quadratic(turn, 0.5 * sinc * sinc, second, travel)


def _screw(scalar: Tensor, vector: Tensor, chord: Tensor) -> tuple[Tensor, Tensor]:
    """The rotation vector of a quaternion's parts, and the travel that `_chord` maps to `chord`."""
    gain = quaternion.log_gain(scalar, vector)
    turn = gain * vector
    square = dot(turn, turn)
    series = (1 / 12, 1 / 720, 1 / 30240, 1 / 1209600)
    second = near_zero(square, 0.01, series, (1 - 0.5 * gain * scalar) / square.clamp_min(0.005))
    return turn, _quadratic(turn, -0.5, second, chord)


def _quadratic(turn: Tensor, first: Tensor | float, second: Tensor, vector: Tensor) -> Tensor:
    """(I + first·K + second·K²) vector, for K = turn × ·."""
    once = cross(turn, vector)
    return torch.addcmul(vector + first * once, second, cross(turn, once))
