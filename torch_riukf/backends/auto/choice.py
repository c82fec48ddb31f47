"""The choice of a back end for a whole sequence: `fused`, or else one step at a time."""

import logging
import math
import time
from typing import Any, NamedTuple

import torch

from torch_riukf._core.devices import HOST
from torch_riukf._core.errors import DeviceError
from torch_riukf._core.tree import flatten, map_tensors
from torch_riukf.backends import costs, eager, fused
from torch_riukf.backends.auto.savings import CompileBudget, can_build, size_class
from torch_riukf.backends.auto.stepwise import Stepwise
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.costs import WITH_BACKWARD
from torch_riukf.backends.problem import Problem, Scanned
from torch_riukf.backends.race import Race
from torch_riukf.backends.targets.blueprint import slowness
from torch_riukf.backends.targets.cuda import trust

logger = logging.getLogger("torch_riukf")

# Seconds of a fused kernel's use, after which building `staged` to compare it is worth while.
_TRIAL_OF_STAGED = 2.0


def run(problem: Problem, cache: Cache) -> Scanned:
    """Choose a back end, run the sequence on it, and record the time for later choices."""
    # Jobs that need different kernels, such as training and validation, save up apart.
    options = tuple(v for v in vars(problem.step).values() if isinstance(v, str | bool))
    device, layout = problem.device, flatten(problem.inputs)[1]
    key = ("auto", type(problem.step), options, torch.is_grad_enabled(), device, layout)
    budget = cache.get(key) or cache.put(key, CompileBudget())
    filters, length = math.prod(problem.batch), problem.length
    race = budget.races[size_class(filters), size_class(length) // 4]

    last, asked = budget.trace, time.perf_counter()
    if (found := _fused_if_best(problem, cache, budget, race)) is not None:
        way, plan, kernel, was_built = found
        began = race.start(way, device)
        # Finding the kernel counts towards its time only if the step needed a new trace for it.
        began = began if was_built or last in (None, plan.trace) else asked
        results = fused.run(problem, plan, kernel)
        weight = costs.weight(plan, filters)
        seconds = weight * race.stop(way, device, began, length / weight)
        race.spent += seconds
        budget.spent += seconds * (way == "host")  # towards a kernel on the device
        return Scanned(*results, "fused")

    first = map_tensors(lambda tensor: tensor[0], problem.inputs)
    steps = Stepwise(problem.step, problem.carry, first, problem.batch, cache, length)
    steps.may_build = not budget.expects_kernel
    was_warm = steps.is_warm
    began = race.start(way := "steps" if was_warm else "eager", device)
    results = eager.run_flat(problem, steps)
    seconds = time.perf_counter() - began
    if was_warm or steps.backend == "eager":
        seconds = race.stop(way, device, began, length)
    budget.spent += seconds * (WITH_BACKWARD if torch.is_grad_enabled() else 1)
    return Scanned(*results, steps.backend)


class _Choice(NamedTuple):
    """A fused kernel that is ready to run."""

    way: str  # "fused" on the data's device, or "host"
    plan: fused.Plan
    kernel: Any
    is_new: bool


def _fused_if_best(
    problem: Problem, cache: Cache, budget: CompileBudget, race: Race
) -> _Choice | None:
    """Return the fused kernel to run, or None if steps are faster or it is not worth building."""
    step = _stepwise_seconds(race) or costs.untraced_step(problem)
    if budget.spent + problem.length * step < budget.price:
        logger.info("not running fused: the job is too short to repay a kernel")
        return None
    if race.estimates and _prefers_steps(race):
        budget.expects_kernel = False
        return None
    return budget.attempt(lambda: _trace_and_choose(problem, cache, budget, race), "fused")


def _trace_and_choose(
    problem: Problem, cache: Cache, budget: CompileBudget, race: Race
) -> _Choice | None:
    """Trace the step, estimate the time of each route, and build the best one if it repays."""
    if not can_build(flatten((problem.carry, problem.inputs))[0], problem.batch):
        return None
    best = fused.prepare(problem, cache, cautious=True)
    plans = {"fused": best} if best.forward.device == problem.device else {}
    if problem.device != HOST:
        plans["host"] = best.on_host()
    budget.trace, race.estimates = best.trace, costs.estimates(problem, plans)
    if _prefers_steps(race):
        logger.info("not running fused: it would be slower than staged")
        budget.expects_kernel = False
    elif (choice := _first_that_repays(problem, plans, budget, race)) is None:
        # A kernel that is long in coming should not keep a cheaper one from being built.
        budget.expects_kernel = budget.price < 10 * slowness()
    else:
        budget.price = 0.0
        if choice.is_new or choice.way != "host":
            budget.spent = 0.0
        if choice.is_new and choice.way == "host":
            logger.info("the data on %s takes the host route", problem.device)
        return choice
    return None


def _first_that_repays(
    problem: Problem, plans: dict[str, fused.Plan], budget: CompileBudget, race: Race
) -> _Choice | None:
    """Return the fastest route whose kernel exists, or would gain enough on those that do."""
    ready = [race.expected(way) for way, plan in plans.items() if plan.forward.is_built]
    now = min([_stepwise_seconds(race) or race.estimates["eager"], *ready])
    for way in race.ranked(*plans):
        plan, share = plans[way], max(0.1, 1 - race.estimates[way] / now)
        kernels = [each for each in (plan.forward, plan.backward) if each is not None]
        job = problem.length * now * (1 if plan.backward is None else WITH_BACKWARD)
        is_new = not plan.forward.is_built
        if not is_new or budget.affords(kernels, math.prod(problem.batch), job, share):
            try:
                return _Choice(way, plan, plan.build(problem), is_new)
            except DeviceError as error:
                trust.withdraw(problem.device, str(error))
    return None


def _stepwise_seconds(race: Race) -> float | None:
    return race.measured("steps") or race.measured("eager")


def _prefers_steps(race: Race) -> bool:
    """Tell whether running one step at a time is expected to beat every fused route."""
    ways = [way for way in ("fused", "host") if way in race.estimates]
    if race.measured("steps") is None and race.spent < _TRIAL_OF_STAGED * slowness():
        return 1.5 * race.estimates["steps"] < min([race.estimates[way] for way in ways])
    return race.pick(*ways, "steps") == "steps"
