"""Settles a log's units. A flag is obeyed, a header is checked, and the rest needs evidence."""

import numpy as np

from torch_riukf.io.cleaning import clock
from torch_riukf.io.cleaning.motion import FASTEST, GYRO_UNITS, TOLERATED, Motion, lengths_of
from torch_riukf.io.cleaning.strapdown import Fit
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.units import GRAVITY, count_unit, unit_size
from torch_riukf.tables.errors import FileError

_STILL = 0.1  # rad/s; more than the bias of a gyro, and in deg/s less than bias and noise
_QUIET = 0.02  # rad/s; likewise for the noise of one axis alone
# Counts to a degree a second, of the InvenSense, Bosch and ST gyros in common use.
_GYRO_COUNTS = np.array([14.2857, 16.4, 28.5714, 32.8, 57.1429, 65.5, 114.286, 131, 228.571, 262.4])


def settle_units(
    log: RawLog, steps: Array, flags: dict[str, str], notes: list[str]
) -> dict[str, str]:
    """The unit of each quantity. `steps` are the sample intervals in the stamps' own unit."""
    motion = Motion(log, steps)
    units = log.units | flags
    if "time" not in units:
        units["time"] = _infer_time(log, motion, units.get("gyro"), notes)
    elif "time" not in flags:
        clock.check_stated_unit(units["time"], steps)

    device = log.devices["gyro"]
    if "gyro" in units:
        if doubt := _doubt_gyro(motion, units["time"], units["gyro"]):
            _object(doubt, "gyro", "--gyro-unit", units, flags, notes)
    elif device.gyro and not _doubt_gyro(motion, units["time"], device.gyro):
        units["gyro"] = device.gyro
        notes.append(f"took the gyro to be in {device.gyro}, as {device.name} gives it")
    else:
        units["gyro"] = _infer_gyro(motion, units["time"], notes)

    readings = log.values["accelerometer"]
    low, median, high = np.percentile(lengths_of(readings), [25, 50, 75])

    def level() -> float:
        # A log with gravity taken out may read about 1 m/s², but neither steadily nor on average.
        steady = high - low < 0.2 * median
        return median if steady else motion.fit(units["time"], units["gyro"]).gravity

    if "accelerometer" not in units:
        units["accelerometer"] = _infer_accelerometer(level(), _are_counts(readings), notes)
        return units
    in_g = unit_size("accelerometer", units["accelerometer"]) / GRAVITY
    doubt = f"it then typically reads {median * in_g:.3g} times gravity, which it must include"
    if not 0.35 < median * in_g < 4:
        _object(doubt, "accelerometer", "--accel-unit", units, flags, notes)
    elif not (0.7 < median * in_g < 1.4 or 0.7 < level() * in_g < 1.4):
        notes.append(f"warning: read the accelerometer in {units['accelerometer']}, but {doubt}")
    return units


def _object(
    doubt: str,
    quantity: str,
    flag: str,
    units: dict[str, str],
    flags: dict[str, str],
    notes: list[str],
) -> None:
    unit = units[quantity]
    if quantity not in flags:
        raise FileError(
            f"the file gives the {quantity} in {unit}, but {doubt}; settle it with {flag}"
        )
    notes.append(f"warning: read the {quantity} in {unit} as {flag} says, but {doubt}")


def _infer_time(log: RawLog, motion: Motion, gyro_unit: str | None, notes: list[str]) -> str:
    units, reason = clock.plausible_units(log, motion.steps)
    step = clock.usual(motion.steps)
    if not reason:
        gyro_units = (gyro_unit,) if gyro_unit else GYRO_UNITS
        confirmed = [t for t in units if any(motion.confirms(t, g) for g in gyro_units)]
        if len(confirmed) != 1:
            options = [f"{unit} ({1 / (step * unit_size('time', unit)):.4g} Hz)" for unit in units]
            options += ["s (1 Hz)", "a count of samples"] if step == 1 else []
            raise FileError(
                f"the time stamps have no unit and step by {step:.6g}, which could be "
                f"{' or '.join(options)}; give --time-unit, or --rate HZ"
            )
        units, reason = confirmed, f"the gyro then explains the turning of {motion.sensors}"
    rate = f" ({1 / (step * unit_size('time', units[0])):.4g} Hz)" if step else ""
    notes.append(f"took time to be in {units[0]}{rate}: {reason} (--time-unit overrides)")
    return units[0]


def _infer_gyro(motion: Motion, time_unit: str, notes: list[str]) -> str:
    unit, reason = _by_turning(motion, time_unit) or _by_size(motion, time_unit)
    notes.append(f"took the gyro to be in {unit}: {reason} (--gyro-unit overrides)")
    return unit


