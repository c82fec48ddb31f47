"""Finds where the rows of a text table begin, and which of its columns a request names."""

import re
from dataclasses import dataclass
from pathlib import Path

from torch_riukf.tables.csv.dialect import (
    COMMENT,
    NUMBER,
    SEPARATORS,
    SPACES,
    CsvLayout,
    find_decimal,
    join_date_and_clock,
    split_line,
)
from torch_riukf.tables.csv.encoding import estimate_rows, read_first_lines
from torch_riukf.tables.csv.header import Header, NameIndex
from torch_riukf.tables.csv.rows import is_units_row, named_width
from torch_riukf.tables.errors import FileError, check_row_limit, format_count, quote
from torch_riukf.tables.numbers import EMPTY_CELLS, is_number
from torch_riukf.tables.table import TableRequest
from torch_riukf.tables.times import is_date_or_clock

_SEARCHED_LINES = 200
_MAX_HEADER_ROWS = 8  # on each side of the row with the requested names


@dataclass(frozen=True)
class TableLayout(CsvLayout):
    """The layout of a text table, for one request.

    Attributes:
        positions: The position of each requested column.
        header_lines: The lines of the header as written, which a joined file repeats.
        rows: The cells of the first rows.
    """

    encoding: str
    positions: dict[str, int]
    header_lines: frozenset[str]
    rows: list[list[str]]


def find_layout(path: Path, request: TableRequest, notes: list[str]) -> TableLayout:
    """Find the layout of a text table from its first lines."""
    lines, encoding = read_first_lines(path, request.encoding, notes)
    if request.rows == (0, None):
        check_row_limit(estimate_rows(path, lines))
    find_names = _names_from_header if request.columns is None else _names_from_request
    separator, names, positions, header = find_names(lines, request, notes)
    width = named_width(names)
    body = [line for line in lines[header.stop :] if line.strip() and not COMMENT.match(line)]
    # A date and a clock are one column, unless the header has a name for each.
    split_dates = separator == SPACES and not (
        any(len(split_line(line, separator)) == width for line in body[:1])
        and any(len(_split(line, separator)) < width for line in body[:1])
    )
    rows = [
        _split(line, separator) if split_dates else split_line(line, separator) for line in body
    ]
    rows = [row for row in rows if len(row) >= width]
    numeric = [positions[name] for name in (*request.numbers, *request.times)]
    decimal = find_decimal([row[i] for row in rows for i in numeric], separator)
    # A row of numbers is data, even if the header has one like it.
    texts = (lines[i].strip() for i in header)
    header_lines = frozenset(t for t in texts if any(map(_is_text, _split(t, separator))))
    return TableLayout(
        separator, decimal, names, header.stop, split_dates, encoding, positions, header_lines, rows
    )


# The separator, the name of each column, the requested positions, and the lines of the header.
_Names = tuple[str, list[str], dict[str, int], range]


def _names_from_header(lines: list[str], request: TableRequest, notes: list[str]) -> _Names:
    """Take the line with the most requested names, and the rows of names above and below it."""
    main, separator, names = _find_main_row(lines, request.names)
    above = _rows_above(lines, main, separator, len(names))
    below = _rows_below(lines, main, separator, names)
    header_lines = range(main - len(above), max([main, *below]) + 1)
    units: list[str] = next(
        (row for row in [*below.values(), *above] if _is_units(row, request)), []
    )
    above = [row for row in above if not _is_units(row, request)]
    rows = [*above, names]
    for i, row in below.items():
        if not _is_units(row, request):
            rows.append(row)
            if not all(map(_is_text, row[1:])) and not NameIndex(row).count(request.names)[1]:
                notes.append(f"took line {i + 1}, {quote(lines[i])}, as a part of the header")
    width = max(map(len, rows))
    header = Header([row + [""] * (width - len(row)) for row in rows], len(above), units)
    positions = {name: header.find(name) for name in request.names}
    # A name in a row above does not make a column one that every row must fill.
    last = max(*positions.values(), *(named_width(row) - 1 for row in rows[len(above) :]))
    names = header.names[: last + 1] + [""] * (width - last - 1)
    return separator, names, positions, header_lines


