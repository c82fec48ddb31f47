"""Sorts a log's lines into samples and the rest, a block at a time.

pandas would pad a short row and cannot name a line, so it is given only rows of the right width.
"""

import csv
import re
from collections.abc import Iterator
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from torch_riukf.io.columns import STAMP_PARTS, Columns
from torch_riukf.tables.errors import FileError, count, quote
from torch_riukf.tables.layout import (
    COMMENT,
    DATE_THEN_CLOCK,
    NUMBER,
    SPACES,
    Layout,
    count_numbers,
    split,
)

BLOCK = 1 << 22  # characters
_PADDING = "\x00\x1a"  # Left at the end by a power cut, and by DOS.
_OPTIONAL = ("magnetometer", "gravity", "truth")
_NUMBER_FIRST = re.compile(r'[ "]*[-+.]?\d')


class Rows:
    """Iterates over blocks of samples: their text, one a line, and their line numbers."""

    def __init__(self, stream: TextIO, layout: Layout, columns: Columns, notes: list[str]) -> None:
        self.stream, self.layout, self.columns, self.notes = stream, layout, columns, notes
        self.width = len(layout.names)
        self.short_widths = _short_widths(layout, columns)
        self.remarks = 0
        self.first_remark = ""

    def __iter__(self) -> Iterator[tuple[str, NDArray[np.int64]]]:
        for _ in range(self.layout.start):
            self.stream.readline()
        number = self.layout.start + 1
        text = read_block(self.stream, self.layout.split_dates)
        while text:
            following = read_block(self.stream, self.layout.split_dates)
            lines = text.split("\n")
            if following and not lines[-1]:
                lines.pop()
            kept = self._sift(lines, number, is_end=not following)
            if kept:
                yield "\n".join(lines[i] for i in kept), np.array(kept) + number
            number += len(lines)
            text = following
        if self.remarks:
            self.notes.append(
                f"skipped {count(self.remarks, 'line')} of text among the samples, "
                f"the first being {self.first_remark}"
            )

    def _sift(self, lines: list[str], number: int, is_end: bool) -> list[int]:
        """The indices of the samples in `lines`, each mended in place to the table's width."""
        separator = self.layout.separator
        last = max((i for i in range(len(lines))[-100:] if lines[i].strip()), default=-1)
        kept = []
        for i, line in enumerate(lines):
            width = len(line.split()) if separator == SPACES else line.count(separator) + 1
            final = is_end and i == last
            if width == self.width and _NUMBER_FIRST.match(line) and '"' not in line and not final:
                kept.append(i)
                continue
            if not line or COMMENT.match(line) or line.strip() in self.layout.headings:
                continue
            cells = quoted_cells(lines, i, separator) if '"' in line else split(line, separator)
            if not any(cells):
                continue
            if final and (len(cells) < self.width or i == len(lines) - 1):
                cells = self._without_cut(cells, number + i, ended=i < len(lines) - 1)
            if cells and self._is_sample(cells, line, number + i):
                lines[i] = join([cell.replace('"', "") for cell in cells], self.width, separator)
                kept.append(i)
        return kept

    def _is_sample(self, cells: list[str], line: str, number: int) -> bool:
        fits = len(cells) >= self.width and not any(cells[self.width :])
        stamped = fits and any(
            re.match(r"\d", cells[i]) for i in self.columns.positions.get("time", [])
        )
        if not count_numbers(cells) and not stamped:
            self.remarks += 1
            self.first_remark = self.first_remark or f"line {number}, {quote(line)}"
            return False
        if fits or len(cells) in self.short_widths:
            return True
        raise FileError(
            f"line {number} has {count(len(cells), 'cell')} where the table has {self.width} "
            f"columns: {quote(line)}; mend it, or put # before it"
        )

    def _without_cut(self, cells: list[str], number: int, ended: bool) -> list[str]:
        """The last line's cells, less one that the end of the file cut through."""
        column = len(cells) - 1
        if not re.search(r"^[-+.]?\d", cells[0]) and not count_numbers(cells):
            return cells
        if column >= self.width - 1 or len(cells) in self.short_widths:
            above = [row[column] for row in self.layout.rows[:-1] if len(row) > column]
            lengths = [len(cell) for cell in above if NUMBER.fullmatch(cell)]
            used = any(column in group for group in self.columns.positions.values())
            if ended or not (used and lengths and cells[-1]):
                return cells
            # With every cell begun, only a stump of a number shows the cut.
            broken = re.fullmatch(r"[-+]|.*\d[eE][-+]?|.*\d,", cells[-1])
            if not broken and len(cells[-1]) >= min(lengths) - 2:
                return cells
        positions = self.columns.positions
        stamp = [i for part in STAMP_PARTS for i in positions.get(part, [])]
        if column <= max(stamp, default=0):
            self.notes.append(f"line {number}, the last, is cut off before a sample and left out")
            return []
        self.notes.append(f"line {number}, the last, is cut off; only its whole cells are used")
        return cells[:-1] + [""] * (self.width - column)


def read_block(stream: TextIO, split_dates: bool) -> str:
    """The next few megabytes of whole lines. With `split_dates`, a date is tied to its clock."""
    text = stream.read(BLOCK) + stream.readline(BLOCK)
    for _ in range(100):  # Do not stop inside a quoted cell that spans lines.
        if text.count('"') % 2 == 0:
            break
        text += stream.readline(BLOCK)
    # pandas ends a cell at a zero byte, which would turn damage into a plausible number.
    text = text.rstrip(_PADDING).replace("\x00", "\ufffd").replace("\ufeff", "")
    return DATE_THEN_CLOCK.sub(r"\1T", text) if split_dates else text


def join(cells: list[str], width: int, separator: str) -> str:
    """A line of exactly `width` quoted cells."""
    cells = (cells + [""] * width)[:width]
    return separator.join('"' + cell.replace('"', '""') + '"' for cell in cells)


def quoted_cells(lines: list[str], i: int, separator: str) -> list[str]:
    """The cells of line `i`. If a quoted one runs on, the lines that it takes are blanked."""
    if lines[i].count('"') % 2 and separator != SPACES:
        reader = csv.reader(
            [f"{line}\n" for line in lines[i : i + 100]], delimiter=separator, strict=True
        )
        try:
            cells = next(reader)
        except csv.Error:
            return split(lines[i].replace('"', ""), separator)
        taken = lines[i + 1 : i + reader.line_num]
        if any(count_numbers(split(line, separator)) >= 6 for line in taken[:-1]):
            return split(lines[i].replace('"', ""), separator)  # Stray quotes, around samples.
        lines[i + 1 : i + reader.line_num] = [""] * len(taken)
        return [cell.strip().replace("\n", " ") for cell in cells]
    return split(lines[i], separator)


def _short_widths(layout: Layout, columns: Columns) -> set[int]:
    """Where a row may end early: before the magnetometer, or before a column often empty.

    Anywhere else, the missing cell could be from the middle, with the rest shifted.
    """
    groups = columns.positions
    optional = [groups[quantity] for quantity in _OPTIONAL if quantity in groups]
    needed = max((max(group) for group in groups.values() if group not in optional), default=0) + 1
    widths = {min(group) for group in optional}
    for i in range(needed, len(layout.names)):
        filled = sum(len(row) > i and row[i] != "" for row in layout.rows)
        inside = any(min(group) < i <= max(group) for group in optional)
        if filled < 0.9 * len(layout.rows) and not inside:
            widths.add(i)
    # Where each sensor has its own stamps, one may run out before the others.
    blocks = {at for at, _ in columns.clocks.values() if at}
    return {width for width in widths if width >= needed} | blocks
