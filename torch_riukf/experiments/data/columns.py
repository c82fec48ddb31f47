"""Named columns from a text table, a Parquet file, an NPZ archive or a `.pt` file."""

import pickle
import warnings
import zipfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_riukf.experiments.config.instantiate import suggestion
from torch_riukf.io import FileError
from torch_riukf.tables.files import naming
from torch_riukf.tables.table import Times, read_table

LAYOUTS = ("rows", "batch_first", "time_first")


@dataclass(frozen=True)
class Request:
    """What to read. The other fields are the keys of `dataset` with the same names.

    Attributes:
        stamps: whether to keep the time of each row as it is written, for a table of results.
    """

    numbers: Sequence[str]
    episode: str | None = None
    time: str | None = None
    layout: str | None = None
    lengths: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    stamps: bool = False

    @property
    def names(self) -> list[str]:
        others = [name for name in (self.episode, self.time, self.lengths) if name is not None]
        return list(dict.fromkeys([*self.numbers, *others]))


@dataclass
class Columns:
    """Arrays that lead with the rows of a file, in its order.

    Attributes:
        numbers: float64, with NaN for an empty cell.
        time: from any origin; seconds if the file holds dates.
        lines: the line of each row in a text file.
    """

    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    episode: np.ndarray | None = None
    time: np.ndarray | None = None
    are_dates: bool = False
    stamps: np.ndarray | None = None
    lines: np.ndarray | None = None

    def place(self, row: Any) -> str:
        return f"row {row} (counted from 0)" if self.lines is None else f"line {self.lines[row]}"


def read_columns(path: Path, request: Request) -> Columns:
    suffix = path.suffix.lower()
    if request.layout not in (None, *LAYOUTS):
        hint = suggestion(request.layout, LAYOUTS)
        raise ValueError(f"dataset.layout cannot be {request.layout!r}; {hint}")
    padded = request.layout not in (None, "rows")
    if request.lengths is not None and not padded:
        raise ValueError("dataset.lengths needs dataset.layout: batch_first or time_first")
    if padded and suffix not in (".npz", ".pt", ".pth"):
        raise ValueError(f"dataset.layout: {request.layout} is for .npz and .pt files, not {path}")
    if suffix not in _READERS:
        return _read_text(path, request)
    with naming(path):
        arrays = _READERS[suffix](path, request.names)
        return _from_arrays(_unpadded(arrays, request) if padded else arrays, request)


def _read_text(path: Path, request: Request) -> Columns:
    episode, time = request.episode, request.time
    table = read_table(
        path,
        numbers=request.numbers,
        labels=[name for name in (episode, time if request.stamps else None) if name is not None],
        times=[] if time is None else [time],
        optional=request.names,
        encoding=request.encoding,
        date_order=request.date_order,
    )
    with naming(path):
        _require(request.names, [*table.numbers, *table.labels, *table.times], table.names)
    for note in table.notes:
        if not note.startswith("turned dates"):  # Only differences of time are used.
            warnings.warn(f"{path}: {note}", stacklevel=1)
    columns = Columns(table.numbers, lines=table.lines)
    if episode is not None:
        columns.episode = table.labels[episode]
    if time is not None:
        columns.time, columns.are_dates = table.times[time].offsets, table.times[time].are_dates
        if request.stamps:
            columns.stamps = _plain_stamps(table.labels[time], table.times[time])
    return columns


def _plain_stamps(cells: np.ndarray, times: Times) -> np.ndarray:
    """The cells as they are written, except that a number gets a decimal point."""

    def plain(cell: str, offset: float) -> str:
        exact = times.origin + Decimal(repr(offset))
        for spelling in (cell, cell.replace(",", ".")):
            try:
                if abs(Decimal(spelling) - exact) <= Decimal(repr(abs(offset))) / 10**12:
                    return spelling
            except InvalidOperation:
                continue
        return str(exact)

    if times.are_dates:
        return cells
    return np.array(list(map(plain, cells, times.offsets.tolist())), dtype=object)


def _require(wanted: Sequence[str], found: Collection[str], names: Collection[str]) -> None:
    for name in wanted:
        if name not in found:
            raise FileError(f"has no column {name!r}; {suggestion(name, names)}")


def _read_parquet(path: Path, wanted: list[str]) -> dict[str, np.ndarray]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def convert(name: str, column: Any) -> np.ndarray:
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if pa.types.is_decimal(column.type):
            column = column.cast(pa.string()).cast(pa.float64())
        if not hasattr(column.type, "value_type"):
            return column.to_numpy(zero_copy_only=False)
        # A list in each cell, or null where nothing was measured.
        given = column.is_valid().to_numpy(zero_copy_only=False)
        sizes = column.value_lengths().drop_null().unique().to_pylist()
        if len(sizes) != 1:
            raise FileError(f"the lists in column {name!r} must have one length, got {sizes[:5]}")
        values = _numbers(name, convert(name, column.flatten()))
        rows = np.full((len(column), sizes[0], *values.shape[1:]), np.nan)
        rows[given] = values.reshape(-1, *rows.shape[1:])
        return rows

    path.stat()
    try:
        dataset = pq.ParquetDataset(path)
        _require(wanted, dataset.schema.names, dataset.schema.names)
        table = dataset.read(wanted)
    except pa.ArrowException as error:
        raise FileError(f"cannot be read as Parquet: {error}") from None
    return {name: convert(name, table[name].combine_chunks()) for name in wanted}


