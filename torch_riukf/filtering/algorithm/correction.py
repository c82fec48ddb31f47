"""The correction by one measurement: steps 2 and 3 of Algorithms 1 and 2."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.tensor import choose, matmul, matvec
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm import gating
from torch_riukf.filtering.algorithm.joint import Joint, identity, propagate
from torch_riukf.filtering.algorithm.system import Estimate, Transform, Update, move, select
from torch_riukf.filtering.validation.shapes import Inputs
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.forms import Covariance
from torch_riukf.unscented.moments import transport_matrix


class Innovation(NamedTuple):
    """How a measurement of dimension m differed from its prediction.

    Attributes:
        predicted: ŷ, `(*batch, *point_shape)`.
        residual: y ⊖ ŷ, `(*batch, m)`; 0 where nothing was measured.
        covariance: of the residual, `(*batch, m, m)`, for every coordinate.
        nis: the normalised innovation squared over the measured coordinates, `(*batch,)`.
        log_likelihood: its Gaussian log-density, `(*batch,)`; at the gate if it was rejected.
        rejected: whether the gate rejected the measurement, `(*batch,)`.
        measured: which coordinates were measured, `(*batch, m)`.
    """

    predicted: Tensor
    residual: Tensor
    covariance: Tensor
    nis: Tensor
    log_likelihood: Tensor
    rejected: Tensor
    measured: Tensor


Innovations = Innovation | dict[str, Innovation]
"""One sensor's innovation, or those of named sensors."""


def correct(
    sensor: Update, prior: Estimate, y: Tensor, u: Inputs, predicted: Joint | None = None
) -> tuple[Estimate, Innovation, status.Trouble]:
    """The posterior, the innovation and any trouble. NaN in `y` is not measured."""
    transform = sensor.transform
    joint = propagate(transform, prior, u, predicted)  # ŷ, P_yy and P_xy
    residual, measured = _residual(transform.target, y, joint.mean)  # y ⊖ ŷ
    floor = _rounding_floor(transform, prior, joint)
    gain, factor, covariance = joint.masked(measured).condition(floor)  # K, and P − K P_yy Kᵀ
    if predicted is not None and lends_points(transform):
        covariance += predicted.noise  # the points that were lent do not hold Q
    verdict = gating.judge(residual, measured, factor, sensor.gate)
    step = matvec(gain, verdict.residual)  # δ = K (y ⊖ ŷ)
    for _ in range(sensor.iterations - 1):
        step, covariance = _relinearize(transform, prior, y, u, step, covariance)
    if sensor.tails is not None:
        step, covariance = gating.temper(verdict, sensor.tails, step, covariance, prior.covariance)
    posterior = move(transform.source, prior.mean, step, covariance)  # x ⊕ δ, and T P Tᵀ

    # Whether the sensor spoke is decided last, so that a back end can skip a silent one.
    heard = measured.any(-1)
    doubted = prior
    if sensor.recovery is not None:
        wider = gating.widened(prior, joint, measured, floor, sensor.recovery)
        doubted = select(verdict.rejected & verdict.nis.isfinite(), wider, prior)
    posterior = select(heard, select(verdict.accepted, posterior, doubted), prior)
    innovation = Innovation(
        joint.mean,
        residual,
        joint.covariance().dense(),
        verdict.nis,
        torch.where(heard, verdict.log_likelihood, 0),
        torch.where(heard, verdict.rejected, False),
        measured,
    )
    trouble = [*joint.trouble, *gating.trouble_of(verdict, factor, transform, joint)]
    trouble = [(bit, torch.where(heard, where, False)) for bit, where in trouble]
    infinite = y.isinf().flatten(-transform.target.ndim).any(-1)
    return posterior, innovation, [*trouble, (status.NON_FINITE, infinite)]


def lends_points(sensor: Transform) -> bool:
    """Whether the predicted points can go through this sensor in place of fresh ones."""
    return sensor.additive and not sensor.augmented and not sensor.is_identity


def rounding_floor(space: Manifold, point: Tensor) -> Tensor:
    """The variance that a function's rounding errors can reach: it keeps 3/4 of the digits."""
    return space.resolution(point.detach()).square() * torch.finfo(point.dtype).eps ** -0.5


def _residual(space: Manifold, y: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
    """y ⊖ ŷ with zeros for what is missing, and the mask of what is not."""
    y, measured = space.fill_missing(y, predicted.detach())
    return torch.where(measured, space.minus(y, predicted), 0), measured


def _rounding_floor(transform: Transform, prior: Estimate, joint: Joint) -> Tensor:
    """The variance under which a coordinate with no noise shows only rounding error."""
    floor = rounding_floor(transform.target, joint.mean)
    if not lends_points(transform):
        return floor
    # An h that cancels to 0, as a constraint does, still has the rounding errors of its argument.
    # Its slope along a direction with no variance cannot be seen, and is taken to be moderate.
    eps, variance = torch.finfo(floor.dtype).eps, prior.covariance.variance()
    rounding = transform.source.resolution(prior.mean).square() + eps**2 * variance
    return floor + rounding.detach().amax(-1, keepdim=True) * eps**-0.3


def _relinearize(
    transform: Transform, prior: Estimate, y: Tensor, u: Inputs, step: Tensor, last: Covariance
) -> tuple[Tensor, Covariance]:
    """The correction of the prior again, with h replaced by its best line about the posterior.

    This is posterior linearisation. `step` and `last` are in the prior's coordinates.
    """
    state, form = transform.source, type(last)
    guess = move(state, prior.mean, step, last)
    joint, line = propagate(transform, guess, u), identity(prior)
    floor = state.resolution(guess.mean.detach()).square() * 64
    slope, _, misfit = form.regress(
        joint.deviations, joint.offsets, joint.weights, line.noise, floor
    )
    if not state.flat:
        slope = matmul(slope, transport_matrix(state, prior.mean, guess.mean, step))

    line = line._replace(deviations=matmul(line.offsets, slope.mT), noise=misfit + joint.noise)
    residual, measured = _residual(transform.target, y, joint.mean)
    floor = _rounding_floor(transform, prior, joint)
    gain, factor, remainder = line.masked(measured).condition(floor)
    better = matvec(gain, residual + matvec(slope, step))
    # A posterior with no variance along a measured direction cannot show the slope there.
    blind = factor.empty.any(-1)
    matrix = choose(blind, last.compact().matrix, remainder.compact().matrix)
    return choose(blind, step, better), form(matrix)


torch_internals.register_namedtuple(Innovation, serialized_type_name="torch_riukf.Innovation")
