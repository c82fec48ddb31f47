"""From a step to its graphs, and the proof on every later call that they still hold.

Tracing a whole step takes tens of milliseconds, so a call takes the first way that is open:

1. Nothing that the step can reach has changed, which shows without running it (`portrait`).
2. The library's part is the same (`outline`), and the user's functions, recorded again, do
   exactly what they did.
3. The step is traced whole.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf.backends.fused.description import outline, portrait
from torch_riukf.backends.fused.errors import LoweringError
from torch_riukf.backends.fused.graph import Graph
from torch_riukf.backends.fused.recorder import Captured, Recorder
from torch_riukf.backends.memo import Memo
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.tree import Structure, flatten, map_tensors, unflatten

_MOST_TRACES = 16

UserCall = tuple[Callable[..., Any], tuple[Any, ...]]


@dataclass
class Trace:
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
    user_calls: list[UserCall] = field(repr=False)
    behaviour: object = None  # of the user's calls; None if they do not tell the whole story


class _Replay(NamedTuple):
    behaviour: object
    captured: list[Captured]
    is_plain: bool


class _Last(NamedTuple):
    likeness: object
    reached: dict[int, Any]  # held, so that no id in the likeness is reused
    trace: Trace
    captured: list[Captured]


def has_saved_tensor_hooks() -> bool:
    return torch._C._autograd._top_saved_tensors_default_hooks(True) is not None


def trace(problem: Problem, memo: Memo, with_gradient: bool) -> tuple[Trace, list[Captured]]:
    """The step's graphs as of now, and the tensors that it captures."""
    (carry, carry_layout), (inputs, layout) = flatten(problem.carry), flatten(problem.inputs)
    rank = len(problem.batch)
    signature = (
        (with_gradient, torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")),
        (torch.get_default_dtype(), rank, carry_layout, layout),
        tuple([(t.shape[rank:], t.dtype) for t in carry]),
        tuple([(t.shape[rank + 1 :], t.dtype, with_gradient and t.requires_grad) for t in inputs]),
    )
    likeness, reached = portrait(problem.step)
    last = memo.last.get((type(problem.step), signature))
    if likeness is not None and last is not None and last.likeness == likeness:
        return last.trace, last.captured

    result, captured, is_plain = _find_trace(problem, memo, with_gradient, signature)
    memo.last.pop((type(problem.step), signature), None)
    if is_plain and likeness is not None and all(id(c.tensor) in reached for c in captured):
        _keep(
            memo.last, (type(problem.step), signature), _Last(likeness, reached, result, captured)
        )
    return result, captured


def _find_trace(
    problem: Problem, memo: Memo, with_gradient: bool, signature: object
) -> tuple[Trace, list[Captured], bool]:
    """As `trace`, and whether the graphs stand whatever values the captured tensors have."""
    description, rank = outline(problem.step), len(problem.batch)
    key = (description, signature)
    with _ordinary_tensors():
        known = memo.traces.pop(key, None)
        if known is not None and known.behaviour is not None:
            now = _replay(known.user_calls, with_gradient)
            if now is not None and now.behaviour == known.behaviour:
                _keep(memo.traces, key, known)
                return known, now.captured, now.is_plain
        together = run_once(problem) if known is None else None
        try:
            fresh, captured, alone = _record(problem, with_gradient)
        except LoweringError:
            raise
        except Exception as error:
            run_once(problem)
            raise LoweringError(
                "the model fails when run for one filter, so it may capture a batched tensor; "
                f"pass values that differ per filter through u ({error})"
            ) from error
        steady = _steady_replay(fresh.user_calls, with_gradient, captured)
        if together is not None and math.prod(problem.batch) > 1:
            _check_apart(flatten(together)[0][0], alone[0], rank)
    _keep(memo.traces, key, fresh)
    if description is None or steady is None:
        return fresh, captured, False
    fresh.behaviour = steady.behaviour
    return fresh, captured, steady.is_plain


def _keep(recent: dict[Any, Any], key: object, value: object) -> None:
    recent[key] = value
    if len(recent) > _MOST_TRACES:
        del recent[next(iter(recent))]


@contextlib.contextmanager
def _ordinary_tensors() -> Iterator[None]:
    """Leave inference mode and the hooks of checkpointing, which hide what a step does."""
    grad, hooks = torch.is_grad_enabled(), contextlib.ExitStack()
    if has_saved_tensor_hooks():
        hooks.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda t: t))
    with hooks, torch.inference_mode(False), torch.set_grad_enabled(grad):
        yield


