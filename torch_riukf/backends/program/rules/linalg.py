"""Rules for ATen's small factorisations and solvers, each written for one matrix of nodes."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torch_riukf.backends.program.arrays import Array, ArrayOps
from torch_riukf.backends.program.rules import elementary as fn
from torch_riukf.backends.program.rules.pointwise import maximum
from torch_riukf.backends.program.rules.reductions import arg_extreme
from torch_riukf.backends.program.scalars import Scalar, select

_select = np.frompyfunc(select, 3, 1)


def _batched(ops: ArrayOps, function: Callable[..., Any], *pairs: tuple[Array, int]) -> Any:
    """Map `function` over the batch axes of arrays, each given with its number of core axes."""
    shapes = [array.shape[array.ndim - core_ndim :] for array, core_ndim in pairs]
    batch = np.broadcast_shapes(
        *[array.shape[: array.ndim - core_ndim] for array, core_ndim in pairs]
    )
    rows = [
        np.broadcast_to(array, batch + shape).reshape(math.prod(batch), -1)
        for (array, _), shape in zip(pairs, shapes, strict=True)
    ]
    result_shapes: list[tuple[int, ...]] = []

    def on_row(row: list[Scalar]) -> list[Scalar]:
        results = function(*_split(np.array(row, object), (), shapes))
        arrays = [np.asarray(r, object) for r in (results if type(results) is tuple else [results])]
        result_shapes[:] = [array.shape for array in arrays]
        return [scalar for array in arrays for scalar in array.flat]

    results = _split(ops.map_rows(on_row, np.concatenate(rows, 1)), batch, result_shapes)
    return results[0] if len(results) == 1 else tuple(results)


def _split(rows: Array, batch: tuple[int, ...], shapes: list[tuple[int, ...]]) -> list[Array]:
    """Split the last axis of `rows` into arrays of the given shapes."""
    parts = np.split(rows, np.cumsum([math.prod(shape) for shape in shapes])[:-1], -1)
    return [part.reshape(batch + shape) for part, shape in zip(parts, shapes, strict=True)]


def _substitute(a: Array, b: Array, upper: bool, unit: bool) -> Array:
    """Solve a x = b by substitution, for a triangular matrix a."""
    if upper:
        return _substitute(a[::-1, ::-1], b[::-1], False, unit)[::-1]
    x = b.copy()
    for i in range(len(a)):
        for j in range(i):
            x[i] = x[i] - x[j] * a[i, j]
        if not unit:
            x[i] = x[i] * (1 / a[i, i])
    return x


def _solve_triangular(
    ops: ArrayOps, _: torch.dtype, a: Array, b: Array, upper: bool, left: bool, unit: bool
) -> Array:
    if not left:
        return _solve_triangular(ops, _, a.mT, b.mT, not upper, True, unit).mT
    # Each column is a problem of its own, so that many columns can be one loop.
    solve = functools.partial(_substitute, upper=upper, unit=unit)
    return _batched(ops, solve, (a[..., None, :, :], 2), (b.mT, 1)).mT


def _check_info(ops: ArrayOps, check: bool, results: tuple[Array, ...]) -> tuple[Array, ...]:
    """Return `results`, the last of which is LAPACK's status.

    With `check`, a status other than 0 is a fault, because torch would raise an error.
    """
    if check:
        ops.add_fault(ops.map(lambda info: ~info.eq(0), results[-1]))
    return results


def _cholesky(a: Array) -> tuple[Array, Scalar]:
    """Return the lower Cholesky factor, and LAPACK's status."""
    lower = np.full(a.shape, a[0, 0].like(0), object)
    info = a[0, 0].program.constant(0, torch.int32)
    for j in range(len(a)):
        column = a[j:, j] - lower[j:, :j].dot(lower[j, :j]) if j else a[:, 0]
        info = select(info.eq(0) & ~(column[0] > 0), j + 1, info)
        lower[j, j] = fn.sqrt(column[0])
        lower[j + 1 :, j] = column[1:] * (1 / lower[j, j])
    return lower, info


def _cholesky_ex(ops: ArrayOps, _: Any, a: Array, upper: bool, check: bool) -> tuple[Array, Array]:
    lower, info = _check_info(ops, check, _batched(ops, _cholesky, (a.mT if upper else a, 2)))
    return lower.mT if upper else lower, info


def _cholesky_solve(
    ops: ArrayOps, dtype: torch.dtype, b: Array, factor: Array, upper: bool
) -> Array:
    lower = factor.mT if upper else factor
    half = _solve_triangular(ops, dtype, lower, b, False, True, False)
    return _solve_triangular(ops, dtype, lower.mT, half, True, True, False)


def _swap(rows: Array, k: int, pivot: Scalar) -> None:
    """Exchange row k with the one that `pivot` names, counting from 1 as LAPACK does."""
    for i in range(k + 1, len(rows)):
        hit = np.array(pivot.eq(i + 1), object)
        rows[k], rows[i] = _select(hit, rows[i], rows[k]), _select(hit, rows[k], rows[i])


def _lu(a: Array) -> tuple[Array, Array, Scalar]:
    """Factor by LU with partial pivoting. Return LAPACK's packed factors, pivots and status."""
    lu, pivots = a.copy(), np.empty(len(a), object)
    info = a[0, 0].program.constant(0, torch.int32)
    for k in range(len(a)):
        pivots[k] = (arg_extreme([abs(x) for x in lu[k:, k]], operator.gt)[1] + k + 1).to(
            torch.int32
        )
        _swap(lu, k, pivots[k])
        info = select(info.eq(0) & lu[k, k].eq(0), k + 1, info)
        lu[k + 1 :, k] *= select(lu[k, k].eq(0), 0, 1 / lu[k, k])
        lu[k + 1 :, k + 1 :] -= np.outer(lu[k + 1 :, k], lu[k, k + 1 :])
    return lu, pivots, info


