"""Rules for ATen's reductions and sorting.

A rule takes the `ArrayOps` to work on, the dtype of the first result, and then the arguments in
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
from torch_riukf.backends.program.arrays import Array, ArrayOps
from torch_riukf.backends.program.rules import elementary as fn
from torch_riukf.backends.program.rules.pointwise import maximum, minimum
from torch_riukf.backends.program.scalars import Scalar, select

Combine = str | Callable[[Scalar, Scalar], Scalar]


def _as_rows(array: Array, dims: Any) -> tuple[Array, tuple[int, ...]]:
    """Return the elements along `dims` (all if there are none) as rows, and the shape left over."""
    dims = [dims] if isinstance(dims, int) else dims
    axes = list(dims) if dims and array.ndim else list(range(array.ndim))
    moved = np.moveaxis(array, axes, range(array.ndim - len(axes), array.ndim))
    kept = moved.shape[: array.ndim - len(axes)]
    if array.size == 0:
        raise LoweringError("the model reduces a tensor with no elements")
    return moved.reshape(math.prod(kept), -1), kept


def _reduce_dims(ops: ArrayOps, combine: Combine, x: Array, dims: Any) -> Array:
    """Reduce `x` along `dims`. `combine` is a function, or an operation of `ArrayOps.reduce`."""
    rows, kept = _as_rows(x, dims)
    if isinstance(combine, str):
        return ops.reduce(combine, rows).reshape(kept)
    return ops.map_rows(functools.partial(functools.reduce, combine), rows).reshape(kept)


def _reduction_rule(combine: Combine) -> Callable[..., Array]:
    """Make the rule that casts to the result's dtype, and reduces with `combine`."""

    def rule(ops: ArrayOps, dtype: torch.dtype, x: Array, dims: Any = None, *_: Any) -> Array:
        op = "or" if combine == "add" and dtype == torch.bool else combine
        return _reduce_dims(
            ops, op, ops.cast(x, dtype), None if isinstance(dims, torch.dtype) else dims
        )

    return rule


_sum = _reduction_rule("add")


