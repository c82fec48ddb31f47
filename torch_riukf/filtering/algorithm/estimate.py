"""The Gaussian estimate that the algorithm works on, and the basic operations on it."""

import math
from typing import NamedTuple

from torch import Tensor

from torch_riukf._core.tensor import choose, surely_all
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.covariance_forms import Covariance
from torch_riukf.unscented.moments import transport_matrix


class Estimate(NamedTuple):
    """A mean `(*batch, *point_shape)`, and a covariance in the tangent coordinates at the mean."""

    mean: Tensor
    covariance: Covariance


def move_estimate(space: Manifold, mean: Tensor, step: Tensor, covariance: Covariance) -> Estimate:
    """Move the mean to x ⊕ δ, and transport the covariance there: T P Tᵀ (Theorem 2)."""
    new_mean = space.plus(mean, step)
    if not space.flat:
        covariance = covariance.mapped(transport_matrix(space, mean, new_mean, step))
    return Estimate(new_mean, covariance.compact())


def select_estimate(condition: Tensor, chosen: Estimate, otherwise: Estimate) -> Estimate:
    """Take `chosen` for the filters where `condition` holds, and `otherwise` for the rest.

    Both covariances must be compact, that is, have an n × n `matrix`.
    """
    if surely_all(condition):
        return chosen
    matrix = choose(condition, chosen.covariance.matrix, otherwise.covariance.matrix)
    return Estimate(choose(condition, chosen.mean, otherwise.mean), type(chosen.covariance)(matrix))


def gaussian_log_density(
    squared_distance: Tensor, log_determinant: Tensor, count: Tensor
) -> Tensor:
    """Compute a Gaussian's log-density from the squared Mahalanobis distance.

    `count` is the number of dimensions, and `log_determinant` is that of the covariance.
    """
    return -0.5 * (squared_distance + log_determinant + count * math.log(2 * math.pi))
