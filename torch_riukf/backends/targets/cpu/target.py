"""The CPU's implementation of `KernelSet`."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_riukf._core.devices import HOST
from torch_riukf.backends.problem import FlatResults
from torch_riukf.backends.program.schedule import ProgramSchedule
from torch_riukf.backends.targets import compiler
from torch_riukf.backends.targets.build_plan import machine_slowdown
from torch_riukf.backends.targets.cpu.emit import MAX_SEGMENT_NODES, CpuEmitter
from torch_riukf.backends.targets.cpu.host import HostCpu, host
from torch_riukf.backends.targets.cpu.kernel import CpuKernel
from torch_riukf.backends.targets.cpu.launch import Launch, make_shared_buffer
from torch_riukf.backends.targets.cpu.stages import CpuStageLauncher
from torch_riukf.backends.targets.kernels import KernelMetadata, KernelSet, ScanRange
from torch_riukf.backends.trace.graph import Graph, Slot


class CpuKernelSet(KernelSet):
    """A graph's kernels for the host's processor."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph, HOST, MAX_SEGMENT_NODES)
        self._widest = host().vector_bytes // graph.dtype.itemsize

    def scan(
        self,
        kernel: CpuKernel,
        carry: Sequence[Tensor],
        inputs: Sequence[Tensor],
        scan_range: ScanRange,
    ) -> FlatResults:
        launch = Launch(kernel, self.graph, carry, inputs, scan_range)
        launch.run()
        return launch.carry, launch.outputs

    def stages(
        self, kernel: CpuKernel, batch: tuple[int, ...], ports: Sequence[Sequence[Slot]]
    ) -> CpuStageLauncher:
        return CpuStageLauncher(kernel, batch, ports)

    def lanes(self, filters: int) -> int:
        """Return 1, 4 or the full width.

        Idle lanes cost cache, and wide divisions and roots are slow.
        """
        return 1 if filters == 1 else min(4, self._widest) if filters <= 4 else self._widest

    def seconds(self, filters: int, lanes: int | None = None) -> float:
        lanes = lanes or self.lanes(filters)
        blocks, instruction_seconds = -(-filters // lanes), 0.25e-9 + 0.3e-9 * lanes / self._widest
        return (
            machine_slowdown()
            * self.operations
            * instruction_seconds
            * blocks
            / min(torch.get_num_threads(), blocks)
        )

    def _target_key(self) -> object:
        return host()

    def _compile(
        self, schedule: ProgramSchedule, lanes: int, on_progress: Callable[[float], None]
    ) -> tuple[KernelMetadata, bytes]:
        return compile_for(host(), schedule, lanes, on_progress)

    def _compile_seconds(self) -> float:
        return self.build_plan.compile_seconds(compiler.cores())

    def _load(self, metadata: KernelMetadata, code: bytes) -> CpuKernel:
        return CpuKernel(metadata, code)


def shared_values(schedule: ProgramSchedule, inputs: Sequence[Tensor]) -> np.ndarray:
    """Compile and run a schedule's setup alone, and return the bytes of its shared buffer."""
    metadata, code = compile_for(host(), schedule._replace(stages=[]), 1, lambda share: None)
    return make_shared_buffer(CpuKernel(metadata | {"operations": 0}, code), inputs).bytes


def compile_for(
    cpu: HostCpu, schedule: ProgramSchedule, lanes: int, on_progress: Callable[[float], None]
) -> tuple[KernelMetadata, bytes]:
    """Compile a schedule for a processor. Return the metadata, and the object files end to end."""
    emitter = CpuEmitter(schedule, lanes, cpu.processor)
    objects = compiler.compile_all(emitter.modules(), cpu.machine, on_progress)
    cpu.check_symbols(objects)
    metadata = {
        "lanes": lanes,
        "scratch_bytes": emitter.scratch_bytes,
        "shared_bytes": emitter.shared_bytes,
        "segments": len(emitter.segments),
        "stages": len(schedule.stages),
        "sizes": list(map(len, objects)),
    }
    return metadata, b"".join(objects)
