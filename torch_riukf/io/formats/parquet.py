"""Reads an IMU log from a Parquet file."""

from contextlib import ExitStack
from pathlib import Path

from torch_riukf.io.formats.arrays import HEAD_ROWS, array_part
from torch_riukf.io.formats.parts import LogPart
from torch_riukf.io.options import ReadOptions
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.parquet import FlatParquetFile


def parquet_parts(path: Path, options: ReadOptions, stack: ExitStack) -> list[LogPart]:
    """Make the one part of a Parquet file. `stack` keeps the file open."""
    file = FlatParquetFile(path, stack)
    if not file.row_count:
        raise FileError("holds no samples")
    first_rows = file.read_first_rows(HEAD_ROWS)
    return [array_part(first_rows, options, read_column=file.read_column, title=path.stem)]
