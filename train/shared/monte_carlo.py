"""Many runs of one trajectory, scored as the UKF-M benchmarks are."""

import math
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from torch import Tensor

import torch_riukf as rk
from torch_riukf import metrics, plot
from torch_riukf.experiments import Result
from torch_riukf.manifolds import Euclidean
from train.shared.filters import cast, normal
from train.shared.progress import progress

RATE = 100
_SCORED = slice(4, None, 10)


class Scenario(NamedTuple):
    """`truth` `(T, 1, ...)` after each step of 1/`RATE` seconds, and how it is scored.

    Attributes:
        sense: the noisy measurements and inputs of all runs, for a slice of the steps.
        angles, dimensions: how many coordinates the rotation and the position have. They are
            the first and the last.
        settled: the time in seconds from which the NEES counts.
    """

    truth: Tensor
    sense: Callable[[slice], tuple[dict[str, Tensor], dict[str, Tensor]]]
    angles: int
    dimensions: int
    settled: float


def start_errors(runs: int, size: int) -> Tensor:
    """Standard normal numbers `(runs, size)`, one from each of `runs` equally likely slices.

    The start decides most of the RMSE, which this keeps from varying with the seed. They are cut
    at 3, since one start near a half turn would swamp all the others.
    """
    shares = torch.rand(runs, size, dtype=torch.float64)
    slices = torch.rand(runs, size).argsort(0)
    return torch.special.ndtri((slices + shares) / runs).clamp(-3, 3)


def once_a_second(exact: Tensor, std: float, runs: int) -> Tensor:
    """Measurements for one second of `exact` values `(RATE, 1, m)`: only the last step has one."""
    measured = exact.new_full((len(exact), runs, exact.shape[-1]), math.nan)
    measured[-1] = exact[-1] + std * normal(runs, exact.shape[-1])
    return measured


def compare(
    scenario: Scenario,
    filters: dict[str, tuple[rk.RiUKF, rk.Belief]],
    dtype: torch.dtype,
    device: torch.device,
) -> Result:
    """Run each filter from its belief on the same data, a second at a time to bound the memory."""
    beliefs = {name: belief for name, (_, belief) in filters.items()}
    curves: dict[str, list[Tensor]] = {name: [] for name in filters}
    for first in progress(range(0, len(scenario.truth), RATE), "Filtering"):
        steps = slice(first, first + RATE)
        ys, us = (cast(tensors, dtype, device) for tensors in scenario.sense(steps))
        for name, (ukf, _) in filters.items():
            track = ukf.to(device)(beliefs[name], ys, us)
            beliefs[name] = track.final
            scored = track[_SCORED].to("cpu")
            curves[name].append(_scores(scenario, scored, scenario.truth[steps][_SCORED]))

    time = torch.arange(1, len(scenario.truth) + 1)[_SCORED] / RATE
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True)
    rows = []
    for name, pieces in curves.items():
        scores = torch.cat(pieces, 1)
        row: dict[str, object] = {"manifold": name}
        for ax, label, squares in zip(axes[0], ("angle (°)", "position (m)"), scores, strict=False):
            row[f"RMSE {label}"] = squares.mean().sqrt().item()
            ax.plot(time, squares.mean(1).sqrt(), linewidth=1)
            ax.set(ylabel=f"RMSE {label}", yscale="log")
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.yaxis.set(major_formatter="{x:g}", minor_formatter="")
            ax.spines[["top", "right"]].set_visible(False)
            ax.grid(color="0.92")
        sizes = {"angle": scenario.angles, "position": scenario.dimensions}
        for ax, (label, size), nees in zip(axes[1], sizes.items(), scores[2:], strict=True):
            row[f"NEES {label}"] = nees[time >= scenario.settled].nanmean().item() / size
            plot.consistency(nees, size, time=time, label=name, ax=ax)
            ax.set_ylabel(f"NEES {label}, per dimension")
        rows.append({**row, "flagged": int(beliefs[name].status.count_nonzero())})
    return Result(pd.DataFrame(rows), figure)


def _scores(scenario: Scenario, beliefs: rk.Belief, truth: Tensor) -> Tensor:
    """The squared errors of rotation and position, then their NEES, `(4, T, runs)`."""
    space, size = beliefs.manifold, scenario.dimensions
    rotation, position = slice(scenario.angles), slice(-size, None)
    turn = metrics.error(space, beliefs, truth, rotation).rad2deg()
    shift = metrics.error(Euclidean(size), beliefs.mean[..., position], truth[..., position])
    nees = [metrics.nees(space, beliefs, truth, part) for part in (rotation, position)]
    return torch.stack([turn.square().sum(-1), shift.square().sum(-1), *nees])
