"""The header of a text table: joins its rows, and finds columns in it by name."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from torch_riukf._core.keys import suggestion
from torch_riukf.tables.errors import FileError, quote
from torch_riukf.tables.numbers import is_number

_FROM_BRACKET = re.compile(r"\s*[(\[].*")
# pandas writes this for an empty cell of a header that it has read.
_PLACEHOLDER = re.compile(r"Unnamed: \d+_level_\d+")


class Header:
    """The names of a table's columns, from one row or several.

    Args:
        rows: The cells of the rows of names, from the top. All have the table's width.
        main: The index of the row whose names are tried first.
        units: The cells of a row of units, if there is one.

    Attributes:
        names: For each column, its cells joined with a space, and its unit in brackets.
    """

    def __init__(self, rows: list[list[str]], main: int, units: list[str]) -> None:
        self._columns = list(zip(*_fill_merged_cells(rows), strict=True))
        self.names = append_units([_join(cells) for cells in self._columns], units)
        self._units = units
        # Where several spellings fit different columns, the earlier one wins.
        spellings: list[Callable[[tuple[str, ...]], Iterable[list[str]]]] = [
            lambda cells: [[cells[main]]],
            lambda cells: [list(cells)],
        ]
        if len(rows) > 1:
            has_names = list(map(_has_only_names, rows))
            spellings += [
                lambda cells: [list(cells[k:]) for k in range(len(cells))],
                lambda cells: [[cell] for cell in itertools.compress(cells, has_names)],
                lambda cells: [[ending] for ending in _word_endings(_join(cells))],
                _endings_without_one_row,
            ]
        self._indexes = [self._index(spell) for spell in spellings]

    def find(self, name: str) -> int:
        """Find the position of a column. Refuse a name that fits none, or several."""
        ambiguous: list[int] = []
        for index in self._indexes:
            positions = index.find(name)
            if len(positions) == 1 and (not ambiguous or positions[0] in ambiguous):
                return positions[0]
            ambiguous = ambiguous or positions
        short_names = self._short_names()
        if not ambiguous:
            raise FileError(
                f"has no column {name!r}; {suggestion(name, filter(None, short_names))}"
            )
        first, second = ambiguous[:2]
        remedy = f"write {quote(short_names[first])} or {quote(short_names[second])}"
        if short_names[first] == short_names[second]:
            remedy = "rename one, or name all columns with --columns"
        raise FileError(
            f"columns {first + 1} and {second + 1} are both named {quote(name)}; {remedy}"
        )

    def _index(self, spell: Callable[[tuple[str, ...]], Iterable[list[str]]]) -> "NameIndex":
        index = NameIndex()
        for position, cells in enumerate(self._columns):
            units = self._units[position : position + 1]
            for parts in spell(cells):
                index.add(parts, position)
                if any(units) and any(parts):
                    index.add(append_units([_join(parts)], units), position)
        return index

    def _short_names(self) -> list[str]:
        """Give each column the shortest ending of its name that no other column has."""
        endings = [[_join(cells[k:]) for k in range(len(cells))][::-1] for cells in self._columns]
        owners = defaultdict(set)
        for position, each in enumerate(endings):
            for ending in each:
                owners[ending].add(position)
        return [next((e for e in each if e and len(owners[e]) == 1), each[-1]) for each in endings]


class NameIndex:
    """Finds the positions of a name: exactly, else in any letter case, else ignoring brackets."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self._positions: list[dict[str, set[int]]] = [defaultdict(set) for _ in range(3)]
        for position, name in enumerate(names):
            self.add([name], position)

    def add(self, parts: list[str], position: int) -> None:
        """Add the name that consists of `parts`, each of which may end with a unit in brackets."""
        name, bare = _join(parts), _join(_FROM_BRACKET.sub("", part) for part in parts)
        for positions, key in zip(
            self._positions, (name, name.casefold(), bare.casefold()), strict=True
        ):
            positions[key].add(position)

    def find(self, name: str) -> list[int]:
        keys = (name, name.casefold(), name.casefold())
        found = (positions.get(key) for positions, key in zip(self._positions, keys, strict=True))
        return sorted(next(filter(None, found), ()))

    def count(self, names: Iterable[str]) -> tuple[int, int]:
        """Count the `names` that are here, and those whose last words are."""
        endings = [[bool(self.find(each)) for each in _word_endings(name)] for name in names]
        return sum(found[0] for found in endings), sum(map(any, endings))


def join_header_rows(
    upper: list[str], lower: list[str], is_group_member: Callable[[str], bool]
) -> list[str]:
    """Join a row that names groups of columns with the row below it, as in "nose x".

    An empty upper cell continues the group on its left, if `is_group_member` accepts the name
    below it.
    """
    pairs = list(itertools.zip_longest(upper, lower, fillvalue=""))
    groups = _continue_groups([above for above, _ in pairs], [is_group_member(b) for _, b in pairs])
    return [_join([group, below]) for group, (_, below) in zip(groups, pairs, strict=True)]


def append_units(names: list[str], units: list[str]) -> list[str]:
    """Add to each name its cell from a row of units, as in "x (m)"."""
    pairs = zip(names, units + [""] * len(names), strict=False)
    return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]


def _fill_merged_cells(rows: list[list[str]]) -> list[list[str]]:
    """Repeat the name of each group over its columns. A spreadsheet writes it only in the first."""
    rows = [["" if _PLACEHOLDER.fullmatch(cell) else cell for cell in row] for row in rows]
    filled: list[list[str]] = []
    for k, row in enumerate(rows):
        larger = [upper for upper in filled[-1:] if _has_only_names(upper)]
        is_member = [
            any(lower[i] for lower in rows[k + 1 :])
            # A group ends where a larger one does.
            and not any(upper[i] != upper[i - 1] for upper in larger)
            for i in range(len(row))
        ]
        filled.append(_continue_groups(row, is_member))
    return filled


def _continue_groups(cells: list[str], is_member: list[bool]) -> list[str]:
    filled, group = [], ""
    for cell, member in zip(cells, is_member, strict=True):
        group = cell or group
        filled.append(group if member else cell)
    return filled


def _has_only_names(row: list[str]) -> bool:
    """Tell a row of names from one with settings, which some programs write above the header."""
    return not any(map(is_number, row))


def _endings_without_one_row(cells: tuple[str, ...]) -> Iterator[list[str]]:
    """Yield the endings that leave out one row, since that may hold an ID of no interest."""
    for first, skipped in itertools.combinations(range(len(cells) - 1), 2):
        yield [*cells[first:skipped], *cells[skipped + 1 :]]


def _word_endings(name: str) -> Iterator[str]:
    words = name.split(" ")
    return (" ".join(words[k:]) for k in range(len(words)))


def _join(parts: Iterable[str]) -> str:
    return " ".join(filter(None, parts))
