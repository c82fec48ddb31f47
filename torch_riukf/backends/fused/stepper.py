"""A kernel bound once to small buffers, for live use."""

import functools

import torch
from torch import Tensor

from torch_riukf.backends.fused import execution
from torch_riukf.backends.fused.emit import NEXT_FILTER, NEXT_SCRATCH
from torch_riukf.backends.fused.launch import Launch
from torch_riukf.backends.memo import Memo
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.tree import flatten, unflatten


class Stepper:
    """Takes one step per `advance`, with the captured tensors as they were when it was made.

    `carry`, `inputs` and `outputs` have the step's own structure, with NumPy arrays that lead
    with the batch in place of tensors. Write the inputs, advance, and read the others.
    """

    def __init__(self, problem: Problem) -> None:
        with torch.no_grad():
            plan = execution.prepare(problem, Memo())
        (carry, carry_layout), (inputs, layout) = flatten(problem.carry), flatten(problem.inputs)
        carry, inputs = [_own_copy(t) for t in carry], [_own_copy(t) for t in inputs]
        captured = [
            execution.as_input(c, c.tensor.clone(), 1, problem.batch) for c in plan.captured
        ]
        graph = plan.trace.forward
        self._launch = Launch(
            plan.forward, graph, carry, inputs + captured, 1, problem.batch, False, in_place=True
        )
        self.carry = unflatten([t.numpy() for t in carry], carry_layout)
        self.inputs = unflatten([t[0].numpy() for t in inputs], layout)
        self.outputs = unflatten([t[0].numpy() for t in self._launch.outputs], plan.trace.outputs)
        self._call, self._scratch = self._launch.call, plan.forward.new_scratch(1)
        self._start = self._scratch.ctypes.data
        self._run = functools.partial(plan.forward.run, self._call.ctypes.data)

    def advance(self) -> None:
        self._call[NEXT_FILTER], self._call[NEXT_SCRATCH] = 0, self._start
        self._run()


def _own_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)
