"""Whether a kernel is worth the time that it takes to compile."""

import collections
import logging
import math
import time
from collections.abc import Callable
from typing import Any

from torch_riukf._core.errors import LoweringError
from torch_riukf.backends.auto.timings import Timings
from torch_riukf.backends.targets.build_plan import machine_slowdown
from torch_riukf.backends.targets.kernels import KernelSet
from torch_riukf.backends.trace import tracing

logger = logging.getLogger("torch_riukf")

TRACE_SECONDS = 0.2  # the rough cost of a trace


class CompileBudget:
    """The seconds `spent` without a kernel, and the `price` at which to consider one again."""

    def __init__(self) -> None:
        self.spent, self.price = 0.0, TRACE_SECONDS * machine_slowdown()
        self.timings: dict[Any, Timings] = collections.defaultdict(Timings)
        self.expects_kernel = True
        self.trace: object = None

    def attempt(self, build: Callable[[], Any], backend: str) -> Any:
        """Return the result of `build`, or None if anything at all goes wrong in it."""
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

    def affords(self, kernels: list[KernelSet], filters: int, job: float, share: float) -> bool:
        """Tell whether saving a `share` of the time so far, and of a `job`, repays the kernels."""
        savings = (self.spent + job) * share
        price = sum(each.price(filters, savings) for each in kernels)
        if price > savings:
            self.price = price / max(share, 0.05)
            logger.info("not building: the job would not repay %.1f s", price)
        return price <= max(savings, 0.0)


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
