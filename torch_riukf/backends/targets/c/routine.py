"""A schedule as C functions: one for each segment, and one that calls them.

Values that wait between segments lie in a union on the stack. What all steps share has been
computed beforehand, and lies in constant arrays.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_riukf.backends.program import tiles
from torch_riukf.backends.program.arrays import Array, Repeat
from torch_riukf.backends.program.lowering import lower
from torch_riukf.backends.program.memory import Memory, owner
from torch_riukf.backends.program.scalars import DTYPES, NEUTRAL, SERIAL_SHIFT, SETUP, Scalar
from torch_riukf.backends.program.schedule import Block, Cycle, Segment, Work, schedule
from torch_riukf.backends.targets.c.expressions import (
    TYPES,
    binary,
    expression,
    literal,
    muladd,
    temporary_type,
)
from torch_riukf.backends.targets.c.source import Source, index_type
from torch_riukf.backends.targets.cpu.target import shared_values
from torch_riukf.backends.trace.graph import Graph

_SEGMENT = 400  # nodes; a compiler keeps the values of a longer one on the stack
_MEMBERS = dict(zip(DTYPES, ("flag", "i32", "i64", "f32", "f64"), strict=True))


class _Lines(list[str]):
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


class Routine:
    """A graph's step in `source`. `shared` are the values of its shared inputs.

    Its C names begin with `name` and have no underscore, so they meet none that a user chooses.
    """

    def __init__(self, source: Source, name: str, graph: Graph, shared: Sequence[Tensor]) -> None:
        # Loops make the code several times shorter, which counts for most on a small device.
        self.plan = schedule(lower(graph, always_loops=True), _SEGMENT)
        self.source, self.name, self.memory = source, name, Memory(self.plan)
        self.dtypes = {node.dtype for node in self.plan.needed if node.scope != SETUP}
        self.stack_bytes = -(-self.memory.scratch_size // 8) * 8
        self._constants = self._gather(shared_values(self.plan, shared))
        self._numbers = itertools.count()

    def body(self, given: Sequence[str], results: Sequence[str]) -> list[str]:
        """The statements of a function that takes the step. Its segments go into the source.

        `given` are the addresses of the carry and of the inputs that are not shared. `results` are
        those of the next carry and of the outputs.
        """
        lowered, lines = self.plan.lowered, _Lines()
        taken = [node for node in (*lowered.carry, *lowered.inputs) if node.scope != SETUP]
        members = [
            f"    {TYPES[dtype]} {_MEMBERS[dtype]}[{self.stack_bytes // dtype.itemsize}];"
            for dtype in DTYPES
            if dtype in self.dtypes | {node.dtype for node in taken}
        ]
        self.source.functions.append(
            "\n".join(["typedef union {", *members, f"}} {self.name}Work;"])
        )
        lines.add(f"{self.name}Work work, *const w = &work;")
        lines.add("memset(w, 0, sizeof work);")
        for node, address in zip(taken, given, strict=True):
            lines.add(f"memcpy(&{self._place(node)}, {address}, {_bytes(node)});")
        self._drive(lines, self.plan.stages[0])
        for node, address in zip((*lowered.next_carry, *lowered.outputs), results, strict=True):
            lines.add(f"memcpy({address}, &{self._place(node)}, {_bytes(node)});")
        return lines

    def _gather(self, area: np.ndarray) -> dict[torch.dtype, np.ndarray]:
        """What the step reads of the shared `area`, packed by type. The homes move with it."""
        nodes = [node for node in self.plan.needed if node.scope != SETUP]
        read = [
            owner(a) for node in nodes for a in node.args if a.scope == SETUP and a.op != "constant"
        ]
        packed: dict[torch.dtype, list[np.ndarray]] = {}
        for node in dict.fromkeys(read):
            home, earlier = self.memory.homes[node], packed.setdefault(node.dtype, [])
            self.memory.homes[node] = sum(values.nbytes for values in earlier)
            earlier.append(area[home : home + _bytes(node)].view(DTYPES[node.dtype]))
        return {dtype: np.concatenate(pieces) for dtype, pieces in packed.items()}

    def _drive(self, lines: _Lines, work: Work) -> None:
        for item in work:
            guard = sorted(item.guard, key=lambda pair: pair[0].code)
            needed = " && ".join(["!" * (not side) + self._place(node) for node, side in guard])
            with lines.block(f"if ({needed})") if needed else contextlib.nullcontext():
                if isinstance(item, Cycle):
                    self._cycle(lines, item)
                else:
                    lines.add(f"{self._segment(item)}(w);")

    def _cycle(self, lines: _Lines, cycle: Cycle) -> None:
        repeat, first = cycle.node.detail, cycle.body[0]
        if isinstance(first, Segment) and first.repeat is not None:
            lines.add(f"{self._segment(first)}(w);")
            return
        with lines.loop(repeat.most, f"round{next(self._numbers)}"):
            goes_on = repeat.state[0]
            lines.add(f"if (!memchr(&{self._place(goes_on)}, 1, {goes_on.extent})) break;")
            self._drive(lines, cycle.body)
            for new, old in zip(repeat.next_state, repeat.state, strict=True):
                lines.add(f"memcpy(&{self._place(old)}, &{self._place(new)}, {_bytes(new)});")

    def _segment(self, segment: Segment) -> str:
        lines, name = _Lines(), f"{self.name}{next(self._numbers)}"
        for block in segment.blocks:
            if segment.repeat is not None:
                self._each_to_the_end(lines, block, segment.repeat.detail)
            elif block.turns == 0:
                self._product(lines, block.nodes[0])
            elif block.turns == 1:
                self._nodes(lines, block.nodes, "0")
            else:
                self._loop(lines, block)
        self.source.functions.append(
            "\n".join([f"SEGMENT {name}({self.name}Work *w) {{", *lines, "}"])
        )
        return name

    def _loop(self, lines: _Lines, block: Block) -> None:
        folds = [node for node in block.nodes if node.op == "fold"]
        for node in folds:
            neutral = literal(NEUTRAL[node.detail], node.dtype)
            lines.add(f"{temporary_type(node.dtype)} {_variable(node)} = {neutral};")
        with lines.loop(block.turns):
            values = self._nodes(lines, [node for node in block.nodes if node.op != "fold"], "i")
            for node in folds:
                term = values.get(node.args[0]) or self._place(node.args[0], "i")
                total = binary(node.detail, node.dtype, _variable(node), term)
                lines.add(f"{_variable(node)} = {total};")
        for node in folds:
            lines.add(self._store(self._place(node), _variable(node), node.dtype))

    def _each_to_the_end(self, lines: _Lines, block: Block, repeat: Repeat) -> None:
        """Iterate each turn's state in place, so all of it is read before any is written."""
        homes, goes_on = self.memory.homes, self._place(repeat.state[0], "i")
        rounds = f"for (int round = 0; round < {repeat.most} && {goes_on}; ++round)"
        with lines.loop(block.turns), lines.block(rounds):
            values = self._nodes(lines, [node for node in block.nodes if node.op != "put"], "i")
            pairs = zip(repeat.next_state, repeat.state, strict=True)
            puts = [(put, homes[old] - homes[new]) for new, old in pairs for put in new.args]
            for put, _ in puts:
                value = values.get(put.args[0]) or self._place(put.args[0], "i")
                lines.add(f"const {temporary_type(put.dtype)} {_variable(put)} = {value};")
            for put, back in puts:
                lines.add(self._store(self._place(put, "i", back), _variable(put), put.dtype))

    def _nodes(self, lines: _Lines, nodes: list[Scalar], turn: str) -> dict[Scalar, str]:
        values: dict[Scalar, str] = {}
        for node in nodes:
            args = [values.get(arg) or self._place(arg, turn) for arg in node.args]
            if node.op == "put":
                lines.add(self._store(self._place(node, turn), args[0], node.dtype))
                continue
            values[node], value = _variable(node), expression(node, args, self.source.helpers)
            lines.add(f"const {temporary_type(node.dtype)} {values[node]} = {value};")
            if node in self.memory.homes:
                lines.add(self._store(self._place(node, turn), values[node], node.dtype))
        return values

    def _store(self, place: str, value: str, dtype: torch.dtype) -> str:
        return f"{place} = {'(uint8_t)' * (dtype == torch.bool)}{value};"

    def _array(self, node: Scalar) -> str:
        if node.scope != SETUP:
            return f"w->{_MEMBERS[node.dtype]}"
        return self.source.constants(self._constants[node.dtype], node.dtype)

    def _place(self, node: Scalar, turn: str = "0", shift: int = 0) -> str:
        """The value of `node` in the given turn of its loop; or what lies `shift` bytes further."""
        if node.op == "constant":
            return literal(node.detail, node.dtype)
        if node.extent <= 1 or turn == "0":
            return (
                f"{self._array(node)}[{(self.memory.address(node) + shift) // node.dtype.itemsize}]"
            )
        places = (self.memory.addresses(node) + shift) // node.dtype.itemsize
        first, strides = int(places[0]), np.diff(places)
        if (strides != strides[0]).any():
            first = int(places.min())
            return f"{self._array(node)}[{first} + {self.source.table(places - first)}[{turn}]]"
        distance = turn if strides[0] == 1 else f"{strides[0]} * {turn}"
        return f"{self._array(node)}[{first} + {distance}]"

    def _product(self, lines: _Lines, node: Scalar) -> None:
        def locate(codes: Array) -> Array:
            return self.memory.locate(codes) // node.dtype.itemsize

        count, table = tiles.table(node, self.plan.needed[node], locate, self.memory.discard)
        firsts = [node.program.nodes[f.arrays()[0][0, 0] >> SERIAL_SHIFT] for f in node.detail]
        loop = _tile_loop(self.source, node.dtype, tiles.shape_of(node), index_type(table))
        arrays = ", ".join(map(self._array, (node, *firsts)))
        lines.add(f"{loop}({arrays}, {self.source.table(table)}, {count});")


