"""`riukf predict`: a trained run on a new file, as a table with a row for each of its rows."""

import csv
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import lightning
import numpy as np
import torch
import torch.distributed as dist
from rich.console import Console
from rich.progress import track as progress

import torch_riukf as rk
from torch_riukf._core.torch_internals import pytree
from torch_riukf.backends import repeatable
from torch_riukf.experiments import folder
from torch_riukf.experiments.commands import predict_columns as columns
from torch_riukf.experiments.config.device import checked_device
from torch_riukf.experiments.config.instantiate import section
from torch_riukf.experiments.config.user_code import dtype_of, user_code
from torch_riukf.experiments.data import datasets, sanity_checks
from torch_riukf.experiments.data.tracks import Tracks
from torch_riukf.experiments.loading import load_run
from torch_riukf.io import FileError, atomic_output
from torch_riukf.learning.episodes import collate, leaves
from torch_riukf.learning.training.module import FilterModule
from torch_riukf.manifolds.base import checked_size

_MOST_EPISODES, _MOST_STEPS, _CHUNK = 256, 2**18, 20_000
_READING_FLAGS = ("time_unit", "encoding", "date_order", "gaps")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class InputRows(NamedTuple):
    """Episodes, their `lengths`, the row of each step, and the columns that name each row."""

    episodes: Any
    lengths: np.ndarray
    order: np.ndarray
    labels: dict[str, np.ndarray]


def predict(
    run: Path,
    data: Path,
    output: Path | None,
    *,
    smooth: bool = False,
    horizon: int | None = None,
    names: bool = False,
    checkpoint: str = "best",
    backend: str | None = None,
    device: str | None = None,
    reading: Mapping[str, Any] | None = None,
) -> None:
    """Write the table to `output`, or to standard output.

    Args:
        horizon: give each row also the forecast that was made so many steps before it.
        names: whether to name the columns after the factors of the state.
        checkpoint: "best", "last" or a file.
        reading: keys of `dataset` that differ for this file.
    """
    horizon = None if horizon is None else checked_size(horizon, 1, "--horizon")
    settings = folder.read_config(run)
    weights = folder.chosen_checkpoint(run, checkpoint)
    for path in (data, weights, run / folder.CONFIG):
        if output is not None and output.exists() and path.exists() and output.samefile(path):
            raise FileError(f"{output}: would overwrite the input {path}; choose another name")
    dtype, target = dtype_of(settings), checked_device(device)
    with (
        _processes() as (rank, world),
        _destination(output) if rank == 0 else nullcontext() as stream,
        user_code(dtype, os.getcwd(), settings["run"]["directory"]),
    ):
        module = load_run(run, checkpoint)
        lightning.seed_everything(settings.get("seed", 0) % 2**32, verbose=False)
        module.smooth, backend = False, backend or module.filter.backend
        module.filter = rk.RiUKF(module.filter.cell, backend, on_failure="ignore")
        if world > 1 and target.type == "cuda" and target.index is None:
            target = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        rows = read_rows(settings, reading or {}, data, module, _READING_FLAGS)
        sanity_checks.warn_of_time_unit(rows.episodes, settings["run"].get("time_step"), data)
        sanity_checks.warn_of_degrees(module, rows.episodes)
        results = list(_filtered(module.to(target), rows, smooth, horizon, rank, world))
        if world > 1:
            shares: list[Any] = [None] * world
            dist.gather_object(results, shares if rank == 0 else None)
            results = [each for share in shares for each in share or ()]
        if stream is not None:
            places, status, blocks = pytree.tree_map(lambda *parts: np.concatenate(parts), *results)
            sanity_checks.warn_of_new_states(module, blocks[columns.ESTIMATE][0], data)
            if horizon is not None and horizon >= rows.lengths.max():
                warnings.warn(
                    f"no episode is longer than --horizon {horizon}, so there is no forecast",
                    stacklevel=1,
                )
            named = columns.named_columns(blocks, module, rows.episodes, names)
            _write(stream, rows.labels, named, status, np.argsort(places), dtype)


