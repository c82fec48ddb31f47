"""Where a scheduled program's values wait between the blocks that make and use them.

There are two areas. The shared one holds what all filters have in common, once. The scratch area
holds the rest, and its offsets count bytes for one filter.
"""

from collections import defaultdict

import numpy as np

from torch_riukf.backends.program.arrays import Array, turns_of
from torch_riukf.backends.program.scalars import SERIAL_SHIFT, SETUP, TURN, Scalar
from torch_riukf.backends.program.schedule import Cycle, Schedule, Work


class _Area:
    def __init__(self) -> None:
        self.size = 0
        # Only a value of the same width takes another's place: on a GPU, one of another width
        # would lie across the bytes of other threads.
        self._free: dict[tuple[int, int], list[int]] = defaultdict(list)

    def take(self, node: Scalar) -> int:
        size = _bytes(node)
        if free := self._free[size, node.dtype.itemsize]:
            return free.pop()
        alignment = min(size, 8)
        self.size = -(-self.size // alignment) * alignment + size
        return self.size - size

    def give_back(self, node: Scalar, offset: int) -> None:
        self._free[_bytes(node), node.dtype.itemsize].append(offset)


def _bytes(node: Scalar) -> int:
    """Arrays come in few sizes, so that one can take the place of another."""
    size = node.dtype.itemsize * max(node.extent, 1)
    grain = max(8, 1 << max(size.bit_length() - 3, 0))
    return size if node.extent <= 1 else -(-size // grain) * grain


def owner(node: Scalar) -> Scalar:
    """The node in whose memory the values of `node` lie."""
    node = node.args[0] if node.op == "take" else node
    return node.args[0].args[node.detail] if node.op == "part" else node


class Memory:
    """The `homes` of the nodes that are kept in memory, and the size of each area."""

    def __init__(self, plan: Schedule) -> None:
        lowered, self._nodes = plan.lowered, plan.lowered.program.nodes
        self.homes: dict[Scalar, int] = {}
        self.packs = {put: node for node in plan.needed if node.op == "pack" for put in node.args}
        self._shared, self._scratch = _Area(), _Area()
        self.discard = 0  # a place in the scratch area for results that nothing needs
        self._scratch.size = 8
        for port in (*lowered.carry, *lowered.inputs, *lowered.next_carry, *lowered.outputs):
            self._place(port)
        for node in plan.needed:
            for arg in node.args if node.scope != SETUP else ():
                if arg.scope == SETUP and arg.op != "constant":
                    self._place(owner(arg))
        self._lay_out(plan.setup)
        self._lay_out([item for stage in plan.stages for item in stage])
        self.shared_size, self.scratch_size = self._shared.size, self._scratch.size

    def addresses(self, node: Scalar) -> Array:
        """The offset of each of the values of `node`, or of the places that a `put` writes."""
        home = self.homes[self.packs[node] if node.op == "put" else owner(node)]
        turns = turns_of(node) if node.op in ("take", "put") else np.arange(node.extent)
        return home + turns * node.dtype.itemsize

    def address(self, node: Scalar) -> int:
        """The first of `addresses`."""
        home = self.homes.get(node)
        return int(self.addresses(node)[0]) if home is None else home

    def locate(self, codes: Array) -> Array:
        """The offsets of the values with the given codes."""
        serials, inverse = np.unique(codes >> SERIAL_SHIFT, return_inverse=True)
        nodes = [self._nodes[serial] for serial in serials.tolist()]
        homes = np.array([self.address(node) for node in nodes])
        return homes[inverse].reshape(codes.shape) + (codes & TURN) * nodes[0].dtype.itemsize

    def _area(self, node: Scalar) -> _Area:
        return self._shared if node.scope == SETUP else self._scratch

    def _place(self, node: Scalar) -> bool:
        """Give `node` a home, unless it has one."""
        if node in self.homes:
            return False
        self.homes[node] = self._area(node).take(node)
        return True

    def _lay_out(self, work: Work) -> None:
        steps = [
            (item, nodes)
            for item in work
            for nodes in ([[item.node]] if isinstance(item, Cycle) else [b[1] for b in item.blocks])
        ]
        last_use: dict[Scalar, int] = {}
        for number, (item, nodes) in enumerate(steps):
            last_use.update({owner(condition): number for condition, _ in item.guard})
            last_use.update({owner(arg): number for node in nodes for arg in node.args})

        expiring: dict[int, list[Scalar]] = defaultdict(list)
        for number, (item, nodes) in enumerate(steps):
            if isinstance(item, Cycle):
                repeat = item.node.detail
                for variable, start in zip(repeat.state, item.node.args, strict=False):
                    self.homes[variable] = self.homes[start]
                expiring[number] += [node for node in repeat.next_state if self._place(node)]
                self._lay_out(item.body)
            for node in nodes:
                kept = self.packs[node] if node.op == "put" else node
                if last_use.get(kept, 0) > number and self._place(kept):
                    expiring[last_use[kept]].append(kept)
            for node in expiring.pop(number, []):
                self._area(node).give_back(node, self.homes[node])