def _find_main_row(lines: list[str], wanted: list[str]) -> tuple[int, str, list[str]]:
    """Find the line that holds the most `wanted` names. Return its index, separator and names."""
    candidates = []
    lines = lines[:_SEARCHED_LINES]
    for separator in SEPARATORS:
        rows = [_split(line, separator) for line in lines]
        for i, line in enumerate(lines):
            names = rows[i]
            if COMMENT.match(line) and not NameIndex(names[:1]).count(wanted)[0]:
                names = _split_names(line, separator)
            if not any(re.search(r"[^\W\d]", n) and not NUMBER.fullmatch(n) for n in names):
                continue
            widths_below = [len(row) for row in rows[i + 1 : i + 21] if any(row)]
            if separator == SPACES and len(names) not in widths_below:
                names = _attach_units(names)
            fits = 2 * widths_below.count(len(names)) > len(widths_below)
            if separator == SPACES and not fits and re.search("[,;]", line):
                continue  # These spaces are inside the names.
            exact, by_ending = NameIndex(names).count(wanted)
            is_whole = exact == len(wanted)
            score = (is_whole, by_ending, fits, exact, len(names) > 1, -i)
            candidates.append((score, (i, separator, names)))
    if candidates:
        (_, matches, fits, *_), (i, separator, names) = max(candidates, key=lambda each: each[0])
        is_title = len(names) == 1 and any(re.search(r"\d[\s;,|]+[-\d]", x) for x in lines[i:])
        if matches or (fits and not is_title and not _is_mostly_values(names)):
            return i, separator, names
    raise FileError(
        f"has no header that names the columns {', '.join(map(quote, wanted[:8]))}; if it has no "
        "header at all, name all its columns in their order with --columns [NAME,NAME,...]"
    )


