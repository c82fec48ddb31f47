"""Converts a log's time stamps to sample intervals, and lists the units that they could be in."""

from decimal import Decimal

import numpy as np
from scipy.interpolate import make_interp_spline

from torch_riukf.imu.samples import GAP_FACTOR, median_interval
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.units import count_unit, unit_size
from torch_riukf.tables.errors import FileError, format_count

_USUAL_RATES = (0.5, 9_000.0)  # Hz; a unit is inferred only if it gives such a rate
_POSSIBLE_RATES = (0.5, 35_000.0)  # Hz; the same for a unit that a header states
_COUNTER_MODULI = (2**8, 2**16, 2**24, 2**32, 604_800)  # where counters overflow, and the GPS week
_UNIX_TIME_RANGE = (0.9e9, 4.1e9)  # Unix seconds, 1998 to 2099


def merge_nanoseconds(log: RawLog) -> None:
    """Merge a column of whole seconds and one of nanoseconds into one time, in place."""
    values, fraction = log.values, log.values.pop("nanoseconds", None)
    # Beside whole seconds they are the fraction; otherwise, a second clock.
    in_seconds = fraction is not None and log.units.get("time", "s") == "s"
    if fraction is not None and in_seconds and not (values["time"] % 1 > 0).any():
        if (fraction >= 1e9).any():
            raise FileError("has nanoseconds past a second; choose with --columns time=NAME")
        values["time"] = values["time"] * 1e9 + fraction
        log.origin, log.units["time"] = log.origin * 10**9, "date"


def sample_intervals(log: RawLog, notes: list[str]) -> Array:
    """Return the (T,) sample intervals in the stamps' own unit, of which the first is 0.

    Empty stamps are interpolated, and a counter's overflow is undone, both in place. Time that runs
    backwards raises `FileError`.
    """
    stamps = log.values["time"][:, 0]
    empty = ~np.isfinite(stamps)
    if empty.any():
        rows, known = np.flatnonzero(empty), np.flatnonzero(~empty)
        if len(known) < 2:
            raise FileError("the time column is empty; give --rate HZ to do without stamps")
        stamps[rows] = make_interp_spline(known, stamps[known], k=1)(rows)
        notes.append(
            f"interpolated {format_count(len(rows), 'empty time stamp')}, "
            f"the first at {log.place(rows[0])}"
        )

    intervals = np.diff(stamps, prepend=stamps[0])
    if (intervals < 0).any():
        _unwrap(log, intervals, notes)
    if log.counted:
        stamps -= stamps[0]
        log.origin = Decimal(0)
    if (intervals < 0).any():
        row = np.argmax(intervals < 0)
        before, after = (float(log.origin) + stamps[i] for i in (row - 1, row))
        values = "" if log.units.get("time") == "date" else f", from {before:.15g} to {after:.15g}"
        raise FileError(
            f"time runs backwards at {log.place(row)}{values}; sort the rows or split the log "
            "there, or give --rate HZ to take the rows in order and ignore the stamps"
        )
    repeats = np.flatnonzero(intervals == 0)[1:]
    if not repeats.size:
        return intervals
    if repeats.size == len(log) - 1:
        raise FileError("every sample has the same time stamp; give --rate HZ to ignore the stamps")
    is_coarse = repeats.size > 0.2 * len(log)
    notes.append(
        f"{format_count(repeats.size, 'repeated time stamp')}, "
        f"the first at {log.place(repeats[0])}; "
        + ("samples that share one are spaced evenly" if is_coarse else "no time passes at those")
    )
    return _spread_repeated_stamps(stamps) if is_coarse else intervals


