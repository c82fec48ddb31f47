"""Warnings of data that a run can read, but that probably do not suit its model."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_riukf import manifolds
from torch_riukf.experiments.datasets import typical_step
from torch_riukf.filtering.door import sensors_of
from torch_riukf.filtering.shapes import UNNAMED, label_of
from torch_riukf.learning.embedding import plain_factors
from torch_riukf.learning.episodes import collate
from torch_riukf.learning.module import FilterModule
from torch_riukf.learning.scaling import share_out_of_range

_MOST_EPISODES, _MOST_STATES = 16, 20_000  # that are looked at


def warn_of_time_unit(episodes: Any, trained: float | None, path: Path) -> None:
    """`trained` is the typical time step of the training."""
    if (found := typical_step(episodes)) and trained and not 1 / 30 < found / trained < 30:
        warnings.warn(
            f"{path}: its time steps are near {found:.3g}, but the run was trained on steps "
            f"near {trained:.3g}; if the unit differs, give --time-unit",
            stacklevel=1,
        )


def warn_of_degrees(module: Any, episodes: Any) -> None:
    """Any number is an angle, so nothing else would notice the wrong unit."""
    if not isinstance(module, FilterModule) or module.encoder is not None:
        return
    ys = collate([episodes[i] for i in range(min(len(episodes), _MOST_EPISODES))]).ys
    for name, sensor in sensors_of(module.filter.cell).items():
        space, y = sensor.manifold, (ys if isinstance(ys, Mapping) else {UNNAMED: ys}).get(name)
        if y is None or y.shape[2:] != getattr(space, "point_shape", None):
            continue
        for factor, points in plain_factors(space, y):
            if isinstance(factor, manifolds.Circle | manifolds.SE2):
                largest = float(points[..., 0].nan_to_num(0, 0, 0).abs().max())
                if 2 * math.tau < largest <= 360:
                    warnings.warn(
                        f"{label_of('ys', name)} holds angles up to {largest:.0f}, which are read "
                        "as radians; if they are degrees, convert them",
                        stacklevel=1,
                    )


def warn_of_new_states(module: FilterModule, means: list[np.ndarray], path: Path) -> None:
    """`means` are the estimates in blocks of `(rows, numbers)`."""
    stride = 1 + sum(map(len, means)) // _MOST_STATES
    states = torch.from_numpy(np.concatenate([block[::stride] for block in means]))
    if (share := share_out_of_range(module.filter, states.to(module.device))) > 0.05:
        warnings.warn(
            f"{path}: {share:.0%} of its states lie far outside those of the training, so the "
            "networks that read them cannot be trusted; train on such data too, or let the "
            "networks read only some factors, as in model.reads=velocity",
            stacklevel=1,
        )
