"""Joins sensors that have their own time stamps into one log, on the gyro's stamps."""

from decimal import Decimal

import numpy as np

from torch_riukf.imu.samples import median_interval
from torch_riukf.io.cleaning import clock
from torch_riukf.io.cleaning.missing import drop_held_readings
from torch_riukf.io.headers.names import SENSORS
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.units import unit_size
from torch_riukf.tables.errors import FileError


def join_logs(logs: list[RawLog], time_unit: str | None, notes: list[str]) -> RawLog:
    """Join logs into one with a row for each sample of the gyro.

    `time_unit` is the value of --time-unit. The given logs are changed in place.
    """
    if len(logs) == 1:
        return logs[0]
    logs = sorted(map(_drop_empty_rows, logs), key=lambda log: "gyro" not in log.values)
    main, *others = logs
    # Zeros stand for no reading, except in an acceleration that is yet to get its gravity.
    may_be_zero = {"accelerometer" for log in logs if "gravity" in log.values}
    for log in others:
        for name in log.values.keys() & SENSORS.keys() - may_be_zero:
            log.values[name][~log.values[name].any(axis=1)] = np.nan
    for other in others:
        if "time" in main.values and "time" in other.values:
            readings = _resample_log(main, other, time_unit, notes)
        elif len(other) == len(main):
            readings = other.values
            main.origin = other.origin if "time" in readings else main.origin
        else:
            raise FileError(
                f"{other.name} has shape ({len(other)}, 3) and {main.name} has ({len(main)}, 3), "
                "with no time stamps in use to join them by"
            )
        main.values |= readings
        main.units |= {name: other.units[name] for name in readings if name in other.units}
        main.devices |= {name: other.devices[name] for name in readings if name in other.devices}
        main.rate = main.rate or (None if "time" in main.values else other.rate)
    return main


def _drop_empty_rows(log: RawLog) -> RawLog:
    """Drop the empty rows that a slower sensor leaves beside a faster one, in place."""
    if "time" in log.values:
        filled = np.any([np.isfinite(x).any(axis=1) for x in log.values.values()], axis=0)
        if filled.any() and not filled.all():
            log.values = {name: x[filled] for name, x in log.values.items()}
            log.lines = None if log.lines is None else log.lines[filled]
    return log


def _resample_log(
    main: RawLog, other: RawLog, time_unit: str | None, notes: list[str]
) -> dict[str, Array]:
    """Resample the readings of `other` at the times of `main`, with NaN where it has none."""
    names = [name for name in other.values if name != "time"]
    if not any(np.isfinite(other.values[name]).any() for name in names):
        return {name: np.full((len(main), 3), np.nan) for name in names}
    main_times, times = (
        np.cumsum(clock.sample_intervals(log, notes)) + log.values["time"][0, 0]
        for log in (main, other)
    )
    main_tick, tick = _tick_sizes([main, other], [np.ptp(main_times), np.ptp(times)], time_unit)
    shift = float(other.origin * Decimal(str(tick)) - main.origin * Decimal(str(main_tick)))
    main_times, times = main_times * main_tick, times * tick + shift
    label = other.name or f"the {names[0]}"
    overlap = min(main_times[-1], times[-1]) - max(main_times[0], times[0])
    if overlap < 0.5 * min(np.ptp(main_times), np.ptp(times)):
        raise FileError(
            f"the time stamps of {label} hardly overlap those of {main.name or 'the gyro'}; they "
            "must come from one recording and one clock (--columns time=NAME chooses another)"
        )
    notes.append(f"brought {label} onto the gyro's time stamps")
    if "magnetometer" in names:
        drop_held_readings(other.values["magnetometer"], notes)
    return {
        name: _resample(other.values[name], times, main_times, name == "gravity") for name in names
    }


def _tick_sizes(logs: list[RawLog], spans: list[float], time_unit: str | None) -> list[float]:
    """Return the seconds in one unit of each log's clock, or 1 for both if neither is known."""
    units = [
        "ns" if log.units.get("time") == "date" else time_unit or log.units.get("time")
        for log in logs
    ]
    ticks = [unit_size("time", unit) if unit else 0.0 for unit in units]
    if not any(ticks):
        return [1.0, 1.0]
    seconds = max(tick * span for tick, span in zip(ticks, spans, strict=True))
    # Both cover about the same time, and units are a thousand times apart.
    return [
        tick or (1000.0 ** round(np.log10(seconds / span) / 3) if span and seconds else 1.0)
        for tick, span in zip(ticks, spans, strict=True)
    ]


def _resample(values: Array, times: Array, new_times: Array, fill_all: bool) -> Array:
    """Resample (n, 3) readings from `times` to `new_times`, with NaN where none is near.

    Unless `fill_all` is set, a slower sensor's reading goes to one row only, so that the filter
    does not count it several times.
    """
    measured = np.isfinite(values).all(axis=1)
    values, times = values[measured], times[measured]
    result = np.full((len(new_times), 3), np.nan)
    if not len(times):
        return result
    interval, new_interval = median_interval(np.diff(times)), median_interval(np.diff(new_times))
    if interval > 1.4 * new_interval and not fill_all:
        rows = _nearest(new_times, times)
        rows = rows[np.abs(new_times[rows] - times) <= new_interval]
    else:
        rows = np.flatnonzero(
            np.abs(times[_nearest(times, new_times)] - new_times)
            <= max(interval, new_interval / 2) * 1.001
        )
    result[rows] = np.column_stack([np.interp(new_times[rows], times, axis) for axis in values.T])
    if interval < new_interval / 1.4:
        # The mean of a faster sensor's readings, so that its vibration cancels.
        nearest = _nearest(new_times, times)
        close = np.abs(new_times[nearest] - times) <= new_interval
        counts = np.bincount(nearest[close], minlength=len(new_times))
        sums = np.column_stack(
            [np.bincount(nearest[close], x[close], len(new_times)) for x in values.T]
        )
        result[counts > 1] = sums[counts > 1] / counts[counts > 1, None]
    return result


def _nearest(stamps: Array, times: Array) -> np.ndarray:
    """Return the index of the nearest of the sorted `stamps` for each of `times`."""
    return np.searchsorted((stamps[1:] + stamps[:-1]) / 2, times)
