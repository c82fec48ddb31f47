"""The joint Gaussian of a state and its image under a model: steps 1 and 2 of Algorithms 1 and 2.

Prediction takes its marginal. Correction and smoothing condition the state on the image.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._core.tensor import constant, matmul
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.system import Estimate, Transform
from torch_riukf.filtering.noise import NoiseTerms, added_at, on_its_own
from torch_riukf.filtering.validation.shapes import Inputs
from torch_riukf.unscented.forms import Covariance, DenseCovariance, Regression, SqrtCovariance
from torch_riukf.unscented.karcher import weighted_mean
from torch_riukf.unscented.linalg import Factor, diagonal, factorize
from torch_riukf.unscented.moments import transport_matrix
from torch_riukf.unscented.transform import draw, place
from torch_riukf.unscented.weights import Weights


class Joint(NamedTuple):
    """Weighted pairs of tangent vectors, and the noise that is added to the second of each."""

    mean: Tensor  # of the image
    offsets: Tensor  # cᵢ at the state's mean, (*batch, N, n)
    deviations: Tensor  # dᵢ at the image's mean, (*batch, N, m)
    weights: Weights
    spread: Covariance  # Σ wᵢ dᵢdᵢᵀ
    noise: Covariance
    trouble: status.Trouble

    def covariance(self) -> Covariance:
        """Of the image: Σ wᵢ dᵢdᵢᵀ + R."""
        return self.spread + self.noise

    def masked(self, measured: Tensor) -> "Joint":
        """The joint in which the image's other coordinates say nothing about the state."""
        deviations = torch.where(measured.unsqueeze(-2), self.deviations, 0)
        return self._replace(deviations=deviations, noise=self.noise.masked(measured))

    def condition(self, floor: Tensor) -> Regression:
        """The gain K = P_xy P_yy⁻¹, and the covariance P − K P_yy Kᵀ that the state is left with.

        Where the image has no noise of its own, a variance under `floor` is rounding error.
        """
        floor = floor.masked_fill(self.noise.variance() > 0, 0)
        return self.noise.regress(self.offsets, self.deviations, self.weights, self.noise, floor)

    def meeting(self, *trouble: tuple[int, Tensor]) -> "Joint":
        return self._replace(trouble=[*self.trouble, *trouble])


def propagate(
    transform: Transform, estimate: Estimate, u: Inputs, predicted: Joint | None = None
) -> Joint:
    """The joint of `estimate` and its image. A `predicted` joint lends its points to it."""
    noise = transform.calls.noise(estimate.mean, u)
    if noise is not None and not transform.additive:
        return _augmented(transform, estimate, u, noise)
    if noise is not None and transform.augmented:
        return _augmented_addition(transform, estimate, u, noise)
    if transform.is_identity:
        joint = identity(estimate)
    elif predicted is not None:
        joint = _through(transform, estimate, u, predicted.deviations, predicted.weights)
    else:
        factor = estimate.covariance.factor()  # P = L Lᵀ
        offsets, weights = draw(transform.sigma, factor.lower, transform.centered)  # cᵢ = L ξᵢ
        joint = _through(transform, estimate, u, offsets, weights)
        joint = joint.meeting(*_trouble_of(factor, estimate))
    return joint if noise is None else _add_noise(transform, joint, noise)


def _through(
    transform: Transform,
    estimate: Estimate,
    u: Inputs,
    offsets: Tensor,
    weights: Weights,
    *w: Tensor,
    added: tuple[Tensor, Tensor] | None = None,
) -> Joint:
    """The unscented transform (Definition 4) of the points with the given offsets."""
    source, target, form = transform.source, transform.target, type(estimate.covariance)
    points, wide = place(source, estimate.mean, offsets)  # χᵢ = x̄ ⊕ cᵢ
    images = transform.calls.evaluate(points, u, *w)  # γᵢ = g(χᵢ)
    if added is not None:
        images = target.plus(images, target.transport_coordinates(added[0], images, added[1]))
    # ȳ solves Σ wᵢ (γᵢ ⊖ ȳ) = 0, and dᵢ = γᵢ ⊖ ȳ.
    mean, deviations, lost = weighted_mean(target, images, weights.mean, transform.mean_iterations)
    spread = form.of_points(deviations, weights)

    trouble = [(status.WIDE_SPREAD, wide), (status.MEAN_NOT_CONVERGED, lost)]
    if form is SqrtCovariance and not weights.squares:
        # A root would hide what a negative weight did.
        dense = DenseCovariance.of_points(deviations, weights)
        trouble.append((status.INDEFINITE, dense.factor().indefinite))
    return Joint(mean, offsets, deviations, weights, spread, _no_noise(form, deviations), trouble)


