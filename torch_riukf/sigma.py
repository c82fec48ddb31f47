"""Sigma sets: weighted points with mean 0 and covariance I (Definition 1 and Corollary 1).

The filter multiplies them by the lower Cholesky factor of a covariance and maps them onto the
manifold (Theorem 1).
"""

import abc
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

__all__ = [
    "GaussHermite",
    "HomogeneousMinimumSymmetric",
    "Minimum",
    "MinimumSymmetric",
    "RhoMinimum",
    "Scaled",
    "SigmaSet",
    "UnitPoints",
]

_MAX_POINTS = 100_000


class UnitPoints(NamedTuple):
    """The `points` `(N, dim)` of a sigma set, and their `(N,)` weights.

    `weights` are those of the mean. `covariance_weights` default to `weights`, and `cross_weights`,
    for the cross-covariance, default to `covariance_weights`.
    """

    points: ArrayLike
    weights: ArrayLike
    covariance_weights: ArrayLike | None = None
    cross_weights: ArrayLike | None = None


class SigmaSet(abc.ABC):
    """A rule that gives sigma points in any dimension. Subclass it to define your own."""

    @abc.abstractmethod
    def unit_points(self, dim: int) -> UnitPoints:
        """Return points with weighted mean 0 and covariance I in `dim` dimensions."""


@dataclass(frozen=True)
class Minimum(SigmaSet):
    """The minimum set: n + 1 points, shaped by any `v` with no zero entry (default all ones)."""

    v: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.v is not None:
            object.__setattr__(self, "v", _as_floats(self.v, "v"))
            if not all(math.isfinite(entry) and entry != 0 for entry in self.v):
                raise ValueError(f"every entry of v must be finite and non-zero, got {self.v}")

    def unit_points(self, dim: int) -> UnitPoints:
        v = np.ones(dim) if self.v is None else _one_per_dimension(self.v, dim, "v")
        last = 1 / (1 + v @ v)
        weights = last * v**2
        # (I + vvᵀ)^(−1/2): only the direction of v is shortened.
        shrink = np.eye(dim) + (math.sqrt(last) - 1) * np.outer(v, v) / (v @ v)
        columns = shrink / v / math.sqrt(last)
        points = np.vstack([columns.T, -columns @ weights / last])
        return UnitPoints(points, np.append(weights, last))


@dataclass(frozen=True)
class RhoMinimum(SigmaSet):
    """The rho minimum set: n + 1 points, the last of which has 0 < `weight` < 1."""

    weight: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < self.weight < 1:
            raise ValueError(f"weight must lie in the range 0 < weight < 1, got {self.weight}")

    def unit_points(self, dim: int) -> UnitPoints:
        rho = math.sqrt((1 - self.weight) / dim)
        factor = np.linalg.cholesky(np.eye(dim) - rho**2)
        weights = self.weight * rho**2 * np.linalg.solve(factor, np.ones(dim)) ** 2
        last = np.full(dim, -rho / math.sqrt(self.weight))
        points = np.vstack([(factor / np.sqrt(weights)).T, last])
        return UnitPoints(points, np.append(weights, self.weight))


@dataclass(frozen=True)
class MinimumSymmetric(SigmaSet):
    """The minimum symmetric set: a pair of points on axis i, each with `weights[i]` > 0.

    The centre takes what is left of 1. By default each weight is 1/2n, and nothing is left.
    """

    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.weights is not None:
            object.__setattr__(self, "weights", _as_floats(self.weights, "weights"))
            if not all(0 < weight < math.inf for weight in self.weights):
                raise ValueError(f"weights must all be finite and > 0, got {self.weights}")

    def unit_points(self, dim: int) -> UnitPoints:
        if self.weights is None:
            return _symmetric_pairs(np.full(dim, 1 / (2 * dim)))
        return _symmetric_pairs(_one_per_dimension(self.weights, dim, "weights"))


