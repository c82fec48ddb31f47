"""Decides on each call whether a trace is still valid, or a kernel must be rebuilt.

It decides by what the model does. The first steps of the sequence run on `eager`, and the user's
calls in them are taped. One step must repeat the one before it, and must not depend on the batch.
These are the sequence's true steps, so nothing has to be undone if no kernel can follow.

A model that has passed is only called for one filter from then on, which is much quicker. If those
tapes are the same as before, so is the trace. If not, the true steps are taken again.
"""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.devices import device_of
from torch_riukf._core.errors import LoweringError
from torch_riukf._core.hints import StepObserver, observed_by, owner_of
from torch_riukf._core.tree import flatten, map_tensors
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.tape.matching import repeat
from torch_riukf.backends.tape.python_state import PythonState
from torch_riukf.backends.tape.recording import record
from torch_riukf.backends.tape.tape import Constant, Tape
from torch_riukf.backends.trace import batch_independence, tracing
from torch_riukf.backends.trace.batch_independence import BATCHED_TENSOR, last_filter
from torch_riukf.backends.trace.structure import StepStructure, describe, structure
from torch_riukf.backends.trace.uncompiled import uncompiled

_MAX_STEPS = 3  # the first may set up a lazy layer or fill a cache
_CHANGES = "the model does something else on each call; pass time through u"
_ASKS_FOR_GRADIENT = "the model tests requires_grad, which a kernel sets for the whole state"
_KEEPS_STATE = "the model keeps state from call to call; carry it in memory="


class Behaviour(NamedTuple):
    """What a step does now. Steps with one `key` differ only in `tensors` and `constants`."""

    key: Any  # None if the step has code that no tape shows
    tapes: list[Tape]  # of the user's calls on the real batch
    tensors: list[Tensor]  # those of the library's objects, then those that each tape captured
    constants: list[Constant]  # of all tapes
    differentiates: bool
    structure: StepStructure


