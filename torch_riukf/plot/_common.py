"""Helpers of all the plots: converting the arguments, and creating and styling axes."""

from typing import Any

import geoopt
import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torch_riukf._core.tensor import as_tensor
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.track import Track
from torch_riukf.manifolds import Manifold
from torch_riukf.metrics import covariance_of
from torch_riukf.unscented.checks import as_manifold_and_points


def as_double(values: Any, name: str) -> Tensor:
    """Convert `values` to a detached float64 tensor on the CPU."""
    return as_tensor(values, name).detach().cpu().double()


def as_time_series(space: Manifold, points: Any, name: str) -> Tensor:
    """Convert `points` to `(T, *point_shape)`. Batch axes of size 1 are dropped."""
    _, points = as_manifold_and_points(space, as_double(points, name), name)
    leading = points.shape[: -space.ndim]
    if sum(size > 1 for size in leading) > 1:
        raise ValueError(
            f"{name} must lead with time alone, got the axes {tuple(leading)}; pick one filter "
            "of the batch, as in track[:, 0] and truth[:, 0]"
        )
    return points.reshape(-1, *space.point_shape)


def as_single_track(manifold: geoopt.Manifold, estimate: Track | Belief) -> tuple[Manifold, Belief]:
    """Return the manifold as a `Manifold`, and `estimate` as `(T,)` beliefs in float64."""
    mean = estimate.mean if isinstance(estimate, Track | Belief) else estimate
    space, mean = as_manifold_and_points(manifold, mean, "the estimate")
    covariance = as_double(covariance_of(space, estimate), "the covariance")
    means = as_time_series(space, mean, "the estimate")
    covariance = covariance.expand(*mean.shape[: -space.ndim], space.dim, space.dim)
    return space, Belief(means, covariance.reshape(-1, space.dim, space.dim), manifold=space)


def time_axis(time: Any, length: int) -> tuple[np.ndarray, str]:
    """Return the values and the label of the time axis. With no `time`, it counts steps."""
    if time is None:
        return np.arange(length), "step"
    times = as_double(time, "time")
    if times.numel() != length:
        raise ValueError(f"time must hold {length} values, one per step, got {tuple(times.shape)}")
    return times.flatten().numpy(), "time (s)"


def evenly_spaced_indices(length: int, count: int) -> Tensor:
    """Pick at most `count` indices, evenly spaced from the last step to the first."""
    if count < 0:
        raise ValueError(f"ellipses is how many to draw, 0 or more, got {count}")
    return torch.linspace(length - 1, 0, min(count, length), dtype=torch.float64).round().long()


def new_axes(size: tuple[float, float], rows: int = 1, columns: int = 1) -> np.ndarray:
    """Create a figure with a `(rows, columns)` grid of axes.

    Only this function needs pyplot and its global state.
    """
    from matplotlib import pyplot

    options: dict[str, Any] = {"sharex": True, "squeeze": False, "layout": "constrained"}
    return pyplot.subplots(rows, columns, figsize=size, **options)[1]


def style_axes(ax: Axes) -> None:
    """Hide the top and right spines, and draw a light grid behind the data."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    ax.grid(color="0.92")


def add_legend(ax: Axes) -> None:
    """Draw a legend with one entry for each label, under the title where it hides no data."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    ax.legend(
        entries.values(),
        entries.keys(),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=5,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
    )
    if ax.get_title():
        ax.set_title(ax.get_title(), pad=8 + 13 * -(-len(entries) // 5))
