"""The joint Gaussian of a state and its image under a model: steps 1 and 2 of Algorithms 1 and 2.

Prediction takes its marginal. Correction and smoothing condition the state on the image.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._tensor import any_of, constant, matmul
from torch_riukf.filtering import status
from torch_riukf.filtering.belief import Estimate
from torch_riukf.filtering.model import Model
from torch_riukf.filtering.noise import Noise, added_at, on_its_own
from torch_riukf.filtering.shapes import Inputs
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.comparison import same_geometry
from torch_riukf.sigma import SigmaSet
from torch_riukf.unscented.karcher import center
from torch_riukf.unscented.linalg import diagonal, factorize
from torch_riukf.unscented.moments import transport_matrix
from torch_riukf.unscented.spread import Regression, Root, Spread
from torch_riukf.unscented.transform import draw, place
from torch_riukf.unscented.weights import Weights


class Transform(NamedTuple):
    """A model, with what the cell has settled about how points go through it."""

    model: Model
    source: Manifold
    target: Manifold
    sigma: SigmaSet
    mean_iterations: int | None
    centered: bool


class Joint(NamedTuple):
    """Weighted pairs of tangent vectors, and the noise that is added to the second of each."""

    form: type[Spread]
    mean: Tensor  # of the image
    offsets: Tensor  # cᵢ at the state's mean, (*batch, N, n)
    deviations: Tensor  # dᵢ at the image's mean, (*batch, N, m)
    weights: Weights
    trouble: status.Trouble
    noise: Spread | None = None
    known: Spread | None = None  # Σ wᵢ dᵢdᵢᵀ, where it takes no sum
    unseen: Spread | None = None  # the state's covariance that the offsets do not hold

    def marginal(self) -> Spread:
        """The covariance of the image: Σ wᵢ dᵢdᵢᵀ + R."""
        spread = self.known or self.form.of_points(self.deviations, self.weights)
        return spread + self.noise

    def condition(self, floor: Tensor, measured: Tensor | None = None) -> Regression:
        """The gain K, and the state's covariance once the `measured` coordinates are known.

        Where the image has no noise of its own, a variance under `floor` is rounding error.
        """
        deviations, noise = self.deviations, self.noise
        if measured is not None:
            deviations = torch.where(measured.unsqueeze(-2), deviations, 0)
            noise = (noise or self.form(torch.diag_embed(torch.zeros_like(floor)))).masked(measured)
        if noise is not None:
            floor = floor.masked_fill(noise.variance() > 0, 0)
        fit = self.form.regress(self.offsets, deviations, self.weights, noise, floor)
        return fit._replace(remainder=fit.remainder + self.unseen)


def rounding_floor(resolution: Tensor) -> Tensor:
    """The variance that a function's rounding errors can reach: it keeps 3/4 of the digits."""
    return resolution.square() * torch.finfo(resolution.dtype).eps ** -0.5


def push(transform: Transform, estimate: Estimate, u: Inputs, reused: Joint | None = None) -> Joint:
    """The joint of `estimate` and its image. `reused` lends its images as the sigma points."""
    model = transform.model
    noise = model._noise_at(estimate.mean, u)
    if noise is not None and not model.additive:
        return _augmented(transform, estimate, u, noise)
    if noise is not None and model._augment:
        return _augmented_addition(transform, estimate, u, noise)
    if model._function is None and same_geometry(transform.source, transform.target):
        joint = identity(estimate)
    elif reused is not None:
        offsets = reused.deviations
        joint = _through(transform, estimate, u, offsets, reused.weights, [])
        joint = joint._replace(unseen=reused.noise)
    else:
        factor = estimate.spread.factor()
        offsets, weights = draw(transform.sigma, factor.lower, transform.centered)
        joint = _through(transform, estimate, u, offsets, weights, [factor.indefinite])
    return joint if noise is None else _add_noise(transform, joint, noise)


def identity(estimate: Estimate) -> Joint:
    """The joint of a state with itself. The columns of its factor serve as points."""
    factor = estimate.spread.factor()
    rows = factor.lower.mT
    ones = constant(((1.0,),) * rows.shape[-1], rows)
    form, trouble = estimate.spread.form, [(status.INDEFINITE, factor.indefinite)]
    return Joint(
        form, estimate.mean, rows, rows, Weights(ones, ones), trouble, known=estimate.spread
    )


