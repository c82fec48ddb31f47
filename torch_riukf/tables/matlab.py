"""Reads the arrays of a MATLAB file, through SciPy or, for version 7.3, through h5py."""

import math
import re
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from torch_riukf.tables.arrays import ArrayFilter, NamedArrays, StoredArrays
from torch_riukf.tables.errors import check_unpacked_size
from torch_riukf.tables.files import optional_import, report_damage

_NUMERIC_CLASS = re.compile("double|single|u?int.*|logical")
_MAX_DEPTH = 6  # levels of structs
_HEADER_BYTES, _COMPRESSED = 128, 15  # the size of a file's header, and the type of an element


def read_matlab(path: Path, is_wanted: ArrayFilter) -> StoredArrays:
    """Read the wanted variables and fields of structs, under names such as "data.left.x"."""
    with (
        report_damage("a MATLAB file"),
        path.open("rb") as stream,
        warnings.catch_warnings(action="ignore"),
    ):
        version = scipy.io.matlab.matfile_version(stream)[0]
        if version == 2:
            with (
                optional_import("h5py", "matlab", "a MATLAB 7.3 file") as h5py,
                h5py.File(stream) as file,
            ):
                return _read_hdf5(h5py, file, is_wanted)
        return _read_variables(stream, is_wanted, _unpacked_sizes(stream) if version else [])


def orient_arrays(arrays: NamedArrays, only_vectors: bool) -> NamedArrays:
    """Give vectors one axis, and let the other arrays lead with the axis that has the rows.

    MATLAB has no arrays with one axis, and its users put time on the first axis or on the last.
    """
    arrays = {name: x.ravel() if x.ndim == 2 and 1 in x.shape else x for name, x in arrays.items()}
    if only_vectors:
        return arrays
    # The number of rows is the length that most arrays share, and of several the longest.
    counts = Counter(size for x in arrays.values() for size in {x.shape[0], x.shape[-1]})
    rows = max(counts, key=lambda size: (counts[size], size))
    return {
        name: np.moveaxis(x, -1, 0) if x.shape[0] != rows == x.shape[-1] else x
        for name, x in arrays.items()
    }


def _read_variables(stream: BinaryIO, is_wanted: ArrayFilter, sizes: list[int]) -> StoredArrays:
    """Read a file up to version 7, whose compressed variables unpack to `sizes` bytes."""
    listed, wanted = [], None
    with suppress(TypeError):  # SciPy cannot list objects, such as a string or a table.
        listed = scipy.io.whosmat(stream)
        wanted = [
            n for n, shape, kind in listed if is_wanted(n, None if kind == "struct" else shape)
        ]
        sizes = [
            # MATLAB stores whole numbers in the smallest type that holds them.
            size and max(size, 8 * math.prod(shape))
            for (name, shape, _), size in zip(listed, sizes, strict=False)
            if name in wanted
        ]
    check_unpacked_size(sum(sizes))
    stream.seek(0)
    variables = dict.fromkeys(name for name, _, _ in listed)
    variables |= scipy.io.loadmat(stream, variable_names=wanted)
    return {
        name: array if array is not None and is_wanted(name, array.shape) else None
        for variable, value in variables.items()
        if not variable.startswith("__")
        for name, array in _flatten_variable(variable, value)
    }


def _unpacked_sizes(stream: BinaryIO) -> list[int]:
    """Read from its tag the size to which each variable unpacks. It is 0 without compression."""
    stream.seek(_HEADER_BYTES - 2)
    tag, sizes = struct.Struct("<II" if stream.read(2) == b"IM" else ">II"), []
    while len(start := stream.read(tag.size)) == tag.size:
        kind, length = tag.unpack(start)
        end, size = stream.tell() + length, 0
        if kind == _COMPRESSED:
            size = tag.unpack(zlib.decompressobj().decompress(stream.read(1024), tag.size))[1]
        sizes.append(size)
        stream.seek(end)
    stream.seek(0)
    return sizes


def _flatten_variable(name: str, value: Any) -> Iterator[tuple[str, np.ndarray | None]]:
    """Yield the dotted name and the value of each array in a variable that SciPy has loaded."""
    if type(value) is not np.ndarray or name.count(".") > _MAX_DEPTH:
        yield name, None
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten_variable(f"{name}.{field}", value[field].item())
    elif value.dtype.names and value.size:
        for field in value.dtype.names:
            items = value[field].ravel()
            if all(type(x) is np.ndarray and x.size == items[0].size <= 4 for x in items):
                # The array has one struct for each row.
                rows = np.array([x.ravel() for x in items])
                yield from _flatten_variable(f"{name}.{field}", rows)
            elif len(items) <= 100:
                for k, item in enumerate(items):
                    yield from _flatten_variable(f"{name}{k + 1}.{field}", item)
    elif value.dtype.kind == "O" and value.size and all(map(_is_string, value.flat)):
        yield name, np.array(["".join(cell) for cell in value.flat]).reshape(value.shape)
    else:
        yield name, value if value.dtype.kind in "fiubU" else None


def _is_string(cell: Any) -> bool:
    return type(cell) is np.ndarray and cell.dtype.kind == "U" and cell.size <= 1


def _read_hdf5(h5py: Any, file: Any, is_wanted: ArrayFilter) -> StoredArrays:
    """Read a file of version 7.3, which stores each array with its axes reversed."""
    stored = dict(_flatten_hdf5_group(h5py, file, ""))
    wanted = {
        name: item
        for name, item in stored.items()
        if item is not None and is_wanted(name, item.shape[::-1])
    }
    check_unpacked_size(
        sum(8 * item.size for item in wanted.values() if item.id.get_storage_size() < item.nbytes)
    )
    return dict.fromkeys(stored) | {name: np.atleast_2d(x[()]).T for name, x in wanted.items()}


def _flatten_hdf5_group(h5py: Any, group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield the dotted name of each array in a group, and its dataset if that holds numbers."""
    for key in group:
        # Links to other files are not followed.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        item = group[key]
        if isinstance(item, h5py.Group):
            if prefix.count(".") < _MAX_DEPTH:
                yield from _flatten_hdf5_group(h5py, item, f"{prefix}{key}.")
        elif not item.attrs.get("MATLAB_empty"):
            matlab_class = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
            is_numeric = _NUMERIC_CLASS.fullmatch(matlab_class) and item.dtype.kind in "fiub"
            yield prefix + key, item if is_numeric else None
