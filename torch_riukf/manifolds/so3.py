"""The group SO(3) of rotations of space, as unit quaternions."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf.manifolds.group import Group
from torch_riukf.manifolds.numerics import quaternion
from torch_riukf.manifolds.numerics.vectors import cross, dot, normalize
from torch_riukf.manifolds.sphere import has_unit_norm


class SO3(Group):
    """SO(3). Points are Hamilton quaternions `(..., 4)`, scalar first, from body to world.

    q and −q are one point. Coordinates are a rotation vector in radians, in the given `frame`.
    """

    dim = 3
    point_shape = (4,)
    injectivity_radius = math.pi

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        return quaternion.multiply(a, b)

    def inverse(self, x: Tensor) -> Tensor:
        return quaternion.conjugate(x)

    def act(self, x: Tensor, point: Tensor) -> Tensor:
        return quaternion.rotate(*quaternion.split(x), point)

    def exp(self, c: Tensor) -> Tensor:
        return torch.cat(quaternion.exp(c), -1)

    def log(self, x: Tensor) -> Tensor:
        return quaternion.log(*quaternion.split(x))

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        return quaternion.log(*quaternion.quotient(x, y, self.frame))

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return 2 * quaternion.quotient(x, u, self.frame)[1]

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        rate = pad(0.5 * c, (1, 0))
        return self.compose(x, rate) if self.frame == "body" else self.compose(rate, x)

    def projx(self, x: Tensor) -> Tensor:
        return normalize(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - dot(x, u) * x

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        return has_unit_norm(x, tolerance)

    def resolution(self, x: Tensor) -> Tensor:
        # A quaternion moves half as far as its rotation turns.
        return 2 * super().resolution(x)

    def _half_adjoint(self, step: Tensor, c: Tensor) -> Tensor:
        # Rodrigues' formula for half the step, on the sine and cosine that `plus` has too.
        cosine, axis = quaternion.exp(step)
        half_tangent = axis / (1 + cosine).clamp_min(torch.finfo(step.dtype).eps)
        return torch.addcmul(torch.addcmul(cross(axis, c), cosine, c), dot(axis, c), half_tangent)

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        return normalize(torch.randn(*batch, 4, **options))
