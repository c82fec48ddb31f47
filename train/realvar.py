"""Tomorrow's realized covariance of two stocks, forecast by a filter on SPD(2)."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_riukf as rk
from torch_riukf import metrics
from torch_riukf.experiments import Result
from torch_riukf.manifolds import SPD
from torch_riukf.sigma import SigmaSet
from train.data.folder import DataFolder
from train.shared import filters
from train.shared.progress import progress
from train.shared.validation import require_positive

MATRICES = SPD(2)
# The coordinates of a change of scale. The two directions across it change the shape.
SCALE = (0.5**0.5, 0.0, 0.5**0.5)
PARAMETERS = ("persistence", "scale drift", "shape drift", "scale noise", "shape noise")


def run(
    filter: str | None,
    sigma: SigmaSet | None,
    backend: str,
    dtype: torch.dtype,
    device: torch.device,
    seed: int,
    data: str | None,
    training_days: int,
    candidates: int,
    rounds: int,
) -> Result:
    """Fit the filter's noise, and compare its forecasts with those of the baselines."""
    require_positive(candidates=candidates, rounds=rounds)
    days = torch.from_numpy(np.load(DataFolder(data).find("realvar", "realvar.npy"))).to(dtype)
    if not 1 < training_days < len(days):
        raise ValueError(f"training_days must be from 2 to {len(days) - 1}, got {training_days}")
    past, future = days[:training_days], days[training_days:]
    usual = rk.karcher_mean(MATRICES, past)
    ukf = filters.build(reverting(usual.to(device)), filter, sigma, backend).to(device)
    start = rk.Belief(usual, torch.eye(3))

    def log_likelihood(values: Tensor) -> Tensor:
        ys = past.to(device)[:, None].expand(-1, len(values), 2, 2)
        return ukf(start, ys, values[None].to(ys), keep="final").log_likelihood[0].cpu()

    best = _search(log_likelihood, candidates, rounds)
    track = ukf(start, days.to(device), best[None].to(device, dtype), keep="all")
    forecasts = {
        "yesterday": torch.cat([usual[None], days[:-1]]),
        "Karcher mean of the training days": usual.expand_as(days),
        "moving average, λ = 0.94": _moving(days, usual, days.new_tensor([0.94]), _mix)[:, 0],
    }
    for name, blend in {"moving average": _mix, "geodesic moving average": _slide}.items():
        decays = torch.linspace(0.01, 0.99, 99, dtype=dtype)
        paths = _moving(days, usual, decays, blend)
        choice = metrics.rmse(MATRICES, paths[:training_days], past[:, None], dim=0).argmin()
        forecasts[f"{name}, fitted λ = {decays[choice]:.2f}"] = paths[:, choice]
    forecast = rk.Belief(track.innovation.predicted, track.innovation.covariance, manifold=MATRICES)
    forecast = forecast.to("cpu")
    draws = forecast.sample(2000)
    # The geodesic error is least at the Karcher mean, and QLIKE at the arithmetic one.
    forecasts |= {"filter": forecast.mean, "filter, arithmetic mean of its forecast": draws.mean(0)}

    rows = [
        {
            "forecast": name,
            "geodesic RMSE": metrics.rmse(MATRICES, path[training_days:], future).item(),
            "QLIKE": qlike(path[training_days:], future).mean().item(),
        }
        for name, path in forecasts.items()
    ]
    nis = metrics.nis(track, per_dimension=True)[training_days:].mean()
    fitted = ", ".join(f"{name} {value:.3g}" for name, value in zip(PARAMETERS, best, strict=True))
    note = f"Scored on the last {len(future)} days, where the NIS is {nis:.2f}. Fitted: {fitted}."
    return Result(pd.DataFrame(rows), _draw(days, forecast.mean, draws, training_days), note)


