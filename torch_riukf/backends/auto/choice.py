"""The choice of a back end for a whole sequence: `fused`, or else one step at a time."""

import logging
import math
import time
from functools import partial
from typing import Any, NamedTuple

import torch

from torch_riukf._core.devices import HOST
from torch_riukf._core.errors import DeviceError, LoweringError
from torch_riukf._core.hints import ForceEager, observed_by
from torch_riukf._core.tree import flatten
from torch_riukf.backends import eager, fused
from torch_riukf.backends.auto import costs, repeatable
from torch_riukf.backends.auto.budget import (
    LONGEST_BUILD,
    CompileBudget,
    budget_for,
    can_build,
    size_class,
)
from torch_riukf.backends.auto.costs import WITH_BACKWARD
from torch_riukf.backends.auto.stepwise import Stepwise
from torch_riukf.backends.auto.timings import Timings
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.problem import Problem, ScanResult
from torch_riukf.backends.targets.build_plan import machine_slowdown
from torch_riukf.backends.targets.cuda import device_status
from torch_riukf.backends.trace import fused_trace
from torch_riukf.backends.trace.staleness import StepCheck
from torch_riukf.backends.trace.structure import structure

logger = logging.getLogger("torch_riukf")

# Seconds of a fused kernel's use, after which building `staged` to compare it is worth while.
_TRIAL_OF_STAGED = 2.0


