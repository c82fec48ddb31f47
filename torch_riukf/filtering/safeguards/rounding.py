"""The variances under which the Kalman gain treats a model's output as rounding error."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.products import matvec
from torch_riukf.filtering.algorithm.estimate import Estimate
from torch_riukf.filtering.specs import ModelSpec
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.linalg import CholeskyFactor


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


class StateRounding(NamedTuple):
    """The rounding errors of an estimate near a prediction, as variances `(*batch, n)`.

    The methods take `directions` `(*batch, k, n)`: linear functions of the state, each of which has
    variance 1 under the prediction.
    """

    of_mean: Tensor
    of_covariance: Tensor  # of its matrix if `is_dense`, and else of its square root
    is_dense: bool

    @classmethod
    def of(
        cls, space: Manifold, mean: Tensor, factor: CholeskyFactor, is_dense: bool
    ) -> "StateRounding":
        """Estimate the rounding from the prediction's `mean` and the `factor` of its covariance."""
        eps, variance = torch.finfo(mean.dtype).eps, factor.lower.detach().square().sum(-1)
        of_mean = space.resolution(mean.detach()).square() + eps**2 * variance
        return cls(of_mean, variance * (eps if is_dense else eps**2), is_dense)

    def scale(self) -> Tensor:
        """Return the least standard deviation that each coordinate can show, `(*batch, n)`."""
        tiny = torch.finfo(self.of_mean.dtype).tiny
        return (self.of_mean + self.of_covariance).clamp_min(tiny).sqrt()

    def matters_along(self, directions: Tensor) -> Tensor:
        """Mark the directions along which the mean or the variance has lost half its digits."""
        limit = torch.finfo(directions.dtype).eps ** 0.5
        errors = self.of_mean + self.of_covariance * limit if self.is_dense else self.of_mean
        return matvec(directions.detach().square(), errors) > limit**2

    def hides(self, directions: Tensor, reduction: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Mark where a `reduction` of the variance, and a `shift` of the mean, are only rounding.

        The reduction is the expected square of the shift. So a direction that has a clear
        reduction keeps its shift, and with it its gradient, even if the data make that shift 0.
        """
        squares = directions.detach().square()
        of_shift, of_reduction = matvec(squares, self.of_mean), matvec(squares, self.of_covariance)
        of_reduction = of_reduction if self.is_dense else of_reduction.sqrt()
        # An error that is let through stays for good, while a signal that is cut off was faint. So
        # the margin is wide. It spares a large reduction, such as that of a wide start, unless the
        # filter's factorisations may have taken the direction as empty.
        margin, size = torch.finfo(shift.dtype).eps ** -0.25, shift.shape[-1]
        doubt = (margin * of_reduction).clamp_max(1 / 4).maximum(8 * size * of_reduction)
        hidden = self.matters_along(directions) & (reduction.abs() < doubt + of_shift / 4)
        is_blurred = of_shift > 1 / 16
        # The smaller the error of a shift, the less margin it is worth.
        is_faint = shift.square() < of_shift * (margin**2 * of_shift.sqrt()).clamp_max(margin)
        return hidden | is_blurred, hidden & is_faint | is_blurred
