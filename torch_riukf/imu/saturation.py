"""Readings that stop following the motion: at the end of a sensor's range, or frozen."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

# The ranges that sensors are sold with, in rad/s and m/s².
GYRO_RANGES = np.radians([125, 245, 250, 300, 450, 500, 1000, 2000, 4000])
ACCELEROMETER_RANGES = 9.80665 * np.array([2, 3, 4, 6, 8, 12, 16, 24, 32])
_NEAR_RANGE = 0.03
_JITTER = 0.005  # Calibration mixes this much of the other axes into a clipped one.
_LONGEST_CLIP = 1.0  # seconds; a longer plateau that is not exactly flat is a steady turn

_CLEAR_TURN = 0.1  # rad/s, which is more than the bias of a gyro
_LEAST_FREEZE = 0.2  # seconds
_LEAST_TURN = math.radians(3)


class Clip(NamedTuple):
    """Samples `begin` to `end` of one axis that stay at `limit`.

    Attributes:
        excess: A guess at the mean reading beyond the limit, with its sign.
        lost: The rough error of that guess, integrated over the clip: radians, or m/s.
    """

    begin: int
    end: int
    axis: int
    limit: float
    excess: float
    lost: float


def runs(mask: Mask) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where each run of true values begins, and where it has ended."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def find_clips(readings: Array, time: Array, ranges: Array) -> list[Clip]:
    """The clipped runs in (T, 3) `readings`, which are NaN where not measured."""
    clips: list[Clip] = []
    least = 0.9 * ranges[0]
    if not max(np.fmax.reduce(readings, None), -np.fmin.reduce(readings, None)) >= least:
        return clips
    # A logger that is faster than its sensor repeats whole rows, at a peak as anywhere else.
    with np.errstate(invalid="ignore"):
        fresh = np.append(True, np.einsum("ti->t", np.abs(np.diff(readings, axis=0))) != 0)
    if np.count_nonzero(fresh[:-1] & ~fresh[1:]) < 0.1 * np.count_nonzero(fresh):
        fresh[:] = True
    for axis in range(3):
        values = np.ascontiguousarray(readings[:, axis])
        rows = np.flatnonzero(np.isfinite(values) & fresh)
        values, stamps = (values, time) if len(rows) == len(time) else (values[rows], time[rows])
        for sign in (1, -1):
            side = sign * values
            if len(side) < 5 or (limit := side.max()) < least:
                continue
            for begin, end in zip(*_plateaus(side, stamps, limit, ranges), strict=True):
                excess, lost = _beyond(side, stamps, begin, end, limit)
                place = int(rows[begin]), int(rows[end]) if end < len(rows) else len(time), axis
                clips.append(Clip(*place, float(limit), sign * excess, lost))
    return sorted(clips)


def _plateaus(values: Array, time: Array, limit: float, ranges: Array) -> tuple[list[int], ...]:
    """The runs at the largest reading, if that is a sensor's limit and not a peak of the motion."""
    near = values >= limit * (1 - 2 * _JITTER)
    if np.count_nonzero(near) < 3 or near.all():
        return [], []
    is_range = bool((np.abs(limit / ranges - 1) < _NEAR_RANGE).any())
    for exact, at in ((True, values >= limit * (1 - 1e-9)), (False, near)):
        begins, ends = runs(at)
        longest = np.argmax(ends - begins)
        begin, end = begins[longest], ends[longest]
        length = end - begin
        # A smooth peak is nearly as flat beside its top as on it, while a clip has corners.
        beside = values[[max(begin - length, 0), min(end + length, len(values)) - 1]]
        drop = limit - beside.min()
        if not exact:
            brief = time[end - 1] - time[begin] < _LONGEST_CLIP
            steep = min(_flanks(values, begin, end)) * length > 60 * _JITTER * limit
            found = is_range and brief and length >= 5 and steep
        elif length < 3:
            found = is_range and len(begins) >= 3
        else:
            steps = np.abs(np.diff(values[max(begin - 200, 0) : end + 200]))
            moves = steps[steps > 0]
            # A simulated turn is flat too, but so are the readings around it.
            restless = len(moves) > 0.6 * (len(steps) - length + 1)
            found = len(moves) > 4 and drop > 20 * moves.min() and (restless or is_range)
        if found:
            begins, ends = runs(at)
            return begins.tolist(), ends.tolist()
    return [], []


