"""Reads a text log: finds its layout in the first lines, then parses it in blocks."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from torch_riukf.io import errors
from torch_riukf.io.cells import Stamps, parse_block, to_numbers
from torch_riukf.io.columns import Columns, find_columns
from torch_riukf.io.encoding import find_encoding
from torch_riukf.io.errors import FileError, quote
from torch_riukf.io.files import first_lines
from torch_riukf.io.layout import Layout, find_layout
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.rows import Rows

_HEAD_LINES = 1000
_STAMP_PARTS = ("time", "date", "nanoseconds")


def read_text(
    path: Path,
    head: bytes,
    notes: list[str],
    *,
    columns: str | None,
    encoding: str | None,
    date_order: str | None,
    with_time: bool,
) -> RawLog:
    """Read the file at `path`, whose first `HEAD_BYTES` are `head`."""
    encoding = find_encoding(head, encoding, notes)
    lines = first_lines(head, encoding)
    layout = find_layout(lines[:_HEAD_LINES])
    # Only an estimate, hence the margin; the count below is exact.
    if path.stat().st_size / len(head) * len(lines) > 1.5 * errors.MAX_SAMPLES:
        raise FileError(f"holds {errors.TOO_LONG}")

    found = find_columns(layout.names, columns, notes)
    if not with_time:
        if "time" in found.positions:
            notes.append("ignored the time column, since --rate is given")
        for part in _STAMP_PARTS:
            found.positions.pop(part, None)
    elif "time" not in found.positions:
        raise FileError(
            "found no time column; give --rate HZ, or name one with --columns time=NAME"
        )
    with path.open(encoding=encoding, errors="replace") as stream:
        return _parse(Rows(stream, layout, found, notes), layout, found, date_order, notes)


def _parse(
    rows: Rows, layout: Layout, columns: Columns, date_order: str | None, notes: list[str]
) -> RawLog:
    positions, units = columns.positions, dict(columns.units)
    stamps, as_text = None, []
    if "time" in positions:
        at = positions["time"][0]
        first = next((row[at] for row in layout.rows if len(row) > at and row[at]), "")
        stamps = Stamps(first, layout.decimal, date_order)
        as_text = [at, *positions.get("date", [])] if stamps.are_long else []
        if stamps.are_dates:
            units["time"] = "date"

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
            if "date" in positions and stamps.are_dates and first.find(":") <= 2:
                cells = frame[positions["date"][0]] + " " + cells
            blocks["time"].append(stamps.read(cells, lines)[:, None])
    if not total:
        raise FileError("holds no whole sample")

    # One quantity at a time, so that only one is ever held twice.
    values = {quantity: np.concatenate(blocks.pop(quantity)) for quantity in list(blocks)}
    log = RawLog(values, units, lines=np.concatenate(line_blocks))
    if stamps:
        stamps.finish(values["time"][:, 0], notes)
        log.origin = stamps.origin
        # Beside whole seconds they are the fraction; otherwise, a second clock.
        fraction = values.pop("nanoseconds", None)
        whole = not stamps.are_dates and units.get("time", "s") == "s"
        if fraction is not None and whole and not (values["time"] % 1 > 0).any():
            if (fraction >= 1e9).any():
                raise FileError("has nanoseconds past a second; choose with --columns time=NAME")
            values["time"] = values["time"] * 1e9 + fraction
            log.origin, units["time"] = log.origin * 10**9, "date"
    return log


def _label(layout: Layout, position: int) -> str:
    name = layout.names[position]
    return f"column {quote(name) if name else position + 1}"
