"""Errors and consistency over time."""

import math
from collections.abc import Sequence
from typing import Any

import geoopt
import numpy as np
import torch
from matplotlib import ticker
from matplotlib.axes import Axes
from torch import Tensor

from torch_riukf import metrics
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.track import Track
from torch_riukf.manifolds import Manifold, Product
from torch_riukf.plot import _common as common


def errors(
    manifold: geoopt.Manifold,
    estimate: Track | Belief,
    truth: Tensor,
    part: metrics.Part = None,
    *,
    time: Any = None,
    names: Sequence[str] | None = None,
    scale: float | Sequence[float] = 1.0,
    sigmas: float = 3.0,
    label: str = "error",
    axes: Any = None,
) -> list[Axes]:
    """truth ⊖ mean along each tangent coordinate, within the band of ±`sigmas` σ.

    Args:
        truth: `(T, *point_shape)`, with NaN where it is not known.
        part: which coordinates, as in `rk.metrics`.
        time: `(T,)` seconds. By default the steps are counted.
        names: one for each coordinate.
        scale: a factor for all coordinates or for each, such as 180/π for degrees.
        axes: one for each coordinate.
    """
    space, beliefs = common.one_track(manifold, estimate)
    picked = metrics.coordinates_of(space, part)
    truth = common.points_in_time(space, truth, "truth")
    names = [_coordinate_names(space)[index] for index in picked] if names is None else names
    given = None if axes is None else list(np.ravel(axes))
    factors = np.ravel(scale) if np.ndim(scale) else np.full(len(picked), scale)
    for name, values in (("names", names), ("scale", factors), ("axes", given)):
        if values is not None and len(values) != len(picked):
            raise ValueError(f"{name} needs {len(picked)}, one per coordinate, got {len(values)}")
    offsets = metrics.error(space, beliefs, truth, picked).numpy() * factors
    bands = sigmas * beliefs.std[:, picked].numpy() * np.abs(factors)
    times, time_label = common.time_axis(time, len(offsets))

    panels = _grid(len(picked)) if given is None else given
    for ax, name, offset, band in zip(panels, names, offsets.T, bands.T, strict=True):
        before = ax.get_ylim()[1] if ax.has_data() else 0.0
        (line,) = ax.plot(times, offset, linewidth=0.9, label=label, marker=_marker(offset))
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.18, "linewidth": 0}
        ax.fill_between(times, -band, band, label=None if before else f"±{sigmas:g}σ", **shade)
        # Every error stays in view, but a wide band at the start does not flatten the rest.
        reach = max(_quantile(np.abs(offset), 1), _quantile(band, 0.85))
        if limit := max(before, 1.15 * reach):
            ax.set_ylim(-limit, limit)
        ax.set_ylabel(name)
        ax.margins(x=0)
        common.tidy(ax)
        place = ax.get_subplotspec()
        if ax is panels[-1] or place is None or place.is_last_row():
            ax.set_xlabel(time_label)
            ax.tick_params(labelbottom=True)
    common.legend(panels[0])
    return panels


def consistency(
    scores: Tensor,
    dof: int | Tensor,
    *,
    time: Any = None,
    confidence: float = 0.95,
    label: str = "mean score",
    ax: Axes | None = None,
) -> Axes:
    """The NEES or NIS per dimension, averaged over runs, with the χ² band of a consistent filter.

    Above the band the filter is overconfident. Below it, the covariance is too large.

    Args:
        scores: `(T, *runs)` from `metrics.nees` or `metrics.nis`, not divided by the dimension.
            NaN is left out.
        dof: the number of coordinates behind each score: a number, or a tensor like `scores`
            such as `innovation.measured.sum(-1)`.
    """
    scores, counts = common.as_double(scores, "scores"), common.as_double(dof, "dof")
    if scores.ndim == 0 or counts.shape not in ((), scores.shape):
        raise ValueError(
            f"scores must be (T, *runs) and dof a number or of that shape, got "
            f"{tuple(scores.shape)} and {tuple(counts.shape)}"
        )
    times, time_label = common.time_axis(time, len(scores))
    degrees = torch.where(scores.isnan(), 0, counts).reshape(len(scores), -1).sum(1)
    scored = degrees > 0
    if not bool(scored.any()):
        raise ValueError("there is nothing to draw: every score is NaN, or dof is 0")
    mean = (scores.reshape(len(scores), -1).nansum(1) / degrees)[scored]
    low, high = metrics.chi2_bounds(degrees[scored], 1, confidence, per_dimension=True)
    times = times[scored.numpy()]

    ax = ax or common.new_axes((8, 3.2))[0, 0]
    # A line would make up scores across a gap.
    style = "-" if len(times) > 1 and bool(scored.all()) else "."
    ax.plot(times, mean.numpy(), style, linewidth=1, markersize=4, label=label)
    band = f"{100 * confidence:g}% of honest filters"
    ax.fill_between(times, low.numpy(), high.numpy(), color="0.85", linewidth=0, label=band)
    ax.axhline(1, color="0.45", linewidth=0.8, zorder=1.5)
    ax.set(yscale="log", xlabel=time_label, ylabel="score per dimension")
    decades = np.ptp(np.log10(ax.get_ylim()))
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if 0.7 < decades < 3 else (1,)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("" if decades > 0.7 else "{x:g}")
    ax.margins(x=0)
    common.tidy(ax)
    common.legend(ax)
    return ax


def _coordinate_names(space: Manifold) -> list[str]:
    if not isinstance(space, Product):
        return [f"coordinate {index}" for index in range(space.dim)]
    return [
        name if factor.dim == 1 else f"{name} {index}"
        for name, factor in space.factors.items()
        for index in range(factor.dim)
    ]


def _grid(count: int) -> list[Axes]:
    """Axes that run down columns of three, which keeps a vector's components together."""
    columns = min(math.ceil(count / 3), 4)
    rows = math.ceil(count / columns)
    grid = list(common.new_axes((3 + 4 * columns, 0.8 + 1.7 * rows), rows, columns).T.flat)
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def _marker(values: np.ndarray) -> str:
    """A dot where some value has no neighbour to draw a line to."""
    known = np.pad(np.isfinite(values), 1)
    return "." if (known[1:-1] & ~known[:-2] & ~known[2:]).any() else ""


def _quantile(values: np.ndarray, share: float) -> float:
    finite = values[np.isfinite(values)]
    return float(np.quantile(finite, share)) if len(finite) else 0.0
