"""ATen's reductions and indexing, on NumPy arrays of scalars.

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

MOVEMENTS = {"cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "block_diag"}
MOVEMENTS |= {"select_scatter", "slice_scatter", "diagonal_scatter"}
MOVEMENTS |= {"select_backward", "slice_backward", "diagonal_backward"}
"""Operations that only copy elements and fill in zeros. Torch itself says where each goes."""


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


def _pad(dtype: torch.dtype, x: Array, widths: list[int], value: float) -> Array:
    if x.size == 0:
        raise LoweringError("the model pads a tensor with no elements")
    places = torch.constant_pad_nd(torch.arange(x.size).reshape(x.shape), widths, -1).numpy()
    return np.append(x.ravel(), x.flat[0].like(value))[places]


def _known(index: Any) -> Any:
    """An array of constants as a tensor; None stays, and so does an array that varies."""
    if index is None or any(item.op != "constant" for item in index.flat):
        return index
    dtype = index.flat[0].dtype if index.size else torch.int64
    return torch.tensor([item.detail for item in index.flat], dtype=dtype).reshape(index.shape)


def _places(x: Array, pick: Callable[..., torch.Tensor], *indices: Any) -> Array:
    """The flat positions in `x` that `pick` takes with the given constant indices."""
    known = [_known(index) for index in indices]
    if any(isinstance(index, np.ndarray) for index in known):
        raise LoweringError(
            "the model writes, masks or indexes several axes by values that depend on x or u; "
            "use torch.where"
        )
    return pick(torch.arange(x.size).reshape(x.shape), *known).numpy()


def _look_up(options: list[Array], index: Array) -> Array:
    """`options[index]` element by element, for an index that varies. Out of range gives NaN."""

    def choose(at: Scalar, *values: Scalar) -> Scalar:
        at = select(at < 0, at + len(values), at)
        result = values[0].like(math.nan if values[0].dtype.is_floating_point else 0)
        for position, value in enumerate(values):
            result = select(at.eq(position), value, result)
        return result

    arrays = np.broadcast_arrays(index, *options)
    result = [choose(*elements) for elements in zip(*[a.flat for a in arrays], strict=True)]
    return np.array(result, object).reshape(arrays[0].shape)


def _index(_: torch.dtype, x: Array, indices: list[Any]) -> Array:
    given = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    axis, index = given[0]
    if len(given) > 1 or _known(index) is not index or index.flat[0].dtype == torch.bool:
        return np.asarray(x.ravel()[_places(x, _subscript, *indices)], object)
    spread = (1,) * axis + index.shape + (1,) * (x.ndim - axis - 1)
    options = [x.take(np.full((1,) * index.ndim, k), axis) for k in range(x.shape[axis])]
    return _look_up(options, index.reshape(spread))


def _index_select(dtype: torch.dtype, x: Array, dim: int, index: Array) -> Array:
    return _index(dtype, x, [None] * (dim % x.ndim) + [index.reshape(-1)])


def _gather(_: torch.dtype, x: Array, dim: int, index: Array, *__: Any) -> Array:
    if _known(index) is not index:
        return np.asarray(x.ravel()[_places(x, lambda p, i: p.gather(dim, i), index)], object)
    x = x[tuple(slice(None if a == dim % x.ndim else n) for a, n in enumerate(index.shape))]
    return _look_up([x.take([k], dim) for k in range(x.shape[dim])], index)


def _subscript(places: torch.Tensor, *indices: torch.Tensor | None) -> torch.Tensor:
    return torch.ops.aten.index(places, list(indices))


def _written(x: Array, places: Array, values: Array, accumulate: bool) -> Array:
    result = x.flatten()
    values = np.broadcast_to(
        values.reshape(values.shape[max(values.ndim - places.ndim, 0) :]), places.shape
    )
    for place, value in zip(places.flat, values.flat, strict=True):
        result[place] = result[place] + value if accumulate else value
    return result.reshape(x.shape)


def _index_put(
    dtype: torch.dtype, x: Array, indices: list[Any], values: Array, accumulate: bool, *_: Any
) -> Array:
    mask = indices[0]
    if (
        len(indices) == 1
        and values.size == 1
        and mask.size
        and mask.flat[0].dtype == torch.bool
        and not accumulate
    ):
        mask = mask.reshape(mask.shape + (1,) * (x.ndim - mask.ndim))
        return each(select, mask, cast(values, dtype).reshape(()), x)
    return _written(x, _places(x, _subscript, *indices), cast(values, dtype), accumulate)


def _scatter(accumulate: bool) -> Callable[..., Array]:
    def rule(_: torch.dtype, x: Array, dim: int, index: Array, source: Any) -> Array:
        if isinstance(source, np.ndarray):
            source = source[tuple(map(slice, index.shape))]
        else:
            source = np.array(x.flat[0].like(source), object)
        if _known(index) is not index:
            return _written(x, _places(x, lambda p, i: p.gather(dim, i), index), source, accumulate)
        result, source = x.copy(), np.broadcast_to(source, index.shape)
        for at in np.ndindex(index.shape):
            for k in range(x.shape[dim]):
                to = (*at[: dim % x.ndim], k, *at[dim % x.ndim + 1 :])
                value = result[to] + source[at] if accumulate else source[at]
                result[to] = select(index[at].eq(k), value, result[to])
        return result

    return rule


def _index_add(
    _: torch.dtype, x: Array, dim: int, index: Array, source: Array, alpha: float
) -> Array:
    places = _places(x, lambda p, i: p.index_select(dim, i), index)
    return _written(x, places, each(lambda value: value * alpha, source), True)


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
    "constant_pad_nd": _pad,
    "index": _index,
    "index_select": _index_select,
    "gather": _gather,
    "index_put": _index_put,
    "_index_put_impl": _index_put,
    "index_add": _index_add,
    "scatter.src": _scatter(False),
    "scatter.value": _scatter(False),
    "scatter_add": _scatter(True),
}
