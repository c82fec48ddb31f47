"""A real car's IMU and GNSS, with the fixes withheld for 15 s at a time."""

import functools
import math
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.utils import parameters_to_vector

import torch_riukf as rk
from torch_riukf import plot
from torch_riukf.experiments import Result
from torch_riukf.manifolds import Euclidean
from train.data.drive import read_drive
from train.data.folder import DataFolder
from train.shared import filters
from train.shared.car import Car, Steps, arguments, on_steps
from train.shared.progress import progress
from train.shared.validation import require_positive

FIRST_OUTAGE, PERIOD, OUTAGE, OUTAGES = 40.0, 45.0, 15.0, 11  # seconds, and their number
THROW = 50.0  # metres
GATE = {"gate": 0.999, "recovery": 4.0}
_OPENING = 70.0  # seconds, within which the car has turned and sped up
_SCHEDULES = 8  # of outages, in training


def run(
    backend: str,
    device: torch.device,
    seed: int,
    data: str | None,
    output: Path,
    split: float,
    rate: int,
    updates: int,
    outliers: float,
    runs: int,
) -> Result:
    """Learn the noise on the first part of the drive, and score the outages."""
    require_positive(rate=rate, updates=updates, runs=runs)
    if not _OPENING <= split <= FIRST_OUTAGE + PERIOD * (OUTAGES - 1) or not 0 <= outliers < 1:
        raise ValueError(
            f"split must lie from 70 to 490 s and outliers from 0 to 1, got {split} and {outliers}"
        )
    files = (DataFolder(data).find("drive", name) for name in ("imu_1934.csv", "gnss_1934_sf.pos"))
    steps, car = on_steps(read_drive(*files), rate, split), Car().to(device, torch.float64)
    start = first_belief(car, steps, backend, device)
    fit(car, start, steps.until(split), updates, backend)
    torch.save(car.state_dict(), output / "car.pt")
    return evaluate(car, start, steps, split, outliers, runs, backend)


def withheld(time: Tensor, first: Any = FIRST_OUTAGE) -> Tensor:
    """Which of the times lie in an outage, if those begin at `first`."""
    since = time - first + 1e-6
    return (since >= 0) & (since % PERIOD < OUTAGE) & (since < OUTAGES * PERIOD)


def first_belief(car: Car, steps: Steps, backend: str, device: torch.device) -> rk.Belief:
    opening = steps.until(_OPENING)
    fixes = _given(opening, withheld(opening.time)[:, None], device)
    return car.cell().align(*arguments(opening, fixes), velocity_std=0.1, backend=backend)[0]


def fit(car: Car, start: rk.Belief, steps: Steps, updates: int, backend: str) -> None:
    """Maximise the likelihood of every fix given the past, with outages at many different times.

    A withheld fix is predicted from up to 15 s before, so slow errors count as well as fast ones.
    A unit Gaussian prior about the first guess keeps a noise that the data hardly shows from
    falling to zero.
    """
    firsts = FIRST_OUTAGE + 5 + PERIOD * torch.arange(_SCHEDULES) / _SCHEDULES
    ys, us = arguments(
        steps, _given(steps, withheld(steps.time[:, None], firsts), start.mean.device)
    )
    truth = steps.fixes[steps.scored, None].to(start.mean)
    ukf = rk.RiUKF(car.cell(), backend, on_failure="ignore")
    guess = parameters_to_vector(car.parameters()).detach()
    optimizer = torch.optim.Rprop(car.parameters(), lr=0.1, step_sizes=(1e-4, 0.4))
    for _ in progress(range(updates), "Learning"):
        optimizer.zero_grad()
        # An innovation has a prediction and a covariance even where nothing was measured.
        fix = ukf(start, ys, us, keep="all").innovation["position"]
        forecast = rk.Belief(fix.predicted[steps.scored], fix.covariance[steps.scored])
        surprise = (parameters_to_vector(car.parameters()) - guess).square().sum() / 2
        (surprise - forecast.log_prob(truth).mean(1).sum()).backward()
        optimizer.step()


