"""A scan on kernels, with its backward pass."""

import itertools
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._tensor import runs_directly
from torch_riukf.backends import eager
from torch_riukf.backends.fused import kernel, tracing
from torch_riukf.backends.fused.errors import LoweringError
from torch_riukf.backends.fused.graph import Graph
from torch_riukf.backends.fused.kernel import Kernel
from torch_riukf.backends.fused.launch import Launch
from torch_riukf.backends.fused.recorder import Captured
from torch_riukf.backends.memo import Memo
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.tree import Structure, flatten, unflatten

_BUILD_SECONDS = 1.2e-4  # roughly, for each number that a graph writes


class NotWorthwhile(Exception):
    """Building the kernels takes longer, at `price` seconds, than the `job` does without."""

    def __init__(self, price: float, job: float) -> None:
        self.price, self.job = price, job


class Plan(NamedTuple):
    trace: tracing.Trace
    captured: list[Captured]
    forward: Kernel
    backward: Kernel | None


def prepare(problem: Problem, memo: Memo, budget: float = math.inf) -> Plan:
    """Kernels for the step as it is now, if `budget` seconds and the job's own cost repay them."""
    tensors = flatten((problem.carry, problem.inputs))[0]
    _check(problem, tensors)
    learning = torch.is_grad_enabled()
    with_gradient = learning and any(tensor.requires_grad for tensor in tensors)
    trace, captured = tracing.trace(problem, memo, with_gradient)
    if learning and not with_gradient and any(each.trains for each in captured):
        trace, captured = tracing.trace(problem, memo, True)

    graphs = [trace.forward] if trace.backward is None else [trace.forward, trace.backward]
    price = sum(_BUILD_SECONDS * graph.elements for graph in graphs if kernel.find(graph) is None)
    if price > budget:
        began = time.perf_counter()
        tracing.run_once(problem)
        # A backward pass costs about twice its forward one.
        job = (time.perf_counter() - began) * problem.length * (3 if trace.backward else 1)
        if price > budget + job:
            raise NotWorthwhile(price, job)
    backward = None if trace.backward is None else kernel.build(trace.backward)
    return Plan(trace, captured, kernel.build(trace.forward), backward)


def run(problem: Problem, plan: Plan) -> tuple[Any, Any]:
    (carry, layout), (inputs, _) = flatten(problem.carry), flatten(problem.inputs)
    tensors = [*carry, *inputs, *[each.tensor for each in plan.captured]]
    if plan.backward is None:
        next_carry, outputs = _forward(problem, plan, tensors)
    else:
        results = _Differentiable.apply(problem, plan, *tensors)
        next_carry, outputs = results[: len(carry)], results[len(carry) :]
    return unflatten(next_carry, layout), unflatten(outputs, plan.trace.outputs)


def as_input(each: Captured, tensor: Tensor, length: int, batch: tuple[int, ...]) -> Tensor:
    """A captured tensor as an input that every step, and perhaps every filter, shares."""
    return tensor.detach().expand(length, *batch, *tensor.shape[each.batch_ndim :])


def _check(problem: Problem, tensors: list[Tensor]) -> None:
    if not runs_directly() or torch.autograd.forward_ad._current_level >= 0:
        raise LoweringError("kernels cannot run under torch.func, torch.compile or forward-mode AD")
    for tensor in tensors:
        if not tensor.is_cpu:
            raise LoweringError(f"kernels run on the CPU, and the data is on {tensor.device}")
    if 0 in problem.batch:
        raise LoweringError("the batch is empty")


def _launch(
    problem: Problem,
    code: Kernel,
    graph: Graph,
    carry: Sequence[Tensor],
    inputs: Sequence[Tensor],
    reverse: bool,
) -> tuple[list[Tensor], list[Tensor]]:
    launch = Launch(code, graph, carry, inputs, problem.length, problem.batch, reverse)
    launch.run()
    return launch.carry, launch.outputs


