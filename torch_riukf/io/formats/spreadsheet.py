"""Reads an IMU log from the sheets of a spreadsheet."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from torch_riukf.io.formats.csv_log import csv_part
from torch_riukf.io.formats.parts import LogPart
from torch_riukf.io.headers.names import find_sensor
from torch_riukf.io.options import ReadOptions
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.spreadsheet import sheets_to_csv


def sheet_parts(path: Path, options: ReadOptions, stack: ExitStack) -> list[LogPart]:
    """Make a part for each sheet, by reading it as a CSV log."""
    notes: list[str] = []
    sheets = sheets_to_csv(path, stack, notes)
    parts = []
    for name, csv_path in sheets.items():
        title = name if len(sheets) > 1 or find_sensor(name) else path.stem
        try:
            parts.append(csv_part(csv_path, replace(options, encoding=None), title))
        except FileError as error:
            parts.append(LogPart.unreadable(error))
        parts[-1].name = name if len(sheets) > 1 else ""
        parts[-1].notes += notes
    return parts
