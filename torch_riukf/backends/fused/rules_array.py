"""ATen's reductions and sorting, on NumPy arrays of scalars.

A rule takes the dtype of the first result, then the arguments in the order of the schema.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torch_riukf.backends.fused import elementary as fn
from torch_riukf.backends.fused.errors import LoweringError
from torch_riukf.backends.fused.program import Scalar, select
from torch_riukf.backends.fused.rules_pointwise import maximum, minimum

Array = np.ndarray


def each(function: Callable[..., Any], *arrays: Any) -> Array:
    """`function` over the broadcast elements of `arrays`."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def cast(array: Array, dtype: torch.dtype) -> Array:
    if array.size == 0 or array.flat[0].dtype == dtype:
        return array
    return each(lambda x: x.to(dtype), array)


def _over(array: Array, dims: Any, function: Callable[[list[Scalar]], Any]) -> Array:
    """`function` of the elements along `dims` (all if there are none), which disappear."""
    dims = [dims] if isinstance(dims, int) else dims
    axes = list(dims) if dims and array.ndim else list(range(array.ndim))
    moved = np.moveaxis(array, axes, range(array.ndim - len(axes), array.ndim))
    kept = moved.shape[: array.ndim - len(axes)]
    if array.size == 0:
        raise LoweringError("the model reduces a tensor with no elements")
    result = np.empty(math.prod(kept), object)
    for index, row in enumerate(moved.reshape(len(result), -1).tolist()):
        result[index] = function(row)
    return result.reshape(kept)


def _folding(combine: Callable[[Scalar, Scalar], Scalar]) -> Callable[..., Array]:
    def rule(dtype: torch.dtype, x: Array, dims: Any = None, *_: Any) -> Array:
        dims = None if isinstance(dims, torch.dtype) else dims
        return _over(cast(x, dtype), dims, functools.partial(functools.reduce, combine))

    return rule


_sum = _folding(operator.add)


def _mean(dtype: torch.dtype, x: Array, *options: Any) -> Array:
    total = _sum(dtype, x, *options)
    return each(lambda value: value / (x.size // total.size), total)


def _variance_and_mean(
    dtype: torch.dtype, x: Array, dims: Any, correction: float | None, *_: Any
) -> tuple[Array, Array]:
    def variance(row: list[Scalar]) -> Scalar:
        mean = functools.reduce(operator.add, row) / len(row)
        squares = functools.reduce(operator.add, [(v - mean) * (v - mean) for v in row])
        return squares / (len(row) - (1 if correction is None else correction))

    return _over(x, dims, variance), _mean(dtype, x, dims)


def _norm(dtype: torch.dtype, x: Array, order: float, dims: Any, *_: Any) -> Array:
    def norm(row: list[Scalar]) -> Scalar:
        if math.isinf(order):
            return functools.reduce(maximum if order > 0 else minimum, map(abs, row))
        if order == 0:
            return functools.reduce(operator.add, [(~value.eq(0)).to(dtype) for value in row])
        terms = [v * v if order == 2 else fn.power(abs(v), v.like(order)) for v in row]
        return fn.power(functools.reduce(operator.add, terms), row[0].like(1 / order))

    return _over(cast(x, dtype), dims, norm)


def best_of(row: list[Scalar], beats: Callable[[Scalar, Scalar], Scalar]) -> tuple[Scalar, Scalar]:
    """The first extreme element, or the first NaN, and its index."""
    best, index = row[0], row[0].program.constant(0, torch.int64)
    for position, value in enumerate(row[1:], 1):
        wins = beats(value, best) | (fn.is_nan(value) & ~fn.is_nan(best))
        best, index = select(wins, value, best), select(wins, position, index)
    return best, index


def _extreme(beats: Callable[[Scalar, Scalar], Scalar], *parts: int) -> Callable[..., Any]:
    def rule(_: torch.dtype, x: Array, dim: Any = None, *__: Any) -> tuple[Array, ...]:
        return tuple(_over(x, dim, lambda row, i=i: best_of(row, beats)[i]) for i in parts)  # type: ignore[misc]

    return rule


def _running(ufunc: np.ufunc) -> Callable[..., Array]:
    return lambda dtype, x, dim, *_: ufunc.accumulate(np.atleast_1d(cast(x, dtype)), dim)


def _sort(_: torch.dtype, x: Array, *options: Any) -> tuple[Array, Array]:
    """A stable insertion sort, with NaN as the largest value."""
    dim, descending = options[-2:]
    values = np.moveaxis(x, dim, 0).copy()
    indices = np.empty(values.shape, object)
    for k in range(len(values)):
        indices[k : k + 1] = x.flat[0].program.constant(k, torch.int64)
        for i in range(k, 0, -1):
            pair = [i, i - 1] if descending else [i - 1, i]
            swap = each(
                lambda a, b: (a > b) | (fn.is_nan(a) & ~fn.is_nan(b)), *np.split(values[pair], 2)
            )
            for array in (values, indices):
                array[pair] = each(select, swap, array[pair[::-1]], array[pair])
    return np.moveaxis(values, 0, dim), np.moveaxis(indices, 0, dim)


def _top(
    dtype: torch.dtype, x: Array, k: int, dim: int, largest: bool, _: bool
) -> tuple[Array, ...]:
    return tuple(array.take(range(k), dim) for array in _sort(dtype, x, dim, largest))


def _search(
    dtype: torch.dtype, table: Array, x: Array, _: bool, right: bool, side: Any, sorter: Any
) -> Array:
    if table.ndim > 1 or sorter is not None:
        raise LoweringError("the model searches several tables, or one with a sorter")
    common = torch.promote_types(table.flat[0].dtype, x.flat[0].dtype)
    beyond = operator.gt if right or side == "right" else operator.ge
    passed = each(
        lambda entry, v: ~beyond(entry, v), cast(table, common), cast(x, common)[..., None]
    )
    return _sum(dtype, passed, -1)


def _distances(dtype: torch.dtype, a: Array, b: Array, order: float, _: Any) -> Array:
    return _norm(dtype, a[..., :, None, :] - b[..., None, :, :], order, -1)


def _distances_backward(
    dtype: torch.dtype, grad: Array, a: Array, b: Array, order: float, distances: Array
) -> Array:
    if order != 2:
        raise LoweringError(f"the model differentiates cdist with p = {order}")
    slopes = each(lambda g, d: select(d.eq(0), 0, g / d), grad, distances)
    return _sum(dtype, slopes[..., None] * (a[..., :, None, :] - b[..., None, :, :]), -2)


ARRAY_RULES: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _mean,
    "var_mean": _variance_and_mean,
    "var": lambda *arguments: _variance_and_mean(*arguments)[0],
    "prod": _folding(operator.mul),
    "any": _folding(operator.or_),
    "all": _folding(operator.and_),
    "amax": _folding(maximum),
    "amin": _folding(minimum),
    "max.default": _folding(maximum),
    "min.default": _folding(minimum),
    "max.dim": _extreme(operator.gt, 0, 1),
    "min.dim": _extreme(operator.lt, 0, 1),
    "argmax": _extreme(operator.gt, 1),
    "argmin": _extreme(operator.lt, 1),
    "linalg_vector_norm": _norm,
    "cumsum": _running(np.add),
    "cumprod": _running(np.multiply),
    "sort": _sort,
    "topk": _top,
    "searchsorted.Tensor": _search,
    "_cdist_forward": _distances,
    "_cdist_backward": _distances_backward,
}
