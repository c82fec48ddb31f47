"""The `fused` back end: the model and the filter as one native loop over the whole sequence."""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf.backends import eager
from torch_riukf.backends.memo import Memo
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.targets.cpu.kernel import Kernel, Kernels, kernels_of
from torch_riukf.backends.targets.cpu.launch import Launch
from torch_riukf.backends.trace import tracing, whole
from torch_riukf.backends.trace.recorder import Captured
from torch_riukf.backends.tree import Structure, flatten, unflatten

logger = logging.getLogger("torch_riukf")


class Plan(NamedTuple):
    """A step as it is now: its trace, the tensors that it captures, and its kernels."""

    trace: whole.Trace
    captured: list[Captured]
    forward: Kernels
    backward: Kernels | None

    def build(self, problem: Problem) -> Kernel:
        """The forward kernel. The backward one is compiled when a gradient is first taken."""
        filters = math.prod(problem.batch)
        if self.backward is not None:
            self.backward.check(filters)
        return self.forward.get(filters, problem.length)

    def inputs(self, problem: Problem, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The forward graph's inputs, from the step's own followed by the captured tensors."""
        own, leading = len(tensors) - len(self.captured), (problem.length, *problem.batch)
        return [
            *tensors[:own],
            *[
                t.detach().expand(*leading, *t.shape[each.batch_ndim :]) if each.batch_ndim else t
                for each, t in zip(self.captured, tensors[own:], strict=True)
            ],
        ]


def prepare(problem: Problem, memo: Memo, cautious: bool = False) -> Plan:
    tracing.check_traceable(flatten((problem.carry, problem.inputs))[0], problem.batch)
    trace, captured = whole.trace(problem, memo, cautious)
    backward = None if trace.backward is None else kernels_of(trace.backward)
    return Plan(trace, captured, kernels_of(trace.forward), backward)


def run(problem: Problem, plan: Plan, kernel: Kernel) -> tuple[Any, Any]:
    (carry, layout), (inputs, _) = flatten(problem.carry), flatten(problem.inputs)
    tensors = [*carry, *inputs, *[each.tensor for each in plan.captured]]
    if plan.backward is None:
        next_carry, outputs = _forward(problem, plan, kernel, tensors)
    else:
        results = _Differentiable.apply(problem, plan, kernel, *tensors)
        next_carry, outputs = results[: len(carry)], results[len(carry) :]
    return unflatten(next_carry, layout), unflatten(outputs, plan.trace.outputs)


def _forward(
    problem: Problem, plan: Plan, kernel: Kernel, tensors: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    graph = plan.trace.forward
    carry, inputs = tensors[: len(graph.carry)], plan.inputs(problem, tensors[len(graph.carry) :])
    launch = Launch(kernel, graph, carry, inputs, problem.length, problem.batch, problem.reverse)
    launch.run()
    return launch.carry, launch.outputs


class _Differentiable(torch.autograd.Function):
    """Keeps each step's carry alone. The backward kernel computes the rest of the step again."""

    @staticmethod
    def forward(
        ctx: Any, problem: Problem, plan: Plan, kernel: Kernel, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        carry, outputs = _forward(problem, plan, kernel, tensors)
        results, history = (*carry, *outputs[: -len(carry)]), outputs[-len(carry) :]
        ctx.problem, ctx.plan = problem._replace(carry=None, inputs=None), plan
        ctx.layout = flatten((problem.carry, problem.inputs))[1]
        ctx.results = [(result.shape, result.dtype) for result in results]
        ctx.save_for_backward(*history, *tensors)
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        problem, plan, saved = ctx.problem, ctx.plan, ctx.saved_tensors
        count = len(plan.trace.forward.carry)
        cotangents = tuple(None if c is None or c._is_zerotensor() else c for c in cotangents)
        kernel = None
        if tracing.kernel_can_take(cotangents):
            kernel = backward_kernel(plan.backward, math.prod(problem.batch), problem.length)
        if kernel is None:
            return (
                None,
                None,
                None,
                *_on_eager(problem, plan, ctx.layout, saved[count:], cotangents),
            )

        history, inputs = saved[:count], plan.inputs(problem, saved[2 * count :])
        seeds = [
            (saved[0].new_zeros((), dtype=dtype).expand(shape) if seed is None else seed, k < count)
            for k, (seed, (shape, dtype)) in enumerate(zip(cotangents, ctx.results, strict=True))
            if dtype.is_floating_point
        ]
        sums = [
            each.tensor.new_zeros(()).expand(
                (*problem.batch, *each.tensor.shape[each.batch_ndim :])
            )
            for each, trained in zip(plan.captured[::-1], plan.trace.trained[::-1], strict=False)
            if trained
        ][::-1]
        carry = [seed for seed, carried in seeds if carried]
        given = [*history, *inputs, *[seed for seed, carried in seeds if not carried]]
        graph, length, batch = plan.trace.backward, problem.length, problem.batch
        launch = Launch(kernel, graph, carry + sums, given, length, batch, not problem.reverse)
        launch.run()

        found = iter([*launch.carry[: len(carry)], *launch.outputs, *launch.carry[len(carry) :]])
        wanted = [tensor.is_floating_point() for tensor in history] + plan.trace.trained
        # Autograd sums each filter's share of a captured tensor's gradient over the batch.
        return None, None, None, *[next(found) if flag else None for flag in wanted]


def backward_kernel(kernels: Kernels | None, filters: int, steps: int) -> Kernel | None:
    """None if it cannot be had. The forward pass has run, so `eager` must give the gradient."""
    if kernels is not None and not kernels.has_failed:
        try:
            return kernels.get(filters, steps)
        except Exception as error:
            kernels.has_failed = True
            logger.warning("the backward pass runs on eager, as its kernel failed: %s", error)
    return None


def _on_eager(
    problem: Problem,
    plan: Plan,
    layout: Structure,
    tensors: Sequence[Tensor],
    cotangents: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """Gradients that can be differentiated again or vectorised, by running the steps again."""
    with torch.enable_grad():
        own = [tensor.view_as(tensor) for tensor in tensors[: len(tensors) - len(plan.captured)]]
        carry, inputs = unflatten(own, layout)
        problem = problem._replace(carry=carry, inputs=inputs)
        trace, captured = whole.trace(problem, Memo(), cautious=False)
        held = [[id(c.tensor) for c in group if c.trains] for group in (captured, plan.captured)]
        if trace.forward != plan.trace.forward or held[0] != held[1]:
            raise RuntimeError(
                "the model has changed since its fused forward pass, as it does under "
                "functional_call, so create_graph=True cannot repeat that pass; use backend='eager'"
            )
        results = flatten(eager.run(problem))[0]
    sources = [*own, *[each.tensor if each.trains else None for each in plan.captured]]
    return tracing.eager_gradients(results, cotangents, sources)
