"""The signs and the separate gravity of known devices."""

from dataclasses import replace

import pytest
from scipy.spatial.transform import Rotation

from tests.io.helpers import PLAIN_NAMES, G, assert_read_cleanly, axis_names
from torch_riukf.io import read_imu


def gravity_of(recording):
    return Rotation.from_quat(recording.truth, scalar_first=True).inv().apply([0, 0, G])


@pytest.mark.parametrize(
    ("header", "scale", "apart"),
    [
        (axis_names("rotationRate{}", "acceleration{}", "gravity{}", axes="XYZ"), -1 / G, True),
        (axis_names("rotationRate.{}", "userAcceleration.{}", "gravity.{}"), -1 / G, True),
        (axis_names("rotationRate.{}", "acceleration.{}", "gravity.{}"), 1, True),
        (axis_names("gyro_{}", "linear_acceleration_{}", "gravity_{}"), 1, True),
        (axis_names("gyro_{}", "acc_{}", "gravity_{}"), 1, False),
    ],
)
def test_separate_gravity_and_its_sign(header, scale, apart, recording, table, save):
    gravity = gravity_of(recording)
    own = recording.accelerometer - gravity * apart
    written = replace(recording, accelerometer=own * scale, magnetometer=gravity * scale)
    assert_read_cleanly(read_imu(save(table(written, f"time,{header}"))), recording)


def test_ios_signs_are_known_by_name_or_else_pointed_out(simulate, table, save):
    recording = simulate((1.0, 0.3, 0.3))
    written = replace(recording, accelerometer=-recording.accelerometer)
    path = save(table(written, f"TimeIntervalSince1970,{PLAIN_NAMES}", g=True, field=False))
    assert_read_cleanly(read_imu(path), recording)
    assert_read_cleanly(read_imu(path, accel_axes="x,y,z"), written)
    path = save(table(written, g=True))
    assert "--accel-axes -x,-y,-z" in read_imu(path).notes[-1]
    assert_read_cleanly(read_imu(path, accel_axes="-x,-y,-z"), recording)
