"""Reads a file of tracks as a `Table`, as the keys of `dataset` describe it."""

from functools import partial
from pathlib import Path

import numpy as np

from torch_riukf.experiments.data.track_format import EPISODE_INDEX, TrackFormat
from torch_riukf.tables.arrays import NamedArrays, check_row_counts
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.reader import read_table
from torch_riukf.tables.table import Table, TableRequest


def read_track_file(path: Path, track_format: TrackFormat, with_stamps: bool) -> Table:
    """Read the columns that `track_format` names, with one row for each step of each episode.

    With `with_stamps`, the time column is also kept as a label, as the file stores it.
    """
    episode, time, columns = track_format.episode, track_format.time, track_format.columns
    numbers = list(dict.fromkeys(track_format.column_names("ys", "us", "truth")))
    start, stop = track_format.rows or (0, None)
    request = TableRequest(
        numbers=numbers,
        labels=[name for name in (episode, time if with_stamps else None) if name is not None],
        times=[] if time is None else [time],
        others=[] if track_format.lengths is None else [track_format.lengths],
        columns=columns and [None if name is None else str(name) for name in columns],
        rows=(start or 0, stop),
        sheet=None if track_format.sheet is None else str(track_format.sheet),
        encoding=track_format.encoding,
        date_order=track_format.date_order,
        simple_times=track_format.run_format == 1,
    )
    unpad = partial(_unpad, numbers=numbers, track_format=track_format)
    check_shapes = partial(_check_shapes, numbers=numbers, track_format=track_format)
    return read_table(path, request, unpad if track_format.is_padded else None, check_shapes)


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
    rows = {EPISODE_INDEX: np.nonzero(is_data)[0]}
    for name, array in arrays.items():
        if name == track_format.episode and array.shape == (episodes,):
            rows[name] = array[rows[EPISODE_INDEX]]
        elif name == track_format.time and array.shape == (steps,):
            rows[name] = array[np.nonzero(is_data)[1]]
        elif array.shape[:2] == shape:
            rows[name] = (array.swapaxes(0, 1) if is_time_first else array)[is_data]
        elif name != lengths_name:
            raise FileError(f"{name!r} is {array.shape}, for {episodes} episodes of {steps} steps")
    return rows
