"""Recover the process and sensor noise of a turning body from its measurements alone."""

from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_riukf as rk
from torch_riukf import learning, manifolds
from train.fitting import cosine, fit
from train.harness import Result, require_positive

SO3 = manifolds.SO3()
TRUE_STD = {
    "Q x (rad/√s)": 0.05,
    "Q y (rad/√s)": 0.1,
    "Q z (rad/√s)": 0.2,
    "R up (rad)": 0.03,
    "R north x": 0.02,
    "R north y": 0.05,
    "R north z": 0.12,
}


def turn(q: Tensor, u: dict[str, Tensor]) -> Tensor:
    return SO3.plus(q, u["gyro"] * u["dt"])


def up(q: Tensor, u: Any) -> Tensor:
    return SO3.act(SO3.inverse(q), q.new_tensor([0.0, 0.0, 1.0]))


def north(q: Tensor, u: Any) -> Tensor:
    return SO3.act(SO3.inverse(q), q.new_tensor([0.0, 1.0, 0.0]))


def model(std: Tensor, sigma: Any) -> rk.RiUKFCell:
    """The cell whose seven standard deviations start at `std`, in the order of `TRUE_STD`."""
    sensors = {
        "up": rk.Sensor(manifolds.Sphere(2), up, noise=learning.ScalarNoise(2, std[3])),
        "north": rk.Sensor(manifolds.Euclidean(3), north, noise=learning.DiagonalNoise(3, std[4:])),
    }
    process = rk.Process(SO3, turn, noise=learning.DiagonalNoise(3, std[:3], dt="dt"))
    return rk.RiUKFCell(process, sensors, sigma)


def run(
    sequences: int,
    steps: int,
    guess: float,
    epochs: int,
    batch_size: int,
    lr: float,
    sigma: Any,
    backend: str,
    dtype: torch.dtype,
    seed: int,
    output: Path,
) -> Result:
    require_positive(sequences=sequences, steps=steps, guess=guess, epochs=epochs, lr=lr)
    truth = torch.tensor(list(TRUE_STD.values()), dtype=dtype)
    start = rk.Belief(SO3.identity(dtype=dtype), 0.01 * torch.eye(3, dtype=dtype))
    recorded = _record(model(truth, sigma), start, sequences + sequences // 4 + 1, steps)
    data = learning.EpisodeDataModule(
        recorded[:sequences], recorded[sequences:], batch_size=batch_size, seed=seed
    )

    cell = model(torch.full_like(truth, guess), sigma)
    module = learning.FilterModule(cell, start, lr=lr, scheduler=cosine(epochs), backend=backend)

    def current() -> Tensor:
        return torch.cat([log_std.detach().exp() for log_std in cell.parameters()])

    history = [current()]
    fit(module, data, epochs, output / "noise.ckpt", lambda: history.append(current()))
    errors = 100 * (current() / truth - 1)
    table = pd.DataFrame(
        {
            "std": list(TRUE_STD),
            "true": truth,
            "start": guess,
            "learned": current(),
            "error %": errors,
        }
    )
    note = f"The largest error is {errors.abs().max():.1f}%. No true state was used."
    return Result(table, _plot(torch.stack(history)), note)


@torch.no_grad()
def _record(cell: rk.RiUKFCell, start: rk.Belief, count: int, steps: int) -> list[learning.Episode]:
    """Sequences of uneven steps and lengths, in which `north` is silent a third of the time."""
    like = start.mean
    us = {
        "gyro": torch.randn(steps, count, 3).to(like) + torch.randn(count, 3).to(like),
        "dt": 0.05 + 0.1 * torch.rand(steps, count, 1).to(like),
    }
    sensors: Any = cell.sensor
    _, ys = rk.simulate(cell.process, sensors, start, us=us, batch_shape=count)
    ys["north"][torch.rand(steps, count) < 1 / 3] = torch.nan
    return learning.episodes(ys, us, lengths=torch.randint(steps // 2 + 1, steps + 1, (count,)))


def _plot(history: Tensor) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for (name, std), values in zip(TRUE_STD.items(), history.T, strict=True):
        axes.semilogy(values / std, label=name)
    axes.axhspan(0.9, 1.1, color="0.88", label="within 10%")
    axes.set(xlabel="epoch", ylabel="learned / true standard deviation")
    axes.legend(ncols=2)
    return figure
