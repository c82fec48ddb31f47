"""Computes statistics of a log in short blocks of time: rest, shaking and the reference field.

Blocks make them independent of the sample rate. Each statistic uses only earlier samples, except
for the reference field when smoothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from torch_riukf.imu.samples import (
    GRAVITY,
    Array,
    Mask,
    is_finite,
    is_measured,
    last_measured,
    row_norms,
)

BLOCK_SECONDS = 0.25  # seconds
START_BLOCKS = 4  # the start-up window
_RECENT_BLOCKS = 8  # over which rest, shaking and changes of the field are judged
_REFERENCE_BLOCKS = 1201  # over which the field's reference strength and dip are taken
_FIRST_BLOCKS, _FIRST_WEIGHT = 120, 4  # The first blocks count several times in that.
_FIELD_WINDOW = 0.0437  # seconds; no round number, which would fall on the stamps
_RECENT_READINGS = 16  # over which a sensor's usual interval is taken
# At rest, block means scatter by less than these: rad/s, and radians of direction.
_REST_GYRO_STD, _REST_GRAVITY_STD, _REST_FIELD_STD = 0.008, 0.005, 0.02
_MAX_CALM_FORCE = 2.0  # m/s² of shaking, or of difference between two readings of gravity
# Only its size tells a bias from a steady turn about the vertical. In rad/s.
_MAX_VERTICAL_BIAS = 0.04


class ReadingIntervals(NamedTuple):
    """The (T,) seconds since a sensor's previous reading, in two parts. Both are 0 with no reading.

    Attributes:
        covered: The time that the reading stands for.
        missed: The remainder, which is a gap.
    """

    covered: Array
    missed: Array


def forces_agree(force: Array, other: Array) -> Mask:
    """Tell which rows of two (T, 3) forces, in m/s², are close enough to both be gravity."""
    return row_norms(force - other) < _MAX_CALM_FORCE


def reading_intervals(time: Array, measured: Mask) -> ReadingIntervals:
    """Split the time between a sensor's readings into what each covers and what was missed.

    `time` is (T,) seconds. A reading covers at most twice the sensor's recent mean interval.
    """
    intervals = np.diff(time[measured], prepend=0.0)
    mean_interval = _trailing_mean(np.minimum(intervals[1:-1], 1.0), _RECENT_READINGS)
    limit = 2 * np.concatenate([[BLOCK_SECONDS, BLOCK_SECONDS], mean_interval])[: len(intervals)]
    result = ReadingIntervals(np.zeros_like(time), np.zeros_like(time))
    result.covered[measured] = np.minimum(intervals, limit)
    result.missed[measured] = np.maximum(intervals - limit, 0)
    return result


def smooth_field_strength(time: Array, field: Array) -> Array:
    """Average the strength of each (T, 3) field reading with those just before it.

    Directions are kept. A fast magnetometer's own noise would otherwise look like a disturbance.
    """
    has_field = is_measured(field)
    time, size = time[has_field], row_norms(field[has_field])
    last = np.arange(1, len(time) + 1)
    first = np.searchsorted(time, time - _FIELD_WINDOW)
    # Logarithms are bounded, so one wild reading cannot spoil the later sums.
    sums = np.concatenate([[0], np.cumsum(np.log(size))])
    factor = np.full(len(field), np.nan)
    factor[has_field] = np.exp((sums[last] - sums[first]) / (last - first)) / size
    return field * factor[:, None]


def block_numbers(time: Array) -> Array:
    """Return the number of the block that holds each of the (T,) times, in seconds."""
    # The offset keeps round stamps off the edges, where rounding would decide their block.
    return np.floor(time / BLOCK_SECONDS + 1.37e-4)


class BlockStatistics:
    """Statistics for each of the K blocks that hold a sample, known once that block has ended.

    Attributes:
        first: (K,) the first sample of each block.
        gravity: (K, 3) the mean specific force in m/s² if the body was calm, or NaN.
        shaking: (K,) the recent variance of the specific force's length.
        rest: (K, 3) a reading of the gyro's bias in rad/s, or NaN if not at rest.
        rest_variance: (K,) the variance of that reading on each axis.
        reference_strength, reference_up: (K,) the undisturbed field's length, and the vertical
            part of its direction; NaN until measured. If `noncausal`, later blocks count too.
        unrest: (K,) the recent mean square of the relative change in the field's strength.
    """

    def __init__(
        self, time: Array, gyro: Array, force: Array, field: Array | None, noncausal: bool = False
    ) -> None:
        self._lookahead = _REFERENCE_BLOCKS // 2 * noncausal
        self.first = np.flatnonzero(np.diff(block_numbers(time), prepend=-1))
        has_force = is_measured(force)
        size = row_norms(force)
        size_mean, size_square = (
            _trailing_mean(self._block_means(values, has_force), _RECENT_BLOCKS)
            for values in (size, size**2)
        )
        self.shaking = np.nan_to_num(size_square - size_mean**2).clip(0)
        directions = [self._block_means(force, has_force)]
        earlier, latest = _windows(directions[0])[..., -2], directions[0]
        is_calm = (self.shaking < _MAX_CALM_FORCE**2) & forces_agree(earlier, latest)
        is_calm &= np.abs(row_norms(latest) - GRAVITY) < _MAX_CALM_FORCE
        self.gravity = np.where(is_calm[:, None], latest, np.nan)

        self.reference_strength = self.reference_up = self.unrest = np.full(len(self.first), np.nan)
        if field is not None:
            has_field = is_measured(field)
            directions.append(self._block_means(field, has_field))
            self._find_reference_field(force, field, has_force, has_field)
        self._find_rest(time, self._block_means(gyro, is_finite(gyro)), *directions)

    def _block_means(self, values: Array, measured: Mask) -> Array:
        """Return the mean of the measured rows of each block, or NaN."""
        counts = np.add.reduceat(measured, self.first, dtype=np.float64)
        sums = np.add.reduceat(np.where(measured, values.T, 0), self.first, axis=-1)
        return (sums / np.where(counts > 0, counts, np.nan)).T

    def _find_reference_field(
        self, force: Array, field: Array, has_force: Mask, has_field: Mask
    ) -> None:
        """Set `reference_strength`, `reference_up` and `unrest`."""
        size = np.where(has_field, row_norms(field), np.nan)
        strength, square = self._block_means(size, has_field), self._block_means(size**2, has_field)
        self.reference_strength = reference = _running_median(strength, self._lookahead)
        change = square / reference**2 - 2 * strength / reference + 1
        self.unrest = np.nan_to_num(_trailing_mean(change, _RECENT_BLOCKS)).clip(0)

        # The product of two vectors needs no attitude, and the body's accelerations cancel in it.
        force = force[last_measured(has_force)]
        up = self._block_means(
            np.einsum("ti,ti->t", force, field) / size, has_field & is_measured(force)
        )
        up = _running_median(_trailing_mean(up / GRAVITY, _RECENT_BLOCKS), self._lookahead)
        self.reference_up = up.clip(-1, 1)

    def _find_rest(
        self, time: Array, gyro: Array, force: Array, field: Array | None = None
    ) -> None:
        """Set `rest` and `rest_variance`, from the (K, 3) block means of the sensors."""
        up = force / np.maximum(row_norms(force), 1e-9)[:, None]
        self.rest_variance = _recent_variance(gyro) / 3
        elapsed = np.ptp(_windows(time[self.first]), axis=-1)
        is_at_rest = (
            (_recent_variance(gyro) < _REST_GYRO_STD**2)
            & (_recent_variance(up) < _REST_GRAVITY_STD**2)
            & (np.abs((gyro * up).sum(-1)) < _MAX_VERTICAL_BIAS)
            & (elapsed < 8 * _RECENT_BLOCKS * BLOCK_SECONDS)
        )
        if field is not None:
            is_at_rest &= ~(_recent_variance(field) > (_REST_FIELD_STD * row_norms(field)) ** 2)
        # The middle of the window is the furthest from a motion that ends or begins.
        self.rest = np.where(is_at_rest[:, None], _windows(gyro)[..., _RECENT_BLOCKS // 2], np.nan)


def _windows(values: Array) -> Array:
    """Stack the recent blocks on a new last axis, with NaN for those before the log."""
    before = np.full((_RECENT_BLOCKS - 1, *values.shape[1:]), np.nan)
    return sliding_window_view(np.concatenate([before, values]), _RECENT_BLOCKS, axis=0)


def _recent_variance(vectors: Array) -> Array:
    """Return the (K,) variance of (K, 3) vectors over the recent blocks, summed over the axes."""
    return _windows(vectors).var(-1).sum(-1)


def _trailing_mean(values: Array, size: int) -> Array:
    """Return the mean of what is not NaN among the last `size` values, or NaN."""
    if not len(values):
        return values
    known = ~np.isnan(values)
    sums, counts = (np.convolve(x, np.ones(size))[: len(x)] for x in (np.nan_to_num(values), known))
    return sums / np.where(counts > 0, counts, np.nan)


def _running_median(values: Array, ahead: int) -> Array:
    """Return the running median of the last `_REFERENCE_BLOCKS` values that are not NaN.

    The first values count several times: north was set by that field, so another has to last longer
    to replace it. Each median is the one that is known `ahead` values later.
    """
    known = ~np.isnan(values)
    counts = known * np.where(np.cumsum(known) <= _FIRST_BLOCKS, _FIRST_WEIGHT, 1)
    # Extremes in turn, in place of what came before the log, leave the median where it is.
    before = np.resize([1e300, -1e300], _REFERENCE_BLOCKS - 1)
    padded = np.concatenate([before, np.repeat(values, counts)])
    medians = median_filter(padded, _REFERENCE_BLOCKS, origin=_REFERENCE_BLOCKS // 2)[len(before) :]
    later = np.minimum(np.arange(len(values)) + ahead, len(values) - 1)
    return np.concatenate([[np.nan], medians])[np.cumsum(counts)[later]]
