"""A choice of back end that does not look at the clock, so that two runs give the same bits.

`auto` uses it in a `repeatable` block, under `torch.use_deterministic_algorithms`, and in a job of
several processes, which would otherwise wait for each other's builds in turn.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

from torch_riukf.backends.cache import Cache

_STEPS_WORTH_A_KERNEL = 2000
MAX_FUSED_NUMBERS = 4000  # that a model holds; `staged` is faster for a larger one
MIN_GPU_FILTERS = 100  # with fewer, one core of the host should be faster


class _Local(threading.local):
    steps: int | None = None


_local = _Local()


@contextlib.contextmanager
def repeatable(steps: int) -> Iterator[None]:
    """Let `auto` choose by sizes alone, for work of so many `steps` in all."""
    outer, _local.steps = _local.steps, steps
    try:
        yield
    finally:
        _local.steps = outer


def is_worth_a_kernel(cache: Cache, key: Any, steps: int) -> bool | None:
    """Tell whether a model's work so far, with these `steps`, is long enough for a kernel.

    Returns None if the choice is left to the clock.
    """
    if _local.steps is not None:
        return _local.steps >= _STEPS_WORTH_A_KERNEL
    is_distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    if not is_distributed and not torch.are_deterministic_algorithms_enabled():
        return None
    key = "steps", key
    return cache.put(key, (cache.get(key) or 0) + steps) >= _STEPS_WORTH_A_KERNEL
