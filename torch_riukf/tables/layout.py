"""The shape of a text table, from its first lines: separator, decimal mark, header."""

import csv
import itertools
import re
from collections import Counter
from dataclasses import dataclass

from torch_riukf.io.names import BY_UNIT, bare_axis, interpret
from torch_riukf.tables.errors import FileError

SPACES = " "
SEPARATORS = ("\t", ";", ",", "|", SPACES)
NUMBER = re.compile(r"[-+−]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][-+−]?\d+)?")
# A spreadsheet's #N/A, #DIV/0! or ##### in the first cell does not make a sample a comment.
COMMENT = re.compile(r"""[\s"]*(?!#N/A|#[A-Z/0]+[!?]"?[,;\t]|#{3,}[,;\t][-\d])(?:#+|%+|//+)\s*""")
DATE_THEN_CLOCK = re.compile(r"(\d[-/.]\d+[-/.]\d+) +(?=\d\d?:)")


@dataclass(frozen=True)
class Layout:
    """
    Attributes:
        names: One for each column, with its unit from a units row; empty without a header.
        headings: The header and units lines as written, which some loggers repeat.
        start: How many lines come before the samples.
        rows: The cells of the first samples.
        remarks: The lines above the header.
        split_dates: Whether the separator also falls between a stamp's date and its clock.
    """

    separator: str
    decimal: str
    names: list[str]
    headings: frozenset[str]
    start: int
    rows: list[list[str]]
    remarks: str
    split_dates: bool


