"""Runs a CPU kernel on tensors, over several threads."""

import array
import contextlib
import ctypes
import functools
import math
import os
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf.backends.program.scalars import DTYPES
from torch_riukf.backends.targets.cpu.emit import NEXT_FILTER, SCRATCH, STOP
from torch_riukf.backends.targets.cpu.kernel import CpuKernel
from torch_riukf.backends.targets.kernels import ScanRange
from torch_riukf.backends.targets.strided_rows import as_strided_rows
from torch_riukf.backends.trace.graph import Graph

# Work, counted in vector instructions. Two billion take about a second.
_MIN_WORK_PER_THREAD = 200_000
_MIN_INTERRUPTIBLE_WORK = 1_000_000_000

_IMPORTING_PID = os.getpid()


class AlignedBuffer:
    """Working memory, aligned for the widest vectors."""

    def __init__(self, size: int) -> None:
        memory = np.zeros(size + 128, np.uint8)
        self.bytes = memory[-memory.ctypes.data % 128 :]
        self.address = self.bytes.ctypes.data


def make_shared_buffer(kernel: CpuKernel, tensors: Sequence[Tensor]) -> AlignedBuffer:
    """Compute what all filters have in common, from the graph's shared inputs."""
    buffer, dense = AlignedBuffer(kernel.shared_bytes), [tensor.contiguous() for tensor in tensors]
    words = [0, 0, 0, buffer.address, buffer.address, kernel.segments, 0]
    call = array.array("q", words + [word for t in dense for word in (t.data_ptr(), 0, 0)])
    kernel.setup(call.buffer_info()[0])
    return buffer


class Launch:
    """A kernel of one stage bound to its tensors. It allocates the results, and `run` fills them.

    With `in_place`, the next carry overwrites `carry`.
    """

    def __init__(
        self,
        kernel: CpuKernel,
        graph: Graph,
        carry: Sequence[Tensor],
        inputs: Sequence[Tensor],
        scan_range: ScanRange,
        in_place: bool = False,
    ) -> None:
        length, batch, reverse = scan_range
        rank, filters = len(batch), math.prod(batch)
        self.carry = list(carry) if in_place else [empty(t.shape, t.dtype) for t in carry]
        self.outputs = [
            empty((length, *batch, *port.operand.shape[rank:]), port.operand.dtype)
            for port in graph.outputs
        ]
        pairs = list(zip(graph.inputs, inputs, strict=True))
        # Each entry keeps alive the copy that it may point into.
        self._ports = [
            *[as_strided_rows(tensor, 0, rank) for tensor in carry],
            *[as_strided_rows(tensor, 1, rank) for port, tensor in pairs if not port.shared],
            *[as_strided_rows(tensor, 0, rank) for tensor in self.carry],
            *[as_strided_rows(tensor, 1, rank) for tensor in self.outputs],
        ]
        self.work = -(-filters // kernel.lanes) * length * kernel.operations
        self.threads = thread_count(kernel, filters, self.work)
        self._shared = make_shared_buffer(kernel, [tensor for port, tensor in pairs if port.shared])
        self._scratch = AlignedBuffer(self.threads * kernel.scratch_bytes)
        words = [length, filters, 0, 0, self._shared.address, kernel.segments, 0]
        for tensor, outer_stride, batch_stride in self._ports:
            start = tensor.data_ptr() + (outer_stride * (length - 1) if reverse else 0)
            words += [start, -outer_stride if reverse else outer_stride, batch_stride]
        self.kernel, self.call = kernel, array.array("q", words)

    def run(self) -> None:
        self.call[NEXT_FILTER], self.call[SCRATCH] = 0, self._scratch.address
        execute(self.kernel.stages[0], self.call, self.threads, self.work, self)


def thread_count(kernel: CpuKernel, filters: int, work: float) -> int:
    """Return how many threads are worth using for `work` vector instructions."""
    return min(
        torch.get_num_threads(), -(-filters // kernel.lanes), 1 + int(work / _MIN_WORK_PER_THREAD)
    )


def execute(entry: Any, call: array.array, threads: int, work: float, keep_alive: object) -> None:
    """Run a kernel's entry point. `keep_alive` holds all the memory that `call` points into."""
    address = call.buffer_info()[0]
    if work < _MIN_INTERRUPTIBLE_WORK and threads == 1:
        entry(address)
    elif work < _MIN_INTERRUPTIBLE_WORK and (team := _openmp_team()) is not None:
        team(entry, ctypes.c_void_p(address), threads, 0)
    else:
        # Python sees Ctrl-C only in its own code, so here the calling thread just waits. Each
        # worker holds on to the memory until it has stopped.
        workers = [
            threading.Thread(target=lambda *_: entry(address), args=(call, keep_alive))
            for _ in range(threads)
        ]
        try:
            for worker in workers:
                worker.start()
            for worker in workers:
                while worker.is_alive():
                    worker.join(0.1)
        except BaseException:
            call[STOP] = 1
            raise


def _openmp_team() -> Any:
    """Return the call that runs a function on torch's OpenMP threads, or None if there is none.

    Those threads spin for some milliseconds after an operation, and would slow any others down.
    They do not survive a fork.
    """
    return _gomp_parallel() if os.getpid() == _IMPORTING_PID else None


@functools.cache
def _gomp_parallel() -> Any:
    with contextlib.suppress(OSError, AttributeError):
        return ctypes.CDLL(torch_internals.EXTENSION_PATH).GOMP_parallel
    return None


def empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Allocate an uninitialised CPU tensor, in huge pages if it is large."""
    if math.prod(shape) < 2**20:
        return torch.empty(shape, dtype=dtype, device="cpu")
    # NumPy asks for huge pages. Faulting in small ones would cost as much as the filtering.
    size = math.prod(shape)
    memory = np.empty(size + 64, DTYPES[dtype])
    start = -memory.ctypes.data % 64 // memory.itemsize
    return torch.from_numpy(memory[start : start + size].reshape(shape))
