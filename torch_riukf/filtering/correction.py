"""The correction by one measurement: step 3 of Algorithms 1 and 2, and its robust variants."""

from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor
from torch.utils import _pytree as pytree

from torch_riukf._tensor import (
    any_of,
    choose,
    constant,
    matmul,
    matvec,
    remembered,
    surely_all,
    surely_finite,
)
from torch_riukf.filtering import status
from torch_riukf.filtering.belief import Estimate, gaussian_log_density
from torch_riukf.filtering.joint import Joint, Transform, identity, push, rounding_floor
from torch_riukf.filtering.model import Sensor
from torch_riukf.filtering.shapes import Inputs
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.linalg import diagonal
from torch_riukf.unscented.moments import transport_matrix
from torch_riukf.unscented.spread import Spread


class Innovation(NamedTuple):
    """How a measurement of dimension m differed from its prediction.

    Attributes:
        predicted: ŷ, `(*batch, *point_shape)`.
        residual: y ⊖ ŷ, `(*batch, m)`; 0 where nothing was measured.
        covariance: of the residual, `(*batch, m, m)`, for every coordinate.
        nis: the squared Mahalanobis length of the measured residual, `(*batch,)`.
        log_likelihood: its Gaussian log-density, `(*batch,)`; at the gate if it was rejected.
        rejected: whether the gate turned the measurement away, `(*batch,)`.
        measured: which coordinates were measured, `(*batch, m)`.
    """

    predicted: Tensor
    residual: Tensor
    covariance: Tensor
    nis: Tensor
    log_likelihood: Tensor
    rejected: Tensor
    measured: Tensor


def correct(
    sensor: Sensor,
    transform: Transform,
    prior: Estimate,
    bits: Tensor,
    y: Tensor,
    u: Inputs,
    reused: Joint | None,
) -> tuple[Estimate, Tensor, Innovation]:
    """The posterior, its status bits and the innovation. NaN in `y` is not measured."""
    state, target = transform.source, transform.target
    joint = push(transform, prior, u, reused)
    residual, measured = _residual(target, y, joint.mean)
    resolution = target.resolution(joint.mean.detach())
    gain, factor, spread, marginal = joint.condition(
        _floor(transform, prior, joint, resolution), measured
    )

    informative, pivots = measured, diagonal(factor.lower)
    if factor.empty is not None:
        informative = ~factor.empty if measured is None else measured & ~factor.empty
    count = target.dim if informative is None else informative.sum(-1).to(residual.dtype)
    coarse = _any_among(informative, pivots < 2 * resolution)
    # A sentinel such as 3.4e38 is finite, but its square would spoil shared gradients.
    absurd = _any_among(informative, residual.abs() > pivots * torch.finfo(y.dtype).max ** 0.25)
    usable = residual if absurd is None else residual.masked_fill(absurd.unsqueeze(-1), 0)
    step = matvec(gain, usable)
    nis = factor.whiten(usable.unsqueeze(-2)).square().sum((-2, -1))
    trouble = [
        *joint.trouble,
        (status.INDEFINITE, factor.indefinite),
        (status.SINGULAR_INNOVATION, None if factor.empty is None else factor.empty.any(-1)),
        (status.BELOW_RESOLUTION, coarse),
        (status.NON_FINITE, absurd if sensor.gate is None else None),
    ]

    for _ in range(sensor.iterations - 1):
        step, spread = _relinearized(transform, prior, y, u, step, spread)
    if sensor.tails is not None:
        trust = ((sensor.tails + count) / (sensor.tails + nis)).clamp_max(1)
        step = trust[..., None] * step
        spread = spread.scaled(trust) + prior.spread.scaled(1 - trust)
    posterior = move(state, prior.mean, step, spread)

    if absurd is not None:
        nis, posterior = nis.masked_fill(absurd, torch.inf), select(~absurd, posterior, prior)
    rejected, distance = torch.zeros_like(nis, dtype=torch.bool), nis
    if sensor.gate is not None:
        threshold = _threshold(sensor.gate, target.dim, count, nis)
        rejected = nis > threshold
        distance = torch.where(rejected, threshold, nis)
        posterior = select(~rejected, posterior, prior)
    log_likelihood = gaussian_log_density(distance, factor.log_determinant(), count)
    marked = status.mark(bits, trouble)

    if measured is None:
        measured = torch.ones_like(residual, dtype=torch.bool)
    else:
        # One selection for everything, so that a back end can skip a sensor that is silent.
        heard = measured.any(-1)
        posterior = select(heard, posterior, prior)
        log_likelihood = torch.where(heard, log_likelihood, 0)
        infinite = y.isinf().flatten(-target.ndim).any(-1)
        marked = status.mark(torch.where(heard, marked, bits), [(status.NON_FINITE, infinite)])
        marginal = joint.marginal()
    covariance = marginal.covariance()
    innovation = Innovation(
        joint.mean, residual, covariance, nis, log_likelihood, rejected, measured
    )
    return posterior, marked, innovation


