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
from torch_riukf.backends.trace.fingerprint import structure

_MOST_BATCH_SHAPES = 8


class StagedPlan:
    """A staged trace with its kernels."""

    def __init__(
        self, step: FlatStep, script: staged_trace.StagedTrace, device: torch.device
    ) -> None:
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
    """Runs steps of one kind: on `eager` at first, and on kernels once it has adopted a plan."""

    def __init__(self, step: FlatStep, held: list[Tensor], device: torch.device) -> None:
        self.flat, self._held, self.device = step, held, device
        self._plans: dict[Any, StagedPlan] = {}
        self.plan: StagedPlan | None = None
        self.notes: dict[Any, Any] = {}  # for `auto`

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
        involved = (*carry, *sample, *self._held, *tensors)
        needs_gradient = torch.is_grad_enabled() and any(
            tensor.requires_grad for tensor in involved
        )
        shapes = [(tensor.ndim, tensor.shape[-1:], tensor.dtype) for tensor in tensors]
        key = (needs_gradient, structure(layout).key, *shapes)
        plan = self._plans.get(key)
        if plan is None or plan is self.plan:
            script = staged_trace.trace(
                self.flat, (carry, sample), log.results, len(batch), needs_gradient
            )
            plan = self._plans[key] = StagedPlan(self.flat, script, self.device)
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
    reached = structure(step)
    shapes = tuple([(tensor.shape[rank:], tensor.dtype) for tensor in tensors])
    key = (reached.key, *map(id, reached.tensors), tracing.modes(), device, rank, layout, shapes)
    runner = cache.get(key)
    if runner is None or not runner.is_current():
        runner = StagedRunner(FlatStep(step, carry, sample), reached.tensors, device)
        if reached.key is not None:
            cache.put(key, runner)
    return runner
