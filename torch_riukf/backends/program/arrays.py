"""Arrays of a program's values, and the choice between a loop and writing each value out.

An array is a NumPy array of codes (`Scalar.code` plus the turn of its loop), so views and
rearrangements cost nothing. A function is applied once to each group of elements whose arguments
come from the same nodes. That is how a loop, once begun, carries on through everything that
follows from it, forward and backward.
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
    LOOPED,
    SERIAL_SHIFT,
    SETUP,
    STEP,
    TURN,
    Program,
    Scalar,
)

Array = np.ndarray

LEAST_TURNS = 4  # fewer values are written out, unless they are all of their loop
_LEAST_LOOPED_INPUT = 64

_COMBINE = {"add": operator.add, "and": operator.and_, "or": operator.or_}


class Repeat(NamedTuple):
    """The body of a `repeat` node. The node's first arguments are what `state` starts from."""

    scope: int
    state: tuple[Scalar, ...]
    next_state: tuple[Scalar, ...]
    most: int


class Arrays:
    """Operations on arrays of the values of one program. A `compact` one takes more loops."""

    def __init__(self, compact: bool) -> None:
        self.program, self.compact = Program(), compact
        self.faults: list[Scalar] = []  # conditions under which torch would have raised an error
        self._scalars: dict[int, Scalar] = {}
        self._packs: dict[bytes, Scalar] = {}
        self._scopes = STEP

    def node_of(self, code: int) -> Scalar:
        return self.program.nodes[code >> SERIAL_SHIFT]

    def scalar(self, code: int) -> Scalar:
        """One value as a node of its own."""
        if not code & LOOPED:
            return self.program.nodes[code >> SERIAL_SHIFT]
        if code not in self._scalars:
            self._scalars[code] = self.take(self.node_of(code), np.array([code & TURN]))
        return self._scalars[code]

    def dtype_of(self, array: Array) -> torch.dtype:
        return self.node_of(int(array.flat[0])).dtype

    def constants(self, values: Any, dtype: torch.dtype) -> Array:
        values = np.asarray(values)
        codes = [self.program.constant(value, dtype).code for value in values.ravel().tolist()]
        return np.array(codes, np.int64).reshape(values.shape)

    def known(self, array: Array) -> Array | None:
        """The numbers in `array`, if they are all constants."""
        nodes = [self.node_of(code) for code in array.ravel().tolist()]
        if any(node.op != "constant" for node in nodes):
            return None
        dtype = DTYPES[nodes[0].dtype if nodes else torch.int64]
        return np.array([node.detail for node in nodes], dtype).reshape(array.shape)

    def is_zero(self, array: Array) -> Array:
        zeros = self.constants([0.0, -0.0], self.dtype_of(array))
        return (array == zeros[0]) | (array == zeros[1])

    def cast(self, array: Array, dtype: torch.dtype) -> Array:
        if array.size == 0 or self.dtype_of(array) == dtype:
            return array
        return self.each(lambda x: x.to(dtype), array)

    def fault(self, conditions: Array) -> None:
        """Note that torch raises an error if any of `conditions` holds."""
        if conditions.size:
            self.faults.append(self.scalar(int(self.fold("or", conditions.reshape(1, -1))[0])))

    def each(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """`function` over the broadcast elements of `arrays`. It may return a tuple."""
        shape = np.broadcast_shapes(*[array.shape for array in arrays])
        rows = np.empty((*shape, len(arrays)), np.int64)
        for position, array in enumerate(arrays):
            rows[..., position] = array
        results = self.rows(lambda row: function(*row), rows.reshape(-1, len(arrays)))
        if results.ndim == 1:
            return results.reshape(shape)
        return tuple(column.reshape(shape) for column in results.T)

    def rows(self, function: Callable[[list[Scalar]], Any], rows: Array) -> Array:
        """`function` of each row of `rows`: `(R,)` if it gives a node, `(R, k)` for k of them."""
        parts, left = [], np.ones(len(rows), bool)
        for positions in _from_the_same_loops(rows):
            if (looped := self._in_a_loop(function, rows[positions])) is not None:
                parts.append((positions, looped))
                left[positions] = False
        if rest := list(map(tuple, rows[left].tolist())):
            written_out = {
                row: _codes(function(list(map(self.scalar, row)))) for row in dict.fromkeys(rest)
            }
            parts.append((np.flatnonzero(left), np.array([written_out[row] for row in rest])))
        results = np.empty((len(rows), *(parts[0][1].shape[1:] if parts else ())), np.int64)
        for positions, part in parts:
            results[positions] = part
        return results

    def _in_a_loop(self, function: Callable[[list[Scalar]], Any], rows: Array) -> Array | None:
        """`function` of rows that come from the same nodes, if they are worth a loop."""
        nodes = list(map(self.node_of, rows[0].tolist()))
        loop = _loop_over((rows & TURN).tobytes(), tuple([node.extent for node in nodes]))
        if loop is None:
            return None
        columns, turn_of_row = loop
        given = function(list(map(self.take, nodes, columns)))
        if isinstance(given, Scalar):
            return self.values(given)[turn_of_row % given.extent]
        return np.stack([self.values(n)[turn_of_row % n.extent] for n in given], 1)

    def values(self, node: Scalar) -> Array:
        """The codes of a node's values, `(extent,)`."""
        if node.op == "take" and node.extent > 1:
            return node.args[0].code + turns_of(node)
        return node.code + np.arange(node.extent)

    def take(self, node: Scalar, turns: Array) -> Scalar:
        """The values of `node` at the given turns of its loop."""
        if node.extent == 1:
            return node
        if node.op == "take":
            node, turns = node.args[0], turns_of(node)[turns]
        detail = turns.astype(np.int64).tobytes()
        if detail == _all_turns(node.extent):
            return node
        if detail == detail[:8] * len(turns):
            turns, detail = turns[:1], detail[:8]
            if node.op == "pack":
                return self.scalar(int(np.frombuffer(node.detail, np.int64)[turns[0]]))
            if node.op == "copy":
                return self.take(node.args[0], turns)
        return self.program.node("take", (node,), node.dtype, detail, len(turns))

    def fold(self, op: str, rows: Array) -> Array:
        """The sum ("add"), "and" or "or" of each row of `rows` `(R, K)`."""

        def combine(row: Sequence[Scalar]) -> Scalar:
            return functools.reduce(_COMBINE[op], row)

        if not (rows & LOOPED).any() or rows.shape[1] < LEAST_TURNS:
            return self.rows(combine, rows)
        # Loop over the rows if that takes fewer nodes than a loop along each of them.
        keys = rows & ~TURN
        along = len(rows) * len(np.unique(keys[0]))
        if len(set(map(bytes, keys))) * rows.shape[1] <= 2 * along:
            return self.rows(combine, rows)
        results = []
        for row, key in zip(rows, keys, strict=True):
            terms = []
            for code in dict.fromkeys(key.tolist()):
                members = np.sort(row[key == code])
                if len(members) < LEAST_TURNS or members[0] == members[-1]:
                    terms += [self.scalar(member) for member in members.tolist()]
                else:
                    taken = self.take(self.node_of(code), members & TURN)
                    terms.append(self.program.node("fold", (taken,), taken.dtype, op, 1))
            results.append(combine(terms).code)
        return np.array(results, np.int64)

    def pack(self, array: Array, dtype: torch.dtype, scope: int | None = None) -> Scalar:
        """The values of `array` in one node. With a `scope` it is a new one, computed there."""
        codes = np.ascontiguousarray(array, np.int64).ravel()
        if scope is None and codes.tobytes() in self._packs:
            return self._packs[codes.tobytes()]
        places: dict[int, list[int]] = {}
        for place, key in enumerate((codes & ~TURN).tolist()):
            places.setdefault(key, []).append(place)
        home = scope or max([self.node_of(key).scope for key in places], default=SETUP)
        puts = []
        for key, group in places.items():
            targets = np.array(group)[np.argsort(codes[group], kind="stable")]
            node = self.node_of(key)
            in_a_loop = len(group) >= (min(LEAST_TURNS, node.extent) if key & LOOPED else 16)
            for part in [targets] if in_a_loop else targets[:, None]:
                value = self.take(node, codes[part] & TURN)
                puts.append(
                    Scalar(self.program, "put", (value,), dtype, part.tobytes(), len(part), home)
                )
        packed = Scalar(self.program, "pack", tuple(puts), dtype, codes.tobytes(), len(codes), home)
        if scope is None:
            self._packs[codes.tobytes()] = packed
        return packed

    def looped(self, array: Array, axes: int) -> Array:
        """`array` with one loop over its first `axes` axes, in which equal values take one turn."""
        columns = array.reshape(math.prod(array.shape[:axes]), -1).T.copy()
        for column in columns:
            keys = column & ~TURN
            distinct = list(dict.fromkeys(column.tolist()))
            if len(distinct) == 1:
                continue
            if (keys == keys[0]).all():
                source = self.node_of(int(keys[0]))
                if source.extent == len(distinct):
                    continue
                taken = self.take(source, np.array(distinct) & TURN)
                node = taken.apply("copy")
            else:
                node = self.pack(np.array(distinct), self.dtype_of(array))
            turn = {code: k for k, code in enumerate(distinct)}
            column[:] = [node.code + turn[code] for code in column.tolist()]
        return columns.T.reshape(array.shape)

    def written_out(self, array: Array) -> Array:
        """`array` with each value as a node of its own."""
        codes = [self.scalar(code).code for code in array.ravel().tolist()]
        return np.array(codes, np.int64).reshape(array.shape)

    def variable(self, size: int, dtype: torch.dtype, scope: int) -> Scalar:
        """A node whose values come from outside its scope."""
        return Scalar(self.program, "input", (), dtype, None, size, scope)

    def read(self, variable: Scalar, shape: tuple[int, ...]) -> Array:
        """The values of a variable. A large one begins a loop."""
        values = self.values(variable).reshape(shape)
        return values if variable.extent >= _LEAST_LOOPED_INPUT else self.written_out(values)

    def repeat(
        self, body: Callable[[list[Array]], Sequence[Array]], start: Sequence[Array], most: int
    ) -> list[Array]:
        """The state after `body` has run `most` times, or until its first array is all false."""
        self._scopes += 1
        scope, axes = self._scopes, start[0].ndim

        def unpack(nodes: Sequence[Scalar]) -> list[Array]:
            pairs = zip(nodes, start, strict=True)
            if start[0].size < LEAST_TURNS:
                return [self.read(node, array.shape) for node, array in pairs]
            return [self.looped(self.values(n).reshape(array.shape), axes) for n, array in pairs]

        state = [self.variable(array.size, self.dtype_of(array), scope) for array in start]
        results = zip(body(unpack(state)), state, strict=True)
        after = [self.pack(array, variable.dtype, scope) for array, variable in results]
        outer = _reached_from_outside(after, scope)
        outside = max([STEP, *[n.scope for n in outer], *self._scopes_of(start)])
        before = [self.pack(a, v.dtype, outside) for a, v in zip(start, state, strict=True)]
        detail = Repeat(scope, tuple(state), tuple(after), most)
        node = Scalar(self.program, "repeat", (*before, *outer), torch.bool, detail, 1, outside)
        return unpack(
            [
                Scalar(self.program, "part", (node,), each.dtype, k, each.extent, outside)
                for k, each in enumerate(state)
            ]
        )

    def _scopes_of(self, arrays: Sequence[Array]) -> list[int]:
        keys = np.unique(np.concatenate([array.ravel() & ~TURN for array in arrays]))
        return [self.node_of(key).scope for key in keys.tolist()]


def turns_of(node: Scalar) -> Array:
    """The positions that a `take` reads or a `put` writes."""
    return np.frombuffer(node.detail, np.int64)


def _from_the_same_loops(rows: Array) -> list[Array]:
    """The positions of each group of rows that differ only in their turns."""
    if not len(looped := np.flatnonzero((rows & LOOPED).any(1))):
        return []
    keys = rows[looped] & ~TURN
    order = np.lexsort(keys.T)
    starts = np.flatnonzero((keys[order[1:]] != keys[order[:-1]]).any(1)) + 1
    positions, bounds = looped[order], itertools.pairwise([0, *starts.tolist(), len(order)])
    groups = [positions[start:stop] for start, stop in bounds if stop > start + 1]
    return sorted(groups, key=operator.itemgetter(0))


@functools.lru_cache(maxsize=256)
def _loop_over(data: bytes, extents: tuple[int, ...]) -> tuple[Array, Array] | None:
    """For rows of turns: the turns of each node in a loop over them, and the turn of each row."""
    turns = np.frombuffer(data, np.int64).reshape(-1, len(extents))
    # Equal rows take one turn. Sorting by the widest loop lets the result share that loop.
    order = np.lexsort(turns.T[np.argsort(extents, kind="stable")])
    turns, turn_of_row = turns[order], np.empty(len(turns), np.int64)
    is_new = np.concatenate([[True], (turns[1:] != turns[:-1]).any(1)])
    if is_new.sum() < min(LEAST_TURNS, max(extents)):
        return None
    turn_of_row[order] = is_new.cumsum() - 1
    return turns[is_new].T, turn_of_row


@functools.lru_cache(maxsize=256)
def _all_turns(extent: int) -> bytes:
    return np.arange(extent, dtype=np.int64).tobytes()


def _codes(result: Any) -> Any:
    return result.code if isinstance(result, Scalar) else [node.code for node in result]


def _reached_from_outside(roots: Sequence[Scalar], scope: int) -> list[Scalar]:
    """What the body of a loop reads, and does not itself compute."""
    seen, stack, found = set(roots), list(roots), list[Scalar]()
    while stack:
        for arg in stack.pop().args:
            if arg not in seen:
                seen.add(arg)
                (stack if arg.scope == scope else found).append(arg)
    return [node for node in found if node.op != "constant"]
