"""Decides which lines of a CSV file are rows of data, and which are comments, units or totals.

pandas would pad a short row and cannot name a line, so it is given only rows of the right width.
"""

import itertools
import re
from collections.abc import Iterator
from typing import Protocol

from torch_riukf.tables.csv.dialect import (
    COMMENT,
    NUMBER,
    SPACES,
    CsvLayout,
    join_cells,
    split_multiline_row,
)
from torch_riukf.tables.errors import FileError, format_count, quote
from torch_riukf.tables.table import TableRequest

_UNIT = re.compile(
    r"|-|[(\[].*[)\]]|[°%].?|(?:[kcmµμun]?(?:m|s|g|rad|deg|V|A|N|Pa|Hz|T)|sec|min|h|d|px|ft|kt|kn"
    r"|(?i:(?:milli|micro|nano)?(?:sec(?:ond)?|meter|metre)s?|(?:minute|hour|day|degree|radian"
    r"|pixel|micron|knot|frame)s))(?:/.+)?"
)
_TOTAL = re.compile(r'"?(?:grand )?(?:totals?|sum|mean|average):?"?[,;\t| ]', re.IGNORECASE)


class RowFilter(Protocol):
    """The rule for which lines are rows of data. `reader.read_columns` applies it to each block."""

    def select(self, lines: list[str], first_line: int, is_last_block: bool) -> list[int]:
        """Return the indices of the rows in `lines`, and rewrite each to the table's width.

        `first_line` is the line number of `lines[0]`. If the file ends with a line break, the last
        block ends with an empty line.
        """

    def finish(self, row_count: int) -> None:
        """Note what was skipped, and refuse a file that has no rows."""


class StrictRowFilter:
    """A `RowFilter` that refuses short rows and lines of plain text.

    It skips blank lines, comments, a repeated header, units under the header, totals at the end,
    and the rows that are not requested.

    Args:
        header_lines: The lines of the header as they are written.
        starts_with_label: Whether the first column is text. Then "#1" in it starts no comment.
    """

    def __init__(
        self,
        layout: CsvLayout,
        header_lines: frozenset[str],
        starts_with_label: bool,
        request: TableRequest,
        notes: list[str],
    ) -> None:
        self.layout, self.header_lines, self.notes = layout, header_lines, notes
        self.starts_with_label, self.request = starts_with_label, request
        self.comment_count, self.row_count, self.has_rows = 0, 0, False
        self.last_line = ""

    def select(self, lines: list[str], first_line: int, is_last_block: bool) -> list[int]:
        start, stop = self.request.rows
        remaining = None if stop is None else stop - self.row_count
        rows = list(itertools.islice(self._find_rows(lines, first_line, is_last_block), remaining))
        skipped = max(start - self.row_count, 0)
        self.row_count, self.last_line = self.row_count + len(rows), lines[-1]
        return rows[skipped:]

    def _find_rows(self, lines: list[str], first_line: int, is_last_block: bool) -> Iterator[int]:
        separator, width = self.layout.separator, len(self.layout.names)
        min_width = named_width(self.layout.names)
        for i, line in enumerate(lines):
            cell_count = len(line.split()) if separator == SPACES else line.count(separator) + 1
            is_plain = line[:1].isalnum() or line[:1] == "-"
            is_plain = is_plain and '"' not in line and line.strip() not in self.header_lines
            if cell_count == width and is_plain and self.has_rows and not _TOTAL.match(line):
                yield i
                continue
            cells = split_multiline_row(lines, i, separator)
            if not any(cells) or line.strip() in self.header_lines:
                continue
            fits = len(cells) >= min_width and not any(cells[width:])
            if COMMENT.match(line) and not (fits and self.starts_with_label and line[1:2] != " "):
                self.comment_count += 1
            elif self._is_units_or_totals(cells, lines, i, is_last_block):
                self.notes.append(
                    f"skipped line {first_line + i}, {quote(line)}, as units or totals"
                )
            elif fits:
                self.has_rows = True
                lines[i] = join_cells(cells, width, separator)
                yield i
            else:
                raise FileError(
                    f"line {first_line + i} has {format_count(len(cells), 'cell')} where the table "
                    f"has {width} columns: {quote(line)}; mend it, or put '# ' before it"
                )

    def finish(self, row_count: int) -> None:
        if not self.row_count:
            raise FileError(f"holds no rows below its header on line {self.layout.start}")
        self.request.check_row_count(self.row_count, self.notes)
        if self.comment_count:
            comments = format_count(self.comment_count, "comment line")
            self.notes.append(f"skipped {comments} below the header")

    def _is_units_or_totals(
        self, cells: list[str], lines: list[str], i: int, is_last_block: bool
    ) -> bool:
        """Tell whether line `i` holds units under the header, or totals at the end of the table."""
        if not self.has_rows:
            return is_units_row(cells[self.starts_with_label :])
        blank = f"{self.layout.separator} "
        is_last = not any(line.strip(blank) for line in lines[i + 1 : i + 20])
        previous = lines[i - 1] if i else self.last_line
        return (
            is_last_block
            and is_last
            and bool(_TOTAL.match(lines[i]))
            and not _TOTAL.match(previous)
        )


def is_units_row(cells: list[str]) -> bool:
    return any(cells) and all(map(_UNIT.fullmatch, cells))


def named_width(names: list[str]) -> int:
    """Count the columns up to the last one that has a name. A row needs that many cells."""
    return max(i for i, name in enumerate(names) if name) + 1


def starts_mid_row(rows: list[list[str]], headerless: bool) -> bool:
    """Tell whether the first of `rows` has lost its start, as in a capture from a serial port."""
    first, *others = rows
    if len(first) < min(map(len, others)):
        # Under a header, a short row may only lack its last columns. Then it begins as the others.
        return headerless or not _resembles(first[0], [row[0] for row in others])
    return headerless and not _resembles(first[0], [row[0] for row in others])


def _resembles(cell: str, others: list[str]) -> bool:
    """Tell whether `cell` is like the `others`. The tail of a number is shorter, and far away."""
    if not all(NUMBER.fullmatch(each) for each in (cell, *others)):
        return bool(NUMBER.fullmatch(cell)) == bool(NUMBER.fullmatch(others[0])) and (
            len(cell) >= min(map(len, others)) - 7
        )
    value, *values = (float(x.replace(",", ".").replace("−", "-")) for x in (cell, *others))
    largest_step = max(abs(a - b) for a, b in itertools.pairwise(values))
    return len(cell) >= min(map(len, others)) or abs(value - values[0]) <= 20 * largest_step
