"""LLVM IR for the work of a schedule: a function for each segment, and the calls to them."""

from collections.abc import Callable

import numpy as np
import torch

from torch_riukf.backends.program import tiles
from torch_riukf.backends.program.arrays import Array, Repeat, turns_of
from torch_riukf.backends.program.memory import Memory
from torch_riukf.backends.program.scalars import NEUTRAL, SERIAL_SHIFT, SETUP, Scalar
from torch_riukf.backends.program.schedule import Block, Cycle, Schedule, Segment, Work
from torch_riukf.backends.targets.instructions import binary, compute
from torch_riukf.backends.targets.llvm import Function
from torch_riukf.backends.trace.graph import Port


def ports_of(plan: Schedule, stage: int, shared: bool) -> list[list[tuple[Port, Scalar]]]:
    """The carry, inputs, next carry and outputs that one entry of a kernel moves."""
    graph, _, *nodes = plan.lowered
    groups = zip((graph.carry, graph.inputs, graph.next_carry, graph.outputs), nodes, strict=True)
    return [
        [
            pair
            for pair in zip(*group, strict=True)
            if (pair[0].stage, pair[0].shared) == (stage, shared)
        ]
        for group in groups
    ]


class Writer:
    """Writes the parts of one schedule into functions."""

    def __init__(self, plan: Schedule, memory: Memory) -> None:
        self.plan, self.memory = plan, memory

    def segment(self, f: Function, segment: Segment) -> None:
        for block in segment.blocks:
            if segment.repeat is not None:
                self._each_to_the_end(f, block, segment.repeat.detail)
            elif block.turns == 0:
                self._product(f, block.nodes[0])
            elif block.turns == 1:
                self._body(f, block, "0", {})
            else:
                self._loop(f, block)

    def drive(self, f: Function, work: Work, callee: Callable[[Segment], str]) -> None:
        """Call the segments of `work`, each only if a lane needs it."""
        for item in work:
            needed = "true"
            for condition, side in sorted(item.guard, key=lambda pair: pair[0].code):
                taken = f.any_lane(self._load(f, condition, "0"), side)
                needed = f.value(f"and i1 {needed}, {taken}")
            with f.only_if(needed) as after:
                if isinstance(item, Cycle):
                    self._cycle(f, item, callee, after)
                else:
                    f.call(callee(item))

    def slot(self, f: Function, node: Scalar) -> str:
        """The address of the first value of `node`."""
        area, width = _area(f, node)
        return f.offset(area, self.memory.address(node) * width)

    def stride(self, node: Scalar) -> int | None:
        """The bytes from each of a filter's values of `node` to the next, if they are all equal."""
        if node.op not in ("take", "put"):
            return node.dtype.itemsize
        steps = np.diff(turns_of(node))
        return int(steps[0]) * node.dtype.itemsize if (steps == steps[0]).all() else None

    def copy(self, f: Function, source: Scalar, target: Scalar) -> None:
        if source.extent:
            with f.loop(source.extent) as turn:
                f.store(self._load(f, source, turn), self._address(f, target, turn), source.dtype)

    def _cycle(self, f: Function, cycle: Cycle, callee: Callable[..., str], after: str) -> None:
        repeat, first = cycle.node.detail, cycle.body[0]
        if isinstance(first, Segment) and first.repeat is not None:
            f.call(callee(first))
            return
        with f.loop(repeat.most):
            goes_on = repeat.state[0]
            if goes_on.extent == 1:
                some = self._load(f, goes_on, "0")
            else:
                (some,) = self._loop(f, Block(goes_on.extent, []), [(goes_on, "or")])
            f.go_on_if(f.any_lane(some), after)
            self.drive(f, cycle.body, callee)
            for new, old in zip(repeat.next_state, repeat.state, strict=True):
                self.copy(f, new, old)

    def _each_to_the_end(self, f: Function, block: Block, repeat: Repeat) -> None:
        """Iterate each turn's state in place, so all of it is read before any is written."""
        work = Block(block.turns, [node for node in block.nodes if node.op != "put"])
        homes, values = self.memory.homes, dict[Scalar, str]()
        with f.loop(block.turns) as turn, f.only_if("true") as converged, f.loop(repeat.most):
            f.go_on_if(f.any_lane(self._load(f, repeat.state[0], turn)), converged)
            self._body(f, work, turn, values)
            results = [
                (put, values.get(put.args[0]) or self._load(f, put.args[0], turn), old, new)
                for new, old in zip(repeat.next_state, repeat.state, strict=True)
                for put in new.args
            ]
            for put, value, old, new in results:
                back = (homes[old] - homes[new]) * f.width
                f.store(value, f.offset(self._address(f, put, turn), back), put.dtype)

    def _loop(
        self, f: Function, block: Block, folds: list[tuple[Scalar, str]] | None = None
    ) -> list[str]:
        """The block in its loop. Returns the results of `folds`, by default the block's own."""
        own = [node for node in block.nodes if node.op == "fold"]
        folds, before = folds or [(node.args[0], node.detail) for node in own], f.block
        totals = [f"%{f.fresh('total')}" for _ in folds]
        with f.loop(block.turns) as turn:
            sums = [
                f.running(total, NEUTRAL[op], term.dtype, before)
                for (term, op), total in zip(folds, totals, strict=True)
            ]
            values: dict[Scalar, str] = {}
            self._body(f, block, turn, values)
            for (term, op), so_far, total in zip(folds, sums, totals, strict=True):
                value = values.get(term) or self._load(f, term, turn)
                kind = f.vector(term.dtype)
                f.do(
                    f"{total} = bitcast {kind} {binary(f, op, term.dtype, so_far, value)} to {kind}"
                )
        for node, total in zip(own, totals, strict=False):
            f.store(total, self.slot(f, node), node.dtype)
        return totals

    def _body(self, f: Function, block: Block, turn: str, values: dict[Scalar, str]) -> None:
        for node in block.nodes:
            if node.op == "fold":
                continue
            for arg in node.args:
                if arg not in values:
                    values[arg] = self._load(f, arg, turn)
            args = [values[arg] for arg in node.args]
            values[node] = args[0] if node.op == "put" else compute(f, node, args)
            if node.op == "put" or node in self.memory.homes:
                self._store(f, node, turn, values[node])

    def _store(self, f: Function, node: Scalar, turn: str, value: str) -> None:
        f.store(value, self._address(f, node, turn), node.dtype)

    def _load(self, f: Function, node: Scalar, turn: str) -> str:
        if node.op == "constant":
            return f.splat(node.detail, node.dtype)
        return f.load(self._address(f, node, turn), node.dtype, node.scope == SETUP)

    def _address(self, f: Function, node: Scalar, turn: str) -> str:
        """Where the value of `node` lies in the given turn of its loop."""
        if node.extent == 1:
            return self.slot(f, node)
        area, width = _area(f, node)
        if (stride := self.stride(node)) is not None:
            first = self.memory.address(node) * width
            distance = f.value(f"mul i64 {turn}, {stride * width}")
        else:
            # Loops that read alike share a table, which counts from the lowest address.
            places = self.memory.addresses(node) * width
            first = int(places.min())
            distance = f.entry(f.module.table(places - first), turn)
        return f.offset(f.offset(area, distance), first)

    def _product(self, f: Function, node: Scalar) -> None:
        nodes, memory = node.program.nodes, self.memory

        def locate(codes: Array) -> Array:
            serials, inverse = np.unique(codes >> SERIAL_SHIFT, return_inverse=True)
            widths = np.array([_area(f, nodes[serial])[1] for serial in serials.tolist()])
            return memory.locate(codes) * widths[inverse].reshape(codes.shape)

        count, table = tiles.table(node, self.plan.needed[node], locate, memory.discard)
        firsts = [nodes[factor.arrays()[0][0, 0] >> SERIAL_SHIFT] for factor in node.detail]
        shared = [first.scope == SETUP for first in firsts]
        loop = _tile_loop(f, node.dtype, tiles.shape_of(node), shared)
        f.call(loop, f", {f.ptr} {f.module.table(table)}, i64 {count}")


