"""Runs a CPU kernel of several stages, one stage at a time.

A stage takes some tens of microseconds, so its arguments are prepared beforehand where possible.
"""

import array
import math
from collections.abc import Sequence

from torch import Tensor

from torch_riukf.backends.targets.cpu.emit import HEADER, SCRATCH
from torch_riukf.backends.targets.cpu.kernel import CpuKernel
from torch_riukf.backends.targets.cpu.launch import (
    AlignedBuffer,
    execute,
    make_shared_buffer,
    thread_count,
)
from torch_riukf.backends.targets.strided_rows import as_strided_rows
from torch_riukf.backends.trace.graph import Slot


class CpuStageLauncher:
    """The `StageLauncher` of a kernel on the CPU. It reuses the scratch buffers."""

    def __init__(
        self, kernel: CpuKernel, batch: tuple[int, ...], ports: Sequence[Sequence[Slot]]
    ) -> None:
        self.kernel, self.rank, self.ports = kernel, len(batch), ports
        filters = math.prod(batch)
        self._blocks = -(-filters // kernel.lanes)
        self._work = self._blocks * kernel.operations / len(kernel.stages)
        self._threads = thread_count(kernel, filters, self._work)
        self._shared, self._free_buffers = make_shared_buffer(kernel, []), list[AlignedBuffer]()
        self._calls, largest = [], 0
        for slots in ports:
            words = [1, filters, 0, 0, self._shared.address, kernel.segments, 0]
            for slot in slots:
                row = math.prod(slot.own) * slot.dtype.itemsize
                words += [0, row * filters if slot.outer else 0, 0 if slot.shared else row]
                largest = max(largest, row)
            self._calls.append(array.array("q", words))
        self._zeros, self._discard = AlignedBuffer(largest), AlignedBuffer(largest)

    def begin(self) -> AlignedBuffer:
        try:
            return self._free_buffers.pop()
        except IndexError:
            return AlignedBuffer(self._blocks * self.kernel.scratch_bytes)

    def end(self, scratch: AlignedBuffer) -> None:
        self._free_buffers.append(scratch)

    def run(
        self,
        stage: int,
        scratch: AlignedBuffer,
        inputs: Sequence[Tensor | None],
        outputs: Sequence[Tensor | None],
    ) -> None:
        call, word, keep_alive = self._calls[stage][:], HEADER, [self, scratch, inputs, outputs]
        call[SCRATCH] = scratch.address
        for tensor in inputs:
            if tensor is None:
                call[word], call[word + 1], call[word + 2] = self._zeros.address, 0, 0
            elif tensor.is_contiguous():
                call[word] = tensor.data_ptr()
            else:
                slot = self.ports[stage][(word - HEADER) // 3]
                rank = 0 if slot.shared else self.rank
                tensor, call[word + 1], call[word + 2] = as_strided_rows(
                    tensor, len(slot.outer), rank
                )
                call[word] = tensor.data_ptr()
                keep_alive.append(tensor)
            word += 3
        for tensor in outputs:
            if tensor is None:
                call[word], call[word + 1], call[word + 2] = self._discard.address, 0, 0
            else:
                call[word] = tensor.data_ptr()
            word += 3
        execute(self.kernel.stages[stage], call, self._threads, self._work, keep_alive)
