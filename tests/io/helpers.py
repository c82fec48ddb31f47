"""What several test files of the IMU reader share."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from torch_riukf.io import FileError, read_imu

G = 9.80665
START = 1_700_000_000 * 10**9
STAMPS = START + np.arange(300) * 10**7


def axis_names(*patterns, axes="xyz"):
    return ",".join(pattern.format(axis) for pattern in patterns for axis in axes)


PLAIN_NAMES = axis_names("g{}", "a{}")


def sensor_frame(time, values, clock="Time (s)", pattern="{}"):
    return pd.DataFrame(
        {clock: time} | {pattern.format(a): x for a, x in zip("xyz", values.T, strict=True)}
    )


def assert_sensors_match(read, recording, field=True, atol=1e-8):
    assert_allclose(read.dt, recording.dt, atol=1e-9)
    assert_allclose(read.gyro, recording.gyro, atol=atol)
    assert_allclose(read.accelerometer, recording.accelerometer, atol=atol)
    if field:
        assert_allclose(read.magnetometer, recording.magnetometer, atol=100 * atol)


def assert_read_cleanly(read, recording, atol=1e-8):
    assert_allclose(read.dt, recording.dt, atol=1e-9)
    assert_allclose(read.gyro, recording.gyro, atol=atol)
    assert_allclose(read.accelerometer, recording.accelerometer, atol=atol)
    assert not [note for note in read.notes if note.startswith("warning")]


def error_message(path, **options):
    with pytest.raises(FileError) as caught:
        read_imu(path, **options)
    assert isinstance(caught.value, ValueError)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def ticks(step, start=0, full=2**62):
    return [(start + step * k) % full for k in range(300)]


def assert_same(read, recording, origin=0.0):
    assert_allclose(read.time, recording.time + origin, rtol=2e-16, atol=1e-12)
    assert_allclose(read.dt, recording.dt, rtol=0, atol=1e-12)
    for name in ("gyro", "accelerometer", "magnetometer"):
        assert getattr(read, name).dtype == np.float64
        assert_allclose(getattr(read, name), getattr(recording, name), rtol=0, atol=1e-9)