def _through(
    transform: Transform,
    estimate: Estimate,
    u: Inputs,
    offsets: Tensor,
    weights: Weights,
    indefinite: list[Tensor | None],
    *w: Tensor,
    added: tuple[Tensor, Tensor] | None = None,
) -> Joint:
    """χᵢ = x̄ ⊕ cᵢ and γᵢ = g(χᵢ), then their Karcher mean and the deviations from it."""
    model, source, target = transform.model, transform.source, transform.target
    points, wide = place(source, estimate.mean, offsets)
    images = model._evaluate(points, tuple(points.shape[: -source.ndim]), target, u, *w)
    if added is not None:
        at, noise = added
        images = target.plus(images, target.transport_coordinates(at, images, noise))
    mean, deviations, unsettled = center(target, images, weights.mean, transform.mean_iterations)
    if estimate.spread.form is Root and not weights.squares:
        # A root would hide what a negative weight did.
        indefinite = [*indefinite, Spread.of_points(deviations, weights).factor().indefinite]
    trouble = [(status.INDEFINITE, flag) for flag in indefinite]
    trouble += [(status.WIDE_SPREAD, wide), (status.MEAN_NOT_CONVERGED, unsettled)]
    return Joint(estimate.spread.form, mean, offsets, deviations, weights, trouble)


def _add_noise(transform: Transform, joint: Joint, noise: Noise) -> Joint:
    """Proposition 1: move the mean by the noise's, and carry both covariances along."""
    model, target = transform.model, transform.target
    shift, covariance = added_at(noise, target, joint.mean, model._noise_name)
    spread = Spread(covariance)
    if joint.form is Root or model.noise_function is not None:
        lower, _, indefinite = spread.factor()
        spread = Root(lower) if joint.form is Root else spread
    else:
        # `RiUKF` checks constant noise in full, once.
        indefinite = any_of(diagonal(covariance) < 0)
    joint = joint._replace(noise=spread, trouble=[*joint.trouble, (status.INDEFINITE, indefinite)])
    if shift is None:
        return joint
    mean = target.plus(joint.mean, shift)
    if target.flat:
        return joint._replace(mean=mean)
    transport = transport_matrix(target, joint.mean, mean, shift)
    deviations = matmul(joint.deviations, transport.mT)
    return joint._replace(
        mean=mean, deviations=deviations, noise=spread.mapped(transport), known=None
    )


def _draw_with_noise(
    transform: Transform, estimate: Estimate, covariance: Tensor
) -> tuple[Tensor, Tensor, Weights, list[Tensor | None]]:
    """Offsets for the state and for the noise, drawn together from diag(P, Q)."""
    state, noise = estimate.spread.factor(), factorize(covariance)
    *batch, n, _ = state.lower.shape
    k = covariance.shape[-1]
    blocks = [pad(state.lower, (0, k)), pad(noise.lower, (n, 0)).expand(*batch, k, n + k)]
    offsets, weights = draw(transform.sigma, torch.cat(blocks, -2), transform.centered)
    return offsets[..., :n], offsets[..., n:], weights, [state.indefinite, noise.indefinite]


def _augmented(transform: Transform, estimate: Estimate, u: Inputs, noise: Noise) -> Joint:
    """The transform of (x, w) on the product of their manifolds, keeping the state's offsets."""
    batch = tuple(estimate.spread.matrix.shape[:-2])
    space, mean, covariance = on_its_own(noise, estimate.mean, batch, transform.model._noise_name)
    offsets, draws, weights, indefinite = _draw_with_noise(transform, estimate, covariance)
    w, wide = (mean + draws.movedim(-2, 0), None) if space is None else place(space, mean, draws)
    joint = _through(transform, estimate, u, offsets, weights, indefinite, w)
    return joint._replace(trouble=[*joint.trouble, (status.WIDE_SPREAD, wide)])


def _augmented_addition(transform: Transform, estimate: Estimate, u: Inputs, noise: Noise) -> Joint:
    """Additive noise by the augmented transform: g(x) ⊕ w, with w given at g(x̄)."""
    leading = (1, *estimate.spread.matrix.shape[:-2])
    at = transform.model._evaluate(estimate.mean[None], leading, transform.target, u)[0]
    shift, covariance = added_at(noise, transform.target, at, transform.model._noise_name)
    offsets, draws, weights, indefinite = _draw_with_noise(transform, estimate, covariance)
    w = draws.movedim(-2, 0) if shift is None else shift + draws.movedim(-2, 0)
    return _through(transform, estimate, u, offsets, weights, indefinite, added=(at, w))
