"""`Table`: the columns that were read from a file, whatever the kind of the file."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from torch_riukf._core.keys import suggestion
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.numbers import LineNumbers
from torch_riukf.tables.times import TimeColumn, check_date_order


@dataclass(frozen=True)
class TableRequest:
    """Which columns and rows of a file to read, and what the file itself does not say.

    Attributes:
        numbers: Columns of numbers.
        labels: Columns to keep as they are stored. One may also be among `numbers` or `times`.
        times: Columns of numbers, dates or clock times. They need not rise.
        others: Arrays that the caller needs in order to arrange the rest as rows.
        columns: The names of all columns, for a file with no header. None skips one.
        rows: The first row and the row after the last, counted from 0. None is the end.
        sheet: The sheet of a spreadsheet.
        encoding: Any text encoding that Python knows.
        date_order: "dmy" or "mdy", for dates like 01/02/2024.
        simple_times: Whether a clock ignores a column of dates, and text in a binary file is tried
            as ISO 8601 first. Stored runs depend on that.
    """

    numbers: Sequence[str] = ()
    labels: Sequence[str] = ()
    times: Sequence[str] = ()
    others: Sequence[str] = ()
    columns: Sequence[str | None] | None = None
    rows: tuple[int, int | None] = (0, None)
    sheet: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    simple_times: bool = False

    def __post_init__(self) -> None:
        check_date_order(self.date_order)
        if self.columns is not None:
            for name in self.names:
                if name not in self.columns:
                    hint = suggestion(name, filter(None, self.columns))
                    raise FileError(f"--columns has no name {name!r}; {hint}")

    @property
    def names(self) -> list[str]:
        """All requested columns, each once."""
        return list(dict.fromkeys([*self.numbers, *self.labels, *self.times, *self.others]))

    def check_row_count(self, count: int, notes: list[str]) -> None:
        """Refuse a file of `count` rows if `rows` begins after them, and note if it ends after."""
        start, stop = self.rows
        if start >= count:
            raise FileError(f"has {count:,} rows, but --rows begins at {start:,}")
        if stop is not None and stop > count:
            notes.append(f"has only {count:,} rows, although --rows ends at {stop:,}")


@dataclass(frozen=True)
class Table:
    """The requested columns of a file, under the requested names. Rows keep the file's order.

    Attributes:
        numbers: (rows, ...) float64, NaN where a cell is empty.
        labels: (rows,) the cells as they are stored. From a text file they are `str` objects,
            without outer spaces.
        times: The columns that were read as times.
        lines: (rows,) the line of each row in a text file, from 1. None for other files.
        notes: What the user should be told about the file, one line each.
        headings: By requested name, all that the header says of the column, such as its unit.
        dates: For a time column that holds a clock, the name of the column with its dates. That
            column is among `labels` if the clock is.
        indices: (rows,) the index of each row in a binary file, if some rows are left out.
    """

    numbers: dict[str, NDArray[np.float64]]
    labels: dict[str, np.ndarray]
    times: dict[str, TimeColumn]
    lines: LineNumbers | None = None
    notes: tuple[str, ...] = ()
    headings: dict[str, str] = field(default_factory=dict)
    dates: dict[str, str] = field(default_factory=dict)
    indices: NDArray[np.int64] | None = None

    def __len__(self) -> int:
        offsets = [column.offsets for column in self.times.values()]
        return len([*self.numbers.values(), *self.labels.values(), *offsets][0])

    def locate(self, row: int | np.integer) -> str:
        """Say where a row is in the file, for a message."""
        if self.lines is not None:
            return f"line {self.lines[row]}"
        return f"row {row if self.indices is None else self.indices[row]} (counted from 0)"

    def select(self, is_kept: NDArray[np.bool_]) -> "Table":
        """Keep only some of the rows."""
        return replace(
            self,
            numbers={name: column[is_kept] for name, column in self.numbers.items()},
            labels={name: column[is_kept] for name, column in self.labels.items()},
            times={name: replace(t, offsets=t.offsets[is_kept]) for name, t in self.times.items()},
            lines=None if self.lines is None else self.lines[is_kept],
            indices=np.flatnonzero(is_kept) if self.indices is None else self.indices[is_kept],
        )


def require_columns(wanted: Iterable[str], names: Collection[str]) -> None:
    """Refuse a file whose `names` lack a `wanted` column, and suggest one of them."""
    for name in wanted:
        if name not in names:
            raise FileError(f"has no column {name!r}; {suggestion(name, names)}")
