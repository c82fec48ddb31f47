"""The CPU as a target."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_riukf._core.devices import HOST
from torch_riukf.backends.problem import FlatResults
from torch_riukf.backends.program.schedule import Schedule
from torch_riukf.backends.targets import compiler
from torch_riukf.backends.targets.blueprint import slowness
from torch_riukf.backends.targets.cpu.emit import SEGMENT, Emitter
from torch_riukf.backends.targets.cpu.host import host
from torch_riukf.backends.targets.cpu.kernel import Kernel
from torch_riukf.backends.targets.cpu.launch import Launch, shared_area
from torch_riukf.backends.targets.cpu.stages import StageLauncher
from torch_riukf.backends.targets.kernels import Extent, Facts, Kernels
from torch_riukf.backends.trace.graph import Graph, Slot


class CpuKernels(Kernels):
    def __init__(self, graph: Graph) -> None:
        super().__init__(graph, HOST, SEGMENT)
        self._widest = host().vector_bytes // graph.dtype.itemsize

    def scan(
        self, kernel: Kernel, carry: Sequence[Tensor], inputs: Sequence[Tensor], extent: Extent
    ) -> FlatResults:
        launch = Launch(kernel, self.graph, carry, inputs, extent)
        launch.run()
        return launch.carry, launch.outputs

    def stages(
        self, kernel: Kernel, batch: tuple[int, ...], ports: Sequence[Sequence[Slot]]
    ) -> StageLauncher:
        return StageLauncher(kernel, batch, ports)

    def lanes(self, filters: int) -> int:
        """Idle lanes cost cache, and wide divisions and roots are slow."""
        return 1 if filters == 1 else min(4, self._widest) if filters <= 4 else self._widest

    def seconds(self, filters: int, lanes: int | None = None) -> float:
        lanes = lanes or self.lanes(filters)
        blocks, each = -(-filters // lanes), 0.25e-9 + 0.3e-9 * lanes / self._widest
        return slowness() * self.operations * each * blocks / min(torch.get_num_threads(), blocks)

    def _setting(self) -> object:
        return host()

    def _compile(
        self, plan: Schedule, lanes: int, advance: Callable[[float], None]
    ) -> tuple[Facts, bytes]:
        return _compile(plan, lanes, advance)

    def _compile_seconds(self) -> float:
        return self.blueprint.compile_seconds(compiler.cores())

    def _load(self, facts: Facts, code: bytes) -> Kernel:
        return Kernel(facts, code)


def shared_values(plan: Schedule, inputs: Sequence[Tensor]) -> np.ndarray:
    """The bytes of a schedule's shared area, given its shared inputs."""
    facts, code = _compile(plan._replace(stages=[]), 1, lambda share: None)
    return shared_area(Kernel(facts | {"operations": 0}, code), inputs).bytes


def _compile(plan: Schedule, lanes: int, advance: Callable[[float], None]) -> tuple[Facts, bytes]:
    emitter = Emitter(plan, lanes, host().processor)
    objects = compiler.compile_all(emitter.modules(), host().machine, advance)
    facts = {
        "lanes": lanes,
        "scratch_bytes": emitter.scratch_bytes,
        "shared_bytes": emitter.shared_bytes,
        "segments": len(emitter.segments),
        "stages": len(plan.stages),
        "sizes": list(map(len, objects)),
    }
    return facts, b"".join(objects)
