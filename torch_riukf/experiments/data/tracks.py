"""A file of tracks as episodes: its rows grouped by sequence and ordered by time."""

import unicodedata
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_riukf.experiments.config.instantiate import suggestion
from torch_riukf.experiments.data.columns import Columns, Request, read_columns
from torch_riukf.io import FileError
from torch_riukf.learning.episodes import Episode, map_leaves
from torch_riukf.tables.files import naming

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


@dataclass(frozen=True)
class TrackFormat:
    """Which columns hold what. The fields are keys of `dataset`: see docs/training.md."""

    ys: Any = None
    us: Any = None
    truth: Any = None
    episode: str | None = None
    time: str | None = None
    time_unit: str | None = None
    gaps: str = "error"
    layout: str | None = None
    lengths: str | None = None
    encoding: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        if not _names(self.ys, "ys"):
            raise ValueError("dataset.ys must name the columns of the measurements, as [x, y]")
        if isinstance(self.truth, Mapping):
            raise ValueError("dataset.truth must list the columns of the state, in its order")
        for key, choices in (("time_unit", list(_SECONDS)), ("gaps", ["error", "hold"])):
            if (value := getattr(self, key)) not in (None, *choices):
                raise ValueError(f"dataset.{key} cannot be {value!r}; {suggestion(value, choices)}")
        for key in ("episode", "time", "lengths"):
            if not isinstance(value := getattr(self, key), str | None):
                raise ValueError(f"dataset.{key} must be the name of one column, got {value!r}")
        if self.time is None and self.time_unit is not None:
            raise ValueError("dataset.time_unit needs dataset.time, the name of the column")
        if self.time is not None and isinstance(self.us, Mapping) and "dt" in self.us:
            raise ValueError("dataset.time gives u['dt'], so dataset.us cannot have the key dt")

    def request(self, stamps: bool) -> Request:
        names = [name for key in ("ys", "us", "truth") for name in _names(getattr(self, key), key)]
        fields = (self.episode, self.time, self.layout, self.lengths, self.encoding)
        return Request(list(dict.fromkeys(names)), *fields, self.date_order, stamps)


