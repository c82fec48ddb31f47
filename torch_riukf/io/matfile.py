"""Reads MATLAB files: arrays or vectors for each sensor, at the top or inside structs."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from torch_riukf.io.arrays import array_part
from torch_riukf.io.names import interpret, sensor_in
from torch_riukf.io.options import Options
from torch_riukf.io.parts import Part
from torch_riukf.io.units import words
from torch_riukf.tables import errors
from torch_riukf.tables.errors import FileError, quote
from torch_riukf.tables.files import damage, library

_KIND = "a MATLAB file"
_RATE = re.compile("(?:imu)?(?:fs|odr|hz|(?:sampl(?:e|ing))?(?:rate|freq(?:uency)?)(?:hz)?)")
_PERIOD = re.compile("dt|ts|sampl(?:e|ing)(?:period|interval|time)")
_NUMERIC = re.compile("double|single|u?int.*|logical")
_MOST_COLUMNS = 200  # A wider matrix is an image or a spectrum.
_DEEPEST = 6  # levels of structs


def mat_parts(path: Path, options: Options) -> list[Part]:
    """One part for each length of array, and for each struct that holds a whole IMU."""
    variables = _load(path)
    arrays = {name: x for name, x in variables.items() if x is not None and x.ndim <= 2 and x.size}
    tables = {name: _by_sample(name, x) for name, x in arrays.items() if x.size > 1}
    longest = max(map(len, tables.values()), default=0)
    tables = {n: x for n, x in tables.items() if len(x) > 4 or len(x) == longest}
    columns = {name: _columns(name, x) for name, x in tables.items() if x.shape[1] <= _MOST_COLUMNS}
    with_gyro = {
        name.split(".")[0]
        for name in columns
        if "." in name and any((m := interpret(c)) and m.quantity == "gyro" for c in columns[name])
    }
    groups: dict[tuple[str, int], list[str]] = defaultdict(list)
    for name in columns:
        top = name.split(".")[0]
        groups[top if len(with_gyro) > 1 and top in with_gyro else "", len(tables[name])].append(
            name
        )

    parts = []
    remarks = "\n".join(["MAT-file", *(name for name in arrays if _rate({name: arrays[name]}))])
    for (top, _), names in groups.items():
        own = {column: x for name in names for column, x in columns[name].items()}
        tops = tuple(f"{name.split('.')[0]}." for name in names)
        rate = _rate({n: x for n, x in arrays.items() if n.startswith(tops)}) or _rate(arrays)
        try:
            part = array_part(own, options, remarks=remarks, rate=rate, title=path.stem)
        except FileError as error:
            part = Part.unreadable(error)
        if len(groups) > 1:
            part.name = top or next((name for name in names if sensor_in(name)), names[0])
        parts.append(part)

    if not any("gyro" in part.ranks for part in parts):
        for name, array in variables.items():
            if array is None and sensor_in(name):
                raise FileError(f"{name} is not an array of real numbers")
        if not parts:
            raise FileError(
                "has no variable imu_gyr, gyro or the like with samples in it, among "
                f"{', '.join(map(quote, list(variables)[:12])) or 'none'}; a table or a timetable "
                "must be saved as plain arrays, or with writetable"
            )
    return parts


def _by_sample(name: str, array: np.ndarray) -> np.ndarray:
    """(T, width), whichever way the array was saved."""
    array = array.reshape(len(array), -1)
    rows, width = array.shape
    if sensor_in(name) and not interpret(name) and 3 in array.shape:
        return array if width == 3 else array.T
    return (
        array.T
        if width > rows and (width > 4 or rows == 1) and not (width == 4 and "quat" in name)
        else array
    )


def _columns(name: str, table: np.ndarray) -> dict[str, np.ndarray]:
    width = table.shape[1]
    if width == 1:
        endings = [""]
    elif width == 3:
        endings = ["_x", "_y", "_z"]
    elif width == 4 and sensor_in(name) and (np.diff(table[:, 0].astype(float)) >= 0).all():
        endings = ["_time", "_x", "_y", "_z"]
    elif width == 4 and interpret(f"{name}_w"):
        endings = ["_w", "_x", "_y", "_z"]
    else:
        endings = [f" column{k + 1}" for k in range(width)]
    return {name + ending: column for ending, column in zip(endings, table.T, strict=True)}


def _rate(arrays: dict[str, np.ndarray]) -> float | None:
    """The rate in Hz that the scalars among `arrays` give, unless they give several."""
    scalars = {
        "".join(words(name.rpartition(".")[2])): float(x.item())
        for name, x in arrays.items()
        if x.size == 1 and 0 < x.item() < np.inf
    }
    if "samplingrate" in scalars:
        return scalars["samplingrate"]
    rates = {value for name, value in scalars.items() if _RATE.fullmatch(name)}
    # A period of 1 or more is unlikely to be in seconds.
    rates = rates or {1 / x for name, x in scalars.items() if _PERIOD.fullmatch(name) and x < 1}
    return rates.pop() if len(rates) == 1 else None


def _load(path: Path) -> dict[str, np.ndarray | None]:
    """Every variable and field by its dotted name; None for those that are not real numbers."""
    with damage(_KIND), path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        if scipy.io.matlab.matfile_version(stream)[0] == 2:
            with library("h5py", "matlab", "a MATLAB 7.3 file") as h5py, h5py.File(stream) as file:
                return dict(_datasets(h5py, file, ""))
        shapes = []
        with suppress(TypeError):  # It cannot list objects, such as a string or a table.
            shapes = [shape for _, shape, _ in scipy.io.whosmat(stream)]
        _check_length(shapes)
        stream.seek(0)
        loaded = scipy.io.loadmat(stream)
        return {
            name: x for top in loaded if top[:2] != "__" for name, x in _fields(top, loaded[top])
        }


def _check_length(shapes: list[tuple[int, ...]]) -> None:
    if any(max(shape, default=0) > errors.MAX_SAMPLES for shape in shapes):
        raise FileError(f"holds {errors.TOO_LONG}")


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray | None]]:
    if type(value) is not np.ndarray or name.count(".") > _DEEPEST:
        yield name, None
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype.names and value.size:
        for field in value.dtype.names:
            items = value[field].ravel()
            if all(type(x) is np.ndarray and x.size == items[0].size <= 4 for x in items):
                # A struct for each sample.
                yield from _fields(f"{name}.{field}", np.array([x.ravel() for x in items]))
            elif len(items) <= 100:
                for k, item in enumerate(items):
                    yield from _fields(f"{name}{k + 1}.{field}", item)
    else:
        yield name, value if value.dtype.kind in "fiub" else None


def _datasets(h5py: Any, group: Any, prefix: str) -> Iterator[tuple[str, np.ndarray | None]]:
    for key in group:
        # Links to other files are not followed.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        item = group[key]
        if isinstance(item, h5py.Group):
            if prefix.count(".") < _DEEPEST:
                yield from _datasets(h5py, item, f"{prefix}{key}.")
        elif not item.attrs.get("MATLAB_empty"):
            _check_length([item.shape])
            kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
            is_numeric = _NUMERIC.fullmatch(kind) and item.dtype.kind in "fiub"
            yield prefix + key, np.atleast_2d(item[()]).T if is_numeric else None
