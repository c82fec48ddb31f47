"""Handles the sensor faults of one log: corrects readings, warns, and widens the uncertainty."""

import numpy as np

from torch_riukf.imu.faults import find_faults
from torch_riukf.imu.mismatch import Mismatch
from torch_riukf.imu.samples import GRAVITY, Array, Indices, find_runs, is_finite
from torch_riukf.imu.saturation import ACCELEROMETER_RANGES, Clip, find_clips, restore_clipped

_UNKNOWN_ANGLE_STD = np.pi / np.sqrt(3)  # of an angle that is uniform on the circle
_MAX_ROTATION_ERROR = 0.5  # radians that one clip may add to the state; sigma points must not wrap
_RESTART_ERROR = 0.5  # radians of error in a clip, above which the tilt is initialised again
_CHECKED_BLOCKS = 8  # over which the estimate is compared with gravity
_MAX_TILT_ERROR = 0.6  # radians between the two; a hard-braking car shows less


class FaultHandler:
    """The attitude filter's response to the faults in one log.

    Readings are (T, 3) in SI units and the sensor's frame, and NaN where they were not measured.

    Attributes:
        messages: One sentence for each kind of fault.
        gyro, force: The readings, with an estimate of what clipping cut off.
        field: The magnetometer without its frozen readings, or None if it is of no use.
        rotation_variance, velocity_variance: (T,) what clipping adds at each sample, in rad² and
            (m/s)²; or None.
        severe_clips: (n, 2) the begin and the end of each clip that loses the tilt.
    """

    def __init__(self, dt: Array, gyro: Array, force: Array, field: Array | None) -> None:
        self.messages: list[str] = []
        self._time = np.cumsum(dt)
        self._std_floor = np.zeros(3)
        force_clips = find_clips(force, self._time, ACCELEROMETER_RANGES)
        self.force = restore_clipped(force, force_clips)
        self._gyro_clips, self.field, frozen_message, mismatch = find_faults(
            gyro, dt, self.force, field
        )
        self.gyro = restore_clipped(gyro, self._gyro_clips)
        self.rotation_variance = _clip_variances(self._gyro_clips, len(dt), _MAX_ROTATION_ERROR)
        self.velocity_variance = _clip_variances(force_clips, len(dt), np.inf)
        self.severe_clips = _severe_clips(self._gyro_clips, len(dt))

        self._report_clips("gyro", self._gyro_clips)
        self._report_clips("accelerometer", force_clips)
        if frozen_message:
            self.messages.append(frozen_message)
        self._handle_mismatch(mismatch)

    def _report_clips(self, name: str, clips: list[Clip]) -> None:
        """Add a message on the clips of the sensor `name`, if it has any."""
        if clips:
            limit = min(clip.limit for clip in clips)
            size = f"{np.degrees(limit):.0f}°/s" if name == "gyro" else f"{limit / GRAVITY:.1f} g"
            samples = len({row for clip in clips for row in range(clip.begin, clip.end)})
            self.messages.append(
                f"the {name} is clipped at {size} in {samples:,} samples, first "
                f"{self._time[clips[0].begin]:.2f} s into the log; std is wider after each clip, "
                "and a wider range would avoid it"
            )

    def _handle_mismatch(self, mismatch: Mismatch) -> None:
        """Add a message on sensors that disagree, and mark the affected angles as unknown."""
        if mismatch.gyro or mismatch.scale:
            cause = "axes or signs" if mismatch.gyro else "the size of each turn"
            self.messages.append(
                f"the gyro and the accelerometer disagree on {cause}, so the estimates cannot be "
                "trusted, and std marks them as unknown"
            )
            self._std_floor[:] = _UNKNOWN_ANGLE_STD
        elif mismatch.field:
            self.messages.append(
                "the magnetometer's axes or signs disagree with the gyro's, so it is left out: "
                "the heading counts from the first sample, and std marks it as unknown"
            )
            self.field, self._std_floor[2] = None, _UNKNOWN_ANGLE_STD

    def std_floor(self) -> Array | None:
        """Return the (T, 3) least standard deviations that the faults allow, in rad, or None."""
        if not (len(self.severe_clips) or self._std_floor.any()):
            return None
        std_floor = np.tile(self._std_floor, (len(self._time), 1))
        for clip in self._gyro_clips:
            rows = slice(clip.begin, clip.end)
            growth = np.linspace(0, min(clip.error, _UNKNOWN_ANGLE_STD), clip.end - clip.begin + 1)
            std_floor[rows] = np.maximum(std_floor[rows], growth[1:, None])
        return std_floor

    def check_against_gravity(self, quaternion: Array, block_starts: Indices) -> Array | None:
        """Compare the (T, 4) estimates with gravity, and return a `std_floor` where they are off.

        A body's accelerations cancel over seconds, so its mean specific force must point up. This
        finds faults that no test of the readings did. `block_starts` holds each block's first
        sample.
        """
        if len(block_starts) <= _CHECKED_BLOCKS or self._std_floor[0]:
            return None
        has_force = is_finite(self.force)
        (x, y, z), (w, i, j, k) = np.where(has_force, self.force.T, 0), quaternion.T
        a, b, c = 2 * (j * z - k * y), 2 * (k * x - i * z), 2 * (i * y - j * x)
        world = x + w * a + j * c - k * b, y + w * b + k * a - i * c, z + w * c + i * b - j * a
        # Each window ends before the block that it applies to, so the result stays causal.
        east, north, up, counts = (
            np.convolve(
                np.add.reduceat(each, block_starts, dtype=float), np.ones(_CHECKED_BLOCKS), "valid"
            )[:-1]
            for each in (*world, has_force)
        )
        horizontal = np.hypot(east, north)
        strength = np.hypot(horizontal, up) / np.maximum(counts, 1)
        median_strength = np.median(strength[counts > 0]) if counts.any() else np.nan
        if median_strength < 0.5 * GRAVITY or median_strength > 1.8 * GRAVITY:
            self.messages.append(
                f"the accelerometer averages {median_strength:.3g} m/s² in the estimated frame, "
                "where gravity gives 9.81, so std marks the estimates as unknown; check its unit, "
                "that it includes gravity, and the gyro"
            )
            return np.full((len(quaternion), 3), _UNKNOWN_ANGLE_STD)
        angles = np.arctan2(horizontal, up)
        # A falling body shows no direction.
        is_off = (angles > _MAX_TILT_ERROR) & (strength > median_strength / 2)
        if not is_off.any():
            return None
        starts = block_starts[_CHECKED_BLOCKS:]
        sizes = np.diff(starts, append=len(quaternion))
        self.messages.append(
            f"the estimated vertical is up to {np.degrees(angles[is_off].max()):.0f}° from the "
            f"mean acceleration at {sizes[is_off].sum():,} samples, first "
            f"{self._time[starts[is_off][0]]:.2f} s into the log, and std is wider there; unless "
            "the body kept accelerating, check the sensors' units and axes"
        )
        std_floor = np.zeros((len(quaternion), 3))
        by_block = np.minimum(angles, _UNKNOWN_ANGLE_STD) * is_off
        std_floor[starts[0] :] = np.repeat(by_block, sizes)[:, None]
        return std_floor


def _severe_clips(clips: list[Clip], length: int) -> Indices:
    """Return the (n, 2) begins and ends of the runs in which clipping loses the tilt."""
    severe = [clip for clip in clips if clip.error > _RESTART_ERROR]
    if not severe:
        return np.empty((0, 2), dtype=np.intp)
    mask = np.zeros(length, dtype=bool)
    for clip in severe:
        mask[clip.begin : clip.end] = True
    return np.column_stack(find_runs(mask))


def _clip_variances(clips: list[Clip], length: int, max_error: float) -> Array | None:
    """Spread each clip's error over its samples as (T,) variances, so that std grows evenly."""
    if not clips:
        return None
    variances = np.zeros(length)
    for clip in clips:
        total = np.linspace(0, min(clip.error, max_error), clip.end - clip.begin + 1) ** 2
        variances[clip.begin : clip.end] += np.diff(total)
    return variances
