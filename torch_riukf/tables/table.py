"""Reads named columns from any delimited text table with a header. It is not public API."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torch_riukf.io.recording import Array
from torch_riukf.io.rows import join, quoted_cells, read_block
from torch_riukf.tables import errors
from torch_riukf.tables.cells import Lines, Stamps, check_date_order, parse_block, to_numbers
from torch_riukf.tables.encoding import find_encoding
from torch_riukf.tables.errors import FileError, count, quote
from torch_riukf.tables.files import first_lines, naming, read_head
from torch_riukf.tables.layout import (
    COMMENT,
    DATE_THEN_CLOCK,
    SEPARATORS,
    SPACES,
    find_decimal,
    split,
)

_UNIT = re.compile(r"|-|[(\[].*[)\]]|[°%]|[kcmµun]?(?:m|s|g|rad|deg)(?:/.+)?")
_TOTAL = re.compile(r'"?(?:grand )?(?:totals?|sum|mean|average):?"?[,;\t| ]', re.IGNORECASE)


@dataclass(frozen=True)
class Times:
    """A time column. Subtracting `origin` first keeps every digit of a long stamp.

    Attributes:
        offsets: (rows,) from `origin`, NaN where empty: seconds for dates and clock times,
            otherwise the column's own unit.
        origin: In the same unit. For dates it is a Unix time.
    """

    offsets: Array
    origin: Decimal
    are_dates: bool


@dataclass(frozen=True)
class Table:
    """The columns that were asked for, under the names that were asked for, in the file's order.

    Attributes:
        names: The whole header.
        numbers: (rows,) float64, NaN where a cell is empty.
        labels: (rows,) arrays of `str` objects: each cell as written, without outer spaces.
        lines: (rows,) the line of each row in the file, from 1.
        notes: What the user should be told about the file, one line each.
    """

    names: list[str]
    numbers: dict[str, Array]
    labels: dict[str, NDArray[np.object_]]
    times: dict[str, Times]
    lines: Lines
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.lines)


def read_table(
    path: str | os.PathLike[str],
    *,
    numbers: Sequence[str] = (),
    labels: Sequence[str] = (),
    times: Sequence[str] = (),
    optional: Collection[str] = (),
    encoding: str | None = None,
    date_order: str | None = None,
) -> Table:
    """Read the named columns, in time and memory that are linear in the number of rows.

    The encoding, separator and decimal mark are found as for an IMU log. The header is the first
    line that holds the names; titles above it, comments and blank rows are skipped. A name that
    is not there exactly may differ in letter case, or by a unit in brackets.

    Args:
        numbers: Columns of numbers.
        labels: Columns to keep as text. One may also be among `numbers` or `times`.
        times: Columns of numbers, dates or clock times. They need not rise.
        optional: Those of the names above that the file may lack. The result then lacks them too.
        encoding: Any text encoding that Python knows.
        date_order: "dmy" or "mdy", for dates like 01/02/2024.

    Raises:
        FileError: One line that names the file, the cause and, if there is one, the line.
    """
    wanted = list(dict.fromkeys([*numbers, *labels, *times]))
    if not wanted:
        raise ValueError("name at least one column in numbers, labels or times")
    check_date_order(date_order)
    path = Path(path)
    notes: list[str] = []
    with naming(path):
        head = read_head(path)
        encoding = find_encoding(head, encoding, notes)
        lines = first_lines(head, encoding)
        start, separator, names = _find_header(lines, wanted)
        at = _positions(names, wanted, optional)
        numbers, labels, times = (
            [name for name in dict.fromkeys(group) if name in at]
            for group in (numbers, labels, times)
        )
        rows = _Rows(lines[start], separator, names, 0 in [at[name] for name in labels])
        first = [split(row, separator) for row in rows.first(lines[start + 1 :])]
        decimal = find_decimal([row[at[n]] for row in first for n in (*numbers, *times)], separator)
        stamps: dict[str, Stamps] = {}
        as_text = [at[name] for name in (*labels, *times)]

        blocks: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
        with path.open(encoding=encoding, errors="replace") as stream:
            for text, places in rows.blocks(stream, start + 1):
                frame = parse_block(
                    text, places, separator, decimal, len(names), at.values(), as_text
                )
                blocks["lines", ""].append(places)
                for name in numbers:
                    label = f"column {quote(name)}"
                    blocks["numbers", name].append(
                        to_numbers(frame[at[name]], decimal, label, places)
                    )
                for name in labels:
                    codes, cells = pd.factorize(frame[at[name]])
                    trimmed = np.array([cell.strip() for cell in cells], dtype=object)
                    blocks["labels", name].append(trimmed[codes])
                for name in times:
                    column = frame[at[name]]
                    if name not in stamps and (stamp := Stamps.first_of(column)):
                        stamps[name] = Stamps(stamp, decimal, date_order, advice="mend it")
                    blocks["times", name].append(
                        stamps[name].read(column, places)
                        if name in stamps
                        else np.full(len(places), np.nan)
                    )
        if not blocks:
            raise FileError(f"holds no rows below its header on line {start + 1}")

        def whole(kind: str, name: str = "") -> np.ndarray:
            return np.concatenate(blocks.pop((kind, name)))

        notes += rows.notes
        if rows.comments:
            notes.append(f"skipped {count(rows.comments, 'comment line')} below the header")
        return Table(
            names,
            {name: whole("numbers", name) for name in numbers},
            {name: whole("labels", name) for name in labels},
            {name: _times(whole("times", name), stamps.get(name), notes) for name in times},
            whole("lines"),
            tuple(notes),
        )


def _times(offsets: Array, stamps: Stamps | None, notes: list[str]) -> Times:
    if stamps is None:
        return Times(offsets, Decimal(0), False)
    stamps.finish(offsets, notes)
    ticks = 10**9 if stamps.are_dates else 1
    return Times(offsets / ticks, stamps.origin / ticks, stamps.are_dates)


def _matches(names: list[str], name: str) -> list[int]:
    for spell in (str, str.casefold, lambda text: re.sub(r"\s*[(\[].*", "", text).casefold()):
        asked = name if spell is str else name.casefold()
        if found := [i for i, each in enumerate(names) if spell(each) == asked]:
            return found
    return []


def _find_header(lines: list[str], wanted: list[str]) -> tuple[int, str, list[str]]:
    """The index, separator and names of the line that holds most of `wanted`."""
    options = []
    for separator in SEPARATORS:
        rows = [split(DATE_THEN_CLOCK.sub(r"\1T", line), separator) for line in lines[:200]]
        for i, line in enumerate(lines[:200]):
            names = rows[i]
            if (mark := COMMENT.match(line)) and names and not _holds(wanted, names[0]):
                names = split(line[len(mark[0].rstrip()) :], separator)
            if any(re.search(r"[^\W\d]", name) for name in names):
                found = sum(bool(_matches(names, name)) for name in wanted)
                below = [len(row) for row in rows[i + 1 : i + 21] if any(row)]
                fits = 2 * below.count(len(names)) > len(below)
                options.append(((found, fits, len(names) > 1, -i), (i, separator, names)))
    if not options:
        raise FileError(f"has no header; its first line must name the columns {', '.join(wanted)}")
    return max(options, key=lambda option: option[0])[1]


def _holds(wanted: list[str], cell: str) -> bool:
    return any(_matches([cell], name) for name in wanted)


def _positions(names: list[str], wanted: list[str], optional: Collection[str]) -> dict[str, int]:
    found = {name: _matches(names, name) for name in wanted}
    missing = [name for name in wanted if not found[name] and name not in optional]
    if missing or not any(found.values()):
        shown = ", ".join(map(quote, names[:20])) + (", ..." if len(names) > 20 else "")
        raise FileError(f"has no column {', '.join(map(quote, missing or wanted))} among {shown}")
    for name, places in found.items():
        if len(places) > 1:
            raise FileError(
                f"columns {places[0] + 1} and {places[1] + 1} are both named {quote(name)}; "
                "rename one"
            )
    return {name: places[0] for name, places in found.items() if places}


class _Rows:
    """Picks out the rows of a table. Unlike a logger's, none may be short or be mere text."""

    def __init__(self, header: str, separator: str, names: list[str], labelled: bool) -> None:
        self.header, self.separator, self.width = header.strip(), separator, len(names)
        self.labelled = labelled  # The first column is text, so "#1" there starts no comment.
        self.needed = max(i for i, name in enumerate(names) if name) + 1
        self.comments, self.begun = 0, False
        self.notes: list[str] = []

    def first(self, lines: list[str]) -> Iterator[str]:
        """The whole rows among the first lines."""
        for line in lines:
            line = DATE_THEN_CLOCK.sub(r"\1T", line)
            if not COMMENT.match(line) and len(split(line, self.separator)) >= self.needed:
                yield line

    def blocks(self, stream: TextIO, skip: int) -> Iterator[tuple[str, Lines]]:
        """Blocks of rows: their text, one a line, and their line numbers."""
        for _ in range(skip):
            stream.readline()
        number, total = skip + 1, 0
        while text := read_block(stream, split_dates=self.separator == SPACES):
            lines = text.removesuffix("\n").split("\n")
            kept = list(self._sift(lines, number))
            if (total := total + len(kept)) > errors.MAX_SAMPLES:
                raise FileError(f"holds {errors.TOO_LONG}")
            if kept:
                yield "\n".join(lines[i] for i in kept), np.array(kept) + number
            number += len(lines)

    def _is_no_row(self, cells: list[str], lines: list[str], i: int) -> bool:
        """Whether a line holds the units under the header, or a spreadsheet's totals at the end."""
        if not self.begun:
            own = cells[self.labelled :]
            return any(own) and all(map(_UNIT.fullmatch, own))
        is_last = not any(line.strip(f"{self.separator} ") for line in lines[i + 1 : i + 20])
        return is_last and i > 0 and bool(_TOTAL.match(lines[i])) and not _TOTAL.match(lines[i - 1])

    def _sift(self, lines: list[str], number: int) -> Iterator[int]:
        separator = self.separator
        for i, line in enumerate(lines):
            width = len(line.split()) if separator == SPACES else line.count(separator) + 1
            plain = line[:1].isalnum() or line[:1] == "-"
            plain = plain and '"' not in line and line.strip() != self.header
            if width == self.width and plain and self.begun and not _TOTAL.match(line):
                yield i
                continue
            cells = quoted_cells(lines, i, separator)
            if not any(cells) or line.strip() == self.header:
                continue
            fits = len(cells) >= self.needed and not any(cells[self.width :])
            if COMMENT.match(line) and not (fits and self.labelled and line[1:2] != " "):
                self.comments += 1
            elif self._is_no_row(cells, lines, i):
                self.notes.append(f"skipped line {number + i}, {quote(line)}, as units or totals")
            elif fits:
                self.begun = True
                lines[i] = join(cells, self.width, separator)
                yield i
            else:
                raise FileError(
                    f"line {number + i} has {count(len(cells), 'cell')} where the table has "
                    f"{self.width} columns: {quote(line)}; mend it, or put '# ' before it"
                )
