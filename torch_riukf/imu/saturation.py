"""Detects saturation (clipping) of a gyro or an accelerometer, and estimates what was cut off."""

from typing import NamedTuple

import numpy as np

from torch_riukf.imu.samples import GRAVITY, Array, find_runs

# The ranges that sensors are sold with, in rad/s and m/s².
GYRO_RANGES = np.radians([125, 245, 250, 300, 450, 500, 1000, 2000, 4000])
ACCELEROMETER_RANGES = GRAVITY * np.array([2, 3, 4, 6, 8, 12, 16, 24, 32])
_RANGE_TOLERANCE = 0.03  # the relative distance within which a limit counts as one of these ranges
_CROSS_AXIS_SHARE = 0.005  # Calibration mixes this much of the other axes into a clipped one.
_MAX_CLIP_SECONDS = 1.0  # seconds; a longer plateau that is not exactly flat is a steady turn


class Clip(NamedTuple):
    """A run of samples, from `begin` up to `end`, in which one axis stays at `limit`.

    Attributes:
        excess: An estimate of the mean reading beyond the limit, with its sign.
        error: The rough error of that estimate, integrated over the clip: radians, or m/s.
    """

    begin: int
    end: int
    axis: int
    limit: float
    excess: float
    error: float


def find_clips(readings: Array, time: Array, ranges: Array) -> list[Clip]:
    """Find the saturated runs of a sensor, in order of time.

    `readings` are (T, 3), and NaN where not measured. `time` is (T,) seconds. `ranges` are the
    sensor's possible ranges in ascending order, in the unit of the readings.
    """
    clips: list[Clip] = []
    min_limit = 0.9 * ranges[0]
    if not max(np.fmax.reduce(readings, None), -np.fmin.reduce(readings, None)) >= min_limit:
        return clips
    # A logger that is faster than its sensor repeats whole rows, at a peak as anywhere else.
    with np.errstate(invalid="ignore"):
        is_new = np.append(True, np.einsum("ti->t", np.abs(np.diff(readings, axis=0))) != 0)
    if np.count_nonzero(is_new[:-1] & ~is_new[1:]) < 0.1 * np.count_nonzero(is_new):
        is_new[:] = True
    for axis in range(3):
        values = np.ascontiguousarray(readings[:, axis])
        rows = np.flatnonzero(np.isfinite(values) & is_new)
        values, stamps = (values, time) if len(rows) == len(time) else (values[rows], time[rows])
        for sign in (1, -1):
            signed = sign * values
            if len(signed) < 5 or (limit := signed.max()) < min_limit:
                continue
            for begin, end in zip(*_find_plateaus(signed, stamps, limit, ranges), strict=True):
                excess, error = _estimate_excess(signed, stamps, begin, end, limit)
                place = int(rows[begin]), int(rows[end]) if end < len(rows) else len(time), axis
                clips.append(Clip(*place, float(limit), sign * excess, error))
    return sorted(clips)


def _find_plateaus(
    values: Array, time: Array, limit: float, ranges: Array
) -> tuple[list[int], ...]:
    """Return the begins and ends of the runs at `limit`, unless it is only a peak of the motion."""
    near_limit = values >= limit * (1 - 2 * _CROSS_AXIS_SHARE)
    if np.count_nonzero(near_limit) < 3 or near_limit.all():
        return [], []
    is_range = bool((np.abs(limit / ranges - 1) < _RANGE_TOLERANCE).any())
    for is_exact, at_limit in ((True, values >= limit * (1 - 1e-9)), (False, near_limit)):
        begins, ends = find_runs(at_limit)
        longest = np.argmax(ends - begins)
        begin, end = begins[longest], ends[longest]
        length = end - begin
        # A smooth peak is nearly as flat beside its top as on it, while a clip has corners.
        beside = values[[max(begin - length, 0), min(end + length, len(values)) - 1]]
        drop = limit - beside.min()
        if not is_exact:
            is_brief = time[end - 1] - time[begin] < _MAX_CLIP_SECONDS
            is_steep = (
                min(_edge_slopes(values, begin, end)) * length > 60 * _CROSS_AXIS_SHARE * limit
            )
            is_clipped = is_range and is_brief and length >= 5 and is_steep
        elif length < 3:
            is_clipped = is_range and len(begins) >= 3
        else:
            steps = np.abs(np.diff(values[max(begin - 200, 0) : end + 200]))
            changes = steps[steps > 0]
            # A simulated turn is flat too, but so are the readings around it.
            is_noisy = len(changes) > 0.6 * (len(steps) - length + 1)
            is_clipped = len(changes) > 4 and drop > 20 * changes.min() and (is_noisy or is_range)
        if is_clipped:
            begins, ends = find_runs(at_limit)
            return begins.tolist(), ends.tolist()
    return [], []


def _edge_slopes(values: Array, begin: int, end: int) -> list[float]:
    """Return the largest change in one sample just before a plateau, and just after it."""
    sides = values[max(begin - 2, 0) : begin + 1], values[end - 1 : end + 2]
    return [float(np.abs(np.diff(side)).max(initial=0)) for side in sides]


def _estimate_excess(
    values: Array, time: Array, begin: int, end: int, limit: float
) -> tuple[float, float]:
    """Estimate `Clip.excess` and `Clip.error` from a parabola as steep as the plateau's edges."""
    first, last, length = max(begin - 1, 0), min(end, len(values) - 1), end - begin
    seconds = (time[last] - time[first]) * length / max(last - first, 1)
    smaller, larger = sorted(rise * length / 6 for rise in _edge_slopes(values, begin, end))
    return float(min(0.8 * smaller, limit)), float(seconds * min(0.7 * larger, 2 * limit))


def restore_clipped(readings: Array, clips: list[Clip]) -> Array:
    """Return (T, 3) `readings` with the estimated excess added to each clip."""
    readings = readings.copy() if clips else readings
    for clip in clips:
        readings[clip.begin : clip.end, clip.axis] += clip.excess
    return readings


def mark_clips_as_gaps(dt: Array, clips: list[Clip]) -> Array:
    """Return `dt` with infinity in each clip, so that a fit of the gyro skips those samples.

    A clipped rotation would otherwise look like a wrong scale.
    """
    dt = dt.copy() if clips else dt
    for clip in clips:
        dt[clip.begin : clip.end] = np.inf
    return dt
