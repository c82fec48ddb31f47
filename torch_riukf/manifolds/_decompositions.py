"""Eigenvalues and singular values of small matrices. The results carry no gradient.

LAPACK serves plain CPU runs and large matrices. Otherwise a fixed number of Jacobi sweeps does,
because those can be fused and never make a GPU wait for the host.
"""

from itertools import combinations

import torch
from torch import Tensor

from torch_riukf._tensor import constant, eye, matmul, may_branch

# By size: the sweeps that reach the rounding error of float64.
_SWEEPS = {1: 0, 2: 1, 3: 5, 4: 6}


def eigh(symmetric: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues `(..., n)`, in no order, and eigenvectors as the columns of `(..., n, n)`."""
    symmetric = symmetric.detach()
    if _suits_lapack(symmetric):
        return torch.linalg.eigh(_finite(symmetric))
    _, values, vectors = _jacobi(symmetric, symmetric=True)
    return values, vectors


def svd(square: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Orthogonal U and V, and values σ ≥ 0 in no order, with `square` = U diag(σ) Vᵀ."""
    square = square.detach()
    if _suits_lapack(square):
        left, values, right = torch.linalg.svd(_finite(square))
        return left, values, right.mT
    left, values, right = _jacobi(square, symmetric=False)
    return torch.where(values[..., None, :] < 0, -left, left), values.abs(), right


def _suits_lapack(matrix: Tensor) -> bool:
    return may_branch(matrix) or matrix.shape[-1] not in _SWEEPS


def _finite(matrix: Tensor) -> Tensor:
    # LAPACK would fail the whole batch for one bad matrix.
    return matrix.nan_to_num(0.0, 0.0, 0.0)


def _jacobi(matrix: Tensor, symmetric: bool) -> tuple[Tensor, Tensor, Tensor]:
    n, tiny = matrix.shape[-1], torch.finfo(matrix.dtype).tiny
    scale = matrix.abs().amax((-2, -1), keepdim=True).clamp_min(tiny)
    matrix = matrix / scale
    left = right = eye(n, matrix).expand_as(matrix)
    for p, q in list(combinations(range(n), 2)) * _SWEEPS[n]:
        if not symmetric:
            # A first turn, of the rows alone, makes the block symmetric.
            trace = matrix[..., p, p] + matrix[..., q, q]
            twist = matrix[..., p, q] - matrix[..., q, p]
            trace = torch.where(trace * trace < tiny, tiny**0.5, trace)
            scaling = (trace * trace + twist * twist).rsqrt()
            turn = _givens(n, p, q, trace * scaling, twist * scaling)
            matrix, left = matmul(turn.mT, matrix), matmul(left, turn)
        gap, coupling = matrix[..., q, q] - matrix[..., p, p], 2 * matrix[..., p, q]
        root = (gap * gap + coupling * coupling + tiny).sqrt()
        tangent = coupling / torch.where(gap < 0, gap - root, gap + root)
        cosine = (1 + tangent * tangent).rsqrt()
        turn = _givens(n, p, q, cosine, tangent * cosine)
        matrix, right = matmul(turn.mT, matmul(matrix, turn)), matmul(right, turn)
        left = right if symmetric else matmul(left, turn)
        # Rounding left in the pair just cleared would keep equal eigenvalues turning for ever.
        matrix = matrix * (1 - _pattern(n, {(p, q): 1, (q, p): 1}, matrix))
    return left, (matrix * scale).diagonal(0, -2, -1), right


def _givens(n: int, p: int, q: int, cosine: Tensor, sine: Tensor) -> Tensor:
    rest = _pattern(n, {(i, i): 1 for i in range(n) if i not in (p, q)}, cosine)
    diagonal = _pattern(n, {(p, p): 1, (q, q): 1}, cosine)
    skew = _pattern(n, {(p, q): 1, (q, p): -1}, cosine)
    return rest + cosine[..., None, None] * diagonal + sine[..., None, None] * skew


def _pattern(n: int, entries: dict[tuple[int, int], int], like: Tensor) -> Tensor:
    return constant(tuple(tuple(entries.get((i, j), 0) for j in range(n)) for i in range(n)), like)
