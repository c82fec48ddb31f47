"""Symmetric positive definite matrices."""

from typing import Literal

import torch
from torch import Tensor

from torch_riukf._core.products import matmul, matvec
from torch_riukf._core.tensor import eye
from torch_riukf.manifolds.base import Manifold, checked_size
from torch_riukf.manifolds.numerics.decompositions import eigh
from torch_riukf.manifolds.numerics.matrix_functions import (
    cholesky,
    congruence,
    from_triangle,
    symmetric_exp,
    symmetric_log,
    symmetric_part,
    to_triangle,
)
from torch_riukf.manifolds.numerics.vectors import outer

Metric = Literal["affine-invariant", "log-euclidean"]


class SPD(Manifold):
    """Symmetric positive definite matrices `(..., n, n)`.

    Coordinates are those of a symmetric matrix S: its upper triangle by rows, times √2 off the
    diagonal. With the affine-invariant metric x ⊕ c is L exp(S) Lᵀ, for the Cholesky factor L
    of x. With the log-Euclidean one it is exp(log x + S).
    """

    def __init__(self, n: int, metric: Metric = "affine-invariant") -> None:
        super().__init__()
        if metric not in ("affine-invariant", "log-euclidean"):
            raise ValueError(
                f"metric must be 'affine-invariant' or 'log-euclidean', got {metric!r}"
            )
        self.n = checked_size(n, 1, "n in SPD(n)")
        self.metric = metric
        self.dim = self.n * (self.n + 1) // 2
        self.point_shape = (self.n, self.n)

    def extra_repr(self) -> str:
        return f"{self.n}" if self.metric == "affine-invariant" else f"{self.n}, {self.metric!r}"

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        step = from_triangle(c, self.n)
        if self.metric == "log-euclidean":
            return symmetric_part(symmetric_exp(_log(x) + step))
        return symmetric_part(congruence(_cholesky_factor(x), symmetric_exp(step)))

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        if self.metric == "log-euclidean":
            return to_triangle(_log(y) - _log(x))
        return to_triangle(_log(congruence(_inverse_factor(x), y)))

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        if self.metric == "log-euclidean":
            return to_triangle(symmetric_log.derivative(symmetric_part(x), symmetric_part(u)))
        return to_triangle(congruence(_inverse_factor(x), u))

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        step = from_triangle(c, self.n)
        if self.metric == "log-euclidean":
            return symmetric_exp.derivative(_log(x), step)
        return congruence(_cholesky_factor(x), step)

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        if self.metric == "log-euclidean":
            return torch.broadcast_tensors(c, x[..., 0, :1], y[..., 0, :1])[0]
        step = self.minus(y, x) if step is None else step
        # The transported frame is the root L exp(S/2) of y: y's Cholesky factor times a rotation.
        transported_root = matmul(
            _cholesky_factor(x), symmetric_exp(from_triangle(0.5 * step, self.n))
        )
        return to_triangle(
            congruence(matmul(_inverse_factor(y), transported_root), from_triangle(c, self.n))
        )

    def projx(self, x: Tensor) -> Tensor:
        """Symmetrise `x`, flip the sign of its negative eigenvalues, and keep all above zero."""
        x, finfo = symmetric_part(x), torch.finfo(x.dtype)
        values, basis = eigh(x)
        floor = (4 * self.n * finfo.eps * values.abs().amax(-1, keepdim=True)).clamp_min(finfo.eps)
        definite = matmul(basis * values.abs().maximum(floor)[..., None, :], basis.mT)
        inside = self.contains(x)[..., None, None]
        return torch.where(inside, x, symmetric_part(definite) + (x - x.detach()))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.broadcast_tensors(symmetric_part(u), x)[0]

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        std = x.diagonal(0, -2, -1).sqrt()
        symmetric = (x - x.mT).abs() <= tolerance * outer(std, std)
        return symmetric.flatten(-2).all(-1) & (_cholesky_factor(x).diagonal(0, -2, -1) > 0).all(-1)

    def resolution(self, x: Tensor) -> Tensor:
        """Estimate the rounding error along each coordinate, which grows with ill-conditioning."""
        diagonal, inverse_factor = x.diagonal(0, -2, -1), _inverse_factor(x)
        eps = torch.finfo(x.dtype).eps
        if self.metric == "log-euclidean":
            # An upper bound on the condition number, and the size of the logarithm.
            condition = diagonal.sum(-1) * inverse_factor.square().sum((-2, -1))
            size = condition + diagonal.log().abs().sum(-1)
            return (eps * size)[..., None].expand(*size.shape, self.dim)
        amplification = matvec(inverse_factor.abs(), diagonal.sqrt())
        return self.n * eps * to_triangle(outer(amplification, amplification))

    def origin_like(self, like: Tensor) -> Tensor:
        return eye(self.n, like)


def _log(x: Tensor) -> Tensor:
    return symmetric_log(symmetric_part(x))


def _cholesky_factor(x: Tensor) -> Tensor:
    return cholesky(symmetric_part(x))


def _inverse_factor(x: Tensor) -> Tensor:
    """Compute the inverse of the Cholesky factor."""
    return torch.linalg.solve_triangular(_cholesky_factor(x), eye(x.shape[-1], x), upper=False)
