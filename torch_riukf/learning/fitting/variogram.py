"""The noise of a measured signal and how fast it changes, from its changes over several lags."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf.learning.embedding import Sizes
from torch_riukf.manifolds import Manifold


class SignalScales(NamedTuple):
    """Typical sizes for each coordinate of a signal, in its own units. NaN is unknown."""

    noise: Tensor
    change: Tensor  # in one step
    rate: Tensor  # the share by which that change itself changes in one step, up to 1


def signal_scales(space: Manifold, recordings: Sequence[Tensor]) -> SignalScales:
    """Estimate the scales from points `(T, B, *point_shape)`, in which NaN is not measured."""
    longest = max(len(each) for each in recordings)
    gap = _typical_gap(recordings)
    lags = [gap << k for k in range(12) if gap << k <= max(longest // 4, gap)]
    firsts = [[_differences(space, each, lag) for each in recordings] for lag in lags]
    first = torch.stack([_mean_square(space, each) for each in firsts])
    second = torch.stack(
        [
            _mean_square(space, [d[lag:] - d[:-lag] for d in ds])
            for lag, ds in zip(lags, firsts, strict=True)
        ]
    )
    steps = first.new_tensor(lags)[:, None].expand_as(first)

    # Noise adds the same at every lag. The signal shows once the changes have grown well past that.
    has_signal = first >= torch.minimum(3 * first[0], 0.7 * first.nan_to_num().amax(0))
    at = has_signal.int().argmax(0, keepdim=True)
    change = (first.gather(0, at).sqrt() / steps.gather(0, at))[0]
    # Successive changes have a correlation of one half where the two mean squares are equal.
    has_turned = (second >= first) & (steps >= steps.gather(0, at))
    has_turned[-1] = True
    rate = 1 / steps.gather(0, has_turned.int().argmax(0, keepdim=True))[0]
    noise = (second[0].where(second[0] > 0, first[0]) / 6).sqrt()
    return SignalScales(noise.where(noise > 0, math.nan), change.where(change > 0, math.nan), rate)


def _typical_gap(recordings: Sequence[Tensor]) -> int:
    """Return the median number of steps from one measurement to the next."""
    measured = [
        each.isfinite().flatten(2).any(-1).T.flatten().nonzero()[:, 0] for each in recordings
    ]
    gaps = torch.cat([steps.diff() for steps in measured])
    return int(gaps.median()) if len(gaps) else 1


def _differences(space: Manifold, points: Tensor, lag: int) -> Tensor:
    """Compute the changes over `lag` steps, with NaN where either end is not measured."""
    filled, measured = space.fill_missing(points, space.origin_like(points))
    return space.minus(filled[lag:], filled[:-lag]).where(
        measured[lag:] & measured[:-lag], math.nan
    )


def _mean_square(space: Manifold, parts: list[Tensor]) -> Tensor:
    """Average the squares for each coordinate. Those of a sphere share one value."""
    squares = torch.cat([part.flatten(0, 1) for part in parts]).square().nanmean(0)
    blocks = squares.split(list(Sizes.of(space).blocks))
    return torch.cat([block.nanmean().expand_as(block) for block in blocks])