class _UserCall(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    points: tuple[Tensor, ...]


@dataclass
class _Verified:
    """A behaviour that has passed all checks, and a quick way to tell that it still holds."""

    behaviour: Behaviour  # without its tensors, which a cache must not keep alive
    values: tuple[Any, ...]  # of the last step that was seen to repeat
    example_calls: list[_UserCall]  # for one filter
    example_tapes: list[Tape]
    example_key: Any
    example_values: tuple[Any, ...]
    checksum: int | None  # of the model's Python state


class StepCheck:
    """Finds the behaviour of a problem's step, and keeps the true steps that this has taken.

    A check that `is_strict` calls the model only as `eager` does until it has shown no side effect,
    and refuses a model that has one.

    Attributes:
        first_alike: the first step from which on the behaviour holds.
        error: what a true step has raised, which is the user's to see.
    """

    def __init__(self, problem: Problem, cache: Cache, is_strict: bool = False) -> None:
        self.problem, self.cache, self._is_strict = problem, cache, is_strict
        self._steps: list[tuple[Any, Any]] = []
        self.first_alike, self.error = 0, None

    def behaviour(self) -> Behaviour:
        """Return what the step does now. Raises `LoweringError` if no kernel can do that."""
        problem = self.problem
        tensors = flatten(problem.carry)[0]
        tracing.check_traceable(tensors, problem.batch)
        self._own = own = structure(problem.step, tensors[0])
        self._signature = _signature(problem)
        context = own.key, *map(id, own.owners), self._signature, problem.batch, self._is_strict
        entries: dict[Any, _Verified] = {}
        if own.key is not None:
            entries = self.cache.get(context) or self.cache.put(context, entries)
        with contextlib.nullcontext() if self._is_strict else tracing.ordinary_tensors():
            last = list(entries.values())[-1:]
            return (last and self._by_example_calls(*last)) or self._by_true_steps(entries)

    def finish(self, run: Callable[[Problem], Any], first: int | None = None) -> tuple[Any, Any]:
        """Let `run` take the steps from `first` on, by default those that are not taken yet."""
        return self.problem.resume(self._steps[:first], run)

    def _by_example_calls(self, known: _Verified) -> Behaviour | None:
        """Confirm a behaviour by calls for one filter. That needs a model with no side effects."""
        if not known.example_calls and known.behaviour.tapes:
            return None
        if self._is_strict and PythonState(*self._own.owners).checksum() != known.checksum:
            return None
        with contextlib.suppress(Exception):  # A true step will show the cause.
            found = self._call_alone(known.example_calls, known.example_tapes)
            if found.key == known.example_key and found.values == known.example_values:
                return known.behaviour._replace(tensors=found.tensors, structure=self._own)
        return None

    def _by_true_steps(self, entries: dict[Any, _Verified]) -> Behaviour:
        """Take steps until one does what a verified one did, or what the one before it did."""
        previous: Any = None
        reason = ""
        for index in range(min(_MAX_STEPS, self.problem.length) if self._is_strict else _MAX_STEPS):
            found = self._take_step(index)
            known = entries.get(found.key)
            is_same = previous and (previous.key, previous.values) == (found.key, found.values)
            repeats = is_same and _are_alike(previous.tensors, found.tensors)
            self.first_alike = self.first_alike if repeats else min(index, len(self._steps))
            # Later steps may take the branch for data that needs a gradient.
            is_typical = index > 0 or not any(tape.asks_for_gradient for tape in found.tapes)
            is_known = known is not None and known.values == found.values and index == 0
            is_clean = not any(state.has_changed() for state in found.states.values())
            if is_clean and (repeats or (is_known and is_typical)):
                if found.branches_on_gradient:
                    raise LoweringError(_ASKS_FOR_GRADIENT)
                return self._accept(found, entries)
            if previous:
                reason = _KEEPS_STATE if is_same else _CHANGES
            previous = found
        raise LoweringError(reason or "the sequence is too short to check the model")

    def _take_step(self, index: int) -> "_Recording":
        """Run and tape a step. Unless the check is strict, only the first is a true one."""
        problem, is_true = self.problem, self._is_strict or not index
        carry = self._steps[-1][0] if index else problem.carry
        found = _Recording(self._own.tensors, watches_state=self._is_strict)
        try:
            with observed_by(found):
                results = problem.step(
                    *map_tensors(Tensor.clone, (carry, problem.sample(index if is_true else 0)))
                )
        except Exception as error:
            self.error = error  # type: ignore[assignment]
            raise
        self._steps += [results] if is_true else []
        found.finish(flatten(results)[0])
        # In a trace every part of the carry needs a gradient, so such a test would come out True.
        found.branches_on_gradient = (
            found.differentiates
            and any(tape.asks_for_gradient and not tape.has_custom_function for tape in found.tapes)
            and not all(tensor.requires_grad for tensor in tracing.floats(flatten(carry)[0]))
        )
        for state in found.states.values():
            if state.unseen:
                raise LoweringError(f"the model holds {state.unseen}, whose effects cannot be seen")
        if self._is_strict and any(tape.has_custom_function for tape in found.tapes):
            raise LoweringError(
                "the model has an autograd.Function, whose backward may have effects"
            )
        return found

    def _accept(self, found: "_Recording", entries: dict[Any, _Verified]) -> Behaviour:
        """Verify a step that repeats, unless that is done, and remember it as the latest one."""
        known = entries.pop(found.key, None)
        has_custom_function = any(tape.has_custom_function for tape in found.tapes)
        if known is None or has_custom_function or not _differs_only_in_constants(known, found):
            known = self._verify(found)
        elif known.values != found.values:
            known.values = known.example_values = found.values
            pairs = zip(known.example_tapes, found.tapes, strict=True)
            known.example_tapes = [replace(old, constants=new.constants) for old, new in pairs]
        known.behaviour = known.behaviour._replace(constants=found.constants)
        if self._is_strict:
            known.checksum = PythonState(*self._own.owners).checksum()
        entries[found.key] = known
        for oldest in list(entries)[:-8]:
            entries.pop(oldest, None)
        return known.behaviour._replace(tensors=found.tensors, structure=self._own)

    def _verify(self, found: "_Recording") -> _Verified:
        """Call the model for the last filter alone, and check that it does the same there."""
        batch, alone = self.problem.batch, found
        calls = [
            _UserCall(
                f, *map_tensors(_leaf, (last_filter(args, batch), last_filter(xs, batch, True)))
            )
            for f, args, xs in found.calls
        ]
        if math.prod(self.problem.batch) > 1:
            try:
                alone = self._call_alone(calls)
            except LoweringError:
                raise
            except Exception as error:
                message = f"the model fails when run for one filter, so it {BATCHED_TENSOR}"
                raise LoweringError(f"{message} ({error})") from error
            for whole, single, call in zip(found.tapes, alone.tapes, found.calls, strict=True):
                batch_independence.check_call(whole, single, *call[1:], batch)
            if not _are_alike(found.tensors, alone.tensors):
                raise LoweringError(f"the model uses the size of the batch, so it {BATCHED_TENSOR}")

        backward = [x for t in found.tapes for x in batch_independence.check_custom_backward(t)]
        # Where a loop over the filters repeats the constants, none of them can become an input.
        fixed = alone.values if alone.values != found.values else None
        key = self._own.key, self._signature, alone.key, fixed, found.differentiates, *backward
        tapes = _stripped(found.tapes)
        own = StepStructure(None, [], [])
        key_or_none = None if self._own.key is None else key
        behaviour = Behaviour(key_or_none, tapes, [], found.constants, found.differentiates, own)
        calls = [] if backward else calls
        return _Verified(
            behaviour, found.values, calls, _stripped(alone.tapes), alone.key, alone.values, None
        )

    def _call_alone(self, calls: list[_UserCall], expected: Sequence[Tape] = ()) -> "_Recording":
        """Make the user's calls for one filter, with no step around them."""
        found = _Recording(self._own.tensors, is_extra=True)
        found.expected = expected
        with observed_by(found), uncompiled():
            for function, arguments, points in calls:
                found.user_call(function, *map_tensors(Tensor.clone, (arguments, points)))
        found.finish([])
        return found


class _Recording(StepObserver):
    """Tapes the user's calls of one step.

    Attributes:
        key: all that the calls did, apart from `values`.
        values: the tokens of the constants, and then the bytes of the tensors of whole numbers.
    """

    def __init__(
        self, own: list[Tensor], watches_state: bool = False, is_extra: bool = False
    ) -> None:
        self.calls, self.tapes, self.tensors = list[_UserCall](), list[Tape](), list(own)
        self.expected: Sequence[Tape] = ()  # from calls whose results are not needed
        self.states: dict[int, PythonState] = {}
        self.branches_on_gradient = False
        self._watches_state, self._is_extra, self._is_inside = watches_state, is_extra, False

    def user_call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], points: tuple[Tensor, ...]
    ) -> Any:
        if self._is_inside:
            return function(*arguments, *points)
        if self._watches_state and id(owner := owner_of(function)) not in self.states:
            self.states[id(owner)] = PythonState(owner)
        self._is_inside = True
        if self.expected and (known := self.expected[len(self.tapes)]).is_plain:
            result, tape = None, repeat(known, function, (*arguments, *points))
        else:
            result, tape = record(function, (*arguments, *points), is_extra=self._is_extra)
        self._is_inside = False
        self.calls.append(_UserCall(function, arguments, points))
        self.tapes.append(tape)
        return result

    def per_filter(self, tensor: Tensor, own_ndim: int) -> Tensor:
        return last_filter(tensor, tensor.shape[:-own_ndim]) if self._is_extra else tensor

    def finish(self, results: list[Tensor]) -> None:
        """Work out the key. Raises `LoweringError` if a call did something that no kernel can."""
        parts, held = [], []
        for tape in self.tapes:
            if tape.obstacle:
                raise LoweringError(tape.obstacle)
            self.tensors += tape.captured
            layout = structure(tape.layout, (self.tensors or results or [torch.zeros(())])[0])
            held += layout.tensors  # by the manifold of a noise
            parts += [tuple(tape.operations), tuple(tape.results), layout.key or object()]
        self.tensors += held
        self.constants = [constant for tape in self.tapes for constant in tape.constants]
        self.differentiates = any(tensor.requires_grad for tensor in results)
        whole_numbers = [tracing.bytes_of(t) for t in self.tensors if not t.is_floating_point()]
        self.key = *parts, describe(self.tensors)
        self.values = tuple([each.token for each in self.constants]), *whole_numbers


