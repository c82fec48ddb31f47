"""`read_imu`: reads a file of any supported format, cleans it, and returns a `Recording`."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path

import numpy as np

from torch_riukf.io.cleaning import clock
from torch_riukf.io.cleaning.axes import add_gravity, apply_axes_flags, fix_gravity_sign
from torch_riukf.io.cleaning.join import join_logs
from torch_riukf.io.cleaning.missing import mark_missing
from torch_riukf.io.cleaning.sensor_checks import check_sensors, note_downward_start
from torch_riukf.io.cleaning.unit_inference import resolve_units
from torch_riukf.io.formats.discovery import find_parts
from torch_riukf.io.formats.parts import load_parts
from torch_riukf.io.headers.devices import Device
from torch_riukf.io.options import ReadOptions, join_flag_items, parse_axes_flag
from torch_riukf.io.recording import RawLog, Recording
from torch_riukf.io.units import parse_unit_flag, unit_size
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.files import prefix_errors

# Past the range of any IMU, in SI units: such a value is damage, or a code for "no data".
_SENSOR_LIMITS = {"gyro": (400.0, "rad/s"), "accelerometer": (5000.0, "m/s2")}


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
    gyro_axes: str | None = None,
    accel_axes: str | None = None,
    mag_axes: str | None = None,
    part: str | Sequence[str] | None = None,
) -> Recording:
    """Read an IMU log from a file, a folder or a zip. docs/file-formats.md lists the forms.

    Each option is the command's flag of the same name, and overrides what the file says.

    Args:
        columns: All columns in order, as "time,gx,gy,gz,-,ax,ay,az" where "-" skips one; or some
            by header name or number from 1, as "time=Clock,gx=4".
        gyro_unit: "rad/s", "deg/s", "mrad/s", "mdeg/s" or "rpm". This and the next two also
            take the size of a raw count, as "deg/s/16.4" or "0.07deg/s".
        accel_unit: "m/s2", "g", "mg" or "ft/s2".
        time_unit: "s", "ms", "us", "ns" or "min".
        rate: Samples a second. Time then starts at 0, and the file's stamps are ignored.
        encoding: Any text encoding that Python knows.
        date_order: "dmy" or "mdy", for dates like 01/02/2024.
        gyro_axes: The gyro's axes that become x, y and z, as "y,x,-z".
        accel_axes: The same for the accelerometer.
        mag_axes: The same for the magnetometer.
        part: The files, sheets or topics to read, where there are several logs to choose from.

    Raises:
        FileError: The file is unreadable, ambiguous or implausible, or an option is wrong.
    """
    units = {"gyro": gyro_unit, "accelerometer": accel_unit, "time": time_unit}
    axes = {"gyro": gyro_axes, "accelerometer": accel_axes, "magnetometer": mag_axes}
    options = ReadOptions(
        columns=None if columns is None else join_flag_items(columns),
        rate=rate,
        encoding=encoding,
        date_order=date_order,
        parts=tuple(part.split(",") if isinstance(part, str) else part or ()),
        units={name: parse_unit_flag(name, x) for name, x in units.items() if x is not None},
        axes={name: parse_axes_flag(name, x) for name, x in axes.items() if x is not None},
    )
    path = Path(path)
    notes: list[str] = []
    with prefix_errors(path):
        with ExitStack() as stack:
            logs = load_parts(find_parts(path, options, stack), options.parts, notes)
        return _to_recording(join_logs(logs, options.units.get("time"), notes), options, notes)


def _to_recording(log: RawLog, options: ReadOptions, notes: list[str]) -> Recording:
    """Clean a raw log, convert it to SI units and one set of axes, and check it."""
    given_units, rate = options.units, options.rate
    if rate is None and "time" not in log.values and not (rate := log.rate):
        raise FileError(
            "found no time column and no sample rate; give --rate HZ, or name a column with "
            "--columns time=NAME"
        )
    add_gravity(log, notes)
    apply_axes_flags(log, options.axes, notes)
    values = log.values
    mark_missing(log, notes)
    for quantity in values.keys() - {"movement"}:
        _check_range(log, quantity, 1e30, "")  # Before anything is squared.
    if rate is not None:
        values["time"] = np.arange(len(log))[:, None] / rate
        intervals = np.append(0.0, np.full(len(log) - 1, 1 / rate))
        given_units = given_units | {"time": "s"}
    else:
        intervals = clock.sample_intervals(log, notes)
        if log.units.get("time") == "date":
            given_units = given_units | {"time": "ns"}
        elif log.counted:
            given_units = given_units | {"time": log.units["time"]}

    units = resolve_units(log, intervals, given_units, notes)
    mappings = fix_gravity_sign(log, units["accelerometer"], options.axes, notes)
    for quantity in values.keys() & units.keys() - {"time"}:
        values[quantity] *= unit_size(quantity, units[quantity])
    for quantity, (limit, unit) in _SENSOR_LIMITS.items():
        _check_range(log, quantity, limit, f" {unit}")

    # Dividing by a power of ten rounds once, where multiplying by its inverse rounds twice.
    tick = Decimal(str(unit_size("time", units["time"])))
    per_second = float(1 / tick)
    dt = intervals / per_second
    clock.note_gaps(log, dt, notes)
    check_sensors(values, dt, mappings, notes)
    if "accelerometer" not in mappings and not log.devices.get("accelerometer", Device()).z_is_down:
        note_downward_start(values["accelerometer"], notes)
    truth, movement = values.get("truth"), values.get("movement")
    return Recording(
        time=float(log.origin * tick) + values["time"][:, 0] / per_second,
        dt=dt,
        gyro=values["gyro"],
        accelerometer=values["accelerometer"],
        magnetometer=values.get("magnetometer"),
        truth=None if truth is None else _normalize_truth(log),
        movement=None if movement is None else movement[:, 0] > 0,
        notes=tuple(dict.fromkeys(notes)),
    )


def _check_range(log: RawLog, quantity: str, limit: float, unit: str) -> None:
    """Refuse a finite reading of `quantity` that is larger than `limit` in magnitude."""
    values = log.values[quantity]
    out_of_range = ((values > limit) | (values < -limit)) & np.isfinite(values)
    if out_of_range.any():
        row, axis = divmod(int(np.argmax(out_of_range)), values.shape[1])
        raise FileError(
            f"{log.place(row)}: the {quantity} reads {values[row, axis]:.6g}{unit}, past the range "
            "of any IMU; check the unit, or empty the cell if it stands for no data"
        )


def _normalize_truth(log: RawLog) -> np.ndarray:
    """Normalise the true quaternions. Refuse one whose length is not within 5% of 1."""
    truth = log.values["truth"]
    lengths = np.linalg.norm(truth, axis=1, keepdims=True)
    is_not_unit = np.abs(lengths[:, 0] - 1) > 0.05
    if is_not_unit.any():
        row = np.argmax(is_not_unit)
        raise FileError(
            f"{log.place(row)}: the true quaternion has length {lengths[row, 0]:.3g}, not 1"
        )
    return truth / lengths
