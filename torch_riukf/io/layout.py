"""The shape of a text table, from its first lines: separator, decimal mark, header."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from torch_riukf.io.columns import interpret
from torch_riukf.io.errors import FileError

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
        split_dates: Whether the separator also falls between a stamp's date and its clock.
    """

    separator: str
    decimal: str
    names: list[str]
    headings: frozenset[str]
    start: int
    rows: list[list[str]]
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


def find_layout(lines: list[str]) -> Layout:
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
        start = header + 1
        below = next((i for i in range(start, len(lines)) if lines[i].strip()), header)
        units = _split_names(lines[below], separator, width)
        if below != header and _is_units_row(units, names):
            pairs = zip(names, units + [""] * len(names), strict=False)
            names = [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
            headings.add(lines[below].strip())
            start = below + 1
        start = min(start, full)  # A capture may begin before the logger prints its header.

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
    return Layout(separator, decimal, names, frozenset(headings), start, rows, split_dates)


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
    known = {i: sum(interpret(name) is not None for name in names[i]) for i in above}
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
