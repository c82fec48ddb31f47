"""Timing a call, and reading its peak memory."""

import contextlib
import ctypes
import gc
import math
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch

from torch_riukf.backends.targets import registry


class Measurement(NamedTuple):
    seconds: float  # the best of the calls after the first
    first: float
    megabytes: float  # what one call adds to the process's peak; NaN where Linux cannot say


class Row(NamedTuple):
    """Rows of one `case` are compared with its first."""

    case: str
    runner: str
    filters: int
    steps: int
    result: Measurement

    @property
    def microseconds(self) -> float:
        """Per filter and step."""
        return 1e6 * self.result.seconds / (self.filters * self.steps)


def measure(call: Callable[[], Any], budget: float = 1.0) -> Measurement:
    """Repeat `call` for about `budget` seconds, and at least twice after the first."""
    first = _time(call)
    before = _reset_peak()
    times = [_time(call)]
    megabytes = _peak() - before
    while len(times) < 2 or sum(times) < budget:
        times.append(_time(call))
    return Measurement(min(times), first, megabytes)


def measure_in_turn(
    calls: dict[str, Callable[[], Any]], settle: tuple[str, ...] = (), budget: float = 2.0
) -> dict[str, Measurement]:
    """Let the calls take turns, so that a change in the machine's speed reaches them all.

    Those in `settle` first run for a few seconds alone, which is how `auto` finds its way.
    """
    firsts = {name: _time(call) for name, call in calls.items()}
    for name in settle:
        spent = 0.0
        while spent < 3 * budget:
            spent += _time(calls[name])
    times: dict[str, list[float]] = {name: [] for name in calls}
    while min(map(len, times.values())) < 5 or sum(map(sum, times.values())) < budget * len(calls):
        for name, call in calls.items():
            times[name].append(_time(call))
    return {name: Measurement(min(times[name]), firsts[name], math.nan) for name in calls}


@contextlib.contextmanager
def cold_cache() -> Iterator[None]:
    """So that a first call includes the build."""
    registry.forget()
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, RIUKF_CACHE=folder):
        yield


def _time(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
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
