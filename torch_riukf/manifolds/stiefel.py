"""The Stiefel manifold of orthonormal frames."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._core.hints import iterate, looped
from torch_riukf._core.products import matmul, matvec
from torch_riukf._core.tensor import choose, eye
from torch_riukf.manifolds.base import checked_size
from torch_riukf.manifolds.numerics.first_order import forbid_second_derivative
from torch_riukf.manifolds.numerics.matrix_functions import (
    expm,
    from_triangle,
    polar,
    rotation_log,
    to_triangle,
)
from torch_riukf.manifolds.numerics.vectors import broadcast_cat, dot
from torch_riukf.manifolds.orthonormal import Orthonormal, complete_basis, orthogonal_complement

_MAX_SHOOTING_STEPS = 24


class _ShootingState(NamedTuple):
    """The state of the iteration that finds the logarithm."""

    active: Tensor
    c: Tensor
    pseudo_inverse: Tensor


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
        return matmul(complete_basis(self._remove_drift(x)), self._exp_at_origin(c))

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        target = matmul(
            complete_basis(self._remove_drift(x)).mT, self._remove_drift(self._remove_drift(y))
        )
        c, pseudo_inverse = self._log_at_origin(target.detach())
        # One more step, from a constant, has the gradient of the exact solution.
        residual = (forbid_second_derivative(target) - self._exp_at_origin(c)).flatten(-2)
        converged = residual.abs().amax(-1, keepdim=True) < torch.finfo(c.dtype).eps ** 0.5
        return torch.where(converged, c + matvec(pseudo_inverse, residual), math.nan)

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return self._coordinates(matmul(complete_basis(x).mT, u))

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        return matmul(complete_basis(x), torch.cat(self._blocks(c), -2))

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
        transported = torch.cat(self._blocks(matvec(expm(rates.mT), c)), -2)
        return self.to_coordinates(
            y, matmul(complete_basis(x), self._apply_geodesic_motion(step, transported))
        )

    def _blocks(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """Convert the coordinates `c` to the blocks A and B."""
        a, b = c.split_with_sizes((self.k * (self.k - 1) // 2, (self.n - self.k) * self.k), -1)
        skew = from_triangle(a / math.sqrt(self._beta), self.k, skew=True)
        return skew, b.unflatten(-1, (self.n - self.k, self.k))

    def _coordinates(self, blocks: Tensor) -> Tensor:
        """Convert A stacked on B to coordinates. This inverts `_blocks`."""
        a = math.sqrt(self._beta) * to_triangle(blocks[..., : self.k, :], skew=True)
        return broadcast_cat(a, blocks[..., self.k :, :].flatten(-2))

    def _apply_geodesic_motion(self, c: Tensor, matrix: Tensor) -> Tensor:
        """Apply to `matrix` the motion that takes the origin along the geodesic `c`."""
        a, b = self._blocks(c)
        half = pad(torch.cat([self._beta * a, b], -2), (0, self.n - self.k))
        moved = matmul(expm(half - half.mT), matrix)
        return moved if self.metric == "canonical" else matmul(moved, expm(-a))

    def _exp_at_origin(self, c: Tensor) -> Tensor:
        """Compute the origin ⊕ `c`."""
        return self._apply_geodesic_motion(c, self.origin_like(c))

    def _log_at_origin(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """Solve `_exp_at_origin(c)` = `target` by Levenberg–Marquardt.

        It returns c, and the pseudo-inverse of the Jacobian.
        """
        eps = torch.finfo(target.dtype).eps

        def step(state: _ShootingState) -> _ShootingState:
            """Take one damped Gauss–Newton step, with a Jacobian from central differences."""
            perturbations = eps ** (1 / 3) * self._unit_coordinates(target)
            perturbations = torch.cat(
                [torch.zeros_like(perturbations[:1]), perturbations, -perturbations]
            )
            endpoints = self._exp_at_origin(looped(state.c + perturbations, 1)).flatten(-2)
            end, ahead, behind = endpoints.split_with_sizes((1, self.dim, self.dim))
            rows = ((ahead - behind) / (2 * eps ** (1 / 3))).movedim(0, -2)
            residual = target.flatten(-2) - end[0]
            damping = 0.3 * dot(residual, residual)[..., None] + 16 * eps
            normal = matmul(rows, rows.mT) + damping * eye(self.dim, residual)
            pseudo_inverse = torch.linalg.solve_ex(normal, rows)[0]
            update = matvec(pseudo_inverse, residual)
            active = dot(update, update)[..., 0] > eps / 64
            return _ShootingState(
                active, choose(active, state.c + _clamp_norm(update, 1.0), state.c), pseudo_inverse
            )

        # A long first guess tends to overshoot the cut locus, so approach from inside.
        c = _clamp_norm(self._first_guess(target), 2.0)
        pseudo_inverse = c.new_zeros(*c.shape, self.n * self.k)
        start = _ShootingState(torch.ones_like(c[..., 0], dtype=torch.bool), c, pseudo_inverse)
        return iterate(step, start, _MAX_SHOOTING_STEPS)[1:]

    def _first_guess(self, target: Tensor) -> Tensor:
        """Compute the logarithm of the smallest rotation that takes the origin to `target`."""
        rotation = target
        if self.k < self.n:
            rest = orthogonal_complement(target)
            handedness = torch.linalg.det(torch.cat([target, rest], -1))[..., None, None]
            rest = torch.cat([rest[..., :1] * handedness.sign(), rest[..., 1:]], -1)
            rest = matmul(rest, polar(rest[..., self.k :, :], proper=True).mT)
            rotation = torch.cat([target, rest], -1)
        return self._coordinates(rotation_log(rotation)[..., : self.k])


def _clamp_norm(c: Tensor, limit: float) -> Tensor:
    return c * (dot(c, c) / limit**2).clamp_min(1).rsqrt()
