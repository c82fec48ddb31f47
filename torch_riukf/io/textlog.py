"""Reads a text log: finds its layout in the first lines, then parses it in blocks."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from torch_riukf.io.columns import Columns, Header, find_columns
from torch_riukf.io.options import Options
from torch_riukf.io.parts import Part
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.rows import Rows
from torch_riukf.io.time_columns import stated_rate
from torch_riukf.tables import errors
from torch_riukf.tables.cells import Stamps, parse_block, to_numbers
from torch_riukf.tables.encoding import find_encoding
from torch_riukf.tables.errors import FileError, quote
from torch_riukf.tables.files import HEAD_BYTES, first_lines, read_head
from torch_riukf.tables.layout import Layout, find_layout

_HEAD_LINES = 1000


def text_part(path: Path, options: Options, title: str, context: str = "") -> Part:
    """Look at the start of a text log. `context` is what other files say of the recording."""
    notes: list[str] = []
    head = read_head(path)
    encoding = find_encoding(head, options.encoding, notes)
    lines = first_lines(head, encoding)
    layout = find_layout(lines[:_HEAD_LINES], notes)
    # Only an estimate, hence the margin; the count below is exact.
    if path.stat().st_size / HEAD_BYTES * len(lines) > 1.5 * errors.MAX_SAMPLES:
        raise FileError(f"holds {errors.TOO_LONG}")
    remarks = f"{context}\n{layout.remarks}"
    header = Header(layout.names, layout.rows, title, remarks, stated_rate(layout.remarks))
    found = find_columns(header, options.columns, options.rate is None, notes)
    if header.rate and not options.rate and (found.counted or "time" not in found.positions):
        notes.append(f"took the rate of {header.rate:g} Hz that the file states (--rate overrides)")

    def load(columns: Columns) -> RawLog:
        with path.open(encoding=encoding, errors="replace") as stream:
            rows = Rows(stream, layout, found, notes)
            return _parse(rows, layout, columns, options.date_order, notes)

    return Part.of_columns(found, load, notes)


def _parse(
    rows: Rows, layout: Layout, columns: Columns, date_order: str | None, notes: list[str]
) -> RawLog:
    log, positions = columns.empty_log(), columns.positions
    stamps, as_text = None, []
    if "time" in positions:
        at = positions["time"][0]
        first = Stamps.first_of([row[at] for row in layout.rows if len(row) > at])
        stamps = Stamps(first, layout.decimal, date_order)
        as_text = [at, *positions.get("date", [])] if stamps.are_long else []
        if stamps.are_dates:
            log.units["time"] = "date"

    blocks: dict[str, list[Array]] = defaultdict(list)
    used = [i for group in positions.values() for i in group]
    line_blocks, total = [], 0
    for text, lines in rows:
        total += len(lines)
        if total > errors.MAX_SAMPLES:
            raise FileError(f"holds {errors.TOO_LONG}")
        frame = parse_block(
            text, lines, layout.separator, layout.decimal, len(layout.names), used, as_text
        )
        line_blocks.append(lines)
        for quantity, group in positions.items():
            if quantity not in ("time", "date"):
                numbers = [
                    to_numbers(frame[i], layout.decimal, _label(layout, i), lines) for i in group
                ]
                blocks[quantity].append(np.stack(numbers, axis=1))
        if stamps:
            cells = frame[positions["time"][0]]
            if "date" in positions and stamps.are_dates and 0 <= first.find(":") <= 2:
                cells = frame[positions["date"][0]] + " " + cells
            blocks["time"].append(stamps.read(cells, lines)[:, None])
    if not total:
        raise FileError("holds no whole sample")

    # One quantity at a time, so that only one is ever held twice.
    log.values = {quantity: np.concatenate(blocks.pop(quantity)) for quantity in list(blocks)}
    log.lines = np.concatenate(line_blocks)
    if stamps:
        stamps.finish(log.values["time"][:, 0], notes)
        log.origin = stamps.origin
    return log


def _label(layout: Layout, position: int) -> str:
    name = layout.names[position]
    return f"column {quote(name) if name else position + 1}"
