"""A step without the user's functions, as the graphs that `staged` compiles.

The step is traced once with stand-ins for what those functions return. Their arguments become
outputs of the graph and their results become inputs, and each port belongs to a stage: the part
of the step that runs between two calls. The backward graph has the same stages in reverse.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.devices import device_of
from torch_riukf._core.tree import Structure, flatten, unflatten
from torch_riukf.backends.problem import Step
from torch_riukf.backends.program.scalars import DTYPES
from torch_riukf.backends.trace import tracing
from torch_riukf.backends.trace.dependencies import dependencies
from torch_riukf.backends.trace.graph import Graph, Operand, Port, Slot, View
from torch_riukf.backends.trace.recorder import Captured, Recorder


@dataclass
class Stage:
    """The numbers of the slots that one kernel reads and writes."""

    inputs: list[int] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    known: list[int] = field(default_factory=list)  # all that this and earlier stages read
    trained: list[int] = field(default_factory=list)  # the inputs that get a gradient
    trained_places: list[int] = field(default_factory=list)  # the same, as places in `known`
    seeded: list[int] = field(default_factory=list)  # places in `outputs` that take a gradient
    # For each output: the slots from which it takes a gradient, as the bits of a number.
    dependencies: list[int] = field(default_factory=list)


class UserCall(NamedTuple):
    """A call of the user's code, which the stage `after` must come before, if there is one."""

    after: int | None
    function: Callable[..., Any] | None  # None for the end of the step
    arguments: list[int]
    layout: Structure
    results: list[int]
    result_layout: Structure


class StagedTrace(NamedTuple):
    """The graphs of `staged`, with the order of their stages and of the user's calls.

    The slots begin with the step's arguments. The `captured` tensors are a manifold's own.
    """

    slots: list[Slot]
    stages: list[Stage]
    calls: list[UserCall]
    captured: dict[int, Captured]
    read: list[Tensor]  # captured tensors on whose values the graphs depend
    forward: Graph
    backward: Graph | None


def trace(
    step: Step,
    arguments: Any,
    results: Sequence[Any],
    rank: int,
    needs_gradient: bool,
    outside: list[Tensor],
) -> StagedTrace:
    """Trace `step`, given the `results` of the user's calls in a real step.

    `outside` lists the tensors that its manifolds hold.
    """
    with tracing.exclusively(), tracing.ordinary_tensors():
        recorder = _StageRecorder(needs_gradient, device_of(flatten(arguments)[0]), outside)
        recorder.results, recorder.rank = iter(results), rank
        given = recorder.take_in(arguments, 0)[0]
        with recorder.recording():
            recorder.hand_out(None, step(*given), ())
        return recorder.script()


