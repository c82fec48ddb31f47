"""ATen's matrix products and small factorisations, on NumPy arrays of scalars."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torch_riukf.backends.fused import elementary as fn
from torch_riukf.backends.fused.program import Scalar, select
from torch_riukf.backends.fused.rules_array import Array, best_of, each
from torch_riukf.backends.fused.rules_pointwise import maximum

TILE = 4
"""A large product is made of TILE × TILE blocks, each of which stays a loop in the kernel."""

_LEAST_LOOPED = 1500  # multiplications in the whole product


def _batched(function: Callable[..., Any], *ndims: int) -> Callable[..., Any]:
    """`function` over the leading axes of arrays, the i-th of which has `ndims[i]` of its own."""

    def rule(*arrays: Array) -> Any:
        pairs = list(zip(arrays, ndims, strict=True))
        batch = np.broadcast_shapes(*[a.shape[: a.ndim - n] for a, n in pairs])
        arrays = tuple(np.broadcast_to(a, batch + a.shape[a.ndim - n :]) for a, n in pairs)
        results = [function(*[a[at] for a in arrays]) for at in np.ndindex(batch)]
        columns = zip(*results, strict=True) if isinstance(results[0], tuple) else [results]
        joined = tuple(np.array(c, object).reshape(batch + np.shape(c[0])) for c in columns)
        return joined if isinstance(results[0], tuple) else joined[0]

    return rule


def _product(a: Array, b: Array) -> Array:
    (m, k), n = a.shape, b.shape[1]
    if m * k * n < _LEAST_LOOPED or k < TILE or not a.flat[0].dtype.is_floating_point:
        return a.dot(b)
    live_a, live_b = (each(lambda x: not x.holds(0), side).astype(bool) for side in (a, b))
    result = np.empty((m, n), object)
    for i in range(0, m, TILE):
        for j in range(0, n, TILE):
            rows, columns = slice(i, i + TILE), slice(j, j + TILE)
            products = live_a[rows].sum(0) * live_b[:, columns].sum(1)
            terms = products.nonzero()[0] if products.any() else [0]
            left, right = a[rows, terms], b[terms, columns]
            sparse = len(terms) < TILE or products.sum() * 5 < len(terms) * TILE**2
            result[rows, columns] = left.dot(right) if sparse else _tile(left, right)
    return result


def _tile(left: Array, right: Array) -> Array:
    """One looped block. Its node takes, term by term, a column of `left` and a row of `right`."""
    (m, k), n, first = left.shape, right.shape[1], left.flat[0]
    terms = np.full((k, 2 * TILE), first, object)
    terms[:, :m], terms[:, TILE : TILE + n] = left.T, right
    tile = first.program.node("tile", tuple(terms.flat), first.dtype)
    parts = [[tile.apply("part", detail=i * TILE + j) for j in range(n)] for i in range(m)]
    return np.array(parts, object)


_matmul = _batched(_product, 2, 2)


def _affine(_: torch.dtype, bias: Array, a: Array, b: Array, beta: float, alpha: float) -> Array:
    product = _matmul(a, b) if b.ndim > 1 else _matmul(a, b[:, None])[:, 0]
    return each(lambda x, y: x * beta + y * alpha, bias, product)


def _cross(_: torch.dtype, a: Array, b: Array, dim: int) -> Array:
    after, before = [1, 2, 0], [2, 0, 1]
    return a.take(after, dim) * b.take(before, dim) - a.take(before, dim) * b.take(after, dim)


def _substitute(a: Array, b: Array, upper: bool, unit: bool) -> Array:
    """x with a x = b, for a triangular matrix."""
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
    _: torch.dtype, a: Array, b: Array, upper: bool, left: bool, unit: bool
) -> Array:
    if not left:
        return _solve_triangular(_, a.mT, b.mT, not upper, True, unit).mT
    return _batched(lambda a, b: _substitute(a, b, upper, unit), 2, 2)(a, b)


def _cholesky(a: Array) -> tuple[Array, Scalar]:
    lower = np.full(a.shape, a[0, 0].like(0), object)
    info = a[0, 0].program.constant(0, torch.int32)
    for j in range(len(a)):
        column = a[j:, j] - lower[j:, :j].dot(lower[j, :j]) if j else a[:, 0]
        info = select(info.eq(0) & ~(column[0] > 0), j + 1, info)
        lower[j, j] = fn.sqrt(column[0])
        lower[j + 1 :, j] = column[1:] * (1 / lower[j, j])
    return lower, info


def _cholesky_ex(_: torch.dtype, a: Array, upper: bool, *__: Any) -> tuple[Array, Array]:
    lower, info = _batched(_cholesky, 2)(a.mT if upper else a)
    return lower.mT if upper else lower, info


def _cholesky_solve(dtype: torch.dtype, b: Array, factor: Array, upper: bool) -> Array:
    lower = factor.mT if upper else factor
    half = _solve_triangular(dtype, lower, b, False, True, False)
    return _solve_triangular(dtype, lower.mT, half, True, True, False)


def _swap(rows: Array, k: int, pivot: Scalar) -> None:
    """Exchange row k with the one that `pivot` names, counting from 1 as LAPACK does."""
    for i in range(k + 1, len(rows)):
        hit = np.array(pivot.eq(i + 1), object)
        rows[k], rows[i] = each(select, hit, rows[i], rows[k]), each(select, hit, rows[k], rows[i])


def _lu(a: Array) -> tuple[Array, Array, Scalar]:
    """LAPACK's LU with partial pivoting: the packed factors, the pivots and the status."""
    lu, pivots = a.copy(), np.empty(len(a), object)
    info = a[0, 0].program.constant(0, torch.int32)
    for k in range(len(a)):
        pivots[k] = (best_of([abs(x) for x in lu[k:, k]], operator.gt)[1] + k + 1).to(torch.int32)
        _swap(lu, k, pivots[k])
        info = select(info.eq(0) & lu[k, k].eq(0), k + 1, info)
        lu[k + 1 :, k] *= select(lu[k, k].eq(0), 0, 1 / lu[k, k])
        lu[k + 1 :, k + 1 :] -= np.outer(lu[k + 1 :, k], lu[k, k + 1 :])
    return lu, pivots, info


