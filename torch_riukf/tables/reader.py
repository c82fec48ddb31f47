"""`read_table`: chooses the reader for a file, and returns the named columns as a `Table`."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_riukf._core.keys import suggestion
from torch_riukf.tables.arrays import ArrayFilter, NamedArrays, StoredArrays, table_from_arrays
from torch_riukf.tables.csv.layout import find_layout
from torch_riukf.tables.csv.reader import read_csv
from torch_riukf.tables.errors import FileError, check_row_limit, quote
from torch_riukf.tables.files import prefix_errors
from torch_riukf.tables.kinds import Kind, find_kind, unpack_gzip, unpack_only_member
from torch_riukf.tables.matlab import orient_arrays, read_matlab
from torch_riukf.tables.npz import read_npz
from torch_riukf.tables.parquet import read_parquet
from torch_riukf.tables.pt import read_pt
from torch_riukf.tables.spreadsheet import sheets_to_csv
from torch_riukf.tables.table import Table, TableRequest, require_columns
from torch_riukf.tables.times import is_date_name

ARRAY_READERS: dict[Kind, Callable[[Path, ArrayFilter], StoredArrays]] = {
    "matlab": read_matlab,
    "npz": read_npz,
    "parquet": read_parquet,
    "pt": read_pt,
}


def read_table(
    path: Path,
    request: TableRequest,
    to_rows: Callable[[NamedArrays], NamedArrays] | None = None,
    check_arrays: Callable[[NamedArrays], None] | None = None,
) -> Table:
    """Read the requested columns of a file of any kind.

    Args:
        to_rows: For arrays that do not lead with an axis of rows, a function that rearranges them.
            Arrays that it adds become labels. A file that holds no such arrays is refused.
        check_arrays: For a binary file, a function that may refuse the arrays before they are
            converted. It lets the caller give its own advice about their shapes.

    Raises:
        FileError: One line that names the file, the cause and, if there is one, the line.
    """
    with prefix_errors(path), ExitStack() as stack:
        file = unpack_gzip(path, stack)
        if (kind := find_kind(file)) == "zip":
            kind = find_kind(file := unpack_only_member(file, stack))
        if to_rows is not None and kind not in ("matlab", "npz", "pt"):
            raise FileError("is a table of rows, and holds no padded arrays; give --layout rows")
        if kind == "spreadsheet":
            return _read_sheet(file, request, stack)
        if kind not in ARRAY_READERS:
            return read_csv(file, request)
        arrays = _read_arrays(file, kind, request)
        if kind == "matlab":
            arrays = orient_arrays(arrays, only_vectors=to_rows is not None)
        dates = {name: arrays.pop(name) for name in list(arrays) if name not in request.names}
        if to_rows is not None:
            arrays, dates = to_rows(arrays), {}
            added = [name for name in arrays if name not in request.names]
            request = replace(request, labels=[*request.labels, *added])
        if check_arrays is not None:
            check_arrays(arrays)
        return table_from_arrays(arrays, request, dates)


def _read_sheet(path: Path, request: TableRequest, stack: ExitStack) -> Table:
    """Read the sheet that the request names, or else the only one that has its columns."""
    notes: list[str] = []
    sheets, request = sheets_to_csv(path, stack, notes), replace(request, encoding=None)
    if request.sheet is not None and request.sheet not in sheets:
        raise FileError(f"has no sheet {request.sheet!r}; {suggestion(request.sheet, sheets)}")
    names = list(sheets) if request.sheet is None else [request.sheet]
    if len(names) > 1:
        fitting = []
        for name in names:
            with suppress(FileError):
                find_layout(sheets[name], request, [])
                fitting.append(name)
        if len(fitting) > 1:
            raise FileError(
                f"the sheets {', '.join(map(quote, fitting[:8]))} all have the columns; choose one "
                "with --sheet NAME"
            )
        names = fitting or names
    with prefix_errors(f"sheet {quote(names[0])}"):
        table = read_csv(sheets[names[0]], request)
    return replace(table, notes=(*notes, *table.notes))


def _read_arrays(path: Path, kind: Kind, request: TableRequest) -> NamedArrays:
    """Read the requested arrays of a binary file, and any that may hold the dates of a clock."""

    def is_wanted(name: str, shape: tuple[int, ...] | None) -> bool:
        if shape is None:
            # A field of an array of structs has the struct's number in its name.
            return any(each.startswith(name) for each in request.names)
        if name in request.names:
            check_row_limit(max(shape, default=0))
            return True
        return bool(request.times) and is_date_name(name) and sum(size > 1 for size in shape) <= 1

    stored = ARRAY_READERS[kind](path, is_wanted)
    if request.columns is not None and not stored.keys() >= set(request.names):
        return _split_matrix(path, kind, request.columns)
    require_columns(request.names, stored)
    for name in request.names:
        if stored[name] is None:
            raise FileError(
                f"{name!r} is not an array of real numbers or of text; a MATLAB table must be "
                "saved as plain arrays, or with writetable"
            )
    return {name: array for name, array in stored.items() if array is not None}


def _split_matrix(path: Path, kind: Kind, columns: Sequence[str | None]) -> NamedArrays:
    """Give the names `columns` to the columns of the file's only matrix of that width."""
    width = len(columns)

    def fits(name: str, shape: tuple[int, ...] | None) -> bool:
        return shape is None or (len(shape) == 2 and width in shape)

    stored = ARRAY_READERS[kind](path, fits)
    matrices = {name: x for name, x in stored.items() if x is not None and fits(name, x.shape)}
    if len(matrices) != 1:
        raise FileError(
            f"--columns needs one matrix with {width} columns, but the file has {len(matrices)}; "
            f"its arrays are {', '.join(map(quote, list(stored)[:12]))}"
        )
    [matrix] = matrices.values()
    vectors = matrix.T if matrix.shape[1] == width else matrix
    return {name: np.array(x) for name, x in zip(columns, vectors, strict=True) if name is not None}
