"""One step of `staged`: its kernels and the user's calls in turn, forward and later backward."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.devices import cached_to_device
from torch_riukf._core.errors import DeviceError
from torch_riukf._core.hints import UserCallLog, observed_by
from torch_riukf._core.tree import Structure, flatten, unflatten
from torch_riukf.backends.fused import backward_kernel
from torch_riukf.backends.problem import FlatStep
from torch_riukf.backends.targets.cuda import device_status
from torch_riukf.backends.targets.kernels import KernelSet, StageLauncher
from torch_riukf.backends.trace import tracing
from torch_riukf.backends.trace.dependencies import as_set
from torch_riukf.backends.trace.staged_trace import StagedTrace
from torch_riukf.backends.trace.structure import structure
from torch_riukf.backends.trace.substitution import TensorSubstitution


class BoundStages:
    """A staged trace and its kernels on one batch shape."""

    def __init__(
        self,
        step: FlatStep,
        script: StagedTrace,
        forward: KernelSet | None,
        backward: KernelSet | None,
        batch: tuple[int, ...],
        device: torch.device,
    ) -> None:
        self.device = device
        self.step, self.script, self.batch, self._kernels = step, script, batch, (forward, backward)
        self.shapes = [slot.shape(() if slot.shared else batch) for slot in script.slots]
        # `empty_like` is the quickest way to a new tensor.
        self.blanks = [
            torch.zeros((), dtype=slot.dtype, device=device).expand(slot.shape(batch))
            for slot in script.slots
        ]
        self.steps = 0
        self._constant_outputs: dict[Any, tuple[list[int], int]] = {}
        self.forward: Any = None
        self._choose_width()

    def _choose_width(self) -> None:
        """Take the forward kernel whose vector width suits the steps run so far."""
        self._backward: StageLauncher | None = None
        if (kernels := self._kernels[0]) is not None:
            slots = self.script.slots
            ports = [[slots[k] for k in s.inputs + s.outputs] for s in self.script.stages]
            kernel = kernels.get(math.prod(self.batch), self.steps // 2)
            self.forward = kernels.stages(kernel, self.batch, ports)

    def backward(self) -> StageLauncher | None:
        """Return the backward kernel, which is compiled on first use, or None if it has failed."""
        if self._backward is None and (kernels := self._kernels[1]) is not None:
            kernel = backward_kernel(kernels, math.prod(self.batch), self.steps // 2)
            slots, stages = self.script.slots, self.script.stages[::-1]
            cotangents = [[s.outputs[place] for place in s.seeded] + s.trained for s in stages]
            ports = [[slots[k]._replace(shared=False) for k in each] for each in cotangents]
            ports[0][:0] = [slots[k] for k in stages[0].known]
            self._backward = kernel and kernels.stages(kernel, self.batch, ports)
        return self._backward

    def constant_outputs(self, index: int, needed: tuple[bool, ...]) -> tuple[list[int], int]:
        """Find a stage's float outputs that need no gradient, if the `needed` arguments do.

        Also returns the place of the first output that needs one, or else the number of outputs.
        """
        if (found := self._constant_outputs.get((index, needed))) is None:
            stage, slots = self.script.stages[index], self.script.slots
            trained = {k for k, flag in zip(stage.known, needed[3:], strict=True) if flag}
            sources = as_set([k in trained for k in range(len(slots))])
            varies = [bool(each & sources) for each in stage.dependencies]
            floats = [p for p, k in enumerate(stage.outputs) if slots[k].dtype.is_floating_point]
            found = [place for place in floats if not varies[place]], [*varies, True].index(True)
            self._constant_outputs[index, needed] = found
        return found

    def run(self, given: list[Tensor], earlier_results: list[Any]) -> list[Tensor] | None:
        """Run one step, and append the results of the user's calls to `earlier_results`.

        Returns None as soon as such a result has another form than in the trace.
        """
        script, shapes = self.script, self.shapes
        self.steps += 1
        if self.steps >= 256 and not self.steps & self.steps - 1:
            self._choose_width()
        values: list[Any] = given + [None] * (len(shapes) - len(given))
        for number, each in script.captured.items():
            tensor = each.tensor if each.differentiable else each.tensor.detach()
            values[number] = cached_to_device(tensor, self.device)
        needs_gradient = script.backward is not None
        refuses_gradients = not needs_gradient and torch.is_grad_enabled()
        if refuses_gradients and any(tensor.requires_grad for tensor in given):
            return None

        run, link = _Run(self), None
        for index, function, arguments, layout, numbers, expected in script.calls:
            if index is not None:
                stage = script.stages[index]
                for number in stage.inputs if needs_gradient else ():
                    # The backward pass reads these again, and the caller may change them by then.
                    if (tensor := values[number]).grad_fn is None or torch_internals.is_view(
                        tensor
                    ):
                        values[number] = tensor.clone()
                known = [values[number] for number in stage.known]
                if needs_gradient:
                    outputs = _apply(run, index, link, *known)
                    link = outputs[run.link]
                else:
                    outputs = run.forward(index, known)
                for number, output in zip(stage.outputs, outputs, strict=False):
                    values[number] = output
            tensors = [values[number] for number in arguments]
            if function is None:
                run.finish()
                return tensors
            earlier_results.append(function(*unflatten(tensors, layout)))
            results, found = flatten(earlier_results[-1])
            if found != expected and not _alike(found, expected, given[0]):
                return None
            for number, result in zip(numbers, results, strict=True):
                if result.shape != shapes[number] or result.dtype is not script.slots[number].dtype:
                    return None
                if refuses_gradients and result.requires_grad:
                    return None
                is_here = result.device == self.device
                values[number] = result if is_here else cached_to_device(result, self.device)
        raise AssertionError("a script ends with the step's results")


def _alike(first: Structure, second: Structure, like: Tensor) -> bool:
    """Whether two results differ at most in objects that are equal in all but identity."""
    own, other = structure(first, like), structure(second, like)
    same_tensors = all(map(operator.is_, own.tensors, other.tensors))
    return own.key is not None and own.key == other.key and same_tensors


class _Run:
    """One step in progress. It owns the scratch memory that the stages share."""

    __slots__ = ("bound", "launcher", "link", "next_backward", "reached", "scratch")

    def __init__(self, bound: BoundStages) -> None:
        self.bound, self.launcher = bound, bound.forward
        self.scratch = self.launcher and self.launcher.begin()
        self.next_backward: tuple[int, int] | None = None  # a backward pass, and its next stage

        self.link = 0  # the place of an output of the last stage that needs a gradient
        self.reached = 0  # the slots that this backward pass has a gradient for, as bits

    def finish(self) -> None:
        if self.launcher is not None:
            self.launcher.end(self.scratch)
            self.launcher = self.scratch = None

    def forward(self, index: int, known: Sequence[Tensor]) -> list[Tensor]:
        """Run one stage's kernel, and return its outputs."""
        stage, blanks = self.bound.script.stages[index], self.bound.blanks
        outputs = [torch.empty_like(blanks[number]) for number in stage.outputs]
        self.launcher.run(index, self.scratch, known[len(known) - len(stage.inputs) :], outputs)
        return outputs

    def backward(self, ctx: Any, cotangents: Sequence[Tensor | None]) -> list[Tensor | None]:
        """Compute the gradients of one stage's inputs. A kernel must begin at the last stage."""
        bound, index, task = self.bound, ctx.index, torch_internals.current_backward_pass()
        stage, last = bound.script.stages[index], len(bound.script.stages) - 1
        inputs = [cotangents[place] for place in stage.seeded]
        if index == last and tracing.kernel_can_take(inputs) and (launcher := bound.backward()):
            self.launcher, self.scratch, self.reached = launcher, launcher.begin(), 0
            inputs[:0] = ctx.saved_tensors
        elif self.next_backward != (task, index):
            return self.on_eager(index, ctx.saved_tensors, cotangents[: len(stage.outputs)])

        for place in stage.seeded:
            self.reached |= 0 if cotangents[place] is None else stage.dependencies[place]
        needed, outputs = ctx.needs_input_grad, []
        gradients: list[Tensor | None] = [None] * len(stage.known)
        for place, number in zip(stage.trained_places, stage.trained, strict=True):
            if needed[3 + place] and self.reached >> number & 1:
                gradients[place] = torch.empty_like(bound.blanks[number])
            outputs.append(gradients[place])
        try:
            self.launcher.run(last - index, self.scratch, inputs, outputs)
        except DeviceError as error:
            device_status.disable_device(bound.device, str(error))
            if index < last:
                raise  # what the later stages have passed back is lost with the scratch area
            return self.on_eager(index, ctx.saved_tensors, cotangents[: len(stage.outputs)])
        self.next_backward = task, index - 1
        if not needed[2]:
            self.finish()
        return gradients

    def on_eager(
        self, index: int, known: Sequence[Tensor], cotangents: Sequence[Tensor | None]
    ) -> list[Tensor | None]:
        """Compute the gradients of all that the stage's outputs depend on, by plain tensor code."""
        bound = self.bound
        script, stage = bound.script, bound.script.stages[index]
        values = [t.new_zeros(shape) for t, shape in zip(bound.blanks, bound.shapes, strict=True)]
        with torch.enable_grad():
            for number, tensor in zip(stage.known, known, strict=True):
                values[number] = tensor.view_as(tensor)
            calls = script.calls
            earlier_results = [
                unflatten([values[k] for k in c.results], c.result_layout) for c in calls[:-1]
            ]
            saved = [(each.tensor, values[k]) for k, each in script.captured.items()]
            with observed_by(log := UserCallLog(earlier_results)), TensorSubstitution(saved):
                end = bound.step(values[: bound.step.carried], values[bound.step.carried :])
        computed = {
            number: tensor
            for call, arguments in zip(calls, [*log.arguments, end], strict=True)
            for number, tensor in zip(call.arguments, flatten(arguments)[0], strict=True)
        }
        results = [computed[number] for number in stage.outputs]
        return tracing.eager_gradients(results, cotangents, [values[k] for k in stage.known])


class _Stage(torch.autograd.Function):
    """One stage as a node of autograd's graph.

    It takes an output of the stage before it as a `link`, so that the stages go backward in turn. A
    backward pass that does not begin at the last stage, or that is to be differentiated again, runs
    on `eager`.
    """

    @staticmethod
    def forward(ctx: Any, run: _Run, index: int, link: Any, *known: Tensor) -> tuple[Tensor, ...]:
        outputs = run.forward(index, known)
        ctx.run, ctx.index = run, index
        ctx.save_for_backward(*known)
        ctx.set_materialize_grads(False)
        constant, run.link = run.bound.constant_outputs(index, ctx.needs_input_grad)
        if constant:
            ctx.mark_non_differentiable(*[outputs[place] for place in constant])
        if run.link == len(outputs):
            outputs.append(torch.empty(0, device=run.bound.device))
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, None, None, *ctx.run.backward(ctx, cotangents)


# `Function.apply` itself first looks for `torch.func`, under which no kernel runs.
_apply = super(torch.autograd.Function, _Stage).apply
