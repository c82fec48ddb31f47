"""The points and weights of a sigma set, validated once and converted to tensors."""

import statistics
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_riukf._core.tensor import cached, constant, runs_directly
from torch_riukf._moved import keep_old_names
from torch_riukf.sigma import HomogeneousMinimumSymmetric, SigmaSet

DEFAULT_SET = HomogeneousMinimumSymmetric()

_FloatRows = tuple[tuple[float, ...], ...]


class SigmaWeights(NamedTuple):
    """The weights of N points, as `(N, 1)` columns. `cross` is None if it equals `covariance`.

    `squares` is true if each covariance is a sum of squares, so that the weighted points are its
    square root. That needs no negative covariance weight, and no separate cross weights.
    """

    mean: Tensor
    covariance: Tensor
    cross: Tensor | None = None
    squares: bool = True
    amplification: float = 1.0  # Σ |wᵢ| of the mean's weights, which multiplies rounding errors
    typical: float = 1.0  # the most common covariance weight, which a sum can factor out
    is_uniform: bool = False  # whether all covariance and cross weights equal `typical`

    @property
    def relative(self) -> Tensor:
        """The covariance weights over `typical`. A kernel skips the products with those of 1."""
        return self.covariance / self.typical

    @property
    def for_cross(self) -> Tensor:
        return self.covariance if self.cross is None else self.cross


class UnitSet(NamedTuple):
    """The points ξᵢ `(N, dim)` of a sigma set, and their weights.

    If each point lies on an axis, `axes` `(N,)` names it, and `values` `(N, 1)` is the place on it.
    """

    points: Tensor
    weights: SigmaWeights
    axes: Tensor | None = None
    values: Tensor | None = None


def unit_points(sigma: SigmaSet, dim: int, like: Tensor, centered: bool) -> UnitSet:
    """Return a sigma set with the dtype and device of `like`. A trace gets it as literals.

    With `centered`, the first point is the origin, which is added with zero weight if the set lacks
    it. The iteration for a Karcher mean starts at the image of that point.
    """
    if runs_directly():
        return _shared_set(sigma, dim, centered, like.dtype, like.device)
    return _as_tensors(sigma, dim, centered, like)


@cached
def _shared_set(
    sigma: SigmaSet, dim: int, centered: bool, dtype: torch.dtype, device: torch.device
) -> UnitSet:
    found = _as_tensors(sigma, dim, centered, like := torch.empty((), dtype=dtype, device=device))
    points = np.array(_points_and_weights(sigma, dim, centered)[0][0])
    if (np.count_nonzero(points, 1) > 1).any():
        return found
    axes = constant(tuple(abs(points).argmax(1).tolist()), like, torch.int64)
    return found._replace(axes=axes, values=constant(tuple(zip(points.sum(1).tolist())), like))


def _as_tensors(sigma: SigmaSet, dim: int, centered: bool, like: Tensor) -> UnitSet:
    table, has_cross_weights, has_negative_weights, amplification, typical = _points_and_weights(
        sigma, dim, centered
    )
    points, mean, covariance, cross = table
    weights = SigmaWeights(
        constant(mean, like),
        constant(covariance, like),
        constant(cross, like) if has_cross_weights else None,
        not (has_cross_weights or has_negative_weights),
        amplification,
        typical,
        len({*covariance, *cross}) == 1,
    )
    return UnitSet(constant(points, like), weights)


def check_sigma(sigma: object) -> None:
    """Raise a ValueError unless `sigma` is a sigma set or None."""
    if sigma is not None and not isinstance(sigma, SigmaSet):
        raise ValueError(f"sigma must be a sigma set such as sigma.Minimum(), got {sigma!r}")


@cached
def _points_and_weights(
    sigma: SigmaSet, dim: int, centered: bool
) -> tuple[tuple[_FloatRows, ...], bool, bool, float, float]:
    """Evaluate and validate a sigma set, as nested tuples that can be cached.

    It returns the points with three columns of weights, whether the cross weights are separate,
    whether a covariance weight is negative, and the `amplification` and the `typical` weight.
    """
    unit = sigma.unit_points(dim)
    points = np.asarray(unit.points, dtype=float)
    mean = unit.weights
    covariance = mean if unit.covariance_weights is None else unit.covariance_weights
    cross = covariance if unit.cross_weights is None else unit.cross_weights
    columns = [np.asarray(weights, dtype=float)[..., None] for weights in (mean, covariance, cross)]
    _check_moments(sigma, dim, points, columns)

    table = [points, *columns]
    if centered:
        if points.any(-1).all():
            table = [np.pad(part, ((1, 0), (0, 0))) for part in table]
        order = np.argsort(table[0].any(-1), kind="stable")
        table = [part[order] for part in table]
    rows = tuple(tuple(map(tuple, part.tolist())) for part in table)
    amplification = float(abs(columns[0]).sum())
    typical = statistics.mode(weight for (weight,) in rows[2] if weight > 0)
    return rows, rows[2] != rows[3], bool((columns[1] < 0).any()), amplification, typical


def _check_moments(
    sigma: SigmaSet, dim: int, points: np.ndarray, columns: list[np.ndarray]
) -> None:
    """Raise a ValueError unless the set has the right shapes, mean 0 and covariance I."""
    name = type(sigma).__name__
    if points.shape[1:] != (dim,) or any(c.shape != (len(points), 1) for c in columns):
        raise ValueError(
            f"{name} must give (N, {dim}) points and (N,) weights, got {points.shape} and "
            f"{[column.shape[:-1] for column in columns]}"
        )
    mean, covariance, _ = columns
    errors = {
        "weights that sum to 1": mean.sum() - 1,
        "mean 0": (mean * points).sum(0),
        "covariance I": points.T @ (covariance * points) - np.eye(dim),
    }
    for expected, error in errors.items():
        if not np.abs(error).max() <= 1e-6 * np.abs(mean).sum():
            raise ValueError(
                f"{name} must have {expected}, but is off by {np.abs(error).max():.3g}"
            )


keep_old_names(__name__)
