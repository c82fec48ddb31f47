"""What to minimise: the surprise of the measurements, or the error against a true state.

Padding and unknown truth count for nothing and give no gradient. A filter that is no longer
finite is not hidden: it makes the loss NaN, though not the gradient of the other sequences.
"""

from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.devices import cached_to_device
from torch_riukf._core.tensor import as_tensor, choose, may_read
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.track import Track
from torch_riukf.manifolds import Euclidean, Manifold
from torch_riukf.metrics import TruthComparison, compare_with_truth

_REDUCTIONS = ("mean", "sum", "none")


def innovation_loss(
    track: Track, lengths: Any = None, *, batch_first: bool = False, reduction: str = "mean"
) -> Tensor:
    """The negative log-likelihood of the measurements. It needs no truth.

    Args:
        track: from `RiUKF`.
        lengths: `(*batch,)`, as given to the filter.
        batch_first: as given to the filter.
        reduction: "mean" over the steps that count, "sum", or "none" for a value per step.
    """
    values = -track.log_likelihood
    if track.keep == "final" and reduction == "mean":
        raise ValueError("a track with keep='final' has no steps to average; use reduction='sum'")
    lengths = None if track.keep == "final" else lengths
    counted = steps_within(values.shape, lengths, batch_first, values.device)
    return _reduce(values, counted, ~values.isfinite(), reduction)


def geodesic_loss(
    track: Track,
    truth: Tensor,
    lengths: Any = None,
    *,
    batch_first: bool = False,
    reduction: str = "mean",
) -> Tensor:
    """The squared distance |truth ⊖ mean|² along the manifold.

    `truth` has the shape of `track.mean`. NaN in it is unknown: per component in a Euclidean
    space, per factor in a product, otherwise the whole point. A step counts if any part is known.
    The other arguments are those of `innovation_loss`.
    """
    found = compare_within(track, truth, lengths, batch_first)
    return _reduce(found.error.square().sum(-1), found.known.any(-1), found.failed, reduction)


def state_loss(
    track: Track,
    truth: Tensor,
    lengths: Any = None,
    *,
    batch_first: bool = False,
    reduction: str = "mean",
) -> Tensor:
    """The negative log-density of the true state under each belief, which trains the covariance
    too. Where only a part of the truth is known, it is that part's marginal density.

    The arguments are those of `geodesic_loss`.
    """
    found = compare_within(track, truth, lengths, batch_first)
    covariance, known = track.covariance, found.known
    failed = found.failed | ~covariance.isfinite().flatten(-2).all(-1)
    # A density leaves out the directions that have no variance.
    marginal = covariance.where(
        known[..., :, None] & known[..., None, :] & ~failed[..., None, None], 0
    )
    belief = Belief(torch.zeros_like(found.error), marginal, manifold=Euclidean(known.shape[-1]))
    return _reduce(-belief.log_prob(found.error), known.any(-1), failed, reduction)


def compare_within(track: Track, truth: Any, lengths: Any, batch_first: bool) -> TruthComparison:
    """Compute the error of a track, with the truth past each sequence's end as unknown."""
    truth = as_tensor(truth, "truth").to(track.mean)
    if truth.shape != track.mean.shape:
        raise ValueError(
            f"truth must be {tuple(track.mean.shape)} like the track's mean, got "
            f"{tuple(truth.shape)}"
        )
    within = steps_within(track.status.shape, lengths, batch_first, truth.device)
    truth = choose(within, truth, truth.new_full((), torch.nan))
    return compare_with_truth(track.final.manifold, track, truth, None)


def known_steps(space: Manifold, truth: Tensor) -> Tensor:
    """Which of the points `truth` have a part that is known."""
    return space.fill_missing(truth, space.origin_like(truth))[1].any(-1)


def steps_within(shape: torch.Size, lengths: Any, batch_first: bool, device: Any) -> Tensor:
    """Which of the steps `shape` lie within their sequence."""
    if lengths is None:
        return torch.ones(shape, dtype=torch.bool, device=device)
    lengths = cached_to_device(as_tensor(lengths, "lengths"), torch.device(device))
    steps, batch = (shape[-1], shape[:-1]) if batch_first else (shape[0], shape[1:])
    sizes = zip(reversed(lengths.shape), reversed(batch), strict=False)
    if lengths.ndim > len(batch) or any(own not in (1, size) for own, size in sizes):
        raise ValueError(
            f"lengths must be {tuple(batch)}, as batch_first={batch_first}, "
            f"got {tuple(lengths.shape)}"
        )
    if lengths.is_floating_point() or (
        may_read(lengths) and bool(((lengths < 0) | (lengths > steps)).any())
    ):
        raise ValueError(f"lengths must be whole numbers from 0 to {steps}, got {lengths.tolist()}")
    within = torch.arange(steps, device=device) < lengths.expand(batch)[..., None]
    return within if batch_first else within.movedim(-1, 0)


def _reduce(values: Tensor, counted: Tensor, failed: Tensor, reduction: str) -> Tensor:
    if reduction not in _REDUCTIONS:
        raise ValueError(f"reduction must be one of {_REDUCTIONS}, got {reduction!r}")
    values = values.where(~failed, torch.nan).where(counted, 0)
    if reduction == "none":
        return values
    return values.sum() if reduction == "sum" else values.sum() / counted.sum().clamp_min(1)
