"""Reads Excel and OpenDocument spreadsheets through python-calamine.

People lay out a sheet as they do a text table, with titles, headers and totals. So each sheet is
converted to a CSV file, and then read as one.
"""

import csv
import datetime
import zipfile
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from torch_riukf.tables.errors import FileError, check_unpacked_size
from torch_riukf.tables.files import optional_import, report_damage


def sheets_to_csv(path: Path, stack: ExitStack, notes: list[str]) -> dict[str, Path]:
    """Write each sheet that has cells to a temporary text file, and return the paths by sheet name.

    Line numbers in those files equal row numbers. The files are deleted when `stack` is closed.
    """
    folder = Path(stack.enter_context(TemporaryDirectory()))
    csv_paths: dict[str, Path] = {}
    if zipfile.is_zipfile(path):
        with report_damage("a spreadsheet"), zipfile.ZipFile(path) as archive:
            check_unpacked_size(sum(member.file_size for member in archive.infolist()))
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
