"""Train a model, and score its forecasts on recordings that it has not seen.

`silverbox`, `emps`, `tanks`, `drone` and `cube` all use this study.
"""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import torch_riukf as rk
from torch_riukf import learning
from torch_riukf.backends import repeatable
from torch_riukf.experiments import Experiment, Result, folder
from torch_riukf.experiments.commands.predict import read_rows
from torch_riukf.learning.fitting.splitting import length_of, piece
from train.data.folder import DataFolder

_PER_UNIT = {"V": 1.0, "mV": 1e3, "mm": 1e3, "cm": 1e2, "degrees": 180 / torch.pi}


def study(
    experiment: Experiment,
    test: Mapping[str, Mapping[str, Any]],
    given: int,
    unit: str | Mapping[str, str],
    leads: list[int] | None = None,
    every: int | None = None,
    score_on: str = "test",
) -> Result:
    """Give the model all inputs and the first measurements of each recording, and let it forecast.

    Args:
        test: for each test set, the keys of `dataset` in which it differs from the training data.
        given: the number of measurements that the model gets.
        unit: of the errors in the table; or a dict of that by sensor.
        leads: the lead times at which the mean error is taken. Without them, the score is the root
            mean square error over all the rest of the recording.
        every: begin again every so many steps, and not only at the start of a recording.
        score_on: "test", or "val" to choose settings by.
    """
    if score_on not in ("test", "val"):
        raise ValueError(f"score_on must be test or val, got {score_on!r}")
    path = experiment.settings["dataset"]["path"]
    data, name = Path(path).parents[1], Path(path).parent.name
    DataFolder(None if data.name == "None" else data).find(name, Path(path).name)
    began = time.process_time()
    module = experiment.fit().eval()
    seconds = time.process_time() - began

    if score_on == "val":
        sets = {"validation": experiment.data.splits["val"]}
    else:
        settings, sets = folder.read_config(experiment.output), {}
        for name, keys in test.items():
            sets[name] = read_rows(settings, keys, Path(keys.get("path", path)), module).episodes
    rows = []
    for name, episodes in sets.items():
        found = forecast(
            module, _windows(episodes, given, max(leads) if leads else None, every), given
        )
        for sensor, innovation in found.items():
            own = unit if isinstance(unit, str) else unit[sensor]
            rows += [
                {"set": name, "sensor": sensor, "unit": own} | row
                for row in scores(innovation, _PER_UNIT[own], leads)
            ]
    table = pd.DataFrame(rows).drop(columns=[] if isinstance(unit, Mapping) else "sensor")
    return Result(
        table,
        note=f"Training took {seconds:.0f} s of CPU time. The plots are in {experiment.output}",
    )


@torch.no_grad()
def forecast(
    module: learning.FilterModule, batch: learning.Batch, given: int
) -> Mapping[str, rk.Innovation]:
    """Filter the first `given` steps, and compare a forecast from there with the other ones."""
    rest = batch.window(given, int(batch.lengths.max()))
    with repeatable(int(batch.lengths.sum())):
        start = module(batch.window(0, given)).final
        found = module.filter.forecast(start, us=rest.us, ys=rest.ys, keep="all").innovation
    return found if isinstance(found, Mapping) else {"y": found}


def scores(found: rk.Innovation, scale: float, leads: list[int] | None) -> list[dict[str, float]]:
    """Compute the error, and the NEES for each dimension, overall or at each of the `leads`."""
    known = found.measured.all(-1)
    distance = (scale * found.residual.norm(dim=-1)).where(known, torch.nan)
    nees = (found.nis / found.residual.shape[-1]).where(known, torch.nan)
    if leads is None:
        return [{"RMSE": float(distance.square().nanmean().sqrt()), "NEES": float(nees.nanmean())}]
    by_lead = nees.nanmean(1)
    return [
        {
            "steps ahead": k,
            "mean error": float(distance[k - 1].nanmean()),
            "NEES": float(by_lead[k - 1]),
            "least so far": float(by_lead[:k].min()),
            "most so far": float(by_lead[:k].max()),
        }
        for k in leads
    ]


def _windows(episodes: Any, given: int, ahead: int | None, every: int | None) -> learning.Batch:
    """Cut out each stretch that is scored. With no `ahead`, it lasts to the end."""
    lengths = [length_of(episodes[k]) for k in range(len(episodes))]
    steps = given + ahead if ahead else min(lengths)
    starts = [range(0, length - steps + 1, every or length) for length in lengths]
    if steps <= given or not any(starts):
        raise ValueError(f"no recording has the {max(steps, given + 1)} steps that a score needs")
    return learning.collate(
        [piece(episodes[k], s, s + steps) for k, own in enumerate(starts) for s in own]
    )
