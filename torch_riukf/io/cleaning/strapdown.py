"""Tests a reading of the gyro against the turning of gravity and of the magnetic field.

Both are fixed in the world. Turned back by the integrated gyro they stand still, if the gyro and
the clock were read in the right units. Averaging them there also cancels the body's own
acceleration, since its velocity is bounded.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from torch_riukf.io.cleaning.clock import GAP, usual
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
        worst: The same share for gravity, at the window that fits worst. Well above 1, the gyro
            claims turns that did not happen.
        drift: How fast gravity still turns, in rad/s, over the longest window.
        gravity: The length of the world-frame mean of the accelerometer, in its own unit.
        blurred: What `gravity` would be if the body had not really turned as the gyro says.
    """

    unexplained: float
    worst: float
    drift: float
    gravity: float
    blurred: float


def fit(gyro: Array, scale: float, dt: Array, directions: list[Array]) -> Fit:
    """How well `gyro * scale` (rad/s) explains `directions`, the accelerometer being the first."""
    interval = usual(dt) or 1.0
    sizes = sorted({max(1, round(window / interval)) for window in _WINDOWS})
    sums: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(4))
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
            measured = np.linalg.norm(body, axis=1) > 0
            frames = attitude * measured[:, None, None]
            if sensor == 0:
                lengths.append(_mean_lengths(body, world, frames, min(sizes[-1], len(body))))
            totals = [_totals(x) for x in (measured, gaps, speed, body, world, frames)]
            for size in (size for size in sizes if len(body) >= _FEWEST_WINDOWS * size):
                seen = _between(totals[0], size) > 0
                valid = seen[size:] & seen[:-size] & (_between(totals[1], 2 * size) == 0)
                if valid.sum() >= max(8, (_FEWEST_WINDOWS - 2) * size):
                    weights = _between(totals[2], 2 * size) * valid
                    in_body, in_world, in_frames = (_between(x, size) for x in totals[3:])
                    turns = _turns(in_body, in_world, in_frames, size)
                    sums[sensor, size] += [*(turns @ weights), weights.sum()]

    shares = {
        key: (in_world / in_body, unforeseen / in_body)
        for key, (in_body, in_world, unforeseen, weight) in sums.items()
        if in_body > 1e-6 * weight
    }
    longest = max((size for sensor, size in sums if sensor == 0), default=0)
    _, in_world, _, weight = sums[0, longest]
    windows = np.concatenate(lengths, axis=1)
    gravity, blurred = np.median(windows, axis=1) if windows.size else (np.nan, np.nan)
    return Fit(
        unexplained=min(map(max, shares.values()), default=np.inf),
        worst=max((pair[0] for key, pair in shares.items() if key[0] == 0), default=np.inf),
        drift=in_world / weight / (longest * interval) if weight else np.inf,
        gravity=gravity,
        blurred=blurred,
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


def _totals(values: np.ndarray) -> Array:
    totals = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=totals[1:])
    return totals


def _between(totals: Array, size: int) -> Array:
    """The sum over each window of `size` samples."""
    return totals[size:] - totals[:-size]


def _mean_lengths(body: Array, world: Array, attitude: Array, size: int) -> Array:
    """(2, windows) `Fit.gravity` and `Fit.blurred`, in the windows that hold a reading."""
    counts = _between(_totals(np.abs(body).sum(axis=1) > 0), size)
    in_body, in_world, frames = (
        _between(_totals(x), size)[counts > 0] for x in (body, world, attitude)
    )
    counts = counts[counts > 0, None]
    blurred = np.einsum("tij,tj->ti", frames, in_body / counts)
    return np.linalg.norm([in_world / counts, blurred / counts], axis=-1)


def _turns(in_body: Array, in_world: Array, frames: Array, size: int) -> Array:
    """(3, pairs) turns of the mean direction from each window to the next.

    They are the turn in the body's frame, that in the world's, and the part of the first that a
    fixed vector would not have made. The last is needed because a false spin about the vertical
    also steadies the world-frame mean, by averaging a vehicle's accelerations away.
    """
    fixed = in_world[:-size] + in_world[size:]
    before, after = (np.einsum("tji,tj->ti", f, fixed) for f in (frames[:-size], frames[size:]))
    seen, foreseen = _chord(in_body[:-size], in_body[size:]), _chord(before, after)
    chords = [seen, _chord(in_world[:-size], in_world[size:]), seen - foreseen]
    return np.linalg.norm(chords, axis=-1)


def _chord(start: Array, end: Array) -> Array:
    """From one direction to another on the unit sphere."""
    ends = np.stack([start, end])
    ends /= np.maximum(np.sqrt(np.einsum("kti,kti->kt", ends, ends))[..., None], 1e-300)
    return ends[1] - ends[0]