def _by_turning(motion: Motion, time_unit: str) -> tuple[str, str] | None:
    explains = f"it then explains the turning of {motion.sensors}"
    for test in (motion.clearly_confirms, motion.confirms):
        confirmed = [unit for unit in GYRO_UNITS if test(time_unit, unit)]
        if len(confirmed) == 1:
            return confirmed[0], explains
        if confirmed:
            raise _ambiguous_gyro(motion)
    for unit in GYRO_UNITS:
        if motion.fits_other_axes(time_unit, unit):
            return unit, f"{explains}, though with other axes"
    if not (found := motion.clear_scale(time_unit)):
        return None
    counts, share = found
    usual = _GYRO_COUNTS[np.abs(np.log(_GYRO_COUNTS / counts)).argmin()]
    if _are_counts(motion.gyro) and share < 0.25 and abs(usual / counts - 1) < 0.04:
        return count_unit("deg/s", usual), f"{explains}, and gyros count in such steps"
    raise FileError(
        f"the gyro has no unit, and explains the turning of {motion.sensors} only at about "
        f"{counts:.4g} to a deg/s; give its scale, as in --gyro-unit deg/s/{counts:.4g}, or check "
        "the time's unit or rate"
    )


def _by_size(motion: Motion, time_unit: str) -> tuple[str, str]:
    radians, degrees = (motion.fit(time_unit, unit) for unit in GYRO_UNITS)
    peak, typical, noise = motion.peak, motion.typical, motion.noise()
    if typical < _STILL and noise < _QUIET:
        unit, reason = "rad/s", f"it hardly moves, and {typical:.2g} is the size of a bias in rad/s"
    elif peak < 4 and 2e-4 < noise < _QUIET and _agrees(radians, typical):
        # Turning about the vertical, which gravity cannot see.
        unit = "rad/s"
        reason = f"that agrees with gravity, and its noise of {noise:.2g} is too low for deg/s"
    elif motion.suggests_radians(time_unit):
        unit, reason = "rad/s", "the tilting that it then reports agrees with gravity"
    elif peak < 1.5 and motion.vibration() > 0.05 and radians.drift < _STILL:
        # A hovering drone tilts without gravity showing it, but a motor shakes its gyro too.
        unit, reason = "rad/s", f"a body that vibrates this much turns faster than {peak:.2g} deg/s"
    elif FASTEST < peak < np.degrees(FASTEST) and _agrees(degrees, np.radians(typical)):
        unit, reason = "deg/s", f"that agrees with gravity, and {peak:.4g} is too fast for rad/s"
    else:
        raise _ambiguous_gyro(motion)
    return unit, reason


def _agrees(fit: Fit, rate: float) -> bool:
    """Whether a gyro that typically reads `rate` (rad/s) at least does not contradict gravity."""
    return fit.worst < TOLERATED or fit.drift < min(0.25 * rate, _STILL)


def _ambiguous_gyro(motion: Motion) -> FileError:
    return FileError(
        f"the gyro has no unit, and the turning of {motion.sensors} does not settle whether "
        f"readings of up to {motion.peak:.3g} are rad/s or deg/s; give --gyro-unit rad/s or "
        "--gyro-unit deg/s, or for raw counts their scale, as in --gyro-unit deg/s/16.4"
    )


def _doubt_gyro(motion: Motion, time_unit: str, unit: str) -> str | None:
    tests = (
        motion.clearly_confirms,
        motion.keeps_gravity_still,
        motion.confirms,
        motion.fits_other_axes,
    )
    if any(test(time_unit, unit) for test in tests):
        return None
    for other in GYRO_UNITS:
        if motion.confirms(time_unit, other):
            return f"it explains the turning of {motion.sensors} only as {other}"
    if unit != "rad/s" and motion.typical > _STILL and motion.suggests_radians(time_unit):
        return "its tilting agrees with gravity when read as rad/s"
    if motion.peak * unit_size("gyro", unit) > FASTEST:
        return f"readings of {motion.peak:.4g} {unit} are past the range of common gyros"
    return None


def _infer_accelerometer(level: float, counted: bool, notes: list[str]) -> str:
    """`level` is the size of gravity in the file's unit."""
    units = [
        u
        for u in ("m/s2", "g", "mg")
        if 0.7 < level * unit_size("accelerometer", u) / GRAVITY < 1.4
    ]
    # Converters count in powers of two.
    if counted and level > 50 and abs(level / (power := 2 ** round(np.log2(level))) - 1) < 0.15:
        units.append(count_unit("g", power))
    if units:
        notes.append(
            f"took the accelerometer to be in {units[0]}: gravity reads {level:.4g} "
            "(--accel-unit overrides)"
        )
        return units[0]
    advice = (
        f"for raw counts give their scale, as in --accel-unit g/{level:.0f}"
        if level > 20
        else "it must include gravity, or have gravity in columns of its own; if it does, give "
        "--accel-unit"
    )
    raise FileError(
        f"the accelerometer has no unit, and gravity reads {level:.4g}, neither 9.81 (m/s2) nor "
        f"1 (g); {advice}"
    )


def _are_counts(readings: Array) -> bool:
    """Whether most readings are whole numbers. Some may have been interpolated."""
    some = readings[:2000]
    return bool(np.mean(some == some.round()) > 0.5 * np.isfinite(some).mean())
