"""Tests candidate units of a log's gyro and clock against the motion that the log shows."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from torch_riukf.imu.gyro_fit.integrated import IntegratedFit, fit_integrated
from torch_riukf.imu.gyro_fit.linearized import LinearizedFit
from torch_riukf.imu.mismatch import find_mismatch
from torch_riukf.imu.samples import median_interval, row_norms
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.units import unit_size

_MAX_CONFIRMED_RESIDUAL = 0.5  # A unit is confirmed when it has at most this relative residual,
_MAX_SUGGESTED_RESIDUAL = 0.8  # suggested up to this,
MAX_TOLERATED_RESIDUAL = 1.5  # and refuted above this.
MAX_GYRO_RATE = 70.0  # rad/s, the 4000 deg/s of the widest common gyros
GYRO_UNITS = ("rad/s", "deg/s")


class UnitEvidence:
    """The tests of a pair of units, with each fit of the gyro computed only once.

    Attributes:
        intervals: (T,) sample intervals, in the stamps' own unit.
        directions: The (T, 3) accelerometer, and the magnetometer if there is one.
        sensor_names: What to call those in a message.
        peak_rate, rms_rate: The gyro's 99.5th percentile and root mean square, in its own unit.
    """

    def __init__(self, log: RawLog, intervals: Array) -> None:
        self.gyro, self.intervals = log.values["gyro"], intervals
        self.directions = [
            log.values[name] for name in ("accelerometer", "magnetometer") if name in log.values
        ]
        self.sensor_names = "gravity and field" if len(self.directions) > 1 else "gravity"
        speeds = measured_norms(self.gyro)
        self.peak_rate = float(np.percentile(speeds, 99.5))
        self.rms_rate = float(np.sqrt(np.mean(speeds**2)))
        self._integrated_fits: dict[tuple[str, str], IntegratedFit] = {}
        self._linearized_fits: dict[str, list[LinearizedFit]] = {}

    def linearized_fits(self, time_unit: str) -> list[LinearizedFit]:
        """Return the linearised fit of the gyro to each of `directions`."""
        if time_unit not in self._linearized_fits:
            dt = self.intervals * unit_size("time", time_unit)
            self._linearized_fits[time_unit] = [
                LinearizedFit(self.gyro, dt, v) for v in self.directions
            ]
        return self._linearized_fits[time_unit]

    def fits_other_axes(self, time_unit: str, gyro_unit: str) -> bool:
        """Tell whether the units fit once the axes are corrected. Later fits use those axes."""
        if self.peak_rate * unit_size("gyro", gyro_unit) > MAX_GYRO_RATE:
            return False
        gravity, *field = self.linearized_fits(time_unit)
        mismatch = find_mismatch(gravity, next(iter(field), None), unit_size("gyro", gyro_unit))
        if mismatch.gyro:
            self.gyro = self.gyro @ mismatch.gyro.mapping.T
            self._integrated_fits, self._linearized_fits = {}, {}
        return bool(mismatch.gyro or mismatch.field)

    def estimate_scale(self, time_unit: str) -> tuple[float, float] | None:
        """Return the gyro's counts per deg/s and the fit's residual, or None if it is unclear."""
        gravity, *field = self.linearized_fits(time_unit)
        scale, residual = gravity.best_scale()
        # Acceleration and hard iron both change the seeming size of a turn, but not alike.
        field_agrees = any(0.9 * scale < other.best_scale()[0] < 1.1 * scale for other in field)
        return (
            (np.radians(1) / scale, residual)
            if residual < 0.45 and (gravity.has_steady_length or field_agrees)
            else None
        )

    def integrated_fit(self, time_unit: str, gyro_unit: str) -> IntegratedFit:
        """Return the fit of the integrated gyro to `directions`, with these units."""
        key = time_unit, gyro_unit
        if key not in self._integrated_fits:
            dt = self.intervals * unit_size("time", time_unit)
            self._integrated_fits[key] = fit_integrated(
                self.gyro, unit_size("gyro", gyro_unit), dt, self.directions
            )
        return self._integrated_fits[key]

    def confirms_integrated(self, time_unit: str, gyro_unit: str) -> bool:
        """Tell whether the integrated gyro explains the rotation, with these units."""
        is_possible = self.peak_rate * unit_size("gyro", gyro_unit) < 5 * MAX_GYRO_RATE
        return (
            is_possible
            and self.integrated_fit(time_unit, gyro_unit).residual < _MAX_CONFIRMED_RESIDUAL
        )

    def confirms_linearized(self, time_unit: str, gyro_unit: str) -> bool:
        """Tell the same by the linearised fit, which is much quicker but passes fewer logs."""
        return any(
            each.fits(unit_size("gyro", gyro_unit)) for each in self.linearized_fits(time_unit)
        )

    def keeps_gravity_still(self, time_unit: str, gyro_unit: str) -> bool:
        """Tell whether gravity stays still in the world frame during fast motion.

        This is a quick test: a unit 57 times too large would scatter gravity.
        """
        scale = unit_size("gyro", gyro_unit)
        if len(self.directions) > 1 or self.rms_rate * scale < 0.3 or self.peak_rate * scale > 35:
            return False
        return bool(
            self.linearized_fits(time_unit)[0].world_drift(scale * np.eye(3)[None])
            < min(0.3, self.rms_rate * scale / 5)
        )

    def noise(self) -> float:
        """Estimate the white noise of the gyro's quietest axis, in the gyro's own unit."""
        if len(self.gyro) < 3:
            return 0.0
        second_differences = np.abs(np.diff(self.gyro[:100_000], n=2, axis=0))
        return float(np.mean(second_differences, axis=0).min()) / np.sqrt(12 / np.pi)

    def vibration(self) -> float:
        """Return the accelerometer's mean second difference, relative to its mean reading."""
        force = self.directions[0][:100_000]
        force = force[np.isfinite(force[:, 0])]
        if len(force) < 3:
            return 0.0
        return float(np.abs(np.diff(force, n=2, axis=0)).mean() / measured_norms(force).mean())

    def suggests_radians(self, time_unit: str) -> bool:
        """Tell whether weaker evidence favours rad/s.

        This is for a body that is shaken too hard for gravity to show each rotation.
        """
        radians, degrees = (self.integrated_fit(time_unit, unit) for unit in GYRO_UNITS)
        if self.peak_rate > MAX_GYRO_RATE / 2:
            return False
        # Turns this wide would have blurred the mean of gravity, had they been false.
        if radians.gravity > max(1.25 * radians.gravity_if_static, 0.7 * degrees.gravity):
            return True
        if radians.worst_residual > MAX_TOLERATED_RESIDUAL:
            return False
        if radians.residual < _MAX_SUGGESTED_RESIDUAL:
            return True
        # Tilting 57 times too large would stand out against the shaking, the more so given time.
        interval = median_interval(self.intervals) * unit_size("time", time_unit)
        if radians.drift > (1.0 if interval * len(self.gyro) > 2.9 else 0.35):
            return False
        up = np.nanmean(self.directions[0], axis=0)
        horizontal = np.cross(self.gyro - self.gyro.mean(axis=0), up / (np.linalg.norm(up) or 1.0))
        # Averaging removes vibration.
        horizontal = uniform_filter1d(horizontal, max(1, round(0.1 / interval)), axis=0)
        tilt_rate = np.sqrt(np.mean(measured_norms(horizontal) ** 2))
        return tilt_rate > max(self.rms_rate / 4, 4 * self.noise())


def measured_norms(vectors: Array) -> Array:
    """Return the lengths of the rows of (T, 3) `vectors` that hold no NaN."""
    lengths = row_norms(vectors)
    return lengths[~np.isnan(lengths)]
