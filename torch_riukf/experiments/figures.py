"""The plots that every run leaves."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_riukf import Innovation
from torch_riukf.backends import repeatable
from torch_riukf.experiments import folder
from torch_riukf.experiments.forecast_figure import forecasts
from torch_riukf.experiments.names import measurement_names, state_names
from torch_riukf.learning.episodes import Batch
from torch_riukf.learning.training.module import FilterModule

_MOST_STEPS, _MOST_PANELS = 300, 8
_USUAL_HORIZON = 20  # for a model that has none


def draw_model(
    module: FilterModule, examples: Callable[[int], Batch], dataset: Mapping[str, Any]
) -> dict[str, Figure]:
    """Draw the plots of a trained model, by their file names.

    `examples(steps)` gives a batch of so many steps, and the keys of `dataset` name the axes.
    """
    horizon, settings = module.objective.horizon, (module.filter.backend, module.smooth)
    try:
        # So few steps are not worth a kernel, unless the training has already built it.
        module.filter.backend = module.filter.backend if horizon else "eager"
        with repeatable(100 * (horizon or 0)):
            figures = {folder.TRACK: validation_track(module, examples(_MOST_STEPS), dataset)}
            batch, module.smooth = examples(max(_MOST_STEPS, 6 * (horizon or 0))), False
            horizon = horizon or min(max(int(batch.lengths.max()) // 4, 1), _USUAL_HORIZON)
            figure = forecasts(module, batch, horizon, dataset)
    finally:
        module.filter.backend, module.smooth = settings
    if figure is not None and module.was_refitted:
        figure.suptitle("The final model was trained on these data too.", fontsize="medium")
    return figures | ({} if figure is None else {folder.FORECASTS: figure})


def learning_curve(history: pd.DataFrame) -> Figure:
    """Plot the loss, and the RMSE and NEES if there are any, against the epoch."""
    kinds = [kind for kind in ("loss", "rmse", "nees") if history.filter(like=f"_{kind}").size]
    figure = Figure(figsize=(1 + 4.5 * max(len(kinds), 1), 3.6), layout="constrained")
    for index, kind in enumerate(kinds):
        axes = figure.add_subplot(1, len(kinds), index + 1, xlabel="epoch", ylabel=kind)
        for name in history.filter(regex=f"_{kind}$"):
            rows = history.dropna(subset=[name])
            axes.plot(rows["epoch"], rows[name], ".-", label=str(name))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend()
    return figure


@torch.no_grad()
def validation_track(module: FilterModule, batch: Batch, dataset: Mapping[str, Any]) -> Figure:
    """Plot the states and the predicted measurements at the start of the first episode."""
    steps = min(int(batch.lengths[0]), _MOST_STEPS)
    batch = batch.window(0, steps)
    track = module(batch)
    innovations = {} if module.encoder is not None else getattr(track, "innovation", {})

    def series(tensor: Any) -> Any:
        return tensor[:, 0].flatten(1).T[:_MOST_PANELS].numpy()

    named, ys = innovations, batch.ys
    if not isinstance(innovations, Mapping):
        named, ys = {"": innovations}, {"": ys}
    seen = [
        panel
        for name, each in named.items()
        if isinstance(each, Innovation) and name in ys
        for labels in [measurement_names(dataset, name, each.predicted[0, 0].numel())]
        for panel in zip(labels, series(ys[name]), series(each.predicted), strict=False)
    ][:_MOST_PANELS]
    means, stds, flat = series(track.mean), series(track.std), track.final.manifold.flat

    names = state_names(track.final.manifold, track.mean[0, 0].numel(), track.std.shape[-1])[0]
    rows = max(len(means) + (not flat), len(seen))
    figure = Figure(figsize=(12 if seen else 7, 1 + 1.4 * rows), layout="constrained")
    sides = figure.subfigures(1, 2 if seen else 1, squeeze=False)[0]
    panels = sides[0].subplots(len(means) + (not flat), sharex=True, squeeze=False)[:, 0]
    for i, (axes, mean) in enumerate(zip(panels, means, strict=False)):
        axes.plot(mean, label="estimate")
        axes.set_ylabel(names[i], parse_math=False)
        if flat:
            low, high = mean - 2 * stds[i], mean + 2 * stds[i]
            axes.fill_between(range(steps), low, high, alpha=0.25, linewidth=0, label="± 2σ")
        if batch.truth is not None:
            axes.plot(series(batch.truth)[i], "k--", linewidth=1, label="truth")
    if not flat:
        panels[-1].plot(stds.T)
        panels[-1].set_ylabel("std")
    columns = [panels]
    if seen:
        columns.append(sides[1].subplots(len(seen), sharex=True, squeeze=False)[:, 0])
        for axes, (label, measured, predicted) in zip(columns[1], seen, strict=True):
            axes.plot(measured, ".", color="0.4", markersize=4, label="measured")
            axes.plot(predicted, "C1", label="predicted one step before")
            axes.set_ylabel(label, parse_math=False)
    for column in columns:
        column[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
        column[-1].set_xlabel("step")
    return figure
