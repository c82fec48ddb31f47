"""Merging timestamped streams of measurements and inputs into one sequence."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor, pad_right


class Merged(NamedTuple):
    """The result of `merge_streams`: `time` `(T,)`, and the `ys` and `us` of an unbatched run.

    `us["dt"]` is `(T, 1)`.
    """

    time: Tensor
    ys: dict[str, Tensor]
    us: dict[str, Tensor]


class _TimeSeries(NamedTuple):
    """One validated stream: `times` `(n,)` and `values` `(n, ...)`."""

    name: str
    times: Tensor
    values: Tensor
    inputs: dict[str, Tensor]  # those that belong to each sample


def merge_streams(
    measurements: Mapping[str, tuple[Any, Any] | tuple[Any, Any, Mapping[str, Any]]],
    inputs: Mapping[str, tuple[Any, Any]] | None = None,
    *,
    start: float | None = None,
) -> Merged:
    """Merge streams into one sequence, with a step for every time at which any has a sample.

    A stream is a pair of times `(n,)`, which never decrease, and values `(n, ...)`. A sensor is
    NaN at the steps where it is silent; samples that repeat a time get steps of their own with
    dt = 0. An input holds from its time until its next sample, and its first value also serves
    before that. A step predicts with the input that held during it.

    Args:
        measurements: streams by sensor name. A third item, such as `{"variance": v}`, holds
            inputs `(n, ...)` that belong to each measurement. They are in `us` at that
            measurement's own step. Where the sensor is silent, its last finite ones stand in.
        inputs: streams by their name in `u`.
        start: the time of the initial belief, by default that of the first sample.
    """
    if not isinstance(measurements, Mapping) or not isinstance(inputs or {}, Mapping):
        raise ValueError("give the streams by name, as in {'gps': (times, values)}")
    sensors = [_read_stream(name, items, is_sensor=True) for name, items in measurements.items()]
    input_streams = [
        _read_stream(name, items, is_sensor=False) for name, items in (inputs or {}).items()
    ]
    streams = [*sensors, *input_streams]
    _check_input_names(
        [each.name for each in input_streams] + [k for each in sensors for k in each.inputs]
    )
    if any(not len(each.times) for each in input_streams):
        raise ValueError("every input needs at least one sample")
    if not any(len(each.times) for each in streams):
        raise ValueError("there are no samples to merge")
    if start is not None and not math.isfinite(start):
        raise ValueError(f"start must be a finite time, got {start}")
    _check_resolution(streams)
    _check_clocks(streams)

    # Whole-number stamps stay exact, however large.
    are_integers = not any(each.times.is_floating_point() and len(each.times) for each in streams)
    time_dtype = (
        torch.int64 if are_integers and (start is None or start == int(start)) else torch.float64
    )
    distinct = torch.cat([each.times.to(time_dtype) for each in streams]).unique()
    slots = [torch.searchsorted(distinct, each.times.to(time_dtype)) for each in sensors]
    repeats = torch.ones_like(distinct, dtype=torch.int64)
    for slot in slots:
        repeats = repeats.maximum(slot.bincount(minlength=len(distinct)))
    time, first_step = distinct.repeat_interleave(repeats), repeats.cumsum(0) - repeats
    origin = time[:1] if start is None else time.new_tensor([start])
    if origin > time[0]:
        raise ValueError(f"start = {start} lies after the first sample, at {time[0].item()}")
    step_starts = torch.cat([origin, time[:-1]])

    floats = {each.values.dtype for each in streams if each.values.is_floating_point()}
    dtype = torch.float32 if floats and torch.float64 not in floats else torch.float64
    ys, us = {}, {}
    for name, times, values, _ in input_streams:
        latest = torch.searchsorted(times.to(time_dtype), step_starts, right=True) - 1
        us[name] = values[latest.clamp_min(0)]
    for (name, _, values, own_inputs), slot in zip(sensors, slots, strict=True):
        repeat_index = torch.arange(len(slot), device=slot.device) - torch.searchsorted(slot, slot)
        steps, values = first_step[slot] + repeat_index, values.to(dtype)
        missing = values.new_full((len(time), *values.shape[1:]), torch.nan)
        ys[name] = missing.index_put((steps,), values)
        has_measurement = ~values.isnan()[..., None].flatten(1).all(1)
        us |= {
            key: _hold_between_steps(rows[has_measurement], steps[has_measurement], len(time))
            for key, rows in own_inputs.items()
        }
    return Merged(time, ys, {**us, "dt": (time - step_starts).to(dtype)[:, None]})


def _hold_between_steps(rows: Tensor, steps: Tensor, length: int) -> Tensor:
    """Place `rows` at their `steps`, and hold each entry's last finite value in between.

    A model also runs where its sensor has no measurement, so it needs sensible numbers there.
    """
    if not len(rows):
        return rows.new_ones(length, *rows.shape[1:])
    finite, order = rows.isfinite(), torch.arange(len(rows), device=rows.device)
    first = finite.byte().argmax(0, keepdim=True)
    filled = rows.gather(
        0, torch.where(finite, pad_right(order, rows.ndim), first).cummax(0).values
    )
    filled = torch.where(filled.isfinite(), filled, torch.ones_like(filled))
    latest = torch.searchsorted(steps, torch.arange(length, device=steps.device), right=True) - 1
    return filled[latest.clamp_min(0)].index_put((steps,), rows)


def _read_stream(name: str, items: Any, is_sensor: bool) -> _TimeSeries:
    """Check the form, the shapes and the times of one stream, and convert it to tensors."""
    if not isinstance(items, tuple | list) or len(items) not in ((2, 3) if is_sensor else (2,)):
        other = ", or (times, values, inputs)" if is_sensor else ""
        raise ValueError(f"the stream {name!r} must be a pair (times, values){other}")
    times, values = (as_tensor(part, f"the stream {name!r}") for part in items[:2])
    if times.ndim != 1 or values.shape[:1] != times.shape:
        raise ValueError(
            f"the stream {name!r} needs times (n,) and values (n, ...), got "
            f"{tuple(times.shape)} and {tuple(values.shape)}"
        )
    times = times if times.is_floating_point() else times.long()
    wrong = ~times.isfinite() | (times.diff(prepend=times[:1]) < 0)
    if wrong.any():
        index = int(wrong.nonzero()[0])
        raise ValueError(
            f"the times of {name!r} must be finite and never decrease, but sample {index} is at "
            f"{times[index].item()}"
        )
    given = items[2] if len(items) == 3 else {}
    if not isinstance(given, Mapping):
        raise ValueError(
            f"the third item of {name!r} must give inputs by name, as in {{'variance': v}}"
        )
    own_inputs = {
        key: as_tensor(rows, f"the input {key!r} of {name!r}") for key, rows in given.items()
    }
    for key, rows in own_inputs.items():
        if rows.shape[:1] != times.shape:
            raise ValueError(
                f"the input {key!r} of {name!r} needs a row for each of its {len(times)} "
                f"measurements, got shape {tuple(rows.shape)}"
            )
    return _TimeSeries(name, times.contiguous(), values, own_inputs)


def _check_input_names(names: list[str]) -> None:
    if "dt" in names:
        raise ValueError("no input may be named 'dt': that is where the time steps go")
    if duplicates := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"two inputs are named {duplicates[0]!r}, and all share one u; give each a name of "
            "its own"
        )


def _check_clocks(streams: list[_TimeSeries]) -> None:
    """Warn of streams that lie further apart than any of them lasts."""
    spans = sorted((float(s.times[0]), float(s.times[-1]), s.name) for s in streams if len(s.times))
    longest, latest_end = max(last - first for first, last, _ in spans), spans[0][1]
    for first, last, name in spans:
        if first - latest_end > longest > 0:
            warnings.warn(
                f"the stream {name!r} begins at {first:.6g}, long after {spans[0][2]!r} has ended "
                f"at {spans[0][1]:.6g}; give all times on one clock and in one unit",
                RuntimeWarning,
                stacklevel=3,
            )
        latest_end = max(latest_end, last)


def _check_resolution(streams: list[_TimeSeries]) -> None:
    """Refuse times that rounding has destroyed, and warn of those that it has moved far."""
    gaps = [each.times.diff().double() for each in streams]
    periods = [gap[gap > 0].median().item() if gap.any() else math.inf for gap in gaps]
    shortest = min(periods)
    for (name, times, _, _), gap, period in zip(streams, gaps, periods, strict=True):
        if not times.is_floating_point() or times.dtype == torch.float64 or not times.any():
            continue
        largest = times.abs().max().item()
        tick = torch.finfo(times.dtype).eps * 2.0 ** math.floor(math.log2(largest))
        message = (
            f"the times of {name!r} are {times.dtype}, which near {largest:.4g} can only count in "
            f"steps of {tick:.3g}; read them as float64 or as whole numbers (a later conversion "
            "does not bring the digits back)"
        )
        collapsed = period <= 2 * tick and not gap.all()
        if collapsed or (tick > 1 and not 100 * tick < shortest < math.inf):
            raise ValueError(message)
        if 10 * tick > shortest:
            warnings.warn(message, RuntimeWarning, stacklevel=3)