def _unwrap(log: RawLog, intervals: Array, notes: list[str]) -> None:
    """Undo the overflow of a counter that starts again from 0, in the stamps and intervals."""
    stamps, is_backward = log.values["time"][:, 0], intervals < 0
    for modulus in _COUNTER_MODULI:
        wrapped = intervals[is_backward] + modulus
        if float(log.origin) + stamps.max() < modulus and np.all(
            (wrapped > 0) & (wrapped <= GAP_FACTOR * median_interval(intervals))
        ):
            notes.append(f"the stamps start again from 0 at {modulus:,}, and were carried on")
            intervals[is_backward] += modulus
            stamps += modulus * np.cumsum(is_backward)
            return


def _spread_repeated_stamps(stamps: Array) -> Array:
    """Return (T,) intervals that space samples evenly where several share one stamp."""
    starts = np.flatnonzero(np.diff(stamps, prepend=-np.inf))
    sizes = np.diff(starts, append=len(stamps))
    ticks = np.diff(stamps[starts])
    is_whole = ticks < 1.5 * np.median(ticks)
    if is_whole[1:].any():
        is_whole[0] = False  # The log starts part of the way through a tick.
    typical = ticks[is_whole].sum() / sizes[:-1][is_whole].sum()
    within = np.where(is_whole, ticks / sizes[:-1], np.minimum(typical, ticks / sizes[:-1]))
    intervals = np.repeat(np.append(within, typical), sizes)
    intervals[starts[1:]] = ticks - within * (sizes[:-1] - 1)
    intervals[starts[1]] = intervals[starts[1]] if intervals[starts[1]] > ticks[0] else within[0]
    intervals[0] = 0
    return intervals


def plausible_units(log: RawLog, intervals: Array) -> tuple[list[str], str]:
    """List the units that unlabelled stamps could be in, with a reason if only one can be right.

    If the reason is empty, the motion has to confirm the unit.
    """
    step, start = median_interval(intervals), float(log.origin) + log.values["time"][0, 0]
    if not step:
        return ["s"], "a single sample has no interval to go by"
    if log.rate:
        digits = round(np.log10(step * log.rate))
        if 0.9 < step * log.rate / 10.0**digits < 1.1:
            unit = {0: "s", 3: "ms", 6: "us", 9: "ns"}.get(digits, count_unit("s", 10.0**digits))
            return [unit], "that gives the rate that the file states"
    slowest, fastest = _USUAL_RATES
    units = [
        u
        for u in ("s", "ms", "us", "ns")
        if slowest <= 1 / (step * unit_size("time", u)) <= fastest
    ]
    if not units:
        raise FileError(
            f"the time stamps step by {step:.6g}, a likely sample rate in none of s, ms, us and "
            "ns; give --time-unit, or --rate HZ"
        )
    for unit in units:
        if _UNIX_TIME_RANGE[0] < start * unit_size("time", unit) < _UNIX_TIME_RANGE[1]:
            return [unit], "that makes the stamps Unix times"
    if step == 1:
        return ["ms"], ""  # More often a count of the samples.
    return units, "no other unit gives a likely sample rate" if len(units) == 1 else ""


def check_stated_unit(unit: str, intervals: Array) -> None:
    """Refuse a time unit from a header if it gives an impossible sample rate."""
    interval = median_interval(intervals) * unit_size("time", unit)
    if interval and not _POSSIBLE_RATES[0] <= 1 / interval <= _POSSIBLE_RATES[1]:
        raise FileError(
            f"the file gives time in {unit}, but that makes {1 / interval:.3g} samples a second; "
            "give the true unit with --time-unit, or --rate HZ"
        )


def note_gaps(log: RawLog, dt: Array, notes: list[str]) -> None:
    """Add a note on the gaps in the (T,) intervals `dt`, which are in seconds."""
    gaps = np.flatnonzero(dt > GAP_FACTOR * median_interval(dt))
    if gaps.size:
        longest = gaps[np.argmax(dt[gaps])]
        notes.append(
            f"{format_count(gaps.size, 'gap')} in time; the longest, of {dt[longest]:.6g} s, "
            f"ends at {log.place(longest)}"
        )
