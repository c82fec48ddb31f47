"""Finds the header of a CSV file and the named columns in it, and joins headers of several rows."""

import itertools
import re
from collections.abc import Callable, Collection

from torch_riukf.tables.csv.dialect import COMMENT, SEPARATORS, join_date_and_clock, split_line
from torch_riukf.tables.errors import FileError, quote


def find_header(lines: list[str], wanted: list[str]) -> tuple[int, str, list[str]]:
    """Find the line that holds the most `wanted` names. Return its index, separator and names."""
    candidates = []
    for separator in SEPARATORS:
        rows = [split_line(join_date_and_clock(line), separator) for line in lines[:200]]
        for i, line in enumerate(lines[:200]):
            names = rows[i]
            if (mark := COMMENT.match(line)) and names and not _count_matches(names[:1], wanted):
                names = split_line(line[len(mark[0].rstrip()) :], separator)
            if any(re.search(r"[^\W\d]", name) for name in names):
                widths_below = [len(row) for row in rows[i + 1 : i + 21] if any(row)]
                fits = 2 * widths_below.count(len(names)) > len(widths_below)
                score = (_count_matches(names, wanted), fits, len(names) > 1, -i)
                candidates.append((score, (i, separator, names)))
    if not candidates:
        raise FileError(f"has no header; its first line must name the columns {', '.join(wanted)}")
    return max(candidates, key=lambda candidate: candidate[0])[1]


def find_positions(
    names: list[str], wanted: list[str], optional: Collection[str]
) -> dict[str, int]:
    """Find the position of each `wanted` column among the header's `names`.

    Those in `optional` may be missing, as long as one column is found.
    """
    matches = {name: _match_name(names, name) for name in wanted}
    missing = [name for name in wanted if not matches[name] and name not in optional]
    if missing or not any(matches.values()):
        shown = ", ".join(map(quote, names[:20])) + (", ..." if len(names) > 20 else "")
        raise FileError(f"has no column {', '.join(map(quote, missing or wanted))} among {shown}")
    for name, positions in matches.items():
        if len(positions) > 1:
            raise FileError(
                f"columns {positions[0] + 1} and {positions[1] + 1} are both named {quote(name)}; "
                "rename one"
            )
    return {name: positions[0] for name, positions in matches.items() if positions}


def join_header_rows(
    upper: list[str], lower: list[str], is_group_member: Callable[[str], bool]
) -> list[str]:
    """Join a row that names groups of columns with the row below it, as in "nose x".

    A spreadsheet leaves the rest of a merged cell empty. So an empty upper cell continues the
    group on its left, if `is_group_member` accepts the name below it.
    """
    joined, group = [], ""
    for above, below in itertools.zip_longest(upper, lower, fillvalue=""):
        group = above or group
        joined.append(f"{group if is_group_member(below) else above} {below}".strip())
    return joined


def append_units(names: list[str], units: list[str]) -> list[str]:
    """Add to each name its cell from a row of units, as in "x (m)"."""
    pairs = zip(names, units + [""] * len(names), strict=False)
    return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]


def _match_name(names: list[str], name: str) -> list[int]:
    """Find the positions of `name`: exactly, else in any letter case, else ignoring brackets."""
    for normalize in (str, str.casefold, lambda text: re.sub(r"\s*[(\[].*", "", text).casefold()):
        target = name if normalize is str else name.casefold()
        if positions := [i for i, each in enumerate(names) if normalize(each) == target]:
            return positions
    return []


def _count_matches(names: list[str], wanted: list[str]) -> int:
    return sum(bool(_match_name(names, name)) for name in wanted)
