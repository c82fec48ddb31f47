"""Makes a part of an IMU log from the named arrays that a binary file holds."""

from collections.abc import Callable, Mapping

import numpy as np

from torch_riukf.io.formats.parts import LogPart
from torch_riukf.io.headers.columns import ColumnMap, LogHeader, map_columns
from torch_riukf.io.options import BAD_TIME_ADVICE, ReadOptions
from torch_riukf.io.recording import RawLog
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.numbers import parse_number_array
from torch_riukf.tables.times import first_nonempty, is_clock, times_from_array

HEAD_ROWS = 200


def array_part(
    arrays: Mapping[str, np.ndarray],
    options: ReadOptions,
    *,
    read_column: Callable[[str], np.ndarray] | None = None,
    title: str = "",
    metadata: str = "",
    rate: float | None = None,
) -> LogPart:
    """Make a part from columns `(T,)`.

    If `arrays` holds only the first rows, `read_column` reads a whole column by name. The other
    keywords are fields of `LogHeader`.
    """
    names, read = list(arrays), read_column or arrays.__getitem__
    notes: list[str] = []
    cells = [["" if x is None else str(x) for x in arrays[name][:HEAD_ROWS]] for name in names]
    header = LogHeader(names, list(map(list, zip(*cells, strict=True))), title, metadata, rate)
    all_columns = map_columns(header, options.columns, options.rate is None, notes)

    def load(columns: ColumnMap) -> RawLog:
        log = columns.empty_log()
        for quantity, group in columns.positions.items():
            if quantity == "time":
                stamps, dates = read(names[group[0]]), None
                if "date" in columns.positions and is_clock(first_nonempty(cells[group[0]])):
                    dates = read(names[columns.positions["date"][0]])
                set_time_from_array(log, stamps, options.date_order, notes, dates)
            elif quantity != "date":
                readings = [parse_number_array(names[i], read(names[i])) for i in group]
                log.values[quantity] = np.column_stack(readings)
        if not len(log):
            raise FileError("holds no samples")
        return log

    return LogPart.from_columns(all_columns, load, notes)


def set_time_from_array(
    log: RawLog,
    stamps: np.ndarray,
    date_order: str | None,
    notes: list[str],
    dates: np.ndarray | None = None,
) -> None:
    """Set the time of `log` from numbers, NumPy times or text, without losing a digit."""
    if stamps.dtype.kind in "mM":
        stamps = stamps.astype(f"{stamps.dtype.kind}8[ns]")
    log.set_time(times_from_array(stamps, notes, date_order, BAD_TIME_ADVICE, dates=dates))
