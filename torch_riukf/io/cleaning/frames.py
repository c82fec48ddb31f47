"""Brings the sensors into one set of axes with gravity upward, and says where they disagree."""

import numpy as np

from torch_riukf.imu import axes
from torch_riukf.imu import saturation as stuck
from torch_riukf.imu.turning import spell
from torch_riukf.io.options import AXES_FLAGS
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.units import unit_size


def add_gravity(log: RawLog, notes: list[str]) -> None:
    """In place: if gravity has columns of its own and the acceleration lacks it, add them."""
    gravity, own = log.values.pop("gravity", None), log.values["accelerometer"]
    if gravity is None:
        return
    unit = log.units.pop("gravity", None)
    if unit and (own_unit := log.units.get("accelerometer")):
        gravity = gravity * (unit_size("gravity", unit) / unit_size("accelerometer", own_unit))
    strength = np.linalg.norm(gravity, axis=1)
    both = np.isfinite(own).all(axis=1) & (strength > 0) & (strength < 1e30)
    if not both.any():
        return
    along = np.mean(np.einsum("ti,ti->t", own[both], gravity[both]) / strength[both])
    share, aligned = (
        abs(along) / strength[both].mean(),
        abs(along) > 0.5 * np.linalg.norm(own[both], axis=1).mean(),
    )
    # The second test is for an acceleration in g beside gravity in m/s², with no units stated.
    if share < 0.5 and not (aligned and share > 0.07):
        log.values["accelerometer"] = own + gravity
        log.units |= {"accelerometer": unit} if unit and "accelerometer" not in log.units else {}
        notes.append("added the gravity columns to the acceleration, which lacks gravity")


def remap(log: RawLog, mappings: dict[str, Array], notes: list[str]) -> None:
    """In place: give each sensor the axes that its flag asks for."""
    for name, mapping in mappings.items():
        if name in log.values:
            log.values[name] = _mapped(log.values[name], mapping)
        else:
            notes.append(f"ignored {AXES_FLAGS[name]}, since there is no {name}")


def turn_upward(
    log: RawLog, unit: str, flags: dict[str, Array], notes: list[str]
) -> dict[str, Array]:
    """In place: negate an accelerometer known to read -g upward. Returns all mappings applied."""
    device = log.devices["accelerometer"]
    if unit not in device.reversed_in or "accelerometer" in flags:
        return flags
    log.values["accelerometer"] *= -1
    notes.append(
        f"negated the accelerometer, since {device.name} reads -g upward "
        "(--accel-axes x,y,z keeps its signs)"
    )
    return flags | {"accelerometer": -np.eye(3)}


def check(values: dict[str, Array], dt: Array, applied: dict[str, Array], notes: list[str]) -> None:
    """Hold sensors in SI units against each other. Mends, in place, only what is beyond doubt."""
    gyro, force, field = values["gyro"], values["accelerometer"], values.get("magnetometer")
    if field is not None and (frozen := stuck.find_frozen(field, gyro, dt)).any():
        field[frozen] = np.nan
        notes.append(f"warning: {stuck.describe_frozen(frozen, dt)}")

    def flag(name: str, mapping: Array) -> str:
        return f"{AXES_FLAGS[name]} {spell(mapping @ applied.get(name, np.eye(3)))}"

    def compare() -> axes.Disagreement:
        clips = stuck.find_clips(values["gyro"], np.cumsum(dt), stuck.GYRO_RANGES)
        return axes.compare(values["gyro"], stuck.distrust(dt, clips), force, field)

    found = compare()
    if found.gyro and found.gyro.unique and found.gyro_is_wrong and "gyro" not in applied:
        values["gyro"] = _mapped(gyro, mapping := found.gyro.mapping)
        fault = "sign is opposite to the turning of gravity; negated"
        if mapping.trace() != -3:
            fault = f"axes do not match the turning of gravity; as {spell(mapping)}"
        notes.append(
            f"warning: the gyro's {fault}, it fits, and it was read so "
            "(--gyro-axes x,y,z keeps it as it is)"
        )
        found = compare()

    if found.gyro:
        mapping = found.gyro.mapping
        advice = f"{flag('gyro', mapping)} fits"
        if not found.gyro.unique:
            advice += ", but this motion is too simple to rule out others: see the data sheet"
        elif not found.gyro_is_wrong:
            upright = _signed(mapping.T, np.nanmean(force, axis=0)[None], np.array([[0, 0, 1.0]]))
            advice += (
                f"; or, if the accelerometer is the odd one, {flag('accelerometer', upright)} "
                f"with z mostly upward, or {flag('accelerometer', -upright)} with z mostly downward"
            )
        notes.append(
            f"warning: the gyro's axes or signs do not match the turning of gravity; {advice}"
        )
    elif found.scale:
        notes.append(
            f"warning: the gyro reports {1 / found.scale:.3g} times the turning that gravity "
            "shows; check --gyro-unit, and the time's unit or --rate"
        )
    elif found.field and field is not None:
        advice = "find its axes in the data sheet, and give them with --mag-axes"
        if found.field.unique and found.field.is_rotation:
            north = _signed(found.field.mapping.T, field, -force)
            advice = (
                f"{flag('magnetometer', north)} fits north of the magnetic equator, and "
                f"{flag('magnetometer', -north)} south of it"
            )
        notes.append(f"warning: the magnetic field does not turn with the gyro; {advice}")

    first = force[:200][np.isfinite(force[:200, 0])].sum(axis=0)
    if "accelerometer" not in applied and first[2] < -0.8 * np.linalg.norm(first):
        notes.append(
            "the sensor starts with z downward; if it lay face up and reads -g upward, as on iOS, "
            "give --accel-axes -x,-y,-z"
        )


def _mapped(vectors: Array, mapping: Array) -> Array:
    """Exact, and an empty cell stays in its own axis."""
    return np.ascontiguousarray(vectors[:, np.abs(mapping).argmax(axis=1)] * mapping.sum(axis=1))


def _signed(mapping: Array, vectors: Array, toward: Array) -> Array:
    """`mapping` or its negative: the one that takes `vectors` more `toward` the others."""
    return mapping if np.nansum(_mapped(vectors, mapping) * toward) >= 0 else -mapping