@torch.no_grad()
def evaluate(
    car: Car, start: rk.Belief, steps: Steps, split: float, share: float, runs: int, backend: str
) -> Result:
    """Filter and smooth the drive, with and without outliers, and score each case."""
    out, device = withheld(steps.time), start.mean.device
    clean = _given(steps, out[:, None], device)
    dirty = clean + _outlier_offsets(clean[:, 0].isfinite().all(-1).cpu(), share, runs).to(device)
    cases = {"none": (clean, {}), "outliers and a gate": (dirty, GATE)}
    rows, tracks = [], {}
    for case, (fixes, gate) in cases.items():
        ukf = rk.RiUKF(car.cell(**gate), backend)
        for name, method in (("filtered", ukf), ("smoothed", ukf.smooth)):
            track = tracks[case, name] = _antenna(
                car, method(start, *arguments(steps, fixes)), steps
            )
            rows.append({"trouble": case, "estimate": name, **_scores(track, steps, out, split)})
    shown = {name: tracks["none", name][:, 0] for name in ("filtered", "smoothed")}
    return Result(pd.DataFrame(rows), _draw(shown, steps, out, split))


def _given(steps: Steps, out: Tensor, device: torch.device) -> Tensor:
    """The fixes `(T, runs, 3)` that are left by the outages `out` `(T, runs)`."""
    return torch.where(out[..., None], math.nan, steps.fixes[:, None]).to(device)


def _outlier_offsets(has_fix: Tensor, share: float, runs: int) -> Tensor:
    """Offsets `(T, runs, 3)` in random horizontal directions, for that share of the fixes."""
    places = has_fix.nonzero()[:, 0]
    offsets = torch.zeros(len(has_fix), runs, 3, dtype=torch.float64)
    for each in range(runs):
        chosen = places[torch.randperm(len(places))[: round(share * len(places))]]
        directions = filters.normal(len(chosen), 2)
        offsets[chosen, each, :2] = THROW * directions / directions.norm(dim=-1, keepdim=True)
    return offsets


def _antenna(car: Car, track: rk.Track, steps: Steps) -> rk.Belief:
    """The antenna's east and north."""
    space, plane, parts = track.final.manifold, Euclidean(2), []
    # In pieces, since each belief has thirty sigma points.
    for rows in torch.arange(len(track)).split(500):
        u, beliefs = {"time": steps.time[rows, None, None].to(track.mean)}, track[rows]
        locate = functools.partial(car.antenna, u=u)
        mean, covariance, _ = rk.unscented_transform(
            locate, space, beliefs.mean, beliefs.covariance, target=Euclidean(3)
        )
        parts.append((mean[..., :2].flip(-1), covariance[..., :2, :2].flip(-2, -1)))
    return rk.Belief(*map(torch.cat, zip(*parts, strict=True)), manifold=plane).to("cpu")


def _scores(track: rk.Belief, steps: Steps, out: Tensor, split: float) -> dict[str, float]:
    """Compute the position errors and the NEES during the outages."""
    truth, scored = steps.fixes[:, None, :2].flip(-1), out & steps.scored
    later = scored & (steps.time >= split - 1e-6)
    squares = (track.mean - truth).square().sum(-1)
    nees = rk.metrics.nees(track.manifold, track[later], truth[later], per_dimension=True)
    return {
        "RMS, all outages (m)": squares[scored].mean().sqrt().item(),
        "RMS, after the split (m)": squares[later].mean().sqrt().item(),
        "worst run, after the split (m)": squares[later].mean(0).max().sqrt().item(),
        "NEES, after the split": nees.mean().item(),
    }


def _draw(tracks: dict[str, rk.Belief], steps: Steps, out: Tensor, split: float) -> Figure:
    """Plot the path and its errors."""
    figure, plane = Figure(figsize=(15, 8), layout="constrained"), Euclidean(2)
    axes = figure.subplot_mosaic("ma;mb;mc;md", width_ratios=(2, 3))
    truth, at = steps.fixes[:, :2].flip(-1), steps.scored
    axes["m"].set(xlabel="east (m)", ylabel="north (m)")
    plot.plane(plane, tracks["filtered"], label="filtered", ellipses=0, ax=axes["m"])
    axes["m"].plot(*truth[at & out].T, ".", markersize=3, color="C3", label="withheld fixes")
    axes["m"].legend()
    for (name, track), keys in zip(tracks.items(), ("ab", "cd"), strict=True):
        panels = [axes[key] for key in keys]
        names = [f"{name}\n{direction} (m)" for direction in ("east", "north")]
        plot.errors(plane, track[at], truth[at], time=steps.time[at], names=names, axes=panels)
        for panel in panels:
            panel.axvline(split, color="0.3", linewidth=0.8, linestyle=":")
    axes["d"].set_xlabel("time (s); the model was learned left of the dotted line")
    return figure
