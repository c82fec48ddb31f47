"""Tests a reading of the gyro against the turning of gravity and of the magnetic field.

Both are fixed in the world. Turned back by the integrated gyro they stand still, if the gyro and
the clock were read in the right units. Averaging them there also cancels the body's own
acceleration, since its velocity is bounded.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from torch_riukf.io.clock import GAP, usual
from torch_riukf.io.recording import Array

_STRETCH = 15.0  # seconds integrated at a time
_BUDGET = 40_000  # samples looked at, however long the log
_WINDOWS = (0.02, 0.06, 0.2, 0.6, 2.0)  # seconds; short for fast turns, long for shaking
_FEWEST_WINDOWS = 5  # With fewer, a wrong unit can fit by chance.


@dataclass(frozen=True)
class Fit:
    """
    Attributes:
        unexplained: The share of a direction's turning that is left once the gyro's is taken
            out, for the sensor and window that fit best. 1 is no better than having no gyro.
        drift: How fast gravity still turns, in rad/s, over the longest window.
        gravity: The length of the world-frame mean of the accelerometer, in its own unit.
    """

    unexplained: float
    drift: float
    gravity: float


def fit(gyro: Array, scale: float, dt: Array, directions: list[Array]) -> Fit:
    """How well `gyro * scale` (rad/s) explains `directions`, the accelerometer being the first."""
    interval = usual(dt) or 1.0
    sizes = sorted({max(1, round(window / interval)) for window in _WINDOWS})
    sums: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(3))
    lengths = []
    for rows in _stretches(gyro, max(100, round(_STRETCH / interval))):
        rates = gyro[rows] * scale
        rates[1:] = (rates[1:] + rates[:-1]) / 2
        attitude = _integrate(rates * dt[rows, None])
        # Moments of rest hold no evidence, and across a gap the gyro knows nothing.
        speed, gaps = np.linalg.norm(gyro[rows], axis=1), dt[rows] > GAP * interval
        for sensor, vectors in enumerate(directions):
            body = np.nan_to_num(vectors[rows])
            world = np.einsum("tij,tj->ti", attitude, body)
            measured = body.any(axis=1)
            if sensor == 0:
                size = min(sizes[-1], len(body))
                counts = _window_sums(measured, size)
                totals = np.linalg.norm(_window_sums(world, size), axis=1)
                lengths.append(totals[counts > 0] / counts[counts > 0])
            for size in sizes:
                if len(body) < _FEWEST_WINDOWS * size:
                    continue
                seen = _window_sums(measured, size) > 0
                valid = seen[size:] & seen[:-size] & (_window_sums(gaps, 2 * size) == 0)
                if valid.sum() >= (_FEWEST_WINDOWS - 2) * size and valid.sum() >= 8:
                    weights = _window_sums(speed, 2 * size) * valid
                    turns = [weights @ _turns(v, size) for v in (world, body)]
                    sums[sensor, size] += [*turns, weights.sum()]

    shares = [left / seen for left, seen, weight in sums.values() if seen > 1e-6 * weight]
    longest = max((size for sensor, size in sums if sensor == 0), default=0)
    left, _, weight = sums[0, longest]
    gravity = np.concatenate(lengths)
    return Fit(
        unexplained=min(shares, default=np.inf),
        drift=left / weight / (longest * interval) if weight else np.inf,
        gravity=float(np.median(gravity)) if gravity.size else np.nan,
    )


def _stretches(gyro: Array, length: int) -> list[slice]:
    """Pieces of the log within the budget, spread over the parts of it that move."""
    length = min(length, _BUDGET)
    starts = np.arange(0, len(gyro), length)
    if len(gyro) > _BUDGET:
        activity = np.add.reduceat(np.einsum("ti,ti->t", gyro, gyro), starts)
        starts = starts[activity >= 0.01 * activity.max()]
        starts = starts[:: -(-len(starts) * length // _BUDGET)]
    return [slice(start, start + length) for start in starts]


def _integrate(turns: Array) -> Array:
    """(T, 3, 3) running products of (T, 3) rotation vectors, by doubling."""
    attitude = Rotation.from_rotvec(turns).as_matrix()
    reach = 1
    while reach < len(attitude):
        attitude[reach:] = attitude[:-reach] @ attitude[reach:]
        reach *= 2
    return attitude


def _window_sums(values: np.ndarray, size: int) -> Array:
    totals = np.cumsum(np.insert(values, 0, 0, axis=0), axis=0, dtype=np.float64)
    return totals[size:] - totals[:-size]


def _turns(vectors: Array, size: int) -> Array:
    """The angle between the mean direction of each window and that of the next."""
    means = _window_sums(vectors, size)
    before, after = means[:-size], means[size:]
    sines = np.linalg.norm(np.cross(before, after), axis=1)
    return np.arctan2(sines, np.einsum("ti,ti->t", before, after))
