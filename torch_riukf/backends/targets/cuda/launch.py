"""Running a kernel on CUDA tensors. Nothing here waits for the device.

All memory comes from torch's allocator on the current stream, where the launches go too. So it
may be freed as soon as the last launch that needs it is in the queue.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf.backends.problem import FlatResults
from torch_riukf.backends.targets.cuda import driver
from torch_riukf.backends.targets.cuda.emit import WARP
from torch_riukf.backends.targets.kernels import Extent, Facts
from torch_riukf.backends.targets.rows import Rows, rows
from torch_riukf.backends.trace.graph import Graph, Slot

_THREADS_AT_ONCE = 1024  # on a multiprocessor


class Limits(NamedTuple):
    """Of one launch, which never takes less than one warp through one step."""

    # A display's watchdog ends a launch after about 2 s, and the estimate is rough.
    seconds: float = 0.05
    scratch_bytes: int = 2**28


limits = Limits()


def step_seconds(operations: float, dtype: torch.dtype, filters: int, card: driver.Card) -> float:
    """A cautious guess, from published rates of slow cards. It has not been fitted to any GPU."""
    # A few threads wait for memory and for their own results. Many are bound by the arithmetic.
    each = 0.4e-9 if dtype == torch.float64 else 0.05e-9
    return operations * max(8e-9, each * filters / card.multiprocessors)


class Kernel:
    """A module that has been loaded on a device."""

    def __init__(self, graph: Graph, facts: Facts, ptx: bytes, device: torch.device) -> None:
        self.graph, self.facts, self.device = graph, facts, device
        names = [f"stage{k}" for k in range(graph.stages)]
        self.setup, *self.stages = driver.load(device, ptx, ["setup", *names])

    def seconds(self, filters: int) -> float:
        card = driver.card(self.device)
        return step_seconds(self.facts["operations"], self.graph.dtype, filters, card)

    def filters_at_once(self, filters: int) -> int:
        """How many a launch takes: whole warps, which fill the device and are not too slow."""
        count = min(filters, _THREADS_AT_ONCE * driver.card(self.device).multiprocessors)
        count = min(count, limits.scratch_bytes // self.facts["scratch_bytes"])
        while count > WARP and self.seconds(count) > max(limits.seconds, self.seconds(WARP)):
            count //= 2
        return -(-max(count, 1) // WARP) * WARP

    def bytes(self, count: int) -> Tensor:
        return torch.empty(count, dtype=torch.uint8, device=self.device)

    def scratch(self, filters: int) -> Tensor:
        return self.bytes(-(-filters // WARP) * WARP * self.facts["scratch_bytes"])

    def shared_area(self, tensors: Sequence[Tensor]) -> Tensor:
        """What all filters have in common, computed from the graph's shared inputs."""
        area = self.bytes(self.facts["shared_bytes"])
        for offset, tensor in zip(self.facts["shared_inputs"], tensors, strict=True):
            place = area[offset : offset + tensor.nbytes]
            place.view(tensor.dtype).view(tensor.shape).copy_(tensor.detach())
        driver.launch(self.device, self.setup, 1, [1, 1, area.data_ptr(), area.data_ptr()])
        return area


def scan(
    kernel: Kernel, carry: Sequence[Tensor], inputs: Sequence[Tensor], extent: Extent
) -> FlatResults:
    """Cuts the run by filters and by steps. Between launches, the carry waits in the results."""
    (length, batch, reverse), graph, device = extent, kernel.graph, kernel.device
    rank, filters = len(batch), math.prod(batch)
    next_carry = [torch.empty(t.shape, dtype=t.dtype, device=device) for t in carry]
    outputs = [
        torch.empty((length, *batch, *each.shape[rank:]), dtype=each.dtype, device=device)
        for each in [port.operand for port in graph.outputs]
    ]
    pairs = list(zip(graph.inputs, inputs, strict=True))
    start, end = ([rows(tensor, 0, rank) for tensor in group] for group in (carry, next_carry))
    taken = [rows(tensor, 1, rank) for port, tensor in pairs if not port.shared]
    given = [rows(tensor, 1, rank) for tensor in outputs]

    shared = kernel.shared_area([tensor for port, tensor in pairs if port.shared])
    width = kernel.filters_at_once(filters)
    scratch, span = kernel.scratch(width), max(1, int(limits.seconds / kernel.seconds(width)))
    for first, count in _pieces(filters, width):
        for done, steps in _pieces(length, span):
            time, sense = (length - 1 - done, -1) if reverse else (done, 1)
            words = [steps, count, scratch.data_ptr(), shared.data_ptr()]
            for tensor, along, across in (*(end if done else start), *taken, *end, *given):
                words += [tensor.data_ptr() + time * along + first * across, sense * along, across]
            driver.launch(device, kernel.stages[0], count, words)
    return next_carry, outputs


class StageLauncher:
    """The `Stages` of a kernel on a device."""

    def __init__(
        self, kernel: Kernel, batch: tuple[int, ...], ports: Sequence[Sequence[Slot]]
    ) -> None:
        self.kernel, self.rank, self.ports = kernel, len(batch), ports
        self._filters = math.prod(batch)
        self._width = kernel.filters_at_once(self._filters)
        sizes = [math.prod(slot.own) * slot.dtype.itemsize for slots in ports for slot in slots]
        self._largest_row = max(sizes, default=0)
        self._fixed: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    def begin(self) -> Tensor:
        return self.kernel.scratch(self._filters)

    def end(self, scratch: Tensor) -> None:
        """torch's allocator keeps the memory for the next step."""

    def run(
        self,
        stage: int,
        scratch: Tensor,
        inputs: Sequence[Tensor | None],
        outputs: Sequence[Tensor | None],
    ) -> None:
        kernel, (shared, zeros, waste) = self.kernel, self._on_this_stream()
        ports = [
            Rows(zeros if place < len(inputs) else waste, 0, 0)
            if tensor is None
            else rows(tensor, len(slot.outer), 0 if slot.shared else self.rank)
            for place, (slot, tensor) in enumerate(
                zip(self.ports[stage], (*inputs, *outputs), strict=True)
            )
        ]
        for first, count in _pieces(self._filters, self._width):
            piece = scratch.data_ptr() + first * kernel.facts["scratch_bytes"]
            words = [1, count, piece, shared.data_ptr()]
            for tensor, along, across in ports:
                words += [tensor.data_ptr() + first * across, along, across]
            driver.launch(kernel.device, kernel.stages[stage], count, words)

    def _on_this_stream(self) -> tuple[Tensor, Tensor, Tensor]:
        """The shared area, a row of zeros and a row for waste. Another stream may lag behind."""
        kernel = self.kernel
        if (stream := driver.current_stream(kernel.device)) not in self._fixed:
            zeros, waste = kernel.bytes(self._largest_row).zero_(), kernel.bytes(self._largest_row)
            self._fixed[stream] = kernel.shared_area([]), zeros, waste
        return self._fixed[stream]


def _pieces(total: int, size: int) -> Iterator[tuple[int, int]]:
    return ((start, min(size, total - start)) for start in range(0, total, size))
