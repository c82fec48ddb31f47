"""Reads the columns of a CSV file block by block, in time and memory linear in its rows.

`read_csv` finds the columns by name, and passes their positions to `read_columns`. A caller with
its own way to find the header and the columns calls `read_columns` itself.
"""

import io
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import pandas as pd

from torch_riukf.tables.csv.dialect import SPACES, CsvLayout, join_date_and_clock
from torch_riukf.tables.csv.layout import find_layout
from torch_riukf.tables.csv.rows import RowFilter, StrictRowFilter
from torch_riukf.tables.errors import FileError, check_row_limit
from torch_riukf.tables.numbers import EMPTY_CELLS, LineNumbers, parse_numbers
from torch_riukf.tables.table import Table, TableRequest
from torch_riukf.tables.times import TimeParser, find_date_column, first_nonempty, join_dates

BLOCK_CHARS = 1 << 22
_END_PADDING = "\x00\x1a"  # Left at the end by a power cut, and by DOS.
_NA_VALUES = sorted({"NaN", "-NaN", "None", *EMPTY_CELLS, *map(str.upper, EMPTY_CELLS)})


class TimeField(NamedTuple):
    """Where a time column is, and its parser. `date_position` is a column of dates for a clock."""

    position: int
    parser: TimeParser
    date_position: int | None = None


def read_csv(path: Path, request: TableRequest) -> Table:
    """Read the requested columns of a text table.

    The encoding, separator and decimal mark are found from the file. The header is at the first
    line that holds the names; titles above it, comments and blank rows are skipped. A name that is
    not there exactly may differ in letter case, or by a unit in brackets.
    """
    notes: list[str] = []
    layout = find_layout(path, request, notes)
    positions = layout.positions
    labels = {name: positions[name] for name in request.labels}
    first_cells = [first_nonempty(cells) for cells in zip(*layout.rows, strict=False)]
    times, dates = {}, {}
    for name in request.times:
        date = None
        if first_cells and not request.simple_times:
            date = find_date_column(layout.names, first_cells, positions[name])
        if date is not None:
            dates[name] = layout.names[date] or "date"
            labels |= {dates[name]: date} if name in labels else {}
        times[name] = TimeField(
            positions[name], TimeParser(layout.decimal, request.date_order), date
        )
    table = read_columns(
        path,
        layout.encoding,
        layout,
        StrictRowFilter(layout, layout.header_lines, 0 in labels.values(), request, notes),
        numbers={name: positions[name] for name in request.numbers},
        labels=labels,
        times=times,
        notes=notes,
    )
    headings = {name: layout.names[i] for name, i in positions.items()}
    return replace(table, headings=headings, dates=dates)


def read_columns(
    path: Path,
    encoding: str,
    layout: CsvLayout,
    row_filter: RowFilter,
    *,
    numbers: Mapping[str, int | list[int]],
    labels: Mapping[str, int],
    times: Mapping[str, TimeField],
    notes: list[str],
) -> Table:
    """Read the columns at the given positions, from the rows that `row_filter` selects.

    The keys of `numbers`, `labels` and `times` become the names in the table. A list of positions
    in `numbers` gives one array `(rows, len(list))`. Remarks for the user are added to `notes`.
    """
    used, as_text = set(labels.values()), set(labels.values())
    for group in numbers.values():
        used.update([group] if isinstance(group, int) else group)
    for position, parser, date_position in times.values():
        stamp_positions = {position} if date_position is None else {position, date_position}
        used |= stamp_positions
        if parser.needs_text:
            as_text |= stamp_positions

    blocks: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
    with path.open(encoding=encoding, errors="replace") as stream:
        for text, lines in _row_blocks(stream, layout, row_filter):
            frame = _parse_block(text, lines, layout, used, as_text)
            blocks["lines", ""].append(lines)
            for name, group in numbers.items():
                blocks["numbers", name].append(_parse_group(frame, name, group, layout, lines))
            for name, position in labels.items():
                codes, distinct = pd.factorize(frame[position])
                trimmed = np.array([cell.strip() for cell in distinct], dtype=object)
                blocks["labels", name].append(trimmed[codes])
            for name, (position, parser, date_position) in times.items():
                cells = frame[position]
                if date_position is not None:
                    cells = join_dates(frame[date_position], cells)
                blocks["times", name].append(parser.parse(cells, lines))

    def concatenate(kind: str, name: str = "") -> np.ndarray:
        # Popping frees the blocks, so that only one array is ever held twice.
        return np.concatenate(blocks.pop((kind, name)))

    return Table(
        {name: concatenate("numbers", name) for name in numbers},
        {name: concatenate("labels", name) for name in labels},
        {name: times[name].parser.finish(concatenate("times", name), notes) for name in times},
        concatenate("lines"),
        tuple(notes),
    )