def _area(f: Function, node: Scalar) -> tuple[str, int]:
    """The area that holds `node`, and the bytes there for each byte of one filter."""
    return ("%shared", 1) if node.scope == SETUP else (f.scratch(node.dtype), f.width)


def _tile_loop(
    caller: Function, dtype: torch.dtype, shape: tuple[int, int], shared: list[bool]
) -> str:
    """The function that works through a table of `tiles`."""
    name = "tiles_" + "_".join(str(int(n)) for n in (dtype.itemsize, *shape, *shared))
    if f"@{name}" in caller.module.pieces:
        return f"@{name}"
    f = caller.sibling(name, f", {caller.ptr} %table, i64 %count")
    kind, size = f.vector(dtype), shape[0] * shape[1]
    with f.loop("%count") as block:
        row = f.offset("%table", f.value(f"mul i64 {block}, {4 * (3 + size)}"))
        count, *starts = (f.entry(row, position) for position in range(3))
        panels = [f.offset("%table", f.value(f"mul i64 {start}, 4")) for start in starts]
        before = f.block
        with f.loop(count) as term:
            sums = [f.running(f"%sum{n}", 0, dtype, before) for n in range(size)]
            sides = []
            for panel, width, is_shared in zip(panels, shape, shared, strict=True):
                entries = f.offset(panel, f.value(f"mul i64 {term}, {4 * width}"))
                area = "%shared" if is_shared else f.scratch(dtype)
                addresses = [f.offset(area, f.entry(entries, n)) for n in range(width)]
                sides.append([f.load(address, dtype, is_shared) for address in addresses])
            for n, total in enumerate(sums):
                a, b = sides[0][n // shape[1]], sides[1][n % shape[1]]
                total = f.intrinsic("fmuladd", dtype, a, b, total)
                f.do(f"%sum{n} = bitcast {kind} {total} to {kind}")
        for n in range(size):
            f.store(f"%sum{n}", f.offset(f.scratch(dtype), f.entry(row, 3 + n)), dtype)
    return f.finish()
