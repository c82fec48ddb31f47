"""Memory allocation: an offset for each value that one block computes and another block uses.

There are two buffers. The shared buffer holds what all filters have in common, once. The scratch
buffer holds the rest, and its offsets count bytes for one filter.
"""

from collections import defaultdict

import numpy as np

from torch_riukf.backends.program.arrays import Array, iterations_of
from torch_riukf.backends.program.scalars import ITERATION_MASK, NODE_SHIFT, SETUP, Scalar
from torch_riukf.backends.program.schedule import ProgramSchedule, RepeatLoop, WorkList


class _Allocator:
    """Allocates offsets in one buffer, and reuses those that were freed."""

    def __init__(self) -> None:
        self.size = 0
        # Memory is reused only for values of the same width. On a GPU, a value of another width
        # would overlap the bytes of other threads.
        self._free: dict[tuple[int, int], list[int]] = defaultdict(list)

    def allocate(self, node: Scalar) -> int:
        size = _padded_bytes(node)
        if offsets := self._free[size, node.dtype.itemsize]:
            return offsets.pop()
        alignment = min(size, 8)
        self.size = -(-self.size // alignment) * alignment + size
        return self.size - size

    def free(self, node: Scalar, offset: int) -> None:
        self._free[_padded_bytes(node), node.dtype.itemsize].append(offset)


def _padded_bytes(node: Scalar) -> int:
    """Return a node's size, rounded up to one of few sizes so that its memory can be reused."""
    size = node.dtype.itemsize * max(node.extent, 1)
    granularity = max(8, 1 << max(size.bit_length() - 3, 0))
    return size if node.extent <= 1 else -(-size // granularity) * granularity


def storage_node(node: Scalar) -> Scalar:
    """Return the node whose memory holds the values of `node`, which may be a view of it."""
    node = node.args[0] if node.op == "take" else node
    return node.args[0].args[node.attr] if node.op == "part" else node


class MemoryLayout:
    """The `offsets` of the nodes that are kept in memory, and the size of each buffer."""

    def __init__(self, schedule: ProgramSchedule) -> None:
        lowered, self._nodes = schedule.lowered, schedule.lowered.program.nodes
        self.offsets: dict[Scalar, int] = {}
        self.packs = {
            put: node for node in schedule.needed if node.op == "pack" for put in node.args
        }
        self._shared, self._scratch = _Allocator(), _Allocator()
        self.discard = 0  # the offset in the scratch buffer for results that nothing needs
        self._scratch.size = 8
        for port in (*lowered.carry, *lowered.inputs, *lowered.next_carry, *lowered.outputs):
            self._assign_offset(port)
        for node in schedule.needed:
            for arg in node.args if node.scope != SETUP else ():
                if arg.scope == SETUP and arg.op != "constant":
                    self._assign_offset(storage_node(arg))
        self._allocate_work(schedule.setup)
        self._allocate_work([item for stage in schedule.stages for item in stage])
        self.shared_size, self.scratch_size = self._shared.size, self._scratch.size

    def addresses(self, node: Scalar) -> Array:
        """Return the offset of each value of `node`, or of each element that a `put` writes."""
        offset = self.offsets[self.packs[node] if node.op == "put" else storage_node(node)]
        iterations = iterations_of(node) if node.op in ("take", "put") else np.arange(node.extent)
        return offset + iterations * node.dtype.itemsize

    def address(self, node: Scalar) -> int:
        """Return the first of `addresses`."""
        offset = self.offsets.get(node)
        return int(self.addresses(node)[0]) if offset is None else offset

    def locate(self, ids: Array) -> Array:
        """Return the offsets of the values with the given ids."""
        node_indices, inverse = np.unique(ids >> NODE_SHIFT, return_inverse=True)
        nodes = [self._nodes[node_index] for node_index in node_indices.tolist()]
        offsets = np.array([self.address(node) for node in nodes])
        return (
            offsets[inverse].reshape(ids.shape) + (ids & ITERATION_MASK) * nodes[0].dtype.itemsize
        )

    def _allocator(self, node: Scalar) -> _Allocator:
        return self._shared if node.scope == SETUP else self._scratch

    def _assign_offset(self, node: Scalar) -> bool:
        """Allocate memory for `node`. Return False if it has an offset already."""
        if node in self.offsets:
            return False
        self.offsets[node] = self._allocator(node).allocate(node)
        return True

    def _allocate_work(self, work: WorkList) -> None:
        """Allocate each value that outlives its block, and free it after its last use."""
        steps = [
            (item, nodes)
            for item in work
            for nodes in (
                [[item.node]] if isinstance(item, RepeatLoop) else [b[1] for b in item.blocks]
            )
        ]
        last_use: dict[Scalar, int] = {}
        for number, (item, nodes) in enumerate(steps):
            last_use.update({storage_node(condition): number for condition, _ in item.guard})
            last_use.update({storage_node(arg): number for node in nodes for arg in node.args})

        expiring: dict[int, list[Scalar]] = defaultdict(list)
        for number, (item, nodes) in enumerate(steps):
            if isinstance(item, RepeatLoop):
                repeat = item.node.attr
                for variable, start in zip(repeat.state, item.node.args, strict=False):
                    self.offsets[variable] = self.offsets[start]
                expiring[number] += [
                    node for node in repeat.next_state if self._assign_offset(node)
                ]
                self._allocate_work(item.body)
            for node in nodes:
                stored = self.packs[node] if node.op == "put" else node
                if last_use.get(stored, 0) > number and self._assign_offset(stored):
                    expiring[last_use[stored]].append(stored)
            for node in expiring.pop(number, []):
                self._allocator(node).free(node, self.offsets[node])