class _StageRecorder(Recorder):
    """A recorder that ends a stage at each of the user's calls, and does not make the call."""

    results: Iterator[Any]
    rank: int

    def __init__(self, differentiates: bool, device: torch.device, outside: list[Tensor]) -> None:
        super().__init__(differentiates, device, outside)
        self.slots: list[Slot] = []
        self.tensors: list[Tensor] = []  # one for each slot
        self.numbers: dict[int, int] = {}
        self.operands: dict[int, Operand] = {}
        self.stages: list[Stage] = []
        self.calls: list[UserCall] = []
        self.unread: list[int] = []  # slots that no stage has been offered yet
        self.offered = -1  # what `declared` was when the last stage began

    def user_call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], points: tuple[Tensor, ...]
    ) -> Any:
        self.hand_out(function, arguments, points)
        result, numbers, layout = self.take_in(
            next(self.results), int(bool(points)), shared=not arguments and not points
        )
        self.calls[-1] = self.calls[-1]._replace(results=numbers, result_layout=layout)
        return result

    def take_in(
        self, tree: Any, outer: int, shared: bool = False
    ) -> tuple[Any, list[int], Structure]:
        """Declare one filter's share of real values as new inputs of the graph."""
        (tensors, layout), one = flatten(tree), (slice(None),) * outer + (slice(1),) * self.rank
        with self.paused():
            examples = [
                tracing.example(tensor, () if shared else one, self.differentiates)
                for tensor in tensors
            ]
        numbers = [self._new_slot(example, outer, shared) for example in examples]
        for number, example in zip(numbers, examples, strict=True):
            # Any other kind of tensor can still pass from one call to the next.
            if example.dtype in DTYPES:
                self.operands[number] = self.declare(example)
                self.unread.append(number)
        return unflatten(examples, layout), numbers, layout

    def hand_out(self, function: Any, arguments: Any, points: tuple[Tensor, ...]) -> None:
        """Note a call, and make outputs of those arguments that the step has computed."""
        tensors, layout = flatten((*arguments, *points))
        first_point, stages, numbers = len(tensors) - len(points), len(self.stages), []
        new = [tensor for tensor in tensors if id(tensor) not in self.numbers]
        if any(self.latest_input(tensor) > self.offered for tensor in new):
            self.stages.append(Stage(self.unread))
            self.unread, self.offered = [], self.declared
        for position, tensor in enumerate(tensors):
            if id(tensor) not in self.numbers:
                number = self._new_slot(tensor, int(position >= first_point))
                self.operands[number] = self.operand(tensor)
                self.stages[-1].outputs.append(number)
            numbers.append(self.numbers[id(tensor)])
        after = stages if len(self.stages) > stages else None
        self.calls.append(UserCall(after, function, numbers, layout, [], None))

    def _new_slot(self, tensor: Tensor, outer: int, shared: bool = False) -> int:
        shape = tuple(tensor.shape)
        own = shape[outer + (0 if shared else self.rank) :]
        self.numbers[id(tensor)] = len(self.slots)
        self.slots.append(Slot(shape[:outer], own, tensor.dtype, shared))
        self.tensors.append(tensor)
        return len(self.slots) - 1

    def script(self) -> StagedTrace:
        """Finish the trace: drop unused inputs, and make the forward and backward graphs."""
        captured, stages = {}, self.stages
        for each in self.captured if stages else ():
            captured[number := self._new_slot(each.example, 0, shared=True)] = each
            self.operands[number] = each.view
            stages[0].inputs.append(number)
        outputs = [self.operands[number] for stage in stages for number in stage.outputs]
        used, known = _memories([self.operations, outputs]), list[int]()
        for stage in stages:
            stage.inputs = [k for k in stage.inputs if _memories(self.operands[k]) <= used]
            stage.known = known = known + stage.inputs
            stage.trained = [number for number in stage.inputs if self._trains(number)]
            stage.trained_places = list(map(known.index, stage.trained))
            for place, number in enumerate(stage.outputs):
                stage.seeded += [place] if self._trains(number) else []
        read = set(known)
        sources = [t if k in read else t.detach() for k, t in enumerate(self.tensors)]
        found = iter(dependencies([self.tensors[k] for s in stages for k in s.outputs], sources))
        for stage in stages:
            stage.dependencies = [next(found) for _ in stage.outputs]

        inputs = [self._port(k, s) for s, stage in enumerate(stages) for k in stage.inputs]
        ports = [self._port(k, s) for s, stage in enumerate(stages) for k in stage.outputs]
        forward = Graph(tuple(self.operations), (), tuple(inputs), (), tuple(ports), len(stages))
        backward = self._backward(known) if self.differentiates and stages else None
        return StagedTrace(
            self.slots, stages, self.calls, captured, [*self.read.values()], forward, backward
        )

    def _backward(self, known: list[int]) -> Graph:
        """Record the backward graph, whose first stage computes the whole step again."""
        stages = list(enumerate(reversed(self.stages)))
        ends = [(k, s) for s, stage in stages for k in stage.outputs if self._trains(k)]
        starts = [(k, s) for s, stage in stages for k in stage.trained]
        seeds = [tracing.blank(self.tensors[number]) for number, _ in ends]
        inputs = [self._port(number, 0) for number in known]
        inputs += [self._port(*e, self.declare(seed)) for e, seed in zip(ends, seeds, strict=True)]
        results, sources = ([self.tensors[k] for k, _ in pairs] for pairs in (ends, starts))
        gradients = tracing.pull_back(self, results, seeds, sources)
        outputs = [self._port(*s, self.operand(g)) for s, g in zip(starts, gradients, strict=True)]
        return Graph(tuple(self.operations), (), tuple(inputs), (), tuple(outputs), len(stages))

    def _trains(self, number: int) -> bool:
        return self.differentiates and self.tensors[number].requires_grad

    def _port(self, number: int, stage: int, operand: Operand | None = None) -> Port:
        points = self.slots[number].outer or (1,)
        return Port(self.operands[number] if operand is None else operand, stage, False, *points)


def _memories(value: Any) -> set[int]:
    """Return the numbers of the memories that a nested value refers to."""
    if isinstance(value, View):
        return {value.memory}
    items = value.values() if isinstance(value, dict) else value
    if not isinstance(value, dict | list | tuple):
        return set()
    return set().union(*map(_memories, items))
