"""Running a kernel of several stages, one stage at a time."""

import array
import math
from collections.abc import Sequence

from torch import Tensor

from torch_riukf.backends.targets.cpu.kernel import Kernel
from torch_riukf.backends.targets.cpu.launch import Area, execute, rows, shared_area, threads_for


class StageLauncher:
    """A kernel for one batch shape. Between its stages, a step's values wait in an `Area`."""

    def __init__(self, kernel: Kernel, batch: tuple[int, ...]) -> None:
        self.kernel, self.rank, self.filters = kernel, len(batch), math.prod(batch)
        self._blocks = -(-self.filters // kernel.lanes)
        self._work = self._blocks * kernel.operations / len(kernel.stages)
        self._threads = threads_for(kernel, self.filters, self._work)
        self._shared, self._spare = shared_area(kernel, []), list[Area]()

    def begin(self) -> Area:
        """Working memory for one step."""
        try:
            return self._spare.pop()
        except IndexError:
            return Area(self._blocks * self.kernel.scratch_bytes)

    def end(self, scratch: Area) -> None:
        self._spare.append(scratch)

    def run(self, stage: int, scratch: Area, ports: Sequence[tuple[Tensor, int]]) -> None:
        """`ports` are the stage's inputs and outputs, each with its axes before the batch."""
        words = [1, self.filters, 0, scratch.address, self._shared.address, self.kernel.segments, 0]
        held: list[object] = [self, scratch]
        for tensor, outer in ports:
            tensor, along, across = rows(tensor, outer, self.rank)
            words += (tensor.data_ptr(), along, across)
            held.append(tensor)
        execute(self.kernel.stages[stage], array.array("q", words), self._threads, self._work, held)
