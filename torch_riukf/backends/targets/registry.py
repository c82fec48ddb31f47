"""Picks the target for a device, and holds the kernels that this process has asked for."""

import torch

from torch_riukf._core.devices import HOST
from torch_riukf.backends.targets.cpu.target import CpuKernelSet
from torch_riukf.backends.targets.cuda import device_status, emit
from torch_riukf.backends.targets.cuda.target import CudaKernelSet
from torch_riukf.backends.targets.kernels import KernelSet
from torch_riukf.backends.trace import fused_trace
from torch_riukf.backends.trace.graph import Graph
from torch_riukf.backends.trace.tracing import exclusively

_MAX_KERNEL_SETS = 64

_known: dict[tuple[str, torch.device], KernelSet] = {}


def has_target(device: torch.device, *graphs: Graph) -> bool:
    """Return whether these graphs' kernels can run on the device itself, as far as is known yet."""
    return device == HOST or (
        device_status.may_use(device) and all(map(emit.fits_in_launch, graphs))
    )


def get_kernel_set(graph: Graph, device: torch.device) -> KernelSet:
    """Return the kernel set of a graph on a device. Equal graphs share one."""
    if (found := _known.get(key := (graph.digest, device))) is None:
        with exclusively():
            if (found := _known.get(key)) is None:
                found = CpuKernelSet(graph) if device == HOST else CudaKernelSet(graph, device)
                _known[key] = found
            for oldest in list(_known)[:-_MAX_KERNEL_SETS]:
                del _known[oldest]
    return found


def kernel_sets() -> list[KernelSet]:
    """Return the kernel sets that this process holds, the oldest first."""
    return list(_known.values())


def clear() -> None:
    """Drop the traces and kernels in memory. A new model is then traced, and loaded or built."""
    fused_trace.forget()
    _known.clear()