@dataclass(frozen=True)
class HomogeneousMinimumSymmetric(SigmaSet):
    """The default set: 2n points of equal weight, and the centre if `center_weight` is not 0."""

    center_weight: float = 0.0

    def __post_init__(self) -> None:
        if not -math.inf < self.center_weight < 1:
            raise ValueError(f"center_weight must be finite and < 1, got {self.center_weight}")

    def unit_points(self, dim: int) -> UnitPoints:
        return _symmetric_pairs(np.full(dim, (1 - self.center_weight) / (2 * dim)))


@dataclass(frozen=True)
class Scaled(SigmaSet):
    """Van der Merwe's scaled set: the centre, and 2n points at `alpha`·√(n + `kappa`).

    `beta` adds to the centre's weight in the covariance; 2 suits a Gaussian. A small `alpha`
    gives the centre a weight near −1/alpha², which multiplies rounding errors by as much.
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.alpha < math.inf:
            raise ValueError(f"alpha must be finite and > 0, got {self.alpha}")
        if not math.isfinite(self.beta + self.kappa):
            raise ValueError(f"beta and kappa must be finite, got {self.beta} and {self.kappa}")

    def unit_points(self, dim: int) -> UnitPoints:
        if self.kappa <= -dim:
            raise ValueError(f"kappa must be > {-dim} in {dim} dimensions, got {self.kappa}")
        radius_squared = self.alpha**2 * (dim + self.kappa)
        pairs = _symmetric_pairs(np.full(dim, 1 / (2 * radius_squared)), with_center=True)
        covariance_weights = np.array(pairs.weights)
        covariance_weights[0] += 1 - self.alpha**2 + self.beta
        return pairs._replace(covariance_weights=covariance_weights)


@dataclass(frozen=True)
class GaussHermite(SigmaSet):
    """A grid of `order`ⁿ points, exact for Gaussian moments up to degree 2·`order` − 1."""

    order: int = 3

    def __post_init__(self) -> None:
        if not isinstance(self.order, int | np.integer) or not 2 <= self.order <= 100:
            raise ValueError(f"order must be a whole number from 2 to 100, got {self.order}")

    def unit_points(self, dim: int) -> UnitPoints:
        if int(self.order) ** dim > _MAX_POINTS:
            raise ValueError(
                f"GaussHermite({self.order}) needs {self.order}^{dim} points in {dim} dimensions, "
                f"and at most {_MAX_POINTS:,} are allowed; lower the order or use another set"
            )
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.order)
        grid = np.array(list(itertools.product(range(self.order), repeat=dim)))
        return UnitPoints(nodes[grid], (weights / weights.sum())[grid].prod(-1))


def _symmetric_pairs(weights: np.ndarray, with_center: bool = False) -> UnitPoints:
    """Build a pair of points on each axis, after the centre if any weight is left for it."""
    axes = np.diag(1 / np.sqrt(2 * weights))
    points, paired = np.vstack([axes, -axes]), np.tile(weights, 2)
    center = 1 - math.fsum(paired)
    if abs(center) <= 1e-15:
        center = 0.0
    if center == 0 and not with_center:
        return UnitPoints(points, paired)
    return UnitPoints(np.vstack([np.zeros(len(weights)), points]), np.append(center, paired))


def _as_floats(values: Sequence[float], name: str) -> tuple[float, ...]:
    """Convert `values` to a tuple of floats, or raise a ValueError."""
    try:
        return tuple(float(value) for value in values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold one number per dimension, got {values!r}") from error


def _one_per_dimension(values: Sequence[float], dim: int, name: str) -> np.ndarray:
    """Convert `values` to an array, or raise a ValueError if there are not `dim` of them."""
    if len(values) != dim:
        raise ValueError(
            f"{name} has {len(values)} entries, but the points are drawn in {dim} dimensions "
            "(the state's, plus the noise's when it is not additive)"
        )
    return np.array(values)
