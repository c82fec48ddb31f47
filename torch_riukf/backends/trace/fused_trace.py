"""A whole step, with the user's functions in it, as the graphs that `fused` compiles.

A trace serves every model that behaves in the same way, as `staleness.py` decides. A constant that
has had two values becomes an input of the kernel in the next trace.
"""

import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from torch_riukf._core.errors import LoweringError
from torch_riukf._core.hints import observed_by
from torch_riukf._core.tree import Structure, flatten, map_tensors, unflatten
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.tape.tape import Token
from torch_riukf.backends.trace import tracing
from torch_riukf.backends.trace.batch_independence import BATCHED_TENSOR
from torch_riukf.backends.trace.dependencies import LoopDependencies, dependencies
from torch_riukf.backends.trace.graph import Graph, Port
from torch_riukf.backends.trace.recorder import Captured, Recorder
from torch_riukf.backends.trace.staleness import Behaviour, Replay
from torch_riukf.backends.trace.substitution import ConstantSubstitution, as_input
from torch_riukf.backends.trace.tracing import blank, bytes_of, example, floats

_MAX_VARIANTS = 8


class EagerTiming(NamedTuple):
    """The seconds of one step of so many `filters` on `eager`."""

    total: float
    in_user_calls: float
    filters: int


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
    dependencies: LoopDependencies  # of the float results, on the float carry and those inputs
    captured: list[Captured]  # with examples in place of the tensors
    places: list[int] = field(default_factory=list)  # of those in `tensors`
    variables: list[int] = field(default_factory=list)  # the places of constants that are inputs
    constants: dict[int, Token] = field(default_factory=dict)  # the other constants
    read: dict[int, bytes] = field(default_factory=dict)  # values that went into the graph
    others: list[Tensor] = field(default_factory=list)  # captured, but on no tape
    timing: EagerTiming | None = None

    def tensors(self, behaviour: Behaviour) -> list[Tensor]:
        """Return all that the step takes from outside, as it is now."""
        variables = [as_input(behaviour.constants[place]) for place in self.variables]
        return [*behaviour.tensors, *variables, *self.others]

    def is_valid(self, behaviour: Behaviour) -> bool:
        """Whether the values that went into the graphs are still the same."""
        return all(
            behaviour.constants[place].token == token for place, token in self.constants.items()
        ) and all(bytes_of(behaviour.tensors[place]) == data for place, data in self.read.items())


_of_all_models = Cache()


def forget() -> None:
    """Let a new model be traced anew."""
    _of_all_models.clear()


def cached_trace(behaviour: Behaviour, cache: Cache) -> FusedTrace | None:
    """Return a trace that is valid for the behaviour, if there is one."""
    return next((each for each in _variants(behaviour, cache) if each.is_valid(behaviour)), None)


def trace(problem: Problem, behaviour: Behaviour, cache: Cache) -> FusedTrace:
    """Return a trace that is valid for the behaviour, and make one if there is none."""
    if found := cached_trace(behaviour, cache):
        return found
    with tracing.exclusively():
        if found := cached_trace(behaviour, cache):
            return found
        variants, tokens = _variants(behaviour, cache), [c.token for c in behaviour.constants]
        changed = {
            t for k, t in enumerate(tokens) if any(v.constants.get(k) != t for v in variants)
        }
        found = new_trace(problem, behaviour, [k for k, t in enumerate(tokens) if t in changed])
        # What torch computed from captured tensors alone holds for as long as their values do.
        if found.read.keys() <= set(range(len(behaviour.tensors))) and not any(
            each.differentiable and place >= len(behaviour.tensors) + len(found.variables)
            for each, place in zip(found.captured, found.places, strict=True)
        ):
            variants[:] = [*variants, found][-_MAX_VARIANTS:]
        return found


def _variants(behaviour: Behaviour, cache: Cache) -> list[FusedTrace]:
    """Return the list of the traces that differ only in values, from the oldest to the newest."""
    if (key := behaviour.key) is None:
        return []
    if (variants := cache.get(key)) is None:
        if (variants := _of_all_models.get(key)) is None:
            variants = _of_all_models.put(key, [])
        cache.put(key, variants)
    return variants


