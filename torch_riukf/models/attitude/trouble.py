"""Sensor trouble in one log: what is said about it, and what it adds to the uncertainty."""

import numpy as np
from numpy.typing import NDArray

from torch_riukf.imu import axes
from torch_riukf.imu import saturation as stuck
from torch_riukf.models.attitude.survey import GRAVITY, Array, is_finite

_UNKNOWN = np.pi / np.sqrt(3)
_MOST_LOST = 0.5  # radians that one clip may add to the state; sigma points must not wrap
_RESTART = 0.5  # radians lost in a clip, from which the tilt is found afresh
_CHECKED_BLOCKS = 8  # over which the estimate is held against gravity
_ASTRAY = 0.6  # radians between the two; a hard-braking car shows less


class Trouble:
    """What is wrong with the readings, which are NaN where they were not measured.

    Attributes:
        messages: One sentence for each kind of trouble.
        gyro, force: The readings, with a guess at what clipping cut off.
        field: The magnetometer without its frozen readings, or None if it is of no use.
        lost_turn, lost_push: (T,) the variance that clipping adds at each sample, in rad² and
            (m/s)²; or None.
        spoiled: (n, 2) where a clip that loses the tilt begins, and where it has ended.
    """

    def __init__(self, dt: Array, gyro: Array, force: Array, field: Array | None) -> None:
        self.messages: list[str] = []
        self._time = np.cumsum(dt)
        self._floor = np.zeros(3)
        self._clips = self._find_clips("gyro", gyro, stuck.GYRO_RANGES)
        pushes = self._find_clips("accelerometer", force, stuck.ACCELEROMETER_RANGES)
        self.gyro, self.force = stuck.restore(gyro, self._clips), stuck.restore(force, pushes)
        self.lost_turn = _variances(self._clips, len(dt), _MOST_LOST)
        self.lost_push = _variances(pushes, len(dt), np.inf)
        self.spoiled = np.empty((0, 2), dtype=int)
        if severe := [clip for clip in self._clips if clip.lost > _RESTART]:
            mask = np.zeros(len(dt), dtype=bool)
            for clip in severe:
                mask[clip.begin : clip.end] = True
            self.spoiled = np.column_stack(stuck.runs(mask))

        if not np.isfinite(gyro).all():
            gyro = np.nan_to_num(gyro, posinf=0, neginf=0)
        if field is not None and (frozen := stuck.find_frozen(field, gyro, dt)).any():
            self.messages.append(stuck.describe_frozen(frozen, dt))
            field = np.where(frozen[:, None], np.nan, field)
        self.field = field
        self._compare(gyro, dt)

    def _find_clips(self, name: str, readings: Array, ranges: Array) -> list[stuck.Clip]:
        clips = stuck.find_clips(readings, self._time, ranges)
        if clips:
            limit = min(clip.limit for clip in clips)
            size = f"{np.degrees(limit):.0f}°/s" if name == "gyro" else f"{limit / GRAVITY:.1f} g"
            samples = len({row for clip in clips for row in range(clip.begin, clip.end)})
            self.messages.append(
                f"the {name} is clipped at {size} in {samples:,} samples, first "
                f"{self._time[clips[0].begin]:.2f} s into the log; std is wider after each clip, "
                "and a wider range would avoid it"
            )
        return clips

    def _compare(self, gyro: Array, dt: Array) -> None:
        found = axes.compare(gyro, stuck.distrust(dt, self._clips), self.force, self.field)
        if found.gyro or found.scale:
            cause = "axes or signs" if found.gyro else "the size of each turn"
            self.messages.append(
                f"the gyro and the accelerometer disagree on {cause}, so the estimates cannot be "
                "trusted, and std marks them as unknown"
            )
            self._floor[:] = _UNKNOWN
        elif found.field:
            self.messages.append(
                "the magnetometer's axes or signs disagree with the gyro's, so it is left out: "
                "the heading counts from the first sample, and std marks it as unknown"
            )
            self.field, self._floor[2] = None, _UNKNOWN

    def floor(self) -> Array | None:
        """(T, 3) the least standard deviations that the trouble allows, or None if it has none."""
        if not (len(self.spoiled) or self._floor.any()):
            return None
        floor = np.tile(self._floor, (len(self._time), 1))
        for clip in self._clips:
            rows = slice(clip.begin, clip.end)
            growth = np.linspace(0, min(clip.lost, _UNKNOWN), clip.end - clip.begin + 1)
            floor[rows] = np.maximum(floor[rows], growth[1:, None])
        return floor

    def check(self, quaternion: Array, first: NDArray[np.intp]) -> Array | None:
        """Hold the (T, 4) estimates against gravity, and give a `floor` where they are far off.

        A body's accelerations cancel over seconds, so its mean force must point up. This finds
        what no test of the readings did. `first` holds the first sample of each block.
        """
        if len(first) <= _CHECKED_BLOCKS or self._floor[0]:
            return None
        felt = is_finite(self.force)
        (x, y, z), (w, i, j, k) = np.where(felt, self.force.T, 0), quaternion.T
        a, b, c = 2 * (j * z - k * y), 2 * (k * x - i * z), 2 * (i * y - j * x)
        world = x + w * a + j * c - k * b, y + w * b + k * a - i * c, z + w * c + i * b - j * a
        # Each window ends before the block that it speaks for, so the result stays causal.
        east, north, up, counts = (
            np.convolve(
                np.add.reduceat(each, first, dtype=float), np.ones(_CHECKED_BLOCKS), "valid"
            )[:-1]
            for each in (*world, felt)
        )
        level = np.hypot(east, north)
        strength = np.hypot(level, up) / np.maximum(counts, 1)
        usual = np.median(strength[counts > 0]) if counts.any() else np.nan
        if usual < 0.5 * GRAVITY or usual > 1.8 * GRAVITY:
            self.messages.append(
                f"the accelerometer averages {usual:.3g} m/s² in the estimated frame, where "
                "gravity gives 9.81, so std marks the estimates as unknown; check its unit, that "
                "it includes gravity, and the gyro"
            )
            return np.full((len(quaternion), 3), _UNKNOWN)
        angles = np.arctan2(level, up)
        astray = (angles > _ASTRAY) & (strength > usual / 2)  # A falling body shows no direction.
        if not astray.any():
            return None
        starts = first[_CHECKED_BLOCKS:]
        sizes = np.diff(starts, append=len(quaternion))
        self.messages.append(
            f"the estimated vertical is up to {np.degrees(angles[astray].max()):.0f}° from the "
            f"mean acceleration at {sizes[astray].sum():,} samples, first "
            f"{self._time[starts[astray][0]]:.2f} s into the log, and std is wider there; unless "
            "the body kept accelerating, check the sensors' units and axes"
        )
        floor = np.zeros((len(quaternion), 3))
        floor[starts[0] :] = np.repeat(np.minimum(angles, _UNKNOWN) * astray, sizes)[:, None]
        return floor


def _variances(clips: list[stuck.Clip], length: int, most: float) -> Array | None:
    """(T,) each clip's loss, spread over its samples so that its root grows evenly."""
    if not clips:
        return None
    variances = np.zeros(length)
    for clip in clips:
        total = np.linspace(0, min(clip.lost, most), clip.end - clip.begin + 1) ** 2
        variances[clip.begin : clip.end] += np.diff(total)
    return variances
