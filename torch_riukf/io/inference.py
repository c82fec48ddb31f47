"""Settles a log's units. A flag is obeyed, a header is checked, and the rest needs evidence."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from torch_riukf.io import clock
from torch_riukf.io.errors import FileError
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.strapdown import Fit, fit
from torch_riukf.io.units import GRAVITY, size

_CONFIRMED = 0.5  # A unit is confirmed when it leaves at most this share of the turning,
_SUGGESTED = 0.8  # suggested up to this,
_TOLERATED = 1.5  # and refuted when it leaves more than this.
_FASTEST = 70.0  # rad/s, the 4000 deg/s of the widest common gyros
_STILL = 0.1  # rad/s; more than the bias of a gyro, and in deg/s less than bias and noise
_QUIET = 0.02  # rad/s; likewise for the noise of one axis alone
_GYRO_UNITS = ("rad/s", "deg/s")


class Motion:
    """The evidence in a log's sensors, worked out once for each pair of units."""

    def __init__(self, log: RawLog, steps: Array) -> None:
        self.gyro, self.steps = log.values["gyro"], steps
        self.directions = [
            log.values[name] for name in ("accelerometer", "magnetometer") if name in log.values
        ]
        self.sensors = "gravity and field" if len(self.directions) > 1 else "gravity"
        speeds = _lengths(self.gyro)
        self.peak = float(np.percentile(speeds, 99.5))
        self.typical = float(np.sqrt(np.mean(speeds**2)))
        self._fits: dict[tuple[str, str], Fit] = {}

    def fit(self, time_unit: str, gyro_unit: str) -> Fit:
        key = time_unit, gyro_unit
        if key not in self._fits:
            dt = self.steps * size("time", time_unit)
            self._fits[key] = fit(self.gyro, size("gyro", gyro_unit), dt, self.directions)
        return self._fits[key]

    def confirms(self, time_unit: str, gyro_unit: str) -> bool:
        possible = self.peak * size("gyro", gyro_unit) < 5 * _FASTEST
        return possible and self.fit(time_unit, gyro_unit).unexplained < _CONFIRMED

    def noise(self) -> float:
        """The white noise of the quietest axis, from second differences, in the gyro's unit."""
        if len(self.gyro) < 3:
            return 0.0
        bends = np.abs(np.diff(self.gyro[:100_000], n=2, axis=0))
        return float(np.mean(bends, axis=0).min()) / np.sqrt(12 / np.pi)

    def suggests_radians(self, time_unit: str) -> bool:
        """Weaker evidence, for a body shaken too hard for gravity to show its turns one by one."""
        radians, degrees = (self.fit(time_unit, unit) for unit in _GYRO_UNITS)
        if self.peak > _FASTEST / 2:
            return False
        # Turns this wide would have blurred the mean of gravity, had they been false.
        if radians.gravity > max(1.25 * radians.blurred, 0.7 * degrees.gravity):
            return True
        if radians.worst > _TOLERATED:
            return False
        if radians.unexplained < _SUGGESTED:
            return True
        # Tilting 57 times too large would stand out against the shaking, the more so given time.
        interval = clock.usual(self.steps) * size("time", time_unit)
        if radians.drift > (1.0 if interval * len(self.gyro) > 2.9 else 0.35):
            return False
        up = np.nanmean(self.directions[0], axis=0)
        level = np.cross(self.gyro - self.gyro.mean(axis=0), up / (np.linalg.norm(up) or 1.0))
        level = uniform_filter1d(level, max(1, round(0.1 / interval)), axis=0)  # less vibration
        tilting = np.sqrt(np.mean(_lengths(level) ** 2))
        return tilting > max(self.typical / 4, 4 * self.noise())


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

    if "gyro" not in units:
        units["gyro"] = _infer_gyro(motion, units["time"], notes)
    elif doubt := _doubt_gyro(motion, units["time"], units["gyro"]):
        _object(doubt, "gyro", "--gyro-unit", units, flags, notes)

    strength = _lengths(log.values["accelerometer"])
    if "accelerometer" not in units:
        gravity = motion.fit(units["time"], units["gyro"]).gravity
        units["accelerometer"] = _infer_accelerometer(strength, gravity, notes)
    elif (
        not 0.35
        < (g := np.median(strength) * size("accelerometer", units["accelerometer"]) / GRAVITY)
        < 4
    ):
        doubt = f"it then typically reads {g:.3g} times gravity, which it must include"
        _object(doubt, "accelerometer", "--accel-unit", units, flags, notes)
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
        gyro_units = (gyro_unit,) if gyro_unit else _GYRO_UNITS
        confirmed = [t for t in units if any(motion.confirms(t, g) for g in gyro_units)]
        if len(confirmed) != 1:
            options = [f"{unit} ({1 / (step * size('time', unit)):.4g} Hz)" for unit in units]
            options += ["s (1 Hz)", "a count of samples"] if step == 1 else []
            raise FileError(
                f"the time stamps have no unit and step by {step:.6g}, which could be "
                f"{' or '.join(options)}; give --time-unit, or --rate HZ"
            )
        units, reason = confirmed, f"the gyro then explains the turning of {motion.sensors}"
    rate = f" ({1 / (step * size('time', units[0])):.4g} Hz)" if step else ""
    notes.append(f"took time to be in {units[0]}{rate}: {reason} (--time-unit overrides)")
    return units[0]


