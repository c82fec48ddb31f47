"""Reads the numeric arrays of a MATLAB file, through SciPy or, for version 7.3, through h5py."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from torch_riukf.tables.errors import check_row_limit
from torch_riukf.tables.files import optional_import, report_damage

_NUMERIC_CLASS = re.compile("double|single|u?int.*|logical")
_MAX_DEPTH = 6  # levels of structs


def is_matlab_file(path: Path, head: bytes) -> bool:
    has_signature = head.startswith(b"MATLAB ") and b"MAT-file" in head[:30]
    return has_signature or path.suffix.lower() == ".mat"


def read_matlab(path: Path) -> dict[str, np.ndarray | None]:
    """Read every variable and every field of a struct, under names such as "data.left.x".

    The value is None for one that is not an array of real numbers.
    """
    with (
        report_damage("a MATLAB file"),
        path.open("rb") as stream,
        warnings.catch_warnings(action="ignore"),
    ):
        if scipy.io.matlab.matfile_version(stream)[0] == 2:
            with (
                optional_import("h5py", "matlab", "a MATLAB 7.3 file") as h5py,
                h5py.File(stream) as file,
            ):
                return dict(_flatten_hdf5_group(h5py, file, ""))
        shapes = []
        with suppress(TypeError):  # SciPy cannot list objects, such as a string or a table.
            shapes = [shape for _, shape, _ in scipy.io.whosmat(stream)]
        for shape in shapes:
            check_row_limit(max(shape, default=0))
        stream.seek(0)
        return {
            name: array
            for variable, value in scipy.io.loadmat(stream).items()
            if not variable.startswith("__")
            for name, array in _flatten_variable(variable, value)
        }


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
    else:
        yield name, value if value.dtype.kind in "fiub" else None


def _flatten_hdf5_group(
    h5py: Any, group: Any, prefix: str
) -> Iterator[tuple[str, np.ndarray | None]]:
    """Yield the dotted name and the value of each array in a group of a version 7.3 file."""
    for key in group:
        # Links to other files are not followed.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        item = group[key]
        if isinstance(item, h5py.Group):
            if prefix.count(".") < _MAX_DEPTH:
                yield from _flatten_hdf5_group(h5py, item, f"{prefix}{key}.")
        elif not item.attrs.get("MATLAB_empty"):
            check_row_limit(max(item.shape, default=0))
            matlab_class = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
            is_numeric = _NUMERIC_CLASS.fullmatch(matlab_class) and item.dtype.kind in "fiub"
            yield prefix + key, np.atleast_2d(item[()]).T if is_numeric else None
