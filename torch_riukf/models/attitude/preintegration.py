"""Preintegrates IMU samples into the filter's steps.

The gyro must be integrated at every sample, but what corrects it changes slowly. So the filter
steps four times a second, on sums of the readings that are rotated into one frame.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from torch_riukf.imu.samples import Array, Indices, Mask

_CHUNK_SAMPLES = 2**14  # samples that are integrated at a time, so that they stay in the cache


def split_into_chunks(ends: Indices, length: int) -> Iterator[tuple[Indices, Indices]]:
    """Split a log into chunks of whole steps, and yield each one's samples and step ends.

    The ends count from the chunk's first sample. The last chunk also has the samples after the last
    step.
    """
    cuts = np.flatnonzero(np.diff(ends // _CHUNK_SAMPLES, prepend=-1))
    for first, stop in itertools.pairwise([*cuts, len(ends)]):
        begin = ends[first - 1] + 1 if first else 0
        end = ends[stop - 1] + 1 if stop < len(ends) else length
        yield np.arange(begin, end), ends[first:stop] - begin


class Preintegrator:
    """Sums over the samples of each of K steps. Vectors come out in the frame of the step's end.

    Args:
        rotation: (T, 3) the rotation vector that leads to each sample, as the gyro reads it.
        span: (T,) the seconds that it took.
        ends: (K,) the last sample of each step.

    Attributes:
        delta_rotation: (T, 4) the quaternion of the rotation since the previous step ended.
        elapsed: (T,) the seconds since then.
    """

    def __init__(self, rotation: Array, span: Array, ends: Indices) -> None:
        self.ends, self._first = ends, np.concatenate([[0], ends[:-1] + 1])
        self._step = np.searchsorted(ends, np.arange(len(rotation)))
        self._step_start = np.concatenate([[0], ends + 1])[self._step]
        position = np.arange(len(rotation)) - self._step_start

        # Samples lie along the last axis, where NumPy is quickest.
        delta_rotation = _quaternion_exp(np.ascontiguousarray(rotation.T))
        for stride in 2 ** np.arange(int(position.max()).bit_length()):
            composed = _quaternion_product(delta_rotation[:, :-stride], delta_rotation[:, stride:])
            np.copyto(delta_rotation[:, stride:], composed, where=position[stride:] >= stride)
        self.delta_rotation, self.elapsed = delta_rotation.T, self.running_sum(span)
        self._frames = _rotation_matrix(delta_rotation)
        # A rate stands for the interval before its sample, so it acts in the mean of two frames.
        before = np.where(position > 0, np.roll(self._frames, 1, -1), np.eye(3)[..., None])
        self._midpoint_frames = (before + self._frames) / 2

    def running_sum(self, values: Array) -> Array:
        """Return the (T,) sums of (T,) `values` since the previous step ended."""
        sums = np.concatenate([[0], np.cumsum(values)])
        return sums[1:] - sums[self._step_start]

    def before_end(self, chosen: Mask) -> Mask:
        """Return a (T,) mask of the samples in the `chosen` (K,) steps, except each one's last."""
        inside = np.append(chosen, False)[self._step]
        inside[self.ends] = False
        return inside

    def total(self, values: Array) -> Array:
        """Sum (..., T) `values` over each step, to (..., K)."""
        return np.add.reduceat(values[..., : self.ends[-1] + 1], self._first, axis=-1)

    def mean(self, values: Array, weights: Array) -> Array:
        """Return each step's weighted mean of (T,) `values`, or 0 where nothing has weight."""
        return self.total(values * weights) / np.maximum(self.total(weights), 1e-30)

    def mean_age(self, weights: Array) -> Array:
        """Return the (K,) mean age of weighted readings at a step's end, as a share of the step."""
        duration = self.elapsed[self.ends]
        return (duration - self.mean(self.elapsed, weights)) / np.maximum(duration, 1e-9)

    def rotated_sum(self, vectors: Array) -> Array:
        """Sum (T, 3) `vectors`, each in its own sample's frame, to (K, 3)."""
        sums = self.total(np.einsum("ijt,jt->it", self._frames, np.ascontiguousarray(vectors.T)))
        return np.einsum("ijk,ik->kj", self._frames[..., self.ends], sums)

    def jacobian(self, amounts: Array) -> Array:
        """Return the (K, 3, 3) derivative of each step's sum by a constant error on each axis.

        `amounts`, (T, 3) or (T, 1), say how much the error adds at each sample.
        """
        sums = self.total(self._midpoint_frames * amounts.T)
        return np.einsum("ijk,ilk->kjl", self._frames[..., self.ends], sums)


def _quaternion_exp(rotation: Array) -> Array:
    """Convert (3, T) rotation vectors to (4, T) quaternions, scalar first."""
    half = np.sqrt(np.einsum("it,it->t", rotation, rotation)) / 2
    return np.vstack([np.cos(half), rotation * (np.sin(half) / np.maximum(2 * half, 1e-300))])


def _quaternion_product(left: Array, right: Array) -> Array:
    """Return the Hamilton products of (4, T) quaternions."""
    (w, x, y, z), (s, i, j, k) = left, right
    return np.array(
        [
            w * s - x * i - y * j - z * k,
            w * i + x * s + y * k - z * j,
            w * j - x * k + y * s + z * i,
            w * k + x * j - y * i + z * s,
        ]
    )


def _rotation_matrix(quaternion: Array) -> Array:
    """Convert (4, T) unit quaternions to (3, 3, T) rotation matrices."""
    w, x, y, z = quaternion
    return 2 * np.array(
        [
            [0.5 - y * y - z * z, x * y - w * z, x * z + w * y],
            [x * y + w * z, 0.5 - x * x - z * z, y * z - w * x],
            [x * z - w * y, y * z + w * x, 0.5 - x * x - y * y],
        ]
    )
