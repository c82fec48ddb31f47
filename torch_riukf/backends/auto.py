"""The `auto` back end: the fastest of `fused`, `staged` and `eager`, with builds counted in.

It builds a kernel once the time that the kernel would have saved, in the calls so far and in the
present one, reaches the time that building takes. Estimates decide only what is tried. From then
on, measured times decide. For data on an accelerator, the host route of `fused` is one more way.
"""

import collections
import logging
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from torch_riukf._core.devices import HOST
from torch_riukf._core.errors import DeviceError, LoweringError
from torch_riukf._core.hints import Reference, watching
from torch_riukf._core.tree import flatten, map_tensors
from torch_riukf.backends import costs, eager, fused, staged
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.costs import WITH_BACKWARD
from torch_riukf.backends.problem import FlatStep, Problem, Scanned, Step
from torch_riukf.backends.race import Race
from torch_riukf.backends.targets.blueprint import slowness
from torch_riukf.backends.targets.cuda import trust
from torch_riukf.backends.targets.kernels import Kernels
from torch_riukf.backends.targets.registry import has_target
from torch_riukf.backends.trace import tracing

logger = logging.getLogger("torch_riukf")

# Rough costs in seconds.
_TRACE = 0.2
_TRIAL_OF_STAGED = 2.0  # its build, which only a doubt about a well-used fused kernel is worth


class _Account:
    """The seconds spent without a kernel, and the seconds at which to look at one again."""

    def __init__(self) -> None:
        self.spent, self.price = 0.0, _TRACE * slowness()
        self.races: dict[Any, Race] = collections.defaultdict(Race)
        self.expects_kernel = True
        self.trace: object = None

    def attempt(self, build: Callable[[], Any], backend: str) -> Any:
        """The result of `build`, or None if anything at all goes wrong in it."""
        began = time.perf_counter()
        try:
            return build()
        except Warning:
            raise  # the user has asked for warnings as errors
        except Exception as error:
            self.expects_kernel, self.spent = False, 0.0
            self.price = max(2 * self.price, 50 * (time.perf_counter() - began))
            is_expected = isinstance(error, LoweringError)
            level = logging.INFO if is_expected else logging.WARNING
            cause = str(error) if is_expected else repr(error)
            logger.log(level, "not running %s: %s", backend, cause)
            return None

    def affords(self, kernels: list[Kernels], filters: int, job: float, share: float) -> bool:
        """Whether saving a `share` of the time so far, and of a `job`, repays the kernels."""
        budget = (self.spent + job) * share
        price = sum(each.price(filters, budget) for each in kernels)
        if price > budget:
            self.price = price / max(share, 0.05)
            logger.info("not building: the job would not repay %.1f s", price)
        return price <= max(budget, 0.0)


def _size(count: int) -> int:
    """Jobs of nearly one size share their measurements."""
    return round(2 * math.log2(max(count, 1)))


def _can_build(tensors: list[Any], batch: tuple[int, ...]) -> bool:
    tracing.check_traceable(tensors, batch)
    if tracing.has_saved_tensor_hooks():
        # Checkpointing runs the job twice, and needs the same choice both times.
        logger.info("running eager: saved-tensor hooks are active, as in checkpointing")
        return False
    return True


class Stepwise:
    """Steps on `eager`, or on `staged` once that has paid off and for as long as it is faster."""

    def __init__(
        self, step: Step, carry: Any, sample: Any, batch: tuple[int, ...], cache: Cache, steps: int
    ) -> None:
        self._batch, self._left = batch, steps
        self.backend, self.may_build, self._runner = "eager", True, None
        try:
            if _can_build(flatten(carry)[0], batch):
                self._runner = staged.runner_for(step, carry, sample, batch, cache)
        except Exception as error:
            logger.info("running eager: %s", error)
        self.flat = FlatStep(step, carry, sample) if self._runner is None else self._runner.flat
        if self._runner is not None:
            notes = self._runner.notes
            self._account = notes.get("account") or notes.setdefault("account", _Account())
            self._race = self._account.races[_size(math.prod(batch))]

    @property
    def is_settled(self) -> bool:
        """Whether its steps are as fast as they will get."""
        runner = self._runner
        return runner is None or runner.plan is not None or not self._account.expects_kernel

    def __call__(self, carry: Any, sample: Any) -> Any:
        runner, log = self._runner, None
        self._left -= 1
        if runner is None:
            with watching(Reference()):
                return self.flat(carry, sample)
        self.backend = "eager" if runner.plan is None else self._pick()
        began = self._race.start(self.backend, runner.device)
        if runner.plan is not None and self.backend == "eager":
            with watching(Reference()):
                results = self.flat(carry, sample)
        else:
            results, log = runner.step(carry, sample, self._batch)
            self.backend = "staged" if log is None else "eager"
        seconds = self._race.stop(self.backend, runner.device, began, 1)
        if log is not None:
            self._save_up(runner, seconds, lambda: runner.trace(carry, sample, self._batch, log))
        return results

    def _pick(self) -> str:
        if (seconds := self._race.measured("staged")) is None:
            return "staged"
        self._race.estimates["eager"] = 4 * seconds
        return self._race.pick("staged", "eager")

    def _save_up(self, runner: staged.Runner, seconds: float, trace: Callable[[], Any]) -> None:
        account, weight = self._account, WITH_BACKWARD if torch.is_grad_enabled() else 1
        # One step's time says little: the first is slowed by all that torch sets up.
        is_measured, runner.plan = account.spent > 0, None
        account.spent += min(seconds, 0.05) * weight
        job = self._left * weight * (self._race.measured("eager") or 0.0)
        may_build = self.may_build and is_measured and has_target(runner.device)
        if not may_build or account.spent + job < account.price:
            return

        def build() -> None:
            plan = trace()
            kernels = [each for each in (plan.forward, plan.backward) if each is not None]
            if account.affords(kernels, math.prod(self._batch), job, 0.7):
                runner.adopt(plan, self._batch)
                account.spent, account.price = 0.0, _TRACE * slowness()

        account.attempt(build, "staged")


