"""`Table`: the columns that were read from a file, whatever the kind of the file."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_riukf.tables.errors import FileError, suggestion
from torch_riukf.tables.numbers import LineNumbers
from torch_riukf.tables.times import TimeColumn


@dataclass(frozen=True)
class Table:
    """The requested columns of a file, under the requested names. Rows keep the file's order.

    Attributes:
        names: The whole header of a text file. For other files, the names of the arrays read.
        numbers: (rows, ...) float64, NaN where a cell is empty.
        labels: (rows,) the cells as they are stored. From a text file they are `str` objects,
            without outer spaces.
        times: The columns that were read as times.
        lines: (rows,) the line of each row in a text file, from 1. None for other files.
        notes: What the user should be told about the file, one line each.
    """

    names: list[str]
    numbers: dict[str, NDArray[np.float64]]
    labels: dict[str, np.ndarray]
    times: dict[str, TimeColumn]
    lines: LineNumbers | None = None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        offsets = [column.offsets for column in self.times.values()]
        return len([*self.numbers.values(), *self.labels.values(), *offsets][0])

    def locate(self, row: int | np.integer) -> str:
        """Say where a row is in the file, for a message."""
        return f"row {row} (counted from 0)" if self.lines is None else f"line {self.lines[row]}"


def require_columns(wanted: Iterable[str], found: Collection[str], names: Collection[str]) -> None:
    """Refuse a file in which a `wanted` column was not `found`, and suggest one of its `names`."""
    for name in wanted:
        if name not in found:
            raise FileError(f"has no column {name!r}; {suggestion(name, names)}")
