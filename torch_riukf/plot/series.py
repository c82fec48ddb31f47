"""Plots of errors and of consistency over time."""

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
    """Plot truth ⊖ mean along each tangent coordinate, with the band of ±`sigmas` σ.

    Args:
        truth: `(T, *point_shape)`, with NaN where it is not known.
        part: which coordinates, as in `rk.metrics`.
        time: `(T,)` seconds. By default the steps are counted.
        names: one for each coordinate.
        scale: a factor for all coordinates or for each, such as 180/π for degrees.
        axes: one for each coordinate.
    """
    space, beliefs = common.as_single_track(manifold, estimate)
    indices = metrics.coordinates_of(space, part)
    truth = common.as_time_series(space, truth, "truth")
    names = [_coordinate_names(space)[index] for index in indices] if names is None else names
    given_axes = None if axes is None else list(np.ravel(axes))
    factors = np.ravel(scale) if np.ndim(scale) else np.full(len(indices), scale)
    for name, values in (("names", names), ("scale", factors), ("axes", given_axes)):
        if values is not None and len(values) != len(indices):
            raise ValueError(f"{name} needs {len(indices)}, one per coordinate, got {len(values)}")
    residuals = metrics.error(space, beliefs, truth, indices).numpy() * factors
    bands = sigmas * beliefs.std[:, indices].numpy() * np.abs(factors)
    times, time_label = common.time_axis(time, len(residuals))

    panels = _new_axes_grid(len(indices)) if given_axes is None else given_axes
    for ax, name, residual, band in zip(panels, names, residuals.T, bands.T, strict=True):
        previous_limit = ax.get_ylim()[1] if ax.has_data() else 0.0
        (line,) = ax.plot(times, residual, linewidth=0.9, label=label, marker=_marker(residual))
        band_style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.18, "linewidth": 0}
        ax.fill_between(
            times, -band, band, label=None if previous_limit else f"±{sigmas:g}σ", **band_style
        )
        # Every error stays in view, but a wide band at the start does not flatten the rest.
        extent = max(_quantile(np.abs(residual), 1), _quantile(band, 0.85))
        if limit := max(previous_limit, 1.15 * extent):
            ax.set_ylim(-limit, limit)
        ax.set_ylabel(name)
        ax.margins(x=0)
        common.style_axes(ax)
        subplot = ax.get_subplotspec()
        if ax is panels[-1] or subplot is None or subplot.is_last_row():
            ax.set_xlabel(time_label)
            ax.tick_params(labelbottom=True)
    common.add_legend(panels[0])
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
    """Plot the NEES or NIS per dimension, averaged over runs, with a consistent filter's χ² band.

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
    common.style_axes(ax)
    common.add_legend(ax)
    return ax


def _coordinate_names(space: Manifold) -> list[str]:
    """Return a label for each tangent coordinate, from the factors' names in a `Product`."""
    if not isinstance(space, Product):
        return [f"coordinate {index}" for index in range(space.dim)]
    return [
        name if factor.dim == 1 else f"{name} {index}"
        for name, factor in space.factors.items()
        for index in range(factor.dim)
    ]


def _new_axes_grid(count: int) -> list[Axes]:
    """Create `count` axes in columns of three, which keeps a vector's components together."""
    columns = min(math.ceil(count / 3), 4)
    rows = math.ceil(count / columns)
    grid = list(common.new_axes((3 + 4 * columns, 0.8 + 1.7 * rows), rows, columns).T.flat)
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def _marker(values: np.ndarray) -> str:
    """Choose a dot as the marker if some finite value has no neighbour to draw a line to."""
    known = np.pad(np.isfinite(values), 1)
    return "." if (known[1:-1] & ~known[:-2] & ~known[2:]).any() else ""


def _quantile(values: np.ndarray, fraction: float) -> float:
    """Compute a quantile of the finite values, or 0 if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.quantile(finite, fraction)) if len(finite) else 0.0
