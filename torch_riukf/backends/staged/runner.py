"""The plans of one model on `staged`, and the switch from `eager` to their kernels."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.devices import device_of
from torch_riukf._core.errors import DeviceError
from torch_riukf._core.hints import UserCallLog, observed_by
from torch_riukf._core.tree import flatten
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.problem import FlatResults, FlatStep, Step
from torch_riukf.backends.staged.step import BoundStages
from torch_riukf.backends.targets.cuda import device_status
from torch_riukf.backends.targets.registry import get_kernel_set, has_target
from torch_riukf.backends.trace import staged_trace, tracing
from torch_riukf.backends.trace.staged_trace import StagedTrace
from torch_riukf.backends.trace.structure import StepStructure, structure

_MOST_BATCH_SHAPES = 8

_of_all_models = Cache()


class StagedPlan:
    """A staged trace with its kernels."""

    def __init__(self, step: FlatStep, script: StagedTrace, device: torch.device) -> None:
        self.step, self.script, self.device = step, script, device
        self.forward = get_kernel_set(script.forward, device) if script.stages else None
        self.backward = None if script.backward is None else get_kernel_set(script.backward, device)
        self.read = [tensor.clone() for tensor in script.read]
        self._bound: dict[tuple[int, ...], BoundStages] = {}

    def bind(self, batch: tuple[int, ...]) -> BoundStages:
        """Return the plan's kernels, bound to one batch shape."""
        if (bound := self._bound.get(batch)) is None:
            if len(self._bound) >= _MOST_BATCH_SHAPES:
                self._bound = {}
            bound = BoundStages(
                self.step, self.script, self.forward, self.backward, batch, self.device
            )
            self._bound[batch] = bound
        return bound


class StagedRunner:
    """Runs steps of one kind: on `eager` at first, and on kernels once it has adopted a plan.

    `key` is equal for the steps of all models that have the same kernels.
    """

    def __init__(self, step: FlatStep, own: StepStructure, key: Any, device: torch.device) -> None:
        self.flat, self.own, self.key, self.device = step, own, key, device
        self.cache = Cache()  # for `auto`
        self._plans: dict[Any, StagedPlan] = {}
        self.plan: StagedPlan | None = None

    def step(
        self, carry: list[Tensor], sample: list[Tensor], batch: tuple[int, ...]
    ) -> tuple[FlatResults, UserCallLog | None]:
        """Run one step, and return its results and, if it ran on `eager`, its log."""
        earlier_results: list[Any] = []
        if (plan := self.plan) is not None:
            try:
                if (results := plan.bind(batch).run(carry + sample, earlier_results)) is not None:
                    return (results[: len(carry)], results[len(carry) :]), None
            except DeviceError as error:
                self._give_up(error)
        with observed_by(log := UserCallLog(earlier_results)):
            return self.flat(carry, sample), log

    def trace(
        self, carry: list[Tensor], sample: list[Tensor], batch: tuple[int, ...], log: UserCallLog
    ) -> StagedPlan:
        """Return the plan for steps like the one in `log`. Nothing is compiled yet."""
        tensors, layout = flatten(log.results)
        involved = (*carry, *sample, *self.own.tensors, *tensors)
        needs_gradient = torch.is_grad_enabled() and any(t.requires_grad for t in involved)
        shapes = [(tensor.ndim, tensor.shape[-1:], tensor.dtype) for tensor in tensors]
        held = structure(layout, carry[0])
        key = (needs_gradient, held.key, *map(id, held.tensors), *shapes)
        plan = self._plans.get(key)
        if plan is None or plan is self.plan:
            script = _of_all_models.get((self.key, key)) if plan is None else None
            if script is None:
                outside, arguments = self.own.tensors + held.tensors, (carry, sample)
                script = staged_trace.trace(
                    self.flat, arguments, log.results, len(batch), needs_gradient, outside
                )
                if None not in (self.own.key, held.key) and not outside:
                    _of_all_models.put((self.key, key), _with_calls_of(None, script))
            plan = self._plans[key] = StagedPlan(
                self.flat, _with_calls_of(log, script), self.device
            )
        return plan

    def adopt(self, plan: StagedPlan, batch: tuple[int, ...]) -> None:
        """Compile the plan's forward kernel, and use it from the next step on."""
        if plan.backward is not None:
            plan.backward.check(math.prod(batch))
        try:
            plan.bind(batch)
            self.plan = plan
        except DeviceError as error:
            self._give_up(error)

    def _give_up(self, error: DeviceError) -> None:
        device_status.disable_device(self.device, str(error))
        self.plan = None

    def is_current(self) -> bool:
        """Whether the tensors that went into the plans as numbers still hold those."""
        return all(all(map(torch.equal, p.script.read, p.read)) for p in self._plans.values())


def runner_for(
    step: Step, carry: Any, sample: Any, batch: tuple[int, ...], cache: Cache
) -> StagedRunner:
    """Return the cached runner for this step, or a new one.

    Raises `LoweringError` if kernels cannot run here.
    """
    (tensors, layout), rank = flatten((carry, sample)), len(batch)
    tracing.check_traceable(tensors, batch)
    if not has_target(device := device_of(tensors)):
        raise DeviceError(f"the kernels of staged cannot run on {device}")
    own = structure(step, tensors[0])
    shapes = tuple([(tensor.shape[rank:], tensor.dtype) for tensor in tensors])
    shared_key = (own.key, tracing.modes(), device, rank, layout, shapes)
    key = (shared_key, *map(id, own.owners), *[(id(t), t.requires_grad) for t in own.tensors])
    runner = cache.get(key)
    if runner is None or not runner.is_current():
        runner = StagedRunner(FlatStep(step, carry, sample), own, shared_key, device)
        if own.key is not None:
            cache.put(key, runner)
    return runner


def _with_calls_of(log: UserCallLog | None, script: StagedTrace) -> StagedTrace:
    """Put the functions of one model into a trace. With no `log`, take them out."""
    calls = [
        call._replace(
            function=None if log is None else log.functions[k],
            layout=log and flatten(log.arguments[k])[1],
        )
        for k, call in enumerate(script.calls[:-1])
    ]
    return script._replace(calls=[*calls, script.calls[-1]])
