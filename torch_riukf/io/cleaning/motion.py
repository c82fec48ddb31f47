"""What the motion in a log says about the units of its gyro and its clock."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from torch_riukf.imu import axes
from torch_riukf.imu.turning import Turning
from torch_riukf.io.cleaning import clock
from torch_riukf.io.cleaning.strapdown import Fit, fit
from torch_riukf.io.recording import Array, RawLog
from torch_riukf.io.units import unit_size

_CONFIRMED = 0.5  # A unit is confirmed when it leaves at most this share of the turning,
_SUGGESTED = 0.8  # suggested up to this,
TOLERATED = 1.5  # and refuted when it leaves more than this.
FASTEST = 70.0  # rad/s, the 4000 deg/s of the widest common gyros
GYRO_UNITS = ("rad/s", "deg/s")


class Motion:
    """The evidence in a log's sensors, worked out once for each pair of units."""

    def __init__(self, log: RawLog, steps: Array) -> None:
        self.gyro, self.steps = log.values["gyro"], steps
        self.directions = [
            log.values[name] for name in ("accelerometer", "magnetometer") if name in log.values
        ]
        self.sensors = "gravity and field" if len(self.directions) > 1 else "gravity"
        speeds = lengths_of(self.gyro)
        self.peak = float(np.percentile(speeds, 99.5))
        self.typical = float(np.sqrt(np.mean(speeds**2)))
        self._fits: dict[tuple[str, str], Fit] = {}
        self._turnings: dict[str, list[Turning]] = {}

    def turnings(self, time_unit: str) -> list[Turning]:
        if time_unit not in self._turnings:
            dt = self.steps * unit_size("time", time_unit)
            self._turnings[time_unit] = [Turning(self.gyro, dt, v) for v in self.directions]
        return self._turnings[time_unit]

    def fits_other_axes(self, time_unit: str, gyro_unit: str) -> bool:
        """Whether the unit is right once the axes are mended. Later fits then use those axes."""
        if self.peak * unit_size("gyro", gyro_unit) > FASTEST:
            return False
        gravity, *field = self.turnings(time_unit)
        found = axes.find_disagreement(
            gravity, next(iter(field), None), unit_size("gyro", gyro_unit)
        )
        if found.gyro:
            self.gyro, self._fits, self._turnings = self.gyro @ found.gyro.mapping.T, {}, {}
        return bool(found.gyro or found.field)

    def clear_scale(self, time_unit: str) -> tuple[float, float] | None:
        """Counts to a degree a second, and the share left, if the turning clearly shows a scale."""
        gravity, *field = self.turnings(time_unit)
        scale, share = gravity.best_scale()
        # Acceleration and hard iron both change the seeming size of a turn, but not alike.
        backed = any(0.9 * scale < other.best_scale()[0] < 1.1 * scale for other in field)
        return (
            (np.radians(1) / scale, share)
            if share < 0.45 and (gravity.is_steady or backed)
            else None
        )

    def fit(self, time_unit: str, gyro_unit: str) -> Fit:
        key = time_unit, gyro_unit
        if key not in self._fits:
            dt = self.steps * unit_size("time", time_unit)
            self._fits[key] = fit(self.gyro, unit_size("gyro", gyro_unit), dt, self.directions)
        return self._fits[key]

    def confirms(self, time_unit: str, gyro_unit: str) -> bool:
        possible = self.peak * unit_size("gyro", gyro_unit) < 5 * FASTEST
        return possible and self.fit(time_unit, gyro_unit).unexplained < _CONFIRMED

    def clearly_confirms(self, time_unit: str, gyro_unit: str) -> bool:
        """A test that is much quicker than `confirms`, and that fewer logs pass."""
        return any(each.fits(unit_size("gyro", gyro_unit)) for each in self.turnings(time_unit))

    def keeps_gravity_still(self, time_unit: str, gyro_unit: str) -> bool:
        """A quick test for brisk motion, where a unit 57 times too large would scatter gravity."""
        scale = unit_size("gyro", gyro_unit)
        if len(self.directions) > 1 or self.typical * scale < 0.3 or self.peak * scale > 35:
            return False
        return bool(
            self.turnings(time_unit)[0].wander(scale * np.eye(3)[None])
            < min(0.3, self.typical * scale / 5)
        )

    def noise(self) -> float:
        """The white noise of the quietest axis, from second differences, in the gyro's unit."""
        if len(self.gyro) < 3:
            return 0.0
        bends = np.abs(np.diff(self.gyro[:100_000], n=2, axis=0))
        return float(np.mean(bends, axis=0).min()) / np.sqrt(12 / np.pi)

    def vibration(self) -> float:
        """The accelerometer's mean second difference, as a share of its mean reading."""
        force = self.directions[0][:100_000]
        force = force[np.isfinite(force[:, 0])]
        if len(force) < 3:
            return 0.0
        return float(np.abs(np.diff(force, n=2, axis=0)).mean() / lengths_of(force).mean())

    def suggests_radians(self, time_unit: str) -> bool:
        """Weaker evidence, for a body shaken too hard for gravity to show its turns one by one."""
        radians, degrees = (self.fit(time_unit, unit) for unit in GYRO_UNITS)
        if self.peak > FASTEST / 2:
            return False
        # Turns this wide would have blurred the mean of gravity, had they been false.
        if radians.gravity > max(1.25 * radians.blurred, 0.7 * degrees.gravity):
            return True
        if radians.worst > TOLERATED:
            return False
        if radians.unexplained < _SUGGESTED:
            return True
        # Tilting 57 times too large would stand out against the shaking, the more so given time.
        interval = clock.usual(self.steps) * unit_size("time", time_unit)
        if radians.drift > (1.0 if interval * len(self.gyro) > 2.9 else 0.35):
            return False
        up = np.nanmean(self.directions[0], axis=0)
        level = np.cross(self.gyro - self.gyro.mean(axis=0), up / (np.linalg.norm(up) or 1.0))
        level = uniform_filter1d(level, max(1, round(0.1 / interval)), axis=0)  # less vibration
        tilting = np.sqrt(np.mean(lengths_of(level) ** 2))
        return tilting > max(self.typical / 4, 4 * self.noise())


def lengths_of(vectors: Array) -> Array:
    """The lengths of the rows that were measured."""
    lengths = np.sqrt(np.einsum("ti,ti->t", vectors, vectors))
    return lengths[~np.isnan(lengths)]