@contextmanager
def _processes() -> Iterator[tuple[int, int]]:
    """This process's rank, and how many there are. torchrun may have started several."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield 0, 1
        return
    dist.init_process_group("gloo")
    try:
        yield dist.get_rank(), dist.get_world_size()
    finally:
        dist.destroy_process_group()


def _destination(output: Path | None) -> AbstractContextManager[BinaryIO]:
    return nullcontext(sys.stdout.buffer) if output is None else atomic_output(output)


def read_rows(
    settings: dict[str, Any],
    changes: Mapping[str, Any],
    path: Path,
    module: FilterModule,
    flags: tuple[str, ...] = (),
) -> InputRows:
    """Read a file's episodes for a run, with the labels and the order that its output rows need.

    `changes` replace keys of the run's `dataset`. The command has a flag for the keys in `flags`.
    """
    keys = datasets.keys_for_new_file(section(settings.get("dataset"), "dataset"), changes)
    dtype = dtype_of(settings)
    if "_target_" not in keys:
        form = datasets.track_format(keys, settings["run"]["format"], flags).without_truth()
        tracks = Tracks(path, form, dtype, labelled=True)
        datasets.set_manifolds(tracks, module)
        return InputRows(tracks, tracks.lengths, tracks.order, tracks.labels)
    if "path" not in keys:
        raise ValueError(f"{keys['_target_']} has no key `path`, so it cannot read a new file")
    found = datasets.read(keys | {"path": str(path)}, dtype)
    if isinstance(found, Mapping | lightning.LightningDataModule):
        raise ValueError(f"to predict, {keys['_target_']} must give episodes that are not split")
    lengths = np.array([len(leaves(found[i].ys)[0]) for i in range(len(found))])
    order, episode = np.arange(lengths.sum()), np.repeat(np.arange(len(found)), lengths)
    step = order - (lengths.cumsum() - lengths)[episode]
    return InputRows(found, lengths, order, {"episode": episode, "step": step})


def _batches(lengths: np.ndarray) -> Iterator[list[int]]:
    """Group episodes of similar lengths, in a way that any number of processes agree on."""
    ids, start = np.argsort(-lengths, kind="stable").tolist(), 0
    while start < len(ids):
        size = min(max(_MOST_STEPS // int(lengths[ids[start]]), 1), _MOST_EPISODES)
        yield ids[start : start + size]
        start += size


def _filtered(
    module: FilterModule, rows: InputRows, smooth: bool, horizon: int | None, rank: int, world: int
) -> Iterator[tuple[np.ndarray, np.ndarray, columns.Blocks]]:
    """Yield for each of this process's batches its rows, their statuses and their columns."""
    starts, console = rows.lengths.cumsum() - rows.lengths, Console(stderr=True)
    batches, quiet = list(_batches(rows.lengths)), rank > 0 or not console.is_terminal
    steps = int(sum(rows.lengths[ids[0]] for ids in batches)) * (1 + (horizon or 0) // 8)
    own = batches[rank::world]
    for ids in progress(own, "Filtering", console=console, transient=True, disable=quiet):
        batch = collate([rows.episodes[i] for i in ids], ids)
        batch = module.transfer_batch_to_device(batch, module.device, 0)
        # If `auto` chose by the clock, the last digits of a table would vary between runs.
        with torch.no_grad(), repeatable(steps):
            module.smooth = smooth
            track = module(batch)
            blocks = {columns.ESTIMATE: (track.mean.flatten(2), track.std)}
            if horizon is not None:
                module.smooth = False  # a forecast must not know the later rows
                blocks |= columns.forecasts(
                    module, batch, module(batch) if smooth else track, horizon
                )
        step, column = np.nonzero(np.arange(len(track.status))[:, None] < rows.lengths[ids])
        picked = pytree.tree_map(lambda t: t.cpu().numpy()[step, column], (track.status, blocks))  # noqa: B023
        yield rows.order[starts[ids][column] + step], *picked


def _write(
    stream: BinaryIO,
    labels: dict[str, np.ndarray],
    named: dict[str, np.ndarray],
    status: np.ndarray,
    order: np.ndarray,
    dtype: torch.dtype,
) -> None:
    """Write a CSV table. The `labels` are in the input's order, and `order` sorts the rest."""
    header = [f"input_{name}" if name in (*named, "status") else name for name in labels]
    stream.write(
        ",".join(_cells(np.array([*header, *named, "status"], dtype=object))).encode() + b"\n"
    )
    # The last digits of a float64 are rounding, and differ between the back ends.
    number = "%.12g" if dtype == torch.float64 else "%.9g"
    may_be_empty = [name.startswith(columns.FORECAST) for name in named]
    form = ",".join(
        [*["%s"] * len(labels), *["%s" if each else number for each in may_be_empty], "%d\n"]
    )
    for start in range(0, len(order), _CHUNK):
        chosen = order[start : start + _CHUNK]
        text = [_cells(column[start : start + _CHUNK]) for column in labels.values()]
        values = [column[chosen].tolist() for column in (*named.values(), status)]
        for k in np.flatnonzero(may_be_empty):
            values[k] = ["" if value != value else number % value for value in values[k]]
        stream.write("".join(form % row for row in zip(*text, *values, strict=True)).encode())
    if flagged := np.count_nonzero(status):
        causes = rk.Status(int(np.bitwise_or.reduce(status))).name
        print(
            f"riukf: warning: {flagged} of {len(status)} rows have a status that is not 0 "
            f"({causes}), the first in row {np.flatnonzero(status[order])[0] + 1} of the table",
            file=sys.stderr,
        )


def _cells(values: np.ndarray) -> list[str]:
    """CSV cells in which a spreadsheet finds no formula."""
    texts = np.datetime_as_string(values) if values.dtype.kind == "M" else values
    words = [str(each) for each in texts]
    cells = {}
    for word in set(words):
        runs = word.lstrip().startswith(("=", "+", "-", "@")) or word.startswith(("\t", "\r"))
        cell = cells[word] = f"'{word}" if runs and not _NUMBER.fullmatch(word) else word
        # A spreadsheet may take a semicolon or a tab for the separator.
        if not set(cell).isdisjoint(',;\t"\r\n'):
            buffer = io.StringIO()
            csv.writer(buffer, quoting=csv.QUOTE_ALL, lineterminator="").writerow([cell])
            cells[word] = buffer.getvalue()
    return [cells[word] for word in words]
