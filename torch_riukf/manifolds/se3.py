"""The groups SE(3) and SE₂(3): rigid motions of space, without and with a velocity."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_riukf.manifolds.base import random_points
from torch_riukf.manifolds.group import Frame, Group
from torch_riukf.manifolds.numerics import quaternion
from torch_riukf.manifolds.numerics.vectors import (
    broadcast_cat,
    cross,
    dot,
    normalize,
    safe_norm,
    series_near_zero,
)
from torch_riukf.manifolds.so3 import SO3


class _PoseGroup(Group):
    """SE_k(3): a quaternion and k vectors, the last of which is the position.

    Inside, the vectors are `(..., k, 3)` and the quaternion `(..., 1, 4)`, to broadcast over them.
    """

    injectivity_radius = math.pi

    def __init__(self, frame: Frame = "body") -> None:
        super().__init__(frame)
        self._so3 = SO3(frame)
        # In the world frame a rotation moves the body about the origin, however far away that is.
        self.needs_square_root = frame == "world"

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        (qa, ta), (qb, tb) = _split(a, 4), _split(b, 4)
        return _join(self._so3.compose(qa, qb), ta + self._so3.act(qa, tb))

    def inverse(self, x: Tensor) -> Tensor:
        q, t = _split(x, 4)
        inverse_q = self._so3.inverse(q)
        return _join(inverse_q, -self._so3.act(inverse_q, t))

    def act(self, x: Tensor, point: Tensor) -> Tensor:
        return x[..., -3:] + self._so3.act(x[..., :4], point)

    def exp(self, c: Tensor) -> Tensor:
        rotation, translation = _split(c, 3)
        return _join(self._so3.exp(rotation), _left_jacobian(rotation, translation))

    def log(self, x: Tensor) -> Tensor:
        q, t = _split(x, 4)
        return _join(*_log_from_parts(*quaternion.split(q), t))

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        (q, t), (rotation, translation) = _split(x, 4), _split(c, 3)
        if self.frame == "body":
            shift = self._so3.act(normalize(q), _left_jacobian(rotation, translation))
        else:
            shift = _left_jacobian(rotation, translation + cross(rotation, t))
        return _join(self._so3.plus(q, rotation), t + shift)

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        # Positions are subtracted before they are rotated, which keeps their digits.
        (qx, tx), (qy, ty) = _split(x, 4), _split(y, 4)
        relative = quaternion.quotient(qx, qy, self.frame)
        if self.frame == "body":
            return _join(*_log_from_parts(*relative, self._to_body(qx, ty - tx)))
        rotation, velocity = _log_from_parts(*relative, ty - tx)
        return _join(rotation, velocity - cross(rotation, tx))

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        (q, t), (dq, dt) = _split(x, 4), _split(u, 4)
        rotation = self._so3.to_coordinates(q, dq)
        return _join(
            rotation, self._to_body(q, dt) if self.frame == "body" else dt - cross(rotation, t)
        )

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        (q, t), (rotation, translation) = _split(x, 4), _split(c, 3)
        dt = (
            self._so3.act(q, translation)
            if self.frame == "body"
            else translation + cross(rotation, t)
        )
        return _join(self._so3.from_coordinates(q, rotation), dt)

    def projx(self, x: Tensor) -> Tensor:
        return broadcast_cat(normalize(x[..., :4]), x[..., 4:])

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return broadcast_cat(self._so3.proju(x[..., :4], u[..., :4]), u[..., 4:])

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        return self._so3.contains(x[..., :4], tolerance) & x.isfinite().all(-1)

    def resolution(self, x: Tensor) -> Tensor:
        q, t = _split(x, 4)
        # In the world frame the rounding of the rotation moves the vectors too.
        eps = torch.finfo(x.dtype).eps * (1 if self.frame == "body" else 2)
        return _join(self._so3.resolution(q), eps * t.abs().sum(-1, keepdim=True).expand_as(t))

    def overshoots(self, x: Tensor, c: Tensor) -> Tensor | None:
        return self._so3.overshoots(x[..., :4], c[..., :3])

    def _to_body(self, q: Tensor, vectors: Tensor) -> Tensor:
        return self._so3.act(self._so3.inverse(normalize(q)), vectors)

    def _half_adjoint(self, step: Tensor, c: Tensor) -> Tensor:
        (q, t), (rotation, translation) = _split(self.exp(0.5 * step), 4), _split(c, 3)
        rotated = self._so3.act(q, rotation)
        return _join(rotated, self._so3.act(q, translation) + cross(t, rotated))

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        vectors = torch.randn(*batch, self.dim - 3, **options)
        return broadcast_cat(random_points(self._so3, batch, **options), vectors)


class SE3(_PoseGroup):
    """SE(3). Points are (quaternion, position), `(..., 7)`; coordinates (rotation, translation)."""

    dim = 6
    point_shape = (7,)


class SE23(_PoseGroup):
    """SE₂(3). Points are (quaternion, velocity, position), `(..., 10)`; coordinates likewise."""

    dim = 9
    point_shape = (10,)


def _split(x: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Split `x` into its rotation `(..., 1, size)` and its vectors `(..., k, 3)`."""
    return x[..., None, :size], x[..., size:].unflatten(-1, (-1, 3))


def _join(head: Tensor, vectors: Tensor) -> Tensor:
    return broadcast_cat(head.squeeze(-2), vectors.flatten(-2))


def _left_jacobian(rotation: Tensor, translation: Tensor) -> Tensor:
    """Multiply `translation` by the left Jacobian of SO(3): a screw motion's displacement."""
    angle = safe_norm(rotation)
    half, square = 0.5 * angle, angle * angle
    sinc = half.sin() / half
    series = (1 / 6, -1 / 120, 1 / 5040, -1 / 362880)
    second = series_near_zero(square, 0.01, series, (1 - sinc * half.cos()) / square)
    return _skew_polynomial(rotation, 0.5 * sinc * sinc, second, translation)


def _log_from_parts(scalar: Tensor, vector: Tensor, displacement: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the group logarithm from a quaternion's parts and a displacement.

    It returns the rotation vector, and the translation that `_left_jacobian` maps to
    `displacement`.
    """
    scale = quaternion.log_scale(scalar, vector)
    rotation = scale * vector
    square = dot(rotation, rotation)
    series = (1 / 12, 1 / 720, 1 / 30240, 1 / 1209600)
    second = series_near_zero(
        square, 0.01, series, (1 - 0.5 * scale * scalar) / square.clamp_min(0.005)
    )
    return rotation, _skew_polynomial(rotation, -0.5, second, displacement)


def _skew_polynomial(
    rotation: Tensor, first: Tensor | float, second: Tensor, vector: Tensor
) -> Tensor:
    """Compute (I + first·K + second·K²) vector, where K is the cross matrix of `rotation`."""
    crossed = cross(rotation, vector)
    return torch.addcmul(vector + first * crossed, second, cross(rotation, crossed))