def split(line: str, separator: str) -> list[str]:
    """The trimmed cells of one line."""
    if separator == SPACES:
        line = line.strip().replace("\t", " ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def count_numbers(cells: list[str]) -> int:
    return sum(NUMBER.fullmatch(cell) is not None for cell in cells)


def find_decimal(cells: list[str], separator: str) -> str:
    """The decimal mark that most of `cells` use."""
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    commas = [cell for cell in numbers if "," in cell]
    # Between commas, a quoted "1,234" is more likely a thousand, and will be asked about.
    if separator == "," and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        return "."
    grouped = sum(bool(re.fullmatch(r"-?\d{1,3}(?:\.\d{3})+,\d+", cell)) for cell in cells)
    return "," if len(commas) + grouped > sum("." in cell for cell in numbers) else "."


def find_layout(lines: list[str], notes: list[str]) -> Layout:
    separator = max(SEPARATORS, key=lambda mark: _evidence(lines, mark))
    table = [[] if COMMENT.match(line) else split(line, separator) for line in lines]
    samples = [i for i, cells in enumerate(table) if count_numbers(cells) >= 3]
    if not samples:
        raise FileError("holds no samples: found no rows of numbers, as in time,gx,gy,gz,ax,ay,az")
    width = Counter(len(table[i]) for i in samples).most_common(1)[0][0]
    full = next(i for i in samples if len(table[i]) == width)

    header, names = _find_header(lines, set(samples), full, separator, width)
    headings, start = set(), samples[0]
    if header is not None:
        headings.add(lines[header].strip())
        names, start = _with_groups(lines, header, names, set(samples), separator, width)
        headings.add(lines[start - 1].strip())
        below = next((i for i in range(start, len(lines)) if lines[i].strip()), header)
        units = _split_names(lines[below], separator, width)
        if below != header and _is_units_row(units, names):
            pairs = zip(names, units + [""] * len(names), strict=False)
            names = [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
            headings.add(lines[below].strip())
            start = below + 1
        start = min(start, full)  # A capture may begin before the logger prints its header.

    first = [i for i in samples if i >= start][:30]
    if len(first) > 3 and _is_cut([table[i] for i in first], header is None):
        notes.append(f"line {first[0] + 1}, the first, starts in mid-row and is left out")
        start = first[0] + 1

    split_dates = (
        separator == SPACES and len(names) < width and bool(DATE_THEN_CLOCK.search(lines[full]))
    )
    rows = [
        split(DATE_THEN_CLOCK.sub(r"\1T", lines[i]), separator) if split_dates else table[i]
        for i in samples
        if i >= start
    ]
    if not rows:
        raise FileError(f"holds no samples below its header on line {start}")
    decimal = find_decimal([cell for row in rows for cell in row], separator)
    names = names or [""] * max(len(row) for row in rows if len(row) <= width + 3)
    remarks = "\n".join(lines[: start if header is None else header])
    return Layout(separator, decimal, names, frozenset(headings), start, rows, remarks, split_dates)


def _is_cut(rows: list[list[str]], headerless: bool) -> bool:
    """Whether a capture began part of the way through the first of `rows`."""
    first, *others = rows
    if len(first) < min(map(len, others)):
        # Under a header, a short row may only lack its last sensor; then it begins as the others.
        return headerless or not _begins_alike(first[0], [row[0] for row in others])
    return headerless and not _begins_alike(first[0], [row[0] for row in others])


def _begins_alike(cell: str, others: list[str]) -> bool:
    """False for the stump of a number: it is spelled unlike the `others`, and far from them."""
    if not all(NUMBER.fullmatch(each) for each in (cell, *others)):
        return bool(NUMBER.fullmatch(cell)) == bool(NUMBER.fullmatch(others[0])) and (
            len(cell) >= min(map(len, others)) - 7
        )
    value, *values = (float(x.replace(",", ".").replace("−", "-")) for x in (cell, *others))
    largest_step = max(abs(a - b) for a, b in itertools.pairwise(values))
    return len(cell) >= min(map(len, others)) or abs(value - values[0]) <= 20 * largest_step


def _with_groups(
    lines: list[str], header: int, names: list[str], samples: set[int], separator: str, width: int
) -> tuple[list[str], int]:
    """The names, completed from a second header row if there is one; and the line after them.

    The upper row names groups of columns, and the lower their axes.
    """
    for upper in (header, header - 1):
        if upper < 0 or upper + 1 >= len(lines) or {upper, upper + 1} & samples:
            continue
        groups, axes = (_split_names(lines[upper + k], separator, width) for k in (0, 1))
        if sum(bare_axis(name) is not None for name in axes) < 3:
            continue
        joined, group = [], ""
        for own, axis in itertools.zip_longest(groups, axes, fillvalue=""):
            group = own or group  # A spreadsheet leaves the rest of a merged cell empty.
            spans = bare_axis(axis) or axis.casefold() == "w"
            joined.append(f"{group if spans else own} {axis}".strip())
        if _known(joined) > _known(names):
            return joined, upper + 2
    return names, header + 1


def _known(names: list[str]) -> int:
    """How many names say what they hold, in more than a unit."""
    return sum(bool((meaning := interpret(name)) and meaning.rank[0] < BY_UNIT) for name in names)


def _evidence(lines: list[str], separator: str) -> int:
    """How well `separator` cuts numbers out of the last lines; six a line are proof enough."""
    counts = (count_numbers(split(line, separator)) for line in lines[-200:])
    return sum(min(found, 6) for found in counts if found >= 3)


def _find_header(
    lines: list[str], samples: set[int], full: int, separator: str, width: int
) -> tuple[int | None, list[str]]:
    """The line with the most known names; failing that, the one as wide as the samples."""
    above = [i for i in range(min(full + 20, len(lines))) if i not in samples and lines[i].strip()]
    names = {i: _split_names(lines[i], separator, width) for i in above}
    known = {i: sum(bool(interpret(name) or bare_axis(name)) for name in names[i]) for i in above}
    if max(known.values(), default=0) >= 3:
        best = max(above, key=lambda i: (known[i], i < full, len(names[i]) == width, i))
        return best, names[best]
    wide = [i for i in above if i < full and len(names[i]) == width and any(names[i])]
    if len(wide) > 1 and _is_units_row(names[wide[-1]], names[wide[-2]]):
        wide.pop()
    return (wide[-1], names[wide[-1]]) if wide else (None, [])


def _split_names(line: str, separator: str, width: int) -> list[str]:
    if not line.lstrip().startswith('"') and (mark := COMMENT.match(line)):
        # A lone # before a separator heads a column of row numbers.
        line = line[len(mark[0].rstrip()) :]
        line = re.sub(r"^\s*(?:columns|fields|format)\s*:", "", line, flags=re.IGNORECASE)
    names = split(line, separator)
    if separator != SPACES or len(names) <= width:
        return names
    # Names with spaces in them: set apart by wider spaces, or with a trailing axis and unit.
    spaced = re.split(r"\s{2,}|\t", line.strip())
    word = r"(?:(?:angular|linear|magnetic) )?[^\s(\[]+(?: field)?"
    glued = re.findall(rf"{word}(?: [xyz]\b)?(?: *\([^)]*\)| *\[[^]]*\])?", line, re.IGNORECASE)
    return next((option for option in (spaced, glued) if len(option) == width), glued)


def _is_units_row(cells: list[str], names: list[str]) -> bool:
    unit = re.compile(r"[(\[]?(?:m?g|dps|[µμu]T|.*/s.*|.*s\^?-[12])[)\]]?", re.IGNORECASE)
    return len(cells) <= len(names) and sum(bool(unit.fullmatch(cell)) for cell in cells) >= 3
