"""Fits a gyro to the rotation of a world-fixed vector, for all axis mappings and scales at once.

A vector v that is fixed in the world obeys dv/dt = v × ω in the sensor's frame. This is linear in
ω, so one pass over the log tests every way to swap and negate the gyro's axes, at every scale.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from torch_riukf.imu.axis_mappings import AXIS_MAPPINGS, MappingMatch
from torch_riukf.imu.samples import GAP_FACTOR, Array, Mask, median_interval

_BLOCK_SECONDS = 0.04  # seconds that are averaged into one
_WINDOWS = (0.12, 0.4, 1.2)  # seconds; short for fast turns, long for shaking
_SEGMENT_BLOCKS, _MAX_SEGMENTS = 250, 8  # These bound the cost for a long log.
_MAX_HOLE_SECONDS = 0.3  # seconds without a reading that are interpolated
_MIN_WINDOWS = 6  # in which the body turns; with fewer, a wrong mapping can fit by chance
_MIN_ANGLE = 0.02  # radians from one window to the next
MAX_RESIDUAL = 0.45  # A mapping fits when its relative residual is below this.


# (48, 3, 9): for each mapping P, the linear map from v ωᵀ to v × P ω.
_CROSS = np.einsum("aic,pij->pcaj", np.cross(np.eye(3)[:, None], np.eye(3)), AXIS_MAPPINGS)
_CROSS = _CROSS.reshape(48, 3, 9)


class LinearizedFit:
    """The least-squares fit of the rotation that the gyro predicts to the one that a vector shows.

    Args:
        gyro: (T, 3), finite, in any unit. Each `scale` below converts that unit to rad/s.
        dt: (T,) seconds; infinite where the gyro is not to be trusted.
        vectors: (T, 3) gravity or the magnetic field in the sensor's frame, in any unit; NaN or
            zero where not measured.

    Attributes:
        has_steady_length: Whether the vector's length varies little, compared with its direction.
    """

    def __init__(self, gyro: Array, dt: Array, vectors: Array) -> None:
        self._observed, self._cross, self._predicted = np.zeros((3, 0, len(AXIS_MAPPINGS)))
        self.has_steady_length = False
        self._blocks: tuple[Array, Array, Mask] | None = None
        if len(dt) < 20 or not (interval := _subsampled_interval(dt)):
            return
        block_size = max(1, round(_BLOCK_SECONDS / interval))
        segments = _select_segments(gyro, block_size * _SEGMENT_BLOCKS)
        if len(segments) > 1 or segments[0].stop < len(dt):
            gyro, dt, vectors = (
                np.concatenate([x[s] for s in segments]) for x in (gyro, dt, vectors)
            )
            dt[np.cumsum([s.stop - s.start for s in segments[:-1]], dtype=int)] = np.inf
        self._blocks = _reduce_to_blocks(gyro, dt, vectors, block_size, interval)
        if self._blocks is None:
            return
        rotations, means, valid = self._blocks
        # Linear acceleration can pass for tilt, but it also changes the vector's length.
        lengths = np.linalg.norm(means[valid], axis=1)
        self.has_steady_length = bool(lengths.std() < 0.2 * means[valid].var(axis=0).sum())

        products = (means[:, :, None] * rotations[:, None, :]).reshape(-1, 9)
        speed = np.linalg.norm(rotations, axis=1)
        series = np.column_stack([means, products.cumsum(0) - products / 2, speed, ~valid])
        totals = np.concatenate([np.zeros((1, 14)), series.cumsum(0)])
        widths = sorted({max(1, round(window / (block_size * interval))) for window in _WINDOWS})
        self._width = widths[-1]
        sums = [
            each for width in widths if (each := _least_squares_sums(totals, width)) is not None
        ]
        if sums:
            self._observed, self._cross, self._predicted = np.array(sums).transpose(1, 0, 2)

    def residuals(self, scale: float | Array) -> Array:
        """Return the (48,) relative residual of each mapping, at the window length best for it.

        1 is no better than having no gyro. Infinity means that the vector hardly rotated.
        """
        squared_error = self._observed - 2 * scale * self._cross + scale**2 * self._predicted
        return np.sqrt((squared_error / self._observed).clip(0).min(axis=0, initial=np.inf))

    def fits(self, scale: float = 1.0) -> bool:
        """Tell whether the gyro, with its axes as given, explains the rotation."""
        return bool(self.residuals(scale)[0] < MAX_RESIDUAL)

    def best_scale(self) -> tuple[float, float]:
        """Return the scale that fits best with the given axes, and its relative residual."""
        if not len(self._observed):
            return 1.0, np.inf
        scales = self._cross[:, 0].clip(0) / self._predicted[:, 0].clip(1e-300)
        squared_residuals = (1 - scales * self._cross[:, 0] / self._observed[:, 0]).clip(0)
        return float(scales[squared_residuals.argmin()]), float(np.sqrt(squared_residuals.min()))

    def better_mapping(self, scale: float = 1.0) -> MappingMatch | None:
        """Return other axes for the gyro, if they clearly fit and the given ones do not."""
        residuals = self.residuals(scale)
        best = residuals.min()
        if not best < MAX_RESIDUAL or min(residuals[0], self.best_scale()[1]) < max(
            2 * best, best + 0.2
        ):
            return None
        return MappingMatch.from_errors(residuals)

    def world_drift(self, matrices: Array, max_pairs: int = 1000, window_factor: int = 1) -> Array:
        """Measure how far the vector's mean moves in the world frame from window to window.

        Each of the (n, 3, 3) `matrices` converts the gyro's readings to rad/s. The result is (n,),
        roughly in radians, and NaN for a short log. This test is slower than `residuals`, but the
        body's own accelerations cancel in it. It uses at most `max_pairs` pairs of windows, each
        `window_factor` times the usual length.
        """
        if (
            self._blocks is None
            or len(self._blocks[0]) < _MIN_WINDOWS * self._width * window_factor
        ):
            return np.full(len(matrices), np.nan)
        (rotations, means, valid), width = self._blocks, self._width * window_factor
        count = len(rotations) // width
        rotations, means = (x[: count * width].reshape(count, width, 3) for x in (rotations, means))
        is_complete = np.minimum.reduceat(valid[: count * width], np.arange(count) * width)
        pairs = np.flatnonzero(is_complete[1:] & is_complete[:-1])
        if len(pairs) < _MIN_WINDOWS - 1:
            return np.full(len(matrices), np.nan)
        activity = np.square(rotations).sum(axis=(1, 2))
        pairs = (
            pairs[activity[pairs] >= np.median(activity[pairs])]
            if len(pairs) > 2 * max_pairs
            else pairs
        )
        pairs = pairs[:: -(-len(pairs) // max_pairs)]
        used = np.union1d(pairs, pairs + 1)
        rotations, means, pairs = rotations[used], means[used], np.searchsorted(used, pairs)
        vectors = np.einsum("nij,kwj->wnki", matrices, rotations) / 2
        halves = Rotation.from_rotvec(vectors.reshape(-1, 3)).as_matrix()
        frame, total = np.eye(3), np.zeros((len(matrices), len(used), 3, 1))
        for half, mean in zip(halves.reshape(*vectors.shape, 3), means.swapaxes(0, 1), strict=True):
            middle = frame @ half
            total += middle @ mean[..., None] / width
            frame = middle @ half
        # Each window's mean is in the frame of its start, and `frame` leads to the next one's.
        change = (frame[:, :-1] @ total[:, 1:] - total[:, :-1])[..., 0][:, pairs]
        # Relative to the mean's length, since a false spin would average any vector away.
        return np.sqrt(
            np.square(change).sum(-1).mean(-1) / np.square(total).sum((2, 3)).mean(-1).clip(1e-12)
        )


def _subsampled_interval(dt: Array) -> float:
    """Return the median finite interval, from a subsample of a long log."""
    subsample = dt[:: max(1, len(dt) // 997) | 1]
    return median_interval(subsample[subsample < np.inf])


def _select_segments(gyro: Array, length: int) -> list[slice]:
    """Select the whole of a short log, or segments spread over the moving parts of a long one."""
    count = len(gyro) // length
    if count <= _MAX_SEGMENTS:
        return [slice(0, len(gyro))]
    subsample = gyro[: count * length].reshape(count, length, 3)[:, :: max(1, length // 50)]
    activity = np.einsum("kti,kti->k", subsample, subsample)
    active = np.flatnonzero(activity >= 0.05 * np.sort(activity)[-3])
    chosen = np.unique(np.linspace(0, len(active) - 1, _MAX_SEGMENTS).round().astype(int))
    return [slice(k * length, (k + 1) * length) for k in active[chosen]]


def _reduce_to_blocks(
    gyro: Array, dt: Array, vectors: Array, size: int, interval: float
) -> tuple[Array, Array, Mask] | None:
    """Reduce the samples to K blocks of `size`, or return None if too few have readings.

    Returns the gyro's (K, 3) rotation vectors, the (K, 3) mean vectors at about unit length, and a
    (K,) mask of the blocks in which both are valid.
    """
    first = np.arange(0, len(dt), size)
    gaps = dt > max(GAP_FACTOR * interval, 2 * _BLOCK_SECONDS)
    dt = np.where(gaps, 0, dt)
    rotations = np.add.reduceat(gyro * dt[:, None], first)
    squares = np.einsum("ti,ti->t", vectors, vectors)
    measured = (squares > 0) & (squares < np.inf)
    counts = np.add.reduceat(measured, first, dtype=np.float64)
    known = np.flatnonzero(counts)
    if len(known) < 2 * _MIN_WINDOWS:
        return None
    sums = np.add.reduceat(np.where(measured[:, None], vectors, 0), first)
    means = sums[known] / counts[known, None]
    lengths = np.linalg.norm(means, axis=1, keepdims=True)
    means /= np.maximum(lengths / 4, np.median(lengths) or 1.0)  # An outlier counts little.

    blocks = np.arange(len(first))
    valid = np.add.reduceat(gaps, first, dtype=np.intp) == 0
    if len(known) < len(first):
        means = np.column_stack([np.interp(blocks, known, axis) for axis in means.T])
        holes = np.diff(known, prepend=-np.inf, append=np.inf)[np.searchsorted(known, blocks)]
        valid &= (counts > 0) | (holes * size * interval <= _MAX_HOLE_SECONDS)
    return (rotations, means, valid) if valid.any() else None


def _least_squares_sums(totals: Array, width: int) -> Array | None:
    """Sum the least-squares terms over pairs of adjacent windows of `width` blocks.

    `totals` are the (K + 1, 14) cumulative sums of the mean vector, its 9 integrated products with
    the rotation, the angle and the invalid blocks. Returns (3, 48): observed², observed · predicted
    and predicted² for each mapping; or None if the vector rotated too little.
    """
    if len(totals) <= _MIN_WINDOWS * width:
        return None
    totals = totals[:: (stride := max(1, width // 3))]
    windows = (totals[width // stride :] - totals[: -(width // stride)]) / width
    before, after = windows[: -(width // stride)], windows[width // stride :]
    change, (speed, holes) = after - before, (after + before)[:, 12:].T
    observed, products = change[:, :3], change[:, 3:12]
    # Rest gives no evidence, and a few violent moments must not outweigh all the others.
    squares = np.einsum("ti,ti->t", observed, observed)
    has_rotated = (holes == 0) & (squares > _MIN_ANGLE**2)
    if has_rotated.sum() * stride < _MIN_WINDOWS * width:
        return None
    weights = np.minimum(speed, np.median(speed[has_rotated])) * (holes == 0)
    if not (total := weights @ squares) > 0:
        return None
    weighted = products * weights[:, None]
    cross = np.einsum("pck,ck->p", _CROSS, observed.T @ weighted)
    predicted = np.einsum("pck,pck->p", _CROSS @ (products.T @ weighted), _CROSS)
    return np.stack([np.full(len(cross), total), cross, predicted])
