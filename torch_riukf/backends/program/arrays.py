"""Arrays of a program's values, and the choice between a loop and unrolled code.

An array is a NumPy array of value ids (`Scalar.value_id` plus the iteration of its loop), so views
and rearrangements cost nothing. A function is applied once to each group of elements whose
arguments come from the same nodes. That is how a loop continues through everything that depends on
it, in the forward and the backward pass.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_riukf.backends.program.scalars import (
    DTYPES,
    ITERATION_MASK,
    LOOP_FLAG,
    NODE_SHIFT,
    SETUP,
    STEP,
    Program,
    Scalar,
)

Array = np.ndarray

MIN_TRIP_COUNT = 4  # fewer values are unrolled, unless they are all of their loop
_MIN_LOOPED_INPUT = 64

_COMBINE = {"add": operator.add, "and": operator.and_, "or": operator.or_}


class RepeatInfo(NamedTuple):
    """The `attr` of a `repeat` node. The node's first arguments are the initial `state`."""

    scope: int
    state: tuple[Scalar, ...]
    next_state: tuple[Scalar, ...]
    max_rounds: int


class ArrayOps:
    """Builds a program through operations on arrays of value ids.

    With `prefers_loops` it keeps more work in loops, which gives shorter code.
    """

    def __init__(self, prefers_loops: bool) -> None:
        self.program, self.prefers_loops = Program(), prefers_loops
        self.faults: list[Scalar] = []  # conditions under which torch would have raised an error
        self._scalars: dict[int, Scalar] = {}
        self._packs: dict[bytes, Scalar] = {}
        self._last_scope = STEP

    def node_of(self, value_id: int) -> Scalar:
        return self.program.nodes[value_id >> NODE_SHIFT]

    def scalar(self, value_id: int) -> Scalar:
        """Return one value as a node of extent 1."""
        if not value_id & LOOP_FLAG:
            return self.program.nodes[value_id >> NODE_SHIFT]
        if value_id not in self._scalars:
            self._scalars[value_id] = self.take(
                self.node_of(value_id), np.array([value_id & ITERATION_MASK])
            )
        return self._scalars[value_id]

    def dtype_of(self, array: Array) -> torch.dtype:
        return self.node_of(int(array.flat[0])).dtype

    def constants(self, values: Any, dtype: torch.dtype) -> Array:
        """Convert numbers to an array of constants of the same shape."""
        values = np.asarray(values)
        ids = [self.program.constant(value, dtype).value_id for value in values.ravel().tolist()]
        return np.array(ids, np.int64).reshape(values.shape)

    def constant_values(self, array: Array) -> Array | None:
        """Return the numbers in `array` if they are all constants, or else None."""
        nodes = [self.node_of(value_id) for value_id in array.ravel().tolist()]
        if any(node.op != "constant" for node in nodes):
            return None
        dtype = DTYPES[nodes[0].dtype if nodes else torch.int64]
        return np.array([node.attr for node in nodes], dtype).reshape(array.shape)

    def is_zero(self, array: Array) -> Array:
        """Return a mask of the elements that are a constant zero of either sign."""
        zeros = self.constants([0.0, -0.0], self.dtype_of(array))
        return (array == zeros[0]) | (array == zeros[1])

    def cast(self, array: Array, dtype: torch.dtype) -> Array:
        if array.size == 0 or self.dtype_of(array) == dtype:
            return array
        return self.map(lambda x: x.to(dtype), array)

    def add_fault(self, conditions: Array) -> None:
        """Record that torch would raise an error if any of `conditions` holds."""
        if conditions.size:
            self.faults.append(self.scalar(int(self.reduce("or", conditions.reshape(1, -1))[0])))

    def map(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """Apply `function` to the broadcast elements of `arrays`. It may return a tuple."""
        shape = np.broadcast_shapes(*[array.shape for array in arrays])
        rows = np.empty((*shape, len(arrays)), np.int64)
        for position, array in enumerate(arrays):
            rows[..., position] = array
        results = self.map_rows(lambda row: function(*row), rows.reshape(-1, len(arrays)))
        if results.ndim == 1:
            return results.reshape(shape)
        return tuple(column.reshape(shape) for column in results.T)

    def map_rows(self, function: Callable[[list[Scalar]], Any], rows: Array) -> Array:
        """Apply `function` to each row of `rows`, in loops where that pays and unrolled elsewhere.

        The result is `(R,)` if `function` returns a node, and `(R, k)` if it returns k nodes.
        """
        parts, remaining = [], np.ones(len(rows), bool)
        for positions in _group_by_nodes(rows):
            if (looped := self._map_in_loop(function, rows[positions])) is not None:
                parts.append((positions, looped))
                remaining[positions] = False
        if rest := list(map(tuple, rows[remaining].tolist())):
            unrolled = {
                row: _result_ids(function(list(map(self.scalar, row))))
                for row in dict.fromkeys(rest)
            }
            parts.append((np.flatnonzero(remaining), np.array([unrolled[row] for row in rest])))
        results = np.empty((len(rows), *(parts[0][1].shape[1:] if parts else ())), np.int64)
        for positions, part in parts:
            results[positions] = part
        return results

    def _map_in_loop(self, function: Callable[[list[Scalar]], Any], rows: Array) -> Array | None:
        """Apply `function` in one loop to rows from the same nodes. Return None for too few."""
        nodes = list(map(self.node_of, rows[0].tolist()))
        loop = _plan_loop((rows & ITERATION_MASK).tobytes(), tuple([node.extent for node in nodes]))
        if loop is None:
            return None
        columns, iteration_of_row = loop
        result = function(list(map(self.take, nodes, columns)))
        if isinstance(result, Scalar):
            return self.ids_of(result)[iteration_of_row % result.extent]
        return np.stack([self.ids_of(n)[iteration_of_row % n.extent] for n in result], 1)

    def ids_of(self, node: Scalar) -> Array:
        """Return the ids of a node's values, `(extent,)`."""
        if node.op == "take" and node.extent > 1:
            return node.args[0].value_id + iterations_of(node)
        return node.value_id + np.arange(node.extent)

    def take(self, node: Scalar, iterations: Array) -> Scalar:
        """Return a node with the values of `node` at the given iterations of its loop."""
        if node.extent == 1:
            return node
        if node.op == "take":
            node, iterations = node.args[0], iterations_of(node)[iterations]
        attr = iterations.astype(np.int64).tobytes()
        if attr == _all_iterations(node.extent):
            return node
        if attr == attr[:8] * len(iterations):
            iterations, attr = iterations[:1], attr[:8]
            if node.op == "pack":
                return self.scalar(int(np.frombuffer(node.attr, np.int64)[iterations[0]]))
            if node.op == "copy":
                return self.take(node.args[0], iterations)
        return self.program.node("take", (node,), node.dtype, attr, len(iterations))

    def reduce(self, op: str, rows: Array) -> Array:
        """Reduce each row of `rows` `(R, K)` with "add", "and" or "or"."""

        def combine(row: Sequence[Scalar]) -> Scalar:
            return functools.reduce(_COMBINE[op], row)

        if not (rows & LOOP_FLAG).any() or rows.shape[1] < MIN_TRIP_COUNT:
            return self.map_rows(combine, rows)
        # Loop over the rows if that takes fewer nodes than a loop along each of them.
        keys = rows & ~ITERATION_MASK
        nodes_along_rows = len(rows) * len(np.unique(keys[0]))
        if len(set(map(bytes, keys))) * rows.shape[1] <= 2 * nodes_along_rows:
            return self.map_rows(combine, rows)
        results = []
        for row, key in zip(rows, keys, strict=True):
            terms = []
            for value_id in dict.fromkeys(key.tolist()):
                members = np.sort(row[key == value_id])
                if len(members) < MIN_TRIP_COUNT or members[0] == members[-1]:
                    terms += [self.scalar(member) for member in members.tolist()]
                else:
                    taken = self.take(self.node_of(value_id), members & ITERATION_MASK)
                    terms.append(self.program.node("reduce", (taken,), taken.dtype, op, 1))
            results.append(combine(terms).value_id)
        return np.array(results, np.int64)

    def pack(self, array: Array, dtype: torch.dtype, scope: int | None = None) -> Scalar:
        """Gather the values of `array` into one `pack` node.

        With a `scope`, the node is always a new one, and is computed in that scope.
        """
        ids = np.ascontiguousarray(array, np.int64).ravel()
        if scope is None and ids.tobytes() in self._packs:
            return self._packs[ids.tobytes()]
        positions: dict[int, list[int]] = {}
        for position, key in enumerate((ids & ~ITERATION_MASK).tolist()):
            positions.setdefault(key, []).append(position)
        pack_scope = scope or max([self.node_of(key).scope for key in positions], default=SETUP)
        puts = []
        for key, group in positions.items():
            targets = np.array(group)[np.argsort(ids[group], kind="stable")]
            node = self.node_of(key)
            use_loop = len(group) >= (min(MIN_TRIP_COUNT, node.extent) if key & LOOP_FLAG else 16)
            for part in [targets] if use_loop else targets[:, None]:
                value = self.take(node, ids[part] & ITERATION_MASK)
                puts.append(
                    Scalar(
                        self.program, "put", (value,), dtype, part.tobytes(), len(part), pack_scope
                    )
                )
        packed = Scalar(
            self.program, "pack", tuple(puts), dtype, ids.tobytes(), len(ids), pack_scope
        )
        if scope is None:
            self._packs[ids.tobytes()] = packed
        return packed

    def make_loop(self, array: Array, axes: int) -> Array:
        """Put the first `axes` axes of `array` into one loop. Equal values share an iteration."""
        columns = array.reshape(math.prod(array.shape[:axes]), -1).T.copy()
        for column in columns:
            keys = column & ~ITERATION_MASK
            distinct = list(dict.fromkeys(column.tolist()))
            if len(distinct) == 1:
                continue
            if (keys == keys[0]).all():
                source = self.node_of(int(keys[0]))
                if source.extent == len(distinct):
                    continue
                selected = self.take(source, np.array(distinct) & ITERATION_MASK)
                node = selected.apply("copy")
            else:
                node = self.pack(np.array(distinct), self.dtype_of(array))
            iteration = {value_id: k for k, value_id in enumerate(distinct)}
            column[:] = [node.value_id + iteration[value_id] for value_id in column.tolist()]
        return columns.T.reshape(array.shape)

    def unroll(self, array: Array) -> Array:
        """Return `array` with each value as a node of its own."""
        ids = [self.scalar(value_id).value_id for value_id in array.ravel().tolist()]
        return np.array(ids, np.int64).reshape(array.shape)

    def variable(self, size: int, dtype: torch.dtype, scope: int) -> Scalar:
        """Create an input node, whose values come from outside its scope."""
        return Scalar(self.program, "input", (), dtype, None, size, scope)

    def read(self, variable: Scalar, shape: tuple[int, ...]) -> Array:
        """Return the values of a variable as an array. A large variable begins a loop."""
        values = self.ids_of(variable).reshape(shape)
        return values if variable.extent >= _MIN_LOOPED_INPUT else self.unroll(values)

    def repeat(
        self,
        body: Callable[[list[Array]], Sequence[Array]],
        start: Sequence[Array],
        max_rounds: int,
    ) -> list[Array]:
        """Build a `repeat` node, and return its final state.

        `body` maps a state to the next. It runs `max_rounds` times, or until the first array of the
        state is all false.
        """
        self._last_scope += 1
        scope, axes = self._last_scope, start[0].ndim

        def unpack(nodes: Sequence[Scalar]) -> list[Array]:
            pairs = zip(nodes, start, strict=True)
            if start[0].size < MIN_TRIP_COUNT:
                return [self.read(node, array.shape) for node, array in pairs]
            return [self.make_loop(self.ids_of(n).reshape(array.shape), axes) for n, array in pairs]

        state = [self.variable(array.size, self.dtype_of(array), scope) for array in start]
        results = zip(body(unpack(state)), state, strict=True)
        final = [self.pack(array, variable.dtype, scope) for array, variable in results]
        free = _free_variables(final, scope)
        outer_scope = max([STEP, *[n.scope for n in free], *self._scopes_of(start)])
        initial = [self.pack(a, v.dtype, outer_scope) for a, v in zip(start, state, strict=True)]
        attr = RepeatInfo(scope, tuple(state), tuple(final), max_rounds)
        node = Scalar(self.program, "repeat", (*initial, *free), torch.bool, attr, 1, outer_scope)
        return unpack(
            [
                Scalar(self.program, "part", (node,), v.dtype, k, v.extent, outer_scope)
                for k, v in enumerate(state)
            ]
        )

    def _scopes_of(self, arrays: Sequence[Array]) -> list[int]:
        keys = np.unique(np.concatenate([array.ravel() & ~ITERATION_MASK for array in arrays]))
        return [self.node_of(key).scope for key in keys.tolist()]


def iterations_of(node: Scalar) -> Array:
    """Return the positions that a `take` node reads or a `put` node writes."""
    return np.frombuffer(node.attr, np.int64)


def _group_by_nodes(rows: Array) -> list[Array]:
    """Group the rows that differ only in their iterations, and return each group's positions."""
    if not len(looped := np.flatnonzero((rows & LOOP_FLAG).any(1))):
        return []
    keys = rows[looped] & ~ITERATION_MASK
    order = np.lexsort(keys.T)
    starts = np.flatnonzero((keys[order[1:]] != keys[order[:-1]]).any(1)) + 1
    positions, bounds = looped[order], itertools.pairwise([0, *starts.tolist(), len(order)])
    groups = [positions[start:stop] for start, stop in bounds if stop > start + 1]
    return sorted(groups, key=operator.itemgetter(0))


@functools.lru_cache(maxsize=256)
def _plan_loop(data: bytes, extents: tuple[int, ...]) -> tuple[Array, Array] | None:
    """Plan one loop over rows of iteration numbers, or return None if they are too few.

    The results are the iterations that the loop reads from each node, and the iteration of the loop
    that computes each row.
    """
    iterations = np.frombuffer(data, np.int64).reshape(-1, len(extents))
    # Equal rows share an iteration. Sorting by the longest loop lets the result share that loop.
    order = np.lexsort(iterations.T[np.argsort(extents, kind="stable")])
    iterations, iteration_of_row = iterations[order], np.empty(len(iterations), np.int64)
    is_new = np.concatenate([[True], (iterations[1:] != iterations[:-1]).any(1)])
    if is_new.sum() < min(MIN_TRIP_COUNT, max(extents)):
        return None
    iteration_of_row[order] = is_new.cumsum() - 1
    return iterations[is_new].T, iteration_of_row


@functools.lru_cache(maxsize=256)
def _all_iterations(extent: int) -> bytes:
    return np.arange(extent, dtype=np.int64).tobytes()


def _result_ids(result: Any) -> Any:
    return result.value_id if isinstance(result, Scalar) else [node.value_id for node in result]


def _free_variables(roots: Sequence[Scalar], scope: int) -> list[Scalar]:
    """Return the nodes that the body of a `repeat` reads from outside its scope."""
    seen, stack, found = set(roots), list(roots), list[Scalar]()
    while stack:
        for arg in stack.pop().args:
            if arg not in seen:
                seen.add(arg)
                (stack if arg.scope == scope else found).append(arg)
    return [node for node in found if node.op != "constant"]
