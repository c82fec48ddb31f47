"""Reads an IMU log from a CSV or other text file. `tables.csv` does the parsing."""

from pathlib import Path

from torch_riukf.io.formats.csv_rows import SampleFilter
from torch_riukf.io.formats.parts import LogPart
from torch_riukf.io.headers.columns import ColumnMap, LogHeader, map_columns
from torch_riukf.io.headers.layout import LogLayout, find_layout
from torch_riukf.io.headers.time_columns import find_stated_rate
from torch_riukf.io.options import BAD_TIME_ADVICE, ReadOptions
from torch_riukf.io.recording import RawLog
from torch_riukf.tables.csv.encoding import estimate_rows, read_first_lines
from torch_riukf.tables.csv.reader import TimeField, read_columns
from torch_riukf.tables.errors import check_row_limit
from torch_riukf.tables.times import TimeParser, first_nonempty, is_clock

_HEAD_LINES = 1000


def csv_part(path: Path, options: ReadOptions, title: str, metadata: str = "") -> LogPart:
    """Make a part from the first lines of a text log. The rest is read when the part is loaded.

    `title` is the name of the file or sheet, and `metadata` is what other files say of the log.
    """
    notes: list[str] = []
    lines, encoding = read_first_lines(path, options.encoding, notes)
    layout = find_layout(lines[:_HEAD_LINES], notes)
    check_row_limit(estimate_rows(path, lines))
    rate = find_stated_rate(layout.preamble)
    header = LogHeader(layout.names, layout.rows, title, f"{metadata}\n{layout.preamble}", rate)
    all_columns = map_columns(header, options.columns, options.rate is None, notes)
    needs_rate = all_columns.time_is_counter or "time" not in all_columns.positions
    if rate and not options.rate and needs_rate:
        notes.append(f"took the rate of {rate:g} Hz that the file states (--rate overrides)")

    def load(columns: ColumnMap) -> RawLog:
        positions = columns.positions
        has_time = "time" in positions
        table = read_columns(
            path,
            encoding,
            layout,
            SampleFilter(layout, all_columns, notes),
            numbers={
                name: group for name, group in positions.items() if name not in ("time", "date")
            },
            labels={},
            times={"time": _time_field(layout, positions, options.date_order)} if has_time else {},
            notes=notes,
        )
        log = columns.empty_log()
        log.values, log.lines = table.numbers, table.lines
        if has_time:
            log.set_time(table.times["time"])
        return log

    return LogPart.from_columns(all_columns, load, notes)


def _time_field(
    layout: LogLayout, positions: dict[str, list[int]], date_order: str | None
) -> TimeField:
    """Describe the time column. If it holds only a clock, pair it with the date column."""
    position = positions["time"][0]
    first = first_nonempty(row[position] for row in layout.rows if len(row) > position)
    parser = TimeParser(layout.decimal, date_order, BAD_TIME_ADVICE, first)
    needs_date = "date" in positions and is_clock(first)
    return TimeField(position, parser, positions["date"][0] if needs_date else None)
