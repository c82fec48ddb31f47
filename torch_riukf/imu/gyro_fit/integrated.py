"""Fits a gyro at one scale to gravity and the magnetic field, by strapdown integration.

Rotated into the world frame by the integrated gyro, both vectors stand still if the gyro and the
clock were read in the right units. Averaging in that frame also cancels the body's own
acceleration, since its velocity is bounded.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from torch_riukf.imu.samples import GAP_FACTOR, Array, integrate_rotations, median_interval

_SEGMENT_SECONDS = 15.0  # seconds integrated at a time
_MAX_SAMPLES = 40_000  # samples looked at, however long the log
_WINDOWS = (0.02, 0.06, 0.2, 0.6, 2.0)  # seconds; short for fast turns, long for shaking
_MIN_WINDOWS = 5  # With fewer, a wrong unit can fit by chance.


@dataclass(frozen=True)
class IntegratedFit:
    """How well the integrated gyro explains the rotation of the world-fixed vectors.

    Attributes:
        residual: The share of a vector's rotation that is left once the gyro's is taken out, for
            the sensor and window that fit best. 1 is no better than having no gyro.
        worst_residual: The same for gravity, at the window that fits worst. Well above 1, the gyro
            reports rotations that did not happen.
        drift: How fast gravity still rotates, in rad/s, over the longest window.
        gravity: The length of the world-frame mean of the accelerometer, in its own unit.
        gravity_if_static: What `gravity` would be if the body had not rotated as the gyro says.
    """

    residual: float
    worst_residual: float
    drift: float
    gravity: float
    gravity_if_static: float


def fit_integrated(gyro: Array, scale: float, dt: Array, directions: list[Array]) -> IntegratedFit:
    """Measure how well `gyro * scale`, in rad/s, explains the rotation of `directions`.

    `gyro` is (T, 3) and `dt` is (T,) seconds. Each of `directions` is (T, 3) in the sensor's frame,
    and NaN where not measured. The first must be the accelerometer.
    """
    interval = median_interval(dt) or 1.0
    sizes = sorted({max(1, round(window / interval)) for window in _WINDOWS})
    sums: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(4))
    lengths = []
    for rows in _select_segments(gyro, max(100, round(_SEGMENT_SECONDS / interval))):
        rates = gyro[rows] * scale
        rates[1:] = (rates[1:] + rates[:-1]) / 2
        attitude = integrate_rotations(rates * dt[rows, None])
        # Rest gives no evidence, and the gyro says nothing about a gap.
        speed, gaps = np.linalg.norm(gyro[rows], axis=1), dt[rows] > GAP_FACTOR * interval
        for sensor, vectors in enumerate(directions):
            body = np.nan_to_num(vectors[rows])
            world = np.einsum("tij,tj->ti", attitude, body)
            measured = np.linalg.norm(body, axis=1) > 0
            frames = attitude * measured[:, None, None]
            if sensor == 0:
                lengths.append(_mean_lengths(body, world, frames, min(sizes[-1], len(body))))
            totals = [_cumulative_sums(x) for x in (measured, gaps, speed, body, world, frames)]
            for size in (size for size in sizes if len(body) >= _MIN_WINDOWS * size):
                has_reading = _window_sums(totals[0], size) > 0
                valid = (
                    has_reading[size:]
                    & has_reading[:-size]
                    & (_window_sums(totals[1], 2 * size) == 0)
                )
                if valid.sum() >= max(8, (_MIN_WINDOWS - 2) * size):
                    weights = _window_sums(totals[2], 2 * size) * valid
                    in_body, in_world, in_frames = (_window_sums(x, size) for x in totals[3:])
                    changes = _direction_changes(in_body, in_world, in_frames, size)
                    sums[sensor, size] += [*(changes @ weights), weights.sum()]

    residuals = {
        key: (in_world / in_body, unpredicted / in_body)
        for key, (in_body, in_world, unpredicted, weight) in sums.items()
        if in_body > 1e-6 * weight
    }
    longest = max((size for sensor, size in sums if sensor == 0), default=0)
    _, in_world, _, weight = sums[0, longest]
    windows = np.concatenate(lengths, axis=1)
    gravity, gravity_if_static = np.median(windows, axis=1) if windows.size else (np.nan, np.nan)
    return IntegratedFit(
        residual=min(map(max, residuals.values()), default=np.inf),
        worst_residual=max(
            (pair[0] for key, pair in residuals.items() if key[0] == 0), default=np.inf
        ),
        drift=in_world / weight / (longest * interval) if weight else np.inf,
        gravity=gravity,
        gravity_if_static=gravity_if_static,
    )


def _select_segments(gyro: Array, length: int) -> list[slice]:
    """Select segments of about `_MAX_SAMPLES` in all, spread over the moving parts of the log."""
    length = min(length, _MAX_SAMPLES)
    starts = np.arange(0, len(gyro), length)
    if len(gyro) > _MAX_SAMPLES:
        activity = np.add.reduceat(np.einsum("ti,ti->t", gyro, gyro), starts)
        starts = starts[activity >= 0.01 * activity.max()]
        starts = starts[:: -(-len(starts) * length // _MAX_SAMPLES)]
    return [slice(start, start + length) for start in starts]


def _cumulative_sums(values: np.ndarray) -> Array:
    """Return the cumulative sums along the first axis, starting with a row of zeros."""
    totals = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=totals[1:])
    return totals


def _window_sums(totals: Array, size: int) -> Array:
    """Return the sum over each window of `size` samples, from cumulative sums."""
    return totals[size:] - totals[:-size]


def _mean_lengths(body: Array, world: Array, attitude: Array, size: int) -> Array:
    """Return `gravity` and `gravity_if_static` as (2, windows), for the windows with a reading."""
    counts = _window_sums(_cumulative_sums(np.abs(body).sum(axis=1) > 0), size)
    in_body, in_world, frames = (
        _window_sums(_cumulative_sums(x), size)[counts > 0] for x in (body, world, attitude)
    )
    counts = counts[counts > 0, None]
    gravity_if_static = np.einsum("tij,tj->ti", frames, in_body / counts)
    return np.linalg.norm([in_world / counts, gravity_if_static / counts], axis=-1)


def _direction_changes(in_body: Array, in_world: Array, frames: Array, size: int) -> Array:
    """Measure how far the mean direction moves from each window to the next, as (3, pairs).

    The rows are the change in the body frame, that in the world frame, and the part of the first
    that a fixed vector would not have made. The last is needed because a false spin about the
    vertical also steadies the world-frame mean, by averaging a vehicle's accelerations away.
    """
    fixed = in_world[:-size] + in_world[size:]
    before, after = (np.einsum("tji,tj->ti", f, fixed) for f in (frames[:-size], frames[size:]))
    observed, predicted = _chord(in_body[:-size], in_body[size:]), _chord(before, after)
    chords = [observed, _chord(in_world[:-size], in_world[size:]), observed - predicted]
    return np.linalg.norm(chords, axis=-1)


def _chord(start: Array, end: Array) -> Array:
    """Return the (n, 3) differences from `start` to `end`, after normalising both."""
    ends = np.stack([start, end])
    ends /= np.maximum(np.sqrt(np.einsum("kti,kti->kt", ends, ends))[..., None], 1e-300)
    return ends[1] - ends[0]
