"""Orthonormal frames."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._core.hints import iterate, looped
from torch_riukf._core.tensor import choose, eye, matmul, matvec
from torch_riukf.manifolds._algebra import dot, join
from torch_riukf.manifolds._matrix import expm, from_triangle, polar, rotation_log, to_triangle
from torch_riukf.manifolds.base import checked_size
from torch_riukf.manifolds.first_order import first_order
from torch_riukf.manifolds.orthonormal import Orthonormal, complement, completed

_SHOTS = 24


class _Aim(NamedTuple):
    goes_on: Tensor
    c: Tensor
    solver: Tensor


class Stiefel(Orthonormal):
    """k orthonormal vectors in ℝⁿ, as the columns of x, `(..., n, k)`.

    A tangent vector is x·A + x⊥·B with A skew, and its squared length is β‖A‖² + ‖B‖², where β is
    ½ for the canonical metric and 1 for the Euclidean one. Coordinates are the upper triangle of
    A times √(2β), then B, both by rows.

    `minus` has no closed form. It is found by shooting, and is NaN if no geodesic is found, which
    can happen beyond the injectivity radius.
    """

    def __init__(
        self, n: int, k: int, metric: Literal["canonical", "euclidean"] = "canonical"
    ) -> None:
        super().__init__()
        if metric not in ("canonical", "euclidean"):
            raise ValueError(f"metric must be 'canonical' or 'euclidean', got {metric!r}")
        self.k = checked_size(k, 1, "k in Stiefel(n, k)")
        self.n = checked_size(n, max(self.k, 2), f"n in Stiefel(n, {k})")
        self.metric = metric
        self.dim = self.n * self.k - self.k * (self.k + 1) // 2
        self.point_shape = (self.n, self.k)
        self._beta = 0.5 if metric == "canonical" else 1.0
        # For the canonical metric only a lower bound is known.
        self.injectivity_radius = math.pi * (math.sqrt(0.8) if metric == "canonical" else 1.0)

    def extra_repr(self) -> str:
        return f"{self.n}, {self.k}" + ("" if self.metric == "canonical" else f", {self.metric!r}")

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        return matmul(completed(self._restore(x)), self._shoot(c))

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        target = matmul(completed(self._restore(x)).mT, self._restore(self._restore(y)))
        c, solver = self._aim(target.detach())
        # One more step, from a constant, has the gradient of the exact solution.
        miss = (first_order(target) - self._shoot(c)).flatten(-2)
        hit = miss.abs().amax(-1, keepdim=True) < torch.finfo(c.dtype).eps ** 0.5
        return torch.where(hit, c + matvec(solver, miss), math.nan)

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return self._coordinates(matmul(completed(x).mT, u))

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        return matmul(completed(x), torch.cat(self._blocks(c), -2))

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        step = self.minus(y, x) if step is None else step
        # Seen from the frame that moves with the geodesic, a parallel vector (a, b) obeys a
        # linear equation with constant coefficients.
        big_a, big_b = self._blocks(step[..., None, :])
        a, b = self._blocks(eye(self.dim, step))
        a_rate = (4 * self._beta - 1) * matmul(a, big_a) + matmul(big_b.mT, b)
        b_rate = self._beta * (matmul(b, big_a) - matmul(big_b, a))
        rates = self._coordinates(torch.cat([a_rate, b_rate], -2))
        carried = torch.cat(self._blocks(matvec(expm(rates.mT), c)), -2)
        return self.to_coordinates(y, matmul(completed(x), self._move(step, carried)))

    def _blocks(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """A and B."""
        a, b = c.split_with_sizes((self.k * (self.k - 1) // 2, (self.n - self.k) * self.k), -1)
        skew = from_triangle(a / math.sqrt(self._beta), self.k, skew=True)
        return skew, b.unflatten(-1, (self.n - self.k, self.k))

    def _coordinates(self, blocks: Tensor) -> Tensor:
        """The inverse of `_blocks`, for A stacked on B."""
        a = math.sqrt(self._beta) * to_triangle(blocks[..., : self.k, :], skew=True)
        return join(a, blocks[..., self.k :, :].flatten(-2))

    def _move(self, c: Tensor, matrix: Tensor) -> Tensor:
        """`matrix` under the motion that takes the origin along the geodesic `c`."""
        a, b = self._blocks(c)
        half = pad(torch.cat([self._beta * a, b], -2), (0, self.n - self.k))
        moved = matmul(expm(half - half.mT), matrix)
        return moved if self.metric == "canonical" else matmul(moved, expm(-a))

    def _shoot(self, c: Tensor) -> Tensor:
        """The origin ⊕ `c`."""
        return self._move(c, self.origin_like(c))

    def _aim(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """Levenberg–Marquardt for `_shoot(c)` = `target`: c, and the Jacobian's pseudo-inverse."""
        eps = torch.finfo(target.dtype).eps

        def shoot(aim: _Aim) -> _Aim:
            nudges = eps ** (1 / 3) * self._unit_coordinates(target)
            nudges = torch.cat([torch.zeros_like(nudges[:1]), nudges, -nudges])
            shots = self._shoot(looped(aim.c + nudges, 1)).flatten(-2)
            end, ahead, behind = shots.split_with_sizes((1, self.dim, self.dim))
            rows = ((ahead - behind) / (2 * eps ** (1 / 3))).movedim(0, -2)
            miss = target.flatten(-2) - end[0]
            damping = 0.3 * dot(miss, miss)[..., None] + 16 * eps
            normal = matmul(rows, rows.mT) + damping * eye(self.dim, miss)
            solver = torch.linalg.solve_ex(normal, rows)[0]
            update = matvec(solver, miss)
            goes_on = dot(update, update)[..., 0] > eps / 64
            return _Aim(goes_on, choose(goes_on, aim.c + _shortened(update, 1.0), aim.c), solver)

        # A long first guess tends to overshoot the cut locus, so approach from inside.
        c = _shortened(self._first_guess(target), 2.0)
        solver = c.new_zeros(*c.shape, self.n * self.k)
        start = _Aim(torch.ones_like(c[..., 0], dtype=torch.bool), c, solver)
        return iterate(shoot, start, _SHOTS)[1:]

    def _first_guess(self, target: Tensor) -> Tensor:
        """The logarithm of the smallest rotation that takes the origin to `target`."""
        rotation = target
        if self.k < self.n:
            rest = complement(target)
            handedness = torch.linalg.det(torch.cat([target, rest], -1))[..., None, None]
            rest = torch.cat([rest[..., :1] * handedness.sign(), rest[..., 1:]], -1)
            rest = matmul(rest, polar(rest[..., self.k :, :], proper=True).mT)
            rotation = torch.cat([target, rest], -1)
        return self._coordinates(rotation_log(rotation)[..., : self.k])


def _shortened(c: Tensor, limit: float) -> Tensor:
    return c * (dot(c, c) / limit**2).clamp_min(1).rsqrt()
