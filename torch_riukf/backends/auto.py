"""The `auto` back end: the fastest of `fused`, `staged` and `eager`, with builds counted in.

It builds a kernel once the time that the kernel would have saved, in the calls so far and in the
present one, reaches the time that building takes. Estimates decide only what is tried. From then
on, measured times decide.
"""

import collections
import logging
import math
import time
from collections.abc import Callable
from typing import Any

import torch

from torch_riukf.backends import eager, fused, staged
from torch_riukf.backends.errors import LoweringError
from torch_riukf.backends.hooks import Reference, watching
from torch_riukf.backends.memo import Memo
from torch_riukf.backends.problem import FlatStep, Problem, Scanned, Step
from torch_riukf.backends.targets.blueprint import slowness
from torch_riukf.backends.targets.cpu.kernel import Kernels
from torch_riukf.backends.trace import tracing
from torch_riukf.backends.tree import flatten, map_tensors

logger = logging.getLogger("torch_riukf")

# Rough costs in seconds, before anything has been measured.
_TRACE = 0.2
_SMALL_STEP, _SMALL_FILTER = 1.5e-3, 3e-6
_STAGED_STEP = 2.5e-4
_TRIAL_OF_STAGED = 2.0  # its build, which only a doubt about a well-used fused kernel is worth

# A training step on `eager` or `staged`, over its forward pass.
_WITH_BACKWARD = 2.5


class Race:
    """The seconds that a step has taken in each of several ways, at one size."""

    def __init__(self) -> None:
        self.estimates: dict[str, float] = {}
        self.spent = 0.0
        self._times: dict[str, collections.deque[float]] = {}
        self._since: collections.Counter[str] = collections.Counter()

    def record(self, way: str, seconds: float) -> None:
        self._times.setdefault(way, collections.deque(maxlen=16)).append(seconds)
        self._since.update(dict.fromkeys(self._times, seconds))
        self._since[way] = 0

    def measured(self, way: str) -> float | None:
        return min(self._times[way]) if way in self._times else None

    def pick(self, *ways: str) -> str:
        """The fastest way, unless another deserves a try.

        A way that has run fewer than three times gets the benefit of the doubt. A close loser is
        tried again now and then, since a busy machine may have spoilt its times.
        """

        def hope(way: str) -> float:
            if (seconds := self.measured(way)) is None:
                return self.estimates[way] / 2
            if len(self._times[way]) < 3:
                return min(seconds / 2, self.estimates.get(way, seconds))
            return seconds / 3 if self._since[way] > 100 * seconds else seconds

        return min(ways, key=hope)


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
        self, step: Step, carry: Any, sample: Any, batch: tuple[int, ...], memo: Memo, steps: int
    ) -> None:
        self._batch, self._left = batch, steps
        self.backend, self.may_build, self._runner = "eager", True, None
        try:
            if _can_build([], batch):
                self._runner = staged.runner_for(step, carry, sample, batch, memo)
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
        runner, log, began = self._runner, None, time.perf_counter()
        self._left -= 1
        if runner is None or (runner.plan is not None and self._pick() == "eager"):
            self.backend = "eager"
            with watching(Reference()):
                results = self.flat(carry, sample)
        else:
            results, log = runner.step(carry, sample, self._batch)
            self.backend = "staged" if log is None else "eager"
        if runner is not None:
            self._race.record(self.backend, seconds := time.perf_counter() - began)
            if log is not None:
                self._save_up(
                    runner, seconds, lambda: runner.trace(carry, sample, self._batch, log)
                )
        return results

    def _pick(self) -> str:
        if (seconds := self._race.measured("staged")) is None:
            return "staged"
        self._race.estimates["eager"] = 4 * seconds
        return self._race.pick("staged", "eager")

    def _save_up(self, runner: staged.Runner, seconds: float, trace: Callable[[], Any]) -> None:
        account, weight = self._account, _WITH_BACKWARD if torch.is_grad_enabled() else 1
        # One step's time says little: the first is slowed by all that torch sets up.
        is_measured, runner.plan = account.spent > 0, None
        account.spent += min(seconds, 0.05) * weight
        job = self._left * weight * (self._race.measured("eager") or 0.0)
        if not self.may_build or not is_measured or account.spent + job < account.price:
            return

        def build() -> None:
            plan = trace()
            kernels = [each for each in (plan.forward, plan.backward) if each is not None]
            if account.affords(kernels, math.prod(self._batch), job, 0.7):
                runner.adopt(plan, self._batch)
                account.spent, account.price = 0.0, _TRACE * slowness()

        account.attempt(build, "staged")