def move(space: Manifold, mean: Tensor, step: Tensor, spread: Spread) -> Estimate:
    """x ⊕ δ, and the covariance carried there: T P Tᵀ."""
    moved = space.plus(mean, step)
    if not space.flat:
        spread = spread.mapped(transport_matrix(space, mean, moved, step))
    return Estimate(moved, spread.form(spread.square()))


def select(condition: Tensor, chosen: Estimate, otherwise: Estimate) -> Estimate:
    """`chosen` for the filters where `condition` holds."""
    matrix = choose(condition, chosen.spread.square(), otherwise.spread.square())
    return Estimate(choose(condition, chosen.mean, otherwise.mean), chosen.spread.form(matrix))


def _residual(space: Manifold, y: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor | None]:
    """y ⊖ ŷ with zeros for what is missing, and the mask of what is not (None for all of it)."""
    if surely_finite(y):
        return space.minus(y, predicted), None
    y, measured = space.fill_missing(y, predicted.detach())
    return torch.where(measured, space.minus(y, predicted), 0), measured


def _floor(transform: Transform, prior: Estimate, joint: Joint, resolution: Tensor) -> Tensor:
    """The variance under which a coordinate with no noise shows only rounding error."""
    floor, sensor = rounding_floor(resolution), transform.model
    is_noisy = joint.noise is not None and surely_all(joint.noise.variance() > 0)
    if is_noisy or sensor._function is None or not sensor.additive or sensor._augment:
        return floor
    # An h that cancels to 0, as a constraint does, still has the rounding errors of its argument.
    # Its slope along a direction with no variance cannot be seen, and is taken to be moderate.
    eps = torch.finfo(floor.dtype).eps
    rounding = transform.source.resolution(prior.mean).square() + eps**2 * prior.spread.variance()
    return floor + rounding.detach().amax(-1, keepdim=True) * eps**-0.3


def _any_among(mask: Tensor | None, conditions: Tensor) -> Tensor | None:
    return any_of(conditions if mask is None else conditions & mask)


def _relinearized(
    transform: Transform, prior: Estimate, y: Tensor, u: Inputs, step: Tensor, spread: Spread
) -> tuple[Tensor, Spread]:
    """The correction of the prior again, with h replaced by its best line about the posterior.

    This is posterior linearisation. `step` and `spread` are in the prior's coordinates.
    """
    state, target = transform.source, transform.target
    guess = move(state, prior.mean, step, spread)
    joint = push(transform, guess, u)
    floor = state.resolution(guess.mean.detach()).square() * 64
    slope, _, misfit, _ = joint.form.regress(
        joint.deviations, joint.offsets, joint.weights, None, floor
    )
    if not state.flat:
        slope = matmul(slope, transport_matrix(state, prior.mean, guess.mean, step))

    line = identity(prior)
    line = line._replace(deviations=matmul(line.offsets, slope.mT), noise=misfit + joint.noise)
    residual, measured = _residual(target, y, joint.mean)
    floor = _floor(transform, prior, joint, target.resolution(joint.mean.detach()))
    gain, factor, remainder, _ = line.condition(floor, measured)
    better = matvec(gain, residual + matvec(slope, step))
    if factor.empty is None:
        return better, remainder
    # A posterior with no variance along a measured direction cannot show the slope there.
    blind = factor.empty.any(-1)
    return choose(blind, step, better), spread.form(
        choose(blind, spread.square(), remainder.square())
    )


def _threshold(gate: float, dim: int, count: Tensor | int, like: Tensor) -> Tensor:
    """The χ² quantile at `gate` for `count` degrees of freedom."""
    sizes = constant(tuple(range(1, dim + 1)), like)
    count = count.unsqueeze(-1) if isinstance(count, Tensor) else count
    return torch.where(sizes == count, constant(_quantiles(gate, dim), like), 0).sum(-1)


@remembered
def _quantiles(gate: float, dim: int) -> tuple[float, ...]:
    return tuple(float(chdtri(size, 1 - gate)) for size in range(1, dim + 1))


pytree._register_namedtuple(Innovation, serialized_type_name="torch_riukf.Innovation")
