"""`Tracks`: the rows of a file, grouped into episodes and ordered by time."""

import unicodedata
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_riukf.experiments.data.track_files import SECONDS_PER_UNIT, TrackFormat, read_track_file
from torch_riukf.learning.episodes import Episode, map_leaves
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.files import prefix_errors
from torch_riukf.tables.table import Table
from torch_riukf.tables.times import TimeColumn, stamps_with_decimal_point


class Tracks(Dataset):
    """The episodes of a file, in the order of their names, whatever the order of its rows.

    Attributes:
        order: The row of the file for each step, episode after episode.
        bounds: Where each episode begins in `order`, and where the last one ends.
        episode, stamps: With `labelled`, the episode's name and the time of each row of the file.
            They are None without it, or if the file has no such column.
    """

    def __init__(
        self, path: Path, track_format: TrackFormat, dtype: torch.dtype, labelled: bool = False
    ) -> None:
        table = read_track_file(path, track_format, with_stamps=labelled)
        episode = _episode_labels(table, track_format.episode_column)
        time = None if track_format.time is None else table.times[track_format.time].in_seconds()
        self.episode = episode if labelled else None
        self.stamps = _time_labels(table, track_format.time) if labelled else None
        with prefix_errors(path):
            ranks = self._group_by_episode(table, episode, track_format)
            if time is not None:
                self._sort_by_time(path, table, ranks, time.offsets, track_format)
            self._ys, self._us, self._truth = (
                self._gather(table, getattr(track_format, key), key, dtype)
                for key in ("ys", "us", "truth")
            )
            self._us = map_leaves(self._fill_gaps, self._us)
            self._check_gaps(path, table, track_format)
        if time is not None:
            dt = self._time_steps(path, time, track_format.time_unit)
            other_inputs = {"u": self._us} if isinstance(self._us, Tensor) else self._us or {}
            self._us = {**other_inputs, "dt": torch.from_numpy(dt).to(dtype)[:, None]}

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, index: int) -> Episode:
        index = range(len(self))[index]
        rows = slice(*self.bounds[index : index + 2])
        parts = (self._ys, self._us, self._truth)
        return Episode(*[map_leaves(lambda tensor: tensor[rows], part) for part in parts])

    def _group_by_episode(
        self, table: Table, episode: np.ndarray | None, track_format: TrackFormat
    ) -> np.ndarray:
        """Set `order` and `bounds`, and return the index of each row's episode."""
        ranks = np.zeros(len(table), np.int64) if episode is None else _rank_labels(episode)
        if (ranks < 0).any():
            location = table.locate(ranks.argmin())
            raise FileError(f"{location} names no episode in column {track_format.episode!r}")
        self.order = np.argsort(ranks, kind="stable")
        self.bounds = np.concatenate([[0], np.bincount(ranks).cumsum()])
        return ranks

    def _sort_by_time(
        self,
        path: Path,
        table: Table,
        ranks: np.ndarray,
        time: np.ndarray,
        track_format: TrackFormat,
    ) -> None:
        """Order the rows of each episode by time, with a warning if the file has another order."""
        if not (is_finite := np.isfinite(time)).all():
            location = table.locate(is_finite.argmin())
            raise FileError(f"{location} has no time in {track_format.time!r}")
        goes_back = np.diff(time[self.order], prepend=-np.inf) < 0
        goes_back[self.bounds[:-1]] = False
        if goes_back.any():
            has_episodes = track_format.episode_column is not None
            hint = "" if has_episodes else "; for several, set dataset.episode"
            warnings.warn(
                f"{path}: the time goes back at {table.locate(self.order[goes_back.argmax()])}, "
                f"so the rows of each episode are filtered in the order of their times{hint}",
                stacklevel=1,
            )
            self.order = np.lexsort((time, ranks))

    def _time_steps(self, path: Path, time: TimeColumn, time_unit: str | None) -> np.ndarray:
        """Compute the seconds since the step before, which are 0 at the start of an episode."""
        dt = np.diff(time.offsets[self.order], prepend=0.0)
        dt[self.bounds[:-1]] = 0
        if repeats := np.count_nonzero(dt == 0) - len(self):
            warnings.warn(
                f"{path}: {repeats} rows have the time of an earlier row of their episode; "
                "each counts as a further measurement, with dt = 0",
                stacklevel=1,
            )
        return dt if time.are_dates else SECONDS_PER_UNIT[time_unit or "s"] * dt

    def _gather(self, table: Table, names: Any, key: str, dtype: torch.dtype) -> Any:
        """Build the tensor `(rows, ...)` for a name or a list of names, or a dict of such tensors.

        A list of lists gives a matrix in each row. `key` is "ys", "us" or "truth".
        """
        if isinstance(names, Mapping):
            return {str(k): self._gather(table, v, key, dtype) for k, v in names.items()}
        if names is None:
            return None
        if isinstance(names, list) and all(isinstance(row, list) for row in names):
            rows = [self._gather(table, row, key, dtype) for row in names]
            if len({row.shape for row in rows}) > 1:
                raise FileError(f"the rows of the matrix in dataset.{key} differ in length")
            return torch.stack(rows, 1)
        parts = [
            torch.full((len(self.order), 1), torch.nan, dtype=dtype)
            if name is None
            else self._ordered_column(table, str(name), dtype)
            for name in (names if isinstance(names, list) else [names])
        ]
        return parts[0] if len(parts) == 1 else torch.cat([part.flatten(1) for part in parts], 1)

    def _ordered_column(self, table: Table, name: str, dtype: torch.dtype) -> Tensor:
        """Convert one column to a tensor in the order of the steps. Refuse infinite values."""
        values = torch.from_numpy(table.numbers[name][self.order]).to(dtype)
        values = values[:, None] if values.ndim == 1 else values
        if (is_infinite := values.isinf().flatten(1).any(1)).any():
            location = table.locate(self.order[is_infinite.numpy()].min())
            raise FileError(
                f"{location}: {name!r} is infinite in {dtype}; leave a cell empty if it is not "
                "known"
            )
        return values

    def _fill_gaps(self, inputs: Tensor) -> Tensor:
        """Fill each NaN with the value before it, or at the start of an episode the one after."""
        if not inputs.isnan().any():
            return inputs
        episode = np.repeat(np.arange(len(self)), np.diff(self.bounds))
        frame = pd.DataFrame(inputs.flatten(1).numpy()).groupby(episode).ffill()
        return torch.tensor(frame.groupby(episode).bfill().to_numpy()).reshape(inputs.shape)

    def _check_gaps(self, path: Path, table: Table, track_format: TrackFormat) -> None:
        """Refuse a file with no measurement, or with a gap in an input that may not be filled."""
        names = track_format.column_names("ys")
        empty_names = [name for name in names if np.isnan(table.numbers[name]).all()]
        if empty_names == names:
            raise FileError(f"the columns {names} hold no measurement")
        if empty_names:
            warnings.warn(f"{path}: the columns {empty_names} are empty in every row", stacklevel=1)
        for name in track_format.column_names("us"):
            is_gap = np.isnan(table.numbers[name]).reshape(len(self.order), -1).any(1)
            if is_gap.any() and track_format.gaps != "hold":
                raise FileError(
                    f"{table.locate(is_gap.argmax())} has no value for the input {name!r}; fill "
                    "it, or keep the value before it with dataset.gaps: hold (in riukf predict, "
                    "--gaps hold)"
                )
            is_all_gaps = np.logical_and.reduceat(np.asarray(is_gap)[self.order], self.bounds[:-1])
            if is_all_gaps.any():
                location = table.locate(self.order[self.bounds[is_all_gaps.argmax()]])
                raise FileError(f"the episode that begins at {location} has no value for {name!r}")


