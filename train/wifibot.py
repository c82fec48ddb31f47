"""A real robot's wheel odometry, with position fixes made from its motion-capture truth."""

import math

import pandas as pd
import torch
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

import torch_riukf as rk
from torch_riukf import metrics, plot
from torch_riukf.experiments import Result
from torch_riukf.manifolds import SE2, Euclidean
from torch_riukf.models import PlanarRobot
from torch_riukf.sigma import SigmaSet
from train.data.folder import DataFolder
from train.data.wifibot import read_wifibot
from train.shared import filters
from train.shared.monte_carlo import start_errors
from train.shared.progress import progress
from train.shared.validation import require_positive

POSES = SE2()
# UKF-M's noise for one sample of this robot, at 50 Hz: turn in rad/s, forward and sideways in m/s.
ODOMETRY_NOISE = [std / 50**0.5 for std in (0.15, 0.15, 0.05)]


def run(
    filter: str | None,
    sigma: SigmaSet | None,
    backend: str,
    dtype: torch.dtype,
    device: torch.device,
    seed: int,
    data: str | None,
    runs: int,
    heading_std: float,
    position_noise: float,
    fix_rate: float,
) -> Result:
    """Filter and smooth each recording, and score the poses against the truth."""
    require_positive(
        runs=runs, heading_std=heading_std, position_noise=position_noise, fix_rate=fix_rate
    )
    paths = sorted(DataFolder(data).find("wifibot", "wifibot1.txt").parent.glob("wifibot*.txt"))
    robot = PlanarRobot(ODOMETRY_NOISE, position_noise=position_noise)
    ukf, heading_std = (
        filters.build(robot, filter, sigma, backend).to(device),
        math.radians(heading_std),
    )

    figure = Figure(figsize=(13, 4.6 * len(paths)), layout="constrained")
    panels = figure.subfigures(len(paths), squeeze=False)[:, 0]
    rows = []
    for path, panel in zip(progress(paths, "Filtering"), panels, strict=True):
        time, odometry, poses = read_wifibot(path)
        truth = poses[1:, None]
        fixes = truth[..., 1:] + position_noise * filters.normal(len(truth), runs, 2)
        fixes[(time * fix_rate).floor().diff() == 0] = math.nan
        us = {"odometry": odometry[:-1, None], "dt": time.diff()[:, None, None]}
        us, ys = (filters.cast(each, dtype, device) for each in (us, {"position": fixes}))
        turned = torch.nn.functional.pad(heading_std * start_errors(runs, 1), (0, 2))
        start = robot.belief(POSES.plus(poses[0], turned), heading_std, 0.0).to(device, dtype)
        tracks = {
            "dead reckoning": filters.on_cpu(ukf.forecast(start, us=us)),
            "filtered": filters.on_cpu(ukf(start, ys, us)),
            "smoothed": filters.on_cpu(ukf.smooth(start, ys, us)),
        }
        rows += [
            {"recording": path.stem, "estimate": name, **_scores(track, truth)}
            for name, track in tracks.items()
        ]
        panel.suptitle(f"{path.stem}, first run")
        _draw(panel, time[1:], tracks, truth[:, 0], fixes[:, 0])
    return Result(pd.DataFrame(rows), figure)


def _scores(track: rk.Belief, truth: Tensor) -> dict[str, float]:
    # At first the position is known exactly, and its NEES means nothing.
    later = slice(len(truth) // 2, None)
    return {
        "RMSE angle (°)": metrics.rmse(POSES, track, truth, 0).rad2deg().item(),
        "RMSE position (m)": metrics.rmse(Euclidean(2), track.mean[..., 1:], truth[..., 1:]).item(),
        "NEES, second half": metrics.nees(POSES, track[later], truth[later]).mean().item() / 3,
    }


def _draw(
    panel: SubFigure, time: Tensor, tracks: dict[str, rk.Belief], truth: Tensor, fixes: Tensor
) -> None:
    """Plot one recording's path and its errors."""
    axes = panel.subplot_mosaic("pa;pb;pc", width_ratios=(2, 3))
    axes["p"].set(xlabel="x (m)", ylabel="y (m)")
    plot.plane(POSES, tracks["filtered"][:, 0], truth, measurements=fixes, ax=axes["p"])
    for name in ("filtered", "smoothed"):
        plot.errors(
            POSES,
            tracks[name][:, 0],
            truth,
            time=time,
            names=["heading (°)", "forward (m)", "left (m)"],
            scale=[180 / math.pi, 1, 1],
            label=name,
            axes=[axes[key] for key in "abc"],
        )
