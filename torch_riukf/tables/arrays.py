"""Makes a `Table` from the named arrays that a binary file holds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torch_riukf.tables.errors import FileError
from torch_riukf.tables.numbers import cast_to_float
from torch_riukf.tables.table import Table
from torch_riukf.tables.times import TimeColumn, times_from_array

NamedArrays = dict[str, np.ndarray]


def table_from_arrays(
    arrays: NamedArrays,
    *,
    numbers: Sequence[str] = (),
    labels: Sequence[str] = (),
    times: Sequence[str] = (),
) -> Table:
    """Convert arrays whose first axis is the rows. The keywords are those of `read_table`."""
    check_row_counts(arrays)
    return Table(
        list(arrays),
        {name: cast_to_float(name, arrays[name]) for name in numbers},
        {name: _as_vector(name, arrays[name]) for name in labels},
        {name: _as_times(name, _as_vector(name, arrays[name])) for name in times},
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


def _as_times(name: str, stamps: np.ndarray) -> TimeColumn:
    """Convert a column of real numbers, NumPy times, or dates written in ISO 8601."""
    if stamps.dtype.kind in "OSU":
        try:
            dates = pd.to_datetime(stamps.astype(str), format="ISO8601", utc=True)
        except ValueError:
            raise FileError(f"column {name!r} must hold numbers, or dates in ISO 8601") from None
        stamps = dates.tz_localize(None).to_numpy()
    elif stamps.dtype.kind not in "mMiu":
        stamps = cast_to_float(name, stamps)
    return times_from_array(stamps, notes=[])