def _inputs(problem: Problem, plan: Plan, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The forward graph's inputs, from the step's own followed by the captured tensors."""
    own = len(tensors) - len(plan.captured)
    pairs = zip(plan.captured, tensors[own:], strict=True)
    return [*tensors[:own], *[as_input(*pair, problem.length, problem.batch) for pair in pairs]]


def _forward(
    problem: Problem, plan: Plan, tensors: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    graph = plan.trace.forward
    carry, inputs = tensors[: len(graph.carry)], _inputs(problem, plan, tensors[len(graph.carry) :])
    return _launch(problem, plan.forward, graph, carry, inputs, problem.reverse)


class _Differentiable(torch.autograd.Function):
    """Keeps each step's carry alone. The backward kernel computes the rest of the step again."""

    @staticmethod
    def forward(ctx: Any, problem: Problem, plan: Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
        carry, outputs = _forward(problem, plan, tensors)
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
        mapped = any(
            c is not None and torch._C._functorch.is_legacy_batchedtensor(c) for c in cotangents
        )
        if mapped or torch.is_grad_enabled():
            return None, None, *_with_graph(problem, plan, ctx.layout, saved[count:], cotangents)
        history, inputs = saved[:count], _inputs(problem, plan, saved[2 * count :])
        own = len(inputs) - len(plan.captured)
        seeds = [
            (torch.zeros((), dtype=dtype).expand(shape) if seed is None else seed, position < count)
            for position, (seed, (shape, dtype)) in enumerate(
                zip(cotangents, ctx.results, strict=True)
            )
            if dtype.is_floating_point
        ]
        trained = [
            tensor
            for tensor, flag in zip(inputs[own:], plan.trace.trained[own:], strict=True)
            if flag
        ]
        sums = [tensor.new_zeros(()).expand(tensor.shape[1:]) for tensor in trained]
        carry = [seed for seed, carried in seeds if carried]
        given = [*history, *inputs, *[seed for seed, carried in seeds if not carried]]
        ends, to_inputs = _launch(
            problem, plan.backward, plan.trace.backward, carry + sums, given, not problem.reverse
        )

        found = iter([*ends[: len(carry)], *to_inputs, *ends[len(carry) :]])
        wanted = [tensor.is_floating_point() for tensor in history] + plan.trace.trained
        gradients = [next(found) if flag else None for flag in wanted]
        # Autograd sums each filter's share of a captured tensor's gradient over the batch.
        return None, None, *gradients


@torch.enable_grad()
def _with_graph(
    problem: Problem,
    plan: Plan,
    layout: Structure,
    tensors: Sequence[Tensor],
    cotangents: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """Gradients that can be differentiated again or vectorised, by running the steps on `eager`."""
    own = [tensor.view_as(tensor) for tensor in tensors[: len(tensors) - len(plan.captured)]]
    carry, inputs = unflatten(own, layout)
    problem = problem._replace(carry=carry, inputs=inputs)
    trace, captured = tracing.trace(problem, Memo(), True)
    held = [
        [id(each.tensor) for each in group if each.trains] for group in (captured, plan.captured)
    ]
    if trace.forward != plan.trace.forward or held[0] != held[1]:
        raise RuntimeError(
            "the model has changed since its fused forward pass, as it does under functional_call, "
            "so create_graph=True cannot repeat that pass; use backend='eager'"
        )
    results = flatten(eager.run(problem))[0]
    pairs = [
        (r, c)
        for r, c in zip(results, cotangents, strict=True)
        if c is not None and r.requires_grad
    ]
    wanted = [t.requires_grad for t in own] + [each.trains for each in plan.captured]
    sources = list(itertools.compress(own + [each.tensor for each in plan.captured], wanted))
    if not pairs:
        return [None] * len(wanted)
    ends, seeds = zip(*pairs, strict=True)
    with tracing.as_leaves(sources):
        found = iter(
            torch.autograd.grad(ends, sources, seeds, create_graph=True, allow_unused=True)
        )
    return [next(found) if flag else None for flag in wanted]
