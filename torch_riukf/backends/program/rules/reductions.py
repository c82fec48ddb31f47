"""ATen's reductions and sorting.

A rule takes the `Arrays` to work on, the dtype of the first result, and then the arguments in
the order of the schema.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torch_riukf._core.errors import LoweringError
from torch_riukf.backends.program.arrays import Array, Arrays
from torch_riukf.backends.program.rules import elementary as fn
from torch_riukf.backends.program.rules.pointwise import maximum, minimum
from torch_riukf.backends.program.scalars import Scalar, select

Combine = str | Callable[[Scalar, Scalar], Scalar]


def _as_rows(array: Array, dims: Any) -> tuple[Array, tuple[int, ...]]:
    """The elements along `dims` (all if there are none) as rows, and the shape that is left."""
    dims = [dims] if isinstance(dims, int) else dims
    axes = list(dims) if dims and array.ndim else list(range(array.ndim))
    moved = np.moveaxis(array, axes, range(array.ndim - len(axes), array.ndim))
    kept = moved.shape[: array.ndim - len(axes)]
    if array.size == 0:
        raise LoweringError("the model reduces a tensor with no elements")
    return moved.reshape(math.prod(kept), -1), kept


def reduce(on: Arrays, combine: Combine, x: Array, dims: Any) -> Array:
    """`combine` along `dims`, which disappear. It is a function, or an operation of `fold`."""
    rows, kept = _as_rows(x, dims)
    if isinstance(combine, str):
        return on.fold(combine, rows).reshape(kept)
    return on.rows(functools.partial(functools.reduce, combine), rows).reshape(kept)


def _folding(combine: Combine) -> Callable[..., Array]:
    def rule(on: Arrays, dtype: torch.dtype, x: Array, dims: Any = None, *_: Any) -> Array:
        how = "or" if combine == "add" and dtype == torch.bool else combine
        return reduce(on, how, on.cast(x, dtype), None if isinstance(dims, torch.dtype) else dims)

    return rule


_sum = _folding("add")


def _mean(on: Arrays, dtype: torch.dtype, x: Array, *options: Any) -> Array:
    total = _sum(on, dtype, x, *options)
    return on.each(lambda value: value / (x.size // total.size), total)


def _variance_and_mean(
    on: Arrays, dtype: torch.dtype, x: Array, dims: Any, correction: float | None, *_: Any
) -> tuple[Array, Array]:
    rows, kept = _as_rows(x, dims)
    mean = _mean(on, dtype, rows, -1)
    squares = on.fold("add", on.each(lambda v, m: (v - m) * (v - m), rows, mean[:, None]))
    freedom = max(0, rows.shape[1] - (1 if correction is None else correction))
    return on.each(lambda total: total / freedom, squares).reshape(kept), mean.reshape(kept)


def _norm(on: Arrays, dtype: torch.dtype, x: Array, order: float, dims: Any, *_: Any) -> Array:
    x = on.cast(x, dtype)
    if math.isinf(order):
        return reduce(on, maximum if order > 0 else minimum, on.each(abs, x), dims)
    if order == 0:
        return _sum(on, dtype, on.cast(x, torch.bool), dims)
    terms = on.each(lambda v: v * v if order == 2 else fn.power(abs(v), v.like(order)), x)
    return on.each(lambda v: fn.power(v, v.like(1 / order)), _sum(on, dtype, terms, dims))


def best_of(row: list[Scalar], beats: Callable[[Scalar, Scalar], Scalar]) -> tuple[Scalar, Scalar]:
    """The first extreme element, or the first NaN, and its index."""
    best, index = row[0], row[0].program.constant(0, torch.int64)
    for position, value in enumerate(row[1:], 1):
        wins = beats(value, best) | (fn.is_nan(value) & ~fn.is_nan(best))
        best, index = select(wins, value, best), select(wins, position, index)
    return best, index


def _extreme(beats: Callable[[Scalar, Scalar], Scalar], *parts: int) -> Callable[..., Any]:
    def rule(on: Arrays, _: torch.dtype, x: Array, dim: Any = None, *__: Any) -> tuple[Array, ...]:
        rows, kept = _as_rows(x, dim)
        found = on.rows(lambda row: best_of(row, beats), rows)
        return tuple(found[:, part].reshape(kept) for part in parts)

    return rule


def _along(
    on: Arrays, function: Callable[[list[Scalar]], list[Scalar]], x: Array, dim: int
) -> tuple[Array, ...]:
    """Arrays like `x` from a function that gives one or more rows for each row along `dim`."""
    x = np.atleast_1d(x)
    rows, kept = _as_rows(x, dim)
    results = on.rows(function, rows).reshape(*kept, -1, x.shape[dim])
    return tuple(np.moveaxis(result, -1, dim) for result in np.moveaxis(results, -2, 0))


def _running(combine: Callable[[Scalar, Scalar], Scalar]) -> Callable[..., Any]:
    def rule(on: Arrays, dtype: torch.dtype, x: Array, dim: int, *_: Any) -> tuple[Array, ...]:
        return _along(on, lambda row: [*itertools.accumulate(row, combine)], on.cast(x, dtype), dim)

    return rule


def _sort(on: Arrays, _: torch.dtype, x: Array, *options: Any) -> tuple[Array, ...]:
    """A stable insertion sort, with NaN as the largest value."""
    dim, descending = options[-2:]

    def sort(values: list[Scalar]) -> list[Scalar]:
        indices = [values[0].program.constant(k, torch.int64) for k in range(len(values))]
        for k in range(len(values)):
            for i in range(k, 0, -1):
                a, b = (values[i], values[i - 1]) if descending else (values[i - 1], values[i])
                swap = (a > b) | (fn.is_nan(a) & ~fn.is_nan(b))
                for row in (values, indices):
                    first, second = row[i - 1 : i + 1]
                    row[i - 1 : i + 1] = select(swap, second, first), select(swap, first, second)
        return values + indices

    return _along(on, sort, x, dim)


def _top(
    on: Arrays, dtype: torch.dtype, x: Array, k: int, dim: int, largest: bool, _: bool
) -> tuple[Array, ...]:
    return tuple(array.take(range(k), dim) for array in _sort(on, dtype, x, dim, largest))


def _search(
    on: Arrays, dtype: torch.dtype, table: Array, x: Array, _: bool, right: bool, *options: Any
) -> Array:
    side, sorter = options
    if table.ndim > 1 or sorter is not None:
        raise LoweringError("the model searches several tables, or one with a sorter")
    common = torch.promote_types(on.dtype_of(table), on.dtype_of(x))
    beyond = operator.gt if right or side == "right" else operator.ge
    table, x = on.cast(table, common), on.cast(x, common)
    return _sum(on, dtype, on.each(lambda entry, v: ~beyond(entry, v), table, x[..., None]), -1)


def _differences(on: Arrays, a: Array, b: Array) -> Array:
    return on.each(operator.sub, a[..., :, None, :], b[..., None, :, :])


def _distances(on: Arrays, dtype: torch.dtype, a: Array, b: Array, order: float, _: Any) -> Array:
    return _norm(on, dtype, _differences(on, a, b), order, -1)


def _distances_backward(
    on: Arrays, dtype: torch.dtype, grad: Array, a: Array, b: Array, order: float, distances: Array
) -> Array:
    if order != 2:
        raise LoweringError(f"the model differentiates cdist with p = {order}")
    terms = on.each(
        lambda g, d, difference: select(d.eq(0), 0, g * difference / d),
        grad[..., None],
        distances[..., None],
        _differences(on, a, b),
    )
    return _sum(on, dtype, terms, -2)


REDUCTION_RULES: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _mean,
    "var_mean": _variance_and_mean,
    "var": lambda *arguments: _variance_and_mean(*arguments)[0],
    "prod": _folding(operator.mul),
    "any": _folding("or"),
    "all": _folding("and"),
    "amax": _folding(maximum),
    "amin": _folding(minimum),
    "max.default": _folding(maximum),
    "min.default": _folding(minimum),
    "max.dim": _extreme(operator.gt, 0, 1),
    "min.dim": _extreme(operator.lt, 0, 1),
    "argmax": _extreme(operator.gt, 1),
    "argmin": _extreme(operator.lt, 1),
    "linalg_vector_norm": _norm,
    "cumsum": _running(operator.add),
    "cumprod": _running(operator.mul),
    "sort": _sort,
    "topk": _top,
    "searchsorted.Tensor": _search,
    "_cdist_forward": _distances,
    "_cdist_backward": _distances_backward,
}
