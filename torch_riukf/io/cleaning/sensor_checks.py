"""Turns the sensor faults of a log into corrections, warnings and advice on flags."""

import numpy as np

from torch_riukf.imu.axis_mappings import format_mapping
from torch_riukf.imu.faults import find_faults
from torch_riukf.imu.mismatch import Mismatch
from torch_riukf.io.cleaning.axes import map_axes
from torch_riukf.io.options import AXES_FLAGS
from torch_riukf.io.recording import Array


def check_sensors(
    values: dict[str, Array], dt: Array, applied: dict[str, Array], notes: list[str]
) -> None:
    """Check the sensors against each other, and add a note for each fault.

    Two faults are certain enough to correct in `values`: a frozen magnetometer, and a gyro whose
    axes alone can be wrong.

    Args:
        values: (T, 3) readings in SI units, by sensor.
        dt: (T,) seconds since the sample before.
        applied: The (3, 3) axis mappings that the readings have been through, by sensor.
        notes: The list to add to.
    """
    gyro, force = values["gyro"], values["accelerometer"]
    _, field, frozen_message, mismatch = find_faults(gyro, dt, force, values.get("magnetometer"))
    if field is not None and frozen_message:
        values["magnetometer"][:] = field
        notes.append(f"warning: {frozen_message}")

    match = mismatch.gyro
    if match and match.is_unique and mismatch.gyro_is_wrong and "gyro" not in applied:
        values["gyro"] = map_axes(gyro, match.mapping)
        notes.append(f"warning: {_describe_correction(match.mapping)}")
        mismatch = find_faults(values["gyro"], dt, force, field, check_frozen=False).mismatch
    if warning := _describe_mismatch(mismatch, force, field, applied):
        notes.append(f"warning: {warning}")


def note_downward_start(force: Array, notes: list[str]) -> None:
    """Note an accelerometer that starts by reading -g along z, since its sign may be reversed."""
    first_force = force[:200][np.isfinite(force[:200, 0])].sum(axis=0)
    if first_force[2] < -0.8 * np.linalg.norm(first_force):
        notes.append(
            "the sensor starts with z downward; if it lay face up and reads -g upward, as on iOS, "
            "give --accel-axes -x,-y,-z"
        )


def _describe_correction(mapping: Array) -> str:
    """Tell the user that the gyro's axes were changed by `mapping`."""
    fault = "sign is opposite to the turning of gravity; negated"
    if mapping.trace() != -3:
        fault = f"axes do not match the turning of gravity; as {format_mapping(mapping)}"
    return f"the gyro's {fault}, it fits, and it was read so (--gyro-axes x,y,z keeps it as it is)"


def _describe_mismatch(
    mismatch: Mismatch, force: Array, field: Array | None, applied: dict[str, Array]
) -> str | None:
    """Describe a mismatch and the flags that would correct it, or return None if there is none."""

    def flag(name: str, mapping: Array) -> str:
        # A flag refers to the file's axes, so it includes the mapping already applied.
        return f"{AXES_FLAGS[name]} {format_mapping(mapping @ applied.get(name, np.eye(3)))}"

    if mismatch.gyro:
        mapping = mismatch.gyro.mapping
        advice = f"{flag('gyro', mapping)} fits"
        if not mismatch.gyro.is_unique:
            advice += ", but this motion is too simple to rule out others: see the data sheet"
        elif not mismatch.gyro_is_wrong:
            mean_force = np.nanmean(force, axis=0)[None]
            upright = _choose_sign(mapping.T, mean_force, np.array([[0, 0, 1.0]]))
            advice += (
                f"; or, if the accelerometer is the odd one, {flag('accelerometer', upright)} "
                f"with z mostly upward, or {flag('accelerometer', -upright)} with z mostly downward"
            )
        return f"the gyro's axes or signs do not match the turning of gravity; {advice}"
    if mismatch.scale:
        return (
            f"the gyro reports {1 / mismatch.scale:.3g} times the turning that gravity "
            "shows; check --gyro-unit, and the time's unit or --rate"
        )
    if mismatch.field and field is not None:
        advice = "find its axes in the data sheet, and give them with --mag-axes"
        if mismatch.field.is_unique and mismatch.field.is_rotation:
            north = _choose_sign(mismatch.field.mapping.T, field, -force)
            advice = (
                f"{flag('magnetometer', north)} fits north of the magnetic equator, and "
                f"{flag('magnetometer', -north)} south of it"
            )
        return f"the magnetic field does not turn with the gyro; {advice}"
    return None


def _choose_sign(mapping: Array, vectors: Array, toward: Array) -> Array:
    """Return `mapping` or its negative, whichever aligns `vectors` better with `toward`."""
    return mapping if np.nansum(map_axes(vectors, mapping) * toward) >= 0 else -mapping
