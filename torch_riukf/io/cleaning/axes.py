"""Brings the sensors into one set of axes, with an accelerometer that reads +g upward."""

import numpy as np

from torch_riukf.io.options import AXES_FLAGS
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.units import unit_size


def add_gravity(log: RawLog, notes: list[str]) -> None:
    """Add separate gravity columns to an acceleration that lacks gravity, in place."""
    gravity, acceleration = log.values.pop("gravity", None), log.values["accelerometer"]
    if gravity is None:
        return
    unit = log.units.pop("gravity", None)
    if unit and (acceleration_unit := log.units.get("accelerometer")):
        gravity = gravity * (
            unit_size("gravity", unit) / unit_size("accelerometer", acceleration_unit)
        )
    strength = np.linalg.norm(gravity, axis=1)
    has_both = np.isfinite(acceleration).all(axis=1) & (strength > 0) & (strength < 1e30)
    if not has_both.any():
        return
    along_gravity = np.mean(
        np.einsum("ti,ti->t", acceleration[has_both], gravity[has_both]) / strength[has_both]
    )
    share = abs(along_gravity) / strength[has_both].mean()
    is_aligned = abs(along_gravity) > 0.5 * np.linalg.norm(acceleration[has_both], axis=1).mean()
    # The second test is for an acceleration in g beside gravity in m/s², with no units stated.
    if share < 0.5 and not (is_aligned and share > 0.07):
        log.values["accelerometer"] = acceleration + gravity
        log.units |= {"accelerometer": unit} if unit and "accelerometer" not in log.units else {}
        notes.append("added the gravity columns to the acceleration, which lacks gravity")


def apply_axes_flags(log: RawLog, mappings: dict[str, Array], notes: list[str]) -> None:
    """Apply the (3, 3) mapping of each axes flag to its sensor, in place."""
    for name, mapping in mappings.items():
        if name in log.values:
            log.values[name] = map_axes(log.values[name], mapping)
        else:
            notes.append(f"ignored {AXES_FLAGS[name]}, since there is no {name}")


def fix_gravity_sign(
    log: RawLog, unit: str, flags: dict[str, Array], notes: list[str]
) -> dict[str, Array]:
    """Negate the accelerometer in place, if its device is known to read -g upward.

    Returns all mappings applied so far, by sensor: `flags`, and this one.
    """
    device = log.devices["accelerometer"]
    if unit not in device.reversed_in or "accelerometer" in flags:
        return flags
    log.values["accelerometer"] *= -1
    notes.append(
        f"negated the accelerometer, since {device.name} reads -g upward "
        "(--accel-axes x,y,z keeps its signs)"
    )
    return flags | {"accelerometer": -np.eye(3)}


def map_axes(vectors: Array, mapping: Array) -> Array:
    """Swap and negate the axes of (T, 3) vectors by a (3, 3) mapping.

    This indexes, since a matrix product would spread one NaN over its whole row.
    """
    return np.ascontiguousarray(vectors[:, np.abs(mapping).argmax(axis=1)] * mapping.sum(axis=1))
