"""Mixtures of Gaussians on a manifold. Their components lie on the last of the batch axes."""

import torch
from torch import Tensor

from torch_riukf._core.tensor import choose, constant
from torch_riukf.filtering.algorithm.system import Estimate
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.karcher import weighted_mean
from torch_riukf.unscented.moments import transport_matrix
from torch_riukf.unscented.weights import Weights

# Probabilities are kept as logarithms, so that a mode which the data has all but ruled out can
# come back. This stands for log 0: it is finite, so sums and gradients stay finite too.
IMPOSSIBLE = -1e30


def log_of(probabilities: Tensor) -> Tensor:
    never = probabilities <= 0
    return probabilities.masked_fill(never, 1).log().masked_fill(never, IMPOSSIBLE)


def normalized(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Log-probabilities along the last axis, and the logarithm of the weights' sum."""
    peak = log_weights.detach().amax(-1, keepdim=True)
    shifted = log_weights - peak
    total = shifted.exp().sum(-1, keepdim=True).log()
    return (shifted - total).clamp_min(IMPOSSIBLE), (peak + total).squeeze(-1)


def collapse(
    space: Manifold, parts: Estimate, weights: Tensor, iterations: int | None
) -> tuple[Estimate, Tensor]:
    """The Gaussian with the moments of a mixture, and where its mean was not found.

    The mean is the Karcher mean x̄, and the covariance is Σ wᵢ (Tᵢ Pᵢ Tᵢᵀ + dᵢdᵢᵀ), with
    dᵢ = xᵢ ⊖ x̄ and the transport Tᵢ from xᵢ to x̄. `weights` `(*batch, modes)` sum to 1.
    """
    axis, form = weights.ndim - 1, type(parts.covariance)
    # The search starts at the heaviest mean, since the others may be half a turn away. Those
    # with no weight are moved there, away from the cut locus and its infinite gradients.
    start = _heaviest(parts.mean, weights).unsqueeze(axis)
    means = choose(weights > 0, parts.mean, start)
    points = torch.cat([start, means], axis).movedim(axis, 0)
    column = torch.nn.functional.pad(weights, (1, 0)).unsqueeze(-1)
    mean, deviations, unsettled = weighted_mean(space, points, column, iterations)

    matrices = choose(weights > 0, parts.covariance.matrix, weights.new_zeros(()))
    covariance, one = form(matrices), constant(((1.0,),), weights)
    if not space.flat:
        covariance = covariance.mapped(transport_matrix(space, means, mean.unsqueeze(axis)))
    spread = form.of_points(deviations[..., 1:, None, :], Weights(one, one))
    terms = (covariance + spread).scaled(weights).matrix.unbind(axis)
    total = sum([form(term) for term in terms[1:]], form(terms[0]))
    return Estimate(mean, total.compact()), unsettled


def _heaviest(means: Tensor, weights: Tensor) -> Tensor:
    (best, *points), (most, *shares) = means.unbind(weights.ndim - 1), weights.detach().unbind(-1)
    for point, share in zip(points, shares, strict=True):
        best, most = choose(share > most, point, best), torch.maximum(share, most)
    return best