def _flanks(values: Array, begin: int, end: int) -> list[float]:
    """How much the readings change in one sample, just before a plateau and just after it."""
    sides = values[max(begin - 2, 0) : begin + 1], values[end - 1 : end + 2]
    return [float(np.abs(np.diff(side)).max(initial=0)) for side in sides]


def _beyond(values: Array, time: Array, begin: int, end: int, limit: float) -> tuple[float, float]:
    """`Clip.excess` and `Clip.lost`, from a parabola as steep as the readings beside it."""
    first, last, length = max(begin - 1, 0), min(end, len(values) - 1), end - begin
    seconds = (time[last] - time[first]) * length / max(last - first, 1)
    gentle, steep = sorted(rise * length / 6 for rise in _flanks(values, begin, end))
    return float(min(0.8 * gentle, limit)), float(seconds * min(0.7 * steep, 2 * limit))


def restore(readings: Array, clips: list[Clip]) -> Array:
    """`readings` with the guessed excess added to each clip."""
    readings = readings.copy() if clips else readings
    for clip in clips:
        readings[clip.begin : clip.end, clip.axis] += clip.excess
    return readings


def distrust(dt: Array, clips: list[Clip]) -> Array:
    """`dt`, infinite in each clip. A clipped turn would otherwise pass for a wrong scale."""
    dt = dt.copy() if clips else dt
    for clip in clips:
        dt[clip.begin : clip.end] = np.inf
    return dt


def find_frozen(field: Array, gyro: Array, dt: Array) -> Mask:
    """(T,) true where the magnetometer repeats one reading although the body turns.

    A slow sensor repeats itself at its usual interval, and a coarse one at rest. Neither counts.
    """
    frozen = np.zeros(len(field), dtype=bool)
    measured = np.flatnonzero(np.isfinite(field[:, 0]))
    values = field if len(measured) == len(field) else field[measured]
    same = values[1:, 0] == values[:-1, 0]
    if np.count_nonzero(same) < 3:
        return frozen
    same &= (values[1:, 1] == values[:-1, 1]) & (values[1:, 2] == values[:-1, 2])
    fresh = np.flatnonzero(np.append(True, ~same))
    begins, lasts = measured[fresh], measured[np.append(fresh[1:], len(values)) - 1]
    time = np.cumsum(dt)
    usual = float(np.median(np.diff(time[begins]))) if len(begins) > 5 else 0.0
    seconds = time[lasts] - time[begins]
    long = np.flatnonzero((seconds > max(4 * usual, _LEAST_FREEZE)) & (lasts - begins >= 3))
    if not len(long):
        return frozen

    # A sensor whose noise shows in every reading cannot repeat itself for long, even at rest.
    some = values[fresh[:2000]]
    noisy = len(some) > 20 and _roughness(some, 3) > 0.2 * _roughness(some, 1)
    steps = np.abs(np.diff(some, axis=0))
    resolution = steps[steps > 0].min() if len(some) > 20 else 0.0
    for k in long:
        rows = slice(begins[k] + 1, lasts[k] + 1)
        strength = np.linalg.norm(field[begins[k]]) or 1.0
        direction, least = field[begins[k]] / strength, max(_LEAST_TURN, 5 * resolution / strength)
        turn = np.cumsum(np.cross(gyro[rows] * dt[rows, None], direction), axis=0)
        reach = max(1, min(len(turn) // 2, round(0.5 * len(turn) / seconds[k])))
        fastest = np.linalg.norm(turn[reach:] - turn[:-reach], axis=1).max()
        is_clear = fastest * len(turn) / (reach * seconds[k]) > _CLEAR_TURN
        is_odd = noisy and seconds[k] > max(1.0, 50 * usual)
        if np.linalg.norm(turn, axis=1).max() > least and (is_clear or is_odd):
            # A value that is there from the start may never have been measured.
            frozen[begins[k] + (k > 0) : lasts[k] + 1] = True
    return frozen


def describe_frozen(frozen: Mask, dt: Array) -> str:
    since = dt[: np.argmax(frozen) + 1].sum()
    return (
        f"the magnetometer is frozen for {dt[frozen].sum():.3g} s, first {since:.2f} s into the "
        "log: it repeats one reading while the gyro turns, so the repeats count as not measured"
    )


def _roughness(values: Array, order: int) -> float:
    return float(np.median(np.linalg.norm(np.diff(values, order, axis=0), axis=1)))
