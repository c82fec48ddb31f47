"""Runs a kernel on CUDA tensors. Nothing here waits for the device.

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
from torch_riukf.backends.targets.kernels import KernelMetadata, ScanRange
from torch_riukf.backends.targets.strided_rows import StridedRows, as_strided_rows
from torch_riukf.backends.trace.graph import Graph, Slot

_THREADS_PER_MULTIPROCESSOR = 1024
_BYTES_PER_SECOND = 6e9  # between the memory and one multiprocessor


class LaunchLimits(NamedTuple):
    """The limits of one launch. A launch still takes at least one warp through one step."""

    # A display's watchdog ends a launch after about 2 s, and the estimate is rough.
    seconds: float = 0.05
    memory_share: float = 0.25  # of what is free


limits = LaunchLimits()


def step_seconds(operations: float, dtype: torch.dtype, filters: int, gpu: driver.GpuInfo) -> float:
    """Estimate the time of one step.

    This is a guess from counts on an emulator and from published rates. It is fitted to no GPU.
    """
    # A few threads wait for their own results. Many wait for memory, since each operation comes
    # with about 1.3 loads and stores.
    memory_seconds = 1.3 * dtype.itemsize / _BYTES_PER_SECOND * filters / gpu.multiprocessors
    return operations * max(8e-9, memory_seconds)


class CudaKernel:
    """A module that has been loaded on a device."""

    def __init__(
        self, graph: Graph, metadata: KernelMetadata, ptx: bytes, device: torch.device
    ) -> None:
        self.graph, self.metadata, self.device = graph, metadata, device
        names = [f"stage{k}" for k in range(graph.stages)]
        self.setup, *self.stages = driver.load(device, ptx, ["setup", *names])

    def seconds(self, filters: int) -> float:
        gpu = driver.gpu_info(self.device)
        return step_seconds(self.metadata["operations"], self.graph.dtype, filters, gpu)

    def filters_per_launch(self, filters: int) -> int:
        """Return how many filters a launch takes: whole warps, within the device and `limits`."""
        count = min(
            filters, _THREADS_PER_MULTIPROCESSOR * driver.gpu_info(self.device).multiprocessors
        )
        memory = int(limits.memory_share * driver.free_bytes(self.device))
        count = min(count, memory // self.metadata["scratch_bytes"])
        while count > WARP and self.seconds(count) > max(limits.seconds, self.seconds(WARP)):
            count //= 2
        return -(-max(count, 1) // WARP) * WARP

    def allocate(self, count: int) -> Tensor:
        return torch.empty(count, dtype=torch.uint8, device=self.device)

    def scratch(self, filters: int) -> Tensor:
        return self.allocate(-(-filters // WARP) * WARP * self.metadata["scratch_bytes"])

    def make_shared_buffer(self, tensors: Sequence[Tensor]) -> Tensor:
        """Compute what all filters have in common, from the graph's shared inputs."""
        buffer = self.allocate(self.metadata["shared_bytes"])
        for offset, tensor in zip(self.metadata["shared_inputs"], tensors, strict=True):
            target = buffer[offset : offset + tensor.nbytes]
            target.view(tensor.dtype).view(tensor.shape).copy_(tensor.detach())
        driver.launch(self.device, self.setup, 1, [1, 1, buffer.data_ptr(), buffer.data_ptr()])
        return buffer


