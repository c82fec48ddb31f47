"""Makes a `Table` from the named arrays that a binary file holds."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from torch_riukf.tables.errors import FileError
from torch_riukf.tables.numbers import cast_to_float
from torch_riukf.tables.table import Table, TableRequest
from torch_riukf.tables.times import (
    as_text,
    find_date_column,
    first_nonempty,
    times_from_array,
)

NamedArrays = dict[str, np.ndarray]
# Every array of a file. One that was not wanted, or is of no usable type, is None.
StoredArrays = dict[str, np.ndarray | None]
# Tells from a name and a shape whether to read an array. A struct of arrays has the shape None.
ArrayFilter = Callable[[str, tuple[int, ...] | None], bool]


def table_from_arrays(arrays: NamedArrays, request: TableRequest, others: NamedArrays) -> Table:
    """Convert arrays whose first axis is the rows. A clock may find its dates among `others`."""
    check_row_counts(arrays)
    count, rows = len(next(iter(arrays.values()))), slice(*request.rows)
    notes: list[str] = []
    request.check_row_count(count, notes)
    indices = np.arange(count)[rows]
    columns = {name: x[rows] for name, x in (others | arrays).items() if x.shape[:1] == (count,)}
    labels = {name: _as_vector(name, columns[name]) for name in request.labels}
    times, dates = {}, {}
    for name in request.times:
        stamps = _as_vector(name, columns[name])
        if request.simple_times and (iso := _from_iso(stamps)) is not None:
            stamps = iso
        elif stamps.dtype.kind not in "OSUmMiu":
            stamps = cast_to_float(name, stamps)
        days = None
        if not request.simple_times and (date := _find_dates(columns, name)):
            dates[name], days = date, _as_vector(date, columns[date])
            labels |= {date: days} if name in labels else {}
        times[name] = times_from_array(stamps, notes, request.date_order, dates=days, rows=indices)
    return Table(
        {name: cast_to_float(name, columns[name]) for name in request.numbers},
        labels,
        times,
        notes=tuple(notes),
        headings={name: name for name in columns},
        dates=dates,
        indices=indices if request.rows[0] else None,
    )


def check_row_counts(arrays: NamedArrays, advice: str = "") -> None:
    """Refuse arrays that are empty or differ in their number of rows. `advice` ends the message."""
    sizes = {array.shape[:1] for array in arrays.values()}
    if len(sizes) > 1 or not all(size and size[0] for size in sizes):
        shapes = {name: array.shape for name, array in arrays.items()}
        cause = f"its columns must have one number of rows, at least 1, but they are {shapes}"
        raise FileError(f"{cause}; {advice}" if advice else cause)


def _as_vector(name: str, array: np.ndarray) -> np.ndarray:
    if array.size != len(array):
        raise FileError(f"{name!r} must have one value a row, got {array.shape}")
    return array.reshape(-1)


def _find_dates(columns: NamedArrays, clock: str) -> str | None:
    names = [name for name, x in columns.items() if x.size == len(x)]
    first = [first_nonempty(as_text(columns[name][:200].reshape(-1))) for name in names]
    position = find_date_column(names, first, names.index(clock))
    return None if position is None else names[position]


def _from_iso(stamps: np.ndarray) -> np.ndarray | None:
    """Convert text to NumPy times, if all of it is ISO 8601."""
    if stamps.dtype.kind in "OSU":
        with suppress(ValueError):
            dates = pd.to_datetime(stamps.astype(str), format="ISO8601", utc=True)
            return dates.tz_localize(None).to_numpy()
    return None
