"""Logs in raw counts, with and without a stated scale."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.io.helpers import G, assert_read_cleanly, axis_names
from torch_riukf.io import FileError, read_imu


def to_counts(recording, gyro, accelerometer):
    return replace(
        recording,
        gyro=(np.degrees(recording.gyro) * gyro).round(),
        accelerometer=(recording.accelerometer / G * accelerometer).round(),
    )


@pytest.mark.parametrize(("gyro", "accelerometer"), [(16.4, 2048), (131, 16384), (1 / 0.035, 4096)])
def test_counts_of_common_sensors_need_no_flag(gyro, accelerometer, recording, table, save):
    assert_read_cleanly(
        read_imu(save(table(to_counts(recording, gyro, accelerometer)))), recording, atol=3e-3
    )


@pytest.mark.parametrize(
    ("header", "options"),
    [
        (None, {"gyro_unit": "deg/s/40", "accel_unit": "g/5000"}),
        (None, {"gyro_unit": "0.025 dps", "accel_unit": "5000 LSB/g"}),
        ("t," + axis_names("g{} (40 LSB/dps)", "a{} [0.2 mg/LSB]", "m{}"), {}),
    ],
)
def test_counts_with_a_scale(header, options, recording, table, save):
    path = save(table(to_counts(recording, 40, 5000), header))
    assert_read_cleanly(read_imu(path, **options), recording, atol=2e-3)


def test_the_scale_that_an_error_suggests_is_right(recording, table, save):
    path, options = save(table(to_counts(recording, 40, 5000))), {}
    for flag in ("gyro", "accel"):
        with pytest.raises(FileError) as caught:
            read_imu(path, **options)
        options[f"{flag}_unit"] = str(caught.value).split(f"--{flag}-unit ")[1].split(",")[0]
    read = read_imu(path, **options)
    assert_allclose(read.gyro, recording.gyro, rtol=0.02, atol=1e-3)
    assert_allclose(read.accelerometer, recording.accelerometer, rtol=0.02, atol=2e-3)


@pytest.mark.parametrize(
    ("scales", "options", "warning"),
    [
        ((1, 2048), {"accel_unit": "mg"}, "times gravity"),
        ((2, 2048), {"gyro_unit": "deg/s"}, "times the turning"),
        ((1, 2048), {"gyro_unit": "deg/s", "rate": 200}, "times the turning"),
    ],
)
def test_a_wrong_flag_is_never_silent(scales, options, warning, recording, table, save):
    notes = read_imu(save(table(to_counts(recording, *scales))), **options).notes
    assert any(note.startswith("warning") and warning in note for note in notes)
