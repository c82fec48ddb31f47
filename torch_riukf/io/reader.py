"""`read_imu`: from a file of any supported form to a `Recording`."""

import os
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np

from torch_riukf.io import clock
from torch_riukf.io.cells import check_date_order
from torch_riukf.io.errors import FileError
from torch_riukf.io.files import naming, read_head
from torch_riukf.io.inference import settle_units
from torch_riukf.io.matfile import read_mat
from torch_riukf.io.missing import mark_missing
from torch_riukf.io.recording import RawLog, Recording
from torch_riukf.io.textlog import read_text
from torch_riukf.io.units import size, unit_from_flag

# Past the range of any IMU, in SI units: such a value is damage, or a code for "no data".
_RANGES = {"gyro": (400.0, "rad/s"), "accelerometer": (5000.0, "m/s2")}


def read_imu(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    gyro_unit: str | None = None,
    accel_unit: str | None = None,
    time_unit: str | None = None,
    rate: float | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> Recording:
    """Read an IMU log: a text table, or a .mat file laid out as BROAD's are.

    Each option is the command's flag of the same name, and overrides what the file says.

    Args:
        columns: All columns in order, as "time,gx,gy,gz,-,ax,ay,az" where "-" skips one; or some
            by header name or number from 1, as "time=Clock,gx=4".
        gyro_unit: "rad/s", "deg/s", "mrad/s", "mdeg/s" or "rpm".
        accel_unit: "m/s2", "g", "mg" or "ft/s2".
        time_unit: "s", "ms", "us", "ns" or "min".
        rate: Samples a second. Time then starts at 0, and the file's stamps are ignored.
        encoding: Any text encoding that Python knows.
        date_order: "dmy" or "mdy", for dates like 01/02/2024.

    Raises:
        FileError: The file is unreadable, ambiguous or implausible, or an option is wrong.
    """
    given = {"gyro": gyro_unit, "accelerometer": accel_unit, "time": time_unit}
    flags = {name: unit_from_flag(name, text) for name, text in given.items() if text is not None}
    if rate is not None and not 1e-6 <= rate <= 1e9:
        raise FileError(f"--rate must be a positive number of samples a second, not {rate}")
    check_date_order(date_order)
    if columns is not None and not isinstance(columns, str):
        columns = ",".join(columns)

    path = Path(path)
    notes: list[str] = []
    with naming(path):
        head = read_head(path)
        if (
            head.startswith(b"MATLAB ") and b"MAT-file" in head[:30]
        ) or path.suffix.lower() == ".mat":
            log, stored_rate = read_mat(path)
            rate = rate or stored_rate
            if rate is None:
                raise FileError("has no positive sampling_rate; give --rate HZ")
        else:
            log = read_text(
                path,
                head,
                notes,
                columns=columns,
                encoding=encoding,
                date_order=date_order,
                with_time=rate is None,
            )
        return _to_recording(log, rate, flags, notes)


def _to_recording(
    log: RawLog, rate: float | None, flags: dict[str, str], notes: list[str]
) -> Recording:
    values = log.values
    mark_missing(log, notes)
    for quantity in values.keys() - {"movement"}:
        _check_range(log, quantity, 1e30, "")  # Before anything is squared.
    if rate is not None:
        values["time"] = np.arange(len(log))[:, None] / rate
        steps = np.append(0.0, np.full(len(log) - 1, 1 / rate))
        flags = flags | {"time": "s"}
    else:
        steps = clock.find_steps(log, notes)
        if log.units.get("time") == "date":
            flags = flags | {"time": "ns"}

    units = settle_units(log, steps, flags, notes)
    for quantity in values.keys() & units.keys() - {"time"}:
        values[quantity] *= size(quantity, units[quantity])
    for quantity, (limit, unit) in _RANGES.items():
        _check_range(log, quantity, limit, f" {unit}")

    # Dividing by a power of ten rounds once, where multiplying by its inverse rounds twice.
    tick = Decimal(str(size("time", units["time"])))
    per_second = float(1 / tick)
    dt = steps / per_second
    clock.note_gaps(log, dt, notes)
    truth, movement = values.get("truth"), values.get("movement")
    return Recording(
        time=float(log.origin * tick) + values["time"][:, 0] / per_second,
        dt=dt,
        gyro=values["gyro"],
        accelerometer=values["accelerometer"],
        magnetometer=values.get("magnetometer"),
        truth=None if truth is None else _unit_quaternions(log),
        movement=None if movement is None else movement[:, 0] > 0,
        notes=tuple(notes),
    )


def _check_range(log: RawLog, quantity: str, limit: float, unit: str) -> None:
    values = log.values[quantity]
    beyond = ((values > limit) | (values < -limit)) & np.isfinite(values)
    if beyond.any():
        row, axis = divmod(int(np.argmax(beyond)), values.shape[1])
        raise FileError(
            f"{log.place(row)}: the {quantity} reads {values[row, axis]:.6g}{unit}, past the range "
            "of any IMU; check the unit, or empty the cell if it stands for no data"
        )


def _unit_quaternions(log: RawLog) -> np.ndarray:
    truth = log.values["truth"]
    lengths = np.linalg.norm(truth, axis=1, keepdims=True)
    wrong = np.abs(lengths[:, 0] - 1) > 0.05
    if wrong.any():
        row = np.argmax(wrong)
        raise FileError(
            f"{log.place(row)}: the true quaternion has length {lengths[row, 0]:.3g}, not 1"
        )
    return truth / lengths
