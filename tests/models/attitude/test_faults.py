"""The attitude filter reports sensor faults, and its uncertainty allows for them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.models.attitude.helpers import (
    assert_same,
    is_within_three_sigma,
    run,
    run_with_messages,
    simulate,
)
from torch_riukf.io import Recording
from torch_riukf.models import AttitudeFilter, attitude_error


def flip(axis, degrees=170, seconds=0.25):
    """At rest, but for one quick turn at 3 s."""
    log = simulate(8, hz=200, rest=99, bias=0, base=Rotation.identity())
    share = np.clip((log.time - 3) / seconds, 0, 1)
    angle = np.radians(degrees) * (share - np.sin(2 * np.pi * share) / (2 * np.pi))
    pose = Rotation.from_euler(axis, angle[:, None])
    log.gyro[1:, "xyz".index(axis)] += np.diff(angle) * 200
    log.accelerometer[:] += pose.inv().apply([0, 0, 9.81]) - [0, 0, 9.81]
    return replace(log, magnetometer=None, truth=pose.as_quat(scalar_first=True))


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("axis", "limit"), [("x", 500), ("y", 287), ("z", 500), ("x", 1000)])
def test_a_clipped_gyro(axis, limit, smooth):
    log = flip(axis)
    clipped = replace(log, gyro=log.gyro.clip(-np.radians(limit), np.radians(limit)))
    estimate, messages = run_with_messages(clipped, smooth=smooth)
    assert f"gyro is clipped at {limit}°/s" in messages
    assert is_within_three_sigma(estimate, log)
    assert attitude_error(estimate.quaternion, log.truth)[-400:, 2].max() < np.radians(0.5)


def test_a_clipped_accelerometer_widens_std():
    log = simulate(20, rest=3)
    log.accelerometer[:, 2] += 25 * np.sin(2 * np.pi * 3 * log.time) * (log.time > 5)
    estimate, messages = run_with_messages(
        replace(log, accelerometer=log.accelerometer.clip(-19.6, 19.6))
    )
    assert "accelerometer is clipped at 2.0 g" in messages
    assert (estimate.std[1000:, :2] > run(log).std[1000:, :2]).all()
    assert is_within_three_sigma(estimate, log)


@pytest.mark.parametrize("noise", [0, 2e-3])
@pytest.mark.parametrize("degrees_per_second", [180, 250, 500])
def test_a_steady_spin_is_not_clipping(degrees_per_second, noise):
    gyro = noise * np.random.default_rng(0).normal(size=(400, 3))
    gyro[100:, 2] += np.radians(degrees_per_second)
    assert (
        run_with_messages(Recording(np.arange(400) / 100, gyro, np.tile([0, 0, 9.81], (400, 1))))[1]
        == ""
    )


def test_repeated_rows_and_coarse_steps_are_no_fault():
    log = simulate(20, hz=400, rest=3, swing=2)
    held = np.arange(len(log)) // 4 * 4
    coarse = (log.gyro[held].round(2), log.accelerometer[held], log.magnetometer[held].round())
    assert run_with_messages(Recording(log.time, *coarse))[1] == ""


def test_a_frozen_magnetometer_counts_as_not_measured():
    log = simulate(20, rest=3)
    frozen, absent = log.magnetometer.copy(), log.magnetometer.copy()
    frozen[1000:1500], absent[1000:1500] = frozen[999], np.nan
    estimate, messages = run_with_messages(replace(log, magnetometer=frozen))
    assert "magnetometer is frozen for 5 s" in messages
    assert_same(estimate, run(replace(log, magnetometer=absent)))


@pytest.mark.parametrize(
    ("sensor", "factor", "words"),
    [
        ("magnetometer", [1, -1, -1], "magnetometer's axes or signs disagree"),
        ("gyro", -1, "disagree on axes or signs"),
        ("accelerometer", [1, 1, -1], "disagree on axes or signs"),
        ("gyro", 3, "disagree on the size"),
        ("accelerometer", 1 / 9.81, "where gravity gives 9.81"),
    ],
)
def test_sensors_that_disagree_show_in_std(sensor, factor, words):
    log = simulate(20, rest=3)
    wrong = replace(log, **{sensor: getattr(log, sensor) * factor})
    with pytest.warns(RuntimeWarning, match=f"in log 1, .*{words}"):
        _, estimate = AttitudeFilter(backend="fused").run([log, wrong])
    assert is_within_three_sigma(estimate, log)
    assert (estimate.std[:, 2] > 1.8).all()


def test_an_estimate_that_leaves_gravity_is_reported():
    log = simulate(20, rest=5)
    log.gyro[1000, 0] += np.radians(80) * 100
    estimate, messages = run_with_messages(log)
    assert "the estimated vertical is up to" in messages
    assert estimate.std[:1000, :2].max() < 0.1 < 0.6 < estimate.std[1000:, :2].max()