def _mean(ops: ArrayOps, dtype: torch.dtype, x: Array, *options: Any) -> Array:
    total = _sum(ops, dtype, x, *options)
    return ops.map(lambda value: value / (x.size // total.size), total)


def _variance_and_mean(
    ops: ArrayOps, dtype: torch.dtype, x: Array, dims: Any, correction: float | None, *_: Any
) -> tuple[Array, Array]:
    rows, kept = _as_rows(x, dims)
    mean = _mean(ops, dtype, rows, -1)
    squares = ops.reduce("add", ops.map(lambda v, m: (v - m) * (v - m), rows, mean[:, None]))
    freedom = max(0, rows.shape[1] - (1 if correction is None else correction))
    return ops.map(lambda total: total / freedom, squares).reshape(kept), mean.reshape(kept)


def _norm(ops: ArrayOps, dtype: torch.dtype, x: Array, order: float, dims: Any, *_: Any) -> Array:
    """Compute the vector norm of any order along `dims`."""
    x = ops.cast(x, dtype)
    if math.isinf(order):
        return _reduce_dims(ops, maximum if order > 0 else minimum, ops.map(abs, x), dims)
    if order == 0:
        return _sum(ops, dtype, ops.cast(x, torch.bool), dims)
    terms = ops.map(lambda v: v * v if order == 2 else fn.power(abs(v), v.like(order)), x)
    return ops.map(lambda v: fn.power(v, v.like(1 / order)), _sum(ops, dtype, terms, dims))


def arg_extreme(
    row: list[Scalar], is_better: Callable[[Scalar, Scalar], Scalar]
) -> tuple[Scalar, Scalar]:
    """Return the first extreme element, or the first NaN, and its index."""
    best, index = row[0], row[0].program.constant(0, torch.int64)
    for position, value in enumerate(row[1:], 1):
        replaces = is_better(value, best) | (fn.is_nan(value) & ~fn.is_nan(best))
        best, index = select(replaces, value, best), select(replaces, position, index)
    return best, index


def _extreme_rule(is_better: Callable[[Scalar, Scalar], Scalar], *parts: int) -> Callable[..., Any]:
    """Make a rule that returns the given `parts` of `arg_extreme`: 0 the value, 1 the index."""

    def rule(
        ops: ArrayOps, _: torch.dtype, x: Array, dim: Any = None, *__: Any
    ) -> tuple[Array, ...]:
        rows, kept = _as_rows(x, dim)
        found = ops.map_rows(lambda row: arg_extreme(row, is_better), rows)
        return tuple(found[:, part].reshape(kept) for part in parts)

    return rule


def _map_along(
    ops: ArrayOps, function: Callable[[list[Scalar]], list[Scalar]], x: Array, dim: int
) -> tuple[Array, ...]:
    """Map each row along `dim` to one or more rows, and return them as arrays shaped like `x`."""
    x = np.atleast_1d(x)
    rows, kept = _as_rows(x, dim)
    results = ops.map_rows(function, rows).reshape(*kept, -1, x.shape[dim])
    return tuple(np.moveaxis(result, -1, dim) for result in np.moveaxis(results, -2, 0))


def _cumulative_rule(combine: Callable[[Scalar, Scalar], Scalar]) -> Callable[..., Any]:
    """Make the rule for a cumulative sum or product."""

    def rule(ops: ArrayOps, dtype: torch.dtype, x: Array, dim: int, *_: Any) -> tuple[Array, ...]:
        return _map_along(
            ops, lambda row: [*itertools.accumulate(row, combine)], ops.cast(x, dtype), dim
        )

    return rule


def _sort(ops: ArrayOps, _: torch.dtype, x: Array, *options: Any) -> tuple[Array, ...]:
    """Sort by stable insertion, with NaN as the largest value. Return the values and indices."""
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

    return _map_along(ops, sort, x, dim)


def _topk(
    ops: ArrayOps, dtype: torch.dtype, x: Array, k: int, dim: int, largest: bool, _: bool
) -> tuple[Array, ...]:
    return tuple(array.take(range(k), dim) for array in _sort(ops, dtype, x, dim, largest))


def _searchsorted(
    ops: ArrayOps, dtype: torch.dtype, table: Array, x: Array, _: bool, right: bool, *options: Any
) -> Array:
    """Find where each value belongs in one sorted table, by counting the entries before it."""
    side, sorter = options
    if table.ndim > 1 or sorter is not None:
        raise LoweringError("the model searches several tables, or one with a sorter")
    common = torch.promote_types(ops.dtype_of(table), ops.dtype_of(x))
    beyond = operator.gt if right or side == "right" else operator.ge
    table, x = ops.cast(table, common), ops.cast(x, common)
    return _sum(ops, dtype, ops.map(lambda entry, v: ~beyond(entry, v), table, x[..., None]), -1)


def _differences(ops: ArrayOps, a: Array, b: Array) -> Array:
    return ops.map(operator.sub, a[..., :, None, :], b[..., None, :, :])


def _distances(
    ops: ArrayOps, dtype: torch.dtype, a: Array, b: Array, order: float, _: Any
) -> Array:
    return _norm(ops, dtype, _differences(ops, a, b), order, -1)


def _distances_backward(
    ops: ArrayOps,
    dtype: torch.dtype,
    grad: Array,
    a: Array,
    b: Array,
    order: float,
    distances: Array,
) -> Array:
    """Lower the gradient of the pairwise distances of `torch.cdist`."""
    if order != 2:
        raise LoweringError(f"the model differentiates cdist with p = {order}")
    terms = ops.map(
        lambda g, d, difference: select(d.eq(0), 0, g * difference / d),
        grad[..., None],
        distances[..., None],
        _differences(ops, a, b),
    )
    return _sum(ops, dtype, terms, -2)


REDUCTION_RULES: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _mean,
    "var_mean": _variance_and_mean,
    "var": lambda *arguments: _variance_and_mean(*arguments)[0],
    "prod": _reduction_rule(operator.mul),
    "any": _reduction_rule("or"),
    "all": _reduction_rule("and"),
    "amax": _reduction_rule(maximum),
    "amin": _reduction_rule(minimum),
    "max.default": _reduction_rule(maximum),
    "min.default": _reduction_rule(minimum),
    "max.dim": _extreme_rule(operator.gt, 0, 1),
    "min.dim": _extreme_rule(operator.lt, 0, 1),
    "argmax": _extreme_rule(operator.gt, 1),
    "argmin": _extreme_rule(operator.lt, 1),
    "linalg_vector_norm": _norm,
    "cumsum": _cumulative_rule(operator.add),
    "cumprod": _cumulative_rule(operator.mul),
    "sort": _sort,
    "topk": _topk,
    "searchsorted.Tensor": _searchsorted,
    "_cdist_forward": _distances,
    "_cdist_backward": _distances_backward,
}
