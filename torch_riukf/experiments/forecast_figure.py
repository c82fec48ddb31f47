"""The plot of a run's forecasts: against the data, and their error against the lead time."""

import math
import operator
from collections.abc import Mapping
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_riukf._core.tree import map_tensors
from torch_riukf.experiments.names import measurement_names
from torch_riukf.filtering.innovation import Innovation
from torch_riukf.filtering.validation.cells import sensors_of
from torch_riukf.learning.episodes import Batch
from torch_riukf.learning.forecasts import (
    choose_origins,
    forecast_from,
    named_innovations,
    settled_steps,
)
from torch_riukf.learning.training.module import FilterModule
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.checks import as_manifold_and_points

_MOST_PANELS, _MOST_ORIGINS, _SHOWN_FORECASTS = 8, 256, 6


@torch.no_grad()
def forecasts(
    module: FilterModule, batch: Batch, horizon: int, dataset: Mapping[str, Any]
) -> Figure | None:
    """Plot forecasts of `horizon` steps in a batch. The keys of `dataset` name the axes.

    Returns None if the episodes are too short for a forecast, or hold no measurement.
    """
    track, seen, ukf = module(batch), module.encoded(batch), module.filter
    allowed = settled_steps(ukf, track, seen)
    stride = max(math.ceil(int(allowed.sum()) / _MOST_ORIGINS), 1)
    origins, horizon = (
        choose_origins(allowed, seen, stride),
        min(horizon, int(seen.lengths.max()) - 1),
    )
    if not len(origins) or not (ys := seen.ys if isinstance(seen.ys, Mapping) else {"": seen.ys}):
        return None
    # The shown forecasts follow one another, in the longest episode.
    episode = int(seen.lengths.argmax())
    length, first = int(seen.lengths[episode]), int(allowed[:, episode].int().argmax())
    steps = torch.arange(first, length - 1, horizon)[:_SHOWN_FORECASTS]
    shown = torch.stack([steps, torch.full_like(steps, episode)], -1).to(origins.device)
    found = named_innovations(
        forecast_from(ukf, track, seen, torch.cat([shown, origins]), horizon, "all")
    )
    sensors = {name: each for name, each in sensors_of(ukf.cell).items() if name in found}
    ys = ys if isinstance(seen.ys, Mapping) else dict.fromkeys(sensors, seen.ys)
    sensors = {name: each for name, each in list(sensors.items())[:_MOST_PANELS] if name in ys}
    most = _MOST_PANELS // max(len(sensors), 1)
    rows = sum(min(found[name].predicted[0, 0].numel(), most) for name in sensors)
    if not rows:
        return None

    figure = Figure(figsize=(13, 1 + 1.5 * max(rows, 2)), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[2.2, 1])[0]
    panels = iter(left.subplots(rows, sharex=True, squeeze=False)[:, 0])
    curves: list[tuple[str, dict[str, Tensor]]] = []
    for name, sensor in sensors.items():
        own, rest = (
            map_tensors(operator.itemgetter((slice(None), part)), found[name])
            for part in (slice(len(shown)), slice(len(shown), None))
        )
        space, y = as_manifold_and_points(sensor.manifold, ys[name].to(own.predicted), "ys")
        labels = measurement_names(
            {} if module.encoder else dataset, name, own.predicted[0, 0].numel()
        )
        _plot_against_data(
            space, own, steps, length, [(next(panels), each) for each in labels[:most]]
        )
        # Flat coordinates may each have their own unit.
        apart = [(label, slice(k, k + 1)) for k, label in enumerate(labels[:most])]
        parts = apart if space.flat else [(name or ", ".join(labels[:3]), slice(None))]
        errors = _errors_beside_baselines(space, rest, y, origins)
        curves += [(label, _mean_errors(errors, part)) for label, part in parts]
    left.axes[0].legend(
        *[each[:3] for each in left.axes[0].get_legend_handles_labels()],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
    )
    left.axes[-1].set_xlabel("step")
    _plot_errors(right.subplots(len(curves), sharex=True, squeeze=False)[:, 0], curves)
    return figure


def _plot_against_data(
    space: Manifold, found: Innovation, origins: Tensor, length: int, panels: list[tuple[Any, str]]
) -> None:
    """Draw each number of the measurements, and of their forecasts with two standard deviations."""
    predicted = found.predicted
    # Going out from the forecast gives a quaternion the forecast's sign.
    measured = space.plus(predicted, found.residual).flatten(2)
    measured = measured.where(
        found.measured if space.flat else found.measured.all(-1, True), math.nan
    )
    if space.flat:
        small = 1e-3 * found.std[None]
    else:
        variances, axes = torch.linalg.eigh(found.covariance.nan_to_num(0, 0, 0))
        small = 1e-3 * (axes * variances.clamp_min(0).sqrt().unsqueeze(-2)).movedim(-1, 0)
    band = 2e3 * (space.plus(predicted, small) - predicted).square().sum(0).sqrt().flatten(2)
    for number, (panel, label) in enumerate(panels):
        for k, origin in enumerate(origins.tolist()):
            steps = range(origin + 1, min(origin + 1 + len(predicted), length))
            y, mean, half = (
                t.flatten(2)[: len(steps), k, number].cpu() for t in (measured, predicted, band)
            )
            panel.plot(steps, y, ".", color="0.3", markersize=3, label="measured")
            panel.plot(steps, mean, "C0", label=f"forecast of {len(predicted)} steps")
            panel.fill_between(
                steps, mean - half, mean + half, color="C0", alpha=0.25, linewidth=0, label="± 2σ"
            )
            panel.axvline(origin, color="0.8", linewidth=0.8)
        panel.set_ylabel(label, parse_math=False)


def _errors_beside_baselines(
    space: Manifold, found: Innovation, y: Tensor, origins: Tensor
) -> dict[str, tuple[Tensor, Tensor]]:
    """Compute the errors of the model and of two plain forecasts, each with where it is known."""
    steps, episodes = origins.unbind(-1)
    start, target = found.predicted[0], space.plus(found.predicted, found.residual)
    (now, has_now), (before, has_before) = (
        space.fill_missing(y[k, episodes], start) for k in (steps, (steps - 1).clamp_min(0))
    )
    leads = torch.arange(1, len(target) + 1, device=y.device)
    drift = space.plus(now, -leads[:, None, None] * space.minus(before, now))
    return {
        "model": (found.residual, found.measured),
        "last value": (space.minus(target, now), found.measured & has_now),
        "last change repeated": (space.minus(target, drift), found.measured & has_now & has_before),
    }


def _mean_errors(errors: dict[str, tuple[Tensor, Tensor]], part: slice) -> dict[str, Tensor]:
    """Average the length of a `part` of each error, for each lead time."""
    means = {}
    for label, (error, known) in errors.items():
        distance = error.where(known, 0)[..., part].norm(dim=-1)
        means[label] = distance.where(known[..., part].any(-1), math.nan).nanmean(1).cpu()
    return means


def _plot_errors(panels: Any, curves: list[tuple[str, dict[str, Tensor]]]) -> None:
    for panel, (name, errors) in zip(panels, curves, strict=True):
        for (label, error), style in zip(errors.items(), ("C0", "k--", "k:"), strict=True):
            marker = "o" * (len(error) == 1)
            panel.plot(range(1, len(error) + 1), error, style, label=label, marker=marker)
        panel.set_ylabel(f"mean error of\n{name}", parse_math=False)
        if (errors["model"] > 0).any():
            panel.set_yscale("log")
    panels[0].legend()
    panels[-1].set_xlabel("steps ahead")
