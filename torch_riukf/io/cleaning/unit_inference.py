"""Decides the units of a log's clock, gyro and accelerometer.

A flag is obeyed, a header is checked against the motion, and a unit that neither gives is inferred.
"""

import numpy as np

from torch_riukf.imu.gyro_fit.integrated import IntegratedFit
from torch_riukf.imu.samples import median_interval
from torch_riukf.io.cleaning import clock
from torch_riukf.io.cleaning.unit_evidence import (
    GYRO_UNITS,
    MAX_GYRO_RATE,
    MAX_TOLERATED_RESIDUAL,
    UnitEvidence,
    measured_norms,
)
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.units import GRAVITY, count_unit, unit_size
from torch_riukf.tables.errors import FileError

_MAX_BIAS = 0.1  # rad/s; more than the bias of a gyro, and in deg/s less than bias and noise
_MAX_NOISE = 0.02  # rad/s; likewise for the noise of one axis alone
# Counts per deg/s of the InvenSense, Bosch and ST gyros in common use.
_GYRO_COUNTS = np.array([14.2857, 16.4, 28.5714, 32.8, 57.1429, 65.5, 114.286, 131, 228.571, 262.4])


def resolve_units(
    log: RawLog, intervals: Array, flags: dict[str, str], notes: list[str]
) -> dict[str, str]:
    """Return the unit of each quantity, or raise `FileError` if the log leaves one ambiguous.

    `intervals` are the (T,) sample intervals in the stamps' own unit. `flags` are the units that
    the user gave, by quantity.
    """
    evidence = UnitEvidence(log, intervals)
    units = log.units | flags
    if "time" not in units:
        units["time"] = _infer_time(log, evidence, units.get("gyro"), notes)
    elif "time" not in flags:
        clock.check_stated_unit(units["time"], intervals)

    device = log.devices["gyro"]
    if "gyro" in units:
        if problem := _gyro_unit_problem(evidence, units["time"], units["gyro"]):
            _refuse_or_warn(problem, "gyro", "--gyro-unit", units, flags, notes)
    elif device.gyro and not _gyro_unit_problem(evidence, units["time"], device.gyro):
        units["gyro"] = device.gyro
        notes.append(f"took the gyro to be in {device.gyro}, as {device.name} gives it")
    else:
        units["gyro"] = _infer_gyro(evidence, units["time"], notes)

    readings = log.values["accelerometer"]
    low, median, high = np.percentile(measured_norms(readings), [25, 50, 75])

    def gravity_size() -> float:
        # A log with gravity taken out may read about 1 m/s², but neither steadily nor on average.
        is_steady = high - low < 0.2 * median
        return (
            median if is_steady else evidence.integrated_fit(units["time"], units["gyro"]).gravity
        )

    if "accelerometer" not in units:
        units["accelerometer"] = _infer_accelerometer(gravity_size(), _are_counts(readings), notes)
        return units
    in_g = unit_size("accelerometer", units["accelerometer"]) / GRAVITY
    problem = f"it then typically reads {median * in_g:.3g} times gravity, which it must include"
    if not 0.35 < median * in_g < 4:
        _refuse_or_warn(problem, "accelerometer", "--accel-unit", units, flags, notes)
    elif not (0.7 < median * in_g < 1.4 or 0.7 < gravity_size() * in_g < 1.4):
        notes.append(f"warning: read the accelerometer in {units['accelerometer']}, but {problem}")
    return units


def _refuse_or_warn(
    problem: str,
    quantity: str,
    flag: str,
    units: dict[str, str],
    flags: dict[str, str],
    notes: list[str],
) -> None:
    """Refuse an implausible unit from the file, or only warn if it came from the user's flag."""
    unit = units[quantity]
    if quantity not in flags:
        raise FileError(
            f"the file gives the {quantity} in {unit}, but {problem}; settle it with {flag}"
        )
    notes.append(f"warning: read the {quantity} in {unit} as {flag} says, but {problem}")