class Replay(StepObserver):
    """Answers the user's calls of any number of steps from a behaviour's tapes.

    `tensors` take the place of the behaviour's own. `seconds` is the time of the replays so far.
    """

    def __init__(self, behaviour: Behaviour, tensors: Sequence[Tensor]) -> None:
        captured = iter(tensors[len(behaviour.structure.tensors) :])
        constants, self.seconds = iter(behaviour.constants), 0.0
        self._replays = itertools.cycle(
            [
                (tape, _take(captured, tape.captured_numbers), _take(constants, tape.constants))
                for tape in behaviour.tapes
            ]
        )

    def user_call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], points: tuple[Tensor, ...]
    ) -> Any:
        (tape, captured, constants), began = next(self._replays), time.perf_counter()
        result = tape.replay((arguments, points), captured, constants)
        self.seconds += time.perf_counter() - began
        return result


def _take(items: Iterator[Any], like: list[Any]) -> list[Any]:
    return list(itertools.islice(items, len(like)))


def _differs_only_in_constants(known: _Verified, found: _Recording) -> bool:
    is_aligned = known.values == known.example_values and known.values[1:] == found.values[1:]
    return is_aligned or known.values == found.values


def _are_alike(first: list[Tensor], second: list[Tensor]) -> bool:
    """Whether two steps captured the same tensors, or equal ones that take no gradient."""
    grad = torch.is_grad_enabled()
    return len(first) == len(second) and all(
        a is b or (not (grad and (a.requires_grad or b.requires_grad)) and torch.equal(a, b))
        for a, b in zip(first, second, strict=True)
    )


def _stripped(tapes: list[Tape]) -> list[Tape]:
    return [replace(tape, captured=[], custom_nodes=[]) for tape in tapes]


def _leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().clone().requires_grad_(tensor.requires_grad)


def _signature(problem: Problem) -> tuple[Any, ...]:
    """Return the shapes, dtypes and modes that a trace depends on."""
    (carry, carry_layout), (inputs, layout) = flatten(problem.carry), flatten(problem.inputs)
    rank, grad = len(problem.batch), torch.is_grad_enabled()
    return (
        (tracing.modes(), device_of(carry), rank, carry_layout, layout),
        grad and any(tensor.requires_grad for tensor in carry),
        tuple([(t.shape[rank:], t.dtype) for t in carry]),
        tuple([(t.shape[rank + 1 :], t.dtype, grad and t.requires_grad) for t in inputs]),
    )
