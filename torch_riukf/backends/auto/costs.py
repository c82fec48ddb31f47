"""What `auto` expects a step to cost on each back end, in seconds, before it has measured that."""

import math

from torch_riukf._core.devices import HOST
from torch_riukf.backends.fused import FusedPlan
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.targets.build_plan import machine_slowdown
from torch_riukf.backends.trace.fused_trace import time_on_eager

_SMALL_STEP, _SMALL_FILTER = 1.5e-3, 3e-6
_STAGED_STEP = 2.5e-4
_COPY_FIXED, _COPY_BYTE = 5e-4, 3e-10  # of a sequence, to the host and back

WITH_BACKWARD = 2.5
"""A training step on `eager` or `staged`, over its forward pass."""


def untraced_step(problem: Problem) -> float:
    """Estimate the seconds of a step on `eager`, when nothing is known of the model."""
    return machine_slowdown() * (_SMALL_STEP + math.prod(problem.batch) * _per_filter(problem))


def estimates(problem: Problem, plans: dict[str, FusedPlan]) -> dict[str, float]:
    """Estimate the seconds of a forward step on each route.

    The time of a fused plan is weighted for its backward pass.
    """
    plan = next(iter(plans.values()))
    trace, filters = plan.trace, math.prod(problem.batch)
    timing = trace.timing = trace.timing or time_on_eager(problem, plan.behaviour)
    scale = min(1.0, filters / timing.filters)
    more = max(0, filters - timing.filters) * _per_filter(problem) * machine_slowdown()
    algebra = (timing.total - timing.in_user_calls + more) / 20
    found = {
        "steps": timing.in_user_calls * scale + max(algebra, _STAGED_STEP * machine_slowdown()),
        "eager": timing.total + more,
    }
    found |= {route: p.forward.seconds(filters) * weight(p, filters) for route, p in plans.items()}
    if "host" in plans:
        ports = [
            port for port in (*trace.forward.inputs, *trace.forward.outputs) if not port.shared
        ]
        size = filters * sum([port.size * port.operand.dtype.itemsize for port in ports])
        found["host"] += _COPY_FIXED / problem.length + size * _COPY_BYTE
        if "fused" not in plans:
            found["steps"] = found["eager"]  # staged has no kernels there either
    return found


def weight(plan: FusedPlan, filters: int) -> float:
    """Return the factor that makes a fused forward pass comparable with a stepwise one."""
    if plan.backward is None:
        return 1.0
    return (1 + plan.backward.seconds(filters) / plan.forward.seconds(filters)) / WITH_BACKWARD


def _per_filter(problem: Problem) -> float:
    """Estimate the seconds that one more filter adds to a small step on `eager`."""
    return _SMALL_FILTER if problem.device == HOST else _SMALL_FILTER / 30
