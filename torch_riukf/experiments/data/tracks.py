"""`Tracks`: the rows of a file, grouped into episodes and ordered by time."""

import unicodedata
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import geoopt
import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_riukf.experiments.data import time_units
from torch_riukf.experiments.data.points import GeographicColumns, PointColumns
from torch_riukf.experiments.data.track_files import read_track_file
from torch_riukf.experiments.data.track_format import TrackFormat
from torch_riukf.filtering.sensor_names import UNNAMED_SENSOR, sensor_label
from torch_riukf.learning.episodes import Episode, map_leaves
from torch_riukf.manifolds import Manifold
from torch_riukf.tables.errors import FileError, format_count
from torch_riukf.tables.files import prefix_errors
from torch_riukf.tables.table import Table
from torch_riukf.tables.times import stamps_with_decimal_point
from torch_riukf.unscented.checks import as_manifold_and_points


class Tracks(Dataset):
    """The episodes of a file, in the order of their names, whatever the order of its rows.

    Attributes:
        order: The row of the file for each step, episode after episode.
        bounds: Where each episode begins in `order`, and where the last one ends.
        labels: With `labelled`, the columns that name each row: its episode, date and time.
        geographic: After `set_manifolds`, the latitudes and longitudes of each sensor.
    """

    def __init__(
        self, path: Path, track_format: TrackFormat, dtype: torch.dtype, labelled: bool = False
    ) -> None:
        self._path, self._format = path, track_format
        self._notes: list[str] = []
        self.geographic: dict[str, list[GeographicColumns]] = {}
        with self._reporting():
            table = read_track_file(path, track_format, with_stamps=labelled)
            # Only differences of time are used, so it does not matter where dates count from.
            self._notes += [note for note in table.notes if not note.startswith("turned dates")]
            with prefix_errors(path):
                table, ranks = self._drop_invalid_rows(table)
                self.labels = _row_labels(table, track_format) if labelled else {}
                self.order = np.argsort(ranks, kind="stable")
                self.bounds = np.concatenate([[0], np.bincount(ranks).cumsum()])
                dt = self._sort_by_time(table, ranks)
                self._ys, self._us, self._truth = (
                    self._gather(table, getattr(track_format, key), key, dtype)
                    for key in ("ys", "us", "truth")
                )
                self._us = map_leaves(self._fill_gaps, self._us)
                self._check_gaps(table)
        if dt is not None:
            other_inputs = {"u": self._us} if isinstance(self._us, Tensor) else self._us or {}
            self._us = {**other_inputs, "dt": torch.from_numpy(dt).to(dtype)[:, None]}
        # `set_manifolds` needs the columns as they were read, and where their rows are in the file.
        self._as_read = self._ys, self._truth
        self._widths = {name: column[0].size for name, column in table.numbers.items()}
        self._rows = replace(table, numbers={}, labels={}, times={})

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.bounds)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, index: int) -> Episode:
        index = range(len(self))[index]
        rows = slice(*self.bounds[index : index + 2])
        parts = (self._ys, self._us, self._truth)
        return Episode(*[map_leaves(lambda tensor: tensor[rows], part) for part in parts])

    def set_manifolds(self, sensors: Mapping[str, geoopt.Manifold], state: geoopt.Manifold) -> None:
        """Check the measurements and the truth against their manifolds, and make them points."""
        ys, truth = self._as_read
        with self._reporting(), prefix_errors(self._path):
            if isinstance(ys, Mapping):
                self._ys = dict(ys)
                for name, entry in self._format.ys.items():
                    if (name := str(name)) in sensors:
                        self._ys[name], self.geographic[name] = self._to_points(
                            "ys", name, entry, ys[name], sensors[name]
                        )
            elif UNNAMED_SENSOR in sensors:
                self._ys, self.geographic[UNNAMED_SENSOR] = self._to_points(
                    "ys", UNNAMED_SENSOR, self._format.ys, ys, sensors[UNNAMED_SENSOR]
                )
            if truth is not None:
                self._truth, _ = self._to_points(
                    "truth", UNNAMED_SENSOR, self._format.truth, truth, state
                )

    def _to_points(
        self, key: str, sensor: str, entry: Any, values: Tensor, space: geoopt.Manifold
    ) -> tuple[Tensor, list[GeographicColumns]]:
        is_first = np.zeros(len(self.order), bool)
        is_first[self.bounds[:-1]] = True
        columns = PointColumns(
            f"dataset.{key}.{sensor}".rstrip("."),
            sensor_label(key, sensor),
            values,
            self._number_names(entry),
            self._rows.headings,
            is_first,
            lambda is_marked: self._rows.locate(self.order[is_marked.argmax()]),
            self._format,
            self._notes,
        )
        if not isinstance(space, Manifold):
            space, _ = as_manifold_and_points(space, values, columns.key)
        return columns.to_points(space)

    def _number_names(self, entry: Any) -> list[str | None]:
        """Name the column of each number that `entry` gives in a row."""
        if isinstance(entry, list):
            return [name for item in entry for name in self._number_names(item)]
        return [None] if entry is None else [str(entry)] * self._widths[str(entry)]

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        """Warn of the block's notes, and word them and its error for the running command."""
        try:
            yield
        except FileError as error:
            raise FileError(self._format.advise(str(error))) from None
        while self._notes:
            warnings.warn(f"{self._path}: {self._format.advise(self._notes.pop(0))}", stacklevel=1)

    def _drop_invalid_rows(self, table: Table) -> tuple[Table, np.ndarray]:
        """Refuse or skip rows with no episode or time. Also number each row's episode."""
        episode, time = self._format.episode_column, self._format.time
        labels = None if episode is None else _as_labels(table.labels[episode])
        ranks = np.zeros(len(table), np.int64) if labels is None else _rank_labels(labels)
        is_invalid = ranks < 0
        if time is not None:
            is_invalid |= ~np.isfinite(table.times[time].offsets)
        if not is_invalid.any():
            return table, ranks
        row = is_invalid.argmax()
        cause = f"names no episode in {episode!r}" if ranks[row] < 0 else f"has no time in {time!r}"
        message = f"{table.locate(row)} {cause}"
        if is_invalid.all():
            raise FileError(f"{message}, and no other row is complete")
        if self._format.invalid != "skip":
            raise FileError(f"{message}; mend it, or leave such rows out with dataset.invalid=skip")
        self._notes.append(f"{message}; left out {format_count(is_invalid.sum(), 'such row')}")
        return table.select(~is_invalid), np.unique(ranks[~is_invalid], return_inverse=True)[1]

    def _sort_by_time(self, table: Table, ranks: np.ndarray) -> np.ndarray | None:
        """Order the rows of each episode by time, and return the seconds since the step before."""
        if self._format.time is None:
            self._note_skipped_lines(table, ranks)
            return None
        time, seconds = self._time_and_unit(table, self._format.time)
        goes_back = np.diff(time[self.order], prepend=-np.inf) < 0
        goes_back[self.bounds[:-1]] = False
        if goes_back.any():
            has_episodes = self._format.episode_column is not None
            hint = "" if has_episodes else "; for several, give dataset.episode=NAME"
            self._notes.append(
                f"the time goes back at {table.locate(self.order[goes_back.argmax()])}, "
                f"so the rows of each episode are filtered in the order of their times{hint}"
            )
            self.order = np.lexsort((time, ranks))
        dt = np.diff(time[self.order], prepend=0.0)
        dt[self.bounds[:-1]] = 0
        if repeats := np.count_nonzero(dt == 0) - len(self):
            self._notes.append(
                f"{repeats} rows have the time of an earlier row of their episode; "
                "each counts as a further measurement, with dt = 0"
            )
        return seconds * dt

    def _time_and_unit(self, table: Table, name: str) -> tuple[np.ndarray, float]:
        """Return the time of each row, and the number of seconds in its unit."""
        time, unit = table.times[name].in_seconds(), self._format.time_unit
        if time.are_dates:
            return time.offsets, 1.0
        given = None if unit is None else time_units.SECONDS_PER_UNIT[unit]
        if self._format.run_format == 1:
            return time.offsets, given or 1.0
        stated = time_units.stated_seconds(table.headings[name])
        if given and stated and given != stated:
            self._notes.append(
                f"the header {table.headings[name]!r} states another unit than --time-unit, which "
                f"is {unit} and is used"
            )
        if not (given or stated) and (dates := time_units.as_calendar_dates(time)):
            self._notes.append(
                f"read the numbers in {name!r} as dates that begin with the year; if they are not, "
                "give --time-unit UNIT"
            )
            time = dates
        return time.offsets, given or stated or 1.0

    def _note_skipped_lines(self, table: Table, ranks: np.ndarray) -> None:
        """Note empty lines within an episode. With no time, only rows can show a missing step."""
        if table.lines is not None:
            gaps = np.diff(table.lines)
            if len(gaps) and (is_gap := (gaps > gaps.min()) & (np.diff(ranks) == 0)).any():
                self._notes.append(
                    f"line {table.lines[is_gap.argmax()] + 1} holds no row, and does not count as "
                    "a step; for a step with no measurement, write nan in its cells"
                )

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
        numbers = table.numbers[name][self.order]
        is_degrees = name in self._format.column_names("degrees")
        values = torch.from_numpy(np.radians(numbers) if is_degrees else numbers).to(dtype)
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

    def _check_gaps(self, table: Table) -> None:
        """Refuse a file with no measurement, or with a gap in an input that may not be filled."""
        names = self._format.column_names("ys")
        empty_names = [name for name in names if np.isnan(table.numbers[name]).all()]
        if empty_names == names:
            raise FileError(f"the columns {names} hold no measurement")
        if empty_names:
            self._notes.append(f"the columns {empty_names} are empty in every row")
        for name in self._format.column_names("us"):
            is_gap = np.isnan(table.numbers[name]).reshape(len(self.order), -1).any(1)
            if is_gap.any() and self._format.gaps != "hold":
                raise FileError(
                    f"{table.locate(is_gap.argmax())} has no value for the input {name!r}; fill "
                    "it, or keep the value before it with --gaps hold"
                )
            is_all_gaps = np.logical_and.reduceat(np.asarray(is_gap)[self.order], self.bounds[:-1])
            if is_all_gaps.any():
                location = table.locate(self.order[self.bounds[is_all_gaps.argmax()]])
                raise FileError(f"the episode that begins at {location} has no value for {name!r}")


def _as_labels(column: np.ndarray) -> np.ndarray:
    return column.astype(str) if column.dtype.kind == "S" else column


def _row_labels(table: Table, track_format: TrackFormat) -> dict[str, np.ndarray]:
    """Return the episode and the time of each row as the file has them, for a table of results."""
    episode, time = track_format.episode_column, track_format.time
    names = [episode, table.dates.get(time or ""), time]
    labels = {
        name or "episode": _as_labels(table.labels[name]) for name in names if name is not None
    }
    if time is not None and table.lines is not None:  # A binary file has no decimal commas.
        labels[time] = stamps_with_decimal_point(table.labels[time], table.times[time])
    return labels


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
