"""Finds the layout of a text log from its first lines: separator, decimal mark and header."""

import re
from collections import Counter
from dataclasses import dataclass

from torch_riukf.io.headers.names import UNIT_ONLY_RANK, bare_axis, parse_name
from torch_riukf.tables.csv.dialect import (
    COMMENT,
    DATE_THEN_CLOCK,
    SPACES,
    CsvLayout,
    count_numbers,
    find_decimal,
    find_separator,
    join_date_and_clock,
    split_line,
)
from torch_riukf.tables.csv.header import append_units, join_header_rows
from torch_riukf.tables.csv.rows import starts_mid_row
from torch_riukf.tables.errors import FileError

_SENSOR_UNIT = re.compile(r"[(\[]?(?:m?g|dps|[µμu]T|.*/s.*|.*s\^?-[12])[)\]]?", re.IGNORECASE)


@dataclass(frozen=True)
class LogLayout(CsvLayout):
    """The layout of an IMU log. Each of its `names` includes its unit from a row of units.

    Attributes:
        header_lines: The lines of the header and the units as written, which some loggers repeat.
        rows: The cells of the first samples.
        preamble: The lines above the header.
    """

    header_lines: frozenset[str]
    rows: list[list[str]]
    preamble: str


def find_layout(lines: list[str], notes: list[str]) -> LogLayout:
    """Find the layout of a log from its first lines. A line with three numbers is a sample."""
    separator = find_separator(lines)
    cells = [[] if COMMENT.match(line) else split_line(line, separator) for line in lines]
    samples = [i for i, row in enumerate(cells) if count_numbers(row) >= 3]
    if not samples:
        raise FileError("holds no samples: found no rows of numbers, as in time,gx,gy,gz,ax,ay,az")
    width = Counter(len(cells[i]) for i in samples).most_common(1)[0][0]
    first_full = next(i for i in samples if len(cells[i]) == width)

    header, names = _find_header(lines, set(samples), first_full, separator, width)
    header_lines, start = set(), samples[0]
    if header is not None:
        header_lines.add(lines[header].strip())
        names, start = _merge_second_row(lines, header, names, set(samples), separator, width)
        header_lines.add(lines[start - 1].strip())
        below = next((i for i in range(start, len(lines)) if lines[i].strip()), header)
        units = _split_names(lines[below], separator, width)
        if below != header and _is_units_row(units, names):
            names = append_units(names, units)
            header_lines.add(lines[below].strip())
            start = below + 1
        start = min(start, first_full)  # A capture may begin before the logger prints its header.

    first = [i for i in samples if i >= start][:30]
    if len(first) > 3 and starts_mid_row([cells[i] for i in first], headerless=header is None):
        notes.append(f"line {first[0] + 1}, the first, starts in mid-row and is left out")
        start = first[0] + 1

    split_dates = (
        separator == SPACES
        and len(names) < width
        and bool(DATE_THEN_CLOCK.search(lines[first_full]))
    )
    rows = [
        split_line(join_date_and_clock(lines[i]), separator) if split_dates else cells[i]
        for i in samples
        if i >= start
    ]
    if not rows:
        raise FileError(f"holds no samples below its header on line {start}")
    decimal = find_decimal([cell for row in rows for cell in row], separator)
    names = names or [""] * max(len(row) for row in rows if len(row) <= width + 3)
    preamble = "\n".join(lines[: start if header is None else header])
    return LogLayout(
        separator, decimal, names, start, split_dates, frozenset(header_lines), rows, preamble
    )


def _find_header(
    lines: list[str], samples: set[int], first_full: int, separator: str, width: int
) -> tuple[int | None, list[str]]:
    """Find the line with the most known names, or else the last that is as wide as the samples.

    Return its index and its names. `first_full` is the index of the first sample of full width.
    """
    end = min(first_full + 20, len(lines))
    candidates = [i for i in range(end) if i not in samples and lines[i].strip()]
    names = {i: _split_names(lines[i], separator, width) for i in candidates}
    scores = {i: sum(bool(parse_name(n) or bare_axis(n)) for n in names[i]) for i in candidates}
    if max(scores.values(), default=0) >= 3:
        best = max(candidates, key=lambda i: (scores[i], i < first_full, len(names[i]) == width, i))
        return best, names[best]
    wide = [i for i in candidates if i < first_full and len(names[i]) == width and any(names[i])]
    if len(wide) > 1 and _is_units_row(names[wide[-1]], names[wide[-2]]):
        wide.pop()
    return (wide[-1], names[wide[-1]]) if wide else (None, [])


def _merge_second_row(
    lines: list[str], header: int, names: list[str], samples: set[int], separator: str, width: int
) -> tuple[list[str], int]:
    """Complete the names from a second header row, if there is one.

    The upper row names groups of columns, and the lower their axes. Return the names, and the
    index of the line after the header.
    """
    for upper in (header, header - 1):
        if upper < 0 or upper + 1 >= len(lines) or {upper, upper + 1} & samples:
            continue
        groups, axes = (_split_names(lines[upper + k], separator, width) for k in (0, 1))
        if sum(bare_axis(name) is not None for name in axes) < 3:
            continue
        joined = join_header_rows(groups, axes, _is_axis)
        if _count_known_names(joined) > _count_known_names(names):
            return joined, upper + 2
    return names, header + 1


def _is_axis(name: str) -> bool:
    return bool(bare_axis(name)) or name.casefold() == "w"


def _count_known_names(names: list[str]) -> int:
    """Count the names that say what their column holds by more than a unit."""
    meanings = map(parse_name, names)
    return sum(meaning is not None and meaning.rank[0] < UNIT_ONLY_RANK for meaning in meanings)


def _split_names(line: str, separator: str, width: int) -> list[str]:
    """Split a header line into names. The line may be a comment, and a name may contain spaces."""
    if not line.lstrip().startswith('"') and (mark := COMMENT.match(line)):
        # A lone # before a separator heads a column of row numbers.
        line = line[len(mark[0].rstrip()) :]
        line = re.sub(r"^\s*(?:columns|fields|format)\s*:", "", line, flags=re.IGNORECASE)
    names = split_line(line, separator)
    if separator != SPACES or len(names) <= width:
        return names
    # Names with spaces in them are set apart by wider gaps, or end with an axis and a unit.
    by_gaps = re.split(r"\s{2,}|\t", line.strip())
    word = r"(?:(?:angular|linear|magnetic) )?[^\s(\[]+(?: field)?"
    pattern = rf"{word}(?: [xyz]\b)?(?: *\([^)]*\)| *\[[^]]*\])?"
    return by_gaps if len(by_gaps) == width else re.findall(pattern, line, re.IGNORECASE)


def _is_units_row(cells: list[str], names: list[str]) -> bool:
    unit_count = sum(bool(_SENSOR_UNIT.fullmatch(cell)) for cell in cells)
    return len(cells) <= len(names) and unit_count >= 3
