"""What the pictures share: reading one track, and Matplotlib's housekeeping."""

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
from torch_riukf.unscented.checks import space_of


def as_double(values: Any, name: str) -> Tensor:
    """`values` on the CPU in float64, apart from any graph."""
    return as_tensor(values, name).detach().cpu().double()


def points_in_time(space: Manifold, points: Any, name: str) -> Tensor:
    """`points` as `(T, *point_shape)`. Batch axes of size 1 are dropped."""
    _, points = space_of(space, as_double(points, name), name)
    leading = points.shape[: -space.ndim]
    if sum(size > 1 for size in leading) > 1:
        raise ValueError(
            f"{name} must lead with time alone, got the axes {tuple(leading)}; pick one filter "
            "of the batch, as in track[:, 0] and truth[:, 0]"
        )
    return points.reshape(-1, *space.point_shape)


def one_track(manifold: geoopt.Manifold, estimate: Track | Belief) -> tuple[Manifold, Belief]:
    """The manifold with coordinates, and the `(T,)` beliefs of `estimate`."""
    mean = estimate.mean if isinstance(estimate, Track | Belief) else estimate
    space, mean = space_of(manifold, mean, "the estimate")
    covariance = as_double(covariance_of(space, estimate), "the covariance")
    means = points_in_time(space, mean, "the estimate")
    covariance = covariance.expand(*mean.shape[: -space.ndim], space.dim, space.dim)
    return space, Belief(means, covariance.reshape(-1, space.dim, space.dim), manifold=space)


def time_axis(time: Any, length: int) -> tuple[np.ndarray, str]:
    if time is None:
        return np.arange(length), "step"
    times = as_double(time, "time")
    if times.numel() != length:
        raise ValueError(f"time must hold {length} values, one per step, got {tuple(times.shape)}")
    return times.flatten().numpy(), "time (s)"


def spaced(length: int, count: int) -> Tensor:
    """`count` indices, or as many as there are, evenly from the first step to the last."""
    if count < 0:
        raise ValueError(f"ellipses is how many to draw, 0 or more, got {count}")
    return torch.linspace(length - 1, 0, min(count, length), dtype=torch.float64).round().long()


def new_axes(size: tuple[float, float], rows: int = 1, columns: int = 1) -> np.ndarray:
    """A `(rows, columns)` grid on a new figure. Only this needs pyplot and its global state."""
    from matplotlib import pyplot

    options: dict[str, Any] = {"sharex": True, "squeeze": False, "layout": "constrained"}
    return pyplot.subplots(rows, columns, figsize=size, **options)[1]


def tidy(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    ax.grid(color="0.92")


def legend(ax: Axes) -> None:
    """One entry for each label, in a row under the title where it hides no data."""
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
