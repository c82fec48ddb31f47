"""Which target serves a device, and the kernels that this process holds."""

import torch

from torch_riukf._core.devices import HOST
from torch_riukf.backends.targets.cpu.target import CpuKernels
from torch_riukf.backends.targets.cuda import emit, trust
from torch_riukf.backends.targets.cuda.target import CudaKernels
from torch_riukf.backends.targets.kernels import Kernels
from torch_riukf.backends.trace import whole
from torch_riukf.backends.trace.graph import Graph
from torch_riukf.backends.trace.tracing import exclusively

_MOST_LOADED = 64

_known: dict[tuple[str, torch.device], Kernels] = {}


def has_target(device: torch.device, *graphs: Graph) -> bool:
    """Whether kernels can run on the device itself, for these graphs, as far as is known yet."""
    return device == HOST or (trust.may_use(device) and all(map(emit.fits, graphs)))


def kernels_of(graph: Graph, device: torch.device) -> Kernels:
    """Graphs that are equal share their kernels."""
    if (found := _known.get(key := (graph.digest, device))) is None:
        with exclusively():
            if (found := _known.get(key)) is None:
                found = CpuKernels(graph) if device == HOST else CudaKernels(graph, device)
                _known[key] = found
            for oldest in list(_known)[:-_MOST_LOADED]:
                del _known[oldest]
    return found


def known() -> list[Kernels]:
    """Those that have been asked for, the oldest first."""
    return list(_known.values())


def forget() -> None:
    """Drop what is in memory, so that a new model is traced, and reads the disk cache or builds."""
    whole.forget()
    _known.clear()