def run(problem: Problem, memo: Memo) -> Scanned:
    # Jobs that need different kernels, such as training and validation, save up apart.
    options = tuple(v for v in vars(problem.step).values() if isinstance(v, str | bool))
    key = ("auto", type(problem.step), options, torch.is_grad_enabled(), flatten(problem.inputs)[1])
    account = memo.recall(key) or memo.keep(key, _Account())
    filters, length = math.prod(problem.batch), problem.length
    race = account.races[_size(filters), _size(length) // 4]

    last, began = account.trace, time.perf_counter()
    if (found := _fused_if_best(problem, memo, account, race)) is not None:
        plan, kernel, was_built = found
        # Finding the kernel counts towards its time only if the step needed a new trace for it.
        if was_built or last in (None, plan.trace):
            began = time.perf_counter()
        results = fused.run(problem, plan, kernel)
        seconds = (time.perf_counter() - began) * _weight(plan, filters)
        race.record("fused", seconds / length)
        race.spent += seconds
        return Scanned(*results, "fused")

    first = map_tensors(lambda tensor: tensor[0], problem.inputs)
    steps = Stepwise(problem.step, problem.carry, first, problem.batch, memo, length)
    steps.may_build = not account.expects_kernel
    was_settled, began = steps.is_settled, time.perf_counter()
    results = eager.run_flat(problem, steps)
    seconds = time.perf_counter() - began
    account.spent += seconds * (_WITH_BACKWARD if torch.is_grad_enabled() else 1)
    if was_settled or steps.backend == "eager":
        race.record("steps" if was_settled else "eager", seconds / length)
    return Scanned(*results, steps.backend)


def _fused_if_best(problem: Problem, memo: Memo, account: _Account, race: Race) -> Any:
    """A plan, its kernel and whether that had to be built; or None."""
    filters, length = math.prod(problem.batch), problem.length
    guess = slowness() * (_SMALL_STEP + filters * _SMALL_FILTER)
    present = race.measured("steps") or race.measured("eager")
    if account.spent + length * (present or guess) < account.price:
        logger.info("not running fused: the job is too short to repay a kernel")
        return None
    if "fused" in race.estimates and _prefers_steps(race):
        account.expects_kernel = False
        return None

    def build() -> Any:
        if not _can_build(flatten((problem.carry, problem.inputs))[0], problem.batch):
            return None
        plan = fused.prepare(problem, memo, cautious=True)
        account.trace, race.estimates = plan.trace, estimates(plan, filters)
        if _prefers_steps(race):
            logger.info("not running fused: it would be slower than staged")
            account.expects_kernel = False
            return None
        now = present or race.estimates["eager"]
        job = length * now * (1 if plan.backward is None else _WITH_BACKWARD)
        kernels = [each for each in (plan.forward, plan.backward) if each is not None]
        share = max(0.1, 1 - race.estimates["fused"] / now)
        if not plan.forward.is_built and not account.affords(kernels, filters, job, share):
            # A kernel that is long in coming should not keep a cheaper one from being built.
            account.expects_kernel = account.price < 10 * slowness()
            return None
        is_new, account.spent, account.price = not plan.forward.is_built, 0.0, 0.0
        return plan, plan.build(problem), is_new

    return account.attempt(build, "fused")


def _prefers_steps(race: Race) -> bool:
    if race.measured("steps") is None and race.spent < _TRIAL_OF_STAGED * slowness():
        return 1.5 * race.estimates["steps"] < race.estimates["fused"]
    return race.pick("fused", "steps") == "steps"


def estimates(plan: fused.Plan, filters: int) -> dict[str, float]:
    """The seconds of a forward step in each way, with `fused` weighed for its backward pass."""
    timing, scale = plan.trace.timing, min(1.0, filters / plan.trace.filters)
    more = max(0, filters - plan.trace.filters) * _SMALL_FILTER * slowness()
    threads = min(torch.get_num_threads(), -(-filters // plan.forward.lanes(filters)))
    algebra = (timing.total - timing.in_user_calls + more) / 20
    return {
        "fused": plan.forward.seconds(filters) / threads * _weight(plan, filters),
        "steps": timing.in_user_calls * scale + max(algebra, _STAGED_STEP * slowness()),
        "eager": timing.total + more,
    }


def _weight(plan: fused.Plan, filters: int) -> float:
    """What makes the time of a fused forward pass comparable with that of a stepwise one."""
    if plan.backward is None:
        return 1.0
    return (1 + plan.backward.seconds(filters) / plan.forward.seconds(filters)) / _WITH_BACKWARD
