"""Eigenvalues and singular values of small matrices. The results carry no gradient.

LAPACK serves plain CPU runs and large matrices. Otherwise Jacobi's rotations do, because those can
be part of a kernel and never make a GPU wait for the host.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.hints import is_recording, iterate
from torch_riukf._core.tensor import cached, constant, eye, matmul, may_branch

# By size: the sweeps that reach the rounding error of float64. A kernel stops when it gets there,
# so it can be given plenty for larger matrices.
_SWEEPS = {1: 0, 2: 1, 3: 5, 4: 6}
_KERNEL_SWEEPS, _LARGEST_IN_A_KERNEL = 14, 12


class _Rotating(NamedTuple):
    """left · matrix · rightᵀ is the given matrix, and `matrix` tends to a diagonal one."""

    goes_on: Tensor
    matrix: Tensor
    right: Tensor
    left: Tensor  # a single number for a symmetric matrix, where it equals `right`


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
    largest = _LARGEST_IN_A_KERNEL if is_recording() else max(_SWEEPS)
    return may_branch(matrix) or matrix.shape[-1] > largest


def _finite(matrix: Tensor) -> Tensor:
    # LAPACK would fail the whole batch for one bad matrix.
    return matrix.nan_to_num(0.0, 0.0, 0.0)


def _jacobi(matrix: Tensor, symmetric: bool) -> tuple[Tensor, Tensor, Tensor]:
    n, info = matrix.shape[-1], torch.finfo(matrix.dtype)
    scale = matrix.abs().sum((-2, -1), keepdim=True).clamp_min(info.tiny)
    matrix, identity = matrix * scale.reciprocal(), eye(n, matrix).expand_as(matrix)

    def is_coupled(matrix: Tensor) -> Tensor:
        size = matrix.diagonal(0, -2, -1).abs() * (info.eps / 4)
        exceeds = matrix.square() > size[..., :, None] * size[..., None, :] + info.tiny
        return (
            (exceeds.tril(-1) if symmetric else exceeds.tril(-1) | exceeds.triu(1))
            .flatten(-2)
            .any(-1)
        )

    def one_round(state: _Rotating) -> _Rotating:
        """Clear n // 2 pairs of entries at once, and move the indices on to their next partners."""
        _, matrix, right, left = state
        pairs, order, patterns = _round(n)

        def entries(row: int, column: int) -> Tensor:
            return torch.stack([matrix[..., pair[row], pair[column]] for pair in pairs], -1)

        if not symmetric:
            # A first turn, of the rows alone, makes each block symmetric.
            trace, twist = entries(0, 0) + entries(1, 1), entries(0, 1) - entries(1, 0)
            trace = torch.where(trace * trace < info.tiny, info.tiny**0.5, trace)
            scaling = (trace * trace + twist * twist).rsqrt()
            turn = _givens(n, trace * scaling, twist * scaling)
            matrix, left = matmul(turn.mT, matrix), matmul(left, turn)
        gap, coupling = entries(1, 1) - entries(0, 0), 2 * entries(1, 0)
        root = (gap * gap + coupling * coupling + info.tiny).sqrt()
        side = gap.abs() + root
        scaling = (side * side + coupling * coupling).rsqrt()
        turn = _givens(n, side * scaling, torch.where(gap < 0, -coupling, coupling) * scaling)
        # Rounding left in the pairs just cleared would keep equal eigenvalues turning for ever.
        kept = 1 - constant(patterns[2], matrix).abs().sum(0)
        matrix, shift = matmul(turn.mT, matmul(matrix, turn)) * kept, constant(order, matrix)
        matrix, turn = matmul(shift.mT, matmul(matrix, shift)), matmul(turn, shift)
        if symmetric:
            matrix = matrix.tril() + matrix.tril(-1).mT
        left = left if symmetric else matmul(left, turn)
        return _Rotating(is_coupled(matrix), matrix, matmul(right, turn), left)

    start = _Rotating(
        is_coupled(matrix), matrix, identity, identity[..., :1, :1] if symmetric else identity
    )
    rounds = _SWEEPS.get(n, _KERNEL_SWEEPS) * (n - 1 + n % 2)
    _, matrix, right, left = iterate(one_round, start, rounds)
    return right if symmetric else left, (matrix * scale).diagonal(0, -2, -1), right


def _givens(n: int, cosines: Tensor, sines: Tensor) -> Tensor:
    """The rotation by one angle in the plane of each pair of a round."""
    rest, diagonal, skew = (constant(pattern, cosines) for pattern in _round(n)[2])
    return rest + (cosines[..., None, None] * diagonal + sines[..., None, None] * skew).sum(-3)


@cached
def _round(n: int) -> tuple[Any, Any, Any]:
    """The pairs of indices of a round-robin tournament, its permutation, and `_givens`' patterns.

    An odd number of indices moves round in a circle. With an even n, the last one stays.
    """

    def pattern(entries: dict[tuple[int, int], int]) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(entries.get((i, j), 0) for j in range(n)) for i in range(n))

    moving = n - 1 + n % 2
    pairs = [(i, moving - 1 - i) for i in range(moving // 2)] + [(moving // 2, n - 1)] * (
        n - moving
    )
    order = pattern({(i, (i + 1) % moving if i < moving else i): 1 for i in range(n)})
    rest = pattern({(moving // 2, moving // 2): n % 2})
    diagonal = tuple(pattern({(p, p): 1, (q, q): 1}) for p, q in pairs)
    skew = tuple(pattern({(p, q): 1, (q, p): -1}) for p, q in pairs)
    return tuple(pairs), order, (rest, diagonal, skew)
