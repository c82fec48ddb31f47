"""The update of the mode probabilities by a measurement, and the innovation of the mixture."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_riukf._core.tensor import choose
from torch_riukf.filtering.algorithm.estimate import Estimate
from torch_riukf.filtering.algorithm.gating import gate_threshold
from torch_riukf.filtering.innovation import Innovation
from torch_riukf.filtering.specs import SensorSpec
from torch_riukf.multimodel.mixture import LOG_ZERO, collapse, normalize_log_weights
from torch_riukf.unscented.covariance_forms import DenseCovariance
from torch_riukf.unscented.linalg import factorize


def update_mode_probabilities(
    log_prior: Tensor, sensors: Sequence[SensorSpec], innovations: Sequence[Innovation], y: Tensor
) -> tuple[Tensor, Innovation]:
    """Apply Bayes' rule to the modes for one sensor's measurement `y`.

    `sensors` and `innovations` have one item for each mode.

    Returns the log-probabilities `(*batch, modes)` after it, and the mixture's innovation.
    """
    axis = log_prior.ndim - 1
    modes = Innovation(*[torch.stack(field, axis) for field in zip(*innovations, strict=True)])
    # The likelihood is not finite for a mode whose residual is too large to compute with.
    is_valid = modes.log_likelihood.isfinite()
    any_accepted = (is_valid & ~modes.rejected & modes.measured.any(-1)).any(-1)
    # Past its gate a mode's likelihood stops falling, which would favour it over one that fits.
    ungated = torch.stack(list(map(_ungated_log_likelihood, sensors, innovations)), -1)
    log_likelihoods = choose(any_accepted, ungated, modes.log_likelihood)
    log_likelihoods = log_likelihoods.where(log_likelihoods.isfinite(), LOG_ZERO)
    log_posterior, evidence = normalize_log_weights(log_prior + log_likelihoods)
    evidence = evidence.where(is_valid.any(-1), modes.log_likelihood[..., 0])

    model = sensors[0].model
    space = model.target
    predictions = Estimate(modes.predicted, DenseCovariance(modes.covariance))
    (predicted, covariance), _ = collapse(
        space, predictions, normalize_log_weights(log_prior)[0].exp(), model.mean_iterations
    )
    measured = modes.measured.any(-2)
    filled = space.fill_missing(y, predicted.detach())[0]
    residual = torch.where(measured, space.minus(filled, predicted), 0)
    nis = factorize(covariance.masked(measured).matrix).squared_distance(residual)
    log_likelihood, rejected = evidence.where(measured.any(-1), 0), modes.rejected.all(-1)
    # An outlier to every mode says nothing about which of them holds.
    return choose(any_accepted, log_posterior, log_prior), Innovation(
        predicted, residual, covariance.matrix, nis, log_likelihood, rejected, measured
    )


def _ungated_log_likelihood(sensor: SensorSpec, innovation: Innovation) -> Tensor:
    """Compute the log-likelihood as it would be without a gate."""
    if sensor.gate is None:
        return innovation.log_likelihood
    measured, nis = innovation.measured, innovation.nis
    threshold = gate_threshold(sensor.gate, measured.sum(-1).to(nis.dtype), measured.shape[-1])
    return innovation.log_likelihood - torch.where(innovation.rejected, nis - threshold, 0) / 2
