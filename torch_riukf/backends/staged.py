"""The `staged` back end: the filter's algebra in kernels, and the user's functions between them.

Those functions are never traced and never run on trial. The first step runs on `eager`, and shows
what they return. A later step whose results have another form is finished on `eager` too.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_riukf.backends.fused import backward_kernel
from torch_riukf.backends.hooks import Watcher, watching
from torch_riukf.backends.memo import Memo
from torch_riukf.backends.problem import Step
from torch_riukf.backends.targets.cpu.kernel import kernels_of
from torch_riukf.backends.targets.cpu.stages import StageLauncher
from torch_riukf.backends.trace import stages, tracing
from torch_riukf.backends.trace.fingerprint import structure
from torch_riukf.backends.trace.stages import Script
from torch_riukf.backends.tree import Structure, flatten, unflatten

_MOST_BATCH_SHAPES = 8


class Log(Watcher):
    """Notes the user's calls in a step on `eager`. The first of them have been made already."""

    def __init__(self, made: Sequence[Any] = ()) -> None:
        self.made, self.results, self.arguments = made, list[Any](), list[Any]()

    def user_call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], points: tuple[Tensor, ...]
    ) -> Any:
        self.arguments.append((*arguments, *points))
        if len(self.results) < len(self.made):
            self.results.append(self.made[len(self.results)])
        else:
            self.results.append(super().user_call(function, arguments, points))
        return self.results[-1]


class Plan:
    """A script with its kernels."""

    def __init__(self, step: Step, layout: Structure, script: Script) -> None:
        self.step, self.layout, self.script = step, layout, script
        self.forward = kernels_of(script.forward) if script.stages else None
        self.backward = None if script.backward is None else kernels_of(script.backward)
        self.read = [tensor.clone() for tensor in script.read]
        self._bound: dict[tuple[int, ...], _Bound] = {}

    def bind(self, batch: tuple[int, ...]) -> "_Bound":
        if (bound := self._bound.get(batch)) is None:
            if len(self._bound) >= _MOST_BATCH_SHAPES:
                self._bound = {}
            bound = self._bound[batch] = _Bound(self, batch)
        return bound


class Runner:
    """Takes steps of one kind, on kernels once it has adopted a plan for them."""

    def __init__(self, step: Step, held: object) -> None:
        self._step, self._held = step, held
        self._plans: dict[Any, Plan] = {}
        self.plan: Plan | None = None
        self.notes: dict[Any, Any] = {}  # for `auto`

    def step(self, carry: Any, sample: Any, batch: tuple[int, ...]) -> tuple[Any, Log | None]:
        """The step's results, and its log if it ran on `eager`."""
        made: list[Any] = []
        if self.plan is not None:
            results = self.plan.bind(batch).run(flatten((carry, sample))[0], made)
            if results is not None:
                return results, None
        with watching(log := Log(made)):
            return self._step(carry, sample), log

    def trace(self, carry: Any, sample: Any, batch: tuple[int, ...], log: Log) -> Plan:
        """The plan for steps like the one in `log`. It builds nothing."""
        tensors, layout = flatten(log.results)
        given = flatten((carry, sample, self._held))[0]
        learning = torch.is_grad_enabled() and any(t.requires_grad for t in (*given, *tensors))
        shapes = [(tensor.ndim, tensor.shape[-1:], tensor.dtype) for tensor in tensors]
        key = (learning, structure(layout).key, *shapes)
        plan = self._plans.get(key)
        if plan is None or plan is self.plan:
            script = stages.trace(self._step, (carry, sample), log.results, len(batch), learning)
            plan = self._plans[key] = Plan(self._step, flatten((carry, sample))[1], script)
        return plan

    def adopt(self, plan: Plan, batch: tuple[int, ...]) -> None:
        if plan.backward is not None:
            plan.backward.price(math.prod(batch), math.inf)
        plan.bind(batch)
        self.plan = plan

    def is_current(self) -> bool:
        """Whether the tensors that went into the plans as numbers still hold those."""
        return all(all(map(torch.equal, p.script.read, p.read)) for p in self._plans.values())


