"""Outliers: the χ² gate, the heavy-tailed update, and recovery after a rejection.

These are `gate=`, `tails=` and `recovery=` of `Sensor`. The paper does not have them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from torch_riukf._core.tensor import cached, constant, replace_where
from torch_riukf.filtering.algorithm.estimate import Estimate, gaussian_log_density
from torch_riukf.filtering.algorithm.joint import Joint
from torch_riukf.unscented.covariance_forms import Covariance
from torch_riukf.unscented.kalman_gain import Conditional
from torch_riukf.unscented.point_space import PointConditional


class GateResult(NamedTuple):
    """The scores of a residual, and whether the correction may use it.

    The fields with no shape given are `(*batch,)`.
    """

    step: Tensor  # K (y ⊖ ŷ), (*batch, n); zero if the residual is too large to compute with
    informative: Tensor  # the coordinates that were measured and have variance, (*batch, m)
    nis: Tensor  # the normalised innovation squared
    log_likelihood: Tensor
    rejected: Tensor  # by the gate
    accepted: Tensor  # neither rejected nor too large


def apply_gate(
    residual: Tensor,
    measured: Tensor,
    conditional: Conditional | PointConditional,
    gate: float | None,
) -> GateResult:
    """Compute the NIS and the log-likelihood of a residual, and accept or reject it.

    With `gate=None` nothing is rejected, but a residual that is too large to compute with is still
    not accepted.
    """
    informative = measured & ~conditional.empty
    count = informative.sum(-1).to(residual.dtype)
    # A sentinel such as 3.4e38 is finite, but its square would spoil shared gradients.
    limit = conditional.pivots * torch.finfo(residual.dtype).max ** 0.25
    is_huge = (informative & (residual.abs() > limit)).any(-1)
    step, nis = conditional.apply(replace_where(is_huge.unsqueeze(-1), residual, 0))
    nis = replace_where(is_huge, nis, torch.inf)

    rejected, distance = torch.zeros_like(is_huge), nis
    if gate is not None:
        threshold = gate_threshold(gate, count, residual.shape[-1])
        rejected = nis > threshold
        distance = torch.where(rejected, threshold, nis)
    log_likelihood = gaussian_log_density(distance, conditional.log_determinant(), count)
    return GateResult(step, informative, nis, log_likelihood, rejected, ~rejected & ~is_huge)


def gate_threshold(gate: float, count: Tensor, max_count: int) -> Tensor:
    """Return the largest NIS that the gate accepts for `count` measured coordinates.

    `max_count` is the size of the whole measurement.
    """
    sizes = constant(range(1, max_count + 1), count)
    quantiles = constant(_chi2_quantiles(gate, max_count), count)
    return torch.where(sizes == count.unsqueeze(-1), quantiles, 0).sum(-1)


def student_t_update(
    gate: GateResult, tails: float, step: Tensor, covariance: Covariance, prior: Covariance
) -> tuple[Tensor, Covariance]:
    """Scale a correction down, as Student's t noise with `tails` degrees of freedom requires."""
    count, nis = gate.informative.sum(-1), gate.nis.where(gate.accepted, 0)
    weight = ((tails + count.to(nis.dtype)) / (tails + nis)).clamp_max(1)
    return weight[..., None] * step, covariance.scaled(weight) + prior.scaled(1 - weight)


def inflate_covariance(
    prior: Estimate, joint: Joint, measured: Tensor, floor: Callable[[], Tensor], factor: float
) -> Estimate:
    """Multiply the prior's variance by `factor` in the directions that the sensor observes.

    Those are all that a measurement with no noise would determine. The rest stays as it is, since a
    rejection says nothing about what the sensor cannot observe.
    """
    noiseless = joint._replace(
        noise=type(joint.noise).of_variances(torch.zeros_like(measured, dtype=prior.mean.dtype))
    )
    noiseless = noiseless.masked(measured)
    explained = noiseless.condition(floor).estimate(noiseless.deviations)
    extra = joint.form.of_points(math.sqrt(factor - 1) * explained, joint.weights)
    return Estimate(prior.mean, (prior.covariance + extra).compact())


@cached
def _chi2_quantiles(gate: float, dim: int) -> tuple[float, ...]:
    """Compute the χ² quantiles at `gate`, for 1 to `dim` degrees of freedom."""
    return tuple(float(chdtri(size, 1 - gate)) for size in range(1, dim + 1))
