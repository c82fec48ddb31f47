"""How far a measurement is believed: the gate, heavy tails, and values that cannot be meant."""

import math
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from torch_riukf._core.tensor import cached, constant, matmul
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.joint import Joint
from torch_riukf.filtering.algorithm.system import Estimate, Transform
from torch_riukf.unscented.forms import Covariance
from torch_riukf.unscented.linalg import Factor, diagonal


class Verdict(NamedTuple):
    """What a residual is worth. The first two are `(*batch, m)`, and the others `(*batch,)`."""

    residual: Tensor  # that is safe to compute with
    informative: Tensor  # the coordinates that were measured and have variance
    nis: Tensor
    log_likelihood: Tensor
    rejected: Tensor  # by the gate
    accepted: Tensor


def judge(residual: Tensor, measured: Tensor, factor: Factor, gate: float | None) -> Verdict:
    """Score a residual against the `factor` of its covariance."""
    informative = measured & ~factor.empty
    count = informative.sum(-1).to(residual.dtype)
    # A sentinel such as 3.4e38 is finite, but its square would spoil shared gradients.
    limit = diagonal(factor.lower) * torch.finfo(residual.dtype).max ** 0.25
    absurd = (informative & (residual.abs() > limit)).any(-1)
    residual = residual.masked_fill(absurd.unsqueeze(-1), 0)
    nis = factor.squared_distance(residual).masked_fill(absurd, torch.inf)

    rejected, distance = torch.zeros_like(absurd), nis
    if gate is not None:
        threshold = threshold_of(gate, count, residual.shape[-1])
        rejected = nis > threshold
        distance = torch.where(rejected, threshold, nis)
    log_likelihood = gaussian_log_density(distance, factor.log_determinant(), count)
    return Verdict(residual, informative, nis, log_likelihood, rejected, ~rejected & ~absurd)


def threshold_of(gate: float, count: Tensor, most: int) -> Tensor:
    """The largest NIS that the gate lets in, for `count` coordinates out of at `most` so many."""
    sizes = constant(tuple(range(1, most + 1)), count)
    quantiles = constant(_quantiles(gate, most), count)
    return torch.where(sizes == count.unsqueeze(-1), quantiles, 0).sum(-1)


def temper(
    verdict: Verdict, tails: float, step: Tensor, covariance: Covariance, prior: Covariance
) -> tuple[Tensor, Covariance]:
    """The share of a correction that noise with `tails` degrees of freedom calls for."""
    count, nis = verdict.informative.sum(-1), verdict.nis.where(verdict.accepted, 0)
    trust = ((tails + count.to(nis.dtype)) / (tails + nis)).clamp_max(1)
    return trust[..., None] * step, covariance.scaled(trust) + prior.scaled(1 - trust)


def widened(
    prior: Estimate, joint: Joint, measured: Tensor, floor: Tensor, factor: float
) -> Estimate:
    """The prior with `factor` times the variance in all that an exact measurement would tell.

    The rest is left alone, since a rejection casts no doubt on what the sensor cannot see.
    """
    form = type(prior.covariance)
    exact = joint._replace(noise=form(torch.zeros_like(joint.noise.matrix))).masked(measured)
    explained = matmul(exact.deviations, exact.condition(floor).gain.mT)
    extra = form.of_points(math.sqrt(factor - 1) * explained, joint.weights)
    return Estimate(prior.mean, (prior.covariance + extra).compact())


def trouble_of(verdict: Verdict, factor: Factor, sensor: Transform, joint: Joint) -> status.Trouble:
    coarse = diagonal(factor.lower) < 2 * sensor.target.resolution(joint.mean.detach())
    is_exact = (joint.noise.variance() <= 0).any(-1) & (sensor.additive and not sensor.augmented)
    return [
        (status.INDEFINITE, factor.indefinite),
        (status.SINGULAR_INNOVATION, factor.empty.any(-1)),
        (status.BELOW_RESOLUTION, (verdict.informative & coarse).any(-1)),
        (status.NON_FINITE, ~verdict.accepted & ~verdict.rejected),
        (status.EXACT_SENSOR, is_exact),
    ]


def gaussian_log_density(distance: Tensor, log_determinant: Tensor, count: Tensor) -> Tensor:
    """From the squared Mahalanobis `distance` in `count` dimensions."""
    return -0.5 * (distance + log_determinant + count * math.log(2 * math.pi))


@cached
def _quantiles(gate: float, dim: int) -> tuple[float, ...]:
    """The χ² quantiles at `gate`, for 1 to `dim` degrees of freedom."""
    return tuple(float(chdtri(size, 1 - gate)) for size in range(1, dim + 1))
