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
    rate: Tensor  # 1 over the number of steps in which that change turns round
    bend: Tensor  # the share by which that change itself changes in one step, from `rate` to 1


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

    at = _first_lag_with_signal(first)
    change = (first.sqrt() / steps).gather(0, at)[0]
    curvature = (second.sqrt() / steps**2).gather(0, _first_lag_with_signal(second))[0]
    # Successive changes have a correlation of one half where the two mean squares are equal.
    has_turned = (second >= first) & (steps >= steps.gather(0, at))
    has_turned[-1] = True
    rate = 1 / steps.gather(0, has_turned.int().argmax(0, keepdim=True))[0]
    noise = (second[0].where(second[0] > 0, first[0]) / 6).sqrt()
    bend = torch.fmax((curvature / change).clamp_max(1), rate)
    noise, change = (each.where(each > 0, math.nan) for each in (noise, change))
    return SignalScales(noise, change, rate, bend)


def _first_lag_with_signal(squares: Tensor) -> Tensor:
    """Find where mean squares `(lags, m)` have grown well past the noise, which all lags share."""
    has_signal = squares >= torch.minimum(3 * squares[0], 0.7 * squares.nan_to_num().amax(0))
    return has_signal.int().argmax(0, keepdim=True)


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