def run(problem: Problem, cache: Cache) -> ScanResult:
    """Choose a back end, run the sequence on it, and record the time for later choices."""
    # Jobs that need different kernels, such as training and validation, save up apart.
    options = tuple(v for v in vars(problem.step).values() if isinstance(v, str | bool))
    device, layout = problem.device, flatten(problem.inputs)[1]
    key: tuple[Any, ...] = (
        "auto",
        type(problem.step),
        options,
        torch.is_grad_enabled(),
        device,
        layout,
    )
    like = flatten(problem.carry)[0][0]
    key += (like.shape[len(problem.batch) :], like.dtype)
    budget = budget_for(cache, key, lambda: structure(problem.step, like).owners)
    if device != HOST and not budget.has_run_eager:
        # One plain step puts all constants on the device, so that a CUDA graph can follow.
        budget.has_run_eager = True
        with observed_by(ForceEager()):
            first = problem.step(problem.carry, problem.sample(0))
        return problem.after(first, lambda rest: run(rest, cache))
    filters, length = math.prod(problem.batch), problem.length
    timings = budget.timings[size_class(filters), size_class(length) // 4]
    check = StepCheck(problem, cache, is_strict=True)
    by_size = repeatable.is_worth_a_kernel(cache, key, length)

    budget.calls += 1
    budget.starts_training = budget.calls == 1 and budget.models == 1 and torch.is_grad_enabled()
    traces, asked, found = budget.traces, time.perf_counter(), None
    if by_size or (by_size is None and _is_worth_a_check(problem, budget, timings)):
        budget.misses += 1
        choose = partial(_by_size, check) if by_size else partial(_by_time, check, budget, timings)
        found = budget.attempt(choose, "fused", lambda error: error is not check.error)
    if found is not None:
        route, plan, kernel, was_built = found
        began = timings.start(route, device)
        # Finding the kernel counts towards its time, except when that is done only once.
        began = began if was_built or traces == 0 < budget.traces else asked
        plan = plan._replace(around_backward=partial(timings.time_backward, route, device))
        results = check.finish(partial(fused.run, plan=plan, kernel=kernel), check.first_alike)
        weight = costs.weight(plan, filters)
        if plan.backward is not None and route in timings.backward:
            began, weight = began - length * min(timings.backward[route]), 1 / WITH_BACKWARD
        seconds = weight * timings.stop(route, device, began, length / weight)
        timings.spent += seconds
        budget.spent += seconds * (route == "host")  # towards a kernel on the device
        return ScanResult(*results, "fused")

    backends = ["eager"]

    def run_steps(rest: Problem) -> tuple[Any, Any]:
        steps = Stepwise(rest.step, rest.carry, rest.sample(0), rest.batch, cache, rest.length)
        steps.may_build, was_warm = not budget.expects_kernel, steps.is_warm
        steps.by_size, steps.starts_training = by_size, budget.starts_training
        began = timings.start(route := "steps" if was_warm else "eager", device)
        results = eager.run_flat(rest, steps)
        seconds = time.perf_counter() - began
        if was_warm or steps.backend == "eager":
            seconds = timings.stop(route, device, began, rest.length)
        budget.spent += seconds * (WITH_BACKWARD if torch.is_grad_enabled() else 1)
        backends.append(steps.backend)
        return results

    return ScanResult(*check.finish(run_steps), backends[-1])


class _Choice(NamedTuple):
    """A fused kernel that is ready to run."""

    route: str  # "fused" on the data's device, or "host"
    plan: fused.FusedPlan
    kernel: Any
    is_new: bool


def _is_worth_a_check(problem: Problem, budget: CompileBudget, timings: Timings) -> bool:
    """Tell whether `fused` could be the best choice, before anything is asked of the model."""
    if (problem.length < 2 and budget.misses) or not budget.is_worth_a_check(
        _job_seconds(problem, budget, timings)
    ):
        logger.info("not running fused: the job is too short to repay a kernel")
        return False
    if timings.estimates and _prefers_steps(timings):
        budget.expects_kernel = False
        return False
    return True


def _job_seconds(problem: Problem, budget: CompileBudget, timings: Timings) -> float:
    job = problem.length * (_stepwise_seconds(timings) or costs.untraced_step(problem))
    return budget.with_training(job) if budget.starts_training else job


def _by_size(check: StepCheck) -> _Choice | None:
    """Return the fused kernel if the model is small, and the build would not take minutes."""
    problem = check.problem
    if not can_build(flatten((problem.carry, problem.inputs))[0], problem.batch):
        return None
    behaviour = check.behaviour()
    if sum(tensor.numel() for tensor in behaviour.tensors) > repeatable.MAX_FUSED_NUMBERS:
        return None
    trace = fused_trace.trace(problem, behaviour, check.cache)
    plan = fused.FusedPlan.of(behaviour, trace, problem.device)
    plan = plan.on_host() if math.prod(problem.batch) < repeatable.MIN_GPU_FILTERS else plan
    seconds = sum(each.build_plan.reference_seconds for each in plan.kernel_sets)
    if seconds > LONGEST_BUILD:
        raise LoweringError(f"the build would take about {seconds:.0f} s")
    route = "fused" if plan.forward.device == problem.device else "host"
    return _Choice(route, plan, plan.build(problem), True)


def _by_time(check: StepCheck, budget: CompileBudget, timings: Timings) -> _Choice | None:
    """Trace the step, estimate the time of each route, and build the best one if it repays."""
    problem = check.problem
    if not can_build(flatten((problem.carry, problem.inputs))[0], problem.batch):
        return None
    behaviour = check.behaviour()
    if budget.starts_training and not behaviour.differentiates:
        budget.starts_training = False
        if not budget.is_worth_a_check(_job_seconds(problem, budget, timings)):
            return None
    if (trace := fused_trace.cached_trace(behaviour, check.cache)) is None:
        if not budget.affords_trace(_job_seconds(problem, budget, timings)):
            budget.expects_kernel = False
            return None
        trace = fused_trace.trace(problem, behaviour, check.cache)
    best = fused.FusedPlan.of(behaviour, trace, problem.device)
    plans = {"fused": best} if best.forward.device == problem.device else {}
    if problem.device != HOST:
        plans["host"] = best.on_host()
    timings.estimates = costs.estimates(problem, plans)
    if _prefers_steps(timings):
        logger.info("not running fused: it would be slower than staged")
        budget.expects_kernel = False
    elif (choice := _first_that_repays(problem, plans, budget, timings)) is None:
        # A kernel that is long in coming should not keep a cheaper one from being built.
        budget.expects_kernel = not budget.builds and budget.price < 10 * machine_slowdown()
    else:
        budget.misses = 0
        if choice.is_new:
            budget.spent, budget.price, budget.builds = 0.0, 0.0, budget.builds + 1
        if choice.is_new and choice.route == "host":
            logger.info("the data on %s takes the host route", problem.device)
        return choice
    return None


def _first_that_repays(
    problem: Problem, plans: dict[str, fused.FusedPlan], budget: CompileBudget, timings: Timings
) -> _Choice | None:
    """Return the fastest route whose kernel exists, or would gain enough on those that do."""
    ready = [timings.expected(route) for route, plan in plans.items() if plan.forward.is_built]
    # A kernel for a model that has changed before may serve only once, and must beat `staged`.
    ready += [timings.expected("steps")] if budget.builds else []
    now = min([_stepwise_seconds(timings) or timings.estimates["eager"], *ready])
    for route in timings.ranked(*plans):
        plan, share = plans[route], max(0.1, 1 - timings.estimates[route] / now)
        job = problem.length * now * (1 if plan.backward is None else WITH_BACKWARD)
        job = budget.with_training(job) if budget.starts_training else job
        is_new = not plan.forward.is_built
        if not is_new or budget.affords(plan.kernel_sets, math.prod(problem.batch), job, share):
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
