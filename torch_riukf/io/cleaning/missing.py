"""Handles readings that were not taken: empty cells, zeros, and a slower sensor's held values."""

import numpy as np

from torch_riukf.imu.samples import find_runs
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.tables.errors import FileError, format_count


def mark_missing(log: RawLog, notes: list[str]) -> None:
    """Interpolate holes in the gyro, and set other sensors' unmeasured rows to NaN, in place."""
    _fill_gyro(log, notes)
    for quantity in ("accelerometer", "magnetometer", "truth"):
        if quantity not in log.values:
            continue
        values = log.values[quantity]
        # Loggers write zeros for "no reading", and a zero vector has no direction.
        absent = ~np.isfinite(values).all(axis=1) | ~values.any(axis=1)
        values[absent] = np.nan
        if absent.all():
            if quantity == "accelerometer":
                raise FileError(
                    "the accelerometer's columns hold no whole reading; check --columns"
                )
            notes.append(f"the {quantity}'s columns hold no whole reading, and are ignored")
            del log.values[quantity]
        elif absent.any() and quantity != "truth":
            notes.append(
                f"no {quantity} reading (empty cells, or zeros) in {absent.sum():,} of "
                f"{format_count(len(log), 'sample')}, the first at {log.place(np.argmax(absent))}"
            )
    if "magnetometer" in log.values:
        drop_held_readings(log.values["magnetometer"], notes)


def _fill_gyro(log: RawLog, notes: list[str]) -> None:
    """Interpolate the gyro over empty cells, in place.

    The gyro drives each step of the filter, so unlike a measurement it cannot be left out.
    """
    gyro = log.values["gyro"]
    empty = ~np.isfinite(gyro)
    if not empty.any():
        return
    if empty.all(axis=0).any():
        raise FileError("one of the gyro's columns holds no readings; check --columns")
    for axis, holes in zip(gyro.T, empty.T, strict=True):
        axis[holes] = np.interp(np.flatnonzero(holes), np.flatnonzero(~holes), axis[~holes])
    rows = np.asarray(empty.any(axis=1))
    begins, ends = find_runs(rows)
    notes.append(
        f"interpolated the gyro over empty cells in {format_count(int(rows.sum()), 'sample')} "
        f"(at most {(ends - begins).max():,} in a row), "
        f"the first at {log.place(begins[0])}"
    )


def drop_held_readings(field: Array, notes: list[str]) -> None:
    """Set a slow magnetometer's repeats to NaN in the (T, 3) `field`, in place.

    A reading that is held until the next is one measurement, and must not count as several. The
    repeats have to be regular: a coarse sensor at rest also repeats itself, but at random.
    """
    held = np.append(False, (field[1:] == field[:-1]).all(axis=1))
    run_lengths = np.diff(np.flatnonzero(~held))
    if len(run_lengths) < 5 or held.mean() < 0.3:
        return
    period = np.median(run_lengths)
    if period >= 2 and np.mean(np.abs(run_lengths - period) <= max(1, 0.2 * period)) > 0.9:
        field[held] = np.nan
        notes.append(
            f"the magnetometer is slower, with a new value every {run_lengths.mean():.3g} samples; "
            "its repeats count as not measured"
        )
