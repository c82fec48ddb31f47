"""Reads Excel and OpenDocument spreadsheets through python-calamine.

People lay out a sheet as they do a text table, with titles, headers and totals. So each sheet is
converted to a CSV file, and then read as one.
"""

import csv
import datetime
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from torch_riukf.tables.errors import FileError
from torch_riukf.tables.files import optional_import

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"


def is_zipped_spreadsheet(member_names: Collection[str]) -> bool:
    """Tell whether a zip archive with these members is a spreadsheet, as .xlsx and .ods are."""
    return not {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}.isdisjoint(member_names)


def sheets_to_csv(path: Path, stack: ExitStack) -> dict[str, Path]:
    """Write each sheet that has cells to a temporary text file, and return the paths by sheet name.

    Line numbers in those files equal row numbers. The files are deleted when `stack` is closed.
    """
    folder = Path(stack.enter_context(TemporaryDirectory()))
    csv_paths: dict[str, Path] = {}
    with (
        optional_import("python_calamine", "excel", "a spreadsheet") as calamine,
        path.open("rb") as file,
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


def _format_cell(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if type(cell) is datetime.date:  # calamine returns a time stamp at midnight as a date.
        return f"{cell} 00:00:00"
    return " ".join(str(cell).split())
