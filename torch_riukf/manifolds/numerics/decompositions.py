"""Eigenvalue and singular value decompositions of small matrices, with no gradient.

LAPACK is used in plain CPU runs and for large matrices. Otherwise Jacobi's method is used, because
it can be part of a kernel and never makes a GPU wait for the host.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.hints import atomic, is_recording, iterate
from torch_riukf._core.products import matmul
from torch_riukf._core.tensor import cached, constant, eye, may_branch

# By size: the sweeps that reach the rounding error of float64. A kernel stops when it gets there,
# so it can be given plenty for larger matrices.
_SWEEPS = {1: 0, 2: 1, 3: 5, 4: 6}
_KERNEL_SWEEPS, _MAX_KERNEL_SIZE = 14, 12


class _JacobiState(NamedTuple):
    """The state of Jacobi's method, in which `matrix` tends to a diagonal one.

    left · matrix · rightᵀ is always the given matrix.
    """

    active: Tensor
    matrix: Tensor
    right: Tensor
    left: Tensor  # a single number for a symmetric matrix, where it equals `right`


@atomic
def eigh(symmetric: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues `(..., n)`, in no order, and the eigenvectors as columns."""
    symmetric = symmetric.detach()
    if _use_lapack(symmetric):
        return torch.linalg.eigh(_zero_non_finite(symmetric))
    _, values, vectors = _jacobi(symmetric, symmetric=True)
    return values, vectors


@atomic
def svd(square: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return U, σ and V with `square` = U diag(σ) Vᵀ.

    U and V are orthogonal, and the values σ ≥ 0 are in no order.
    """
    square = square.detach()
    if _use_lapack(square):
        left, values, right = torch.linalg.svd(_zero_non_finite(square))
        return left, values, right.mT
    left, values, right = _jacobi(square, symmetric=False)
    return torch.where(values[..., None, :] < 0, -left, left), values.abs(), right


def _use_lapack(matrix: Tensor) -> bool:
    largest = _MAX_KERNEL_SIZE if is_recording() else max(_SWEEPS)
    return may_branch(matrix) or matrix.shape[-1] > largest


def _zero_non_finite(matrix: Tensor) -> Tensor:
    # LAPACK would fail the whole batch for one bad matrix.
    return matrix.nan_to_num(0.0, 0.0, 0.0)


def _jacobi(matrix: Tensor, symmetric: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Diagonalise `matrix` by Jacobi's method, and return left, the diagonal and right."""
    n, finfo = matrix.shape[-1], torch.finfo(matrix.dtype)
    scale = matrix.abs().sum((-2, -1), keepdim=True).clamp_min(finfo.tiny)
    matrix, identity = matrix * scale.reciprocal(), eye(n, matrix).expand_as(matrix)

    def has_off_diagonal(matrix: Tensor) -> Tensor:
        """Mark the matrices that have more than rounding error off the diagonal."""
        size = matrix.diagonal(0, -2, -1).abs() * (finfo.eps / 4)
        exceeds = matrix.square() > size[..., :, None] * size[..., None, :] + finfo.tiny
        return (
            (exceeds.tril(-1) if symmetric else exceeds.tril(-1) | exceeds.triu(1))
            .flatten(-2)
            .any(-1)
        )

    def one_round(state: _JacobiState) -> _JacobiState:
        """Zero n // 2 pairs of entries at once, and permute the indices for the next round."""
        _, matrix, right, left = state
        pairs, order, patterns = _round_robin(n)

        def entries(row: int, column: int) -> Tensor:
            return torch.stack([matrix[..., pair[row], pair[column]] for pair in pairs], -1)

        if not symmetric:
            # A first rotation, of the rows alone, makes each block symmetric.
            trace, asymmetry = entries(0, 0) + entries(1, 1), entries(0, 1) - entries(1, 0)
            trace = torch.where(trace * trace < finfo.tiny, finfo.tiny**0.5, trace)
            scaling = (trace * trace + asymmetry * asymmetry).rsqrt()
            rotation = _givens(n, trace * scaling, asymmetry * scaling)
            matrix, left = matmul(rotation.mT, matrix), matmul(left, rotation)
        gap, off_diagonal = entries(1, 1) - entries(0, 0), 2 * entries(1, 0)
        root = (gap * gap + off_diagonal * off_diagonal + finfo.tiny).sqrt()
        side = gap.abs() + root
        scaling = (side * side + off_diagonal * off_diagonal).rsqrt()
        rotation = _givens(
            n, side * scaling, torch.where(gap < 0, -off_diagonal, off_diagonal) * scaling
        )
        # Rounding left in the pairs just zeroed would keep equal eigenvalues from converging.
        kept = 1 - constant(patterns[2], matrix).abs().sum(0)
        matrix = matmul(rotation.mT, matmul(matrix, rotation)) * kept
        shift = constant(order, matrix)
        matrix, rotation = matmul(shift.mT, matmul(matrix, shift)), matmul(rotation, shift)
        if symmetric:
            matrix = matrix.tril() + matrix.tril(-1).mT
        left = left if symmetric else matmul(left, rotation)
        return _JacobiState(has_off_diagonal(matrix), matrix, matmul(right, rotation), left)

    start = _JacobiState(
        has_off_diagonal(matrix), matrix, identity, identity[..., :1, :1] if symmetric else identity
    )
    rounds = _SWEEPS.get(n, _KERNEL_SWEEPS) * (n - 1 + n % 2)
    _, matrix, right, left = iterate(one_round, start, rounds)
    return right if symmetric else left, (matrix * scale).diagonal(0, -2, -1), right


def _givens(n: int, cosines: Tensor, sines: Tensor) -> Tensor:
    """Build the product of one Givens rotation for each pair of indices of a round."""
    unpaired, diagonal, skew = (constant(pattern, cosines) for pattern in _round_robin(n)[2])
    return unpaired + (cosines[..., None, None] * diagonal + sines[..., None, None] * skew).sum(-3)


@cached
def _round_robin(n: int) -> tuple[Any, Any, Any]:
    """Return a round's pairs of indices, the permutation to the next, and `_givens`' patterns.

    As in a round-robin tournament, an odd number of indices moves round in a circle. With an even
    n, the last one stays.
    """

    def pattern(entries: dict[tuple[int, int], int]) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(entries.get((i, j), 0) for j in range(n)) for i in range(n))

    moving = n - 1 + n % 2
    pairs = [(i, moving - 1 - i) for i in range(moving // 2)] + [(moving // 2, n - 1)] * (
        n - moving
    )
    order = pattern({(i, (i + 1) % moving if i < moving else i): 1 for i in range(n)})
    unpaired = pattern({(moving // 2, moving // 2): n % 2})
    diagonal = tuple(pattern({(p, p): 1, (q, q): 1}) for p, q in pairs)
    skew = tuple(pattern({(p, q): 1, (q, p): -1}) for p, q in pairs)
    return tuple(pairs), order, (unpaired, diagonal, skew)
