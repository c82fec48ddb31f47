"""The joint Gaussian of a state and a model's output: steps 1 and 2 of Algorithms 1 and 2.

`propagate` computes it by the unscented transform. Prediction takes the marginal of the output.
Correction and smoothing condition the state on the output.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._core.products import matmul
from torch_riukf._core.tensor import constant, surely_all
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.estimate import Estimate
from torch_riukf.filtering.noise import NoiseTerms, additive_noise, nonadditive_noise
from torch_riukf.filtering.safeguards.diagnostics import factorization_flags
from torch_riukf.filtering.specs import ModelSpec
from torch_riukf.filtering.validation.inputs import Inputs
from torch_riukf.unscented.covariance_forms import (
    Covariance,
    DenseCovariance,
    LowRankCovariance,
    SqrtCovariance,
)
from torch_riukf.unscented.kalman_gain import MAX_SEQUENTIAL, Conditional, kalman_gain, whiten_joint
from torch_riukf.unscented.karcher import weighted_mean
from torch_riukf.unscented.linalg import CholeskyFactor, diagonal, factorize
from torch_riukf.unscented.moments import transport_matrix
from torch_riukf.unscented.point_space import PointConditional, condition_on_points
from torch_riukf.unscented.transform import place_sigma_points, sigma_offsets
from torch_riukf.unscented.weights import SigmaWeights


class Joint(NamedTuple):
    """The joint Gaussian of a state and an output, held as N weighted pairs of tangent vectors.

    The `noise` is added to the output, which is the second vector of each pair.
    """

    mean: Tensor  # ȳ, the mean of the output
    offsets: Tensor  # cᵢ at the state's mean, (*batch, N, n)
    deviations: Tensor  # dᵢ at the output's mean, (*batch, N, m)
    weights: SigmaWeights
    form: type[Covariance]  # of the state's covariance
    noise: Covariance  # Q or R, if it is additive
    flags: status.StatusFlags
    spread: Covariance | None = None  # Σ wᵢ dᵢdᵢᵀ, if it is known without the sum

    def covariance(self) -> Covariance:
        """Compute the covariance of the output, Σ wᵢ dᵢdᵢᵀ + R, in the form of the noise."""
        spread = self.spread or type(self.noise).of_points(self.deviations, self.weights)
        return spread + self.noise

    def masked(self, measured: Tensor) -> "Joint":
        """Return the joint in which only the `measured` output coordinates depend on the state."""
        if surely_all(measured):
            return self
        deviations = torch.where(measured.unsqueeze(-2), self.deviations, 0)
        return self._replace(deviations=deviations, noise=self.noise.masked(measured), spread=None)

    def with_flags(self, *flags: tuple[int, Tensor]) -> "Joint":
        return self._replace(flags=[*self.flags, *flags])

    def condition(self, floor: Callable[[], Tensor]) -> Conditional | PointConditional:
        """Compute the Kalman gain K, the Cholesky factor of P_yy, and P − K P_yy Kᵀ.

        In an output coordinate with no noise of its own, a variance under `floor()` `(*batch, m)`
        counts as rounding error and gets no gain.
        """
        points, least = (self.offsets, self.deviations, self.weights), self._floor(floor)
        if isinstance(self.noise, LowRankCovariance):
            return condition_on_points(*points, self.noise, least, self.form)
        return kalman_gain(*points, self.noise, least)

    def whiten(
        self, floor: Callable[[], Tensor]
    ) -> tuple[CholeskyFactor, Tensor, Covariance | None]:
        """Apply `whiten_joint`, for an output that is a state. `floor` is as in `condition`."""
        least = self._floor(floor)
        return whiten_joint(self.offsets, self.deviations, self.weights, self.noise, least)

    def _floor(self, floor: Callable[[], Tensor]) -> Tensor:
        has_noise = self.noise.variance() > 0
        return (
            constant(0.0, self.mean) if surely_all(has_noise) else floor().masked_fill(has_noise, 0)
        )


def propagate(
    model: ModelSpec, estimate: Estimate, u: Inputs, predicted: Joint | None = None
) -> Joint:
    """Pass `estimate` through `model`, and return the joint of the state and the output.

    If the `predicted` joint is given, its sigma points are reused where the model allows that.
    """
    noise = model.calls.noise(estimate.mean, u, model.has_diagonal_noise)
    if noise is not None and not model.additive:
        return _augmented_transform(model, estimate, u, noise)
    if noise is not None and model.augmented:
        return _augmented_additive_transform(model, estimate, u, noise.dense())
    if model.is_identity:
        joint = identity_joint(estimate)
    elif predicted is not None:
        joint = _unscented_transform(model, estimate, u, predicted.deviations, predicted.weights)
    else:
        factor = estimate.covariance.factor()  # P = L Lᵀ
        offsets, weights = sigma_offsets(model.sigma, factor.lower, model.centered)  # cᵢ = L ξᵢ
        joint = _unscented_transform(model, estimate, u, offsets, weights)
        joint = joint.with_flags(*factorization_flags(factor, estimate))
    return joint if noise is None else _add_noise(model, joint, noise)


def _unscented_transform(
    model: ModelSpec,
    estimate: Estimate,
    u: Inputs,
    offsets: Tensor,
    weights: SigmaWeights,
    *w: Tensor,
    additive: tuple[Tensor, Tensor] | None = None,
) -> Joint:
    """Apply the unscented transform (Definition 4) to the sigma points at `offsets`.

    `w` is the noise argument of a model that is not additive. `additive` is a reference point and
    noise vectors there, which are transported to the outputs and added to them.
    """
    source, target, form = model.source, model.target, type(estimate.covariance)
    points, too_wide = place_sigma_points(source, estimate.mean, offsets)  # χᵢ = x̄ ⊕ cᵢ
    outputs = model.calls.evaluate(points, u, *w)  # γᵢ = g(χᵢ)
    if additive is not None:
        reference, noise = additive
        outputs = target.plus(outputs, target.transport_coordinates(reference, outputs, noise))
    # ȳ solves Σ wᵢ (γᵢ ⊖ ȳ) = 0, and dᵢ = γᵢ ⊖ ȳ.
    mean, deviations, not_converged = weighted_mean(
        target, outputs, weights.mean, model.mean_iterations
    )
    flags = [(status.WIDE_SPREAD, too_wide), (status.MEAN_NOT_CONVERGED, not_converged)]
    if form is SqrtCovariance and not weights.squares:
        # The square-root form would hide an indefinite result of a negative weight.
        dense = DenseCovariance.of_points(deviations, weights)
        flags.append((status.INDEFINITE, dense.factor().indefinite))
    return Joint(mean, offsets, deviations, weights, form, zero_noise(form, deviations), flags)


def identity_joint(estimate: Estimate) -> Joint:
    """Return the joint of a state with itself. The columns of its factor serve as sigma points."""
    factor, covariance = estimate.covariance.factor(), estimate.covariance
    rows = factor.lower.mT
    ones = constant(((1.0,),) * rows.shape[-1], rows)
    form, weights = type(covariance), SigmaWeights(ones, ones, is_uniform=True)
    noise, flags = zero_noise(form, rows), factorization_flags(factor, estimate)
    return Joint(estimate.mean, rows, rows, weights, form, noise, flags, covariance)


def _add_noise(model: ModelSpec, joint: Joint, noise: NoiseTerms) -> Joint:
    """Add noise to the output of a joint (Proposition 1).

    A noise mean moves the output's mean, and both covariances are then transported to the new mean.
    """
    target, form = model.target, joint.form
    shift, matrix = additive_noise(noise, target, joint.mean, model.calls.noise_name)
    if noise.is_diagonal:
        # Beyond a few coordinates, it pays to work in the space of the points.
        is_wide = (
            target.dim > max(len(joint.weights.mean), MAX_SEQUENTIAL) and joint.weights.squares
        )
        added = (LowRankCovariance if is_wide else form).of_variances(matrix)
        indefinite = (matrix < 0).any(-1)
    elif form is DenseCovariance and model.has_constant_noise:
        added, indefinite = form(matrix), (diagonal(matrix) < 0).any(-1)  # `RiUKF` checks the rest
    else:
        lower, _, indefinite = factorize(matrix)
        added = form(lower if form is SqrtCovariance else matrix)
    joint = joint._replace(noise=added, flags=[*joint.flags, (status.INDEFINITE, indefinite)])
    if shift is None:
        return joint
    mean = target.plus(joint.mean, shift)
    if target.flat:
        return joint._replace(mean=mean)
    transport = transport_matrix(target, joint.mean, mean, shift)
    deviations = matmul(joint.deviations, transport.mT)
    added = (form.of_variances(matrix) if noise.is_diagonal else added).mapped(transport)
    return joint._replace(mean=mean, deviations=deviations, noise=added, spread=None)


def _augmented_transform(
    model: ModelSpec, estimate: Estimate, u: Inputs, noise: NoiseTerms
) -> Joint:
    """Transform the state and the noise (x, w) together, on the product of their manifolds.

    The joint keeps only the state's part of the offsets.
    """
    space, mean, covariance = nonadditive_noise(noise, model.calls.noise_name)
    offsets, noise_offsets, weights, flags = _draw_with_noise(model, estimate, covariance)
    if space is None:
        w = mean + noise_offsets.movedim(-2, 0)
    else:
        w, too_wide = place_sigma_points(space, mean, noise_offsets)
        flags.append((status.WIDE_SPREAD, too_wide))
    return _unscented_transform(model, estimate, u, offsets, weights, w).with_flags(*flags)


def _augmented_additive_transform(
    model: ModelSpec, estimate: Estimate, u: Inputs, noise: NoiseTerms
) -> Joint:
    """Apply the augmented transform to additive noise: g(x) ⊕ w, with w given at g(x̄)."""
    reference = model.calls.evaluate(estimate.mean[None], u)[0]
    shift, covariance = additive_noise(noise, model.target, reference, model.calls.noise_name)
    offsets, noise_offsets, weights, flags = _draw_with_noise(model, estimate, covariance)
    w = noise_offsets.movedim(-2, 0) if shift is None else shift + noise_offsets.movedim(-2, 0)
    joint = _unscented_transform(model, estimate, u, offsets, weights, additive=(reference, w))
    return joint.with_flags(*flags)


def _draw_with_noise(
    model: ModelSpec, estimate: Estimate, covariance: Tensor
) -> tuple[Tensor, Tensor, SigmaWeights, status.StatusFlags]:
    """Draw the sigma points' offsets for the state and the noise together, from diag(P, Q)."""
    state, noise = estimate.covariance.factor(), factorize(covariance)
    n, k = state.lower.shape[-1], covariance.shape[-1]
    lower = torch.cat([pad(state.lower, (0, k)), pad(noise.lower, (n, 0))], -2)
    offsets, weights = sigma_offsets(model.sigma, lower, model.centered)
    flags = [*factorization_flags(state, estimate), (status.INDEFINITE, noise.indefinite)]
    return offsets[..., :n], offsets[..., n:], weights, flags


def zero_noise(form: type[Covariance], deviations: Tensor) -> Covariance:
    size = deviations.shape[-1]
    return form(constant(0.0, deviations).expand(size, size if form is DenseCovariance else 0))
