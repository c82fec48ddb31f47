"""The choice of a back end for a whole sequence: `fused`, or else one step at a time."""

import logging
import math
import time
from typing import Any, NamedTuple

import torch

from torch_riukf._core.devices import HOST
from torch_riukf._core.errors import DeviceError
from torch_riukf._core.tree import flatten, map_tensors
from torch_riukf.backends import eager, fused
from torch_riukf.backends.auto import costs
from torch_riukf.backends.auto.budget import CompileBudget, can_build, size_class
from torch_riukf.backends.auto.costs import WITH_BACKWARD
from torch_riukf.backends.auto.stepwise import Stepwise
from torch_riukf.backends.auto.timings import Timings
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.problem import Problem, ScanResult
from torch_riukf.backends.targets.build_plan import machine_slowdown
from torch_riukf.backends.targets.cuda import device_status

logger = logging.getLogger("torch_riukf")

# Seconds of a fused kernel's use, after which building `staged` to compare it is worth while.
_TRIAL_OF_STAGED = 2.0


def run(problem: Problem, cache: Cache) -> ScanResult:
    """Choose a back end, run the sequence on it, and record the time for later choices."""
    # Jobs that need different kernels, such as training and validation, save up apart.
    options = tuple(v for v in vars(problem.step).values() if isinstance(v, str | bool))
    device, layout = problem.device, flatten(problem.inputs)[1]
    key = ("auto", type(problem.step), options, torch.is_grad_enabled(), device, layout)
    budget = cache.get(key) or cache.put(key, CompileBudget())
    filters, length = math.prod(problem.batch), problem.length
    timings = budget.timings[size_class(filters), size_class(length) // 4]

    last, asked = budget.trace, time.perf_counter()
    if (found := _fused_if_best(problem, cache, budget, timings)) is not None:
        route, plan, kernel, was_built = found
        began = timings.start(route, device)
        # Finding the kernel counts towards its time only if the step needed a new trace for it.
        began = began if was_built or last in (None, plan.trace) else asked
        results = fused.run(problem, plan, kernel)
        weight = costs.weight(plan, filters)
        seconds = weight * timings.stop(route, device, began, length / weight)
        timings.spent += seconds
        budget.spent += seconds * (route == "host")  # towards a kernel on the device
        return ScanResult(*results, "fused")

    first = map_tensors(lambda tensor: tensor[0], problem.inputs)
    steps = Stepwise(problem.step, problem.carry, first, problem.batch, cache, length)
    steps.may_build = not budget.expects_kernel
    was_warm = steps.is_warm
    began = timings.start(route := "steps" if was_warm else "eager", device)
    results = eager.run_flat(problem, steps)
    seconds = time.perf_counter() - began
    if was_warm or steps.backend == "eager":
        seconds = timings.stop(route, device, began, length)
    budget.spent += seconds * (WITH_BACKWARD if torch.is_grad_enabled() else 1)
    return ScanResult(*results, steps.backend)


class _Choice(NamedTuple):
    """A fused kernel that is ready to run."""

    route: str  # "fused" on the data's device, or "host"
    plan: fused.FusedPlan
    kernel: Any
    is_new: bool


def _fused_if_best(
    problem: Problem, cache: Cache, budget: CompileBudget, timings: Timings
) -> _Choice | None:
    """Return the fused kernel to run, or None if steps are faster or it is not worth building."""
    step = _stepwise_seconds(timings) or costs.untraced_step(problem)
    if budget.spent + problem.length * step < budget.price:
        logger.info("not running fused: the job is too short to repay a kernel")
        return None
    if timings.estimates and _prefers_steps(timings):
        budget.expects_kernel = False
        return None
    return budget.attempt(lambda: _trace_and_choose(problem, cache, budget, timings), "fused")


def _trace_and_choose(
    problem: Problem, cache: Cache, budget: CompileBudget, timings: Timings
) -> _Choice | None:
    """Trace the step, estimate the time of each route, and build the best one if it repays."""
    if not can_build(flatten((problem.carry, problem.inputs))[0], problem.batch):
        return None
    best = fused.prepare(problem, cache, refuse_state=True)
    plans = {"fused": best} if best.forward.device == problem.device else {}
    if problem.device != HOST:
        plans["host"] = best.on_host()
    budget.trace, timings.estimates = best.trace, costs.estimates(problem, plans)
    if _prefers_steps(timings):
        logger.info("not running fused: it would be slower than staged")
        budget.expects_kernel = False
    elif (choice := _first_that_repays(problem, plans, budget, timings)) is None:
        # A kernel that is long in coming should not keep a cheaper one from being built.
        budget.expects_kernel = budget.price < 10 * machine_slowdown()
    else:
        budget.price = 0.0
        if choice.is_new or choice.route != "host":
            budget.spent = 0.0
        if choice.is_new and choice.route == "host":
            logger.info("the data on %s takes the host route", problem.device)
        return choice
    return None


def _first_that_repays(
    problem: Problem, plans: dict[str, fused.FusedPlan], budget: CompileBudget, timings: Timings
) -> _Choice | None:
    """Return the fastest route whose kernel exists, or would gain enough on those that do."""
    ready = [timings.expected(route) for route, plan in plans.items() if plan.forward.is_built]
    now = min([_stepwise_seconds(timings) or timings.estimates["eager"], *ready])
    for route in timings.ranked(*plans):
        plan, share = plans[route], max(0.1, 1 - timings.estimates[route] / now)
        kernels = [each for each in (plan.forward, plan.backward) if each is not None]
        job = problem.length * now * (1 if plan.backward is None else WITH_BACKWARD)
        is_new = not plan.forward.is_built
        if not is_new or budget.affords(kernels, math.prod(problem.batch), job, share):
            try:
                return _Choice(route, plan, plan.build(problem), is_new)
            except DeviceError as error:
                device_status.disable_device(problem.device, str(error))
    return None


def _stepwise_seconds(timings: Timings) -> float | None:
    return timings.measured("steps") or timings.measured("eager")


def _prefers_steps(timings: Timings) -> bool:
    """Tell whether running one step at a time is expected to beat every fused route."""
    routes = [route for route in ("fused", "host") if route in timings.estimates]
    if timings.measured("steps") is None and timings.spent < _TRIAL_OF_STAGED * machine_slowdown():
        return 1.5 * timings.estimates["steps"] < min(
            [timings.estimates[route] for route in routes]
        )
    return timings.pick(*routes, "steps") == "steps"
