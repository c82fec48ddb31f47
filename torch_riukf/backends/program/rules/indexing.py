"""ATen's indexing, in the form of `reductions`.

Every operation first finds the flat positions that it reads or writes. A position that depends on
data becomes a chain of selections, and an index out of range is a fault.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_riukf._core.errors import LoweringError
from torch_riukf.backends.program.arrays import Array, Arrays
from torch_riukf.backends.program.scalars import Scalar, select

MOVEMENTS = {"cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "block_diag"}
MOVEMENTS |= {"select_scatter", "slice_scatter", "diagonal_scatter"}
MOVEMENTS |= {"select_backward", "slice_backward", "diagonal_backward"}
"""Operations that only copy elements and fill in zeros. Torch itself says where each goes."""


class _Places(NamedTuple):
    """Flat positions in an array: `options[k]` where `choice` is k. A known one has one option."""

    options: list[Array]
    choice: Array | None = None


def _find(
    on: Arrays, x: Array, axis: int, index: Array, pick: Callable[..., Any], wraps: bool = False
) -> _Places:
    """The places that `pick(array, index)` reads, for an `index` into `axis` of `x`."""
    size = x.shape[axis] if x.ndim else 1
    grid = torch.arange(x.size, device="cpu").reshape(x.shape)
    known = on.known(index)
    if known is not None:
        return _Places([pick(grid, torch.from_numpy(known)).numpy()])
    if on.dtype_of(index) == torch.bool:
        raise LoweringError("the model masks by values that depend on x or u; use torch.where")
    if wraps:
        index = on.each(lambda at: select(at < 0, at + size, at), index)
    on.fault(on.each(lambda at: (at < 0) | (at >= size), index))
    options = [pick(grid, torch.full(index.shape, k, device="cpu")).numpy() for k in range(size)]
    # Which element of the index decides each place shows when the index is picked by itself.
    shape = [index.size if a == axis % x.ndim else n for a, n in enumerate(x.shape)]
    along = torch.from_numpy(np.indices(shape, sparse=True)[axis]).expand(shape)
    deciding = pick(along, torch.arange(index.size, device="cpu").reshape(index.shape))
    return _Places(options, np.asarray(index.ravel()[deciding.numpy()]))


def _read(on: Arrays, x: Array, places: _Places) -> Array:
    def choose(at: Scalar, result: Scalar, *others: Scalar) -> Scalar:
        for position, value in enumerate(others, 1):
            result = select(at.eq(position), value, result)
        return result

    options = [np.asarray(x.ravel()[option]) for option in places.options]
    return options[0] if places.choice is None else on.each(choose, places.choice, *options)


def _write(on: Arrays, x: Array, places: _Places, values: Array, accumulate: bool) -> Array:
    result, shape = x.flatten(), places.options[0].shape
    values = values.reshape(values.shape[max(values.ndim - len(shape), 0) :])
    values = np.broadcast_to(values, shape).ravel()
    for position, option in enumerate(places.options):
        targets, waiting = option.ravel(), np.arange(option.size)
        # A place that is written several times takes its values in order, one in each round.
        while len(waiting):
            first = np.unique(targets[waiting], return_index=True)[1]
            now, waiting = waiting[first], np.delete(waiting, first)
            old = result[targets[now]]
            new = on.each(operator.add, old, values[now]) if accumulate else values[now]
            if places.choice is not None:
                hit = on.each(operator.methodcaller("eq", position), places.choice.ravel()[now])
                new = on.each(select, hit, new, old)
            result[targets[now]] = new
    return result.reshape(x.shape)


def _subscripts(on: Arrays, x: Array, indices: list[Array | None]) -> _Places:
    given = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    known = {axis: on.known(index) for axis, index in given}
    varying = [pair for pair in given if known[pair[0]] is None] or given[:1]
    has_mask = any(index is not None and index.dtype == bool for index in known.values())
    if len(varying) > 1 or (has_mask and known[varying[0][0]] is None):
        raise LoweringError(
            "the model masks or indexes several axes by values that depend on x or u; "
            "use torch.where"
        )
    axis, index = varying[0]

    def pick(array: torch.Tensor, at: torch.Tensor) -> torch.Tensor:
        fixed = [known.get(a) for a in range(len(indices))]
        subscripts = [None if each is None else torch.from_numpy(each) for each in fixed]
        return torch.ops.aten.index(array, [*subscripts[:axis], at, *subscripts[axis + 1 :]])

    return _find(on, x, axis, index, pick, wraps=True)


def _selected(on: Arrays, x: Array, dim: int, index: Array) -> _Places:
    return _find(on, x, dim, index, lambda array, at: array.index_select(dim, at))


def _gathered(on: Arrays, x: Array, dim: int, index: Array) -> _Places:
    return _find(on, x, dim, index, lambda array, at: array.gather(dim, at))


def _index_put(
    on: Arrays, dtype: torch.dtype, x: Array, indices: list[Any], values: Array, *options: Any
) -> Array:
    values, accumulate, mask = on.cast(values, dtype), options[0], indices[-1]
    is_mask = mask is not None and mask.size and on.dtype_of(mask) == torch.bool
    if is_mask and values.size == 1 and all(index is None for index in indices[:-1]):
        mask = mask.reshape(mask.shape + (1,) * (x.ndim - mask.ndim - len(indices) + 1))
        new = on.each(operator.add, x, values.reshape(())) if accumulate else values.reshape(())
        return on.each(select, mask, new, x)
    return _write(on, x, _subscripts(on, x, indices), values, accumulate)


def _scatter(
    accumulate: bool, on: Arrays, dtype: torch.dtype, x: Array, dim: int, index: Array, source: Any
) -> Array:
    if isinstance(source, np.ndarray):
        source = np.asarray(source[tuple(map(slice, index.shape))])
    else:
        source = on.constants(source, dtype)
    return _write(on, x, _gathered(on, x, dim, index), source, accumulate)


def _index_add(
    on: Arrays, _: torch.dtype, x: Array, dim: int, index: Array, source: Array, alpha: float
) -> Array:
    scaled = on.each(lambda value: value * alpha, source)
    return _write(on, x, _selected(on, x, dim, index), scaled, True)


def _embedding(on: Arrays, _: torch.dtype, table: Array, index: Array, *__: Any) -> Array:
    return _read(on, table, _selected(on, table, 0, index.ravel()))


def _pad(on: Arrays, dtype: torch.dtype, x: Array, widths: list[int], value: float) -> Array:
    filler = int(on.constants(value, dtype))
    return torch.constant_pad_nd(torch.from_numpy(x), widths, filler).numpy()


INDEXING_RULES: dict[str, Callable[..., Any]] = {
    "constant_pad_nd": _pad,
    "index": lambda on, _, x, indices: _read(on, x, _subscripts(on, x, indices)),
    "index_select": lambda on, _, x, dim, index: _read(on, x, _selected(on, x, dim, index)),
    "gather": lambda on, _, x, dim, index, *__: _read(on, x, _gathered(on, x, dim, index)),
    "embedding": _embedding,
    "index_put": _index_put,
    "_unsafe_index_put": _index_put,
    "_index_put_impl": _index_put,
    "index_add": _index_add,
    "scatter.src": functools.partial(_scatter, False),
    "scatter.value": functools.partial(_scatter, False),
    "scatter_add": functools.partial(_scatter, True),
}
