"""The `fused` back end: the model and the filter as one native loop over the whole sequence.

The kernel runs on the data's device if it can. Otherwise the data takes the host route: the whole
sequence goes to the CPU's kernel, and the results come back.
"""

import contextlib
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.devices import HOST, moved, without_broadcast
from torch_riukf._core.errors import DeviceError
from torch_riukf._core.hints import ForceEager, observed_by
from torch_riukf._core.tree import Structure, flatten, unflatten
from torch_riukf.backends import eager
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.problem import FlatResults, Problem
from torch_riukf.backends.targets.cuda import device_status
from torch_riukf.backends.targets.kernels import KernelSet, ScanRange
from torch_riukf.backends.targets.registry import get_kernel_set, has_target
from torch_riukf.backends.trace import fused_trace, tracing
from torch_riukf.backends.trace.dependencies import as_set
from torch_riukf.backends.trace.fused_trace import FusedTrace
from torch_riukf.backends.trace.staleness import Behaviour, Replay, StepCheck
from torch_riukf.backends.trace.structure import structure
from torch_riukf.backends.trace.substitution import TensorSubstitution

logger = logging.getLogger("torch_riukf")


class FusedPlan(NamedTuple):
    """A step as it is now: what it does, its trace, and its kernels on a device."""

    behaviour: Behaviour
    trace: FusedTrace
    forward: KernelSet
    backward: KernelSet | None
    # Given the number of steps, it returns a context for the backward kernel's run.
    around_backward: Callable[[int], Any] = contextlib.nullcontext

    @classmethod
    def of(cls, behaviour: Behaviour, trace: FusedTrace, device: torch.device) -> "FusedPlan":
        """Find the kernels of a trace, for `device` if they can run there. It compiles nothing."""
        if not has_target(device, trace.forward, trace.backward or trace.forward):
            device = HOST
        backward = None if trace.backward is None else get_kernel_set(trace.backward, device)
        return cls(behaviour, trace, get_kernel_set(trace.forward, device), backward)

    @property
    def kernel_sets(self) -> list[KernelSet]:
        return [self.forward] if self.backward is None else [self.forward, self.backward]

    def on_host(self) -> "FusedPlan":
        return FusedPlan.of(self.behaviour, self.trace, HOST)

    def build(self, problem: Problem) -> Any:
        """Compile the forward kernel. The backward one waits for the first gradient."""
        filters = math.prod(problem.batch)
        if self.backward is not None:
            self.backward.check(filters)
        return self.forward.get(filters, problem.length)

    def inputs(
        self, problem: Problem, own: Sequence[Tensor], outside: Sequence[Tensor]
    ) -> list[Tensor]:
        """Arrange the forward graph's inputs, from the step's `own` and the trace's `tensors`."""
        captured, leading = self.local([outside[k] for k in self.trace.places]), problem.batch
        return self.local(own) + [
            t.detach().expand(problem.length, *leading, *each.own_shape) if each.batch_ndim else t
            for each, t in zip(self.trace.captured, captured, strict=True)
        ]

    def local(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Move tensors to the device of the kernels."""
        return [moved(tensor, self.forward.device) for tensor in tensors]


def prepare(check: StepCheck) -> FusedPlan:
    """Return the plan for the step as it is now. Raises `LoweringError` if there can be none."""
    problem, behaviour = check.problem, check.behaviour()
    trace = fused_trace.trace(problem, behaviour, check.cache)
    return FusedPlan.of(behaviour, trace, problem.device)


def run(problem: Problem, plan: FusedPlan, kernel: Any = None) -> tuple[Any, Any]:
    """Run the whole sequence in one kernel. `kernel` is the plan's, if it is built already."""
    (carry, layout), (inputs, _) = flatten(problem.carry), flatten(problem.inputs)
    outside = plan.trace.tensors(plan.behaviour)
    try:
        kernel = kernel or plan.build(problem)
        if plan.backward is None:
            next_carry, outputs = _forward(problem, plan, kernel, carry, inputs, outside)
            results = [moved(each, carry[0].device) for each in next_carry + outputs]
        else:
            # The backward pass reads these again, and the caller may have changed them by then.
            copies = [_copy(tensor) for tensor in (*carry, *inputs, *outside)]
            results = _Differentiable.apply(problem, plan, kernel, *copies)
    except DeviceError as error:
        device_status.disable_device(plan.forward.device, str(error))
        return run(problem, plan.on_host())
    next_carry, outputs = results[: len(carry)], results[len(carry) :]
    return unflatten(next_carry, layout), unflatten(outputs, plan.trace.outputs)


def _copy(tensor: Tensor) -> Tensor:
    if tensor.requires_grad or 0 not in tensor.stride():
        return tensor.clone()
    return without_broadcast(tensor).clone().expand(tensor.shape)


def _forward(
    problem: Problem,
    plan: FusedPlan,
    kernel: Any,
    carry: Sequence[Tensor],
    inputs: Sequence[Tensor],
    outside: Sequence[Tensor],
) -> FlatResults:
    extent = ScanRange(problem.length, problem.batch, problem.reverse)
    given = plan.inputs(problem, inputs, outside)
    return plan.forward.scan(kernel, plan.local(carry), given, extent)


def _split(plan: FusedPlan, tensors: Sequence[Any]) -> tuple[Any, Any, Any]:
    """Split the arguments of a fused run into its carry, its inputs and the trace's tensors."""
    graph = plan.trace.forward
    carried, own = len(graph.carry), len(graph.carry) + len(graph.inputs) - len(plan.trace.places)
    return tensors[:carried], tensors[carried:own], tensors[own:]


def _sources(plan: FusedPlan, tensors: Sequence[Tensor]) -> list[int]:
    """Return the places in `tensors` of those whose gradients the backward kernel gives."""
    carry, inputs, outside = _split(plan, range(len(tensors)))
    given = zip(
        [*inputs, *[outside[k] for k in plan.trace.places]], plan.trace.trained, strict=True
    )
    return [k for k in carry if tensors[k].is_floating_point()] + [k for k, flag in given if flag]


class _Differentiable(torch.autograd.Function):
    """A fused run as one node of autograd's graph.

    It saves only each step's carry. The backward kernel computes the rest of the step again.
    """

    @staticmethod
    def forward(
        ctx: Any, problem: Problem, plan: FusedPlan, kernel: Any, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        carry, outputs = _forward(problem, plan, kernel, *_split(plan, tensors))
        history = outputs[-len(carry) :]
        results = [moved(each, tensors[0].device) for each in (*carry, *outputs[: -len(carry)])]
        ctx.problem, ctx.plan = problem._replace(carry=None, inputs=None), plan
        ctx.layout = flatten((problem.carry, problem.inputs))[1]
        ctx.results = [(result.shape, result.dtype) for result in results]
        ctx.save_for_backward(*history, *tensors)
        ctx.set_materialize_grads(False)

        sources = as_set([ctx.needs_input_grad[3 + k] for k in _sources(plan, tensors)])
        needed = plan.trace.dependencies.differentiable_results(sources, problem.length)
        floats = tracing.floats(results)
        ctx.mark_non_differentiable(*[t for k, t in enumerate(floats) if not needed >> k & 1])
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        problem, plan, saved = ctx.problem, ctx.plan, ctx.saved_tensors
        count, gradients = len(plan.trace.forward.carry), None
        history, tensors = saved[:count], saved[count:]
        cotangents = tuple(
            None if c is None or torch_internals.is_zero_tensor(c) else c for c in cotangents
        )
        if tracing.kernel_can_take(cotangents):
            floats = [
                p for p in zip(cotangents, ctx.results, strict=True) if p[1][1].is_floating_point
            ]
            seeds = [
                history[0].new_zeros((), dtype=dtype).expand(shape) if seed is None else seed
                for seed, (shape, dtype) in floats
            ]
            seeded = as_set([seed is not None for seed, _ in floats])
            reached = plan.trace.dependencies.reached_sources(seeded, problem.length)
            gradients = _backward(problem, plan, history, tensors, seeds, reached)
        if gradients is None:
            gradients = _on_eager(problem, plan, ctx.layout, tensors, cotangents)
        return None, None, None, *gradients


def _backward(
    problem: Problem,
    plan: FusedPlan,
    history: Sequence[Tensor],
    tensors: Sequence[Tensor],
    seeds: Sequence[Tensor],
    reached: int,
) -> list[Tensor | None] | None:
    """Compute the gradients of the `reached` sources from those of the results, if a kernel can."""
    kernels, batch, trace = plan.backward, problem.batch, plan.trace
    kernel = backward_kernel(kernels, math.prod(batch), problem.length)
    if kernels is None or kernel is None:
        return None
    carried, seeds = trace.dependencies.carried, plan.local(seeds)
    sums = [
        seeds[0].new_zeros((), dtype=each.tensor.dtype).expand((*batch, *each.own_shape))
        for each, is_trained in zip(trace.captured[::-1], trace.trained[::-1], strict=False)
        if is_trained
    ][::-1]
    given = [*plan.local(history), *plan.inputs(problem, *_split(plan, tensors)[1:])]
    extent = ScanRange(problem.length, batch, not problem.reverse)
    try:
        with plan.around_backward(problem.length):
            carry, outputs = kernels.scan(
                kernel, seeds[:carried] + sums, given + seeds[carried:], extent
            )
    except DeviceError as error:
        device_status.disable_device(kernels.device, str(error))
        return _backward(problem, plan.on_host(), history, tensors, seeds, reached)

    gradients: list[Any] = [None] * len(tensors)
    found = zip(
        _sources(plan, tensors), [*carry[:carried], *outputs, *carry[carried:]], strict=True
    )
    for bit, (k, shares) in enumerate(found):
        if reached >> bit & 1:
            # Each filter has its own share of a captured tensor's gradient.
            total = shares.sum_to_size(tensors[k].shape).to(tensors[k].device)
            gradients[k] = total if gradients[k] is None else gradients[k] + total
    return gradients


def backward_kernel(kernels: KernelSet | None, filters: int, steps: int) -> Any:
    """Return the compiled backward kernel, or None if `eager` must give the gradient.

    It never raises, because the forward pass has already run.
    """
    if kernels is not None and not kernels.has_failed:
        try:
            return kernels.get(filters, steps)
        except DeviceError as error:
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
    """Run the steps again on `eager`, for gradients that can be differentiated or vectorised.

    The user's calls are replayed from their tapes, with the values of the forward pass.
    """
    behaviour, own = plan.behaviour, structure(problem.step, tensors[0])
    with torch.enable_grad():
        sources = [tensor.view_as(tensor) for tensor in tensors]
        *given, outside = _split(plan, sources)
        carry, inputs = unflatten([*given[0], *given[1]], layout)
        problem, observer = problem._replace(carry=carry, inputs=inputs), Replay(behaviour, outside)
        pairs, is_same = list(zip(own.tensors, outside, strict=False)), True
        if own.key is None or any(tape.has_custom_function for tape in behaviour.tapes):
            # No tape holds all of this step, so it has to run as it is now.
            now = StepCheck(problem, Cache()).behaviour()
            is_same = now.key == behaviour.key and plan.trace.is_valid(now)
            live = plan.trace.tensors(now)
            is_same = is_same and all(map(torch.equal, live, outside))
            tracing.check_can_differentiate([*{id(t): t for t in live}.values()])
            sources[len(sources) - len(live) :], pairs, observer = live, [], ForceEager()  # type: ignore[assignment]
        if not is_same or own.key != behaviour.structure.key:
            raise RuntimeError(
                "the model's manifold or autograd.Function has changed since its fused forward "
                "pass, so create_graph=True cannot repeat that pass; use backend='eager'"
            )
        with observed_by(observer), TensorSubstitution(pairs):
            results = flatten(eager.run(problem))[0]
    return tracing.eager_gradients(results, cotangents, sources)
