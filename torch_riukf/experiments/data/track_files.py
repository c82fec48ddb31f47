"""Reads a file of tracks as a `Table`, as the keys of `dataset` describe it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_riukf.tables.arrays import NamedArrays, check_row_counts, table_from_arrays
from torch_riukf.tables.errors import FileError, suggestion
from torch_riukf.tables.files import prefix_errors
from torch_riukf.tables.reader import read_arrays, read_table
from torch_riukf.tables.table import Table

SECONDS_PER_UNIT = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}
_LAYOUTS = ("rows", "batch_first", "time_first")
# The name of the column that is added to padded arrays, to number their episodes.
_EPISODE_INDEX = ""


@dataclass(frozen=True)
class TrackFormat:
    """Which columns of a file hold what. The fields are keys of `dataset`: see docs/training.md."""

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
        if not self.column_names("ys"):
            raise ValueError("dataset.ys must name the columns of the measurements, as [x, y]")
        if isinstance(self.truth, Mapping):
            raise ValueError("dataset.truth must list the columns of the state, in its order")
        for key, choices in (("time_unit", list(SECONDS_PER_UNIT)), ("gaps", ["error", "hold"])):
            if (value := getattr(self, key)) not in (None, *choices):
                raise ValueError(f"dataset.{key} cannot be {value!r}; {suggestion(value, choices)}")
        for key in ("episode", "time", "lengths"):
            if not isinstance(value := getattr(self, key), str | None):
                raise ValueError(f"dataset.{key} must be the name of one column, got {value!r}")
        if self.time is None and self.time_unit is not None:
            raise ValueError("dataset.time_unit needs dataset.time, the name of the column")
        if self.time is not None and isinstance(self.us, Mapping) and "dt" in self.us:
            raise ValueError("dataset.time gives u['dt'], so dataset.us cannot have the key dt")

    @property
    def is_padded(self) -> bool:
        """Whether the file's arrays have axes for episodes and steps, in place of one for rows."""
        return self.layout not in (None, "rows")

    @property
    def episode_column(self) -> str | None:
        """The label of the table that names each row's episode. None if there is one episode."""
        return _EPISODE_INDEX if self.episode is None and self.is_padded else self.episode

    def column_names(self, *keys: str) -> list[str]:
        """List the columns that are named under `keys`, which are among ys, us and truth."""
        return [name for key in keys for name in _flatten_names(getattr(self, key), key)]


def read_track_file(path: Path, track_format: TrackFormat, with_stamps: bool) -> Table:
    """Read the columns that `track_format` names, with one row for each step of each episode.

    With `with_stamps`, the time column is also kept as a label, as the file stores it.
    """
    episode, time = track_format.episode_column, track_format.time
    numbers = list(dict.fromkeys(track_format.column_names("ys", "us", "truth")))
    labels = [name for name in (episode, time if with_stamps else None) if name is not None]
    times = [] if time is None else [time]
    _check_layout(path, track_format)
    if track_format.is_padded:
        names = [*numbers, track_format.episode, time, track_format.lengths]
        with prefix_errors(path):
            arrays = read_arrays(path, [name for name in dict.fromkeys(names) if name is not None])
            arrays = _unpad(arrays, numbers, track_format)
            _check_shapes(arrays, numbers, track_format)
            return table_from_arrays(arrays, numbers=numbers, labels=labels, times=times)
    table = read_table(
        path,
        numbers=numbers,
        labels=labels,
        times=times,
        encoding=track_format.encoding,
        date_order=track_format.date_order,
        check_arrays=partial(_check_shapes, numbers=numbers, track_format=track_format),
    )
    for note in table.notes:
        if not note.startswith("turned dates"):  # Only differences of time are used.
            warnings.warn(f"{path}: {note}", stacklevel=1)
    return table


def _flatten_names(entry: Any, key: str) -> list[str]:
    """List the columns in `ys`, `us` or `truth`. Null in a list stands for an unknown value."""
    if isinstance(entry, Mapping | list):
        items = list(entry.values() if isinstance(entry, Mapping) else entry)
        nested = [_flatten_names(item, key) for item in items]
        if not all(nested) and (key == "us" or isinstance(entry, Mapping) or not any(nested)):
            raise ValueError(f"dataset.{key} has an entry with no column: {entry!r}")
        return [name for names in nested for name in names]
    if isinstance(entry, bool | float):
        raise ValueError(f"dataset.{key}: YAML read a name as {entry}; put it in quotes")
    return [] if entry is None else [str(entry)]


def _check_layout(path: Path, track_format: TrackFormat) -> None:
    """Refuse a `layout` that is unknown, or does not fit `lengths` or the kind of file."""
    layout = track_format.layout
    if layout not in (None, *_LAYOUTS):
        raise ValueError(f"dataset.layout cannot be {layout!r}; {suggestion(layout, _LAYOUTS)}")
    if track_format.lengths is not None and not track_format.is_padded:
        raise ValueError("dataset.lengths needs dataset.layout: batch_first or time_first")
    if track_format.is_padded and path.suffix.lower() not in (".npz", ".pt", ".pth"):
        raise ValueError(f"dataset.layout: {layout} is for .npz and .pt files, not {path}")


def _check_shapes(arrays: NamedArrays, numbers: list[str], track_format: TrackFormat) -> None:
    """Refuse arrays whose shapes suggest padded episodes that `layout` does not declare."""
    check_row_counts(arrays, advice="for padded episodes, set dataset.layout")
    for name in numbers:
        if arrays[name].ndim > 2 and track_format.layout is None and track_format.episode is None:
            raise FileError(
                f"{name!r} is {arrays[name].shape}, which could be episodes or matrices; set "
                "dataset.layout to batch_first, time_first or rows"
            )


def _unpad(arrays: NamedArrays, numbers: list[str], track_format: TrackFormat) -> NamedArrays:
    """Turn arrays that lead with episodes and steps into rows, and leave out their padding."""
    layout, lengths_name = track_format.layout, track_format.lengths
    is_time_first = layout == "time_first"
    shape = arrays[numbers[0]].shape[:2]
    for name in numbers:
        if len(shape) < 2 or arrays[name].shape[:2] != shape:
            raise FileError(
                f"with layout {layout}, all arrays lead with the same episodes and steps, "
                f"but {name!r} is {arrays[name].shape} and {numbers[0]!r} has {shape}"
            )
    episodes, steps = shape[::-1] if is_time_first else shape
    lengths = np.full(episodes, steps) if lengths_name is None else arrays[lengths_name]
    if lengths.shape != (episodes,) or not np.isin(lengths, np.arange(1, steps + 1)).all():
        raise FileError(f"{lengths_name!r} must hold {episodes} whole numbers from 1 to {steps}")
    is_data = np.arange(steps) < lengths[:, None]
    rows = {_EPISODE_INDEX: np.nonzero(is_data)[0]}
    for name, array in arrays.items():
        if name == track_format.episode and array.shape == (episodes,):
            rows[name] = array[rows[_EPISODE_INDEX]]
        elif name == track_format.time and array.shape == (steps,):
            rows[name] = array[np.nonzero(is_data)[1]]
        elif array.shape[:2] == shape:
            rows[name] = (array.swapaxes(0, 1) if is_time_first else array)[is_data]
        elif name != lengths_name:
            raise FileError(f"{name!r} is {array.shape}, for {episodes} episodes of {steps} steps")
    return rows
