"""`read_table`: chooses the reader for a file, and returns the named columns as a `Table`."""

from collections.abc import Callable, Sequence
from pathlib import Path

from torch_riukf.tables.arrays import NamedArrays, table_from_arrays
from torch_riukf.tables.csv.reader import read_csv
from torch_riukf.tables.files import prefix_errors
from torch_riukf.tables.npz import read_npz
from torch_riukf.tables.parquet import read_parquet
from torch_riukf.tables.pt import read_pt
from torch_riukf.tables.table import Table, require_columns

# A file with any other suffix is read as text.
_ARRAY_READERS = {
    ".parquet": read_parquet,
    ".pq": read_parquet,
    ".npz": read_npz,
    ".pt": read_pt,
    ".pth": read_pt,
}


def read_table(
    path: Path,
    *,
    numbers: Sequence[str] = (),
    labels: Sequence[str] = (),
    times: Sequence[str] = (),
    encoding: str | None = None,
    date_order: str | None = None,
    check_arrays: Callable[[NamedArrays], None] | None = None,
) -> Table:
    """Read the named columns of a CSV or other text file, or of a Parquet, NPZ or `.pt` file.

    Args:
        numbers: Columns of numbers.
        labels: Columns to keep as they are stored. One may also be among `numbers` or `times`.
        times: Columns of numbers, dates or clock times. They need not rise.
        encoding: For a text file, any encoding that Python knows.
        date_order: For a text file, "dmy" or "mdy", for dates like 01/02/2024.
        check_arrays: For a binary file, a function that may refuse the arrays before they are
            converted. It lets the caller give its own advice about their shapes.

    Raises:
        FileError: One line that names the file, the cause and, if there is one, the line.
    """
    wanted = list(dict.fromkeys([*numbers, *labels, *times]))
    if path.suffix.lower() in _ARRAY_READERS:
        with prefix_errors(path):
            arrays = read_arrays(path, wanted)
            if check_arrays is not None:
                check_arrays(arrays)
            return table_from_arrays(arrays, numbers=numbers, labels=labels, times=times)
    table = read_csv(
        path,
        numbers=numbers,
        labels=labels,
        times=times,
        optional=wanted,  # A missing column is reported below, as for a binary file.
        encoding=encoding,
        date_order=date_order,
    )
    with prefix_errors(path):
        require_columns(wanted, [*table.numbers, *table.labels, *table.times], table.names)
    return table


def read_arrays(path: Path, names: list[str]) -> NamedArrays:
    """Read the named arrays of a Parquet, NPZ or `.pt` file. They may have any shapes."""
    return _ARRAY_READERS[path.suffix.lower()](path, names)