def _episode_labels(table: Table, name: str | None) -> np.ndarray | None:
    if name is None:
        return None
    labels = table.labels[name]
    return labels.astype(str) if labels.dtype.kind == "S" else labels


def _time_labels(table: Table, name: str | None) -> np.ndarray | None:
    """Return the time of each row as the file has it, to be copied to a table of results."""
    if name is None:
        return None
    if table.lines is None:  # A binary file has no decimal commas.
        return table.labels[name]
    return stamps_with_decimal_point(table.labels[name], table.times[name])


def _rank_labels(labels: np.ndarray) -> np.ndarray:
    """Number the distinct labels in sorted order, and return each label's number.

    They are sorted by value if all are numbers, and otherwise as text. An empty label gives −1.
    """
    codes, distinct = pd.factorize(labels)
    normalized = np.array(list(map(_normalize_label, distinct.tolist())), dtype=object)
    merged_codes, text = pd.factorize(normalized)
    order = np.argsort(text, kind="stable")
    with suppress(ValueError):
        order = order[np.argsort(text[order].astype(np.float64), kind="stable")]
    ranks = np.where(text == "", -1, np.argsort(order))
    return np.append(ranks[merged_codes], -1)[codes]


def _normalize_label(label: object) -> str:
    """Give one spelling to labels that look alike, and to 7 and 7.0."""
    text = " ".join(unicodedata.normalize("NFC", str(label)).split())
    return text[:-2] if text.endswith(".0") and text[:-2].lstrip("-").isdigit() else text
