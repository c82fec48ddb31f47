"""Brings sensors that have time stamps of their own onto the gyro's."""

from decimal import Decimal

import numpy as np

from torch_riukf.io.cleaning import clock
from torch_riukf.io.cleaning.missing import drop_held
from torch_riukf.io.headers.names import SENSORS
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.units import unit_size
from torch_riukf.tables.errors import FileError


def join(logs: list[RawLog], time_unit: str | None, notes: list[str]) -> RawLog:
    """One log with a row for each sample of the gyro. `time_unit` is that of --time-unit."""
    if len(logs) == 1:
        return logs[0]
    logs = sorted(map(_without_blanks, logs), key=lambda log: "gyro" not in log.values)
    main, *others = logs
    # Zeros stand for no reading, except in an acceleration that is yet to get its gravity.
    may_be_zero = {"accelerometer" for log in logs if "gravity" in log.values}
    for log in others:
        for name in log.values.keys() & SENSORS.keys() - may_be_zero:
            log.values[name][~log.values[name].any(axis=1)] = np.nan
    for other in others:
        if "time" in main.values and "time" in other.values:
            readings = _on_clock(main, other, time_unit, notes)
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


def _without_blanks(log: RawLog) -> RawLog:
    """Where sensors stand side by side, the slower ones leave rows empty."""
    if "time" in log.values:
        filled = np.any([np.isfinite(x).any(axis=1) for x in log.values.values()], axis=0)
        if filled.any() and not filled.all():
            log.values = {name: x[filled] for name, x in log.values.items()}
            log.lines = None if log.lines is None else log.lines[filled]
    return log


def _on_clock(main: RawLog, other: RawLog, flag: str | None, notes: list[str]) -> dict[str, Array]:
    """The readings of `other` at the times of `main`, NaN where it has none."""
    names = [name for name in other.values if name != "time"]
    if not any(np.isfinite(other.values[name]).any() for name in names):
        return {name: np.full((len(main), 3), np.nan) for name in names}
    at, times = (
        np.cumsum(clock.find_steps(log, notes)) + log.values["time"][0, 0] for log in (main, other)
    )
    main_tick, tick = _ticks([main, other], [np.ptp(at), np.ptp(times)], flag)
    shift = float(other.origin * Decimal(str(tick)) - main.origin * Decimal(str(main_tick)))
    at, times = at * main_tick, times * tick + shift
    label = other.name or f"the {names[0]}"
    shared = min(at[-1], times[-1]) - max(at[0], times[0])
    if shared < 0.5 * min(np.ptp(at), np.ptp(times)):
        raise FileError(
            f"the time stamps of {label} hardly overlap those of {main.name or 'the gyro'}; they "
            "must come from one recording and one clock (--columns time=NAME chooses another)"
        )
    notes.append(f"brought {label} onto the gyro's time stamps")
    if "magnetometer" in names:
        drop_held(other.values["magnetometer"], notes)
    return {name: _resample(other.values[name], times, at, name == "gravity") for name in names}


def _ticks(logs: list[RawLog], spans: list[float], flag: str | None) -> list[float]:
    """The size of each clock's unit. If neither is known, they are taken to be equal."""
    units = [
        "ns" if log.units.get("time") == "date" else flag or log.units.get("time") for log in logs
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


def _resample(values: Array, times: Array, at: Array, smooth: bool) -> Array:
    """(len(at), 3) from readings at `times`. Unless `smooth`, none counts more than about once."""
    measured = np.isfinite(values).all(axis=1)
    values, times = values[measured], times[measured]
    result = np.full((len(at), 3), np.nan)
    if not len(times):
        return result
    own, step = clock.usual(np.diff(times)), clock.usual(np.diff(at))
    if own > 1.4 * step and not smooth:
        rows = _nearest(at, times)
        rows = rows[np.abs(at[rows] - times) <= step]
    else:
        rows = np.flatnonzero(np.abs(times[_nearest(times, at)] - at) <= max(own, step / 2) * 1.001)
    result[rows] = np.column_stack([np.interp(at[rows], times, axis) for axis in values.T])
    if own < step / 1.4:
        # The mean of a faster sensor's readings, so that its vibration cancels.
        nearest = _nearest(at, times)
        close = np.abs(at[nearest] - times) <= step
        counts = np.bincount(nearest[close], minlength=len(at))
        sums = np.column_stack([np.bincount(nearest[close], x[close], len(at)) for x in values.T])
        result[counts > 1] = sums[counts > 1] / counts[counts > 1, None]
    return result


def _nearest(stamps: Array, times: Array) -> np.ndarray:
    return np.searchsorted((stamps[1:] + stamps[:-1]) / 2, times)
