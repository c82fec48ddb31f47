"""A part of a recording from named arrays, as binary files hold them."""

from collections.abc import Callable, Mapping
from decimal import Decimal

import numpy as np
import pandas as pd

from torch_riukf.io.columns import Columns, Header, find_columns
from torch_riukf.io.options import Options
from torch_riukf.io.parts import Part
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.tables.cells import Stamps, to_numbers
from torch_riukf.tables.errors import FileError, quote

HEAD_ROWS = 200


def array_part(
    first: Mapping[str, np.ndarray],
    options: Options,
    *,
    whole: Callable[[str], np.ndarray] | None = None,
    title: str = "",
    remarks: str = "",
    rate: float | None = None,
) -> Part:
    """A part from columns `(T,)`. If `first` holds only their first rows, `whole` reads one."""
    names, fetch = list(first), whole or first.__getitem__
    notes: list[str] = []
    cells = [["" if x is None else str(x) for x in first[name][:HEAD_ROWS]] for name in names]
    header = Header(names, list(map(list, zip(*cells, strict=True))), title, remarks, rate)
    found = find_columns(header, options.columns, options.rate is None, notes)

    def load(columns: Columns) -> RawLog:
        log = columns.empty_log()
        for quantity, group in columns.positions.items():
            if quantity == "time":
                set_time(log, fetch(names[group[0]]), options.date_order, notes)
            elif quantity != "date":
                readings = [_numbers(fetch(names[i]), names[i]) for i in group]
                log.values[quantity] = np.column_stack(readings)
        if not len(log):
            raise FileError("holds no samples")
        return log

    return Part.of_columns(found, load, notes)


def set_time(log: RawLog, stamps: np.ndarray, date_order: str | None, notes: list[str]) -> None:
    """Give `log` these stamps, which are numbers, NumPy's times or text. No digit is lost."""
    known = ~pd.isna(stamps)
    offsets = np.full(len(stamps), np.nan)
    if stamps.dtype.kind in "mM":
        log.units["time"] = "date"
        stamps = stamps.astype(f"{stamps.dtype.kind}8[ns]").view(np.int64)
    if stamps.dtype.kind in "iu" and known.any():
        ticks = stamps[known].astype(np.int64)
        log.origin, offsets[known] = Decimal(int(ticks[0])), ticks - ticks[0]
    elif stamps.dtype.kind == "f":
        offsets = stamps.astype(np.float64)
    elif known.any():
        cells = pd.Series(np.where(known, stamps, "").astype(str), dtype=object)
        reader = Stamps(Stamps.first_of(cells), ".", date_order)
        offsets = reader.read(cells, np.arange(1, len(cells) + 1))
        reader.finish(offsets, notes)
        log.origin = reader.origin
        log.units |= {"time": "date"} if reader.are_dates else {}
    log.values["time"] = offsets[:, None]


def _numbers(column: np.ndarray, name: str) -> Array:
    if column.dtype.kind in "fiub":
        return column.astype(np.float64)
    rows = np.arange(1, len(column) + 1)
    return to_numbers(pd.Series(column, dtype=object), ".", f"column {quote(name)}", rows)
