"""Factorisations of small batched matrices that may be singular.

A direction with no variance becomes a zero column of the factor. Every threshold is relative
to the matrix's own diagonal, so there is no jitter and units do not matter.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._core.hints import looped, unrolled
from torch_riukf._core.products import matmul, matvec
from torch_riukf._core.tensor import choose, constant, eye, full_mask, may_branch, surely_none

_PANEL_COLUMNS = 8
_MAX_UNROLLED_ROWS = 32


class CholeskyFactor(NamedTuple):
    """A lower triangular factor L, `(..., n, n)`, with flags for singular and indefinite matrices.

    `empty` `(..., n)` marks the zero columns. `indefinite` `(...,)` marks the matrices that L Lᵀ
    does not reproduce.
    """

    lower: Tensor
    empty: Tensor
    indefinite: Tensor

    @classmethod
    def of(cls, lower: Tensor) -> "CholeskyFactor":
        """Wrap a triangular matrix, with no flag set."""
        return cls(lower, *[full_mask(False, lower.shape[:-k], lower) for k in (1, 2)])

    def _invertible(self) -> Tensor:
        """Return L with a 1 on the diagonal of each zero column."""
        if surely_none(self.empty):
            return self.lower
        return self.lower + torch.diag_embed(self.empty.to(self.lower.dtype))

    def whiten(self, rows: Tensor) -> Tensor:
        """Compute `rows` L⁻ᵀ for `(..., k, n)` rows, with zeros in the empty directions."""
        lower = self._invertible()
        whitened = torch.linalg.solve_triangular(lower.mT, rows, upper=True, left=False)
        return (
            whitened if lower is self.lower else whitened.masked_fill(self.empty.unsqueeze(-2), 0)
        )

    def solve_right(self, whitened: Tensor) -> Tensor:
        """Compute `whitened` L⁻¹, so that `solve_right(whiten(rows))` is `rows` (L Lᵀ)⁻¹."""
        return torch.linalg.solve_triangular(self._invertible(), whitened, upper=False, left=False)

    def squared_distance(self, vector: Tensor) -> Tensor:
        """Compute the squared Mahalanobis length `(...,)` of a `vector` `(..., n)`."""
        return self.whiten(vector.unsqueeze(-2)).square().sum((-2, -1))

    def log_determinant(self) -> Tensor:
        """Compute log det(L Lᵀ) over the directions that have variance, `(...,)`."""
        return 2 * (diagonal(self.lower) + self.empty).abs().log().sum(-1)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def cholesky(matrix: Tensor) -> Tensor:
    """Compute the lower triangular L with L Lᵀ = `matrix`, for semidefinite `(..., n, n)` input.

    Where a pivot is zero to rounding, or negative, its column is zero. It never raises.
    """
    return factorize((matrix + matrix.mT) / 2).lower


def factorize(matrix: Tensor, floor: Tensor | None = None) -> CholeskyFactor:
    """Compute the Cholesky factor of a symmetric matrix, with its flags.

    A pivot under `floor` `(..., n)` counts as 0.
    """
    size, matrix = matrix.shape[-1], _unroll_if_small(matrix, matrix)
    threshold = diagonal(matrix.detach()) * (4 * size * torch.finfo(matrix.dtype).eps)
    if floor is not None:
        threshold = threshold + floor
    if not may_branch(matrix):
        return _factorize_by_columns(matrix, threshold)

    lower, info = torch.linalg.cholesky_ex(matrix)
    large_enough = diagonal(lower.detach()).square() > threshold
    if bool(large_enough.all()) and not bool(info.any()):
        return CholeskyFactor.of(lower)
    # A matrix's factor must not depend on the other matrices of the batch.
    regular = large_enough.all(-1) & (info == 0)
    lower = torch.linalg.cholesky_ex(choose(regular, matrix, eye(size, matrix))).L
    general = _factorize_by_columns(matrix, threshold)
    return general._replace(lower=choose(regular, lower, general.lower))


def _factorize_by_columns(matrix: Tensor, threshold: Tensor) -> CholeskyFactor:
    """Compute the Cholesky factor without branching. A pivot up to `threshold` counts as 0.

    It takes a panel of columns at a time, so most of the work for a large matrix is in products.
    """
    columns: list[Tensor] = []
    empty_flags, unscaled_columns, panel = [], [], matrix[..., :_PANEL_COLUMNS]
    for j in range(matrix.shape[-1]):
        if not panel.shape[-1]:
            done = torch.stack(columns, -1)[..., j:, :]
            update = matmul(done, done[..., :_PANEL_COLUMNS, :].mT)
            panel = _unroll_if_small(matrix[..., j:, j : j + _PANEL_COLUMNS] - update, matrix)
        scale, empty = inverse_sqrt_pivot(panel[..., 0, :1], threshold[..., j : j + 1])
        unscaled_columns.append(pad(panel[..., 0].detach(), (j, 0)))
        column = panel[..., 0] * scale
        panel = panel[..., 1:, 1:] - column[..., 1:, None] * column[..., None, 1 : panel.shape[-1]]
        columns.append(pad(column, (j, 0)))
        empty_flags.append(empty)
    lower, empty = _unroll_if_small(torch.stack(columns, -1), matrix), torch.cat(empty_flags, -1)

    # A matrix is indefinite if an empty column dropped more than rounding error.
    finfo, std = torch.finfo(matrix.dtype), diagonal(matrix.detach()).abs().sqrt()
    dropped = torch.stack(unscaled_columns, -2) * std.clamp_min(finfo.tiny).reciprocal().unsqueeze(
        -2
    )
    tolerance = 64 * finfo.eps**0.5 * std + 2 * threshold.abs().sqrt()
    inexact = empty & (dropped.square().sum(-1) > matrix.shape[-1] * tolerance.square())
    return CholeskyFactor(lower, empty, torch.where(empty.any(-1), inexact.any(-1), False))


def _unroll_if_small(part: Tensor, matrix: Tensor) -> Tensor:
    """Advise a kernel to unroll `part`, unless `matrix` is large.

    An unrolled factorisation runs fastest, but a large one takes long to compile.
    """
    return unrolled(part) if matrix.shape[-1] <= _MAX_UNROLLED_ROWS else part


def orthogonalize(
    root: Tensor, count: int, floor: Tensor | None = None, share: Tensor | None = None
) -> tuple[CholeskyFactor, Tensor, Tensor]:
    """Run Gram–Schmidt on the first `count` rows of `root` `(..., n, k)`, without squaring it.

    With root rootᵀ = [[A, Bᵀ], [B, C]], it returns the Cholesky factor L of A, then B L⁻ᵀ, then a
    square root of C − B A⁻¹ Bᵀ. A pivot counts as 0 if it is under `floor` plus a `share` of its
    entry on the diagonal of A. Both are `(..., count)`.
    """
    root = looped(root.mT, 1).mT
    precision = 4 * root.shape[-2] * torch.finfo(root.dtype).eps
    variances = root.detach()[..., :count, :].square().sum(-1)
    threshold = variances * (precision**2 if share is None else share)
    if floor is not None:
        threshold = threshold + floor
    columns, empty_flags = [], []
    remainder = root
    for j in range(count):
        row = remainder[..., 0, :]
        scale, empty = inverse_sqrt_pivot(
            row.square().sum(-1, keepdim=True), threshold[..., j : j + 1]
        )
        direction = row * scale
        column = matvec(remainder, direction)
        remainder = remainder[..., 1:, :] - column[..., 1:, None] * direction[..., None, :]
        columns.append(pad(column, (j, 0)))
        empty_flags.append(empty)
    lower = unrolled(torch.stack(columns, -1))
    factor = CholeskyFactor.of(lower[..., :count, :])._replace(empty=torch.cat(empty_flags, -1))
    return factor, lower[..., count:, :], remainder


def pivot_order(root: Tensor) -> Tensor:
    """Return the permutation matrix that sorts the rows of `root` `(..., n, k)` by their pivots.

    Each row is the one with the longest part outside the span of the rows before it. In that order,
    a nearly singular matrix has its small pivots last.
    """
    rows, size = looped(root.detach(), 1), root.shape[-2]
    positions = constant(tuple(range(size)), rows, torch.int64)
    taken, order = torch.zeros_like(rows[..., 0], dtype=torch.bool), []
    for _ in range(size - 1):
        lengths = rows.square().sum(-1).masked_fill(taken, -1)
        chosen = positions == lengths.argmax(-1, keepdim=True)
        row = torch.where(chosen.unsqueeze(-1), rows, 0).sum(-2)
        length = lengths.amax(-1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
        rows = rows - (matvec(rows, row) / length).unsqueeze(-1) * row.unsqueeze(-2)
        taken = taken | chosen
        order.append(chosen)
    return torch.stack([*order, ~taken], -2).to(rows.dtype)


def inverse_sqrt_pivot(pivot: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
    """Return 1/√pivot, and whether the pivot counts as 0.

    Such a pivot gives 0, with a zero gradient. NaN stays NaN.
    """
    empty = pivot <= threshold.clamp_min(torch.finfo(pivot.dtype).tiny)
    # The gradient of `rsqrt` overflows on the trace of variance that an exact measurement leaves.
    return pivot.masked_fill(empty, 1).sqrt().reciprocal().masked_fill(empty, 0), empty
