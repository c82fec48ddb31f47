"""Detects a frozen magnetometer: one that repeats a reading although the body rotates."""

import math

import numpy as np

from torch_riukf.imu.samples import Array, Mask

_MIN_RATE = 0.1  # rad/s, which is more than the bias of a gyro
_MIN_DURATION = 0.2  # seconds
_MIN_ANGLE = math.radians(3)


def find_frozen(field: Array, gyro: Array, dt: Array) -> Mask:
    """Return a (T,) mask of the readings that repeat although the body rotates.

    `field` is (T, 3) with NaN rows where not measured, `gyro` is (T, 3) in rad/s, and `dt` is (T,)
    seconds. A slow sensor repeats itself at its usual interval, and a coarse one at rest. Neither
    counts as frozen.
    """
    frozen = np.zeros(len(field), dtype=bool)
    measured = np.flatnonzero(np.isfinite(field[:, 0]))
    values = field if len(measured) == len(field) else field[measured]
    repeats = values[1:, 0] == values[:-1, 0]
    if np.count_nonzero(repeats) < 3:
        return frozen
    repeats &= (values[1:, 1] == values[:-1, 1]) & (values[1:, 2] == values[:-1, 2])
    changes = np.flatnonzero(np.append(True, ~repeats))
    begins, lasts = measured[changes], measured[np.append(changes[1:], len(values)) - 1]
    time = np.cumsum(dt)
    usual_interval = float(np.median(np.diff(time[begins]))) if len(begins) > 5 else 0.0
    seconds = time[lasts] - time[begins]
    long_runs = np.flatnonzero(
        (seconds > max(4 * usual_interval, _MIN_DURATION)) & (lasts - begins >= 3)
    )
    if not len(long_runs):
        return frozen

    # A sensor whose noise shows in every reading cannot repeat itself for long, even at rest.
    distinct = values[changes[:2000]]
    is_noisy = len(distinct) > 20 and _median_difference(distinct, 3) > 0.2 * _median_difference(
        distinct, 1
    )
    steps = np.abs(np.diff(distinct, axis=0))
    resolution = steps[steps > 0].min() if len(distinct) > 20 else 0.0
    for k in long_runs:
        rows = slice(begins[k] + 1, lasts[k] + 1)
        strength = np.linalg.norm(field[begins[k]]) or 1.0
        direction = field[begins[k]] / strength
        min_angle = max(_MIN_ANGLE, 5 * resolution / strength)
        rotation = np.cumsum(np.cross(gyro[rows] * dt[rows, None], direction), axis=0)
        lag = max(1, min(len(rotation) // 2, round(0.5 * len(rotation) / seconds[k])))
        largest_change = np.linalg.norm(rotation[lag:] - rotation[:-lag], axis=1).max()
        is_rotating = largest_change * len(rotation) / (lag * seconds[k]) > _MIN_RATE
        is_too_long = is_noisy and seconds[k] > max(1.0, 50 * usual_interval)
        if np.linalg.norm(rotation, axis=1).max() > min_angle and (is_rotating or is_too_long):
            # A value that is there from the start may never have been measured.
            frozen[begins[k] + (k > 0) : lasts[k] + 1] = True
    return frozen


def describe_frozen(frozen: Mask, dt: Array) -> str:
    """Tell the user for how long the magnetometer is frozen, and from when."""
    first_time = dt[: np.argmax(frozen) + 1].sum()
    return (
        f"the magnetometer is frozen for {dt[frozen].sum():.3g} s, first {first_time:.2f} s "
        "into the log: it repeats one reading while the gyro turns, so the repeats count as not "
        "measured"
    )


def _median_difference(values: Array, order: int) -> float:
    """Return the median length of the differences of this order between (T, 3) rows."""
    return float(np.median(np.linalg.norm(np.diff(values, order, axis=0), axis=1)))
