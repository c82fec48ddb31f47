"""The recent samples of a stream, sorted by time, and the insertion of a late sample."""

import math
import numbers
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor


class HistoryEntry(NamedTuple):
    """One step of a stream.

    `given` holds the inputs that came with the sample. `u` also has those held from earlier steps.
    """

    time: float
    y: Any
    given: Any
    u: Any = None
    before: Any = None  # the `RestorePoint` from which the step began


class HistoryEdit(NamedTuple):
    """The `entries` that replace the last `replaced` steps. The first holds the new sample."""

    replaced: int
    entries: list[HistoryEntry]


class History:
    """The last `size` steps. With a `start` time they have timestamps, and otherwise numbers."""

    def __init__(self, size: int, start: float | None) -> None:
        self.entries: deque[HistoryEntry] = deque()
        self.size, self.is_timed = size, start is not None
        # The step before the oldest entry, which can no longer change unless it is the start.
        self._base = HistoryEntry(-1 if start is None else _as_time(start), None, None)
        self._is_start = True

    def plan_edit(self, y: Any, u: Any, time: Any) -> HistoryEdit:
        """Work out which steps to run for a new sample. Nothing changes until `commit`."""
        new = HistoryEntry(self._validate_time(time), _copy_sample(y, "y"), _copy_sample(u, "u"))
        if self.is_timed and isinstance(u, Mapping) and "dt" in u:
            raise ValueError("a stream with start= computes u['dt'] from the times; leave it out")
        later: list[HistoryEntry] = []
        same_time: list[HistoryEntry] = []
        for entry in reversed(self.entries):
            if entry.time < new.time:
                break
            (later if entry.time > new.time else same_time).append(entry)
        later, same_time = later[::-1], same_time[::-1]
        is_at_start = new.time == self._base.time and self._is_start and self.is_timed
        if not same_time and new.time <= self._base.time and not is_at_start:
            raise ValueError(
                f"the sample at time {new.time} is too old: the stream's history of {self.size} "
                f"steps begins after {self._base.time}. The stream is as it was"
            )
        # Samples with one time share a step, as in merge_streams, unless a sensor occurs twice.
        for index, candidate in enumerate(same_time):
            if (merged := _merge_entries(candidate, new)) is not None:
                return self._make_edit(
                    len(same_time) - index + len(later), merged, same_time[index + 1 :] + later
                )
        if same_time and not self.is_timed:
            raise ValueError(f"step {new.time} has this measurement already")
        return self._make_edit(len(later), new, later)

    def commit(self, replaced: int, entries: list[HistoryEntry]) -> None:
        """Replace the last `replaced` steps by `entries`, and drop the oldest beyond `size`."""
        for _ in range(replaced):
            self.entries.pop()
        self.entries.extend(entries)
        while len(self.entries) > self.size:
            self._base, self._is_start = self.entries.popleft()._replace(before=None), False

    def clear(self) -> None:
        """Drop every step, but go on from the time and the inputs of the last."""
        if self.entries:
            self._base, self._is_start = self.entries[-1]._replace(before=None), True
            self.entries.clear()

    def _make_edit(
        self, replaced: int, first: HistoryEntry, later: list[HistoryEntry]
    ) -> HistoryEdit:
        """Build the edit for `first` and the `later` steps, with their held inputs and `dt`."""
        previous = self.entries[-replaced - 1] if replaced < len(self.entries) else self._base
        inputs, time, entries = previous.u, previous.time, []
        if inputs is None and later:
            inputs = later[0].u  # the first inputs also serve before their time
        for entry in (first, *later):
            inputs = _update_inputs(inputs, entry.given)
            if self.is_timed and not isinstance(inputs, Tensor | numbers.Real):
                inputs = {**(inputs or {}), "dt": float(entry.time - time)}
            entries.append(HistoryEntry(entry.time, entry.y, entry.given, inputs))
            time = entry.time
        return HistoryEdit(replaced, entries)

    def _validate_time(self, time: Any) -> float:
        """Check and return a sample's timestamp or step number. The default is the next step."""
        if self.is_timed:
            if time is None:
                raise ValueError("this stream has start=, so each sample needs its time=")
            return _as_time(time)
        next_step = (self.entries[-1] if self.entries else self._base).time + 1
        number = next_step if time is None else _as_time(time)
        if not isinstance(number, int) or not 0 <= number <= next_step:
            raise ValueError(
                f"time must be the number of a step, from 0 to {next_step}, got {time}; for "
                "timestamps, give the stream the time of its first belief as start="
            )
        return number


def _as_time(value: Any) -> float:
    """Convert a time to a finite Python number. An integer stays exact, however large."""
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(number, int | float) or not math.isfinite(number):
        raise ValueError(f"a time must be one finite number, got {value!r}")
    return number


def _copy_sample(value: Any, name: str) -> Any:
    """Copy a measurement or an input, so that the caller can reuse its buffer."""
    if isinstance(value, Mapping):
        return {key: _copy_sample(item, f"{name}[{key!r}]") for key, item in value.items()}
    if value is None or isinstance(value, int | float):
        return value
    return value.detach().clone() if isinstance(value, Tensor) else as_tensor(value, name)


def _update_inputs(inputs: Any, given: Any) -> Any:
    """Return the held `inputs`, overridden by those that are `given`."""
    if isinstance(inputs, dict) and isinstance(given, dict):
        return inputs | given
    return inputs if given is None else given


def _merge_entries(old: HistoryEntry, new: HistoryEntry) -> HistoryEntry | None:
    """Merge two samples of one time into one step. Return None if their measurements conflict."""
    if isinstance(old.y, dict) and isinstance(new.y, dict):
        y: Any = old.y | new.y
        for key in old.y.keys() & new.y.keys():
            y[key] = _merge_measurements(old.y[key], new.y[key], new.given)
        can_merge = all(value is not None for value in y.values())
    else:
        # An empty dict means no measurement, also for a sensor with no name.
        present = [each for each in (old.y, new.y) if not isinstance(each, dict) or each]
        y = _merge_measurements(old.y, new.y, new.given) if len(present) == 2 else present[0]
        can_merge = y is not None
    return HistoryEntry(old.time, y, _update_inputs(old.given, new.given)) if can_merge else None


def _merge_measurements(old: Any, new: Any, given: Any) -> Tensor | None:
    """Merge two partial measurements of one sensor. Return None if they conflict."""
    if not isinstance(old, Tensor) or not isinstance(new, Tensor) or old.shape != new.shape:
        return None
    in_old, in_new = ~old.isnan(), ~new.isnan()
    # The new part's own inputs, such as its variance, must not replace those of the old part.
    if (in_old & in_new).any() or (given is not None and in_old.any() and in_new.any()):
        return None
    return torch.where(in_new, new, old)
