"""Emits a schedule as C functions: one for each segment, and the statements that call them.

Values that pass between segments are kept in a union on the stack. What all steps share is computed
beforehand, and is written as constant arrays.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_riukf.backends.program import tiles
from torch_riukf.backends.program.arrays import Array, RepeatInfo
from torch_riukf.backends.program.lowering import lower
from torch_riukf.backends.program.memory import MemoryLayout, storage_node
from torch_riukf.backends.program.scalars import DTYPES, NODE_SHIFT, REDUCE_IDENTITY, SETUP, Scalar
from torch_riukf.backends.program.schedule import (
    CodeSegment,
    NodeBlock,
    RepeatLoop,
    WorkList,
    make_schedule,
)
from torch_riukf.backends.targets.c.expressions import (
    TYPES,
    binary,
    expression,
    literal,
    muladd,
    temporary_type,
)
from torch_riukf.backends.targets.c.source import CSource, index_type
from torch_riukf.backends.targets.cpu.target import shared_values
from torch_riukf.backends.trace.graph import Graph

_MAX_SEGMENT_NODES = 400  # nodes; a compiler keeps the values of a longer one on the stack
_MEMBERS = dict(zip(DTYPES, ("flag", "i32", "i64", "f32", "f64"), strict=True))


class _IndentedLines(list[str]):
    """Lines of C, indented by the depth of their braces."""

    depth = 1

    def add(self, line: str) -> None:
        self.append("    " * self.depth + line)

    @contextlib.contextmanager
    def block(self, opening: str = "") -> Iterator[None]:
        self.add(f"{opening} {{".lstrip())
        self.depth += 1
        yield
        self.depth -= 1
        self.add("}")

    def loop(self, count: int | str, counter: str = "i") -> contextlib.AbstractContextManager[None]:
        return self.block(f"for (int {counter} = 0; {counter} < {count}; ++{counter})")


class CRoutine:
    """Writes a graph's step into `source`. `shared` are the values of its shared inputs.

    Its C names begin with `name` and have no underscore, so they cannot clash with a user's names.
    """

    def __init__(self, source: CSource, name: str, graph: Graph, shared: Sequence[Tensor]) -> None:
        # Loops make the code several times shorter, which counts for most on a small device.
        self.schedule = make_schedule(lower(graph, always_loops=True), _MAX_SEGMENT_NODES)
        self.source, self.name, self.memory = source, name, MemoryLayout(self.schedule)
        self.dtypes = {node.dtype for node in self.schedule.needed if node.scope != SETUP}
        self.stack_bytes = -(-self.memory.scratch_size // 8) * 8
        self._constants = self._pack_constants(shared_values(self.schedule, shared))
        self._numbers = itertools.count()

    def body(self, sources: Sequence[str], results: Sequence[str]) -> list[str]:
        """Add the segments to the source, and return the statements that take one step.

        `sources` are the addresses of the carry and of the inputs that are not shared. `results`
        are those of the next carry and of the outputs.
        """
        lowered, lines = self.schedule.lowered, _IndentedLines()
        inputs = [node for node in (*lowered.carry, *lowered.inputs) if node.scope != SETUP]
        members = [
            f"    {TYPES[dtype]} {_MEMBERS[dtype]}[{self.stack_bytes // dtype.itemsize}];"
            for dtype in DTYPES
            if dtype in self.dtypes | {node.dtype for node in inputs}
        ]
        self.source.functions.append(
            "\n".join(["typedef union {", *members, f"}} {self.name}Work;"])
        )
        lines.add(f"{self.name}Work work, *const w = &work;")
        lines.add("memset(w, 0, sizeof work);")
        for node, address in zip(inputs, sources, strict=True):
            lines.add(f"memcpy(&{self._reference(node)}, {address}, {_bytes(node)});")
        self._emit_calls(lines, self.schedule.stages[0])
        for node, address in zip((*lowered.next_carry, *lowered.outputs), results, strict=True):
            lines.add(f"memcpy({address}, &{self._reference(node)}, {_bytes(node)});")
        return lines

    def _pack_constants(self, buffer: np.ndarray) -> dict[torch.dtype, np.ndarray]:
        """Pack what the step reads of the shared `buffer` by dtype, and update the offsets."""
        nodes = [node for node in self.schedule.needed if node.scope != SETUP]
        read = [
            storage_node(a)
            for node in nodes
            for a in node.args
            if a.scope == SETUP and a.op != "constant"
        ]
        packed: dict[torch.dtype, list[np.ndarray]] = {}
        for node in dict.fromkeys(read):
            offset, earlier = self.memory.offsets[node], packed.setdefault(node.dtype, [])
            self.memory.offsets[node] = sum(values.nbytes for values in earlier)
            earlier.append(buffer[offset : offset + _bytes(node)].view(DTYPES[node.dtype]))
        return {dtype: np.concatenate(pieces) for dtype, pieces in packed.items()}

    def _emit_calls(self, lines: _IndentedLines, work: WorkList) -> None:
        """Emit calls of the segments of `work`, each inside an `if` for its guard."""
        for item in work:
            guard = sorted(item.guard, key=lambda pair: pair[0].value_id)
            needed = " && ".join(["!" * (not side) + self._reference(node) for node, side in guard])
            with lines.block(f"if ({needed})") if needed else contextlib.nullcontext():
                if isinstance(item, RepeatLoop):
                    self._repeat_loop(lines, item)
                else:
                    lines.add(f"{self._segment(item)}(w);")

    def _repeat_loop(self, lines: _IndentedLines, loop: RepeatLoop) -> None:
        """Emit a `repeat` loop, which ends when no problem is active."""
        repeat, first = loop.node.attr, loop.body[0]
        if isinstance(first, CodeSegment) and first.repeat is not None:
            lines.add(f"{self._segment(first)}(w);")
            return
        with lines.loop(repeat.max_rounds, f"round{next(self._numbers)}"):
            is_active = repeat.state[0]
            lines.add(f"if (!memchr(&{self._reference(is_active)}, 1, {is_active.extent})) break;")
            self._emit_calls(lines, loop.body)
            for new, old in zip(repeat.next_state, repeat.state, strict=True):
                lines.add(
                    f"memcpy(&{self._reference(old)}, &{self._reference(new)}, {_bytes(new)});"
                )

    def _segment(self, segment: CodeSegment) -> str:
        """Add the function of a segment to the source, and return its name."""
        lines, name = _IndentedLines(), f"{self.name}{next(self._numbers)}"
        for block in segment.blocks:
            if segment.repeat is not None:
                self._repeat_per_iteration(lines, block, segment.repeat.attr)
            elif block.trip_count == 0:
                self._product(lines, block.nodes[0])
            elif block.trip_count == 1:
                self._nodes(lines, block.nodes, "0")
            else:
                self._loop(lines, block)
        self.source.functions.append(
            "\n".join([f"SEGMENT {name}({self.name}Work *w) {{", *lines, "}"])
        )
        return name

    def _loop(self, lines: _IndentedLines, block: NodeBlock) -> None:
        """Emit a block as a `for` loop, with its reductions."""
        reductions = [node for node in block.nodes if node.op == "reduce"]
        for node in reductions:
            identity = literal(REDUCE_IDENTITY[node.attr], node.dtype)
            lines.add(f"{temporary_type(node.dtype)} {_variable(node)} = {identity};")
        with lines.loop(block.trip_count):
            values = self._nodes(lines, [node for node in block.nodes if node.op != "reduce"], "i")
            for node in reductions:
                term = values.get(node.args[0]) or self._reference(node.args[0], "i")
                total = binary(node.attr, node.dtype, _variable(node), term)
                lines.add(f"{_variable(node)} = {total};")
        for node in reductions:
            lines.add(self._store(self._reference(node), _variable(node), node.dtype))

    def _repeat_per_iteration(
        self, lines: _IndentedLines, block: NodeBlock, repeat: RepeatInfo
    ) -> None:
        """Emit a loop in which each iteration is repeated by itself until it has converged.

        The state is updated in place, so all of it is read before any is written.
        """
        offsets, is_active = self.memory.offsets, self._reference(repeat.state[0], "i")
        rounds = f"for (int round = 0; round < {repeat.max_rounds} && {is_active}; ++round)"
        with lines.loop(block.trip_count), lines.block(rounds):
            values = self._nodes(lines, [node for node in block.nodes if node.op != "put"], "i")
            pairs = zip(repeat.next_state, repeat.state, strict=True)
            puts = [(put, offsets[old] - offsets[new]) for new, old in pairs for put in new.args]
            for put, _ in puts:
                value = values.get(put.args[0]) or self._reference(put.args[0], "i")
                lines.add(f"const {temporary_type(put.dtype)} {_variable(put)} = {value};")
            for put, shift in puts:
                lines.add(self._store(self._reference(put, "i", shift), _variable(put), put.dtype))

    def _nodes(
        self, lines: _IndentedLines, nodes: list[Scalar], iteration: str
    ) -> dict[Scalar, str]:
        """Emit a statement for each node, and return the C variable of each."""
        values: dict[Scalar, str] = {}
        for node in nodes:
            args = [values.get(arg) or self._reference(arg, iteration) for arg in node.args]
            if node.op == "put":
                lines.add(self._store(self._reference(node, iteration), args[0], node.dtype))
                continue
            values[node], value = _variable(node), expression(node, args, self.source.helpers)
            lines.add(f"const {temporary_type(node.dtype)} {values[node]} = {value};")
            if node in self.memory.offsets:
                lines.add(self._store(self._reference(node, iteration), values[node], node.dtype))
        return values

    def _store(self, target: str, value: str, dtype: torch.dtype) -> str:
        return f"{target} = {'(uint8_t)' * (dtype == torch.bool)}{value};"

    def _array(self, node: Scalar) -> str:
        """Return the C array that holds `node`: a member of the union, or a constant array."""
        if node.scope != SETUP:
            return f"w->{_MEMBERS[node.dtype]}"
        return self.source.constants(self._constants[node.dtype], node.dtype)

    def _reference(self, node: Scalar, iteration: str = "0", shift: int = 0) -> str:
        """Return the C expression for `node` in an iteration, moved by `shift` bytes."""
        if node.op == "constant":
            return literal(node.attr, node.dtype)
        if node.extent <= 1 or iteration == "0":
            return (
                f"{self._array(node)}[{(self.memory.address(node) + shift) // node.dtype.itemsize}]"
            )
        indices = (self.memory.addresses(node) + shift) // node.dtype.itemsize
        first, strides = int(indices[0]), np.diff(indices)
        if (strides != strides[0]).any():
            first = int(indices.min())
            return (
                f"{self._array(node)}[{first} + {self.source.table(indices - first)}[{iteration}]]"
            )
        distance = iteration if strides[0] == 1 else f"{strides[0]} * {iteration}"
        return f"{self._array(node)}[{first} + {distance}]"

    def _product(self, lines: _IndentedLines, node: Scalar) -> None:
        """Emit a `product` node as a table of tiles, and a call of the loop over them."""

        def locate(ids: Array) -> Array:
            return self.memory.locate(ids) // node.dtype.itemsize

        count, table = tiles.tile_table(
            node, self.schedule.needed[node], locate, self.memory.discard
        )
        firsts = [node.program.nodes[f.arrays()[0][0, 0] >> NODE_SHIFT] for f in node.attr]
        loop = _tile_loop(self.source, node.dtype, tiles.tile_shape(node), index_type(table))
        arrays = ", ".join(map(self._array, (node, *firsts)))
        lines.add(f"{loop}({arrays}, {self.source.table(table)}, {count});")


def _tile_loop(source: CSource, dtype: torch.dtype, shape: tuple[int, int], index: str) -> str:
    """Define the function that multiplies the tiles of a table, and return its name."""
    (height, width), c_type, lines = shape, TYPES[dtype], _IndentedLines()
    name, sums = f"tiles_{c_type}_{height}x{width}_{index[:-2]}", range(height * width)
    with lines.block(f"for (const {index} *row = table; count--; row += {3 + len(sums)})"):
        lines.add(f"const {index} *from_left = table + row[1], *from_right = table + row[2];")
        lines.add(f"{c_type} {', '.join([f's{n} = 0' for n in sums])};")
        with lines.block(
            f"for ({index} k = row[0]; k--; from_left += {height}, from_right += {width})"
        ):
            for side, size in (("left", height), ("right", width)):
                terms = [f"{side[0]}{n} = {side}[from_{side}[{n}]]" for n in range(size)]
                lines.add(f"const {c_type} {', '.join(terms)};")
            for n in sums:
                lines.add(f"s{n} = {muladd(dtype, f'l{n // width}', f'r{n % width}', f's{n}')};")
        for n in sums:
            lines.add(f"result[row[{3 + n}]] = s{n};")
    parameters = (
        f"{c_type} *result, const {c_type} *left, const {c_type} *right, const {index} *table"
    )
    source.helpers[name] = "\n".join([f"SEGMENT {name}({parameters}, int count) {{", *lines, "}"])
    return name


def _variable(node: Scalar) -> str:
    return f"v{node.value_id >> NODE_SHIFT}"


def _bytes(node: Scalar) -> int:
    return node.extent * node.dtype.itemsize
