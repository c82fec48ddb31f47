"""From a log's stamps to its sample intervals, and the units that they could be in."""

from decimal import Decimal

import numpy as np
from scipy.interpolate import make_interp_spline

from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.units import count_unit, unit_size
from torch_riukf.tables.errors import FileError, format_count

GAP = 5  # An interval this many times the usual one is a gap.
_USUAL_RATES = (0.5, 9_000.0)  # Hz; what a unit must give to be inferred
_POSSIBLE_RATES = (0.5, 35_000.0)  # and to be believed from a header
_WRAPS = (2**8, 2**16, 2**24, 2**32, 604_800)  # Where counters start again, and GPS's week.
_EPOCHS = (0.9e9, 4.1e9)  # Unix seconds, 1998 to 2099


def usual(steps: Array) -> float:
    """The median of the steps that advance."""
    advancing = steps[steps > 0]
    return float(np.median(advancing)) if advancing.size else 0.0


def complete(log: RawLog) -> None:
    """In place: make one time of whole seconds and nanoseconds."""
    values, fraction = log.values, log.values.pop("nanoseconds", None)
    # Beside whole seconds they are the fraction; otherwise, a second clock.
    in_seconds = fraction is not None and log.units.get("time", "s") == "s"
    if fraction is not None and in_seconds and not (values["time"] % 1 > 0).any():
        if (fraction >= 1e9).any():
            raise FileError("has nanoseconds past a second; choose with --columns time=NAME")
        values["time"] = values["time"] * 1e9 + fraction
        log.origin, log.units["time"] = log.origin * 10**9, "date"


def find_steps(log: RawLog, notes: list[str]) -> Array:
    """(T,) intervals in the stamps' own unit, the first 0. Fills empty stamps in place."""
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

    steps = np.diff(stamps, prepend=stamps[0])
    if (steps < 0).any():
        _unwrap(log, steps, notes)
    if log.counted:
        stamps -= stamps[0]
        log.origin = Decimal(0)
    if (steps < 0).any():
        row = np.argmax(steps < 0)
        before, after = (float(log.origin) + stamps[i] for i in (row - 1, row))
        values = "" if log.units.get("time") == "date" else f", from {before:.15g} to {after:.15g}"
        raise FileError(
            f"time runs backwards at {log.place(row)}{values}; sort the rows or split the log "
            "there, or give --rate HZ to take the rows in order and ignore the stamps"
        )
    repeats = np.flatnonzero(steps == 0)[1:]
    if not repeats.size:
        return steps
    if repeats.size == len(log) - 1:
        raise FileError("every sample has the same time stamp; give --rate HZ to ignore the stamps")
    coarse = repeats.size > 0.2 * len(log)
    notes.append(
        f"{format_count(repeats.size, 'repeated time stamp')}, "
        f"the first at {log.place(repeats[0])}; "
        + ("samples that share one are spaced evenly" if coarse else "no time passes at those")
    )
    return _spread(stamps) if coarse else steps


def _unwrap(log: RawLog, steps: Array, notes: list[str]) -> None:
    """In place: carry a counter over the places where it is full and starts again from 0."""
    stamps, back = log.values["time"][:, 0], steps < 0
    for full in _WRAPS:
        across = steps[back] + full
        if float(log.origin) + stamps.max() < full and np.all(
            (across > 0) & (across <= GAP * usual(steps))
        ):
            notes.append(f"the stamps start again from 0 at {full:,}, and were carried on")
            steps[back] += full
            stamps += full * np.cumsum(back)
            return


def _spread(stamps: Array) -> Array:
    """Intervals for a clock that ticks more slowly than the samples come."""
    starts = np.flatnonzero(np.diff(stamps, prepend=-np.inf))
    sizes = np.diff(starts, append=len(stamps))
    ticks = np.diff(stamps[starts])
    whole = ticks < 1.5 * np.median(ticks)
    if whole[1:].any():
        whole[0] = False  # The log starts part of the way through a tick.
    typical = ticks[whole].sum() / sizes[:-1][whole].sum()
    within = np.where(whole, ticks / sizes[:-1], np.minimum(typical, ticks / sizes[:-1]))
    steps = np.repeat(np.append(within, typical), sizes)
    steps[starts[1:]] = ticks - within * (sizes[:-1] - 1)
    steps[starts[1]] = steps[starts[1]] if steps[starts[1]] > ticks[0] else within[0]
    steps[0] = 0
    return steps


def plausible_units(log: RawLog, steps: Array) -> tuple[list[str], str]:
    """The units that stamps with none stated could be in, and why if only one can be right.

    Without that reason, the motion has to confirm the unit.
    """
    step, start = usual(steps), float(log.origin) + log.values["time"][0, 0]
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
        if _EPOCHS[0] < start * unit_size("time", unit) < _EPOCHS[1]:
            return [unit], "that makes the stamps Unix times"
    if step == 1:
        return ["ms"], ""  # More often a count of the samples.
    return units, "no other unit gives a likely sample rate" if len(units) == 1 else ""


def check_stated_unit(unit: str, steps: Array) -> None:
    interval = usual(steps) * unit_size("time", unit)
    if interval and not _POSSIBLE_RATES[0] <= 1 / interval <= _POSSIBLE_RATES[1]:
        raise FileError(
            f"the file gives time in {unit}, but that makes {1 / interval:.3g} samples a second; "
            "give the true unit with --time-unit, or --rate HZ"
        )


def note_gaps(log: RawLog, dt: Array, notes: list[str]) -> None:
    gaps = np.flatnonzero(dt > GAP * usual(dt))
    if gaps.size:
        longest = gaps[np.argmax(dt[gaps])]
        notes.append(
            f"{format_count(gaps.size, 'gap')} in time; the longest, of {dt[longest]:.6g} s, "
            f"ends at {log.place(longest)}"
        )
