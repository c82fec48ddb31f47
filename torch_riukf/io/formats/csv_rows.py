"""Decides which lines of a text log are samples, allowing for the flaws that loggers leave."""

import re

from torch_riukf.io.headers.columns import STAMP_QUANTITIES, ColumnMap
from torch_riukf.io.headers.layout import LogLayout
from torch_riukf.tables.csv.dialect import (
    COMMENT,
    NUMBER,
    SPACES,
    count_numbers,
    join_cells,
    split_multiline_row,
)
from torch_riukf.tables.errors import FileError, format_count, quote

_OPTIONAL_QUANTITIES = ("magnetometer", "gravity", "truth")
_STARTS_WITH_NUMBER = re.compile(r'[ "]*[-+.]?\d')


class SampleFilter:
    """The `RowFilter` for IMU logs.

    It skips lines of text among the samples. It accepts a row that lacks its optional sensors, and
    a last line that the end of the file has cut off.
    """

    def __init__(self, layout: LogLayout, columns: ColumnMap, notes: list[str]) -> None:
        self.layout, self.columns, self.notes = layout, columns, notes
        self.width = len(layout.names)
        self.short_widths = _allowed_short_widths(layout, columns)
        self.text_line_count = 0
        self.first_text_line = ""

    def select(self, lines: list[str], first_line: int, is_last_block: bool) -> list[int]:
        separator = self.layout.separator
        last = max((i for i in range(len(lines))[-100:] if lines[i].strip()), default=-1)
        selected = []
        for i, line in enumerate(lines):
            cell_count = len(line.split()) if separator == SPACES else line.count(separator) + 1
            is_last = is_last_block and i == last
            is_plain = _STARTS_WITH_NUMBER.match(line) and '"' not in line
            if cell_count == self.width and is_plain and not is_last:
                selected.append(i)
                continue
            if not line or COMMENT.match(line) or line.strip() in self.layout.header_lines:
                continue
            cells = split_multiline_row(lines, i, separator)
            if not any(cells):
                continue
            has_line_break = i < len(lines) - 1
            if is_last and (len(cells) < self.width or not has_line_break):
                cells = self._drop_cut_cell(cells, first_line + i, has_line_break)
            if cells and self._is_sample(cells, line, first_line + i):
                unquoted = [cell.replace('"', "") for cell in cells]
                lines[i] = join_cells(unquoted, self.width, separator)
                selected.append(i)
        return selected

    def finish(self, row_count: int) -> None:
        if self.text_line_count:
            self.notes.append(
                f"skipped {format_count(self.text_line_count, 'line')} of text among the samples, "
                f"the first being {self.first_text_line}"
            )
        if not row_count:
            raise FileError("holds no whole sample")

    def _is_sample(self, cells: list[str], line: str, line_number: int) -> bool:
        """Tell a sample from a line of text, which is counted. Refuse a sample of a wrong width."""
        fits = len(cells) >= self.width and not any(cells[self.width :])
        has_stamp = fits and any(
            re.match(r"\d", cells[i]) for i in self.columns.positions.get("time", [])
        )
        if not count_numbers(cells) and not has_stamp:
            self.text_line_count += 1
            self.first_text_line = self.first_text_line or f"line {line_number}, {quote(line)}"
            return False
        if fits or len(cells) in self.short_widths:
            return True
        raise FileError(
            f"line {line_number} has {format_count(len(cells), 'cell')} where the table has "
            f"{self.width} columns: {quote(line)}; mend it, or put # before it"
        )

    def _drop_cut_cell(self, cells: list[str], line_number: int, has_line_break: bool) -> list[str]:
        """Empty the cell of the last line that the end of the file has cut through, if any.

        Return no cells if the cut falls in or before the time stamp.
        """
        column = len(cells) - 1
        if not re.search(r"^[-+.]?\d", cells[0]) and not count_numbers(cells):
            return cells
        if column >= self.width - 1 or len(cells) in self.short_widths:
            above = [row[column] for row in self.layout.rows[:-1] if len(row) > column]
            lengths = [len(cell) for cell in above if NUMBER.fullmatch(cell)]
            is_used = any(column in group for group in self.columns.positions.values())
            if has_line_break or not (is_used and lengths and cells[-1]):
                return cells
            # No cell is missing, so only an incomplete or short last number can show a cut.
            is_incomplete = re.fullmatch(r"[-+]|.*\d[eE][-+]?|.*\d,", cells[-1])
            if not is_incomplete and len(cells[-1]) >= min(lengths) - 2:
                return cells
        positions = self.columns.positions
        stamp_positions = [i for name in STAMP_QUANTITIES for i in positions.get(name, [])]
        if column <= max(stamp_positions, default=0):
            self.notes.append(
                f"line {line_number}, the last, is cut off before a sample and left out"
            )
            return []
        self.notes.append(
            f"line {line_number}, the last, is cut off; only its whole cells are used"
        )
        return cells[:-1] + [""] * (self.width - column)


def _allowed_short_widths(layout: LogLayout, columns: ColumnMap) -> set[int]:
    """Find where a row may end early: before an optional sensor, or a column that is often empty.

    Anywhere else, the missing cell could be from the middle, with the rest shifted.
    """
    groups = columns.positions
    optional = [groups[quantity] for quantity in _OPTIONAL_QUANTITIES if quantity in groups]
    required = [group for group in groups.values() if group not in optional]
    min_width = max(map(max, required), default=0) + 1
    widths = {min(group) for group in optional}
    for i in range(min_width, len(layout.names)):
        filled_count = sum(len(row) > i and row[i] != "" for row in layout.rows)
        is_inside_sensor = any(min(group) < i <= max(group) for group in optional)
        if filled_count < 0.9 * len(layout.rows) and not is_inside_sensor:
            widths.add(i)
    # Where each sensor has its own time column, one may run out before the others.
    sensor_starts = {position for position, _ in columns.clocks.values() if position}
    return {width for width in widths if width >= min_width} | sensor_starts
