"""Samples gathered into the filter's steps, by preintegration.

The gyro must be followed at every sample, but what corrects it changes slowly. So the filter steps
four times a second, on sums of the readings that have the turning taken out.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from torch_riukf.models.attitude.survey import Array

Rows = NDArray[np.intp]

_CHUNK = 2**14  # samples that are integrated at a time, so that they stay in the cache


def chunks(ends: Rows, length: int) -> Iterator[tuple[Rows, Rows]]:
    """Runs of whole steps: their samples, and their ends counted from the first of those.

    The last run also has the samples after the last step.
    """
    cuts = np.flatnonzero(np.diff(ends // _CHUNK, prepend=-1))
    for first, stop in itertools.pairwise([*cuts, len(ends)]):
        begin = ends[first - 1] + 1 if first else 0
        end = ends[stop - 1] + 1 if stop < len(ends) else length
        yield np.arange(begin, end), ends[first:stop] - begin


class Steps:
    """Sums over the samples of each of K steps, where vectors come out in the step's last frame.

    Args:
        turn: (T, 3) the rotation vector that leads to each sample, as the gyro reads it.
        span: (T,) the seconds that it took.
        ends: (K,) the last sample of each step.

    Attributes:
        turned: (T, 4) the quaternion of the turn since the step before ended.
        elapsed: (T,) the seconds since then.
    """

    def __init__(self, turn: Array, span: Array, ends: Rows) -> None:
        self.ends, self._first = ends, np.concatenate([[0], ends[:-1] + 1])
        self._step = np.searchsorted(ends, np.arange(len(turn)))
        self._begun = np.concatenate([[0], ends + 1])[self._step]
        place = np.arange(len(turn)) - self._begun

        # Samples lie along the last axis, where NumPy is quickest.
        turned = _exp(np.ascontiguousarray(turn.T))
        for reach in 2 ** np.arange(int(place.max()).bit_length()):
            longer = _multiply(turned[:, :-reach], turned[:, reach:])
            np.copyto(turned[:, reach:], longer, where=place[reach:] >= reach)
        self.turned, self.elapsed = turned.T, self.running(span)
        self._frames = _matrix(turned)
        # A rate stands for the interval before its sample, so it acts in the mean of two frames.
        before = np.where(place > 0, np.roll(self._frames, 1, -1), np.eye(3)[..., None])
        self._midway = (before + self._frames) / 2

    def running(self, values: Array) -> Array:
        """(T,) the sum of `values` (T,) since the step before ended."""
        sums = np.concatenate([[0], np.cumsum(values)])
        return sums[1:] - sums[self._begun]

    def before_end(self, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """(T,) which samples lie in the `chosen` (K,) steps, and are not their last."""
        inside = np.append(chosen, False)[self._step]
        inside[self.ends] = False
        return inside

    def total(self, values: Array) -> Array:
        """(..., K) the sums of `values` (..., T)."""
        return np.add.reduceat(values[..., : self.ends[-1] + 1], self._first, axis=-1)

    def mean(self, values: Array, weights: Array) -> Array:
        """(K,) weighted means, which are 0 where nothing has weight."""
        return self.total(values * weights) / np.maximum(self.total(weights), 1e-30)

    def age(self, weights: Array) -> Array:
        """(K,) the mean age of weighted readings at the end, as a share of the step."""
        whole = self.elapsed[self.ends]
        return (whole - self.mean(self.elapsed, weights)) / np.maximum(whole, 1e-9)

    def vector(self, vectors: Array) -> Array:
        """(K, 3) the sums of `vectors` (T, 3), each of which is in its own sample's frame."""
        sums = self.total(np.einsum("ijt,jt->it", self._frames, np.ascontiguousarray(vectors.T)))
        return np.einsum("ijk,ik->kj", self._frames[..., self.ends], sums)

    def jacobian(self, amounts: Array) -> Array:
        """(K, 3, 3) what an error on each axis adds up to, if it acts by `amounts` (T, 3 or 1)."""
        sums = self.total(self._midway * amounts.T)
        return np.einsum("ijk,ilk->kjl", self._frames[..., self.ends], sums)


def _exp(turn: Array) -> Array:
    half = np.sqrt(np.einsum("it,it->t", turn, turn)) / 2
    return np.vstack([np.cos(half), turn * (np.sin(half) / np.maximum(2 * half, 1e-300))])


def _multiply(left: Array, right: Array) -> Array:
    (w, x, y, z), (s, i, j, k) = left, right
    return np.array(
        [
            w * s - x * i - y * j - z * k,
            w * i + x * s + y * k - z * j,
            w * j - x * k + y * s + z * i,
            w * k + x * j - y * i + z * s,
        ]
    )


def _matrix(quaternion: Array) -> Array:
    w, x, y, z = quaternion
    return 2 * np.array(
        [
            [0.5 - y * y - z * z, x * y - w * z, x * z + w * y],
            [x * y + w * z, 0.5 - x * x - z * z, y * z - w * x],
            [x * z - w * y, y * z + w * x, 0.5 - x * x - y * y],
        ]
    )
