"""The `fused` back end: the model and the filter as one native loop over the whole sequence.

The kernel runs on the data's device if it can. Otherwise the data takes the host route: the whole
sequence goes to the CPU's kernel, and the results come back.
"""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.devices import HOST, device_of, moved
from torch_riukf._core.errors import DeviceError
from torch_riukf._core.tree import Structure, flatten, unflatten
from torch_riukf.backends import eager
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.problem import FlatResults, Problem
from torch_riukf.backends.targets.cuda import device_status
from torch_riukf.backends.targets.kernels import KernelSet, ScanRange
from torch_riukf.backends.targets.registry import get_kernel_set, has_target
from torch_riukf.backends.trace import fused_trace, tracing
from torch_riukf.backends.trace.recorder import Captured

logger = logging.getLogger("torch_riukf")


class FusedPlan(NamedTuple):
    """A step as it is now: its trace, the tensors that it captures, and its kernels on a device."""

    trace: fused_trace.FusedTrace
    captured: list[Captured]
    forward: KernelSet
    backward: KernelSet | None

    @classmethod
    def of(
        cls, trace: fused_trace.FusedTrace, captured: list[Captured], device: torch.device
    ) -> "FusedPlan":
        """Find the kernels of a trace for `device`. Nothing is compiled yet."""
        forward = get_kernel_set(trace.forward, device)
        backward = None if trace.backward is None else get_kernel_set(trace.backward, device)
        return cls(trace, captured, forward, backward)

    def on_host(self) -> "FusedPlan":
        return FusedPlan.of(self.trace, self.captured, HOST)

    def build(self, problem: Problem) -> Any:
        """Compile the forward kernel. The backward one waits for the first gradient."""
        filters = math.prod(problem.batch)
        if self.backward is not None:
            self.backward.check(filters)
        return self.forward.get(filters, problem.length)

    def inputs(self, problem: Problem, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Arrange the forward graph's inputs from the step's own and the captured tensors."""
        own, leading = len(tensors) - len(self.captured), (problem.length, *problem.batch)
        return [
            *tensors[:own],
            *[
                t.detach().expand(*leading, *each.own_shape) if each.batch_ndim else t
                for each, t in zip(self.captured, tensors[own:], strict=True)
            ],
        ]

    def local(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Move tensors to the device of the kernels."""
        return [moved(tensor, self.forward.device) for tensor in tensors]


def prepare(problem: Problem, cache: Cache, refuse_state: bool = False) -> FusedPlan:
    """Return the plan for the step as it is now. Raises `LoweringError` if there can be none."""
    tracing.check_traceable(carry := flatten(problem.carry)[0], problem.batch)
    device, (trace, captured) = device_of(carry), fused_trace.trace(problem, cache, refuse_state)
    fits = has_target(device, trace.forward, trace.backward or trace.forward)
    return FusedPlan.of(trace, captured, device if fits else HOST)


def run(problem: Problem, plan: FusedPlan, kernel: Any = None) -> tuple[Any, Any]:
    """Run the whole sequence in one kernel. `kernel` is the plan's, if it is built already."""
    (carry, layout), (inputs, _) = flatten(problem.carry), flatten(problem.inputs)
    tensors = [*carry, *inputs, *[each.tensor for each in plan.captured]]
    try:
        kernel = kernel or plan.build(problem)
        if plan.backward is None:
            next_carry, outputs = _forward(problem, plan, kernel, tensors)
            results = [moved(each, carry[0].device) for each in next_carry + outputs]
        else:
            results = _Differentiable.apply(problem, plan, kernel, *tensors)
    except DeviceError as error:
        device_status.disable_device(plan.forward.device, str(error))
        return run(problem, plan.on_host())
    next_carry, outputs = results[: len(carry)], results[len(carry) :]
    return unflatten(next_carry, layout), unflatten(outputs, plan.trace.outputs)


def _forward(
    problem: Problem, plan: FusedPlan, kernel: Any, tensors: Sequence[Tensor]
) -> FlatResults:
    count, tensors = len(plan.trace.forward.carry), plan.local(tensors)
    extent = ScanRange(problem.length, problem.batch, problem.reverse)
    return plan.forward.scan(kernel, tensors[:count], plan.inputs(problem, tensors[count:]), extent)


class _Differentiable(torch.autograd.Function):
    """A fused run as one node of autograd's graph.

    It saves only each step's carry. The backward kernel computes the rest of the step again.
    """

    @staticmethod
    def forward(
        ctx: Any, problem: Problem, plan: FusedPlan, kernel: Any, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        carry, outputs = _forward(problem, plan, kernel, tensors)
        results, history = (*carry, *outputs[: -len(carry)]), outputs[-len(carry) :]
        ctx.problem, ctx.plan = problem._replace(carry=None, inputs=None), plan
        ctx.layout = flatten((problem.carry, problem.inputs))[1]
        ctx.results = [(result.shape, result.dtype) for result in results]
        ctx.save_for_backward(*history, *tensors)
        ctx.set_materialize_grads(False)
        return tuple([moved(result, tensors[0].device) for result in results])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        problem, plan, saved = ctx.problem, ctx.plan, ctx.saved_tensors
        count, gradients = len(plan.trace.forward.carry), None
        history, tensors = saved[:count], saved[count:]
        cotangents = tuple(
            None if c is None or torch_internals.is_zero_tensor(c) else c for c in cotangents
        )
        if tracing.kernel_can_take(cotangents):
            seeds = [
                history[0].new_zeros((), dtype=dtype).expand(shape) if seed is None else seed
                for seed, (shape, dtype) in zip(cotangents, ctx.results, strict=True)
                if dtype.is_floating_point
            ]
            gradients = _backward(problem, plan, history, tensors, seeds)
        if gradients is None:
            gradients = _on_eager(problem, plan, ctx.layout, tensors, cotangents)
        return None, None, None, *gradients


def _backward(
    problem: Problem,
    plan: FusedPlan,
    history: Sequence[Tensor],
    tensors: Sequence[Tensor],
    seeds: Sequence[Tensor],
) -> list[Tensor | None] | None:
    """Compute the gradients of `tensors` from those of the float results, if a kernel can."""
    kernels, batch = plan.backward, problem.batch
    if kernels is None or not (
        kernel := backward_kernel(kernels, math.prod(batch), problem.length)
    ):
        return None
    wanted = [tensor.is_floating_point() for tensor in history] + plan.trace.trained
    carried, seeds = sum(wanted[: len(history)]), plan.local(seeds)
    sums = [
        seeds[0].new_zeros((), dtype=each.tensor.dtype).expand((*batch, *each.own_shape))
        for each, trained in zip(plan.captured[::-1], wanted[::-1], strict=False)
        if trained
    ][::-1]
    given = [*plan.local(history), *plan.inputs(problem, plan.local(tensors[len(history) :]))]
    extent = ScanRange(problem.length, batch, not problem.reverse)
    try:
        carry, outputs = kernels.scan(
            kernel, seeds[:carried] + sums, given + seeds[carried:], extent
        )
    except DeviceError as error:
        device_status.disable_device(kernels.device, str(error))
        return _backward(problem, plan.on_host(), history, tensors, seeds)

    # Each filter has its own share of a captured tensor's gradient.
    found = iter([*carry[:carried], *outputs, *carry[carried:]])
    return [
        next(found).sum_to_size(tensor.shape).to(tensor.device) if flag else None
        for tensor, flag in zip(tensors, wanted, strict=True)
    ]


def backward_kernel(kernels: KernelSet | None, filters: int, steps: int) -> Any:
    """Return the compiled backward kernel, or None if `eager` must give the gradient.

    It never raises, because the forward pass has already run.
    """
    if kernels is not None and not kernels.has_failed:
        try:
            return kernels.get(filters, steps)
        except DeviceError as error:
            kernels.has_failed = True
            device_status.disable_device(kernels.device, str(error))
        except Exception as error:
            kernels.has_failed = True
            logger.warning("the backward pass runs on eager, as its kernel failed: %s", error)
    return None


def _on_eager(
    problem: Problem,
    plan: FusedPlan,
    layout: Structure,
    tensors: Sequence[Tensor],
    cotangents: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """Run the steps again on `eager`, for gradients that can be differentiated or vectorised."""
    with torch.enable_grad():
        own = [tensor.view_as(tensor) for tensor in tensors[: len(tensors) - len(plan.captured)]]
        carry, inputs = unflatten(own, layout)
        problem = problem._replace(carry=carry, inputs=inputs)
        trace, captured = fused_trace.trace(problem, Cache(), refuse_state=False)
        held = [[id(c.tensor) for c in group if c.trains] for group in (captured, plan.captured)]
        if trace.forward != plan.trace.forward or held[0] != held[1]:
            raise RuntimeError(
                "the model has changed since its fused forward pass, as it does under "
                "functional_call, so create_graph=True cannot repeat that pass; use backend='eager'"
            )
        results = flatten(eager.run(problem))[0]
    sources = [*own, *[each.tensor if each.trains else None for each in plan.captured]]
    return tracing.eager_gradients(results, cotangents, sources)
