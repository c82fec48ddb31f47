"""A CUDA device as a target."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.errors import DeviceError
from torch_riukf.backends.problem import FlatResults
from torch_riukf.backends.program.schedule import Schedule
from torch_riukf.backends.targets import compiler
from torch_riukf.backends.targets.cuda import driver, launch, trust
from torch_riukf.backends.targets.cuda.emit import SEGMENT, Emitter
from torch_riukf.backends.targets.cuda.launch import Kernel, StageLauncher
from torch_riukf.backends.targets.kernels import Extent, Facts, Kernels
from torch_riukf.backends.trace.graph import Graph, Slot

# A driver compiles PTX for any newer card, and refuses a newer version of PTX than it knows.
# Kernels need nothing recent, so one text serves every card and driver that torch runs on.
_ARCHITECTURE, _PTX_VERSION = "sm_50", "+ptx60"

_WITH_THE_DRIVER = 4.0  # the time of LLVM and then the driver's compiler, over LLVM's alone


def to_ptx(text: str, advance: Callable[[float], None]) -> bytes:
    return compiler.compile_all([(text, 1.0)], _machine, advance, assembly=True)[0]


def _machine() -> Any:
    llvm = compiler.binding()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    except RuntimeError as error:
        raise DeviceError(f"this build of llvmlite cannot write PTX ({error})") from error
    return target.create_target_machine(_ARCHITECTURE, _PTX_VERSION, opt=2, codemodel="small")


class CudaKernels(Kernels):
    """Its `code` is PTX, and needs no device."""

    def __init__(self, graph: Graph, device: torch.device) -> None:
        super().__init__(graph, device, SEGMENT)

    def scan(
        self, kernel: Kernel, carry: Sequence[Tensor], inputs: Sequence[Tensor], extent: Extent
    ) -> FlatResults:
        return launch.scan(kernel, carry, inputs, extent)

    def stages(
        self, kernel: Kernel, batch: tuple[int, ...], ports: Sequence[Sequence[Slot]]
    ) -> StageLauncher:
        return StageLauncher(kernel, batch, ports)

    def seconds(self, filters: int, lanes: int | None = None) -> float:
        card = driver.card(self.device)
        return launch.step_seconds(self.operations, self.graph.dtype, filters, card)

    def price(self, filters: int, budget: float) -> float:
        # The forward and the backward kernel share the self-test.
        trial = trust.seconds_to_earn(self.device) / 2
        return trial + super().price(filters, budget - 2 * trial)

    def get(self, filters: int, steps: int) -> Kernel:
        trust.require(self.device)
        return super().get(filters, steps)

    def _setting(self) -> object:
        return _ARCHITECTURE, _PTX_VERSION

    def _compile(
        self, plan: Schedule, lanes: int, advance: Callable[[float], None]
    ) -> tuple[Facts, bytes]:
        emitter = Emitter(plan)
        names = ("scratch_bytes", "shared_bytes", "shared_inputs")
        return {name: getattr(emitter, name) for name in names}, to_ptx(emitter.text(), advance)

    def _compile_seconds(self) -> float:
        return _WITH_THE_DRIVER * self.blueprint.compile_seconds(1)

    def _load(self, facts: Facts, code: bytes) -> Kernel:
        return Kernel(self.graph, facts, code, self.device)
