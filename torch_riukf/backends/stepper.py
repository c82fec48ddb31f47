"""A fused kernel bound once to small buffers, for live use."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor
from torch_riukf._core.tree import flatten, unflatten
from torch_riukf.backends import fused
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.targets.cpu.launch import Launch
from torch_riukf.backends.targets.kernels import ScanRange

_EXPECTED_SAMPLES = 10**7


class Stepper:
    """Takes one step per `advance`, with the captured tensors as they were when it was made.

    `carry`, `inputs` and `outputs` have the step's own structure, with NumPy arrays that lead
    with the batch in place of tensors. Write the inputs, advance, and read the others.
    """

    def __init__(self, problem: Problem, plan: fused.FusedPlan) -> None:
        (carry, carry_layout), (inputs, layout) = flatten(problem.carry), flatten(problem.inputs)
        carry, inputs = [_own_copy(t) for t in carry], [_own_copy(t) for t in inputs]
        given = plan.inputs(problem, inputs, [*map(_own_copy, plan.trace.tensors(plan.behaviour))])
        kernel = plan.forward.get(math.prod(problem.batch), _EXPECTED_SAMPLES)
        graph = plan.trace.forward
        launch = Launch(kernel, graph, carry, given, ScanRange(1, problem.batch), in_place=True)
        self.carry = unflatten([t.numpy() for t in carry], carry_layout)
        self.inputs = unflatten([t[0].numpy() for t in inputs], layout)
        self.outputs = unflatten([t[0].numpy() for t in launch.outputs], plan.trace.outputs)
        self.advance = launch.run


def _own_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def write_sample(buffers: Any, value: Any, may_lack: bool) -> bool:
    """Copy a sample into the kernel's buffers, if it has exactly their layout."""
    if type(buffers) is np.ndarray:
        if isinstance(value, Tensor):
            value = (
                value.numpy(force=True)
                if value.requires_grad or not value.is_cpu
                else value.numpy()
            )
        elif type(value) is not np.ndarray:
            if value is None or isinstance(value, Mapping | np.ma.MaskedArray):
                return False
            value = np.asarray([value] if isinstance(value, int | float) else value)
        if value.dtype != buffers.dtype and (
            buffers.dtype.kind != "f" or value.dtype.kind not in "fiub"
        ):
            return False
        if value.shape != buffers.shape:
            return False
        buffers[...] = value
        return True
    if buffers is None or not isinstance(value, Mapping):
        return buffers is value
    if not (value.keys() <= buffers.keys() if may_lack else value.keys() == buffers.keys()):
        return False
    for name, buffer in buffers.items():
        if name not in value:
            buffer.fill(np.nan)
        elif not write_sample(buffer, value[name], False):
            return False
    return True


def as_tensors(value: Any) -> Any:
    """Copy a tree of NumPy buffers to tensors."""
    if isinstance(value, dict):
        return {name: as_tensors(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return type(value)(*map(as_tensors, value))
    return as_tensor(value, "a result")
