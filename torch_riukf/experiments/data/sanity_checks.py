"""Warnings of data that a run can read, but that probably do not suit its model."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_riukf import manifolds
from torch_riukf.experiments.data.datasets import files_in, typical_step
from torch_riukf.experiments.data.points import suspect_degrees
from torch_riukf.filtering.sensor_names import UNNAMED_SENSOR, sensor_label
from torch_riukf.filtering.validation.cells import sensors_of
from torch_riukf.learning.embedding import plain_factors
from torch_riukf.learning.episodes import collate
from torch_riukf.learning.fitting.scaling import share_out_of_range
from torch_riukf.learning.training.module import FilterModule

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
    """Warn of angles in degrees from the user's own reader. `Tracks` checks those of a file."""
    if (
        not isinstance(module, FilterModule)
        or module.encoder is not None
        or any(files_in(episodes))
    ):
        return
    for name, sensor in sensors_of(module.filter.cell).items():
        angles = _first_angles(sensor.manifold, name, episodes)
        if suspicion := suspect_degrees(angles, sensor_label("ys", name)):
            warnings.warn(f"{suspicion}, convert them", stacklevel=1)


def _first_angles(space: Any, name: str, episodes: Any) -> np.ndarray:
    """Collect the angles of one sensor in the first episodes. They are read only if it has any."""
    found = [torch.zeros(0)]
    if not isinstance(space, manifolds.Manifold) or not _angles(space, space.origin()):
        return found[0].numpy()
    for index in range(min(len(episodes), _MOST_EPISODES)):
        ys = collate([episodes[index]]).ys  # one at a time, so that none is padded
        y = (ys if isinstance(ys, Mapping) else {UNNAMED_SENSOR: ys}).get(name)
        if y is not None and y.shape[2:] == space.point_shape:
            found.append(torch.cat(_angles(space, y)).flatten().nan_to_num(0, 0, 0))
    return torch.cat(found).numpy()


def _angles(space: manifolds.Manifold, points: torch.Tensor) -> list[torch.Tensor]:
    kinds = manifolds.Circle | manifolds.SE2
    return [x[..., 0] for factor, x in plain_factors(space, points) if isinstance(factor, kinds)]


def warn_of_new_states(module: FilterModule, means: np.ndarray, path: Path) -> None:
    """Warn if many estimates `(rows, numbers)` lie where the networks were not trained."""
    states = torch.from_numpy(means[:: 1 + len(means) // _MOST_STATES])
    if (share := share_out_of_range(module.filter, states.to(module.device))) > 0.05:
        warnings.warn(
            f"{path}: {share:.0%} of its states lie far outside those of the training, so the "
            "networks that read them cannot be trusted; train on such data too, or let the "
            "networks read only some factors, as in model.reads=velocity",
            stacklevel=1,
        )
