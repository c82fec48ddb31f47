"""`riukf export`: the filter of a trained run as C."""

import contextlib
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
import torch

import torch_riukf as rk
from torch_riukf._core.tree import map_tensors
from torch_riukf.experiments import folder
from torch_riukf.experiments.commands.predict import read_rows
from torch_riukf.experiments.config.instantiate import section
from torch_riukf.experiments.config.user_code import dtype_of, user_code
from torch_riukf.experiments.data import datasets
from torch_riukf.experiments.loading import load_run
from torch_riukf.io import FileError
from torch_riukf.learning.episodes import Batch, collate
from torch_riukf.learning.selection import MeasuredBelief
from torch_riukf.learning.training.module import FilterModule
from torch_riukf.tables.files import prefix_errors


def export(
    run: Path,
    output: Path,
    *,
    name: str,
    checkpoint: str,
    data: Path | None,
    dtype: str | None,
    reading: Mapping[str, Any] | None = None,
) -> list[Path]:
    """The first episode of `data`, or of the run's own data, shows the shapes of the arguments."""
    if dtype not in (None, "float32", "float64"):
        raise ValueError(f"--dtype must be float32 or float64, got {dtype!r}")
    settings = folder.read_config(run)
    home, precision = settings["run"]["directory"], getattr(torch, dtype or "", dtype_of(settings))
    with user_code(dtype_of(settings), os.getcwd(), home), torch.no_grad():
        module = load_run(run, checkpoint)
        if module.encoder is not None:
            raise ValueError(
                f"the model of {run} has an encoder, which works on whole sequences and cannot be "
                "exported; pass the cell alone to rk.export_c, and feed it what the encoder gives"
            )
        batch = _example(settings, reading or {}, data, module)
        belief = _start(module, batch).to(precision)
        y, u = map_tensors(
            lambda t: t[0, 0].to(precision if t.is_floating_point() else t.dtype),
            (batch.ys, batch.us),
        )
        with prefix_errors(output):
            return rk.export_c(module.filter.cell.to(precision), belief, y, u, output, name)


def _example(
    settings: dict[str, Any], changes: Mapping[str, Any], data: Path | None, module: FilterModule
) -> Batch:
    """Read one episode, from `data` or from the run's own files, to show the shapes."""
    if data is not None:
        return collate([read_rows(settings, changes, data, module).episodes[0]], [0])
    keys = section(section(settings.get("dataset"), "dataset") | dict(changes), "dataset")
    home = settings["run"]["directory"]
    try:
        # The run names its files from the folder in which it was started.
        with contextlib.chdir(home if os.path.isdir(home) else "."):
            found = datasets.read(keys, dtype_of(settings), settings["run"]["format"])
        datasets.set_manifolds(found, module)
    except FileError as error:
        raise FileError(f"{error}; name any file with the run's columns in --data") from None
    if isinstance(found, lightning.LightningDataModule):
        found.prepare_data()
        found.setup("fit")
        return next(iter(found.train_dataloader()))
    return collate([(found["train"] if isinstance(found, Mapping) else found)[0]], [0])


def _start(module: FilterModule, batch: Batch) -> rk.Belief | MeasuredBelief:
    """Another function may need a whole episode, which a filter in C does not have."""
    start = module.belief
    if isinstance(start, rk.Belief | MeasuredBelief):
        return start
    belief = batch.belief if start is None else start(batch.ys, batch.us)
    assert belief is not None
    if not belief.batch_shape:
        return belief
    warnings.warn(
        "each episode has an initial belief of its own, and init sets that of the first one; in C, "
        "write your own mean and covariance into the belief, and call restart",
        stacklevel=1,
    )
    return belief[0]