def _lu_solve(
    _: torch.dtype, lu: Array, pivots: Array, b: Array, left: bool, adjoint: bool
) -> Array:
    if not left:
        return _lu_solve(_, lu, pivots, b.mT, True, not adjoint).mT

    def solve(lu: Array, pivots: Array, b: Array) -> Array:
        x = (
            _substitute(lu.T, _substitute(lu.T, b, False, False), True, True)
            if adjoint
            else b.copy()
        )
        for k in reversed(range(len(lu))) if adjoint else range(len(lu)):
            _swap(x, k, pivots[k])
        return x if adjoint else _substitute(lu, _substitute(lu, x, False, True), True, False)

    return _batched(solve, 2, 1, 2)(lu, pivots, b)


def _solve(dtype: torch.dtype, a: Array, b: Array, left: bool = True, *_: Any) -> tuple[Array, ...]:
    lu, pivots, info = _batched(_lu, 2)(a)
    is_vector = b.ndim == 1 or b.shape == a.shape[:-1]
    x = _lu_solve(dtype, lu, pivots, b[..., None] if is_vector else b, left, False)
    return x, lu, pivots, info


def _inverse(dtype: torch.dtype, a: Array, *_: Any) -> tuple[Array, Array]:
    x, *_factors, info = _solve(dtype, a, _identity(a))
    return x, info


def _determinant(a: Array) -> tuple[Scalar, Array, Array]:
    lu, pivots, _ = _lu(a)
    signed = [select(pivots[k].eq(k + 1), lu[k, k], -lu[k, k]) for k in range(len(a))]
    return functools.reduce(operator.mul, signed), lu, pivots


def _log_determinant(a: Array) -> tuple[Scalar, Scalar, Array, Array]:
    lu, pivots, _ = _lu(a)
    flips = [(lu[k, k] < 0) ^ ~pivots[k].eq(k + 1) for k in range(len(a))]
    size = functools.reduce(operator.add, [fn.log(abs(x)) for x in lu.diagonal()])
    sign = select(functools.reduce(operator.xor, flips), size.like(-1), 1)
    return select(size.eq(-math.inf), 0, sign), size, lu, pivots


def _exponential(a: Array) -> Array:
    """Scaling and squaring around a Taylor series. A norm past 2²³ gives NaN."""
    norm = functools.reduce(maximum, each(abs, a).sum(0))
    halvings = [norm > 2.0 ** (k - 1) for k in range(24)]
    scale = functools.reduce(
        lambda s, k: select(halvings[k], 0.5 ** (k + 1), s), range(24), norm.like(1)
    )
    small = a * select(norm <= 2.0**23, scale, math.nan)
    result = identity = _identity(a)
    for k in range(8 if norm.dtype == torch.float32 else 14, 0, -1):
        result = identity + _product(small, result) * (1 / k)
    for halved in halvings:
        result = each(select, np.array(halved, object), _product(result, result), result)
    return result


def _identity(a: Array) -> Array:
    return each(a.flat[0].like, np.broadcast_to(np.eye(a.shape[-1]), a.shape).astype(object))


LINALG_RULES: dict[str, Callable[..., Any]] = {
    "mm.default": lambda _, a, b: _matmul(a, b),
    "bmm.default": lambda _, a, b: _matmul(a, b),
    "mv": lambda _, a, b: _matmul(a, b[:, None]),
    "dot": lambda _, a, b: _matmul(a[None], b[:, None]),
    "addmm.default": _affine,
    "addmv": _affine,
    "baddbmm.default": _affine,
    "linalg_cross": _cross,
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky_ex,
    "cholesky_solve": _cholesky_solve,
    "linalg_lu_solve": _lu_solve,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "_linalg_det": lambda _, a: _batched(_determinant, 2)(a),
    "_linalg_slogdet": lambda _, a: _batched(_log_determinant, 2)(a),
    "cholesky_inverse": lambda dtype, a, upper: _cholesky_solve(dtype, _identity(a), a, upper),
    "linalg_matrix_exp": lambda _, a: _batched(_exponential, 2)(a),
    # A kernel cannot raise. A failed factorisation gives NaN or infinity, which gets flagged.
    "_linalg_check_errors": lambda *_: (),
}
