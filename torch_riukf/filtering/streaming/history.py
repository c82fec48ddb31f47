"""The recent samples of a stream in the order of their times, and what a new one changes."""

import math
import numbers
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor


class Entry(NamedTuple):
    """One step. `given` are the inputs that came with it, and `u` all that hold at it."""

    time: float
    y: Any
    given: Any
    u: Any = None
    before: Any = None  # the stream's own record of where the step began


class Revision(NamedTuple):
    """The `entries` that take the place of the last `replaced` ones. The first has the news."""

    replaced: int
    entries: list[Entry]


class History:
    """At most `size` steps. With a `start` time they have timestamps, and otherwise numbers."""

    def __init__(self, size: int, start: float | None) -> None:
        self.entries: deque[Entry] = deque()
        self.size, self.is_timed = size, start is not None
        # The step before the oldest entry, which can no longer change unless it is the start.
        self._base, self._is_start = Entry(-1 if start is None else _time(start), None, None), True

    def revise(self, y: Any, u: Any, time: Any) -> Revision:
        """The steps to take for a new sample. Nothing changes until they are committed."""
        new = Entry(self._checked(time), _copy(y, "y"), _copy(u, "u"))
        if self.is_timed and isinstance(u, Mapping) and "dt" in u:
            raise ValueError("a stream with start= computes u['dt'] from the times; leave it out")
        later: list[Entry] = []
        twins: list[Entry] = []
        for entry in reversed(self.entries):
            if entry.time < new.time:
                break
            (later if entry.time > new.time else twins).append(entry)
        later, twins = later[::-1], twins[::-1]
        is_at_start = new.time == self._base.time and self._is_start and self.is_timed
        if not twins and new.time <= self._base.time and not is_at_start:
            raise ValueError(
                f"the sample at time {new.time} is too old: the stream's history of {self.size} "
                f"steps begins after {self._base.time}. The stream is as it was"
            )
        # Samples with one time share a step, as in merge_streams, unless a sensor speaks twice.
        for place, twin in enumerate(twins):
            if (joined := _joined(twin, new)) is not None:
                return self._revision(
                    len(twins) - place + len(later), joined, twins[place + 1 :] + later
                )
        if twins and not self.is_timed:
            raise ValueError(f"step {new.time} has this measurement already")
        return self._revision(len(later), new, later)

    def commit(self, replaced: int, entries: list[Entry]) -> None:
        for _ in range(replaced):
            self.entries.pop()
        self.entries.extend(entries)
        while len(self.entries) > self.size:
            self._base, self._is_start = self.entries.popleft()._replace(before=None), False

    def forget(self) -> None:
        """Drop every step, but go on from the time and the inputs of the last."""
        if self.entries:
            self._base, self._is_start = self.entries[-1]._replace(before=None), True
            self.entries.clear()

    def _revision(self, replaced: int, first: Entry, later: list[Entry]) -> Revision:
        previous = self.entries[-replaced - 1] if replaced < len(self.entries) else self._base
        held, time, entries = previous.u, previous.time, []
        if held is None and later:
            held = later[0].u  # the first inputs also serve before their time
        for entry in (first, *later):
            held = _updated(held, entry.given)
            if self.is_timed and not isinstance(held, Tensor | numbers.Real):
                held = {**(held or {}), "dt": float(entry.time - time)}
            entries.append(Entry(entry.time, entry.y, entry.given, held))
            time = entry.time
        return Revision(replaced, entries)

    def _checked(self, time: Any) -> float:
        if self.is_timed:
            if time is None:
                raise ValueError("this stream has start=, so each sample needs its time=")
            return _time(time)
        following = (self.entries[-1] if self.entries else self._base).time + 1
        number = following if time is None else _time(time)
        if not isinstance(number, int) or not 0 <= number <= following:
            raise ValueError(
                f"time must be the number of a step, from 0 to {following}, got {time}; for "
                "timestamps, give the stream the time of its first belief as start="
            )
        return number


def _time(value: Any) -> float:
    """A plain number. A whole one stays exact, however large."""
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(number, int | float) or not math.isfinite(number):
        raise ValueError(f"a time must be one finite number, got {value!r}")
    return number


def _copy(value: Any, name: str) -> Any:
    """A sample that its sender's next use of the same buffer does not change."""
    if isinstance(value, Mapping):
        return {key: _copy(item, f"{name}[{key!r}]") for key, item in value.items()}
    if value is None or isinstance(value, int | float):
        return value
    return value.detach().clone() if isinstance(value, Tensor) else as_tensor(value, name)


def _updated(held: Any, given: Any) -> Any:
    if isinstance(held, dict) and isinstance(given, dict):
        return held | given
    return held if given is None else given


def _joined(old: Entry, new: Entry) -> Entry | None:
    """One step for both, if no coordinate is measured twice."""
    if isinstance(old.y, dict) and isinstance(new.y, dict):
        y: Any = old.y | new.y
        for key in old.y.keys() & new.y.keys():
            y[key] = _filled(old.y[key], new.y[key], new.given)
        fits = all(value is not None for value in y.values())
    else:
        # An empty dict is silence, also for a sensor with no name.
        heard = [each for each in (old.y, new.y) if not isinstance(each, dict) or each]
        y = _filled(old.y, new.y, new.given) if len(heard) == 2 else heard[0]
        fits = y is not None
    return Entry(old.time, y, _updated(old.given, new.given)) if fits else None


def _filled(old: Any, new: Any, given: Any) -> Tensor | None:
    if not isinstance(old, Tensor) or not isinstance(new, Tensor) or old.shape != new.shape:
        return None
    had, has = ~old.isnan(), ~new.isnan()
    # The new part's own inputs, such as its variance, must not replace those of the old part.
    if (had & has).any() or (given is not None and had.any() and has.any()):
        return None
    return torch.where(has, new, old)