def _infer_time(
    log: RawLog, evidence: UnitEvidence, gyro_unit: str | None, notes: list[str]
) -> str:
    """Infer the unit of the time stamps from their size, or else from the motion."""
    units, reason = clock.plausible_units(log, evidence.intervals)
    step = median_interval(evidence.intervals)
    if not reason:
        gyro_units = (gyro_unit,) if gyro_unit else GYRO_UNITS
        confirmed = [
            t for t in units if any(evidence.confirms_integrated(t, g) for g in gyro_units)
        ]
        if len(confirmed) != 1:
            options = [f"{unit} ({1 / (step * unit_size('time', unit)):.4g} Hz)" for unit in units]
            options += ["s (1 Hz)", "a count of samples"] if step == 1 else []
            raise FileError(
                f"the time stamps have no unit and step by {step:.6g}, which could be "
                f"{' or '.join(options)}; give --time-unit, or --rate HZ"
            )
        units, reason = confirmed, f"the gyro then explains the turning of {evidence.sensor_names}"
    rate = f" ({1 / (step * unit_size('time', units[0])):.4g} Hz)" if step else ""
    notes.append(f"took time to be in {units[0]}{rate}: {reason} (--time-unit overrides)")
    return units[0]


def _infer_gyro(evidence: UnitEvidence, time_unit: str, notes: list[str]) -> str:
    """Infer the gyro's unit, and add a note with the reason."""
    unit, reason = _gyro_unit_from_rotation(evidence, time_unit) or _gyro_unit_from_magnitude(
        evidence, time_unit
    )
    notes.append(f"took the gyro to be in {unit}: {reason} (--gyro-unit overrides)")
    return unit


def _gyro_unit_from_rotation(evidence: UnitEvidence, time_unit: str) -> tuple[str, str] | None:
    """Return the gyro's unit and a reason, if the rotation of gravity or the field shows it."""
    explains = f"it then explains the turning of {evidence.sensor_names}"
    for test in (evidence.confirms_linearized, evidence.confirms_integrated):
        confirmed = [unit for unit in GYRO_UNITS if test(time_unit, unit)]
        if len(confirmed) == 1:
            return confirmed[0], explains
        if confirmed:
            raise _ambiguous_gyro_error(evidence)
    for unit in GYRO_UNITS:
        if evidence.fits_other_axes(time_unit, unit):
            return unit, f"{explains}, though with other axes"
    if not (scale := evidence.estimate_scale(time_unit)):
        return None
    counts, residual = scale
    nearest = _GYRO_COUNTS[np.abs(np.log(_GYRO_COUNTS / counts)).argmin()]
    if _are_counts(evidence.gyro) and residual < 0.25 and abs(nearest / counts - 1) < 0.04:
        return count_unit("deg/s", nearest), f"{explains}, and gyros count in such steps"
    raise FileError(
        f"the gyro has no unit, and explains the turning of {evidence.sensor_names} only at about "
        f"{counts:.4g} to a deg/s; give its scale, as in --gyro-unit deg/s/{counts:.4g}, or check "
        "the time's unit or rate"
    )


def _gyro_unit_from_magnitude(evidence: UnitEvidence, time_unit: str) -> tuple[str, str]:
    """Return the gyro's unit and a reason, from the size of its readings and of its noise."""
    radians, degrees = (evidence.integrated_fit(time_unit, unit) for unit in GYRO_UNITS)
    peak_rate, rms_rate, noise = evidence.peak_rate, evidence.rms_rate, evidence.noise()
    if rms_rate < _MAX_BIAS and noise < _MAX_NOISE:
        unit = "rad/s"
        reason = f"it hardly moves, and {rms_rate:.2g} is the size of a bias in rad/s"
    elif peak_rate < 4 and 2e-4 < noise < _MAX_NOISE and _agrees_with_gravity(radians, rms_rate):
        # Turning about the vertical, which gravity cannot see.
        unit = "rad/s"
        reason = f"that agrees with gravity, and its noise of {noise:.2g} is too low for deg/s"
    elif evidence.suggests_radians(time_unit):
        unit, reason = "rad/s", "the tilting that it then reports agrees with gravity"
    elif peak_rate < 1.5 and evidence.vibration() > 0.05 and radians.drift < _MAX_BIAS:
        # A hovering drone tilts without gravity showing it, but a motor shakes its gyro too.
        unit = "rad/s"
        reason = f"a body that vibrates this much turns faster than {peak_rate:.2g} deg/s"
    elif MAX_GYRO_RATE < peak_rate < np.degrees(MAX_GYRO_RATE) and _agrees_with_gravity(
        degrees, np.radians(rms_rate)
    ):
        unit = "deg/s"
        reason = f"that agrees with gravity, and {peak_rate:.4g} is too fast for rad/s"
    else:
        raise _ambiguous_gyro_error(evidence)
    return unit, reason


