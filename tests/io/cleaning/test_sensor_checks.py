"""Sensors that disagree are mended or reported, and the flag in the report puts them right."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from torch_riukf.io import FileError, read_imu


def warnings_of(read):
    return [note for note in read.notes if note.startswith("warning")]


def mixed(vectors, order, signs):
    return vectors[:, order] * signs


@pytest.mark.parametrize("degrees", [False, True])
@pytest.mark.parametrize(
    ("order", "signs", "field"),
    [
        ([0, 1, 2], -1, False),
        ([0, 1, 2], [1, 1, -1], False),
        ([1, 0, 2], 1, False),
        ([1, 2, 0], 1, True),
    ],
)
def test_a_gyro_that_alone_can_be_wrong_is_mended(
    order, signs, field, degrees, recording, table, save
):
    written = replace(recording, gyro=mixed(recording.gyro, order, signs))
    path = save(table(written, degrees=degrees, field=field))
    read = read_imu(path)
    assert_allclose(read.gyro, recording.gyro, atol=1e-9)
    assert len(warnings_of(read)) == 1
    kept = read_imu(path, gyro_axes="x,y,z")
    assert_allclose(kept.gyro, written.gyro, atol=1e-9)
    assert "--gyro-axes" in warnings_of(kept)[0]


@pytest.mark.parametrize("tried", ["x,y,z", "z,-x,y"])
@pytest.mark.parametrize(("order", "signs"), [([0, 1, 2], [1, -1, -1]), ([1, 2, 0], [1, 1, -1])])
@pytest.mark.parametrize(("sensor", "flag"), [("magnetometer", "mag"), ("accelerometer", "accel")])
def test_the_flag_in_the_warning_is_right(
    sensor, flag, order, signs, tried, recording, table, save
):
    right = getattr(recording, sensor)
    path = save(table(replace(recording, **{sensor: mixed(right, order, signs)})))
    [warning] = warnings_of(read_imu(path, **{f"{flag}_axes": tried}))
    advice = re.search(rf"--{flag}-axes (\S+)", warning)[1]
    read = read_imu(path, **{f"{flag}_axes": advice})
    assert_allclose(getattr(read, sensor), right, atol=1e-9)
    assert not warnings_of(read)


def test_a_simple_motion_gives_a_warning_but_no_guess(simulate, table, save):
    recording = simulate((0, 0, 0.8))
    read = read_imu(save(table(replace(recording, gyro=-recording.gyro), field=False)))
    assert_allclose(read.gyro, -recording.gyro, atol=1e-9)
    assert "too simple" in warnings_of(read)[0]


@pytest.mark.parametrize("reach", [-2.0, -1.0, 0.5, 1.0, 2.0, 3.0])
def test_an_arm_that_swings_is_no_fault(reach, simulate, table, save):
    # Along an arm, the tangential acceleration is in step with the tilt, and can outweigh it.
    recording = simulate((0, 0, 0.3), hz=50, seconds=30)
    tangential = -reach * 9.81 * 0.3 * np.sin(2.9 * recording.time + 2)
    recording.accelerometer[:, 1] += tangential
    recording.accelerometer[:, 2] += reach * 9.81 / 2.9**2 * recording.gyro[:, 0] ** 2
    read = read_imu(save(table(recording, field=False)), gyro_unit="rad/s")
    assert not warnings_of(read)


def test_a_frozen_magnetometer_is_not_measured(recording, table, save):
    field = recording.magnetometer.copy()
    field[100:200] = field[99]
    read = read_imu(save(table(replace(recording, magnetometer=field))))
    assert np.flatnonzero(np.isnan(read.magnetometer[:, 0])).tolist() == list(range(100, 200))
    assert "frozen for 1 s, first 1.00 s into" in warnings_of(read)[0]


@pytest.mark.parametrize("axes", ["x,y", "x,x,z", "x,y,w", "x,y,--z"])
def test_bad_axes_name_their_flag(axes):
    with pytest.raises(FileError, match="--mag-axes must name each of x, y and z once"):
        read_imu("any.csv", mag_axes=axes)
