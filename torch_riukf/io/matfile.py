"""Reads the MATLAB files of the BROAD benchmark (Laidig et al., 2021)."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from torch_riukf.io import errors
from torch_riukf.io.errors import FileError
from torch_riukf.io.recording import Array, RawLog

_VARIABLES = {
    "imu_gyr": ("gyro", 3),
    "imu_acc": ("accelerometer", 3),
    "imu_mag": ("magnetometer", 3),
    "opt_quat": ("truth", 4),
    "movement": ("movement", 1),
}
_UNITS = {"gyro": "rad/s", "accelerometer": "m/s2", "magnetometer": "uT"}


def read_mat(path: Path) -> tuple[RawLog, float | None]:
    """The samples, and their rate in Hz if the file has one."""
    variables = _load(path)
    missing = [name for name in ("imu_gyr", "imu_acc") if name not in variables]
    if missing:
        raise FileError(f"has no variable {' or '.join(missing)}, as a .mat file of BROAD's has")
    values: dict[str, Array] = {}
    for name, (quantity, width) in _VARIABLES.items():
        if name not in variables or (
            name not in ("imu_gyr", "imu_acc") and not variables[name].size
        ):
            continue
        array = variables[name]
        if array.ndim == 2 and array.shape[1] != width:
            array = array.T
        rows = len(values.get("gyro", array))
        if array.shape != (rows, width) or not rows:
            raise FileError(
                f"{name} has shape {variables[name].shape}; expected {width} for each sample"
                + (f" of the {rows} in imu_gyr" if values else "")
            )
        values[quantity] = np.ascontiguousarray(array, dtype=np.float64)
    rate = variables.get("sampling_rate", np.empty(0))
    usable = rate.size == 1 and 0 < rate.item() < np.inf
    return RawLog(values, dict(_UNITS)), float(rate.item()) if usable else None


def _load(path: Path) -> dict[str, Any]:
    names = [*_VARIABLES, "sampling_rate"]
    try:
        with path.open("rb") as stream:
            shapes = [shape for name, shape, _ in scipy.io.whosmat(stream) if name in names]
            too_long = any(max(shape, default=0) > errors.MAX_SAMPLES for shape in shapes)
            # Reading every variable is what shows that a file was cut short.
            loaded = {} if too_long else scipy.io.loadmat(stream)
    except NotImplementedError:
        raise FileError("is a MATLAB 7.3 file; save it again with save(..., '-v7')") from None
    except Exception as error:  # SciPy meets damage with errors of many classes.
        raise FileError(f"is damaged, or not a MATLAB file ({error})") from None
    if too_long:
        raise FileError(f"holds {errors.TOO_LONG}")
    variables = {name: loaded[name] for name in names if name in loaded}
    for name, array in variables.items():
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiub":
            raise FileError(f"{name} is not an array of real numbers")
    return variables
