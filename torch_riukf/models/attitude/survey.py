"""What a log says about itself: its rests, its shaking, its usual field, and where it starts.

These are statistics of short blocks of time, so they do not depend on the sample rate. Each looks
only backward, but for the first second of the log and the first after each long gap, and for
the usual field in hindsight.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

Array = NDArray[np.float64]

GRAVITY = 9.80665
BLOCK = 0.25  # seconds
START_BLOCKS = 4  # the start-up window
_RECENT_BLOCKS = 8  # over which rest, shaking and a restless field are judged
_USUAL_BLOCKS = 1201  # over which the field's usual strength and dip are taken
_FIRST_BLOCKS, _FIRST_WEIGHT = 120, 4
_FIELD_WINDOW = 0.0437  # seconds; no round number, which would fall on the stamps
_RECENT_READINGS = 16  # over which a sensor's usual interval is taken
# At rest, block means scatter by less than these: rad/s, and radians of direction.
_STILL_GYRO, _STILL_GRAVITY, _STILL_FIELD = 0.008, 0.005, 0.02
_CALM = 2.0  # m/s² of shaking, or of difference between two readings of gravity
# Only its size tells a bias from a steady turn about the vertical. In rad/s.
_LARGEST_VERTICAL_BIAS = 0.04


class Spans(NamedTuple):
    """The seconds since a sensor's previous reading, split in two. Both are 0 where it is silent.

    Attributes:
        covered: what the reading stands for.
        missed: the rest, which is a gap.
    """

    covered: Array
    missed: Array


class Start(NamedTuple):
    """An attitude found from a start-up window, with the variances of its tilt and velocity."""

    quaternion: Array
    tilt: float
    speed: float


def is_measured(vectors: Array) -> NDArray[np.bool_]:
    """Which rows hold a direction."""
    size = np.einsum("ti->t", np.abs(vectors))  # Several times faster than `all` along a row.
    return (size > 0) & (size < np.inf)


def is_finite(vectors: Array) -> NDArray[np.bool_]:
    return np.einsum("ti->t", np.abs(vectors)) < np.inf


def agree(force: Array, other: Array) -> NDArray[np.bool_]:
    """Which rows could both be gravity in a calm body."""
    return norm(force - other) < _CALM


def spans(time: Array, measured: NDArray[np.bool_]) -> Spans:
    since = np.diff(time[measured], prepend=0.0)
    usual = _trailing_mean(np.minimum(since[1:-1], 1.0), _RECENT_READINGS)
    limit = 2 * np.concatenate([[BLOCK, BLOCK], usual])[: len(since)]
    result = Spans(np.zeros_like(time), np.zeros_like(time))
    result.covered[measured] = np.minimum(since, limit)
    result.missed[measured] = np.maximum(since - limit, 0)
    return result


def steady_field(time: Array, field: Array) -> Array:
    """The readings, each with its strength averaged with those just before it.

    A fast magnetometer's own noise would otherwise pass for a disturbance.
    """
    seen = is_measured(field)
    time, size = time[seen], norm(field[seen])
    last = np.arange(1, len(time) + 1)
    first = np.searchsorted(time, time - _FIELD_WINDOW)
    # Logarithms are bounded, so one wild reading cannot spoil the later sums.
    sums = np.concatenate([[0], np.cumsum(np.log(size))])
    factor = np.full(len(field), np.nan)
    factor[seen] = np.exp((sums[last] - sums[first]) / (last - first)) / size
    return field * factor[:, None]


def block_numbers(time: Array) -> Array:
    # The offset keeps round stamps off the edges, where rounding would decide their block.
    return np.floor(time / BLOCK + 1.37e-4)


class Blocks:
    """Statistics for each block that holds a sample, known once that block has ended.

    Attributes:
        first: (K,) the first sample of each block.
        gravity: (K, 3) the mean acceleration if the body was calm, or NaN.
        shaking: (K,) the recent variance of the acceleration's size.
        rest, rest_scatter: (K, 3) a reading of the bias, NaN if not at rest; (K,) its variance.
        usual_strength, usual_up: (K,) the field's size and the vertical part of its direction;
            NaN until it has been measured. With `hindsight`, later blocks count too.
        unrest: (K,) the recent mean square of the relative change in the field's strength.
    """

    def __init__(
        self, time: Array, gyro: Array, force: Array, field: Array | None, hindsight: bool = False
    ) -> None:
        self._ahead = _USUAL_BLOCKS // 2 * hindsight
        self.first = np.flatnonzero(np.diff(block_numbers(time), prepend=-1))
        felt = is_measured(force)
        size = norm(force)
        size_mean, size_square = (
            _trailing_mean(self._mean(values, felt), _RECENT_BLOCKS) for values in (size, size**2)
        )
        self.shaking = np.nan_to_num(size_square - size_mean**2).clip(0)
        directions = [self._mean(force, felt)]
        earlier, latest = _windows(directions[0])[..., -2], directions[0]
        calm = (self.shaking < _CALM**2) & agree(earlier, latest)
        calm &= np.abs(norm(latest) - GRAVITY) < _CALM
        self.gravity = np.where(calm[:, None], latest, np.nan)

        self.usual_strength = self.usual_up = self.unrest = np.full(len(self.first), np.nan)
        if field is not None:
            seen = is_measured(field)
            directions.append(self._mean(field, seen))
            self._survey_field(force, field, felt, seen)
        self._find_rest(time, self._mean(gyro, is_finite(gyro)), *directions)

    def _mean(self, values: Array, measured: NDArray[np.bool_]) -> Array:
        """The mean of the measured rows of each block, or NaN."""
        counts = np.add.reduceat(measured, self.first, dtype=np.float64)
        sums = np.add.reduceat(np.where(measured, values.T, 0), self.first, axis=-1)
        return (sums / np.where(counts > 0, counts, np.nan)).T

    def _survey_field(
        self, force: Array, field: Array, felt: NDArray[np.bool_], seen: NDArray[np.bool_]
    ) -> None:
        size = np.where(seen, norm(field), np.nan)
        strength, square = self._mean(size, seen), self._mean(size**2, seen)
        self.usual_strength = usual = _usual(strength, self._ahead)
        change = square / usual**2 - 2 * strength / usual + 1
        self.unrest = np.nan_to_num(_trailing_mean(change, _RECENT_BLOCKS)).clip(0)

        # The product of two vectors needs no attitude, and the body's accelerations cancel in it.
        force = force[last_measured(felt)]
        up = self._mean(np.einsum("ti,ti->t", force, field) / size, seen & is_measured(force))
        up = _usual(_trailing_mean(up / GRAVITY, _RECENT_BLOCKS), self._ahead)
        self.usual_up = up.clip(-1, 1)

    def _find_rest(
        self, time: Array, gyro: Array, force: Array, field: Array | None = None
    ) -> None:
        up = force / np.maximum(norm(force), 1e-9)[:, None]
        self.rest_scatter = _scatter(gyro) / 3
        elapsed = np.ptp(_windows(time[self.first]), axis=-1)
        still = (
            (_scatter(gyro) < _STILL_GYRO**2)
            & (_scatter(up) < _STILL_GRAVITY**2)
            & (np.abs((gyro * up).sum(-1)) < _LARGEST_VERTICAL_BIAS)
            & (elapsed < 8 * _RECENT_BLOCKS * BLOCK)
        )
        if field is not None:
            still &= ~(_scatter(field) > (_STILL_FIELD * norm(field)) ** 2)
        # The middle of the window is the furthest from a motion that ends or begins.
        self.rest = np.where(still[:, None], _windows(gyro)[..., _RECENT_BLOCKS // 2], np.nan)


def level(force: Array) -> Array:
    """The quaternions `(..., 4)` with no yaw that turn `force` `(..., 3)` upward."""
    x, y, z = force.T
    halves = np.array([np.arctan2(y, z), np.arctan2(-x, np.hypot(y, z))]) / 2
    (cos_roll, cos_pitch), (sin_roll, sin_pitch) = np.cos(halves), np.sin(halves)
    w, i = cos_roll * cos_pitch, sin_roll * cos_pitch
    return np.stack([w, i, cos_roll * sin_pitch, -sin_roll * sin_pitch], -1)


def find_start(turns: Array, force: Array, field: Array | None) -> Start:
    """The attitude at the first sample of a window, from the means of gravity and of the field.

    `turns` are the rotation vectors that lead to each sample. They bring every reading into the
    first sample's frame, so the body may be turning.
    """
    frames = Rotation.from_rotvec(np.vstack([np.zeros(3), turns[1:]])).as_matrix()
    for reach in 2 ** np.arange(len(frames).bit_length()):
        frames[reach:] = frames[:-reach] @ frames[reach:]

    def in_first_frame(vectors: Array) -> Array:
        return np.einsum("tij,tj->ti", frames, vectors)[is_measured(vectors)]

    forces = in_first_frame(force)
    gravity = forces.mean(0)
    attitude = Rotation.from_quat(level(gravity), scalar_first=True)
    if field is not None and len(fields := in_first_frame(field)):
        east, north, _ = attitude.apply(fields.mean(0))
        attitude = Rotation.from_euler("z", np.arctan2(east, north)) * attitude

    shaking = forces.var(0).sum() + (np.linalg.norm(gravity) - GRAVITY) ** 2
    tilt = min(0.03**2 + shaking / (2 * GRAVITY) ** 2, 0.5**2)
    return Start(attitude.as_quat(scalar_first=True), tilt, 0.05**2 + 0.3**2 * shaking)


def last_measured(measured: NDArray[np.bool_]) -> NDArray[np.intp]:
    """For each row, the latest one that was measured; 0 before the first."""
    return np.maximum.accumulate(np.where(measured, np.arange(len(measured)), 0))


def norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ti,ti->t", vectors, vectors))


def _windows(values: Array) -> Array:
    """The recent blocks on a new last axis, with NaN for those before the log."""
    before = np.full((_RECENT_BLOCKS - 1, *values.shape[1:]), np.nan)
    return sliding_window_view(np.concatenate([before, values]), _RECENT_BLOCKS, axis=0)


def _scatter(vectors: Array) -> Array:
    return _windows(vectors).var(-1).sum(-1)


def _trailing_mean(values: Array, size: int) -> Array:
    """The mean of what is not NaN among the last `size` values, or NaN."""
    if not len(values):
        return values
    known = ~np.isnan(values)
    sums, counts = (np.convolve(x, np.ones(size))[: len(x)] for x in (np.nan_to_num(values), known))
    return sums / np.where(counts > 0, counts, np.nan)


def _usual(values: Array, ahead: int) -> Array:
    """The median of the last `_USUAL_BLOCKS` values that are not NaN, or of all so far.

    The first count several times: north was set by that field, so another has to outlast it.
    Each median is the one that is known `ahead` values later.
    """
    known = ~np.isnan(values)
    counts = known * np.where(np.cumsum(known) <= _FIRST_BLOCKS, _FIRST_WEIGHT, 1)
    # Extremes in turn, in place of what came before the log, leave the median where it is.
    before = np.resize([1e300, -1e300], _USUAL_BLOCKS - 1)
    padded = np.concatenate([before, np.repeat(values, counts)])
    medians = median_filter(padded, _USUAL_BLOCKS, origin=_USUAL_BLOCKS // 2)[len(before) :]
    later = np.minimum(np.arange(len(values)) + ahead, len(values) - 1)
    return np.concatenate([[np.nan], medians])[np.cumsum(counts)[later]]
