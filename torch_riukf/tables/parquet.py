"""Reads Parquet files through PyArrow.

`read_parquet` is for a caller that knows the names of its columns. `FlatParquetFile` is for one
that must see the names and the first rows before it can choose.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from torch_riukf.tables.arrays import ArrayFilter, NamedArrays, StoredArrays
from torch_riukf.tables.errors import FileError, check_row_limit
from torch_riukf.tables.files import optional_import, report_damage
from torch_riukf.tables.numbers import cast_to_float

_KIND = "a Parquet file"


def read_parquet(path: Path, is_wanted: ArrayFilter) -> StoredArrays:
    """Read the wanted columns of a file or a partitioned folder. Lists in cells add an axis."""
    with optional_import("pyarrow.parquet", "parquet", _KIND) as parquet:
        from pyarrow import ArrowInvalid

        try:
            dataset = parquet.ParquetDataset(path)
        except ArrowInvalid as error:
            raise FileError(f"cannot be read as Parquet: {error}") from None
        row_count = sum(fragment.metadata.num_rows for fragment in dataset.fragments)
        names = [name for name in dataset.schema.names if is_wanted(name, (row_count,))]
        table = dataset.read(names)
    arrays = {name: _to_array(name, table[name].combine_chunks()) for name in names}
    return dict.fromkeys(dataset.schema.names) | arrays


class FlatParquetFile:
    """An open Parquet file whose structs and short lists are split into plain columns.

    A field of a struct is named "a.x", and an item of a list "a[0]". The file stays open until
    `stack` is closed.
    """

    def __init__(self, path: Path, stack: ExitStack) -> None:
        with optional_import("pyarrow.parquet", "parquet", _KIND) as parquet:
            stream = stack.enter_context(path.open("rb"))
            self._file = stack.enter_context(parquet.ParquetFile(stream))
            self.row_count: int = self._file.metadata.num_rows
        check_row_limit(self.row_count)
        self._parents: dict[str, str] = {}  # The stored column that holds each plain one.
        # The plain columns of one parent are usually read one after another.
        self._read_parent = lru_cache(1)(self._read_and_flatten)

    def read_first_rows(self, count: int) -> NamedArrays:
        """Read the first `count` rows of every plain column."""
        columns = {}
        with report_damage(_KIND):
            batch = next(self._file.iter_batches(count))
            for parent in batch.schema.names:
                for name, column in _flatten(parent, batch[parent]):
                    columns[name], self._parents[name] = column, parent
        return columns

    def read_column(self, name: str) -> np.ndarray:
        """Read the whole of a column that `read_first_rows` has returned."""
        parent = self._parents[name]
        with report_damage(_KIND):
            columns = self._read_parent(parent)
        if name not in columns:
            raise FileError(f"the lists in column {parent} differ in length")
        return columns[name]

    def _read_and_flatten(self, parent: str) -> NamedArrays:
        return dict(_flatten(parent, self._file.read([parent])[parent].combine_chunks()))


def _to_array(name: str, column: Any) -> np.ndarray:
    """Convert an Arrow column to one array `(rows, ...)`."""
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string()).cast(pa.float64())
    if not hasattr(column.type, "value_type"):
        return column.to_numpy(zero_copy_only=False)
    lengths = _list_lengths(column)
    if len(lengths) != 1:
        raise FileError(f"the lists in column {name!r} must have one length, got {lengths[:5]}")
    items = cast_to_float(name, _to_array(name, column.flatten()))
    return _stack_lists(column, items, lengths[0])


def _flatten(name: str, column: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Split structs, and lists of three or four numbers, into plain columns. Skip other lists."""
    from pyarrow import types

    kind = column.type
    if types.is_struct(kind):
        for field, child in zip(kind, column.flatten(), strict=True):
            yield from _flatten(f"{name}.{field.name}", child)
    elif types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        lengths = _list_lengths(column)
        if lengths in ([3], [4]) and not types.is_nested(kind.value_type):
            items = column.flatten().to_numpy(zero_copy_only=False)
            if items.dtype.kind in "fiu":
                rows = _stack_lists(column, items, lengths[0])
                yield from ((f"{name}[{k}]", each) for k, each in enumerate(rows.T))
    elif not types.is_nested(kind):
        yield name, column.to_numpy(zero_copy_only=False)


def _list_lengths(column: Any) -> list[int]:
    return column.value_lengths().drop_null().unique().to_pylist()


def _stack_lists(column: Any, items: np.ndarray, length: int) -> np.ndarray:
    """Arrange the `items` of a column of lists as `(rows, length, ...)`. A null list gives NaN."""
    rows = np.full((len(column), length, *items.shape[1:]), np.nan)
    rows[column.is_valid().to_numpy(zero_copy_only=False)] = items.reshape(-1, *rows.shape[1:])
    return rows