def _agrees_with_gravity(fit: IntegratedFit, rate: float) -> bool:
    """Tell whether a gyro that typically reads `rate` (rad/s) does not contradict gravity."""
    return fit.worst_residual < MAX_TOLERATED_RESIDUAL or fit.drift < min(0.25 * rate, _MAX_BIAS)


def _ambiguous_gyro_error(evidence: UnitEvidence) -> FileError:
    return FileError(
        f"the gyro has no unit, and the turning of {evidence.sensor_names} does not settle whether "
        f"readings of up to {evidence.peak_rate:.3g} are rad/s or deg/s; give --gyro-unit rad/s or "
        "--gyro-unit deg/s, or for raw counts their scale, as in --gyro-unit deg/s/16.4"
    )


def _gyro_unit_problem(evidence: UnitEvidence, time_unit: str, unit: str) -> str | None:
    """Return why `unit` cannot be the gyro's unit, or None if it is plausible."""
    tests = (
        evidence.confirms_linearized,
        evidence.keeps_gravity_still,
        evidence.confirms_integrated,
        evidence.fits_other_axes,
    )
    if any(test(time_unit, unit) for test in tests):
        return None
    for other in GYRO_UNITS:
        if evidence.confirms_integrated(time_unit, other):
            return f"it explains the turning of {evidence.sensor_names} only as {other}"
    if unit != "rad/s" and evidence.rms_rate > _MAX_BIAS and evidence.suggests_radians(time_unit):
        return "its tilting agrees with gravity when read as rad/s"
    if evidence.peak_rate * unit_size("gyro", unit) > MAX_GYRO_RATE:
        return f"readings of {evidence.peak_rate:.4g} {unit} are past the range of common gyros"
    return None


def _infer_accelerometer(gravity_size: float, are_counts: bool, notes: list[str]) -> str:
    """Infer the accelerometer's unit from the size of gravity in the file's numbers."""
    units = [
        u
        for u in ("m/s2", "g", "mg")
        if 0.7 < gravity_size * unit_size("accelerometer", u) / GRAVITY < 1.4
    ]
    # Converters count in powers of two.
    if (
        are_counts
        and gravity_size > 50
        and abs(gravity_size / (power := 2 ** round(np.log2(gravity_size))) - 1) < 0.15
    ):
        units.append(count_unit("g", power))
    if units:
        notes.append(
            f"took the accelerometer to be in {units[0]}: gravity reads {gravity_size:.4g} "
            "(--accel-unit overrides)"
        )
        return units[0]
    advice = (
        f"for raw counts give their scale, as in --accel-unit g/{gravity_size:.0f}"
        if gravity_size > 20
        else "it must include gravity, or have gravity in columns of its own; if it does, give "
        "--accel-unit"
    )
    raise FileError(
        f"the accelerometer has no unit, and gravity reads {gravity_size:.4g}, neither 9.81 "
        f"(m/s2) nor 1 (g); {advice}"
    )


def _are_counts(readings: Array) -> bool:
    """Tell whether most readings are whole numbers. Some may have been interpolated."""
    first_rows = readings[:2000]
    return bool(np.mean(first_rows == first_rows.round()) > 0.5 * np.isfinite(first_rows).mean())
