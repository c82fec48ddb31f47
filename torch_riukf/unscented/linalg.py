"""Factorisations of small batched matrices that may be singular.

A direction with no variance becomes a zero column of the factor. Every threshold is relative
to the matrix's own diagonal, so there is no jitter and units do not matter.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._core.hints import looped, unrolled
from torch_riukf._core.tensor import cached, choose, constant, eye, matmul, matvec, may_branch

_PANEL = 8  # columns
_LARGEST_UNROLLED = 32  # rows


class Factor(NamedTuple):
    """A lower triangular L, `(..., n, n)`, and what was met on the way to it.

    `empty` `(..., n)` marks the zero columns and `indefinite` `(...,)` the matrices that L Lᵀ
    does not give back.
    """

    lower: Tensor
    empty: Tensor
    indefinite: Tensor

    @classmethod
    def of(cls, lower: Tensor) -> "Factor":
        """A factor that met no trouble."""
        never = torch.zeros_like(lower[..., 0], dtype=torch.bool)
        return cls(lower, never, never[..., 0])

    def _invertible(self) -> Tensor:
        return self.lower + torch.diag_embed(self.empty.to(self.lower.dtype))

    def whiten(self, rows: Tensor) -> Tensor:
        """`rows` L⁻ᵀ for `(..., k, n)` rows, with zeros in the empty directions."""
        white = torch.linalg.solve_triangular(self._invertible().mT, rows, upper=True, left=False)
        return white.masked_fill(self.empty.unsqueeze(-2), 0)

    def divide(self, white: Tensor) -> Tensor:
        """`white` L⁻¹ for whitened rows, so that `divide(whiten(rows))` is `rows` (L Lᵀ)⁻¹."""
        return torch.linalg.solve_triangular(self._invertible(), white, upper=False, left=False)

    def squared_distance(self, vector: Tensor) -> Tensor:
        """The squared Mahalanobis length `(...,)` of a `vector` `(..., n)`."""
        return self.whiten(vector.unsqueeze(-2)).square().sum((-2, -1))

    def log_determinant(self) -> Tensor:
        """log det(L Lᵀ) over the directions that have variance, `(...,)`."""
        return 2 * (diagonal(self.lower) + self.empty).abs().log().sum(-1)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def mirror(matrix: Tensor) -> Tensor:
    """The lower triangle on both sides: exactly symmetric, and half the work once traced."""
    return torch.where(
        constant(_lower_triangle(matrix.shape[-1]), matrix, torch.bool), matrix, matrix.mT
    )


@cached
def _lower_triangle(size: int) -> tuple[tuple[bool, ...], ...]:
    return tuple(tuple(j <= i for j in range(size)) for i in range(size))


def cholesky(matrix: Tensor) -> Tensor:
    """The lower triangular L with L Lᵀ = `matrix`, for semidefinite `(..., n, n)` matrices.

    Where a pivot is zero to rounding, or negative, its column is zero. It never raises.
    """
    return factorize((matrix + matrix.mT) / 2).lower


def factorize(matrix: Tensor, floor: Tensor | None = None) -> Factor:
    """The Cholesky factor of a symmetric matrix. A pivot under `floor` `(..., n)` counts as 0."""
    size, matrix = matrix.shape[-1], _laid_out(matrix, matrix)
    least = diagonal(matrix.detach()) * (4 * size * torch.finfo(matrix.dtype).eps)
    if floor is not None:
        least = least + floor
    if not may_branch(matrix):
        return _factorize_by_columns(matrix, least)

    lower, info = torch.linalg.cholesky_ex(matrix)
    clear = diagonal(lower.detach()).square() > least
    if bool(clear.all()) and not bool(info.any()):
        return Factor.of(lower)
    # Each matrix keeps the factor that it would have had alone, whatever its neighbours are.
    regular = clear.all(-1) & (info == 0)
    lower = torch.linalg.cholesky_ex(choose(regular, matrix, eye(size, matrix))).L
    general = _factorize_by_columns(matrix, least)
    return general._replace(lower=choose(regular, lower, general.lower))


def _factorize_by_columns(matrix: Tensor, least: Tensor) -> Factor:
    """It takes a panel of columns at a time, so that most of a large matrix's work is products."""
    columns: list[Tensor] = []
    empties, remains, rest = [], [], matrix[..., :_PANEL]
    for j in range(matrix.shape[-1]):
        if not rest.shape[-1]:
            done = torch.stack(columns, -1)[..., j:, :]
            explained = matmul(done, done[..., :_PANEL, :].mT)
            rest = _laid_out(matrix[..., j:, j : j + _PANEL] - explained, matrix)
        scale, empty = _inverse_root(rest[..., 0, :1], least[..., j : j + 1])
        remains.append(pad(rest[..., 0].detach(), (j, 0)))
        column = rest[..., 0] * scale
        rest = rest[..., 1:, 1:] - column[..., 1:, None] * column[..., None, 1 : rest.shape[-1]]
        columns.append(pad(column, (j, 0)))
        empties.append(empty)
    lower, empty = _laid_out(torch.stack(columns, -1), matrix), torch.cat(empties, -1)

    # Only an empty column can lose something: what it dropped should have been rounding error.
    info, std = torch.finfo(matrix.dtype), diagonal(matrix.detach()).abs().sqrt()
    dropped = torch.stack(remains, -2) * std.clamp_min(info.tiny).reciprocal().unsqueeze(-2)
    slack = 64 * info.eps**0.5 * std + 2 * least.abs().sqrt()
    lost = empty & (dropped.square().sum(-1) > matrix.shape[-1] * slack.square())
    return Factor(lower, empty, torch.where(empty.any(-1), lost.any(-1), False))


def _laid_out(part: Tensor, matrix: Tensor) -> Tensor:
    """A kernel is fastest with a factorisation written out, but a large one takes long to build."""
    return unrolled(part) if matrix.shape[-1] <= _LARGEST_UNROLLED else part


def orthogonalize(
    root: Tensor, count: int, floor: Tensor | None = None
) -> tuple[Factor, Tensor, Tensor]:
    """Gram–Schmidt on the first `count` rows of `root` `(..., n, k)`, which never squares it.

    With root rootᵀ = [[A, Bᵀ], [B, C]], gives the Cholesky factor L of A, then B L⁻ᵀ, then a
    root of C − B A⁻¹ Bᵀ. A pivot under `floor` `(..., count)` counts as 0.
    """
    root = looped(root.mT, 1).mT
    precision = 4 * root.shape[-2] * torch.finfo(root.dtype).eps
    least = root.detach()[..., :count, :].square().sum(-1) * precision**2
    if floor is not None:
        least = least + floor
    columns, empties = [], []
    rest = root
    for j in range(count):
        row = rest[..., 0, :]
        scale, empty = _inverse_root(row.square().sum(-1, keepdim=True), least[..., j : j + 1])
        direction = row * scale
        column = matvec(rest, direction)
        rest = rest[..., 1:, :] - column[..., 1:, None] * direction[..., None, :]
        columns.append(pad(column, (j, 0)))
        empties.append(empty)
    lower = unrolled(torch.stack(columns, -1))
    factor = Factor.of(lower[..., :count, :])._replace(empty=torch.cat(empties, -1))
    return factor, lower[..., count:, :], rest


def _inverse_root(pivot: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """1/√pivot, or 0 with a zero gradient for an empty direction. NaN stays NaN."""
    empty = pivot <= least.clamp_min(torch.finfo(pivot.dtype).tiny)
    return pivot.masked_fill(empty, 1).rsqrt().masked_fill(empty, 0), empty
