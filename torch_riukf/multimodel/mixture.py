"""Mixtures of Gaussians on a manifold. Their components lie on the last of the batch axes."""

import torch
from torch import Tensor

from torch_riukf._core.tensor import choose, constant
from torch_riukf.filtering.algorithm.estimate import Estimate
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.karcher import weighted_mean
from torch_riukf.unscented.moments import transport_matrix
from torch_riukf.unscented.weights import SigmaWeights

# Probabilities are kept as logarithms, so that a mode which the data has all but ruled out can
# come back. This stands for log 0: it is finite, so sums and gradients stay finite too.
LOG_ZERO = -1e30


def safe_log(probabilities: Tensor) -> Tensor:
    """Take the logarithm of probabilities, with `LOG_ZERO` in place of −∞."""
    is_zero = probabilities <= 0
    return probabilities.masked_fill(is_zero, 1).log().masked_fill(is_zero, LOG_ZERO)


def normalize_log_weights(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Normalise log-weights along the last axis. Also return the logarithm of the weights' sum."""
    peak = log_weights.detach().amax(-1, keepdim=True)
    shifted = log_weights - peak
    total = shifted.exp().sum(-1, keepdim=True).log()
    return (shifted - total).clamp_min(LOG_ZERO), (peak + total).squeeze(-1)


def collapse(
    space: Manifold, components: Estimate, weights: Tensor, iterations: int | None
) -> tuple[Estimate, Tensor]:
    """Collapse a mixture into the Gaussian with the same moments (moment matching).

    Also returns the mask of the filters where the search for the mean did not converge.

    The mean is the Karcher mean x̄, and the covariance is Σ wᵢ (Tᵢ Pᵢ Tᵢᵀ + dᵢdᵢᵀ), with
    dᵢ = xᵢ ⊖ x̄ and the transport Tᵢ from xᵢ to x̄. `weights` `(*batch, modes)` sum to 1.
    """
    axis, form = weights.ndim - 1, type(components.covariance)
    # The search starts at the likeliest mean, since the others may be half a turn away. Those
    # with no weight are moved there, away from the cut locus and its infinite gradients.
    start = _most_probable_mean(components.mean, weights).unsqueeze(axis)
    means = choose(weights > 0, components.mean, start)
    points = torch.cat([start, means], axis).movedim(axis, 0)
    column = torch.nn.functional.pad(weights, (1, 0)).unsqueeze(-1)
    mean, deviations, not_converged = weighted_mean(space, points, column, iterations)

    matrices = choose(weights > 0, components.covariance.matrix, weights.new_zeros(()))
    covariance, one = form(matrices), constant(((1.0,),), weights)
    if not space.flat:
        covariance = covariance.mapped(transport_matrix(space, means, mean.unsqueeze(axis)))
    spread = form.of_points(deviations[..., 1:, None, :], SigmaWeights(one, one))
    terms = (covariance + spread).scaled(weights).matrix.unbind(axis)
    total = sum([form(term) for term in terms[1:]], form(terms[0]))
    return Estimate(mean, total.compact()), not_converged


def _most_probable_mean(means: Tensor, weights: Tensor) -> Tensor:
    best, *points = means.unbind(weights.ndim - 1)
    best_weight, *other_weights = weights.detach().unbind(-1)
    for point, weight in zip(points, other_weights, strict=True):
        best = choose(weight > best_weight, point, best)
        best_weight = torch.maximum(weight, best_weight)
    return best
