"""The choice between `staged` and `eager`, which is made again at each step."""

import logging
import math
from collections.abc import Callable
from typing import Any

import torch

from torch_riukf._core.hints import ForceEager, observed_by
from torch_riukf._core.tree import flatten
from torch_riukf.backends.auto.budget import budget_for, can_build, size_class
from torch_riukf.backends.auto.costs import WITH_BACKWARD
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.problem import FlatStep, Step
from torch_riukf.backends.staged.runner import StagedRunner, runner_for
from torch_riukf.backends.targets.registry import has_target

logger = logging.getLogger("torch_riukf")


class Stepwise:
    """Runs steps on `eager`, or on `staged` once that has paid off and while it is faster."""

    def __init__(
        self, step: Step, carry: Any, sample: Any, batch: tuple[int, ...], cache: Cache, steps: int
    ) -> None:
        self._batch, self._left = batch, steps
        self.backend, self.may_build, self._runner = "eager", True, None
        self.starts_training = False
        self.by_size: bool | None = None  # whether to use kernels, if the clock has no say
        try:
            if can_build(flatten(carry)[0], batch):
                self._runner = runner_for(step, carry, sample, batch, cache)
        except Exception as error:
            logger.info("running eager: %s", error)
        self.flat = FlatStep(step, carry, sample) if self._runner is None else self._runner.flat
        if self._runner is not None:
            own = self._runner.own
            self._budget = budget_for(self._runner.cache, self._runner.key, lambda: own.owners)
            self._timings = self._budget.timings[size_class(math.prod(batch))]

    @property
    def is_warm(self) -> bool:
        """Whether its steps are as fast as they will get."""
        runner = self._runner
        return runner is None or runner.plan is not None or not self._budget.expects_kernel

    def __call__(self, carry: Any, sample: Any) -> Any:
        runner, log = self._runner, None
        self._left = max(self._left - 1, 0)
        if runner is None or self.by_size is False:
            with observed_by(ForceEager()):
                return self.flat(carry, sample)
        self.backend = "eager" if runner.plan is None else self._pick()
        began = self._timings.start(self.backend, runner.device)
        if runner.plan is not None and self.backend == "eager":
            with observed_by(ForceEager()):
                results = self.flat(carry, sample)
        else:
            results, log = runner.step(carry, sample, self._batch)
            self.backend = "staged" if log is None else "eager"
        seconds = self._timings.stop(self.backend, runner.device, began, 1)
        if log is not None:
            self._build_if_repaid(
                runner, seconds, lambda: runner.trace(carry, sample, self._batch, log)
            )
        return results

    def _pick(self) -> str:
        """Return the name of the faster back end, by the times measured so far."""
        if self.by_size or (seconds := self._timings.measured("staged")) is None:
            return "staged"
        self._timings.estimates["eager"] = 4 * seconds
        return self._timings.pick("staged", "eager")

    def _build_if_repaid(
        self, runner: StagedRunner, seconds: float, trace: Callable[[], Any]
    ) -> None:
        """Count a step's time on `eager`, and build the kernels once that would repay them."""
        budget, weight = self._budget, WITH_BACKWARD if torch.is_grad_enabled() else 1
        # One step's time says little: the first is slowed by all that torch sets up.
        is_measured, runner.plan = budget.spent > 0 or budget.builds > 0, None
        budget.spent += min(seconds, 0.05) * weight
        job = self._left * weight * (self._timings.measured("eager") or 0.0)
        job = budget.with_training(job) if self.starts_training else job
        may_build = self.may_build and is_measured and has_target(runner.device)
        if self.by_size:
            may_build, job = budget.expects_kernel and has_target(runner.device), math.inf
        if not may_build or budget.spent + job < budget.price:
            return

        def build() -> None:
            plan = trace()
            kernels = [each for each in (plan.forward, plan.backward) if each is not None]
            if budget.affords(kernels, math.prod(self._batch), job, 0.7):
                runner.adopt(plan, self._batch)
                budget.spent, budget.price = 0.0, budget.trace_seconds()
                budget.builds = 1

        budget.attempt(build, "staged")
