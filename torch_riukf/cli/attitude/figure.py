"""Draws the plot of `--plot`: angles on the left, and errors or uncertainties on the right."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_riukf import manifolds
from torch_riukf.cli.attitude.report import MAX_PLOTTED_LOGS, LogResult

_MAX_POINTS = 20_000  # on one line
_COLORS = ("#0072b2", "#d55e00", "#009e73")
_ANGLES, _AXES = ("roll", "pitch", "yaw"), ("east", "north", "up")


def draw(results: Sequence[LogResult], smooth: bool) -> Figure:
    """Draw the figure, with a row for each axis of a single log, or for each of several logs."""
    results = results[:MAX_PLOTTED_LOGS]
    is_single = len(results) == 1
    rows = 3 if is_single else len(results)
    figure = Figure(figsize=(13, 0.8 + 2.2 * rows), layout="constrained")
    grid = figure.subplots(rows, 2, sharex=is_single, squeeze=False)
    heading = "Smoothed attitude" if smooth else "Filtered attitude"
    figure.suptitle(heading)
    for index, result in enumerate(results):
        titles = [result.path.stem[-45:]]
        if (score := result.score()) is not None:
            titles.append(f"RMSE {score[0]:.2f}°, inclination {score[2]:.2f}°")
        _draw_log(result, grid if is_single else grid[[index] * 3], is_single)
        if is_single:
            figure.suptitle(f"{heading}: {', '.join(titles)}", parse_math=False)
        else:
            for axes, title in zip(grid[index], titles, strict=False):
                axes.set_title(title, loc="left", fontsize="medium", parse_math=False)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
        axes.margins(x=0)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_log(result: LogResult, grid: np.ndarray, is_single: bool) -> None:
    """Draw one log on a (3, 2) grid of axes. Unless `is_single`, the three rows are the same."""
    log, estimate = result.log, result.estimate
    rows = slice(None, None, -(-len(log) // _MAX_POINTS))
    time = log.time[rows] - log.time[0]
    unit, size = ("h", 3600) if time[-1] > 7200 else ("min", 60) if time[-1] > 600 else ("s", 1)
    time = time / size
    quaternion, std = estimate.quaternion[rows], estimate.std[rows].rad2deg().numpy()
    angles, true_angles, error = _euler_degrees(quaternion), None, None
    if log.truth is not None:
        truth = torch.from_numpy(log.truth[rows])
        true_angles = _euler_degrees(truth)
        error = manifolds.SO3(frame="world").minus(quaternion, truth).rad2deg().numpy()

    for k, ((left, right), color) in enumerate(zip(grid, _COLORS, strict=True)):
        if true_angles is not None:
            label = "truth" if k == 0 else None
            _plot_line(
                left, time, true_angles[:, k], color="0.78", linewidth=2.6, label=label, zorder=1
            )
        label = "estimate" if is_single else _ANGLES[k]
        _plot_line(left, time, angles[:, k], color=color, linewidth=0.8, label=label)
        left.set_ylabel(f"{_ANGLES[k] if is_single else 'angle'} (°)")

        about = f"about {_AXES[k]}"
        if error is None:
            label = "standard deviation" if is_single else about
            _plot_line(right, time, std[:, k], color=color, linewidth=1, label=label)
        else:
            band, label = 3 * std[:, k], "±3σ" if k == 0 else None
            right.fill_between(time, -band, band, color=color, alpha=0.18, lw=0, label=label)
            _plot_line(
                right, time, error[:, k], color=color, lw=0.7, label="error" if is_single else about
            )
        quantity = "σ" if error is None else "error"
        right.set_ylabel(f"{quantity} {about} (°)" if is_single else f"{quantity} (°)")

        # The wide uncertainty of a start must not set the scale of the axis.
        components = [k] if is_single else [0, 1, 2]
        extent = (
            std[:, components] if error is None else np.fmax(3 * std, np.abs(error))[:, components]
        )
        top = 1.4 * np.quantile(np.nan_to_num(extent), 0.97, axis=0).max() + 1e-6
        right.set_ylim(0 if error is None else -top, top)

    for axes in grid[0]:
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 0.97),
            ncols=4,
            frameon=False,
            handlelength=1,
            columnspacing=0.8,
            handletextpad=0.4,
            fontsize="small",
        )
    for axes in grid[-1]:
        axes.set_xlabel(f"time ({unit})")


def _euler_degrees(quaternion: torch.Tensor) -> np.ndarray:
    """Convert (T, 4) quaternions to (T, 3) roll, pitch and yaw in degrees."""
    return manifolds.rotations.to_euler(quaternion).flip(-1).rad2deg().numpy()


def _plot_line(axes: Axes, time: np.ndarray, degrees: np.ndarray, **style: Any) -> None:
    """Plot a line that breaks where the angle wraps, and at gaps in time."""
    steps = np.diff(time)
    gaps = steps > 20 * steps.mean() if len(steps) else False
    breaks = np.flatnonzero((np.abs(np.diff(degrees)) > 180) | gaps) + 1
    axes.plot(np.insert(time, breaks, np.nan), np.insert(degrees, breaks, np.nan), **style)