def identity(estimate: Estimate) -> Joint:
    """The joint of a state with itself. The columns of its factor serve as points."""
    factor, covariance = estimate.covariance.factor(), estimate.covariance
    rows = factor.lower.mT
    ones = constant(((1.0,),) * rows.shape[-1], rows)
    noise, trouble = _no_noise(type(covariance), rows), _trouble_of(factor, estimate)
    return Joint(estimate.mean, rows, rows, Weights(ones, ones), covariance, noise, trouble)


def _add_noise(transform: Transform, joint: Joint, noise: NoiseTerms) -> Joint:
    """Proposition 1: move the mean by the noise's, and carry both covariances along."""
    target, form = transform.target, type(joint.spread)
    shift, matrix = added_at(noise, target, joint.mean, transform.calls.noise_name)
    if form is DenseCovariance and transform.has_constant_noise:
        indefinite = (diagonal(matrix) < 0).any(-1)  # `RiUKF` checks it in full, once
    else:
        lower, _, indefinite = factorize(matrix)
        matrix = lower if form is SqrtCovariance else matrix
    joint = joint.meeting((status.INDEFINITE, indefinite))._replace(noise=form(matrix))
    if shift is None:
        return joint
    mean = target.plus(joint.mean, shift)
    if target.flat:
        return joint._replace(mean=mean)
    transport = transport_matrix(target, joint.mean, mean, shift)
    deviations = matmul(joint.deviations, transport.mT)
    spread, noise_there = form.of_points(deviations, joint.weights), joint.noise.mapped(transport)
    return joint._replace(mean=mean, deviations=deviations, spread=spread, noise=noise_there)


def _augmented(transform: Transform, estimate: Estimate, u: Inputs, noise: NoiseTerms) -> Joint:
    """The transform of (x, w) on the product of their manifolds, keeping the state's offsets."""
    space, mean, covariance = on_its_own(noise, transform.calls.noise_name)
    offsets, draws, weights, trouble = _draw_with_noise(transform, estimate, covariance)
    if space is None:
        w = mean + draws.movedim(-2, 0)
    else:
        w, wide = place(space, mean, draws)
        trouble.append((status.WIDE_SPREAD, wide))
    return _through(transform, estimate, u, offsets, weights, w).meeting(*trouble)


def _augmented_addition(
    transform: Transform, estimate: Estimate, u: Inputs, noise: NoiseTerms
) -> Joint:
    """Additive noise by the augmented transform: g(x) ⊕ w, with w given at g(x̄)."""
    at = transform.calls.evaluate(estimate.mean[None], u)[0]
    shift, covariance = added_at(noise, transform.target, at, transform.calls.noise_name)
    offsets, draws, weights, trouble = _draw_with_noise(transform, estimate, covariance)
    w = draws.movedim(-2, 0) if shift is None else shift + draws.movedim(-2, 0)
    return _through(transform, estimate, u, offsets, weights, added=(at, w)).meeting(*trouble)


def _draw_with_noise(
    transform: Transform, estimate: Estimate, covariance: Tensor
) -> tuple[Tensor, Tensor, Weights, status.Trouble]:
    """Offsets for the state and for the noise, drawn together from diag(P, Q)."""
    state, noise = estimate.covariance.factor(), factorize(covariance)
    n, k = state.lower.shape[-1], covariance.shape[-1]
    lower = torch.cat([pad(state.lower, (0, k)), pad(noise.lower, (n, 0))], -2)
    offsets, weights = draw(transform.sigma, lower, transform.centered)
    trouble = [*_trouble_of(state, estimate), (status.INDEFINITE, noise.indefinite)]
    return offsets[..., :n], offsets[..., n:], weights, trouble


def _no_noise(form: type[Covariance], deviations: Tensor) -> Covariance:
    size = deviations.shape[-1]
    return form(deviations.new_zeros(size, size if form is DenseCovariance else 0))


def _trouble_of(factor: Factor, estimate: Estimate) -> status.Trouble:
    """What factorising the estimate's covariance has shown."""
    if isinstance(estimate.covariance, SqrtCovariance):
        return []
    # Each pivot is what is left of a variance, and has the rounding error of the whole. The
    # least eigenvalue can be far below the least pivot, which calls for a wide margin.
    pivots, variances = diagonal(factor.lower).square(), estimate.covariance.variance()
    cancelled = (pivots < variances * (256 * torch.finfo(pivots.dtype).eps)).any(-1)
    return [(status.INDEFINITE, factor.indefinite), (status.NEARLY_SINGULAR, cancelled)]