def scan(
    kernel: CudaKernel, carry: Sequence[Tensor], inputs: Sequence[Tensor], scan_range: ScanRange
) -> FlatResults:
    """Run a kernel of one stage in launches that are cut by filters and by steps.

    Between launches, the carry is kept in the tensors of the results.
    """
    (length, batch, reverse), graph, device = scan_range, kernel.graph, kernel.device
    rank, filters = len(batch), math.prod(batch)
    next_carry = [torch.empty(t.shape, dtype=t.dtype, device=device) for t in carry]
    outputs = [
        torch.empty((length, *batch, *operand.shape[rank:]), dtype=operand.dtype, device=device)
        for operand in [port.operand for port in graph.outputs]
    ]
    pairs = list(zip(graph.inputs, inputs, strict=True))
    start, end = (
        [as_strided_rows(tensor, 0, rank) for tensor in group] for group in (carry, next_carry)
    )
    input_rows = [as_strided_rows(tensor, 1, rank) for port, tensor in pairs if not port.shared]
    output_rows = [as_strided_rows(tensor, 1, rank) for tensor in outputs]

    shared = kernel.make_shared_buffer([tensor for port, tensor in pairs if port.shared])
    width = kernel.filters_per_launch(filters)
    scratch, steps_per_launch = (
        kernel.scratch(width),
        max(1, int(limits.seconds / kernel.seconds(width))),
    )
    for first, count in _chunks(filters, width):
        for done, steps in _chunks(length, steps_per_launch):
            time, direction = (length - 1 - done, -1) if reverse else (done, 1)
            words = [steps, count, scratch.data_ptr(), shared.data_ptr()]
            for tensor, outer_stride, batch_stride in (
                *(end if done else start),
                *input_rows,
                *end,
                *output_rows,
            ):
                words += [
                    tensor.data_ptr() + time * outer_stride + first * batch_stride,
                    direction * outer_stride,
                    batch_stride,
                ]
            driver.launch(device, kernel.stages[0], count, words)
    return next_carry, outputs


class CudaStageLauncher:
    """The `StageLauncher` of a kernel on a CUDA device."""

    def __init__(
        self, kernel: CudaKernel, batch: tuple[int, ...], ports: Sequence[Sequence[Slot]]
    ) -> None:
        self.kernel, self.rank, self.ports = kernel, len(batch), ports
        self._filters = math.prod(batch)
        self._width = kernel.filters_per_launch(self._filters)
        sizes = [math.prod(slot.own) * slot.dtype.itemsize for slots in ports for slot in slots]
        self._largest_row = max(sizes, default=0)
        self._buffers_by_stream: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    def begin(self) -> Tensor:
        return self.kernel.scratch(self._filters)

    def end(self, scratch: Tensor) -> None:
        """Do nothing, because torch's allocator keeps the memory for the next step."""

    def run(
        self,
        stage: int,
        scratch: Tensor,
        inputs: Sequence[Tensor | None],
        outputs: Sequence[Tensor | None],
    ) -> None:
        kernel, (shared, zeros, discard) = self.kernel, self._stream_buffers()
        ports = [
            StridedRows(zeros if position < len(inputs) else discard, 0, 0)
            if tensor is None
            else as_strided_rows(tensor, len(slot.outer), 0 if slot.shared else self.rank)
            for position, (slot, tensor) in enumerate(
                zip(self.ports[stage], (*inputs, *outputs), strict=True)
            )
        ]
        for first, count in _chunks(self._filters, self._width):
            address = scratch.data_ptr() + first * kernel.metadata["scratch_bytes"]
            words = [1, count, address, shared.data_ptr()]
            for tensor, outer_stride, batch_stride in ports:
                words += [tensor.data_ptr() + first * batch_stride, outer_stride, batch_stride]
            driver.launch(kernel.device, kernel.stages[stage], count, words)

    def _stream_buffers(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the shared buffer, a row of zeros, and a row for discarded outputs.

        Each stream has its own, because another stream may not have filled them yet.
        """
        kernel = self.kernel
        if (stream := driver.current_stream(kernel.device)) not in self._buffers_by_stream:
            zeros, discard = (
                kernel.allocate(self._largest_row).zero_(),
                kernel.allocate(self._largest_row),
            )
            self._buffers_by_stream[stream] = kernel.make_shared_buffer([]), zeros, discard
        return self._buffers_by_stream[stream]


def _chunks(total: int, size: int) -> Iterator[tuple[int, int]]:
    """Yield the start and the length of each chunk of at most `size`."""
    return ((start, min(size, total - start)) for start in range(0, total, size))
