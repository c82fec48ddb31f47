"""The columns of the table of `riukf predict`: the estimates, and their forecasts."""

from collections import Counter
from typing import Any

import numpy as np
import torch

from torch_riukf.experiments.data import geographic
from torch_riukf.experiments.names import state_names
from torch_riukf.filtering.track import Track
from torch_riukf.filtering.validation.cells import member_cells
from torch_riukf.learning.episodes import Batch
from torch_riukf.learning.forecasts import compared_forecasts, forecast_from, named_innovations
from torch_riukf.learning.training.module import FilterModule

Blocks = dict[str, tuple[Any, ...]]
"""Means, standard deviations and for a sensor the errors, by the prefix of their columns."""

ESTIMATE, FORECAST = "", "forecast_"


def forecasts(module: FilterModule, batch: Batch, track: Track, horizon: int) -> Blocks:
    """Compute for each step `(T, B, ...)` the forecast from `horizon` steps before, or else NaN.

    Each sensor gets a forecast of its own, which includes its noise, and that forecast's error.
    """
    seen, ukf = module.encoded(batch), module.filter

    def last_step(found: Track) -> Blocks:
        blocks: Blocks = {FORECAST: (found.mean[-1].flatten(1), found.std[-1])}
        for name, each in named_innovations(found).items():
            error = each.residual[-1].where(each.measured[-1], torch.nan)
            own = each.predicted[-1].flatten(1), each.std[-1], error
            blocks[f"{FORECAST}sensor_" + (name and f"{name}_")] = own
        return blocks

    steps = torch.arange(len(track.status), device=batch.lengths.device)[:, None]
    origins = (steps + horizon < batch.lengths).nonzero()
    # One step gives the widths of the columns, even if no episode is as long as the horizon.
    example = last_step(forecast_from(ukf, track, seen, origins.new_zeros(1, 2), 1, "all"))
    result = {
        prefix: tuple(t.new_full((*track.status.shape, t.shape[-1]), torch.nan) for t in pair)
        for prefix, pair in example.items()
    }
    for part, found in compared_forecasts(ukf, track, seen, origins, horizon):
        for prefix, pair in last_step(found).items():
            for whole, values in zip(result[prefix], pair, strict=True):
                whole[part[:, 0] + horizon, part[:, 1]] = values
    return result


def named_columns(
    blocks: Blocks, module: FilterModule, episodes: Any, by_factor: bool
) -> dict[str, np.ndarray]:
    """Give each column `(rows,)` of the blocks its name, after the factors if `by_factor`."""
    space = member_cells(module.filter.cell)[0].process.manifold
    to_geographic, columns = geographic.converter(episodes, module), []
    for prefix, (mean, std, *errors) in blocks.items():
        is_state, sizes = prefix in (ESTIMATE, FORECAST), (mean.shape[1], std.shape[1])
        names = [f"mean_{k}" for k in range(sizes[0])], [f"std_{k}" for k in range(sizes[1])]
        names = state_names(space, *sizes) if by_factor and is_state else names
        own = [*zip([*names[0], *names[1]], [*mean.T, *std.T], strict=True)]
        own += [(f"error_{k}", column) for each in errors for k, column in enumerate(each.T)]
        own += to_geographic(mean).items() if is_state else []
        columns += [(prefix + name, column) for name, column in own]
    if repeated := [
        name for name, count in Counter(name for name, _ in columns).items() if count > 1
    ]:
        raise ValueError(f"two columns would be named {repeated[0]}; rename a factor or a column")
    return dict(columns)
