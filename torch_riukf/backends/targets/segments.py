"""Emits the LLVM IR of a schedule: a function for each segment, and the calls to them."""

from collections.abc import Callable

import numpy as np
import torch

from torch_riukf.backends.program import tiles
from torch_riukf.backends.program.arrays import Array, RepeatInfo, iterations_of
from torch_riukf.backends.program.memory import MemoryLayout
from torch_riukf.backends.program.scalars import NODE_SHIFT, REDUCE_IDENTITY, SETUP, Scalar
from torch_riukf.backends.program.schedule import (
    CodeSegment,
    NodeBlock,
    ProgramSchedule,
    RepeatLoop,
    WorkList,
)
from torch_riukf.backends.targets.instructions import binary, emit_node
from torch_riukf.backends.targets.ir_builder import FunctionBuilder
from torch_riukf.backends.trace.graph import Port


def ports_of(
    schedule: ProgramSchedule, stage: int, shared: bool
) -> list[list[tuple[Port, Scalar]]]:
    """Return one entry point's carry, inputs, next carry and outputs, as (port, node) pairs."""
    graph, _, *nodes = schedule.lowered
    groups = zip((graph.carry, graph.inputs, graph.next_carry, graph.outputs), nodes, strict=True)
    return [
        [
            pair
            for pair in zip(*group, strict=True)
            if (pair[0].stage, pair[0].shared) == (stage, shared)
        ]
        for group in groups
    ]


