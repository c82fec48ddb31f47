"""Timestamped streams as one sequence."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._tensor import as_tensor
from torch_riukf.filtering.shapes import data_dtype


class Merged(NamedTuple):
    """`time` `(T,)`, and the `ys` and `us` of an unbatched run. `us["dt"]` is `(T, 1)`."""

    time: Tensor
    ys: dict[str, Tensor]
    us: dict[str, Tensor]


def merge_streams(
    measurements: Mapping[str, tuple[Any, Any]],
    inputs: Mapping[str, tuple[Any, Any]] | None = None,
    *,
    start: float | None = None,
) -> Merged:
    """One step for every time at which any stream has a sample.

    A stream is a pair of times `(n,)`, which never decrease, and values `(n, ...)`. A sensor is
    NaN at the steps where it is silent; samples that repeat a time get steps of their own with
    dt = 0. An input holds from its time until its next sample, and its first value also serves
    before that. A step predicts with the input that held during it.

    Args:
        measurements: streams by sensor name.
        inputs: streams by their name in `u`.
        start: the time of the initial belief, by default that of the first sample.
    """
    if not isinstance(measurements, Mapping) or not isinstance(inputs or {}, Mapping):
        raise ValueError("give the streams by name, as in {'gps': (times, values)}")
    sensors = {name: _stream(name, pair) for name, pair in measurements.items()}
    held = {name: _stream(name, pair) for name, pair in (inputs or {}).items()}
    if "dt" in held:
        raise ValueError("no input may be named 'dt': that is where the time steps go")
    if any(not len(times) for times, _ in held.values()):
        raise ValueError("every input needs at least one sample")
    stamps = [times for times, _ in (*sensors.values(), *held.values())]
    if not sum(map(len, stamps)):
        raise ValueError("there are no samples to merge")
    # Whole-number stamps stay exact, however large.
    kind = torch.float64 if any(times.is_floating_point() for times in stamps) else torch.int64
    distinct = torch.cat([times.to(kind) for times in stamps]).unique()

    slots = {
        name: torch.searchsorted(distinct, times.to(kind)) for name, (times, _) in sensors.items()
    }
    repeats = torch.ones_like(distinct, dtype=torch.int64)
    for slot in slots.values():
        repeats = repeats.maximum(slot.bincount(minlength=len(distinct)))
    time, first_step = distinct.repeat_interleave(repeats), repeats.cumsum(0) - repeats
    origin = time[:1] if start is None else time.new_tensor([start])
    if origin > time[0]:
        raise ValueError(f"start = {start} lies after the first sample, at {time[0].item()}")
    began = torch.cat([origin, time[:-1]])

    dtype = data_dtype([values for _, values in (*sensors.values(), *held.values())], torch.float64)
    ys = {}
    for name, slot in slots.items():
        values = sensors[name][1].to(dtype)
        earlier_twins = torch.arange(len(slot), device=slot.device) - torch.searchsorted(slot, slot)
        silence = values.new_full((len(time), *values.shape[1:]), torch.nan)
        ys[name] = silence.index_put((first_step[slot] + earlier_twins,), values)
    us = {
        name: values[(torch.searchsorted(times.to(kind), began, right=True) - 1).clamp_min(0)]
        for name, (times, values) in held.items()
    }
    return Merged(time, ys, {**us, "dt": (time - began).to(dtype)[:, None]})


def _stream(name: str, pair: tuple[Any, Any]) -> tuple[Tensor, Tensor]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"the stream {name!r} must be a pair (times, values)")
    times, values = (as_tensor(part, f"the stream {name!r}") for part in pair)
    if times.ndim != 1 or values.shape[:1] != times.shape:
        raise ValueError(
            f"the stream {name!r} needs times (n,) and values (n, ...), got "
            f"{tuple(times.shape)} and {tuple(values.shape)}"
        )
    wrong = ~times.isfinite() | (times.diff(prepend=times[:1]) < 0)
    if wrong.any():
        index = int(wrong.nonzero()[0])
        raise ValueError(
            f"the times of {name!r} must be finite and never decrease, but sample {index} is at "
            f"{times[index].item()}"
        )
    return times.contiguous(), values
