"""Running a kernel of several stages, one stage at a time.

A stage takes some tens of microseconds, so all that can be is worked out beforehand.
"""

import array
import math
from collections.abc import Sequence

from torch import Tensor

from torch_riukf.backends.targets.cpu.emit import HEADER, SCRATCH
from torch_riukf.backends.targets.cpu.kernel import Kernel
from torch_riukf.backends.targets.cpu.launch import Area, execute, shared_area, threads_for
from torch_riukf.backends.targets.rows import rows
from torch_riukf.backends.trace.graph import Slot


class StageLauncher:
    """The `Stages` of a kernel on the CPU."""

    def __init__(
        self, kernel: Kernel, batch: tuple[int, ...], ports: Sequence[Sequence[Slot]]
    ) -> None:
        self.kernel, self.rank, self.ports = kernel, len(batch), ports
        filters = math.prod(batch)
        self._blocks = -(-filters // kernel.lanes)
        self._work = self._blocks * kernel.operations / len(kernel.stages)
        self._threads = threads_for(kernel, filters, self._work)
        self._shared, self._spare = shared_area(kernel, []), list[Area]()
        self._calls, largest = [], 0
        for slots in ports:
            words = [1, filters, 0, 0, self._shared.address, kernel.segments, 0]
            for slot in slots:
                row = math.prod(slot.own) * slot.dtype.itemsize
                words += [0, row * filters if slot.outer else 0, 0 if slot.shared else row]
                largest = max(largest, row)
            self._calls.append(array.array("q", words))
        self._zeros, self._waste = Area(largest), Area(largest)

    def begin(self) -> Area:
        try:
            return self._spare.pop()
        except IndexError:
            return Area(self._blocks * self.kernel.scratch_bytes)

    def end(self, scratch: Area) -> None:
        self._spare.append(scratch)

    def run(
        self,
        stage: int,
        scratch: Area,
        inputs: Sequence[Tensor | None],
        outputs: Sequence[Tensor | None],
    ) -> None:
        call, word, held = self._calls[stage][:], HEADER, [self, scratch, inputs, outputs]
        call[SCRATCH] = scratch.address
        for tensor in inputs:
            if tensor is None:
                call[word], call[word + 1], call[word + 2] = self._zeros.address, 0, 0
            elif tensor.is_contiguous():
                call[word] = tensor.data_ptr()
            else:
                slot = self.ports[stage][(word - HEADER) // 3]
                rank = 0 if slot.shared else self.rank
                tensor, call[word + 1], call[word + 2] = rows(tensor, len(slot.outer), rank)
                call[word] = tensor.data_ptr()
                held.append(tensor)
            word += 3
        for tensor in outputs:
            if tensor is None:
                call[word], call[word + 1], call[word + 2] = self._waste.address, 0, 0
            else:
                call[word] = tensor.data_ptr()
            word += 3
        execute(self.kernel.stages[stage], call, self._threads, self._work, held)