class SegmentEmitter:
    """Emits the segments of one schedule into functions. The CPU and CUDA targets share it."""

    def __init__(self, schedule: ProgramSchedule, memory: MemoryLayout) -> None:
        self.schedule, self.memory = schedule, memory

    def segment(self, f: FunctionBuilder, segment: CodeSegment) -> None:
        """Emit the blocks of a segment into `f`."""
        for block in segment.blocks:
            if segment.repeat is not None:
                self._repeat_per_iteration(f, block, segment.repeat.attr)
            elif block.trip_count == 0:
                self._product(f, block.nodes[0])
            elif block.trip_count == 1:
                self._body(f, block, "0", {})
            else:
                self._loop(f, block)

    def emit_calls(
        self, f: FunctionBuilder, work: WorkList, callee: Callable[[CodeSegment], str]
    ) -> None:
        """Emit calls of the segments of `work`, each skipped unless some lane needs it.

        `callee` returns the function to call for a segment.
        """
        for item in work:
            needed = "true"
            for condition, side in sorted(item.guard, key=lambda pair: pair[0].value_id):
                taken = f.any_lane(self._load(f, condition, "0"), side)
                needed = f.value(f"and i1 {needed}, {taken}")
            with f.only_if(needed) as after:
                if isinstance(item, RepeatLoop):
                    self._repeat_loop(f, item, callee, after)
                else:
                    f.call(callee(item))

    def address_of(self, f: FunctionBuilder, node: Scalar) -> str:
        """Emit the address of the first value of `node`."""
        buffer, width = _buffer_of(f, node)
        return f.offset(buffer, self.memory.address(node) * width)

    def stride(self, node: Scalar) -> int | None:
        """Return the bytes from each of a filter's values of `node` to the next; None if uneven."""
        if node.op not in ("take", "put"):
            return node.dtype.itemsize
        steps = np.diff(iterations_of(node))
        return int(steps[0]) * node.dtype.itemsize if (steps == steps[0]).all() else None

    def copy(self, f: FunctionBuilder, source: Scalar, target: Scalar) -> None:
        """Emit a copy of all the values of `source` to `target`."""
        if source.extent:
            with f.loop(source.extent) as iteration:
                f.store(
                    self._load(f, source, iteration),
                    self._address(f, target, iteration),
                    source.dtype,
                )

    def _repeat_loop(
        self, f: FunctionBuilder, loop: RepeatLoop, callee: Callable[..., str], after: str
    ) -> None:
        """Emit a `repeat` loop, which jumps to the block `after` when no lane is active."""
        repeat, first = loop.node.attr, loop.body[0]
        if isinstance(first, CodeSegment) and first.repeat is not None:
            f.call(callee(first))
            return
        with f.loop(repeat.max_rounds):
            is_active = repeat.state[0]
            if is_active.extent == 1:
                any_active = self._load(f, is_active, "0")
            else:
                (any_active,) = self._loop(f, NodeBlock(is_active.extent, []), [(is_active, "or")])
            f.continue_if(f.any_lane(any_active), after)
            self.emit_calls(f, loop.body, callee)
            for new, old in zip(repeat.next_state, repeat.state, strict=True):
                self.copy(f, new, old)

    def _repeat_per_iteration(
        self, f: FunctionBuilder, block: NodeBlock, repeat: RepeatInfo
    ) -> None:
        """Emit a loop in which each iteration is repeated by itself until it has converged.

        The state is updated in place, so all of it is read before any is written.
        """
        work = NodeBlock(block.trip_count, [node for node in block.nodes if node.op != "put"])
        offsets, values = self.memory.offsets, dict[Scalar, str]()
        with (
            f.loop(block.trip_count) as iteration,
            f.only_if("true") as converged,
            f.loop(repeat.max_rounds),
        ):
            f.continue_if(f.any_lane(self._load(f, repeat.state[0], iteration)), converged)
            self._body(f, work, iteration, values)
            results = [
                (put, values.get(put.args[0]) or self._load(f, put.args[0], iteration), old, new)
                for new, old in zip(repeat.next_state, repeat.state, strict=True)
                for put in new.args
            ]
            for put, value, old, new in results:
                shift = (offsets[old] - offsets[new]) * f.width
                f.store(value, f.offset(self._address(f, put, iteration), shift), put.dtype)

    def _loop(
        self, f: FunctionBuilder, block: NodeBlock, terms: list[tuple[Scalar, str]] | None = None
    ) -> list[str]:
        """Emit a block in its loop, and return the totals of its reductions.

        `terms` are (node, operation) pairs to reduce, in place of the block's own `reduce` nodes.
        """
        reductions = [node for node in block.nodes if node.op == "reduce"]
        terms, before = terms or [(node.args[0], node.attr) for node in reductions], f.block
        totals = [f"%{f.fresh_name('total')}" for _ in terms]
        with f.loop(block.trip_count) as iteration:
            sums = [
                f.loop_phi(total, REDUCE_IDENTITY[op], term.dtype, before)
                for (term, op), total in zip(terms, totals, strict=True)
            ]
            values: dict[Scalar, str] = {}
            self._body(f, block, iteration, values)
            for (term, op), partial, total in zip(terms, sums, totals, strict=True):
                value = values.get(term) or self._load(f, term, iteration)
                type_, updated = f.vector(term.dtype), binary(f, op, term.dtype, partial, value)
                f.emit(f"{total} = bitcast {type_} {updated} to {type_}")
        for node, total in zip(reductions, totals, strict=False):
            f.store(total, self.address_of(f, node), node.dtype)
        return totals

    def _body(
        self, f: FunctionBuilder, block: NodeBlock, iteration: str, values: dict[Scalar, str]
    ) -> None:
        """Emit one iteration of a block, apart from its reductions. Results go into `values`."""
        for node in block.nodes:
            if node.op == "reduce":
                continue
            for arg in node.args:
                if arg not in values:
                    values[arg] = self._load(f, arg, iteration)
            args = [values[arg] for arg in node.args]
            values[node] = args[0] if node.op == "put" else emit_node(f, node, args)
            if node.op == "put" or node in self.memory.offsets:
                self._store(f, node, iteration, values[node])

    def _store(self, f: FunctionBuilder, node: Scalar, iteration: str, value: str) -> None:
        f.store(value, self._address(f, node, iteration), node.dtype)

    def _load(self, f: FunctionBuilder, node: Scalar, iteration: str) -> str:
        if node.op == "constant":
            return f.splat(node.attr, node.dtype)
        return f.load(self._address(f, node, iteration), node.dtype, node.scope == SETUP)

    def _address(self, f: FunctionBuilder, node: Scalar, iteration: str) -> str:
        """Emit the address of the value of `node` in the given iteration of its loop."""
        if node.extent == 1:
            return self.address_of(f, node)
        buffer, width = _buffer_of(f, node)
        if (stride := self.stride(node)) is not None:
            first = self.memory.address(node) * width
            distance = f.value(f"mul i64 {iteration}, {stride * width}")
        else:
            # Loops that read alike share a table, which counts from the lowest address.
            offsets = self.memory.addresses(node) * width
            first = int(offsets.min())
            distance = f.table_entry(f.module.table(offsets - first), iteration)
        return f.offset(f.offset(buffer, distance), first)

    def _product(self, f: FunctionBuilder, node: Scalar) -> None:
        """Emit a `product` node as a table of tiles, and a call of the loop over them."""
        nodes, memory = node.program.nodes, self.memory

        def locate(ids: Array) -> Array:
            node_indices, inverse = np.unique(ids >> NODE_SHIFT, return_inverse=True)
            widths = np.array(
                [_buffer_of(f, nodes[node_index])[1] for node_index in node_indices.tolist()]
            )
            return memory.locate(ids) * widths[inverse].reshape(ids.shape)

        count, table = tiles.tile_table(node, self.schedule.needed[node], locate, memory.discard)
        firsts = [nodes[operand.arrays()[0][0, 0] >> NODE_SHIFT] for operand in node.attr]
        shared = [first.scope == SETUP for first in firsts]
        loop = _tile_loop(f, node.dtype, tiles.tile_shape(node), shared)
        f.call(loop, f", {f.ptr} {f.module.table(table)}, i64 {count}")