def run(problem: Problem, cache: Cache) -> Scanned:
    # Jobs that need different kernels, such as training and validation, save up apart.
    options = tuple(v for v in vars(problem.step).values() if isinstance(v, str | bool))
    device, layout = problem.device, flatten(problem.inputs)[1]
    key = ("auto", type(problem.step), options, torch.is_grad_enabled(), device, layout)
    account = cache.get(key) or cache.put(key, _Account())
    filters, length = math.prod(problem.batch), problem.length
    race = account.races[_size(filters), _size(length) // 4]

    last, asked = account.trace, time.perf_counter()
    if (found := _fused_if_best(problem, cache, account, race)) is not None:
        way, plan, kernel, was_built = found
        began = race.start(way, device)
        # Finding the kernel counts towards its time only if the step needed a new trace for it.
        began = began if was_built or last in (None, plan.trace) else asked
        results = fused.run(problem, plan, kernel)
        weight = costs.weight(plan, filters)
        seconds = weight * race.stop(way, device, began, length / weight)
        race.spent += seconds
        account.spent += seconds * (way == "host")  # towards a kernel on the device
        return Scanned(*results, "fused")

    first = map_tensors(lambda tensor: tensor[0], problem.inputs)
    steps = Stepwise(problem.step, problem.carry, first, problem.batch, cache, length)
    steps.may_build = not account.expects_kernel
    was_settled = steps.is_settled
    began = race.start(way := "steps" if was_settled else "eager", device)
    results = eager.run_flat(problem, steps)
    seconds = time.perf_counter() - began
    if was_settled or steps.backend == "eager":
        seconds = race.stop(way, device, began, length)
    account.spent += seconds * (WITH_BACKWARD if torch.is_grad_enabled() else 1)
    return Scanned(*results, steps.backend)


class _Choice(NamedTuple):
    way: str  # "fused" on the data's device, or "host"
    plan: fused.Plan
    kernel: Any
    is_new: bool


def _fused_if_best(problem: Problem, cache: Cache, account: _Account, race: Race) -> _Choice | None:
    step = _stepwise_seconds(race) or costs.untraced_step(problem)
    if account.spent + problem.length * step < account.price:
        logger.info("not running fused: the job is too short to repay a kernel")
        return None
    if race.estimates and _prefers_steps(race):
        account.expects_kernel = False
        return None
    return account.attempt(lambda: _trace_and_choose(problem, cache, account, race), "fused")


def _trace_and_choose(
    problem: Problem, cache: Cache, account: _Account, race: Race
) -> _Choice | None:
    if not _can_build(flatten((problem.carry, problem.inputs))[0], problem.batch):
        return None
    best = fused.prepare(problem, cache, cautious=True)
    plans = {"fused": best} if best.forward.device == problem.device else {}
    if problem.device != HOST:
        plans["host"] = best.on_host()
    account.trace, race.estimates = best.trace, costs.estimates(problem, plans)
    if _prefers_steps(race):
        logger.info("not running fused: it would be slower than staged")
        account.expects_kernel = False
    elif (choice := _first_that_repays(problem, plans, account, race)) is None:
        # A kernel that is long in coming should not keep a cheaper one from being built.
        account.expects_kernel = account.price < 10 * slowness()
    else:
        account.price = 0.0
        if choice.is_new or choice.way != "host":
            account.spent = 0.0
        if choice.is_new and choice.way == "host":
            logger.info("the data on %s takes the host route", problem.device)
        return choice
    return None


def _first_that_repays(
    problem: Problem, plans: dict[str, fused.Plan], account: _Account, race: Race
) -> _Choice | None:
    """The fastest way whose kernel is there, or would gain enough on those that are."""
    ready = [race.expected(way) for way, plan in plans.items() if plan.forward.is_built]
    now = min([_stepwise_seconds(race) or race.estimates["eager"], *ready])
    for way in race.ranked(*plans):
        plan, share = plans[way], max(0.1, 1 - race.estimates[way] / now)
        kernels = [each for each in (plan.forward, plan.backward) if each is not None]
        job = problem.length * now * (1 if plan.backward is None else WITH_BACKWARD)
        is_new = not plan.forward.is_built
        if not is_new or account.affords(kernels, math.prod(problem.batch), job, share):
            try:
                return _Choice(way, plan, plan.build(problem), is_new)
            except DeviceError as error:
                trust.withdraw(problem.device, str(error))
    return None


def _stepwise_seconds(race: Race) -> float | None:
    return race.measured("steps") or race.measured("eager")


def _prefers_steps(race: Race) -> bool:
    ways = [way for way in ("fused", "host") if way in race.estimates]
    if race.measured("steps") is None and race.spent < _TRIAL_OF_STAGED * slowness():
        return 1.5 * race.estimates["steps"] < min([race.estimates[way] for way in ways])
    return race.pick(*ways, "steps") == "steps"
