"""A whole step, with the user's functions in it, as the graphs that `fused` compiles.

A trace serves for as long as the step's fingerprint stays the same, and also serves a new model
with that fingerprint. A step that has no fingerprint is traced again on every call.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.devices import device_of
from torch_riukf._core.errors import LoweringError
from torch_riukf._core.hints import ForceEager, StepObserver, observed_by
from torch_riukf._core.tree import Structure, flatten, map_tensors, unflatten
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.eager import Stopwatch
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.trace import tracing
from torch_riukf.backends.trace.fingerprint import Fingerprint, fingerprint
from torch_riukf.backends.trace.graph import Graph, Port
from torch_riukf.backends.trace.recorder import Captured, Recorder
from torch_riukf.backends.trace.tracing import blank, example, floats
from torch_riukf.backends.trace.trial import Trial


@dataclass(eq=False)
class FusedTrace:
    """A step's graphs. Captured tensors follow the step's own inputs in both.

    With a `backward` graph, the forward one also outputs the carry that each step began with.
    The backward one carries the cotangents of the float carry and the sums for `trained`
    captured tensors; it takes the saved carry, the forward inputs, and the cotangents of the
    float outputs; and it outputs those of the `trained` inputs.
    """

    forward: Graph
    backward: Graph | None
    outputs: Structure
    trained: list[bool]  # for each of the forward graph's inputs
    timing: Stopwatch = field(default_factory=Stopwatch)  # of one step on `eager`
    filters: int = 1  # in that step


class _Known(NamedTuple):
    """A trace, and where its tensors stand in the fingerprint of its step."""

    trace: FusedTrace
    captured: list[tuple[int | None, Captured]]
    read: list[tuple[int, bytes]]


_of_all_models = Cache()


def forget() -> None:
    """Let a new model be traced anew."""
    global _of_all_models
    _of_all_models = Cache()


def trace(problem: Problem, cache: Cache, refuse_state: bool) -> tuple[FusedTrace, list[Captured]]:
    """Return the step's graphs as of now, and the tensors that it captures.

    A `refuse_state` trace refuses a model that keeps state, and leaves that state as it was.
    """
    signature = _signature(problem)
    reached = fingerprint(problem.step)
    if found := _look_up(cache, (reached.key, signature, refuse_state), reached):
        return found
    with tracing.exclusively(), tracing.ordinary_tensors():
        reached = fingerprint(problem.step)
        if found := _look_up(cache, (reached.key, signature, refuse_state), reached):
            return found
        if refuse_state and reached.key is None:
            raise LoweringError(f"the model holds {reached.obstacle}, which a trial run may change")
        trial = Trial(reached)
        try:
            result, recorder = _trace_anew(problem, reached, trial, refuse_state)
        except BaseException:
            trial.restore()
            raise
        reached = fingerprint(problem.step)
        _keep(cache, (reached.key, signature, refuse_state), reached, result, recorder)
        return result, recorder.captured


@contextlib.contextmanager
def dry_run(*model: Any) -> Iterator[Callable[..., Any]]:
    """Yield a way to call functions that leaves `model` as it was, or raise if there is none.

    A function is taken to have the same side effects, or none, whatever its arguments are.
    """
    with tracing.exclusively():
        reached = fingerprint(*model)
        if reached.key is None:
            raise LoweringError(f"the model holds {reached.obstacle}")
        trial, harmless = Trial(reached), set()

        def run(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
            # Watching is slow, so a function that has changed nothing is not watched again.
            if function in harmless:
                with observed_by(ForceEager()):
                    return map_tensors(Tensor.clone, function(*arguments, **options))
            try:
                with observed_by(trial):
                    result = map_tensors(Tensor.clone, function(*arguments, **options))
                harmless.update([] if trial.has_changed() else [function])
                return result
            finally:
                if function not in harmless:
                    trial.restore()

        try:
            yield run
        finally:
            trial.restore()


def _signature(problem: Problem) -> tuple[Any, ...]:
    """Return the shapes, dtypes and modes that a trace depends on."""
    (carry, carry_layout), (inputs, layout) = flatten(problem.carry), flatten(problem.inputs)
    rank, needs_gradient = len(problem.batch), torch.is_grad_enabled()
    return (
        (
            tracing.modes(),
            device_of(carry),
            rank,
            math.prod(problem.batch) > 1,
            carry_layout,
            layout,
        ),
        needs_gradient and any(tensor.requires_grad for tensor in carry),
        tuple([(t.shape[rank:], t.dtype) for t in carry]),
        tuple([(t.shape[rank + 1 :], t.dtype, needs_gradient and t.requires_grad) for t in inputs]),
    )


def _look_up(
    cache: Cache, key: Any, reached: Fingerprint
) -> tuple[FusedTrace, list[Captured]] | None:
    """Return a cached trace if it is still valid, or None if the kernel must be rebuilt."""
    tensors = reached.tensors
    for source in (cache, _of_all_models) if reached.is_complete else (cache,):
        known = source.get(key)
        if known and all(_bytes(tensors[place]) == data for place, data in known.read):
            if source is not cache:
                cache.put(key, known)
            return known.trace, [
                each if place is None else each._replace(tensor=tensors[place])
                for place, each in known.captured
            ]
    return None


def _keep(
    cache: Cache, key: Any, reached: Fingerprint, result: FusedTrace, recorder: Recorder
) -> None:
    """Cache a trace, if the fingerprint accounts for every tensor that it uses."""
    places = {id(tensor): place for place, tensor in enumerate(reached.tensors)}
    # What torch computed from captured tensors alone holds for as long as their values do.
    derived = {id(each.tensor) for each in recorder.captured if not each.differentiable}
    used = {id(each.tensor) for each in recorder.captured} | recorder.read.keys()
    if reached.key is None or not used <= places.keys() | derived:
        return
    captured = []
    for each in recorder.captured:
        # A trace may outlive its model, and must not keep that on a device or in autograd's graph.
        place, value = places.get(id(each.tensor)), each.example.detach()
        tensor = each.tensor if place is None else value
        captured.append((place, each._replace(tensor=tensor, example=value)))
    read = [(places[key], _bytes(t)) for key, t in recorder.read.items() if key in places]
    known = cache.put(key, _Known(result, captured, read))
    if reached.is_complete:
        _of_all_models.put(key, known)


def _bytes(tensor: Tensor) -> bytes:
    return tensor.cpu().numpy(force=True).tobytes()


def _trace_anew(
    problem: Problem, reached: Fingerprint, trial: Trial, refuse_state: bool
) -> tuple[FusedTrace, Recorder]:
    """Trace the step, and check that the trace holds for every step and every filter."""
    # One real step comes first. A faulty model raises its own error, and a lazy one sets itself up.
    together = _run_once(problem, trial)
    is_steady = reached.key is not None and not trial.has_changed()

    own = flatten((problem.carry, problem.inputs))[0]
    needs_gradient = torch.is_grad_enabled()
    needed = needs_gradient and any(tensor.requires_grad for tensor in own)
    guess = needed or (needs_gradient and any(tensor.requires_grad for tensor in reached.tensors))
    result, recorder, alone = _record(problem, guess)
    if guess != (needed or (needs_gradient and any(each.trains for each in recorder.captured))):
        result, recorder, alone = _record(problem, not guess)
    if not is_steady:
        again, later, _ = _record(problem, result.backward is not None)
        if again.forward != result.forward:
            raise LoweringError("the model does something else on each call; pass time through u")
        if refuse_state or any(recorder.has_computed(each.tensor) for each in later.captured):
            raise LoweringError("the model keeps state from call to call; carry it in memory=")
    if math.prod(problem.batch) > 1:
        _check_apart(flatten(together)[0][0], alone, len(problem.batch))
    if refuse_state:
        began = time.perf_counter()
        _run_once(problem, result.timing)
        result.timing.total, result.filters = time.perf_counter() - began, math.prod(problem.batch)
    return result, recorder


def _run_once(problem: Problem, observer: StepObserver) -> Any:
    first = map_tensors(lambda tensor: tensor[0], problem.inputs)
    with observed_by(observer):
        return problem.step(*map_tensors(Tensor.clone, (problem.carry, first)))[0]


def _check_apart(together: Tensor, alone: Tensor, rank: int) -> None:
    """Check that the first filter comes out much the same with its neighbours and without."""
    first, alone = together.detach()[(slice(1),) * rank].cpu(), alone.detach()
    slack = torch.finfo(alone.dtype).eps ** 0.25
    if (first - alone).abs().max() > slack * (alone.abs().max() + slack):
        raise LoweringError(
            "the model mixes the filters of a batch, as x.norm() or x.sum() does; "
            "reduce over the last axes only"
        )


def _record(problem: Problem, with_gradient: bool) -> tuple[FusedTrace, Recorder, Tensor]:
    """Record the step for one filter.

    Returns the trace, its recorder, and the first tensor of that filter's next carry.
    """
    one = (slice(1),) * len(problem.batch)
    (carry, carry_layout), (inputs, layout) = flatten(problem.carry), flatten(problem.inputs)
    carry = [example(t, one, with_gradient) for t in carry]
    inputs = [example(t, (0, *one), with_gradient and t.requires_grad) for t in inputs]

    recorder = Recorder(with_gradient, problem.device)
    carry_ports, input_ports = (_declared(recorder, tensors) for tensors in (carry, inputs))
    try:
        with recorder.recording():
            results = problem.step(unflatten(carry, carry_layout), unflatten(inputs, layout))
    except LoweringError:
        raise
    except Exception as error:
        raise LoweringError(
            "the model fails when run for one filter, so it may capture a batched tensor; "
            f"pass values that differ per filter through u ({error})"
        ) from error
    (next_carry, _), (outputs, structure) = map(flatten, results)
    if [(t.shape, t.dtype) for t in next_carry] != [(t.shape, t.dtype) for t in carry]:
        raise LoweringError(
            f"the step turns one filter into {[tuple(t.shape) for t in next_carry]}, so the model "
            "may capture a batched tensor; pass values that differ per filter through u"
        )
    next_ports, output_ports = (_computed(recorder, tensors) for tensors in (next_carry, outputs))
    captured = list(recorder.captured)
    input_ports += tuple(Port(each.view, shared=not each.batch_ndim) for each in captured)
    saved = carry_ports if with_gradient else ()
    operations = tuple(recorder.operations)
    forward = Graph(operations, carry_ports, input_ports, next_ports, output_ports + saved)

    trained = [t.requires_grad for t in inputs] + [with_gradient and c.trains for c in captured]
    backward = None
    if with_gradient:
        backward = _record_backward(recorder, forward, carry, inputs, next_carry, outputs)
    return FusedTrace(forward, backward, structure, trained), recorder, next_carry[0]


def _record_backward(
    recorder: Recorder,
    forward: Graph,
    carry: list[Tensor],
    inputs: list[Tensor],
    next_carry: list[Tensor],
    outputs: list[Tensor],
) -> Graph:
    """Record autograd's backward pass of the step, in the form that `FusedTrace` describes."""
    carry, next_carry, outputs = (floats(tensors) for tensors in (carry, next_carry, outputs))
    inputs = [tensor for tensor in inputs if tensor.requires_grad]
    parameters = [each.example for each in recorder.captured if each.trains]
    later, given, sums = ([blank(t) for t in ts] for ts in (next_carry, outputs, parameters))
    carried = _declared(recorder, later + sums)
    taken = (*forward.carry, *forward.inputs, *_declared(recorder, given))

    sources = carry + inputs + parameters
    gradients = iter(tracing.pull_back(recorder, next_carry + outputs, later + given, sources))
    earlier, to_inputs = [next(gradients) for _ in carry], [next(gradients) for _ in inputs]
    with recorder.recording():
        sums = [total + next(gradients) for total in sums]
    next_ports, output_ports = (_computed(recorder, ts) for ts in (earlier + sums, to_inputs))
    return Graph(tuple(recorder.operations), carried, taken, next_ports, output_ports)


def _declared(recorder: Recorder, tensors: list[Tensor]) -> tuple[Port, ...]:
    return tuple(Port(recorder.declare(tensor)) for tensor in tensors)


def _computed(recorder: Recorder, tensors: list[Tensor]) -> tuple[Port, ...]:
    return tuple(Port(recorder.operand(tensor)) for tensor in tensors)
