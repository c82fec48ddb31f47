"""Units that a file leaves out are settled by physics or asked for, and never taken wrongly."""

import itertools
import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from torch_riukf.io import FileError, Recording, read_imu

MOTIONS = {
    "by hand": {},
    "25 rad/s": {"pace": 8.0, "hz": 200},
    "slow": {"swing": (0.02, 0.02, 0.02)},
    "10 Hz": {"hz": 10, "seconds": 20},
    "no noise": {"noise": 0.0},
}


@pytest.mark.parametrize("field", [True, False])
@pytest.mark.parametrize(("degrees", "g"), [(False, False), (True, True), (True, False)])
@pytest.mark.parametrize("motion", MOTIONS)
def test_motion_settles_the_units(motion, degrees, g, field, simulate, table, save):
    recording = simulate(**MOTIONS[motion])
    read = read_imu(save(table(recording, degrees=degrees, g=g, field=field)))
    assert_allclose(read.gyro, recording.gyro, atol=1e-9)
    assert_allclose(read.accelerometer, recording.accelerometer, atol=1e-9)
    assert f"gyro to be in {'deg/s' if degrees else 'rad/s'}" in " ".join(read.notes)


@pytest.mark.parametrize(
    "motion",
    [
        {"swing": (0, 0, 0)},
        {"swing": (0, 0, 0), "noise": 0.0},
        {"swing": (0.3, 0, 0)},
        {"swing": (0.3, 0, 0), "push": 2.0, "seconds": 20},
    ],
    ids=["still", "still, no noise", "turntable", "car"],
)
def test_where_gravity_sees_no_turn(motion, simulate, table, save):
    recording = simulate(**motion)
    assert_allclose(read_imu(save(table(recording, field=False))).gyro, recording.gyro, atol=1e-9)
    if recording.gyro.any():
        path = save(table(recording, degrees=True, field=False))
        with pytest.raises(FileError, match="--gyro-unit"):
            read_imu(path)
        assert_allclose(read_imu(path, gyro_unit="deg/s").gyro, recording.gyro, atol=1e-9)


@pytest.mark.parametrize(
    ("header", "written", "option", "unit"),
    [
        ("t,gx (rad/s),gy,gz,ax,ay,az,mx,my,mz", {"degrees": True}, "gyro_unit", "deg/s"),
        ("t,gx (deg/s),gy,gz,ax,ay,az,mx,my,mz", {}, "gyro_unit", "rad/s"),
        ("t,gx,gy,gz,ax (g),ay,az,mx,my,mz", {}, "accel_unit", "m/s²"),
        ("t,gx,gy,gz,ax (m/s^2),ay,az,mx,my,mz", {"g": True}, "accel_unit", "g"),
        ("t (ms),gx,gy,gz,ax,ay,az,mx,my,mz", {}, "time_unit", "s"),
        (None, {"stamps": range(300)}, "rate", 100),
        (None, {"stamps": ["1.40364E+18"] * 300}, "rate", 100),
    ],
)
def test_the_flag_in_the_message_settles_it(header, written, option, unit, recording, table, save):
    path = save(table(recording, header, **written))
    with pytest.raises(FileError, match="--" + option.replace("_", "-")):
        read_imu(path)
    read = read_imu(path, **{option: unit})
    for name in ("time", "gyro", "accelerometer"):
        assert_allclose(getattr(read, name), getattr(recording, name), atol=1e-9)


def test_a_flag_is_obeyed_with_a_warning(recording, table, save):
    read = read_imu(save(table(recording)), gyro_unit="deg/s")
    assert_allclose(read.gyro, np.radians(recording.gyro), atol=1e-9)
    assert any(note.startswith("warning") for note in read.notes)


@pytest.mark.parametrize("step", [1, 1000])
def test_motion_tells_a_kilohertz_from_a_hertz(step, simulate, table, save):
    moving = simulate(hz=1000, seconds=1)
    stamps = np.arange(1000) * step
    assert_allclose(read_imu(save(table(moving, stamps=stamps))).time, moving.time)
    with pytest.raises(FileError, match="--time-unit"):
        read_imu(save(table(simulate((0, 0, 0), hz=1000, seconds=1), stamps=stamps)))


def test_raw_counts_and_removed_gravity_are_refused(recording, table, save):
    with pytest.raises(FileError, match="--gyro-unit"):
        read_imu(save(table(replace(recording, gyro=recording.gyro * 939))))
    shaking = np.random.default_rng(0).normal(size=(300, 3)) * 0.65  # |a| is near 1.
    with pytest.raises(FileError, match="--accel-unit"):
        read_imu(save(table(replace(recording, accelerometer=shaking))))


def slices(trial, rng):
    """Pieces of a trial, at rest and moving, at its own rate and subsampled."""
    rate, moved = 1 / trial.dt[1], np.r_[0, trial.movement.cumsum()]
    for hz, seconds, moving in itertools.product((rate, 100, 50), (1, 3, 10), (False, True)):
        n = int(seconds * rate)
        shares = (moved[n:] - moved[:-n]) / n
        start = rng.choice(np.flatnonzero(shares == moving))
        rows = start + np.arange(0, n - 1, rate / hz).round().astype(int)
        sensors = (trial.gyro, trial.accelerometer, trial.magnetometer)
        yield moving, Recording(trial.time[rows], *(values[rows] for values in sensors))


def test_slices_of_broad_are_never_misread(table, save):
    trials = sorted(Path(os.environ.get("RIUKF_DATA", "absent"), "broad").glob("*.mat"))
    if not trials:
        pytest.skip("needs BROAD in RIUKF_DATA")
    rng, outcomes = np.random.default_rng(0), Counter()
    for path in trials:
        for moving, piece in slices(read_imu(path), rng):
            si, field = (rng.random(2) < 0.5).tolist()
            try:
                read = read_imu(save(table(piece, degrees=not si, g=not si, field=field)))
            except FileError:
                assert moving or not si
                outcomes["refused"] += moving
                continue
            assert_allclose(read.gyro, piece.gyro, atol=1e-9)
            assert_allclose(read.accelerometer, piece.accelerometer, atol=1e-9)
            outcomes["right"] += moving
    assert outcomes["right"] > 5 * outcomes["refused"]


def test_a_hovering_drone_is_in_radians(simulate, table, save):
    recording, rng = simulate((0.1, 0.03, 0.03), hz=50, seconds=10), np.random.default_rng(0)
    recording.gyro[:] += 0.04 * rng.normal(size=(500, 3)) + [0, 0, 0.06]
    recording.accelerometer[:] = rng.normal([0, 0, 9.81], size=(500, 3))  # thrust, never tilt
    assert_allclose(read_imu(save(table(recording, field=False))).gyro, recording.gyro, atol=1e-9)
    with pytest.raises(FileError, match="--gyro-unit"):
        read_imu(save(table(recording, degrees=True, field=False)))
