"""What a measurement says about the modes, and the one innovation that stands for theirs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_riukf._core.tensor import choose
from torch_riukf.filtering.algorithm.correction import Innovation
from torch_riukf.filtering.algorithm.gating import threshold_of
from torch_riukf.filtering.algorithm.system import Estimate, Update
from torch_riukf.multimodel.mixture import IMPOSSIBLE, collapse, normalized
from torch_riukf.unscented.forms import DenseCovariance
from torch_riukf.unscented.linalg import factorize


def weigh(
    log_prior: Tensor, sensors: Sequence[Update], innovations: Sequence[Innovation], y: Tensor
) -> tuple[Tensor, Innovation]:
    """Bayes' rule for one sensor's measurement `y`, given each mode's sensor and innovation.

    Returns the log-probabilities `(*batch, modes)` after it, and the mixture's innovation.
    """
    axis = log_prior.ndim - 1
    modes = Innovation(*[torch.stack(field, axis) for field in zip(*innovations, strict=True)])
    # A mode to which the measurement is absurd explains nothing.
    sound = modes.log_likelihood.isfinite()
    believed = (sound & ~modes.rejected & modes.measured.any(-1)).any(-1)
    # Past its gate a mode's likelihood stops falling, which would favour it over one that fits.
    uncapped = torch.stack(list(map(_uncapped, sensors, innovations)), -1)
    scores = choose(believed, uncapped, modes.log_likelihood)
    scores = scores.where(scores.isfinite(), IMPOSSIBLE)
    log_posterior, evidence = normalized(log_prior + scores)
    evidence = evidence.where(sound.any(-1), modes.log_likelihood[..., 0])

    transform = sensors[0].transform
    space, forecasts = (
        transform.target,
        Estimate(modes.predicted, DenseCovariance(modes.covariance)),
    )
    (predicted, covariance), _ = collapse(
        space, forecasts, normalized(log_prior)[0].exp(), transform.mean_iterations
    )
    measured = modes.measured.any(-2)
    filled = space.fill_missing(y, predicted.detach())[0]
    residual = torch.where(measured, space.minus(filled, predicted), 0)
    nis = factorize(covariance.masked(measured).matrix).squared_distance(residual)
    log_likelihood, rejected = evidence.where(measured.any(-1), 0), modes.rejected.all(-1)
    # An outlier to every mode says nothing about which of them holds.
    return choose(believed, log_posterior, log_prior), Innovation(
        predicted, residual, covariance.matrix, nis, log_likelihood, rejected, measured
    )


def _uncapped(sensor: Update, innovation: Innovation) -> Tensor:
    """The log-likelihood as it would be without a gate."""
    if sensor.gate is None:
        return innovation.log_likelihood
    measured, nis = innovation.measured, innovation.nis
    threshold = threshold_of(sensor.gate, measured.sum(-1).to(nis.dtype), measured.shape[-1])
    return innovation.log_likelihood - torch.where(innovation.rejected, nis - threshold, 0) / 2
