"""Detection of numerical problems within one step, as flags for the `Status` bits."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_riukf._core.tensor import full_mask, surely_all, surely_none
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.estimate import Estimate
from torch_riukf.filtering.specs import ModelSpec
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.covariance_forms import LowRankCovariance, SqrtCovariance
from torch_riukf.unscented.linalg import CholeskyFactor, diagonal, factorize

if TYPE_CHECKING:
    from torch_riukf.filtering.algorithm.gating import GateResult
    from torch_riukf.filtering.algorithm.joint import Joint
    from torch_riukf.unscented.kalman_gain import Conditional
    from torch_riukf.unscented.point_space import PointConditional


def factorization_flags(factor: CholeskyFactor, estimate: Estimate) -> status.StatusFlags:
    """Flag a dense covariance whose `factor` shows that it is indefinite or nearly singular."""
    if isinstance(estimate.covariance, SqrtCovariance):
        return []
    # Each pivot is what is left of a variance, and has the rounding error of the whole. The
    # least eigenvalue can be far below the least pivot, which calls for a wide margin.
    pivots = diagonal(factor.lower.detach()).square()
    variances = diagonal(estimate.covariance.matrix.detach())
    cancelled = (pivots < variances * (256 * torch.finfo(pivots.dtype).eps)).any(-1)
    return [(status.INDEFINITE, factor.indefinite), (status.NEARLY_SINGULAR, cancelled)]


def prediction_flags(
    flags: status.StatusFlags,
    space: Manifold,
    before: Estimate,
    after: Estimate,
    amplification: float,
) -> status.StatusFlags:
    """Return the flags of a prediction, given the `flags` of its unscented transform."""
    # A covariance that is nearly singular does no harm before the process noise is added.
    flags = [pair for pair in flags if pair[0] != status.NEARLY_SINGULAR]
    return [
        *flags,
        (status.BELOW_RESOLUTION, _below_resolution(space, before, after, amplification)),
    ]


def correction_flags(
    sensor: ModelSpec,
    y: Tensor,
    has_measurement: Tensor,
    joint: "Joint",
    conditional: "Conditional | PointConditional",
    gate: "GateResult",
) -> status.StatusFlags:
    """Return the flags of a correction.

    A filter with no measurement gets no flag, unless its `y` is infinite.
    """
    below_resolution = conditional.pivots < 2 * sensor.target.resolution(joint.mean.detach())
    is_exact = (joint.noise.variance() <= 0).any(-1) & (sensor.additive and not sensor.augmented)
    lost = _lost_noise(joint, conditional.empty)
    flags = [
        *joint.flags,
        (status.INDEFINITE, conditional.indefinite),
        (status.SINGULAR_INNOVATION, (conditional.empty & ~lost).any(-1)),
        (status.BELOW_RESOLUTION, (gate.informative & below_resolution | lost).any(-1)),
        (status.NON_FINITE, ~gate.accepted & ~gate.rejected),
        (status.EXACT_SENSOR, is_exact),
    ]
    if not surely_all(has_measurement):
        flags = [(bit, torch.where(has_measurement, mask, False)) for bit, mask in flags]
    infinite = y.isinf().flatten(-sensor.target.ndim).any(-1)
    return [*flags, (status.NON_FINITE, infinite)]


def _lost_noise(joint: "Joint", empty: Tensor) -> Tensor:
    """Mark the coordinates `(*batch, m)` that were left out although they have noise of their own.

    Only the rounding of a much wider spread can do that.
    """
    if isinstance(joint.noise, LowRankCovariance) or surely_none(empty):
        return empty
    return empty & ~factorize(joint.noise.dense().detach()).empty


def _below_resolution(
    space: Manifold, before: Estimate, after: Estimate, amplification: float
) -> Tensor:
    """Find where a variance that matters to the prediction is below the rounding of its mean."""
    variance = before.covariance.variance()
    smallest = (2 * amplification * space.resolution(before.mean.detach())).square()
    if surely_none(is_small := variance < smallest):
        return full_mask(False, is_small.shape[:-1], is_small)
    # An exact measurement leaves a trace of variance that the process noise then swamps, and an
    # exact start leaves the rounding error of a rounding error. Neither is a loss.
    negligible = (
        1e-4 * after.covariance.variance() + smallest * torch.finfo(smallest.dtype).eps ** 1.5
    )
    return (is_small & (variance > negligible)).any(-1)
