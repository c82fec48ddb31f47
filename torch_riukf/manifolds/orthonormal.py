"""Matrices with orthonormal columns: rotations in any dimension, and subspaces."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._core.products import matmul, matvec
from torch_riukf._core.tensor import eye
from torch_riukf.manifolds import rotations
from torch_riukf.manifolds.base import Manifold, checked_size
from torch_riukf.manifolds.group import Frame, Group
from torch_riukf.manifolds.numerics import quaternion
from torch_riukf.manifolds.numerics.decompositions import eigh
from torch_riukf.manifolds.numerics.first_order import variation
from torch_riukf.manifolds.numerics.matrix_functions import (
    angle_over_sine,
    congruence,
    expm,
    from_triangle,
    polar,
    rotation_log,
    symmetric_part,
    to_triangle,
)
from torch_riukf.manifolds.numerics.vectors import cross_matrix
from torch_riukf.manifolds.sphere import SphereFrame


class Orthonormal(Manifold):
    """The base of manifolds of `(..., n, k)` matrices with orthonormal columns."""

    def projx(self, x: Tensor) -> Tensor:
        basis, square = torch.linalg.qr(x)
        return matmul(basis, polar(square))

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        error = matmul(x.mT, x) - eye(x.shape[-1], x)
        return (error.abs() <= 2 * tolerance).flatten(-2).all(-1)

    def resolution(self, x: Tensor) -> Tensor:
        return self.point_shape[0] * super().resolution(x)

    def _remove_drift(self, x: Tensor) -> Tensor:
        """Take one Newton step to the nearest orthonormal matrix, which squares the error."""
        return x + 0.5 * matmul(x, eye(x.shape[-1], x) - matmul(x.mT, x))

    def origin_like(self, like: Tensor) -> Tensor:
        n, k = self.point_shape
        return eye(n, like)[:, :k]

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        return self._remove_drift(self.projx(torch.randn(*batch, *self.point_shape, **options)))


class SO(Orthonormal, Group):
    """SO(n). Points are rotation matrices `(..., n, n)`.

    Coordinates are those of a skew matrix: its upper triangle by rows, times √2. So the metric is
    Frobenius's, and a turn by θ in one plane has length √2·θ.
    """

    injectivity_radius = math.sqrt(2) * math.pi

    def __init__(self, n: int, frame: Frame = "body") -> None:
        super().__init__(frame)
        self.n = checked_size(n, 2, "n in SO(n)")
        self.dim = self.n * (self.n - 1) // 2
        self.point_shape = (self.n, self.n)

    def extra_repr(self) -> str:
        return ", ".join(filter(None, [str(self.n), super().extra_repr()]))

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        return matmul(a, b)

    def inverse(self, x: Tensor) -> Tensor:
        return x.mT

    def act(self, x: Tensor, point: Tensor) -> Tensor:
        return matvec(x, point)

    def exp(self, c: Tensor) -> Tensor:
        skew = from_triangle(c, self.n, skew=True)
        if self.n == 3:
            rotation_vector = torch.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], -1)
            return rotations.to_matrix(torch.cat(quaternion.exp(rotation_vector), -1))
        return expm(skew)

    def log(self, x: Tensor) -> Tensor:
        x = self._remove_drift(x)
        if self.n == 3:
            rotation_vector = quaternion.log(*quaternion.split(rotations.from_matrix(x)))
            return to_triangle(cross_matrix(rotation_vector), skew=True)
        return to_triangle(rotation_log(x), skew=True)

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return to_triangle(matmul(x.mT, u) if self.frame == "body" else matmul(u, x.mT), skew=True)

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        skew = from_triangle(c, self.n, skew=True)
        return matmul(x, skew) if self.frame == "body" else matmul(skew, x)

    def projx(self, x: Tensor) -> Tensor:
        return polar(x, proper=True)

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        return super().contains(x, tolerance) & (torch.linalg.det(x) > 0)

    def _half_adjoint(self, step: Tensor, c: Tensor) -> Tensor:
        skew = from_triangle(c, self.n, skew=True)
        return to_triangle(congruence(self.exp(0.5 * step), skew), skew=True)


class Grassmann(Orthonormal):
    """The k-dimensional subspaces of ℝⁿ. A point is any orthonormal basis x, `(..., n, k)`.

    Coordinates are the `(n − k, k)` matrix B, by rows, of the tangent vector x⊥·B, so they refer
    to the basis at hand. The distance is the norm of the principal angles.
    """

    injectivity_radius = math.pi / 2

    def __init__(self, n: int, k: int) -> None:
        super().__init__()
        self.k = checked_size(k, 1, "k in Grassmann(n, k)")
        self.n = checked_size(n, self.k + 1, f"n in Grassmann(n, {k})")
        self.dim = (self.n - self.k) * self.k
        self.point_shape = (self.n, self.k)

    def extra_repr(self) -> str:
        return f"{self.n}, {self.k}"

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        return matmul(complete_basis(self._remove_drift(x)), self._rotation(c)[..., : self.k])

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        local = matmul(complete_basis(self._remove_drift(x)).mT, self._remove_drift(y))
        # In the basis of y that is aligned with x, the two blocks are the cosine and the sine of B.
        local = matmul(local, polar(local[..., : self.k, :]).mT)
        cosine = symmetric_part(local[..., : self.k, :])
        cosines, basis = eigh(cosine)
        sine = matmul(local[..., self.k :, :], basis)
        ratios, differences = angle_over_sine(
            torch.linalg.vector_norm(sine.detach(), dim=-2), cosines
        )
        change = matmul(sine, differences * congruence(basis.mT, variation(cosine)))
        return matmul(sine * ratios[..., None, :] + change, basis.mT).flatten(-2)

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return matmul(orthogonal_complement(x).mT, u).flatten(-2)

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        return matmul(orthogonal_complement(x), c.unflatten(-1, (-1, self.k)))

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        step = self.minus(y, x) if step is None else step
        frame_change = matmul(complete_basis(y).mT, matmul(complete_basis(x), self._rotation(step)))
        subspace_block, complement_block = (
            frame_change[..., : self.k, : self.k],
            frame_change[..., self.k :, self.k :],
        )
        return matmul(
            matmul(complement_block, c.unflatten(-1, (-1, self.k))), subspace_block.mT
        ).flatten(-2)

    def _rotation(self, c: Tensor) -> Tensor:
        """Compute the rotation that moves [x, x⊥] along the geodesic with coordinates `c`."""
        lower = pad(c.unflatten(-1, (-1, self.k)), (0, self.n - self.k, self.k, 0))
        return expm(lower - lower.mT)


def orthogonal_complement(x: Tensor) -> Tensor:
    """Compute an orthonormal basis x⊥, `(..., n, n − k)`, of the complement of the columns of x.

    It takes the sphere's frame at each column in turn, within the subspace that remains. The pole
    is the first axis that remains, so the complement of the first k axes is the other axes.
    """
    basis = eye(x.shape[-2], x)
    for column in x.unbind(-1):
        basis = torch.cat([basis[..., 1:], basis[..., :1]], -1)
        basis = SphereFrame(matvec(basis.mT, column)[..., None, :]).coordinates(basis)
    return basis


def complete_basis(x: Tensor) -> Tensor:
    """Extend x to the orthogonal matrix [x, x⊥]."""
    return torch.cat([x, orthogonal_complement(x)], -1)
