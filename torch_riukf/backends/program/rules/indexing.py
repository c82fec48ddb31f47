"""Rules for ATen's indexing. They take their arguments as those in `reductions.py` do.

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
from torch_riukf.backends.program.arrays import Array, ArrayOps
from torch_riukf.backends.program.scalars import Scalar, select

MOVEMENTS = {"cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "block_diag"}
MOVEMENTS |= {"select_scatter", "slice_scatter", "diagonal_scatter"}
MOVEMENTS |= {"select_backward", "slice_backward", "diagonal_backward"}
"""Operations that only copy elements and fill in zeros. Torch itself says where each goes."""


class _Positions(NamedTuple):
    """Flat positions in an array: `options[k]` where `choice` is k.

    A constant index has one option, and no `choice`.
    """

    options: list[Array]
    choice: Array | None = None


def _find_positions(
    ops: ArrayOps, x: Array, axis: int, index: Array, pick: Callable[..., Any], wraps: bool = False
) -> _Positions:
    """Find the positions that `pick(array, index)` reads, for an `index` into `axis` of `x`.

    With `wraps`, a negative index counts from the end.
    """
    size = x.shape[axis] if x.ndim else 1
    grid = torch.arange(x.size, device="cpu").reshape(x.shape)
    known = ops.constant_values(index)
    if known is not None:
        return _Positions([pick(grid, torch.from_numpy(known)).numpy()])
    if ops.dtype_of(index) == torch.bool:
        raise LoweringError("the model masks by values that depend on x or u; use torch.where")
    if wraps:
        index = ops.map(lambda at: select(at < 0, at + size, at), index)
    ops.add_fault(ops.map(lambda at: (at < 0) | (at >= size), index))
    options = [pick(grid, torch.full(index.shape, k, device="cpu")).numpy() for k in range(size)]
    # Picking from the index's own positions shows which of its elements decides each result.
    shape = [index.size if a == axis % x.ndim else n for a, n in enumerate(x.shape)]
    along = torch.from_numpy(np.indices(shape, sparse=True)[axis]).expand(shape)
    deciding = pick(along, torch.arange(index.size, device="cpu").reshape(index.shape))
    return _Positions(options, np.asarray(index.ravel()[deciding.numpy()]))


def _read(ops: ArrayOps, x: Array, positions: _Positions) -> Array:
    """Return the elements of `x` at `positions`."""

    def choose(at: Scalar, result: Scalar, *others: Scalar) -> Scalar:
        for position, value in enumerate(others, 1):
            result = select(at.eq(position), value, result)
        return result

    options = [np.asarray(x.ravel()[option]) for option in positions.options]
    return options[0] if positions.choice is None else ops.map(choose, positions.choice, *options)


def _write(
    ops: ArrayOps, x: Array, positions: _Positions, values: Array, accumulate: bool
) -> Array:
    """Return a copy of `x` with `values` written at `positions`, or added there."""
    result, shape = x.flatten(), positions.options[0].shape
    values = values.reshape(values.shape[max(values.ndim - len(shape), 0) :])
    values = np.broadcast_to(values, shape).ravel()
    for position, option in enumerate(positions.options):
        targets, pending = option.ravel(), np.arange(option.size)
        # A position that is written several times takes its values in order, one in each round.
        while len(pending):
            first = np.unique(targets[pending], return_index=True)[1]
            current, pending = pending[first], np.delete(pending, first)
            old = result[targets[current]]
            new = ops.map(operator.add, old, values[current]) if accumulate else values[current]
            if positions.choice is not None:
                hit = ops.map(
                    operator.methodcaller("eq", position), positions.choice.ravel()[current]
                )
                new = ops.map(select, hit, new, old)
            result[targets[current]] = new
    return result.reshape(x.shape)


def _subscript_positions(ops: ArrayOps, x: Array, indices: list[Array | None]) -> _Positions:
    """Find the positions of `x[indices]`. At most one of the indices may depend on data."""
    given = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    known = {axis: ops.constant_values(index) for axis, index in given}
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
        subscripts = [None if values is None else torch.from_numpy(values) for values in fixed]
        return torch.ops.aten.index(array, [*subscripts[:axis], at, *subscripts[axis + 1 :]])

    return _find_positions(ops, x, axis, index, pick, wraps=True)


def _index_select_positions(ops: ArrayOps, x: Array, dim: int, index: Array) -> _Positions:
    return _find_positions(ops, x, dim, index, lambda array, at: array.index_select(dim, at))


def _gather_positions(ops: ArrayOps, x: Array, dim: int, index: Array) -> _Positions:
    return _find_positions(ops, x, dim, index, lambda array, at: array.gather(dim, at))


def _index_put(
    ops: ArrayOps, dtype: torch.dtype, x: Array, indices: list[Any], values: Array, *options: Any
) -> Array:
    """Lower `x[indices] = values`. One value under a mask becomes a selection."""
    values, accumulate, mask = ops.cast(values, dtype), options[0], indices[-1]
    is_mask = mask is not None and mask.size and ops.dtype_of(mask) == torch.bool
    if is_mask and values.size == 1 and all(index is None for index in indices[:-1]):
        mask = mask.reshape(mask.shape + (1,) * (x.ndim - mask.ndim - len(indices) + 1))
        new = ops.map(operator.add, x, values.reshape(())) if accumulate else values.reshape(())
        return ops.map(select, mask, new, x)
    return _write(ops, x, _subscript_positions(ops, x, indices), values, accumulate)


def _scatter(
    accumulate: bool,
    ops: ArrayOps,
    dtype: torch.dtype,
    x: Array,
    dim: int,
    index: Array,
    source: Any,
) -> Array:
    if isinstance(source, np.ndarray):
        source = np.asarray(source[tuple(map(slice, index.shape))])
    else:
        source = ops.constants(source, dtype)
    return _write(ops, x, _gather_positions(ops, x, dim, index), source, accumulate)


def _index_add(
    ops: ArrayOps, _: torch.dtype, x: Array, dim: int, index: Array, source: Array, alpha: float
) -> Array:
    scaled = ops.map(lambda value: value * alpha, source)
    return _write(ops, x, _index_select_positions(ops, x, dim, index), scaled, True)


def _embedding(ops: ArrayOps, _: torch.dtype, table: Array, index: Array, *__: Any) -> Array:
    return _read(ops, table, _index_select_positions(ops, table, 0, index.ravel()))


def _pad(ops: ArrayOps, dtype: torch.dtype, x: Array, widths: list[int], value: float) -> Array:
    filler = int(ops.constants(value, dtype))
    return torch.constant_pad_nd(torch.from_numpy(x), widths, filler).numpy()


INDEXING_RULES: dict[str, Callable[..., Any]] = {
    "constant_pad_nd": _pad,
    "index": lambda ops, _, x, indices: _read(ops, x, _subscript_positions(ops, x, indices)),
    "index_select": lambda ops, _, x, dim, index: _read(
        ops, x, _index_select_positions(ops, x, dim, index)
    ),
    "gather": lambda ops, _, x, dim, index, *__: _read(
        ops, x, _gather_positions(ops, x, dim, index)
    ),
    "embedding": _embedding,
    "index_put": _index_put,
    "_unsafe_index_put": _index_put,
    "_index_put_impl": _index_put,
    "index_add": _index_add,
    "scatter.src": functools.partial(_scatter, False),
    "scatter.value": functools.partial(_scatter, False),
    "scatter_add": functools.partial(_scatter, True),
}