def run_once(problem: Problem) -> Any:
    """One real step's carry. A faulty model raises its own error, and a lazy one sets itself up."""
    carry, sample = map_tensors(
        Tensor.clone, (problem.carry, map_tensors(lambda t: t[0], problem.inputs))
    )
    with torch.random.fork_rng(devices=[]):
        return problem.step(carry, sample)[0]


def _check_apart(together: Tensor, alone: Tensor, rank: int) -> None:
    """The first filter must come out much the same with its neighbours and without."""
    first, alone = together.detach()[(slice(1),) * rank], alone.detach()
    slack = torch.finfo(alone.dtype).eps ** 0.25
    if (first - alone).abs().max() > slack * (alone.abs().max() + slack):
        raise LoweringError(
            "the model mixes the filters of a batch, as x.norm() or x.sum() does; "
            "reduce over the last axes only"
        )


def _example(tensor: Tensor, index: tuple[Any, ...], trained: bool) -> Tensor:
    example = tensor.detach()[index]
    example = torch.empty(example.shape, dtype=example.dtype).copy_(example)
    return example.requires_grad_(trained and example.is_floating_point())


def _record(problem: Problem, with_gradient: bool) -> tuple[Trace, list[Captured], list[Tensor]]:
    """The trace, what it captures, and the first filter's next carry."""
    one = (slice(1),) * len(problem.batch)
    (carry, carry_layout), (inputs, layout) = flatten(problem.carry), flatten(problem.inputs)
    carry = [_example(t, one, with_gradient) for t in carry]
    inputs = [_example(t, (0, *one), with_gradient and t.requires_grad) for t in inputs]

    recorder = Recorder()
    carry_windows, input_windows = (tuple(map(recorder.declare, ts)) for ts in (carry, inputs))
    with recorder.recording():
        results = problem.step(unflatten(carry, carry_layout), unflatten(inputs, layout))
    (next_carry, _), (outputs, structure) = map(flatten, results)
    if [(t.shape, t.dtype) for t in next_carry] != [(t.shape, t.dtype) for t in carry]:
        raise ValueError(f"the step turned one filter into {[tuple(t.shape) for t in next_carry]}")
    next_windows, output_windows = (
        tuple(map(recorder.operand, ts)) for ts in (next_carry, outputs)
    )
    captured = list(recorder.captured)
    input_windows += tuple(each.window for each in captured)
    saved = carry_windows if with_gradient else ()
    operations = tuple(recorder.operations)
    forward = Graph(operations, carry_windows, input_windows, next_windows, output_windows + saved)

    trained = [t.requires_grad for t in inputs] + [with_gradient and c.trains for c in captured]
    backward = None
    if with_gradient:
        backward = _record_backward(recorder, forward, carry, inputs, next_carry, outputs)
    calls = [
        (function, map_tensors(_copy, arguments)) for function, arguments in recorder.user_calls
    ]
    return Trace(forward, backward, structure, trained, calls), captured, next_carry


def _record_backward(
    recorder: Recorder,
    forward: Graph,
    carry: list[Tensor],
    inputs: list[Tensor],
    next_carry: list[Tensor],
    outputs: list[Tensor],
) -> Graph:
    """Autograd's own backward pass of the recorded step, so the gradients are those of `eager`."""
    carry, next_carry, outputs = (_floats(tensors) for tensors in (carry, next_carry, outputs))
    inputs = [tensor for tensor in inputs if tensor.requires_grad]
    parameters = [each.example for each in recorder.captured if each.trains]
    later, given, sums = ([_blank(t) for t in ts] for ts in (next_carry, outputs, parameters))
    carried = tuple(map(recorder.declare, later + sums))
    taken = (*forward.carry, *forward.inputs, *map(recorder.declare, given))

    gradients = iter(
        _pull_back(recorder, next_carry + outputs, later + given, carry + inputs + parameters)
    )
    earlier, to_inputs = [next(gradients) for _ in carry], [next(gradients) for _ in inputs]
    with recorder.recording():
        sums = [total + next(gradients) for total in sums]
    next_windows, output_windows = (
        tuple(map(recorder.operand, ts)) for ts in (earlier + sums, to_inputs)
    )
    return Graph(tuple(recorder.operations), carried, taken, next_windows, output_windows)