def _tile_loop(source: Source, dtype: torch.dtype, shape: tuple[int, int], index: str) -> str:
    """The function that works through a table of `tiles`."""
    (height, width), kind, lines = shape, TYPES[dtype], _Lines()
    name, sums = f"tiles_{kind}_{height}x{width}_{index[:-2]}", range(height * width)
    with lines.block(f"for (const {index} *row = table; count--; row += {3 + len(sums)})"):
        lines.add(f"const {index} *from_left = table + row[1], *from_right = table + row[2];")
        lines.add(f"{kind} {', '.join([f's{n} = 0' for n in sums])};")
        with lines.block(
            f"for ({index} k = row[0]; k--; from_left += {height}, from_right += {width})"
        ):
            for side, size in (("left", height), ("right", width)):
                terms = [f"{side[0]}{n} = {side}[from_{side}[{n}]]" for n in range(size)]
                lines.add(f"const {kind} {', '.join(terms)};")
            for n in sums:
                lines.add(f"s{n} = {muladd(dtype, f'l{n // width}', f'r{n % width}', f's{n}')};")
        for n in sums:
            lines.add(f"result[row[{3 + n}]] = s{n};")
    parameters = f"{kind} *result, const {kind} *left, const {kind} *right, const {index} *table"
    source.helpers[name] = "\n".join([f"SEGMENT {name}({parameters}, int count) {{", *lines, "}"])
    return name


def _variable(node: Scalar) -> str:
    return f"v{node.code >> SERIAL_SHIFT}"


def _bytes(node: Scalar) -> int:
    return node.extent * node.dtype.itemsize
