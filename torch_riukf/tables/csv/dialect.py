"""How a CSV file is written: its separator, decimal mark, comments and quoted cells."""

import csv
import re
from dataclasses import dataclass

SPACES = " "  # As a separator, it stands for any run of spaces and tabs.
SEPARATORS = ("\t", ";", ",", "|", SPACES)
NUMBER = re.compile(r"[-+−]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][-+−]?\d+)?")
# A spreadsheet's #N/A, #DIV/0! or ##### in the first cell does not make a row a comment.
COMMENT = re.compile(r"""[\s"]*(?!#N/A|#[A-Z/0]+[!?]"?[,;\t]|#{3,}[,;\t][-\d])(?:#+|%+|//+)\s*""")
DATE_THEN_CLOCK = re.compile(r"(\d[-/.]\d+[-/.]\d+) +(?=\d\d?:)")


@dataclass(frozen=True)
class CsvLayout:
    """What must be known of a CSV file before its rows can be parsed.

    Attributes:
        names: One for each column. They are empty strings if the file has no header.
        start: How many lines come before the rows.
        split_dates: Whether the separator also falls between a stamp's date and its clock.
    """

    separator: str
    decimal: str
    names: list[str]
    start: int
    split_dates: bool


def split_line(line: str, separator: str) -> list[str]:
    """Split one line into its cells, without their quotes and outer spaces."""
    if separator == SPACES:
        line = line.strip().replace("\t", " ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def split_multiline_row(lines: list[str], i: int, separator: str) -> list[str]:
    """Split the row that starts on line `i`, where a quoted cell may continue on later lines.

    Those later lines are blanked in `lines`.
    """
    if lines[i].count('"') % 2 and separator != SPACES:
        reader = csv.reader(
            [f"{line}\n" for line in lines[i : i + 100]], delimiter=separator, strict=True
        )
        try:
            cells = next(reader)
        except csv.Error:
            return split_line(lines[i].replace('"', ""), separator)
        continuation = lines[i + 1 : i + reader.line_num]
        if any(count_numbers(split_line(line, separator)) >= 6 for line in continuation[:-1]):
            # Whole rows of numbers lie between the quotes, so the quotes are stray.
            return split_line(lines[i].replace('"', ""), separator)
        lines[i + 1 : i + reader.line_num] = [""] * len(continuation)
        return [cell.strip().replace("\n", " ") for cell in cells]
    return split_line(lines[i], separator)


def join_cells(cells: list[str], width: int, separator: str) -> str:
    """Make a line of exactly `width` quoted cells, by padding or cutting `cells`."""
    cells = (cells + [""] * width)[:width]
    return separator.join('"' + cell.replace('"', '""') + '"' for cell in cells)


def join_date_and_clock(text: str) -> str:
    """Put "T" in place of the spaces between each date and its clock, so that they are one cell."""
    return DATE_THEN_CLOCK.sub(r"\1T", text)


def count_numbers(cells: list[str]) -> int:
    return sum(NUMBER.fullmatch(cell) is not None for cell in cells)


def find_separator(lines: list[str]) -> str:
    """Find the separator that cuts the most numbers out of the last 200 of `lines`.

    This needs no header. A line counts if it gives three numbers, and for no more than six.
    """

    def score(separator: str) -> int:
        counts = (count_numbers(split_line(line, separator)) for line in lines[-200:])
        return sum(min(count, 6) for count in counts if count >= 3)

    return max(SEPARATORS, key=score)


def find_decimal(cells: list[str], separator: str) -> str:
    """Find the decimal mark that most of `cells` use."""
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    commas = [cell for cell in numbers if "," in cell]
    # Between commas, a quoted "1,234" is more likely a thousand. It is refused later as ambiguous.
    if separator == "," and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        return "."
    grouped = sum(bool(re.fullmatch(r"-?\d{1,3}(?:\.\d{3})+,\d+", cell)) for cell in cells)
    return "," if len(commas) + grouped > sum("." in cell for cell in numbers) else "."
