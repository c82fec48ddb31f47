"""Whether a kernel is worth the time that it takes to compile."""

import collections
import logging
import math
import time
from collections.abc import Callable
from typing import Any

from torch_riukf._core.errors import LoweringError
from torch_riukf.backends.auto.timings import Timings
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.tape.python_state import PythonState
from torch_riukf.backends.targets.build_plan import machine_slowdown
from torch_riukf.backends.targets.kernels import KernelSet
from torch_riukf.backends.trace import tracing

logger = logging.getLogger("torch_riukf")

TRACE_SECONDS = 0.2  # the rough cost of a trace
# A call that needs a gradient is usually the first of a training. So it counts as so many calls, up
# to these seconds.
_CALLS_IN_A_TRAINING, TRAINING_SECONDS = 300, 15.0
LONGEST_BUILD = 90.0  # seconds
_FEW_CALLS, _MODELS_IN_A_LOOP, _MAX_KINDS = 3, 20, 8

_recent_kinds: dict[Any, "CompileBudget"] = {}


class CompileBudget:
    """The seconds `spent` without a kernel, and the `price` at which to consider one again.

    A model that keeps changing must save up twice as long for each further trace or kernel.
    """

    def __init__(self) -> None:
        self.spent, self.price = 0.0, self.trace_seconds()
        self.timings: dict[Any, Timings] = collections.defaultdict(Timings)
        self.expects_kernel, self.starts_training, self.has_run_eager = True, False, False
        self.calls = self.traces = self.builds = 0
        self.models, self.earlier = 1, 0.0  # of one kind in a row, and the seconds of the others
        self.misses = _FEW_CALLS  # checks in a row that have found no kernel

    @staticmethod
    def trace_seconds() -> float:
        return TRACE_SECONDS * machine_slowdown()

    @staticmethod
    def with_training(job: float) -> float:
        """Return the seconds of work that a first `job` with a gradient stands for."""
        return max(job, min(_CALLS_IN_A_TRAINING * job, TRAINING_SECONDS * machine_slowdown()))

    def is_worth_a_check(self, job: float) -> bool:
        """Tell whether to look for a kernel, before a `job` that would take so long without."""
        return self.spent + job >= self.price or self.misses < _FEW_CALLS

    def attempt(
        self, build: Callable[[], Any], backend: str, passes: Callable[[Exception], bool] = bool
    ) -> Any:
        """Return the result of `build`, or None if it raises an error of which `passes` holds."""
        began = time.perf_counter()
        try:
            return build()
        except Exception as error:
            if isinstance(error, Warning) or not passes(error):
                raise  # The user has asked for warnings as errors, or the model itself has failed.
            self.expects_kernel, self.spent, self.misses = False, 0.0, _FEW_CALLS
            self.price = max(2 * self.price, 50 * (time.perf_counter() - began))
            is_expected = isinstance(error, LoweringError)
            level = logging.INFO if is_expected else logging.WARNING
            cause = str(error) if is_expected else repr(error)
            logger.log(level, "not running %s: %s", backend, cause)
            return None

    def affords_trace(self, job: float) -> bool:
        """Tell whether the time so far, or else the `job` alone, repays one more trace."""
        price = self.trace_seconds() * 2 ** min(self.traces, 20)
        if self.traces and job < 10 * self.trace_seconds() and self.spent + job < price:
            self.price = max(self.price, price)
            logger.info("not tracing: the model has changed again")
            return False
        self.traces += 1
        return True

    def affords(self, kernels: list[KernelSet], filters: int, job: float, share: float) -> bool:
        """Tell whether saving a `share` of the time so far, and of a `job`, repays the kernels."""
        patience = 2 ** min(self.builds, 20)
        savings = (self.spent / patience + job) * share
        price = sum(each.price(filters, min(savings, LONGEST_BUILD)) for each in kernels)
        if price > LONGEST_BUILD:
            self.price = math.inf
            logger.info("not building: it would take about %.0f s", price)
            return False
        if price > savings:
            self.price = price / max(share, 0.05) * patience
            logger.info("not building: the job would not repay %.1f s", price)
        return price <= max(savings, 0.0)


def budget_for(cache: Cache, key: Any, owners: Callable[[], list[Any]]) -> CompileBudget:
    """Return a model's budget for one kind of job.

    In a loop that makes a new model for each call, the models soon share one budget.
    """
    if (budget := cache.get(key)) is None:
        kind = key, *PythonState(*owners()).kind
        budget, earlier = CompileBudget(), _recent_kinds.pop(kind, None)
        if earlier is not None and earlier.calls <= _FEW_CALLS:
            budget.models, budget.earlier = earlier.models + 1, earlier.earlier + earlier.spent
            if budget.models >= _MODELS_IN_A_LOOP:
                earlier.models, earlier.calls = budget.models, 0
                earlier.spent, earlier.earlier, budget = budget.earlier, 0.0, earlier
                budget.price *= not (budget.builds and not budget.spent)
        _recent_kinds[kind] = budget
        for oldest in list(_recent_kinds)[:-_MAX_KINDS]:
            _recent_kinds.pop(oldest, None)
        cache.put(key, budget)
    return budget


def forget() -> None:
    """Let the next new model begin with an empty budget."""
    _recent_kinds.clear()


def size_class(count: int) -> int:
    """Round a size on a logarithmic scale, so that jobs of nearly one size share timings."""
    return round(2 * math.log2(max(count, 1)))


def can_build(tensors: list[Any], batch: tuple[int, ...]) -> bool:
    """Tell whether `auto` may use kernels now. Raises `LoweringError` where no kernel can run."""
    tracing.check_traceable(tensors, batch)
    if tracing.has_saved_tensor_hooks():
        # Checkpointing runs the job twice, and needs the same choice both times.
        logger.info("running eager: saved-tensor hooks are active, as in checkpointing")
        return False
    return True
