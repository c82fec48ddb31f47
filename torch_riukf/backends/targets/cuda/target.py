"""CUDA's implementation of `KernelSet`, and the compilation of LLVM IR to PTX."""

import hashlib
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.errors import DeviceError
from torch_riukf.backends.problem import FlatResults
from torch_riukf.backends.program.schedule import ProgramSchedule
from torch_riukf.backends.targets import compiler, disk_cache
from torch_riukf.backends.targets.cuda import device_status, driver, launch
from torch_riukf.backends.targets.cuda.emit import MAX_SEGMENT_NODES, CudaEmitter
from torch_riukf.backends.targets.cuda.launch import CudaKernel, CudaStageLauncher
from torch_riukf.backends.targets.kernels import KernelMetadata, KernelSet, ScanRange
from torch_riukf.backends.targets.progress import Progress
from torch_riukf.backends.trace.graph import Graph, Slot

# A driver compiles PTX for any newer card, and refuses a newer version of PTX than it knows.
# Kernels need nothing recent, so one text serves every card and driver that torch runs on.
_ARCHITECTURE, _PTX_VERSION = "sm_50", "+ptx60"

_DRIVER_SECONDS = 3e-4  # to compile one operation of a step, as `ptxas` takes

logger = logging.getLogger("torch_riukf")


def to_ptx(text: str, on_progress: Callable[[float], None]) -> bytes:
    return compiler.compile_all([(text, 1.0)], _machine, on_progress, assembly=True)[0]


def _machine() -> Any:
    """Create LLVM's target machine for PTX."""
    llvm = compiler.llvm_binding()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    except RuntimeError as error:
        raise DeviceError(f"this build of llvmlite cannot write PTX ({error})") from error
    return target.create_target_machine(_ARCHITECTURE, _PTX_VERSION, opt=2, codemodel="small")


class CudaKernelSet(KernelSet):
    """A graph's kernel on a CUDA device. Its `code` is PTX, and building that needs no device."""

    def __init__(self, graph: Graph, device: torch.device) -> None:
        super().__init__(graph, device, MAX_SEGMENT_NODES)

    def scan(
        self,
        kernel: CudaKernel,
        carry: Sequence[Tensor],
        inputs: Sequence[Tensor],
        scan_range: ScanRange,
    ) -> FlatResults:
        return launch.scan(kernel, carry, inputs, scan_range)

    def stages(
        self, kernel: CudaKernel, batch: tuple[int, ...], ports: Sequence[Sequence[Slot]]
    ) -> CudaStageLauncher:
        return CudaStageLauncher(kernel, batch, ports)

    def seconds(self, filters: int, lanes: int | None = None) -> float:
        gpu = driver.gpu_info(self.device)
        return launch.step_seconds(self.operations, self.graph.dtype, filters, gpu)

    def price(self, filters: int, budget: float) -> float:
        # The forward and the backward kernel share the self-test.
        waits = device_status.pending_selftest_seconds(self.device) / 2 + self._driver_seconds()
        return waits + super().price(filters, budget - 2 * waits)

    def _driver_seconds(self) -> float:
        """Estimate the time in which the driver compiles the PTX. It has a cache of its own."""
        if self.is_built:
            return 0.0
        known = disk_cache.read(self._timing_key())
        return _DRIVER_SECONDS * self.operations if known is None else float(known)

    def _timing_key(self) -> str:
        card = hashlib.sha256(repr(driver.gpu_info(self.device)).encode()).hexdigest()[:16]
        return f"{self._cache_key(1)}-{card}"

    def get(self, filters: int, steps: int) -> CudaKernel:
        device_status.ensure_tested(self.device)
        return super().get(filters, steps)

    def _target_key(self) -> object:
        return _ARCHITECTURE, _PTX_VERSION

    def _compile(
        self, schedule: ProgramSchedule, lanes: int, on_progress: Callable[[float], None]
    ) -> tuple[KernelMetadata, bytes]:
        emitter = CudaEmitter(schedule)
        names = ("scratch_bytes", "shared_bytes", "shared_inputs")
        return {name: getattr(emitter, name) for name in names}, to_ptx(emitter.text(), on_progress)

    def _compile_seconds(self) -> float:
        return self.build_plan.compile_seconds(1)

    def _load(self, metadata: KernelMetadata, code: bytes) -> CudaKernel:
        began = time.perf_counter()
        with Progress(f"waiting for the driver to compile a kernel for {self.device}"):
            kernel = CudaKernel(self.graph, metadata, code, self.device)
        logger.info("the driver took %.1f s for a kernel", seconds := time.perf_counter() - began)
        # Only a second load shows whether the driver's cache has kept the result.
        is_first = disk_cache.read(self._timing_key()) is None
        disk_cache.write(self._timing_key(), str(0.0 if is_first else seconds).encode())
        return kernel