def runner_for(step: Step, carry: Any, sample: Any, batch: tuple[int, ...], memo: Memo) -> Runner:
    """Raises `LoweringError` if kernels cannot run here."""
    (tensors, layout), rank = flatten((carry, sample)), len(batch)
    tracing.check_traceable(tensors, batch)
    reached = structure(step)
    shapes = tuple([(tensor.shape[rank:], tensor.dtype) for tensor in tensors])
    key = (reached.key, *map(id, reached.tensors), tracing.modes(), rank, layout, shapes)
    runner = memo.recall(key)
    if runner is None or not runner.is_current():
        runner = Runner(step, reached.tensors)
        if reached.key is not None:
            memo.keep(key, runner)
    return runner


class _Bound:
    """A plan on one batch shape."""

    def __init__(self, plan: Plan, batch: tuple[int, ...]) -> None:
        self.step, self.layout, self.script, self.batch = plan.step, plan.layout, plan.script, batch
        self.shapes = [torch.Size(slot.shape(batch)) for slot in plan.script.slots]
        self.outer = [len(slot.outer) for slot in plan.script.slots]
        self.dtypes = [slot.dtype for slot in plan.script.slots]
        self.backward_kernels = plan.backward
        self.backward: StageLauncher | None = None
        self.kernels, self.steps = plan.forward, 0
        self._choose_width()

    def _choose_width(self) -> None:
        """Now and then, as a kernel of a better width may have become worth building."""
        if self.kernels is not None:
            kernel = self.kernels.get(math.prod(self.batch), self.steps // 2)
            self.forward, self.backward = StageLauncher(kernel, self.batch), None

    def run(self, given: list[Tensor], made: list[Any]) -> Any:
        """The step's results, or None if the user's calls so far, in `made`, are not as planned."""
        script = self.script
        self.steps += 1
        if self.steps >= 256 and not self.steps & self.steps - 1:
            self._choose_width()
        values: list[Any] = given + [None] * (len(script.slots) - len(given))
        for number, each in script.captured.items():
            values[number] = each.tensor if each.differentiable else each.tensor.detach()
        learning = torch.is_grad_enabled()
        if learning and script.backward is None and any(t.requires_grad for t in given):
            return None
        launcher = self.forward if script.stages else None
        run, token = _Run(self, launcher, launcher and launcher.begin()), None
        for call in script.calls:
            if call.after is not None:
                stage = script.stages[call.after]
                known = [values[number] for number in stage.known]
                if learning and any(tensor.requires_grad for tensor in known):
                    token, *outputs = _Stage.apply(run, call.after, token, *known)
                else:
                    outputs = run.forward(call.after, known)
                for number, output in zip(stage.outputs, outputs, strict=True):
                    values[number] = output
            arguments = unflatten([values[number] for number in call.arguments], call.layout)
            if call.function is None:
                break
            made.append(call.function(*arguments))
            results, layout = flatten(made[-1])
            if layout != call.result_layout and not _alike(layout, call.result_layout):
                return None
            for number, result in zip(call.results, results, strict=True):
                if result.shape != self.shapes[number] or result.dtype is not self.dtypes[number]:
                    return None
                if not result.is_cpu or (result.requires_grad and learning and not script.backward):
                    return None
                values[number] = result
        run.finish()
        return arguments

    def ports(self, numbers: Sequence[int], tensors: Sequence[Tensor]) -> list[tuple[Tensor, int]]:
        captured = self.script.captured
        return [
            (tensor.expand(self.shapes[k]) if k in captured else tensor, self.outer[k])
            for k, tensor in zip(numbers, tensors, strict=True)
        ]

    def new(self, numbers: Sequence[int]) -> list[Tensor]:
        return [torch.empty(self.shapes[k], dtype=self.dtypes[k], device="cpu") for k in numbers]

    def zeros(self, number: int) -> Tensor:
        return torch.zeros((), dtype=self.dtypes[number], device="cpu").expand(self.shapes[number])


def _alike(first: Structure, second: Structure) -> bool:
    """Whether two results differ at most in objects that are equal in all but identity."""
    key = structure(first).key
    return key is not None and key == structure(second).key


class _Run:
    """One step on its way through the stages, forward and later backward."""

    def __init__(self, bound: _Bound, launcher: Any, scratch: Any) -> None:
        self.bound, self.launcher, self.scratch = bound, launcher, scratch

    def finish(self) -> None:
        if self.launcher is not None:
            self.launcher.end(self.scratch)
            self.launcher = self.scratch = None

    def forward(self, index: int, known: Sequence[Tensor]) -> list[Tensor]:
        bound = self.bound
        stage = bound.script.stages[index]
        inputs, outputs = known[len(known) - len(stage.inputs) :], bound.new(stage.outputs)
        ports = bound.ports([*stage.inputs, *stage.outputs], [*inputs, *outputs])
        self.launcher.run(index, self.scratch, ports)
        return outputs

    def begin_backward(self) -> bool:
        bound = self.bound
        if bound.backward is None:
            kernel = backward_kernel(
                bound.backward_kernels, math.prod(bound.batch), bound.steps // 2
            )
            bound.backward = None if kernel is None else StageLauncher(kernel, bound.batch)
        self.launcher = bound.backward
        self.scratch = self.launcher and self.launcher.begin()
        return self.launcher is not None

    def backward(
        self, index: int, known: Sequence[Tensor], cotangents: Sequence[Tensor | None]
    ) -> list[Tensor | None]:
        """The gradients of the stage's own inputs. The last stage gets `known` to start from."""
        bound = self.bound
        script, stage = bound.script, bound.script.stages[index]
        ends = [
            pair
            for p, pair in enumerate(zip(stage.outputs, cotangents, strict=True))
            if p not in stage.constant
        ]
        seeds = [bound.zeros(number) if seed is None else seed for number, seed in ends]
        gradients = bound.new(stage.trained)
        numbers = [*stage.known[: len(known)], *[number for number, _ in ends], *stage.trained]
        ports = bound.ports(numbers, [*known, *seeds, *gradients])
        self.launcher.run(len(script.stages) - 1 - index, self.scratch, ports)
        if index == 0:
            self.finish()
        found = dict(zip(stage.trained, gradients, strict=True))
        return [found.get(number) for number in stage.known]

    def on_eager(
        self, index: int, known: Sequence[Tensor], cotangents: Sequence[Tensor | None]
    ) -> list[Tensor | None]:
        """The gradients of all that the stage's outputs depend on, by plain tensor code."""
        bound = self.bound
        script, stage = bound.script, bound.script.stages[index]
        values = [bound.zeros(number) for number in range(len(script.slots))]
        with torch.enable_grad():
            for number, tensor in zip(stage.known, known, strict=True):
                values[number] = tensor if number in script.captured else tensor.view_as(tensor)
            made = [
                unflatten([values[k] for k in c.results], c.result_layout)
                for c in script.calls[:-1]
            ]
            with watching(log := Log(made)):
                end = bound.step(*unflatten(values, bound.layout))
        computed = {
            number: tensor
            for call, arguments in zip(script.calls, [*log.arguments, end], strict=True)
            for number, tensor in zip(call.arguments, flatten(arguments)[0], strict=True)
        }
        results = [computed[number] for number in stage.outputs]
        return tracing.eager_gradients(results, cotangents, [values[k] for k in stage.known])


_TOKEN = torch.empty(0, device="cpu")


class _Stage(torch.autograd.Function):
    """One stage. A token links it to the one before, so that their backward kernels run in turn.

    A backward pass that does not begin at the last stage, or that is to be differentiated again,
    passes no token on, and runs on `eager`.
    """

    @staticmethod
    def forward(ctx: Any, run: _Run, index: int, token: Any, *known: Tensor) -> tuple[Tensor, ...]:
        outputs = run.forward(index, known)
        ctx.run, ctx.index = run, index
        ctx.save_for_backward(*known)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*[outputs[p] for p in run.bound.script.stages[index].constant])
        return torch.empty_like(_TOKEN), *outputs

    @staticmethod
    def backward(ctx: Any, token: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        run, index = ctx.run, ctx.index
        if token is not None:
            gradients = run.backward(index, (), cotangents)
        elif (
            index == len(run.bound.script.stages) - 1
            and tracing.kernel_can_take(cotangents)
            and run.begin_backward()
        ):
            gradients = run.backward(index, ctx.saved_tensors, cotangents)
        else:
            return None, None, None, *run.on_eager(index, ctx.saved_tensors, cotangents)
        return None, None, _TOKEN if ctx.needs_input_grad[2] else None, *gradients
