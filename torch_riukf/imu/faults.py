"""Searches a log for a clipped gyro, a frozen magnetometer and sensors whose axes disagree.

The log reader and the attitude model both call `find_faults`, and differ in what they do next. The
reader advises on flags. The model, which also takes arrays that no reader has seen, widens its
uncertainty.
"""

from typing import NamedTuple

import numpy as np

from torch_riukf.imu.frozen import describe_frozen, find_frozen
from torch_riukf.imu.gyro_fit.linearized import LinearizedFit
from torch_riukf.imu.mismatch import Mismatch, find_mismatch
from torch_riukf.imu.samples import Array
from torch_riukf.imu.saturation import GYRO_RANGES, Clip, find_clips, mark_clips_as_gaps


class SensorFaults(NamedTuple):
    """The faults of one log.

    Attributes:
        gyro_clips: The runs in which the gyro is saturated.
        field: (T, 3) the magnetometer with NaN in place of frozen readings, or None.
        frozen_message: A sentence for the user, if any readings were frozen.
        mismatch: How the sensors disagree on axes or scale, apart from clips and frozen readings.
    """

    gyro_clips: list[Clip]
    field: Array | None
    frozen_message: str | None
    mismatch: Mismatch


def find_faults(
    gyro: Array, dt: Array, force: Array, field: Array | None, *, check_frozen: bool = True
) -> SensorFaults:
    """Find the faults in a log, and leave its arrays unchanged.

    Readings are in the sensor's frame, and NaN where they were not measured.

    Args:
        gyro: (T, 3) rad/s.
        dt: (T,) seconds since the sample before.
        force: (T, 3) the accelerometer's specific force, in any unit.
        field: (T, 3) the magnetic field in any unit, or None.
        check_frozen: False if frozen readings have been removed already.
    """
    clips = find_clips(gyro, np.cumsum(dt), GYRO_RANGES)
    if not np.isfinite(gyro).all():
        gyro = np.nan_to_num(gyro, posinf=0, neginf=0)

    frozen_message = None
    if check_frozen and field is not None and (frozen := find_frozen(field, gyro, dt)).any():
        frozen_message = describe_frozen(frozen, dt)
        field = np.where(frozen[:, None], np.nan, field)

    dt = mark_clips_as_gaps(dt, clips)
    field_fit = None if field is None else LinearizedFit(gyro, dt, field)
    mismatch = find_mismatch(LinearizedFit(gyro, dt, force), field_fit)
    return SensorFaults(clips, field, frozen_message, mismatch)