def reverting(usual: Tensor) -> rk.RiUKFCell:
    """A covariance that drifts, is drawn back towards `usual`, and is seen with noise each day.

    The input holds the `PARAMETERS`, so that each filter of a batch can try its own.
    """

    def revert(x: Tensor, u: Tensor) -> Tensor:
        return MATRICES.plus(usual, u[..., :1] * MATRICES.minus(x, usual))

    return rk.RiUKFCell(
        rk.Process(MATRICES, revert, lambda x, u: _invariant_noise(u[..., 1:3])),
        rk.Sensor(MATRICES, None, lambda x, u: _invariant_noise(u[..., 3:5])),
    )


def qlike(forecast: Tensor, realized: Tensor) -> Tensor:
    """tr(F⁻¹R) − log det(F⁻¹R) − n, the usual loss for a forecast of a covariance."""
    ratio = torch.linalg.solve(forecast, realized)
    return ratio.diagonal(0, -2, -1).sum(-1) - ratio.logdet() - ratio.shape[-1]


def _invariant_noise(std: Tensor) -> Tensor:
    """Noise of scale and of shape: the only kind that no change of portfolio weights alters."""
    direction = std.new_tensor(SCALE)
    along, variance = direction[:, None] * direction, std.square()[..., None]
    return variance[..., :1, :] * along + variance[..., 1:, :] * (torch.eye(3).to(std) - along)


def _search(score: Callable[[Tensor], Tensor], candidates: int, rounds: int) -> Tensor:
    """The cross-entropy method for numbers in (0, 1): each round tries one batch of them."""
    center, spread = torch.tensor([1.5, -1.5, -1.5, 0.0, 0.0]).double(), torch.ones(5)
    for _ in progress(range(rounds), "Fitting"):
        logits = center + spread * filters.normal(candidates, len(center))
        elite = logits[score(logits.sigmoid()).nan_to_num(-math.inf).topk(-(-candidates // 6))[1]]
        center, spread = elite.mean(0), (spread + elite.std(0, correction=0)) / 2
    return center.sigmoid()


def _moving(days: Tensor, first: Tensor, decays: Tensor, blend: Callable[..., Tensor]) -> Tensor:
    """Each day's forecast from the days before it, for each decay, `(T, decays, 2, 2)`."""
    path = [first.expand(len(decays), 2, 2)]
    for day in days[:-1]:
        path.append(blend(path[-1], day, 1 - decays[:, None]))
    return torch.stack(path)


def _mix(average: Tensor, day: Tensor, share: Tensor) -> Tensor:
    return average + share[..., None] * (day - average)


def _slide(average: Tensor, day: Tensor, share: Tensor) -> Tensor:
    return MATRICES.plus(average, share * MATRICES.minus(day, average))


def _draw(days: Tensor, forecast: Tensor, draws: Tensor, training_days: int) -> Figure:
    """Plot the volatilities and the correlation, with the bands of the forecasts."""

    def summary(matrices: Tensor) -> Tensor:
        std = matrices.diagonal(0, -2, -1).sqrt()
        return torch.cat([100 * std, matrices[..., 0, 1:] / std.prod(-1, keepdim=True)], -1)

    low, high = summary(draws).quantile(days.new_tensor([0.05, 0.95]), 0)
    figure = Figure(figsize=(10, 7), layout="constrained")
    labels = ("volatility 1 (% a day)", "volatility 2 (% a day)", "correlation")
    for index, ax in enumerate(figure.subplots(3, sharex=True)):
        ax.plot(summary(days)[:, index], ".", color="0.4", markersize=4, label="realized")
        ax.plot(summary(forecast)[:, index], label="forecast the day before")
        ax.fill_between(range(len(days)), low[:, index], high[:, index], alpha=0.18, label="90%")
        ax.axvline(training_days - 0.5, color="0.2", linestyle=":", label="end of training")
        ax.set(ylabel=labels[index], xlim=(0, len(days) - 1))
        if index < 2:
            ax.set_yscale("log")
            ax.yaxis.set_major_formatter("{x:g}")
        ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel("trading day")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure
