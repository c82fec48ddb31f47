"""Constants and small helpers for arrays that have one row for each of a log's T samples."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

GRAVITY = 9.80665  # m/s²
GAP_FACTOR = 5  # An interval longer than this many median intervals is a gap.


def median_interval(intervals: Array) -> float:
    """Return the median of the positive intervals, or 0 if there are none."""
    positive = intervals[intervals > 0]
    return float(np.median(positive)) if positive.size else 0.0


def find_runs(mask: Mask) -> tuple[Indices, Indices]:
    """Return the first index of each run of true values, and the index after its last."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def row_norms(vectors: Array) -> Array:
    """Return the (T,) lengths of (T, 3) vectors."""
    return np.sqrt(np.einsum("ti,ti->t", vectors, vectors))


def is_measured(vectors: Array) -> Mask:
    """Tell which rows of (T, 3) vectors have a direction: they are finite and not zero."""
    size = np.einsum("ti->t", np.abs(vectors))  # Several times faster than `all` along a row.
    return (size > 0) & (size < np.inf)


def is_finite(vectors: Array) -> Mask:
    """Tell which rows of (T, 3) vectors are finite throughout."""
    return np.einsum("ti->t", np.abs(vectors)) < np.inf


def last_measured(measured: Mask) -> Indices:
    """Return for each row the index of the latest measured row, or 0 before the first."""
    return np.maximum.accumulate(np.where(measured, np.arange(len(measured)), 0))


def integrate_rotations(rotation_vectors: Array) -> Array:
    """Compose (T, 3) rotation vectors in order, and return the (T, 3, 3) running products.

    Each matrix maps the sensor's frame at that sample to its frame before the first rotation.
    This is a prefix scan, which needs only log₂ T passes in NumPy.
    """
    attitude = Rotation.from_rotvec(rotation_vectors).as_matrix()
    stride = 1
    while stride < len(attitude):
        attitude[stride:] = attitude[:-stride] @ attitude[stride:]
        stride *= 2
    return attitude
