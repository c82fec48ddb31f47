"""Recover the process and sensor noise of a turning body from its measurements alone."""

from typing import Any

import pandas as pd
import torch
from lightning.pytorch.callbacks import LambdaCallback
from matplotlib.figure import Figure
from torch import Tensor

import torch_riukf as rk
from torch_riukf import learning, manifolds
from torch_riukf.experiments import Experiment, Result
from torch_riukf.experiments.config.instantiate import require_counts
from torch_riukf.learning.covariances import positive_scales
from train.shared.baselines import keep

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


def cell(std: float | list[float]) -> rk.RiUKFCell:
    """The cell whose seven standard deviations start at `std`, in the order of `TRUE_STD`."""
    each = positive_scales(std, len(TRUE_STD), "guess")
    sensors = {
        "up": rk.Sensor(manifolds.Sphere(2), up, noise=learning.ScalarNoise(2, each[3])),
        "north": rk.Sensor(
            manifolds.Euclidean(3), north, noise=learning.DiagonalNoise(3, each[4:])
        ),
    }
    process = rk.Process(SO3, turn, noise=learning.DiagonalNoise(3, each[:3], dt="dt"))
    return rk.RiUKFCell(process, sensors)


def start() -> rk.Belief:
    return rk.Belief(SO3.identity(), 0.01 * torch.eye(3))


def dataset(sequences: int, steps: int) -> dict[str, list[learning.Episode]]:
    require_counts(sequences=sequences, steps=steps)
    true = cell(list(TRUE_STD.values()))
    recorded = _record(true, start(), sequences + sequences // 4 + 1, steps)
    return {"train": recorded[:sequences], "val": recorded[sequences:]}


def study(experiment: Experiment) -> Result:
    """Train the model, and compare the learned noise with the true noise."""
    module, truth = experiment.model(), torch.tensor(list(TRUE_STD.values()))

    def current() -> Tensor:
        return torch.cat([log_std.detach().exp().cpu() for log_std in module.parameters()])

    history = [current()]
    watcher = LambdaCallback(on_train_epoch_end=lambda *_: history.append(current()))
    experiment.fit(module, [watcher])
    keep(experiment, experiment, "noise")
    errors = 100 * (current() / truth - 1)
    table = pd.DataFrame(
        {
            "std": list(TRUE_STD),
            "true": truth,
            "start": history[0],
            "learned": current(),
            "error %": errors,
        }
    )
    note = f"The largest error is {errors.abs().max():.1f}%. No true state was used."
    return Result(table, _plot(torch.stack(history)), note)


@torch.no_grad()
def _record(cell: rk.RiUKFCell, start: rk.Belief, count: int, steps: int) -> list[learning.Episode]:
    """Sequences of uneven steps and lengths, in which `north` is silent a third of the time."""
    # Inputs are drawn in float32, whatever the dtype.
    like, single = start.mean, torch.float32
    us = {
        "gyro": torch.randn(steps, count, 3, dtype=single).to(like)
        + torch.randn(count, 3, dtype=single).to(like),
        "dt": 0.05 + 0.1 * torch.rand(steps, count, 1, dtype=single).to(like),
    }
    sensors: dict[str, rk.Sensor] = cell.sensor
    _, ys = rk.simulate(cell.process, sensors, start, us=us, batch_shape=count)
    ys["north"][torch.rand(steps, count, dtype=single) < 1 / 3] = torch.nan
    return learning.episodes(ys, us, lengths=torch.randint(steps // 2 + 1, steps + 1, (count,)))


def _plot(history: Tensor) -> Figure:
    """Plot the ratio of each learned noise level to the true one, against the epoch."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for (name, std), values in zip(TRUE_STD.items(), history.T, strict=True):
        axes.semilogy(values / std, label=name)
    axes.axhspan(0.9, 1.1, color="0.88", label="within 10%")
    axes.set(xlabel="epoch", ylabel="learned / true standard deviation")
    axes.legend(ncols=2)
    return figure
