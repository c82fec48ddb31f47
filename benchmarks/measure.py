"""Timing a call, and reading its peak memory."""

import contextlib
import ctypes
import gc
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch


class Measurement(NamedTuple):
    seconds: float  # the best of the calls after the first
    first: float
    megabytes: float  # what one call adds to the process's peak; NaN where Linux cannot say


def measure(call: Callable[[], Any], budget: float = 1.0) -> Measurement:
    """Repeat `call` for about `budget` seconds, and at least twice after the first."""
    first = _time(call)
    before = _reset_peak()
    times = [_time(call)]
    megabytes = _peak() - before
    while len(times) < 2 or sum(times) < budget:
        times.append(_time(call))
    return Measurement(min(times), first, megabytes)


def _time(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - began


def _reset_peak() -> float:
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        return _peak()
    return math.nan


def _peak() -> float:
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return math.nan