@contextlib.contextmanager
def as_leaves(sources: list[Tensor]) -> Iterator[None]:
    """Stop gradients at `sources`: if one comes from another, the caller's graph has that."""
    nodes = [source.grad_fn for source in sources if source.grad_fn is not None]
    with contextlib.ExitStack() as stack:
        for node in nodes:
            stack.enter_context(node.register_prehook(lambda grads: (None,) * len(grads)))
        # The user's hooks belong to the real backward pass alone.
        for source in sources:
            if hooks := source._backward_hooks:
                stack.callback(hooks.update, dict(hooks))
                hooks.clear()
            if source.retains_grad:
                stack.callback(setattr, source, "grad", source.grad)
        yield


def _pull_back(
    recorder: Recorder, results: list[Tensor], cotangents: list[Tensor], sources: list[Tensor]
) -> Sequence[Tensor]:
    pairs = [pair for pair in zip(results, cotangents, strict=True) if pair[0].requires_grad]
    recorder.sealed = True
    with as_leaves(sources), recorder.recording():
        found: Sequence[Tensor | None] = [None] * len(sources)
        if pairs and sources:
            # The engine's own entry point: torch.autograd.grad would import SymPy to check shapes.
            ends, seeds = zip(*pairs, strict=True)
            found = torch.autograd.graph._engine_run_backward(
                ends, seeds, True, False, tuple(sources), True, accumulate_grad=False
            )
        return [
            torch.zeros_like(s) if g is None else g for g, s in zip(found, sources, strict=True)
        ]


def _steady_replay(
    calls: list[UserCall], with_gradient: bool, captured: list[Captured]
) -> _Replay | None:
    """What the user's calls do, if that accounts for all that the step captures."""
    first, second = _replay(calls, with_gradient), _replay(calls, with_gradient)
    if first is None or second is None:
        return None
    if first.behaviour != second.behaviour:
        raise LoweringError("the model does something else on each call; pass time through u")
    same = [id(each.tensor) for each in first.captured] == [id(each.tensor) for each in captured]
    return first if same else None


def _replay(calls: list[UserCall], with_gradient: bool) -> _Replay | None:
    """Record the user's calls alone, with their backward pass if it matters."""
    recorder, results, sources = Recorder(), [], []
    try:
        for tensor in flatten([arguments for _, arguments in calls])[0]:
            recorder.declare(tensor)
            sources += [tensor] * tensor.requires_grad
        with recorder.recording():
            for function, arguments in calls:
                # A model may write to its arguments, which autograd allows only on copies.
                given = map_tensors(Tensor.clone, arguments) if with_gradient else arguments
                results.append(function(*given))
        tensors, structure = flatten(results)
        operands = list(map(recorder.operand, tensors))
        captured = list(recorder.captured)
        if with_gradient:
            cotangents = [_blank(tensor) for tensor in _floats(tensors)]
            operands += map(recorder.declare, cotangents)
            sources += [each.example for each in captured if each.trains]
            operands += map(
                recorder.operand, _pull_back(recorder, _floats(tensors), cotangents, sources)
            )
        held = [(each.window, each.batch_ndim, each.trains) for each in captured]
        # A result's constants, such as the manifold of some noise, count too.
        constants = outline(structure)
        behaviour = recorder.operations, operands, held, constants
        return None if constants is None else _Replay(behaviour, captured, not recorder.read_values)
    except Exception:
        # A whole trace will meet the same trouble, and report it in context.
        return None


def _floats(tensors: list[Tensor]) -> list[Tensor]:
    return [tensor for tensor in tensors if tensor.is_floating_point()]


def _blank(like: Tensor) -> Tensor:
    return torch.zeros(like.shape, dtype=like.dtype)


def _copy(tensor: Tensor) -> Tensor:
    return _example(tensor, (), tensor.requires_grad)
