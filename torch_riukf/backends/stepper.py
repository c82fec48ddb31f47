"""A fused kernel bound once to small buffers, for live use."""

import math

import torch
from torch import Tensor

from torch_riukf.backends import fused
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.targets.cpu.launch import Launch
from torch_riukf.backends.tree import flatten, unflatten

_EXPECTED_SAMPLES = 10**7


class Stepper:
    """Takes one step per `advance`, with the captured tensors as they were when it was made.

    `carry`, `inputs` and `outputs` have the step's own structure, with NumPy arrays that lead
    with the batch in place of tensors. Write the inputs, advance, and read the others.
    """

    def __init__(self, problem: Problem, plan: fused.Plan) -> None:
        (carry, carry_layout), (inputs, layout) = flatten(problem.carry), flatten(problem.inputs)
        carry, inputs = [_own_copy(t) for t in carry], [_own_copy(t) for t in inputs]
        given = plan.inputs(problem, inputs + [_own_copy(each.tensor) for each in plan.captured])
        kernel = plan.forward.get(math.prod(problem.batch), _EXPECTED_SAMPLES)
        graph = plan.trace.forward
        launch = Launch(kernel, graph, carry, given, 1, problem.batch, False, in_place=True)
        self.carry = unflatten([t.numpy() for t in carry], carry_layout)
        self.inputs = unflatten([t[0].numpy() for t in inputs], layout)
        self.outputs = unflatten([t[0].numpy() for t in launch.outputs], plan.trace.outputs)
        self.advance = launch.run


def _own_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)