class Tracks(Dataset):
    """The episodes of a file, in the order of their names, whatever the order of its rows.

    Attributes:
        order: the row of the file for each step, episode after episode.
        bounds: where each episode begins in `order`, and where the last one ends.
        episode, stamps: with `labelled`, the name and the time of each row of the file, or None.
    """

    def __init__(
        self, path: Path, form: TrackFormat, dtype: torch.dtype, labelled: bool = False
    ) -> None:
        columns = read_columns(path, form.request(labelled))
        self.episode, self.stamps = (columns.episode, columns.stamps) if labelled else (None, None)
        with naming(path):
            self._sort(path, columns, form)
            self._ys, self._us, self._truth = (
                self._gather(columns, getattr(form, key), key, dtype)
                for key in ("ys", "us", "truth")
            )
            self._us = map_leaves(self._held, self._us)
            self._check_gaps(path, columns, form)
        if columns.time is not None:
            dt = np.diff(columns.time[self.order], prepend=0.0)
            dt[self.bounds[:-1]] = 0
            if repeats := np.count_nonzero(dt == 0) - len(self):
                warnings.warn(
                    f"{path}: {repeats} rows have the time of an earlier row of their episode; "
                    "each counts as a further measurement, with dt = 0",
                    stacklevel=1,
                )
            unit = 1.0 if columns.are_dates else _SECONDS[form.time_unit or "s"]
            others = {"u": self._us} if isinstance(self._us, Tensor) else self._us or {}
            self._us = {**others, "dt": torch.from_numpy(unit * dt).to(dtype)[:, None]}

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, index: int) -> Episode:
        index = range(len(self))[index]
        rows = slice(*self.bounds[index : index + 2])
        parts = (self._ys, self._us, self._truth)
        return Episode(*[map_leaves(lambda tensor: tensor[rows], part) for part in parts])

    def _sort(self, path: Path, columns: Columns, form: TrackFormat) -> None:
        rows = len(next(iter(columns.numbers.values())))
        ranks = np.zeros(rows, np.int64)
        if columns.episode is not None:
            ranks = _ranks(columns.episode)
            if (ranks < 0).any():
                place = columns.place(ranks.argmin())
                raise FileError(f"{place} names no episode in column {form.episode!r}")
        self.order = np.argsort(ranks, kind="stable")
        self.bounds = np.concatenate([[0], np.bincount(ranks).cumsum()])
        if columns.time is None:
            return
        if not (finite := np.isfinite(columns.time)).all():
            raise FileError(f"{columns.place(finite.argmin())} has no time in {form.time!r}")
        backwards = np.diff(columns.time[self.order], prepend=-np.inf) < 0
        backwards[self.bounds[:-1]] = False
        if backwards.any():
            hint = "" if columns.episode is not None else "; for several, set dataset.episode"
            warnings.warn(
                f"{path}: the time goes back at {columns.place(self.order[backwards.argmax()])}, "
                f"so the rows of each episode are filtered in the order of their times{hint}",
                stacklevel=1,
            )
            self.order = np.lexsort((columns.time, ranks))

    def _gather(self, columns: Columns, names: Any, key: str, dtype: torch.dtype) -> Any:
        """The tensor `(rows, ...)` that a name or a list of names stands for, or a dict of them."""
        if isinstance(names, Mapping):
            return {str(k): self._gather(columns, v, key, dtype) for k, v in names.items()}
        if names is None:
            return None
        if isinstance(names, list) and all(isinstance(row, list) for row in names):
            rows = [self._gather(columns, row, key, dtype) for row in names]
            if len({row.shape for row in rows}) > 1:
                raise FileError(f"the rows of the matrix in dataset.{key} differ in length")
            return torch.stack(rows, 1)
        parts = [
            torch.full((len(self.order), 1), torch.nan, dtype=dtype)
            if name is None
            else self._column(columns, str(name), dtype)
            for name in (names if isinstance(names, list) else [names])
        ]
        return parts[0] if len(parts) == 1 else torch.cat([part.flatten(1) for part in parts], 1)

    def _column(self, columns: Columns, name: str, dtype: torch.dtype) -> Tensor:
        values = torch.from_numpy(columns.numbers[name][self.order]).to(dtype)
        values = values[:, None] if values.ndim == 1 else values
        if (infinite := values.isinf().flatten(1).any(1)).any():
            place = columns.place(self.order[infinite.numpy()].min())
            raise FileError(
                f"{place}: {name!r} is infinite in {dtype}; leave a cell empty if it is not known"
            )
        return values

    def _held(self, inputs: Tensor) -> Tensor:
        """Each gap takes the value before it, or at the start of an episode the one after it."""
        if not inputs.isnan().any():
            return inputs
        episode = np.repeat(np.arange(len(self)), np.diff(self.bounds))
        table = pd.DataFrame(inputs.flatten(1).numpy()).groupby(episode).ffill()
        return torch.tensor(table.groupby(episode).bfill().to_numpy()).reshape(inputs.shape)

    def _check_gaps(self, path: Path, columns: Columns, form: TrackFormat) -> None:
        names = _names(form.ys, "ys")
        silent = [name for name in names if np.isnan(columns.numbers[name]).all()]
        if silent == names:
            raise FileError(f"the columns {names} hold no measurement")
        if silent:
            warnings.warn(f"{path}: the columns {silent} are empty in every row", stacklevel=1)
        for name in _names(form.us, "us"):
            empty = np.isnan(columns.numbers[name]).reshape(len(self.order), -1).any(1)
            if empty.any() and form.gaps != "hold":
                raise FileError(
                    f"{columns.place(empty.argmax())} has no value for the input {name!r}; fill "
                    "it, or keep the value before it with dataset.gaps: hold (in riukf predict, "
                    "--gaps hold)"
                )
            lacking = np.logical_and.reduceat(empty[self.order], self.bounds[:-1])
            if lacking.any():
                place = columns.place(self.order[self.bounds[lacking.argmax()]])
                raise FileError(f"the episode that begins at {place} has no value for {name!r}")


def _names(part: Any, key: str) -> list[str]:
    """The columns in `ys`, `us` or `truth`. Null in a list stands for a value that is not known."""
    if isinstance(part, Mapping | list):
        items = list(part.values() if isinstance(part, Mapping) else part)
        named = [_names(item, key) for item in items]
        if not all(named) and (key == "us" or isinstance(part, Mapping) or not any(named)):
            raise ValueError(f"dataset.{key} has an entry with no column: {part!r}")
        return [name for names in named for name in names]
    if isinstance(part, bool | float):
        raise ValueError(f"dataset.{key}: YAML read a name as {part}; put it in quotes")
    return [] if part is None else [str(part)]


def _ranks(labels: np.ndarray) -> np.ndarray:
    """Each label's place among all: by value if all are numbers, else as text. Empty gives −1."""
    codes, distinct = pd.factorize(labels)
    merged, text = pd.factorize(np.array(list(map(_plain, distinct.tolist())), dtype=object))
    order = np.argsort(text, kind="stable")
    with suppress(ValueError):
        order = order[np.argsort(text[order].astype(np.float64), kind="stable")]
    places = np.where(text == "", -1, np.argsort(order))
    return np.append(places[merged], -1)[codes]


def _plain(label: object) -> str:
    """One spelling for labels that look alike, and for 7 and 7.0."""
    text = " ".join(unicodedata.normalize("NFC", str(label)).split())
    return text[:-2] if text.endswith(".0") and text[:-2].lstrip("-").isdigit() else text