def _buffer_of(f: FunctionBuilder, node: Scalar) -> tuple[str, int]:
    """Return the buffer that holds `node`, and its bytes for each byte of one filter."""
    return ("%shared", 1) if node.scope == SETUP else (f.scratch(node.dtype), f.width)


def _tile_loop(
    caller: FunctionBuilder, dtype: torch.dtype, shape: tuple[int, int], shared: list[bool]
) -> str:
    """Define the function that multiplies the tiles of a table, once, and return its name."""
    name = "tiles_" + "_".join(str(int(n)) for n in (dtype.itemsize, *shape, *shared))
    if f"@{name}" in caller.module.definitions:
        return f"@{name}"
    f = caller.new_function(name, f", {caller.ptr} %table, i64 %count")
    type_, size = f.vector(dtype), shape[0] * shape[1]
    with f.loop("%count") as tile:
        row = f.offset("%table", f.value(f"mul i64 {tile}, {4 * (3 + size)}"))
        count, *starts = (f.table_entry(row, position) for position in range(3))
        panels = [f.offset("%table", f.value(f"mul i64 {start}, 4")) for start in starts]
        before = f.block
        with f.loop(count) as term:
            sums = [f.loop_phi(f"%sum{n}", 0, dtype, before) for n in range(size)]
            sides = []
            for panel, width, is_shared in zip(panels, shape, shared, strict=True):
                entries = f.offset(panel, f.value(f"mul i64 {term}, {4 * width}"))
                buffer = "%shared" if is_shared else f.scratch(dtype)
                addresses = [f.offset(buffer, f.table_entry(entries, n)) for n in range(width)]
                sides.append([f.load(address, dtype, is_shared) for address in addresses])
            for n, total in enumerate(sums):
                a, b = sides[0][n // shape[1]], sides[1][n % shape[1]]
                total = f.intrinsic("fmuladd", dtype, a, b, total)
                f.emit(f"%sum{n} = bitcast {type_} {total} to {type_}")
        for n in range(size):
            f.store(f"%sum{n}", f.offset(f.scratch(dtype), f.table_entry(row, 3 + n)), dtype)
    return f.finish()
