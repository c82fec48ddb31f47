"""Times a call, and reads its peak memory."""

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
    """The times of a call in seconds, and its memory. `first` is the time of its first run."""

    seconds: float  # the best of the calls after the first
    first: float
    megabytes: float  # what one call adds to the process's peak; NaN where Linux cannot say


class TimingRow(NamedTuple):
    """One row of a table of timings. The rows of one `case` are compared with its first."""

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


def measure_interleaved(
    calls: dict[str, Callable[[], Any]], warm_up: tuple[str, ...] = (), budget: float = 2.0
) -> dict[str, Measurement]:
    """Time the calls in rotation, so that a change in the machine's speed affects them all.

    Those in `warm_up` first run alone for a few seconds, in which `auto` chooses its back end.
    """
    firsts = {name: _time(call) for name, call in calls.items()}
    for name in warm_up:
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
    """Use empty kernel caches, so that a first call includes the build."""
    registry.clear()
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, RIUKF_CACHE=folder):
        yield


def _time(call: Callable[[], Any]) -> float:
    start_time = time.perf_counter()
    call()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return time.perf_counter() - start_time


def _reset_peak() -> float:
    """Reset the process's peak memory, and return it in MB. It is NaN except on Linux."""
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
