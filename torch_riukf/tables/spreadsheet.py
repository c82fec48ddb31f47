"""Reads Excel and OpenDocument spreadsheets through python-calamine.

People lay out a sheet as they do a text table, with titles, headers and totals. So each sheet is
converted to a CSV file, and then read as one.
"""

import csv
import datetime
import re
import zipfile
from array import array
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from torch_riukf.tables.errors import MAX_CELLS, FileError, check_unpacked_size, format_count
from torch_riukf.tables.files import optional_import, report_damage

_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
# A cell with content in the XML of a sheet: the prefix of its tag, its column and its row.
_CELL = re.compile(
    rb"""<((?:\w+:)?)c(?=\s)[^<>]*?\sr=["']([A-Z]{1,3})(\d{1,7})["'][^<>]*(?<!/)>"""
    rb"(?:[^<]++|<(?!/?\1c[\s>]))*+</\1c>"
)
_SMALL_AREA = 1_000_000  # cells
_ROW_GAP, _COLUMN_GAP = 1000, 100  # empty rows and columns that set a cell apart from the table
_TOO_SPARSE = (
    f"has a sheet that spans more than the limit of {MAX_CELLS:,} cells; delete the cells far from "
    "the table, or save it as CSV"
)


def sheets_to_csv(path: Path, stack: ExitStack, notes: list[str]) -> dict[str, Path]:
    """Write each sheet that has cells to a temporary text file, and return the paths by sheet name.

    Line numbers in those files equal row numbers. The files are deleted when `stack` is closed.
    Remarks for the user are added to `notes`.
    """
    folder = Path(stack.enter_context(TemporaryDirectory()))
    csv_paths: dict[str, Path] = {}
    if zipfile.is_zipfile(path):
        with report_damage("a spreadsheet"), zipfile.ZipFile(path) as archive:
            check_unpacked_size(sum(member.file_size for member in archive.infolist()))
            path = _without_stray_cells(archive, folder / "book", notes) or path
    with (
        optional_import("python_calamine", "excel", "a spreadsheet") as calamine,
        path.open("rb") as file,
        _report_cell_limit(calamine),
    ):
        book = calamine.CalamineWorkbook.from_filelike(file)
        for name in book.sheet_names:
            if rows := book.get_sheet_by_name(name).to_python(skip_empty_area=False):
                csv_paths[name] = folder / f"{len(csv_paths)}.tsv"
                with csv_paths[name].open("w", encoding="utf-8-sig", newline="") as stream:
                    writer = csv.writer(stream, delimiter="\t")
                    writer.writerows(map(_format_cell, row) for row in rows)
    if not csv_paths:
        raise FileError("is a spreadsheet with no cells")
    return csv_paths


@contextmanager
def _report_cell_limit(calamine: Any) -> Iterator[None]:
    try:
        yield
    except calamine.CalamineError as error:
        if "cell limit" in str(error).casefold():
            raise FileError(_TOO_SPARSE) from None
        raise


def _without_stray_cells(archive: zipfile.ZipFile, copy: Path, notes: list[str]) -> Path | None:
    """Write a `copy` of an .xlsx file without the cells far from its tables, if it has any.

    calamine fills the whole rectangle around the cells of a sheet, so one far cell takes gigabytes.
    """
    changed = {}
    for name in filter(_SHEET.fullmatch, archive.namelist()):
        xml = archive.read(name)
        if stray := _find_stray_cells(xml):
            changed[name] = _remove_cells(xml, stray)
            notes.append(
                f"left out {format_count(len(stray), 'cell')} far from the table, the first being "
                + next(iter(stray.values()))
            )
    if not changed:
        return None
    with zipfile.ZipFile(copy, "w") as target:
        for name in archive.namelist():
            target.writestr(name, changed.get(name) or archive.read(name))
    return copy


def _find_stray_cells(xml: bytes) -> dict[int, str]:
    """Find the few cells that make a sheet mostly empty, as names by their index in `xml`."""
    starts, rows, columns = array("q"), array("q"), array("q")
    for cell in _CELL.finditer(xml):
        starts.append(cell.start())
        rows.append(int(cell[3]))
        columns.append(_column_number(cell[2]))
    axes = np.array([rows, columns])
    if not starts or axes.max(1).prod() < max(_SMALL_AREA, 10 * len(starts)):
        return {}
    is_stray = np.zeros(len(starts), bool)
    for positions, gap in zip(axes, (_ROW_GAP, _COLUMN_GAP), strict=True):
        used = np.unique(positions[positions >= np.sort(positions)[(len(positions) - 1) // 2]])
        is_stray |= positions > used[:-1][np.diff(used) > gap].min(initial=used[-1])
    if is_stray.sum() > max(10, len(starts) // 100):
        is_stray[:] = False  # So many cells may be data.
    if axes[:, ~is_stray].max(1).prod() > MAX_CELLS:
        raise FileError(_TOO_SPARSE)
    cells = filter(None, (_CELL.match(xml, starts[i]) for i in np.flatnonzero(is_stray)))
    return {cell.start(): (cell[2] + cell[3]).decode() for cell in cells}


def _remove_cells(xml: bytes, starts: Container[int]) -> bytes:
    return _CELL.sub(lambda cell: b"" if cell.start() in starts else cell[0], xml)


@cache
def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters)))


def _format_cell(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if type(cell) is datetime.date:  # calamine returns a time stamp at midnight as a date.
        return f"{cell} 00:00:00"
    if isinstance(cell, float):  # A sheet stores the name 7 as 7.0.
        return str(cell).removesuffix(".0")
    return " ".join(str(cell).split())