def _rows_above(lines: list[str], main: int, separator: str, width: int) -> list[list[str]]:
    """Collect the rows directly above line `main` that may name groups of its columns."""
    rows: list[list[str]] = []
    for line in lines[max(main - _MAX_HEADER_ROWS, 0) : main][::-1]:
        row = _split_names(line, separator)
        # Between spaces, an empty cell cannot show where a group ends.
        least = width if separator == SPACES else max(width // 2 + 1, 2)
        if not any(row) or len(row) < least or any(row[width:]):
            break
        rows.insert(0, row[:width])
    return rows


def _rows_below(
    lines: list[str], main: int, separator: str, names: list[str]
) -> dict[int, list[str]]:
    """Collect, by index, the lines below line `main` that have text where rows have numbers."""
    following = {
        i: _split_names(lines[i], separator)
        for i in range(main + 1, min(main + 50, len(lines)))
        if lines[i].strip(f' \t"{separator}')
    }
    numeric = {k for row in following.values() for k, cell in enumerate(row) if _is_value(cell)}
    if not numeric and len(lines) < main + _MAX_HEADER_ROWS:  # The file has only a header.
        numeric = set(range(1, len(names)))
    rows: dict[int, list[str]] = {}
    for i, row in following.items():
        has_width, has_values = len(row) == len(names), any(map(_is_value, row))
        is_units = has_width and is_units_row(row)
        is_comment = COMMENT.match(lines[i]) and not (is_units or (has_width and has_values))
        if is_comment or row == names:
            continue
        has_text = is_units or any(_is_text(cell) and k in numeric for k, cell in enumerate(row))
        fits = has_width or (separator != SPACES and len(row) > len(names) // 2)
        if has_values or not (has_text and fits) or len(rows) == _MAX_HEADER_ROWS:
            break
        rows[i] = row
    return rows


def _is_units(row: list[str], request: TableRequest) -> bool:
    """Tell whether a row of the header holds units, some of which may be unknown."""
    cells = [cell for cell in row if cell]
    is_mostly_units = 2 * sum(is_units_row([cell]) for cell in cells) > len(cells)
    return is_mostly_units and not NameIndex(row).count(request.names)[1]


def _names_from_request(lines: list[str], request: TableRequest, notes: list[str]) -> _Names:
    """Give the request's `columns` to a file's columns, and skip the text above its first row."""
    assert request.columns is not None
    columns = list(request.columns)
    positions = {name: columns.index(name) for name in request.names}
    numeric = [positions[name] for name in (*request.numbers, *request.times)]
    body = {i: line for i, line in enumerate(lines[:_SEARCHED_LINES]) if not COMMENT.match(line)}

    def fits(row: list[str]) -> bool:
        has_width = len(row) >= len(columns) and not any(row[len(columns) :])
        return has_width and any(_is_value(row[i]) for i in numeric)

    def split(line: str, separator: str) -> list[str]:
        row = split_line(line, separator)
        return row if fits(row) else _split(line, separator)

    def score(separator: str) -> tuple[bool, int]:
        rows = [split(line, separator) for line in body.values()]
        values = sum(_is_value(cell) for row in rows for cell in row)
        return 2 * sum(map(fits, rows)) > sum(map(any, rows)), values

    separator = max(SEPARATORS, key=score)
    rows = {i: split(line, separator) for i, line in body.items()}
    is_labelled = columns[0] in request.labels and 0 not in numeric

    def is_data(row: list[str]) -> bool:
        if len(row) == len(columns) and not any(_is_text(row[i]) for i in numeric):
            return any(row[i] for i in numeric) or any(row if is_labelled else row[1:])
        return fits(row) or _is_mostly_values(row) or any(map(NUMBER.fullmatch, row[:1]))

    start = next((i for i, row in rows.items() if is_data(row)), None)
    if start is None:
        raise FileError("holds no rows of numbers")
    if not any(map(fits, rows.values())) and len(rows[start]) != len(columns):
        raise FileError(
            f"line {start + 1} has {format_count(len(rows[start]), 'cell')}, but --columns has "
            f"{format_count(len(columns), 'name')}; give one for each cell, or null to skip it"
        )
    for i in range(start):
        _check_skipped_line(lines[i], i + 1, separator, columns, notes)
    width = max(len(row) for i, row in rows.items() if i == start or fits(row))
    names = [name or f"column {i + 1}" for i, name in enumerate(columns)]
    return separator, names + [""] * (width - len(names)), positions, range(start)


def _check_skipped_line(
    line: str, number: int, separator: str, columns: list[str | None], notes: list[str]
) -> None:
    """Note a line of text above the rows, and refuse a header that contradicts `columns`."""
    row = _split_names(line, separator)
    index = NameIndex(row)
    found = {name: index.find(name) for name in columns if name is not None}
    if len(row) == len(columns):
        for name, positions in found.items():
            if positions and columns.index(name) not in positions:
                raise FileError(
                    f"line {number} names column {positions[0] + 1} {name!r}, but in --columns "
                    f"that is column {columns.index(name) + 1}; to use the file's own header, "
                    "give --columns null"
                )
    if any(row) and not COMMENT.match(line) and not all(found.values()):
        notes.append(f"skipped line {number}, {quote(line)}, as a title or a header")


def _split(line: str, separator: str) -> list[str]:
    return split_line(join_date_and_clock(line), separator)


def _split_names(line: str, separator: str) -> list[str]:
    """Split a line of a header, which may be written as a comment."""
    mark = COMMENT.match(line)
    return _split(line[len(mark[0].rstrip()) :] if mark else line, separator)


def _attach_units(words: list[str]) -> list[str]:
    """Join each unit in brackets to the name before it, where spaces separate the columns."""
    names: list[str] = []
    for word in words:
        if names and word.startswith(("(", "[")):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date_or_clock(cell)


def _is_text(cell: str) -> bool:
    return cell.casefold() not in EMPTY_CELLS and not _is_value(cell)


def _is_mostly_values(row: list[str]) -> bool:
    return 2 * sum(map(_is_value, row)) > sum(map(bool, row))
