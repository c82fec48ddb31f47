"""Reads spreadsheets through python-calamine, and Parquet files through PyArrow."""

import csv
import datetime
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from torch_riukf.io.arrays import HEAD_ROWS, array_part
from torch_riukf.io.names import sensor_in
from torch_riukf.io.options import Options
from torch_riukf.io.parts import Part
from torch_riukf.io.textlog import text_part
from torch_riukf.tables import errors
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.files import damage, library

_PARQUET = "a Parquet file"


def sheet_parts(path: Path, options: Options, stack: ExitStack) -> list[Part]:
    """A part for each sheet. People lay one out as they do a text log, so it is read as one."""
    folder = Path(stack.enter_context(TemporaryDirectory()))
    tables: dict[str, Path] = {}
    with library("python_calamine", "excel", "a spreadsheet") as calamine, path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
        for name in book.sheet_names:
            if rows := book.get_sheet_by_name(name).to_python(skip_empty_area=False):
                tables[name] = folder / f"{len(tables)}.tsv"
                with tables[name].open("w", encoding="utf-8-sig", newline="") as stream:
                    csv.writer(stream, delimiter="\t").writerows(map(_text, row) for row in rows)
    if not tables:
        raise FileError("is a spreadsheet with no cells")
    parts = []
    for name, table in tables.items():
        title = name if len(tables) > 1 or sensor_in(name) else path.stem
        try:
            parts.append(text_part(table, replace(options, encoding=None), title))
        except FileError as error:
            parts.append(Part.unreadable(error))
        parts[-1].name = name if len(tables) > 1 else ""
    return parts


def _text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if type(cell) is datetime.date:  # That is how a stamp at midnight comes.
        return f"{cell} 00:00:00"
    return " ".join(str(cell).split())


def parquet_parts(path: Path, options: Options, stack: ExitStack) -> list[Part]:
    with library("pyarrow.parquet", "parquet", _PARQUET) as parquet:
        file = stack.enter_context(parquet.ParquetFile(stack.enter_context(path.open("rb"))))
        if file.metadata.num_rows > errors.MAX_SAMPLES:
            raise FileError(f"holds {errors.TOO_LONG}")
        if not file.metadata.num_rows:
            raise FileError("holds no samples")
        batch = next(file.iter_batches(HEAD_ROWS))
        first, homes = {}, {}
        for top in batch.schema.names:
            for name, column in _flatten(top, batch[top]):
                first[name], homes[name] = column, top

    @lru_cache(1)
    def columns_of(top: str) -> dict[str, np.ndarray]:
        return dict(_flatten(top, file.read([top])[top].combine_chunks()))

    def whole(name: str) -> np.ndarray:
        with damage(_PARQUET):
            if name not in (columns := columns_of(homes[name])):
                raise FileError(f"the lists in column {homes[name]} differ in length")
            return columns[name]

    return [array_part(first, options, whole=whole, title=path.stem)]


def _flatten(name: str, column: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Plain columns from structs, and from lists of three or four numbers."""
    from pyarrow import types

    kind = column.type
    if types.is_struct(kind):
        for field, child in zip(kind, column.flatten(), strict=True):
            yield from _flatten(f"{name}.{field.name}", child)
    elif types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        lengths = column.value_lengths().drop_null().unique().to_pylist()
        if lengths in ([3], [4]) and not types.is_nested(kind.value_type):
            values = column.flatten().to_numpy(zero_copy_only=False)
            if values.dtype.kind in "fiu":
                table = np.full((len(column), lengths[0]), np.nan)
                table[column.is_valid().to_numpy(zero_copy_only=False)] = values.reshape(
                    -1, lengths[0]
                )
                yield from ((f"{name}[{k}]", each) for k, each in enumerate(table.T))
    elif not types.is_nested(kind):
        yield name, column.to_numpy(zero_copy_only=False)
