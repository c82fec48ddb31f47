"""ATen's indexing on NumPy arrays of scalars, in the form of `rules_array`.

An index that varies becomes a chain of selections.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torch_riukf.backends.fused.errors import LoweringError
from torch_riukf.backends.fused.program import Scalar, select
from torch_riukf.backends.fused.rules_array import Array, cast, each

MOVEMENTS = {"cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "block_diag"}
MOVEMENTS |= {"select_scatter", "slice_scatter", "diagonal_scatter"}
MOVEMENTS |= {"select_backward", "slice_backward", "diagonal_backward"}
"""Operations that only copy elements and fill in zeros. Torch itself says where each goes."""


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
            "the model masks or indexes several axes by values that depend on x or u; "
            "use torch.where"
        )
    return pick(torch.arange(x.size).reshape(x.shape), *known).numpy()


def _positions(x: Array, rule: Callable[..., Array], *arguments: Any) -> Array:
    """The flat positions that a reading `rule` takes from `x`: numbers, or scalars if they vary."""
    program = x.flat[0].program
    grid = np.array([program.constant(k, torch.int64) for k in range(x.size)], object)
    taken = rule(torch.int64, grid.reshape(x.shape), *arguments)
    return each(lambda place: place.detail if place.op == "constant" else place, taken)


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
        varies = isinstance(place, Scalar)
        for k in range(x.size) if varies else [place]:
            new = result[k] + value if accumulate else value
            result[k] = select(place.eq(k), new, result[k]) if varies else new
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
    return _written(x, _positions(x, _index, indices), cast(values, dtype), accumulate)


def _scatter(accumulate: bool) -> Callable[..., Array]:
    def rule(_: torch.dtype, x: Array, dim: int, index: Array, source: Any) -> Array:
        if isinstance(source, np.ndarray):
            source = source[tuple(map(slice, index.shape))]
        else:
            source = np.array(x.flat[0].like(source), object)
        return _written(x, _positions(x, _gather, dim, index), source, accumulate)

    return rule


def _index_add(
    _: torch.dtype, x: Array, dim: int, index: Array, source: Array, alpha: float
) -> Array:
    places = _positions(x, _index_select, dim, index)
    return _written(x, places, each(lambda value: value * alpha, source), True)


INDEXING_RULES: dict[str, Callable[..., Any]] = {
    "constant_pad_nd": _pad,
    "index": _index,
    "index_select": _index_select,
    "gather": _gather,
    "index_put": _index_put,
    "_unsafe_index_put": _index_put,
    "_index_put_impl": _index_put,
    "index_add": _index_add,
    "scatter.src": _scatter(False),
    "scatter.value": _scatter(False),
    "scatter_add": _scatter(True),
}
