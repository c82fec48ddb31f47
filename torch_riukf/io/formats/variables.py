"""Reads an IMU log from a MATLAB, NPZ or `.pt` file, where a sensor is an array or 3 vectors."""

import math
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from torch_riukf.io.formats.arrays import array_part
from torch_riukf.io.formats.parts import LogPart
from torch_riukf.io.headers.names import find_sensor, parse_name
from torch_riukf.io.options import ReadOptions
from torch_riukf.io.units import split_words
from torch_riukf.tables.errors import FileError, check_row_limit, quote
from torch_riukf.tables.kinds import Kind
from torch_riukf.tables.reader import ARRAY_READERS

_RATE_NAME = re.compile("(?:imu)?(?:fs|odr|hz|(?:sampl(?:e|ing))?(?:rate|freq(?:uency)?)(?:hz)?)")
_PERIOD_NAME = re.compile("dt|ts|sampl(?:e|ing)(?:period|interval|time)")
_MAX_COLUMNS = 200  # A wider matrix is an image or a spectrum.
_MAX_UNNAMED = 10_000_000  # numbers in an array whose name says nothing of an IMU


def variable_parts(path: Path, kind: Kind, options: ReadOptions) -> list[LogPart]:
    """Make one part for each length of array, and for each struct that holds a whole IMU."""
    skipped = set()

    def is_wanted(name: str, shape: tuple[int, ...] | None) -> bool:
        if shape is None:
            return True
        is_named = (
            options.columns or find_sensor(name) or parse_name(name) or parse_name(f"{name}_w")
        )
        is_table = len(shape) < 2 or (len(shape) == 2 and min(shape) <= _MAX_COLUMNS)
        if not is_table or (math.prod(shape) > _MAX_UNNAMED and not is_named):
            skipped.add(name)
            return False
        check_row_limit(max(shape, default=0))
        return True

    variables = ARRAY_READERS[kind](path, is_wanted)
    arrays = {n: x for n, x in variables.items() if x is not None and _is_usable(n, x)}
    matrices = {name: _samples_as_rows(name, x) for name, x in arrays.items() if x.size > 1}
    longest = max(map(len, matrices.values()), default=0)
    matrices = {n: x for n, x in matrices.items() if len(x) > 4 or len(x) == longest}
    columns = {
        name: _split_columns(name, x) for name, x in matrices.items() if x.shape[1] <= _MAX_COLUMNS
    }
    structs_with_gyro = {
        name.split(".")[0]
        for name in columns
        if "." in name and any((m := parse_name(c)) and m.quantity == "gyro" for c in columns[name])
    }
    groups: dict[tuple[str, int], list[str]] = defaultdict(list)
    for name in columns:
        top = name.split(".")[0]
        struct = top if len(structs_with_gyro) > 1 and top in structs_with_gyro else ""
        groups[struct, len(matrices[name])].append(name)

    parts = []
    metadata = "\n".join(
        [
            "MAT-file" * (kind == "matlab"),
            *(name for name in arrays if _find_rate({name: arrays[name]})),
        ]
    )
    for (top, _), names in groups.items():
        group_columns = {column: x for name in names for column, x in columns[name].items()}
        prefixes = tuple(f"{name.split('.')[0]}." for name in names)
        rate = _find_rate(
            {n: x for n, x in arrays.items() if n.startswith(prefixes)}
        ) or _find_rate(arrays)
        try:
            part = array_part(group_columns, options, metadata=metadata, rate=rate, title=path.stem)
        except FileError as error:
            part = LogPart.unreadable(error)
        if len(groups) > 1:
            part.name = top or next((name for name in names if find_sensor(name)), names[0])
        parts.append(part)

    if not any("gyro" in part.ranks for part in parts):
        for name, array in variables.items():
            if (
                find_sensor(name)
                and name not in skipped
                and (array is None or array.dtype.kind not in "fiub")
            ):
                raise FileError(f"{name} is not an array of real numbers")
        if not parts:
            raise FileError(
                "has no variable imu_gyr, gyro or the like with samples in it, among "
                f"{', '.join(map(quote, list(variables)[:12])) or 'none'}; a table or a timetable "
                "must be saved as plain arrays, or with writetable"
            )
    return parts


def _is_usable(name: str, array: np.ndarray) -> bool:
    """Tell whether an array holds numbers, or else time stamps of any type."""
    if array.dtype.kind in "fiub":
        return array.size > 0
    meaning = parse_name(name)
    return array.size > 1 and meaning is not None and meaning.quantity in ("time", "date")


def _samples_as_rows(name: str, array: np.ndarray) -> np.ndarray:
    """Arrange an array as (T, width), whichever way it was saved."""
    array = array.reshape(len(array), -1)
    rows, width = array.shape
    if find_sensor(name) and not parse_name(name) and 3 in array.shape:
        return array if width == 3 else array.T
    return (
        array.T
        if width > rows and (width > 4 or rows == 1) and not (width == 4 and "quat" in name)
        else array
    )


def _split_columns(name: str, matrix: np.ndarray) -> dict[str, np.ndarray]:
    """Split a matrix into columns, and name them by axis where its width shows the axes."""
    width = matrix.shape[1]
    if width == 1:
        suffixes = [""]
    elif width == 3:
        suffixes = ["_x", "_y", "_z"]
    elif width == 4 and find_sensor(name) and (np.diff(matrix[:, 0].astype(float)) >= 0).all():
        suffixes = ["_time", "_x", "_y", "_z"]
    elif width == 4 and parse_name(f"{name}_w"):
        suffixes = ["_w", "_x", "_y", "_z"]
    else:
        suffixes = [f" column{k + 1}" for k in range(width)]
    return {name + suffix: column for suffix, column in zip(suffixes, matrix.T, strict=True)}


def _find_rate(arrays: dict[str, np.ndarray]) -> float | None:
    """Find the rate in Hz that the scalars among `arrays` give, unless they give several."""
    scalars = {
        "".join(split_words(name.rpartition(".")[2])): float(x.item())
        for name, x in arrays.items()
        if x.size == 1 and 0 < x.item() < np.inf
    }
    if "samplingrate" in scalars:
        return scalars["samplingrate"]
    rates = {value for name, value in scalars.items() if _RATE_NAME.fullmatch(name)}
    # A period of 1 or more is unlikely to be in seconds.
    rates = rates or {
        1 / x for name, x in scalars.items() if _PERIOD_NAME.fullmatch(name) and x < 1
    }
    return rates.pop() if len(rates) == 1 else None
