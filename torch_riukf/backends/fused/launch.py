"""Running a kernel on tensors, over several threads."""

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

from torch_riukf.backends.fused.emit import NEXT_SCRATCH, STOP
from torch_riukf.backends.fused.graph import Graph
from torch_riukf.backends.fused.kernel import Kernel
from torch_riukf.backends.fused.program import DTYPES

# Work, counted in numbers written per lane. Three billion take about a second.
_WORTH_A_THREAD = 1_000_000
_NEEDS_WATCHING = 1_000_000_000

_FIRST_PROCESS = os.getpid()


class Launch:
    """A kernel bound to its tensors. The results are made here, and filled in by `run`.

    `carry` leads with `batch`, and `inputs` with `(length, *batch)`.
    """

    def __init__(
        self,
        kernel: Kernel,
        graph: Graph,
        carry: Sequence[Tensor],
        inputs: Sequence[Tensor],
        length: int,
        batch: tuple[int, ...],
        reverse: bool,
        in_place: bool = False,
    ) -> None:
        rank, filters = len(batch), math.prod(batch)
        self.carry = list(carry) if in_place else [_empty(t.shape, t.dtype) for t in carry]
        self.outputs = [_empty((length, *batch, *o.shape[rank:]), o.dtype) for o in graph.outputs]
        # Each entry keeps alive the copy that it may point into.
        self._ports = [
            *[_rows(tensor, 0, rank) for tensor in carry],
            *[_rows(tensor, 1, rank) for tensor in inputs],
            *[_rows(tensor, 0, rank) for tensor in self.carry],
            *[_rows(tensor, 1, rank) for tensor in self.outputs],
        ]
        words = [length, filters, 0, 0, 0]
        for tensor, along, across in self._ports:
            start = tensor.data_ptr() + (along * (length - 1) if reverse else 0)
            words += [start, -along if reverse else along, across]
        self.call = np.array(words, np.int64)
        self.kernel, self.blocks = kernel, -(-filters // kernel.lanes)
        self.work = self.blocks * length * graph.elements

    def run(self) -> None:
        threads = min(torch.get_num_threads(), self.blocks, 1 + self.work // _WORTH_A_THREAD)
        self._scratch = self.kernel.new_scratch(threads)
        self.call[NEXT_SCRATCH] = self._scratch.ctypes.data
        if self.work < _NEEDS_WATCHING and threads == 1:
            self._work()
        elif self.work < _NEEDS_WATCHING and (team := _openmp_team()) is not None:
            team(self.kernel.run, ctypes.c_void_p(self.call.ctypes.data), threads, 0)
        else:
            self._watch(threads)

    def _work(self) -> None:
        self.kernel.run(self.call.ctypes.data)

    def _watch(self, threads: int) -> None:
        """Python sees Ctrl-C only in its own code, so here the calling thread just waits."""
        workers = [threading.Thread(target=self._work) for _ in range(threads)]
        try:
            for worker in workers:
                worker.start()
            for worker in workers:
                while worker.is_alive():
                    worker.join(0.1)
        except BaseException:
            # Each worker holds on to this launch, and so to its tensors, until it has stopped.
            self.call[STOP] = 1
            raise


def _openmp_team() -> Any:
    """The call that runs a function on torch's own threads, if there is one.

    Those spin for some milliseconds after an operation, and would slow any others down. They do
    not survive a fork.
    """
    return _gomp_parallel() if os.getpid() == _FIRST_PROCESS else None


@functools.cache
def _gomp_parallel() -> Any:
    with contextlib.suppress(OSError, AttributeError):
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    return None


def _empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    if math.prod(shape) < 2**20:
        return torch.empty(shape, dtype=dtype, device="cpu")
    # NumPy asks for huge pages. Faulting in small ones would cost as much as the filtering.
    size = math.prod(shape)
    memory = np.empty(size + 64, DTYPES[dtype])
    start = -memory.ctypes.data % 64 // memory.itemsize
    return torch.from_numpy(memory[start : start + size].reshape(shape))


def _rows(tensor: Tensor, time_axes: int, rank: int) -> tuple[Tensor, int, int]:
    """A tensor with one dense row per filter, and its strides in bytes over time and batch."""
    lead, item = time_axes + rank, tensor.element_size()
    if tensor.is_contiguous():
        across = math.prod(tensor.shape[lead:]) * item
        return tensor, math.prod(tensor.shape[1:]) * item * time_axes, across
    shape, strides = tensor.shape, tensor.stride()
    if tensor.requires_grad:
        tensor = tensor.detach()
    # An axis that is only broadcast is not copied out.
    steady = time_axes == 1 and strides[0] == 0
    shared = all(
        n == 1 or step == 0
        for n, step in zip(shape[time_axes:lead], strides[time_axes:lead], strict=True)
    )
    kept = [
        *[1 if steady else shape[0]] * time_axes,
        *([1] * rank if shared else shape[time_axes:lead]),
    ]
    tensor, along, across = _rows(
        tensor.as_strided((*kept, *shape[lead:]), strides).contiguous(), time_axes, rank
    )
    return tensor, 0 if steady else along, 0 if shared else across
