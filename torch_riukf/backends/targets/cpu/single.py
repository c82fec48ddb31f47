"""The loops of a kernel for one filter, with successive turns in the SIMD lanes.

Each value goes through the same operations as in any other kernel, and sums keep their order. So a
filter gives the same digits alone as in a batch.
"""

import torch

from torch_riukf.backends.program.scalars import NEUTRAL, Scalar
from torch_riukf.backends.program.schedule import Block
from torch_riukf.backends.targets.instructions import binary
from torch_riukf.backends.targets.llvm import ELEMENTS, STORED, Function
from torch_riukf.backends.targets.segments import Writer

# Wider vectors lower the clock of some processors, and much of a single filter's work is scalar.
_VECTOR_BYTES = 32


class SingleWriter(Writer):
    def _loop(
        self, f: Function, block: Block, folds: list[tuple[Scalar, str]] | None = None
    ) -> list[str]:
        lanes = self._lanes_for(block)
        if lanes == 1:
            return super()._loop(f, block, folds)
        own, before = [node for node in block.nodes if node.op == "fold"], f.block
        totals, last = [f"%{f.fresh('total')}" for _ in own], block.turns - lanes
        with f.loop(-(-block.turns // lanes)) as piece:
            sums = [
                f.running(total, NEUTRAL[node.detail], node.dtype, before)
                for node, total in zip(own, totals, strict=True)
            ]
            # The last piece overlaps the one before. Its sums leave out the turns that are done.
            due = f.value(f"mul i64 {piece}, {lanes}")
            is_last = f.value(f"icmp sgt i64 {due}, {last}")
            turn = f.value(f"select i1 {is_last}, i64 {last}, i64 {due}")
            values: dict[Scalar, str] = {}
            f.lanes = lanes
            self._body(f, block, turn, values)
            terms = [values.get(node.args[0]) or self._load(f, node.args[0], turn) for node in own]
            f.lanes = 1
            for node, so_far, term, total in zip(own, sums, terms, totals, strict=True):
                kind, wide = f.vector(node.dtype), f"<{lanes} x {ELEMENTS[node.dtype]}>"
                for lane in range(lanes):
                    one = f.value(
                        f"shufflevector {wide} {term}, {wide} poison, <1 x i32> <i32 {lane}>"
                    )
                    if lane < -block.turns % lanes:
                        nothing = f.splat(NEUTRAL[node.detail], node.dtype)
                        one = f.value(f"select i1 {is_last}, {kind} {nothing}, {kind} {one}")
                    so_far = binary(f, node.detail, node.dtype, so_far, one)
                f.do(f"{total} = bitcast {kind} {so_far} to {kind}")
        for node, total in zip(own, totals, strict=True):
            f.store(total, self.slot(f, node), node.dtype)
        return totals

    def _lanes_for(self, block: Block) -> int:
        """1 if the loop mostly moves scattered values or adds them up, which lanes do not speed."""
        moves = {arg for node in block.nodes for arg in node.args if arg.op == "take"}
        moves |= {node for node in block.nodes if node.op == "put"}
        serial = sum(node.extent > 1 and not self._is_dense(node) for node in moves)
        serial += 2 * sum(node.op == "fold" for node in block.nodes)
        if 2 * serial >= len(block.nodes):
            return 1
        widest = _VECTOR_BYTES // max(4, *[node.dtype.itemsize for node in block.nodes])
        return min(widest, 1 << (block.turns - 1).bit_length() - 1)

    def _is_dense(self, node: Scalar) -> bool:
        return self.stride(node) == node.dtype.itemsize

    def _load(self, f: Function, node: Scalar, turn: str) -> str:
        if f.lanes == 1 or node.op == "constant":
            return super()._load(f, node, turn)
        if node.extent == 1 or self._is_dense(node):
            return f.load(self._address(f, node, turn), node.dtype, shared=node.extent == 1)
        element, vector = STORED[node.dtype], "poison"
        kind = f"<{f.lanes} x {element}>"
        for lane, address in enumerate(self._addresses(f, node, turn)):
            one = f.value(f"load {element}, ptr {address}")
            vector = f.value(f"insertelement {kind} {vector}, {element} {one}, i64 {lane}")
        is_bool = node.dtype == torch.bool
        return f.value(f"icmp ne {kind} {vector}, splat (i8 0)") if is_bool else vector

    def _store(self, f: Function, node: Scalar, turn: str, value: str) -> None:
        if f.lanes == 1 or self._is_dense(node):
            super()._store(f, node, turn, value)
            return
        for lane, address in enumerate(self._addresses(f, node, turn)):
            one = f.value(f"extractelement {f.vector(node.dtype)} {value}, i64 {lane}")
            one = f.value(f"zext i1 {one} to i8") if node.dtype == torch.bool else one
            f.do(f"store {STORED[node.dtype]} {one}, ptr {address}")

    def _addresses(self, f: Function, node: Scalar, turn: str) -> list[str]:
        turns = [f.value(f"add i64 {turn}, {lane}") for lane in range(f.lanes)]
        return [self._address(f, node, each) for each in turns]