def _lu_solve(
    ops: ArrayOps, _: torch.dtype, lu: Array, pivots: Array, b: Array, left: bool, adjoint: bool
) -> Array:
    """Solve a linear system, or its adjoint, from packed LU factors."""
    if not left:
        return _lu_solve(ops, _, lu, pivots, b.mT, True, not adjoint).mT

    def solve(lu: Array, pivots: Array, b: Array) -> Array:
        x = (
            _substitute(lu.T, _substitute(lu.T, b, False, False), True, True)
            if adjoint
            else b.copy()
        )
        for k in reversed(range(len(lu))) if adjoint else range(len(lu)):
            _swap(x, k, pivots[k])
        return x if adjoint else _substitute(lu, _substitute(lu, x, False, True), True, False)

    return _batched(ops, solve, (lu, 2), (pivots, 1), (b, 2))


def _solve(
    ops: ArrayOps, dtype: torch.dtype, a: Array, transposed: bool, b: Array, left: bool, check: bool
) -> tuple[Array, ...]:
    """Solve by LU. Return the solution, the factors, the pivots and the status."""
    lu, pivots, info = _check_info(ops, check, _batched(ops, _lu, (a, 2)))
    is_vector = b.ndim == 1 or b.shape == a.shape[:-1]
    x = _lu_solve(ops, dtype, lu, pivots, b[..., None] if is_vector else b, left, transposed)
    return x, lu, pivots, info


def _inverse(ops: ArrayOps, dtype: torch.dtype, a: Array, check: bool) -> tuple[Array, Array]:
    x, *_, info = _solve(ops, dtype, a, False, _identity(ops, a), True, check)
    return x, info


def _determinant(a: Array) -> tuple[Scalar, Array, Array]:
    """Return the determinant, the LU factors and the pivots."""
    lu, pivots, _ = _lu(a)
    signed = [select(pivots[k].eq(k + 1), lu[k, k], -lu[k, k]) for k in range(len(a))]
    return functools.reduce(operator.mul, signed), lu, pivots


def _log_determinant(a: Array) -> tuple[Scalar, Scalar, Array, Array]:
    """Return the determinant's sign and log-magnitude, the LU factors and the pivots."""
    lu, pivots, _ = _lu(a)
    flips = [(lu[k, k] < 0) ^ ~pivots[k].eq(k + 1) for k in range(len(a))]
    size = functools.reduce(operator.add, [fn.log(abs(x)) for x in lu.diagonal()])
    sign = select(functools.reduce(operator.xor, flips), size.like(-1), 1)
    return select(size.eq(-math.inf), 0, sign), size, lu, pivots


def _exponential(a: Array) -> Array:
    """Compute the matrix exponential by scaling and squaring. A norm past 2²³ gives NaN."""
    half = len(a) // 2
    # The corner of [[A, G], [0, B]] enters the series linearly, so its size does not count. That
    # is the matrix of the backward pass, and its G is a gradient of any size.
    is_triangular = half and all(entry.is_constant(0) for entry in a[half:, :half].flat)
    blocks = (a[:half, :half], a[half:, half:]) if is_triangular else (a,)
    norm = functools.reduce(maximum, [total for block in blocks for total in abs(block).sum(0)])
    halvings = [norm > 2.0 ** (k - 1) for k in range(24)]
    scale = functools.reduce(
        lambda s, k: select(halvings[k], 0.5 ** (k + 1), s), range(24), norm.like(1)
    )
    small = a * select(norm <= 2.0**23, scale, math.nan)
    result = identity = np.frompyfunc(norm.like, 1, 1)(np.eye(len(a)))
    for k in range(9 if norm.dtype == torch.float32 else 15, 0, -1):
        result = identity + small.dot(result) * (1 / k)
    for halved in halvings:
        result = _select(np.array(halved, object), result.dot(result), result)
    return result


@functools.cache
def factors_transpose(name: str, is_contiguous: bool) -> bool:
    """Return whether torch's `name` gives the LU factors of Aᵀ, as its backward then expects."""
    a = torch.tensor([[2.0, 0.0], [1.0, 2.0]], dtype=torch.float64, device="cpu")
    a = a if is_contiguous else a.mT.contiguous().mT
    results = getattr(torch.ops.aten, name)(*[a] * (2 if name == "_linalg_solve_ex" else 1))
    lu = next(each for each in results[1:] if each.ndim == 2)
    return bool(lu[1, 0] == 0)


def _identity(ops: ArrayOps, a: Array) -> Array:
    return np.broadcast_to(ops.constants(np.eye(a.shape[-1]), ops.dtype_of(a)), a.shape)


FACTORING = ("_linalg_det", "_linalg_slogdet", "_linalg_solve_ex")
"""Their rules take the matrix to factor, and then whether that is the transpose of torch's."""

LINALG_RULES: dict[str, Callable[..., Any]] = {
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky_ex,
    "cholesky_solve": _cholesky_solve,
    "linalg_lu_solve": _lu_solve,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "_linalg_det": lambda ops, _, a, __: _batched(ops, _determinant, (a, 2)),
    "_linalg_slogdet": lambda ops, _, a, __: _batched(ops, _log_determinant, (a, 2)),
    "cholesky_inverse": lambda ops, dtype, a, upper: _cholesky_solve(
        ops, dtype, _identity(ops, a), a, upper
    ),
    "linalg_matrix_exp": lambda ops, _, a: _batched(ops, _exponential, (a, 2)),
    "_linalg_check_errors": lambda ops, _, info, *__: _check_info(ops, True, (info,)) and None,
}