def new_trace(problem: Problem, behaviour: Behaviour, variables: list[int]) -> FusedTrace:
    """Trace the step, with the constants at the places `variables` as inputs if possible."""
    chosen = [behaviour.constants[place] for place in variables]
    with tracing.exclusively(), tracing.ordinary_tensors():
        tensors = [*behaviour.tensors, *[as_input(each) for each in chosen]]
        substitution = ConstantSubstitution(chosen, tensors[len(behaviour.tensors) :])
        recorder = Recorder(behaviour.differentiates, problem.device, behaviour.tensors)
        recorder.around_user_calls += [substitution] if chosen else []
        try:
            found = _record(problem, recorder)
            is_whole = substitution.has_succeeded
        except LoweringError:
            if not chosen:
                raise
            is_whole = False
    inputs = set(map(id, tensors[len(behaviour.tensors) :]))
    if not is_whole or not inputs.isdisjoint(recorder.read):
        return new_trace(problem, behaviour, [])

    places = {id(tensor): place for place, tensor in reversed(list(enumerate(tensors)))}
    for tensor in [*[each.tensor for each in recorder.captured], *recorder.read.values()]:
        if id(tensor) not in places:
            places[id(tensor)] = len(tensors) + len(found.others)
            found.others.append(tensor)
    found.places, found.variables = [places[id(c.tensor)] for c in recorder.captured], variables
    found.constants = {k: c.token for k, c in enumerate(behaviour.constants) if k not in variables}
    found.read = {places[key]: bytes_of(tensor) for key, tensor in recorder.read.items()}
    return found


def time_on_eager(problem: Problem, behaviour: Behaviour) -> EagerTiming:
    """Time one step on `eager`, with the user's calls replayed from their tapes."""
    replay, began = Replay(behaviour, behaviour.tensors), time.perf_counter()
    with observed_by(replay):
        problem.step(*map_tensors(Tensor.clone, (problem.carry, problem.sample(0))))
    return EagerTiming(time.perf_counter() - began, replay.seconds, math.prod(problem.batch))


def _record(problem: Problem, recorder: Recorder) -> FusedTrace:
    """Record the step for the first filter."""
    one, with_gradient = (slice(1),) * len(problem.batch), recorder.differentiates
    (carry, carry_layout), (inputs, layout) = flatten(problem.carry), flatten(problem.inputs)
    carry = [example(t, one, with_gradient) for t in carry]
    inputs = [example(t, (0, *one), with_gradient and t.requires_grad) for t in inputs]

    carry_ports, input_ports = (_declared(recorder, tensors) for tensors in (carry, inputs))
    try:
        with recorder.recording():
            results = problem.step(unflatten(carry, carry_layout), unflatten(inputs, layout))
    except LoweringError:
        raise
    except Exception as error:
        message = f"the model fails when run for one filter, so it {BATCHED_TENSOR}"
        raise LoweringError(f"{message} ({error})") from error
    (next_carry, _), (outputs, structure) = map(flatten, results)
    if [(t.shape, t.dtype) for t in next_carry] != [(t.shape, t.dtype) for t in carry]:
        shapes = [tuple(tensor.shape) for tensor in next_carry]
        raise LoweringError(f"the step turns one filter into {shapes}, so it {BATCHED_TENSOR}")
    next_ports, output_ports = (_computed(recorder, tensors) for tensors in (next_carry, outputs))
    captured = list(recorder.captured)
    input_ports += tuple(Port(each.view, shared=not each.batch_ndim) for each in captured)
    saved = carry_ports if with_gradient else ()
    operations = tuple(recorder.operations)
    forward = Graph(operations, carry_ports, input_ports, next_ports, output_ports + saved)

    trained = [t.requires_grad for t in inputs] + [with_gradient and c.trains for c in captured]
    backward, depends = None, LoopDependencies([], 0)
    if with_gradient:
        given = zip([*inputs, *[each.example for each in captured]], trained, strict=True)
        sources = floats(carry) + [tensor for tensor, is_trained in given if is_trained]
        of_results = dependencies(floats(next_carry + outputs), sources)
        depends = LoopDependencies(of_results, len(floats(carry)))
        backward = _record_backward(recorder, forward, carry, inputs, next_carry, outputs)
    # A trace may outlive its model, and must not keep that on a device or in autograd's graph.
    examples = [c._replace(tensor=(t := c.example.detach()), example=t) for c in captured]
    return FusedTrace(forward, backward, structure, trained, depends, examples)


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