def _read_npz(path: Path, wanted: list[str]) -> dict[str, np.ndarray]:
    with path.open("rb") as stream:
        try:
            archive = np.lib.npyio.NpzFile(stream, allow_pickle=False)
            arrays = {name: archive[name] for name in wanted if name in archive}
        except (zipfile.BadZipFile, EOFError, ValueError) as error:
            raise FileError(
                f"is not an NPZ archive of plain arrays ({error}); save numbers, dates, or text "
                "as array.astype(str)"
            ) from None
        _require(wanted, arrays, archive.files)
    return arrays


def _read_pt(path: Path, wanted: list[str]) -> dict[str, np.ndarray]:
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError):
        stored = None
    if not isinstance(stored, Mapping):
        raise FileError("must hold a dict of tensors that loads with weights_only=True")
    _require(wanted, stored, stored)

    def convert(name: str, value: Any) -> np.ndarray:
        if isinstance(value, torch.Tensor):
            return (value.double() if value.is_floating_point() else value).detach().numpy()
        try:
            return np.asarray(value)
        except (ValueError, RuntimeError):
            raise FileError(f"{name!r} must be one tensor; pad its parts to one length") from None

    return {name: convert(name, stored[name]) for name in wanted}


_READERS = {".parquet": _read_parquet, ".pq": _read_parquet, ".npz": _read_npz}
_READERS |= {".pt": _read_pt, ".pth": _read_pt}
# The name under which padded arrays number their episodes.
_NUMBER = ""


def _unpadded(arrays: dict[str, np.ndarray], request: Request) -> dict[str, np.ndarray]:
    """Arrays that lead with episodes and steps, as rows."""
    swap = request.layout == "time_first"
    shape = arrays[request.numbers[0]].shape[:2]
    for name in request.numbers:
        if len(shape) < 2 or arrays[name].shape[:2] != shape:
            raise FileError(
                f"with layout {request.layout}, all arrays lead with the same episodes and steps, "
                f"but {name!r} is {arrays[name].shape} and {request.numbers[0]!r} has {shape}"
            )
    count, steps = shape[::-1] if swap else shape
    lengths = np.full(count, steps) if request.lengths is None else arrays[request.lengths]
    if lengths.shape != (count,) or not np.isin(lengths, np.arange(1, steps + 1)).all():
        raise FileError(f"{request.lengths!r} must hold {count} whole numbers from 1 to {steps}")
    within = np.arange(steps) < lengths[:, None]
    rows = {_NUMBER: np.nonzero(within)[0]}
    for name, array in arrays.items():
        if name == request.episode and array.shape == (count,):
            rows[name] = array[rows[_NUMBER]]
        elif name == request.time and array.shape == (steps,):
            rows[name] = array[np.nonzero(within)[1]]
        elif array.shape[:2] == shape:
            rows[name] = (array.swapaxes(0, 1) if swap else array)[within]
        elif name != request.lengths:
            raise FileError(f"{name!r} is {array.shape}, for {count} episodes of {steps} steps")
    return rows


def _from_arrays(arrays: dict[str, np.ndarray], request: Request) -> Columns:
    sizes = {name: array.shape[:1] for name, array in arrays.items()}
    if len(set(sizes.values())) > 1 or not all(size and size[0] for size in sizes.values()):
        shapes = {name: array.shape for name, array in arrays.items()}
        raise FileError(
            f"its columns must have one number of rows, at least 1, but they are {shapes}; for "
            "padded episodes, set dataset.layout"
        )
    for name in request.numbers:
        if arrays[name].ndim > 2 and request.layout is None and request.episode is None:
            raise FileError(
                f"{name!r} is {arrays[name].shape}, which could be episodes or matrices; set "
                "dataset.layout to batch_first, time_first or rows"
            )
    columns = Columns({name: _numbers(name, arrays[name]) for name in request.numbers})
    if (episode := request.episode or _NUMBER) in arrays:
        labels = _single(episode, arrays[episode])
        columns.episode = labels.astype(str) if labels.dtype.kind == "S" else labels
    if request.time is not None:
        columns.stamps = _single(request.time, arrays[request.time])
        columns.time, columns.are_dates = _offsets(request.time, columns.stamps)
    return columns


def _single(name: str, array: np.ndarray) -> np.ndarray:
    if array.size != len(array):
        raise FileError(f"{name!r} must have one value a row, got {array.shape}")
    return array.reshape(-1)


def _numbers(name: str, array: np.ndarray) -> np.ndarray:
    try:
        if array.dtype.kind not in "cmM":
            return array.astype(np.float64, copy=False)
        cause = f"it holds {array.dtype}"
    except (ValueError, TypeError) as error:
        cause = str(error)
    raise FileError(f"column {name!r} must hold real numbers: {cause}")


def _offsets(name: str, stamps: np.ndarray) -> tuple[np.ndarray, bool]:
    """Subtracting the first stamp before the conversion keeps every digit of a long one."""
    if stamps.dtype.kind in "OSU":
        try:
            dates = pd.to_datetime(stamps.astype(str), format="ISO8601", utc=True)
        except ValueError:
            raise FileError(f"column {name!r} must hold numbers, or dates in ISO 8601") from None
        stamps = dates.tz_localize(None).to_numpy()
    if stamps.dtype.kind in "mM":
        return (stamps - stamps[np.isnat(stamps).argmin()]) / np.timedelta64(1, "s"), True
    if stamps.dtype.kind in "iu":
        return (stamps.astype(np.int64) - stamps[:1].astype(np.int64)).astype(np.float64), False
    return _numbers(name, stamps), False