def _infer_gyro(motion: Motion, time_unit: str, notes: list[str]) -> str:
    confirmed = [unit for unit in _GYRO_UNITS if motion.confirms(time_unit, unit)]
    radians, degrees = (motion.fit(time_unit, unit) for unit in _GYRO_UNITS)
    peak, typical, noise = motion.peak, motion.typical, motion.noise()
    if len(confirmed) == 1:
        unit, reason = confirmed[0], f"it then explains the turning of {motion.sensors}"
    elif confirmed:
        raise _ambiguous_gyro(motion)
    elif typical < _STILL and noise < _QUIET:
        unit, reason = "rad/s", f"it hardly moves, and {typical:.2g} is the size of a bias in rad/s"
    elif peak < 4 and 2e-4 < noise < _QUIET and _agrees(radians, typical):
        # Turning about the vertical, which gravity cannot see.
        unit = "rad/s"
        reason = f"that agrees with gravity, and its noise of {noise:.2g} is too low for deg/s"
    elif motion.suggests_radians(time_unit):
        unit, reason = "rad/s", "the tilting that it then reports agrees with gravity"
    elif _FASTEST < peak < np.degrees(_FASTEST) and _agrees(degrees, np.radians(typical)):
        unit, reason = "deg/s", f"that agrees with gravity, and {peak:.4g} is too fast for rad/s"
    else:
        raise _ambiguous_gyro(motion)
    notes.append(f"took the gyro to be in {unit}: {reason} (--gyro-unit overrides)")
    return unit


def _agrees(fit: Fit, rate: float) -> bool:
    """Whether a gyro that typically reads `rate` (rad/s) at least does not contradict gravity."""
    return fit.worst < _TOLERATED or fit.drift < min(0.25 * rate, _STILL)


def _ambiguous_gyro(motion: Motion) -> FileError:
    return FileError(
        f"the gyro has no unit, and the turning of {motion.sensors} does not settle whether "
        f"readings of up to {motion.peak:.3g} are rad/s or deg/s; give --gyro-unit rad/s or "
        "--gyro-unit deg/s (raw counts must be scaled first)"
    )


def _doubt_gyro(motion: Motion, time_unit: str, unit: str) -> str | None:
    if motion.confirms(time_unit, unit):
        return None
    for other in _GYRO_UNITS:
        if motion.confirms(time_unit, other):
            return f"it explains the turning of {motion.sensors} only as {other}"
    if unit != "rad/s" and motion.typical > _STILL and motion.suggests_radians(time_unit):
        return "its tilting agrees with gravity when read as rad/s"
    if motion.peak * size("gyro", unit) > _FASTEST:
        return f"readings of {motion.peak:.4g} {unit} are past the range of common gyros"
    return None


def _infer_accelerometer(strength: Array, gravity: float, notes: list[str]) -> str:
    """`strength` is |a| sample by sample, and `gravity` what remains of it on averaging."""
    low, median, high = np.percentile(strength, [25, 50, 75])
    # A log with gravity taken out may well read about 1 m/s², but neither steadily nor on average.
    level = median if high - low < 0.2 * median else gravity
    for unit in ("m/s2", "g", "mg"):
        if 0.7 < level * size("accelerometer", unit) / GRAVITY < 1.4:
            notes.append(
                f"took the accelerometer to be in {unit}: gravity reads {level:.3g} "
                "(--accel-unit overrides)"
            )
            return unit
    raise FileError(
        f"the accelerometer has no unit, and gravity reads {level:.3g}, neither 9.81 (m/s2) nor "
        "1 (g); give --accel-unit (it must include gravity, and raw counts must be scaled first)"
    )


def _lengths(vectors: Array) -> Array:
    """The lengths of the rows that were measured."""
    lengths = np.sqrt(np.einsum("ti,ti->t", vectors, vectors))
    return lengths[~np.isnan(lengths)]
