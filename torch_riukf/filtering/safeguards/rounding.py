"""The variances under which the Kalman gain treats a model's output as rounding error."""

import torch
from torch import Tensor

from torch_riukf.filtering.algorithm.estimate import Estimate
from torch_riukf.filtering.specs import ModelSpec
from torch_riukf.manifolds import Manifold


def variance_floor(space: Manifold, point: Tensor) -> Tensor:
    """Estimate the variance that rounding errors can reach in a function's output at `point`.

    It assumes that the function keeps 3/4 of the digits.
    """
    return space.resolution(point.detach()).square() * torch.finfo(point.dtype).eps ** -0.5


def measurement_variance_floor(model: ModelSpec, prior: Estimate, predicted: Tensor) -> Tensor:
    """Estimate the variance under which a measurement with no noise shows only rounding error.

    `predicted` is the predicted measurement ŷ.
    """
    floor = variance_floor(model.target, predicted)
    if not model.is_plain_additive:
        return floor
    # An h that cancels to 0, as a constraint does, still has the rounding errors of its argument.
    # Its slope along a direction with no variance is unknown, and is assumed to be moderate.
    eps, variance = torch.finfo(floor.dtype).eps, prior.covariance.variance()
    rounding = model.source.resolution(prior.mean).square() + eps**2 * variance
    return floor + rounding.detach().amax(-1, keepdim=True) * eps**-0.3