def _row_blocks(
    stream: TextIO, layout: CsvLayout, row_filter: RowFilter
) -> Iterator[tuple[str, LineNumbers]]:
    """Yield blocks of the selected rows: their text, one row to a line, and their line numbers."""
    for _ in range(layout.start):
        stream.readline()
    first_line, row_count = layout.start + 1, 0
    text = _read_block(stream, layout.split_dates)
    while text:
        next_text = _read_block(stream, layout.split_dates)
        lines = text.split("\n")
        if next_text and not lines[-1]:
            lines.pop()
        selected = row_filter.select(lines, first_line, is_last_block=not next_text)
        row_count += len(selected)
        check_row_limit(row_count)
        if selected:
            yield "\n".join(lines[i] for i in selected), np.array(selected) + first_line
        first_line += len(lines)
        text = next_text
    row_filter.finish(row_count)


def _read_block(stream: TextIO, split_dates: bool) -> str:
    """Read the next few megabytes of whole lines. With `split_dates`, join dates to clocks."""
    text = stream.read(BLOCK_CHARS) + stream.readline(BLOCK_CHARS)
    for _ in range(100):  # Do not stop inside a quoted cell that spans lines.
        if text.count('"') % 2 == 0:
            break
        text += stream.readline(BLOCK_CHARS)
    # pandas ends a cell at a zero byte, which would turn damage into a plausible number.
    text = text.rstrip(_END_PADDING).replace("\x00", "\ufffd").replace("\ufeff", "")
    return join_date_and_clock(text) if split_dates else text


def _parse_block(
    text: str, lines: LineNumbers, layout: CsvLayout, used: set[int], as_text: set[int]
) -> pd.DataFrame:
    """Parse the `used` columns of rows of full width with pandas. Those in `as_text` stay text."""
    try:
        frame = pd.read_csv(  # type: ignore[call-overload]
            io.BytesIO(text.encode()),
            engine="c",
            sep=r"\s+" if layout.separator == SPACES else layout.separator,
            decimal=layout.decimal,
            header=None,
            names=range(len(layout.names)),
            usecols=sorted(used),
            dtype=dict.fromkeys(as_text, object),
            keep_default_na=False,
            na_values=dict.fromkeys(used - as_text, _NA_VALUES),
            skipinitialspace=layout.separator != SPACES,
            low_memory=False,
        )
    except (ValueError, OverflowError) as error:
        raise FileError(f"the table is damaged: {error}") from None
    if len(frame) != len(lines):
        raise FileError(f"the table is damaged between lines {lines[0]} and {lines[-1]}")
    return frame


def _parse_group(
    frame: pd.DataFrame, name: str, group: int | list[int], layout: CsvLayout, lines: LineNumbers
) -> np.ndarray:
    """Convert one column, or a list of columns, to numbers.

    An error calls one column by `name`, and a column in a list by its header or its number.
    """
    if isinstance(group, int):
        return parse_numbers(frame[group], layout.decimal, name, lines)
    columns = [
        parse_numbers(frame[i], layout.decimal, layout.names[i] or i + 1, lines) for i in group
    ]
    return np.stack(columns, axis=1)
