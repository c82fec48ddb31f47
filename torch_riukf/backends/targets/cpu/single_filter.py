"""Vectorises the loops of a kernel for one filter, with successive iterations in the lanes.

Each value goes through the same operations as in any other kernel, and sums keep their order. So a
filter gives the same digits alone as in a batch.
"""

import torch

from torch_riukf.backends.program.scalars import REDUCE_IDENTITY, Scalar
from torch_riukf.backends.program.schedule import NodeBlock
from torch_riukf.backends.targets.instructions import binary
from torch_riukf.backends.targets.ir_builder import ELEMENT_TYPES, MEMORY_TYPES, FunctionBuilder
from torch_riukf.backends.targets.segments import SegmentEmitter

# Wider vectors lower the clock of some processors, and much of a single filter's work is scalar.
_VECTOR_BYTES = 32


class SingleFilterEmitter(SegmentEmitter):
    """Emits segments for one filter, with the SIMD lanes along each loop."""

    def _loop(
        self, f: FunctionBuilder, block: NodeBlock, reduced: list[tuple[Scalar, str]] | None = None
    ) -> list[str]:
        """Emit a block's loop in chunks of several iterations, if that is faster."""
        lanes = self._lane_count(block)
        if lanes == 1:
            return super()._loop(f, block, reduced)
        reductions, before = [node for node in block.nodes if node.op == "reduce"], f.block
        totals, last = [f"%{f.fresh_name('total')}" for _ in reductions], block.trip_count - lanes
        with f.loop(-(-block.trip_count // lanes)) as chunk:
            sums = [
                f.loop_phi(total, REDUCE_IDENTITY[node.attr], node.dtype, before)
                for node, total in zip(reductions, totals, strict=True)
            ]
            # The last chunk overlaps the one before. Its sums skip the iterations that are done.
            chunk_start = f.value(f"mul i64 {chunk}, {lanes}")
            is_last = f.value(f"icmp sgt i64 {chunk_start}, {last}")
            iteration = f.value(f"select i1 {is_last}, i64 {last}, i64 {chunk_start}")
            values: dict[Scalar, str] = {}
            f.lanes = lanes
            self._body(f, block, iteration, values)
            terms = [
                values.get(node.args[0]) or self._load(f, node.args[0], iteration)
                for node in reductions
            ]
            f.lanes = 1
            for node, partial, term, total in zip(reductions, sums, terms, totals, strict=True):
                type_, wide = f.vector(node.dtype), f"<{lanes} x {ELEMENT_TYPES[node.dtype]}>"
                for lane in range(lanes):
                    one = f.value(
                        f"shufflevector {wide} {term}, {wide} poison, <1 x i32> <i32 {lane}>"
                    )
                    if lane < -block.trip_count % lanes:
                        identity = f.splat(REDUCE_IDENTITY[node.attr], node.dtype)
                        one = f.value(f"select i1 {is_last}, {type_} {identity}, {type_} {one}")
                    partial = binary(f, node.attr, node.dtype, partial, one)
                f.emit(f"{total} = bitcast {type_} {partial} to {type_}")
        for node, total in zip(reductions, totals, strict=True):
            f.store(total, self.address_of(f, node), node.dtype)
        return totals

    def _lane_count(self, block: NodeBlock) -> int:
        """Choose the vector width of a loop.

        It is 1 if the loop mostly moves scattered values or adds them up, as lanes do not help
        then.
        """
        moves = {arg for node in block.nodes for arg in node.args if arg.op == "take"}
        moves |= {node for node in block.nodes if node.op == "put"}
        node_index = sum(node.extent > 1 and not self._is_dense(node) for node in moves)
        node_index += 2 * sum(node.op == "reduce" for node in block.nodes)
        if 2 * node_index >= len(block.nodes):
            return 1
        widest = _VECTOR_BYTES // max(4, *[node.dtype.itemsize for node in block.nodes])
        return min(widest, 1 << (block.trip_count - 1).bit_length() - 1)

    def _is_dense(self, node: Scalar) -> bool:
        return self.stride(node) == node.dtype.itemsize

    def _load(self, f: FunctionBuilder, node: Scalar, iteration: str) -> str:
        """Load successive iterations of `node` into the lanes, one by one if they are scattered."""
        if f.lanes == 1 or node.op == "constant":
            return super()._load(f, node, iteration)
        if node.extent == 1 or self._is_dense(node):
            return f.load(self._address(f, node, iteration), node.dtype, shared=node.extent == 1)
        element, vector = MEMORY_TYPES[node.dtype], "poison"
        type_ = f"<{f.lanes} x {element}>"
        for lane, address in enumerate(self._addresses(f, node, iteration)):
            one = f.value(f"load {element}, ptr {address}")
            vector = f.value(f"insertelement {type_} {vector}, {element} {one}, i64 {lane}")
        is_bool = node.dtype == torch.bool
        return f.value(f"icmp ne {type_} {vector}, splat (i8 0)") if is_bool else vector

    def _store(self, f: FunctionBuilder, node: Scalar, iteration: str, value: str) -> None:
        """Store the lanes as successive iterations of `node`, one by one if they are scattered."""
        if f.lanes == 1 or self._is_dense(node):
            super()._store(f, node, iteration, value)
            return
        for lane, address in enumerate(self._addresses(f, node, iteration)):
            one = f.value(f"extractelement {f.vector(node.dtype)} {value}, i64 {lane}")
            one = f.value(f"zext i1 {one} to i8") if node.dtype == torch.bool else one
            f.emit(f"store {MEMORY_TYPES[node.dtype]} {one}, ptr {address}")

    def _addresses(self, f: FunctionBuilder, node: Scalar, iteration: str) -> list[str]:
        iterations = [f.value(f"add i64 {iteration}, {lane}") for lane in range(f.lanes)]
        return [self._address(f, node, index) for index in iterations]
