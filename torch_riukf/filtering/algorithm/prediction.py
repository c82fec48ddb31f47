"""The prediction: step 1 of Algorithms 1 and 2."""

import torch
from torch import Tensor

from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.joint import Joint, propagate
from torch_riukf.filtering.algorithm.system import Estimate, Transform
from torch_riukf.filtering.validation.shapes import Inputs
from torch_riukf.manifolds import Manifold


def predict(process: Transform, estimate: Estimate, u: Inputs) -> tuple[Estimate, Joint]:
    """The estimate one step later, and the joint that it came from, with any trouble."""
    joint = propagate(process, estimate, u)
    predicted = Estimate(joint.mean, joint.covariance().compact())  # x⁻, and P⁻ = Σ wᵢ dᵢdᵢᵀ + Q

    # A covariance that is nearly singular does no harm before the process noise is added.
    trouble = [pair for pair in joint.trouble if pair[0] != status.NEARLY_SINGULAR]
    coarse = _below_resolution(process.source, estimate, predicted, joint.weights.amplification)
    return predicted, joint._replace(trouble=[*trouble, (status.BELOW_RESOLUTION, coarse)])


def _below_resolution(
    space: Manifold, before: Estimate, after: Estimate, amplification: float
) -> Tensor:
    """Whether a variance that matters to the prediction was too small for its mean to hold."""
    variance = before.covariance.variance()
    least = (2 * amplification * space.resolution(before.mean)).square()
    # An exact measurement leaves a trace of variance that the process noise then swamps, and an
    # exact start leaves the rounding error of a rounding error. Neither is a loss.
    negligible = 1e-4 * after.covariance.variance() + least * torch.finfo(least.dtype).eps ** 1.5
    return ((variance < least) & (variance > negligible)).any(-1)
