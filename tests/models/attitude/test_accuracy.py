"""The attitude filter follows simulated motion through bias, gaps and disturbances."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from tests.models.attitude.helpers import (
    LEVEL,
    assert_same,
    errors,
    is_within_three_sigma,
    rmse,
    run,
    run_with_messages,
    simulate,
    take,
)
from torch_riukf.io import Recording
from torch_riukf.models import attitude_error


@pytest.mark.parametrize(
    "options",
    [
        {"hz": 25},
        {"hz": 1000, "seconds": 25},
        {"jitter": 0.8},
        {"bias": 3.0},
        {"rest": 5, "bias": 2.0},
        {"base": Rotation.from_euler("x", np.pi)},
        {"base": Rotation.from_euler("y", np.pi / 2), "rest": 3},
        {"base": Rotation.from_euler("z", np.pi), "rest": 3},
    ],
)
def test_finds_attitude_and_bias(options):
    log = simulate(**options)
    estimate = run(log)
    assert rmse(estimate, log) < 1
    bias = options.get("bias", 1.0) * np.array([1, -1, 1])
    assert_allclose(estimate.bias[-1].rad2deg(), bias, atol=0.1)
    assert (np.abs(errors(estimate, log)) < 3 * estimate.std.rad2deg().numpy()).mean() > 0.99


def test_uncertainty_does_not_depend_on_the_rate():
    slow, fast = run(simulate(hz=50), simulate(hz=800))
    assert_allclose(slow.std[-1], fast.std[-1], rtol=0.05)


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_magnetometer_unit_does_not_matter(unit):
    log = simulate(10, rest=4)
    assert_same(*run(log, replace(log, magnetometer=unit * log.magnetometer)))


def test_holes_and_a_slow_late_magnetometer():
    log, rng = simulate(), np.random.default_rng(1)
    log.magnetometer[(np.arange(len(log)) % 20 > 0) | (log.time < 3)] = np.nan
    log.accelerometer[(rng.random(len(log)) < 0.1) | (log.time < 1.5), 1] = np.nan
    log.gyro[(rng.random(len(log)) < 0.02) | (log.time < 0.03), 2] = np.nan
    assert rmse(run(log), log, after=15) < 1.5


def test_a_repeated_sample_changes_nothing():
    log = simulate(20)
    rows = np.sort(np.r_[np.arange(len(log)), np.arange(150, len(log), 97)])
    once, twice = run(log, take(log, rows))
    assert attitude_error(once.quaternion[rows], twice.quaternion).max() < np.radians(0.05)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("gap", [0.1, 0.4, 2, 20, 1e6])
def test_recovers_from_a_gap(gap, smooth):
    log = simulate(70)
    log = take(log, (log.time < 20) | (log.time > 20 + min(gap, 20)))
    log = take(replace(log, time=log.time + (log.time > 20) * max(gap - 20, 0)), slice(None))
    estimate = run(log, smooth=smooth)
    assert rmse(estimate, log, after=30 + gap) < 1
    assert (np.abs(errors(estimate, log)) < 4 * estimate.std.rad2deg().numpy()).mean() > 0.99


def test_turned_over_during_a_gap():
    before = simulate(10, rest=99, base=Rotation.identity())
    after = simulate(10, rest=99, base=Rotation.from_euler("x", np.pi))
    fields = [
        np.concatenate([getattr(x, name) for x in (before, after)])
        for name in ("gyro", "accelerometer", "magnetometer", "truth")
    ]
    log = Recording(np.r_[before.time, after.time + 30], *fields)
    assert rmse(run(log), log, after=32) < 1


def test_the_field_from_before_a_gap_does_not_set_the_heading_after_it():
    before, after = (simulate(5, rest=99, base=Rotation.from_euler("z", yaw)) for yaw in (0, 2))
    fields = [
        np.concatenate([getattr(before, name)[:-2], getattr(after, name)])
        for name in ("gyro", "accelerometer", "magnetometer", "truth")
    ]
    log = Recording(np.r_[before.time[:-2], after.time + 30], *fields)
    assert np.abs(errors(run(log), log)[log.time > 30]).max() < 5


def test_heading_is_kept_over_a_gap_with_no_magnetometer():
    log = replace(simulate(40, rest=3, base=Rotation.identity()), magnetometer=None)
    log = take(log, np.r_[:1000, [999] * 300])
    log.gyro[1000:], log.accelerometer[1000:] = (
        0,
        Rotation.from_quat(log.truth[-1], scalar_first=True).inv().apply([0, 0, 9.81]),
    )
    log.dt[1000:] = np.r_[60, [0.01] * 299]
    quaternion = run(log).quaternion
    assert attitude_error(quaternion[1000], quaternion[999])[0] < np.radians(2)


@pytest.mark.parametrize("degrees", [30, 100, 140, 180])
def test_rights_itself_after_a_turn_that_the_gyro_got_wrong(degrees):
    log = simulate(60, rest=5)
    log.gyro[2000, 0] += np.radians(degrees) * 100
    assert attitude_error(run_with_messages(log)[0].quaternion, log.truth)[
        4000:, 2
    ].max() < np.radians(1.5)


def test_is_robust_to_outliers():
    log = simulate(rest=5)
    log.accelerometer[300::313] *= -1  # as a tapped sensor rings
    log.accelerometer[2000], log.magnetometer[1500] = [150, 0, 0], 1e20
    assert rmse(run(log), log) < 0.5


def test_leaves_behind_a_field_that_was_disturbed_at_the_start():
    log = simulate(120, rest=5)
    back = Rotation.from_quat(log.truth[:1000], scalar_first=True).inv()
    log.magnetometer[:1000] += back.apply([30, 0, -15])
    assert rmse(run(log), log, after=90) < 3


def test_the_smoother_knows_from_the_start_which_field_is_the_usual_one():
    log = simulate(60, rest=5)
    back = Rotation.from_quat(log.truth[:800], scalar_first=True).inv()
    log.magnetometer[:800] += back.apply([30, 0, -15])
    assert rmse(run(log, smooth=True), log, after=0) < 1


def walk_in_loops(bias):
    """A minute at 1 m/s round a circle, with a swaying hand, no rest and no magnetometer."""
    rng, time = np.random.default_rng(0), np.arange(6001) / 100
    yaw, gait = 0.6 * time, 2 * np.pi * 1.8 * time
    sway = 0.15 * np.sin(time[:, None] * [0.9, 1.7] + [0, 1]) + 0.03 * np.sin(gait)[:, None]
    pose = Rotation.from_euler("ZYX", np.c_[yaw, sway])
    force = Rotation.from_euler("z", yaw[:, None]).apply(
        np.c_[np.sin(gait), 0.6 + 0.7 * np.sin(gait / 2), 9.81 + 2 * np.cos(gait)]
    )
    gyro = 100 * (pose[:-1].inv() * pose[1:]).as_rotvec() + np.radians(bias)
    readings = gyro, pose.inv().apply(force)[1:]
    noisy = [
        x + std * rng.normal(size=x.shape) for x, std in zip(readings, (2e-3, 0.03), strict=True)
    ]
    return Recording(time[1:], *noisy, truth=pose[1:].as_quat(scalar_first=True))


def test_walking_in_loops_is_not_taken_for_bias():
    log = walk_in_loops([0, 0, 0])
    estimate = run(log)
    # A bias of 2.1°/s would explain the pull of the bend just as well.
    assert estimate.bias[-1].rad2deg().abs().max() < 0.3
    assert rmse(estimate, log) < 3


def test_a_large_bias_while_walking_in_loops():
    log = walk_in_loops([3, -4, 1])
    estimate = run(log)
    # A bias about the sideways axis looks like the pull of the bend, which is worth 3.5° of tilt.
    assert attitude_error(estimate.quaternion, log.truth)[1000:, 2].max() < np.radians(3.5)
    assert estimate.bias[-1, 0].rad2deg() == pytest.approx(3, abs=0.3)
    assert is_within_three_sigma(estimate, log)


def test_a_bias_about_the_vertical_alone_is_found_from_the_field():
    log = simulate(60, bias=0, swing=0.2)
    log.gyro[:, 2] += np.radians(3)
    assert rmse(run(log), log, after=20) < 1


def test_learns_the_scale_of_the_gyro():
    log = simulate(90, rest=5, swing=2)
    assert rmse(run(replace(log, gyro=log.gyro * [1.01, 0.99, 1.01])), log, after=60) < 0.4


def test_learns_that_the_magnetometer_lags():
    log = simulate(60, rest=5)
    log.magnetometer[3:] = log.magnetometer[:-3].copy()
    assert rmse(run(log), log, after=20) < 0.5


def test_ignores_a_passing_magnet():
    log = simulate(rest=5)
    back = Rotation.from_quat(log.truth, scalar_first=True).inv()
    near = (log.time > 20) & (log.time < 30)
    log.magnetometer[near] += back.apply([30, 0, -15])[near]  # turns the field by 56°
    assert rmse(run(log), log) < 2


@pytest.mark.parametrize(("degrees_per_second", "rest"), [(4.0, 0), (1.0, 10)])
def test_a_steady_turn_is_not_taken_for_bias(degrees_per_second, rest):
    log = replace(simulate(40, rest=99, bias=0, base=Rotation.identity()), magnetometer=None)
    log.gyro[rest * 100 :, 2] += np.radians(degrees_per_second)
    yaw = Rotation.from_quat(run(log).quaternion[-1], scalar_first=True).as_euler("ZYX", True)[0]
    assert yaw == pytest.approx(degrees_per_second * (40 - rest), abs=3)


def test_ten_hours_of_unknown_heading_leave_the_tilt_alone_and_north_is_found_again():
    log = simulate(36_000, hz=5, swing=0)
    spin = Rotation.from_euler("z", 0.1 * log.time[:, None]) * LEVEL
    log.gyro[:, 2] += 0.1
    log.magnetometer[:] = spin.inv().apply([0, 20, -40])
    log.magnetometer[:-600] = np.nan
    log = replace(log, truth=spin.as_quat(scalar_first=True))
    estimate = run(log)
    error = attitude_error(estimate.quaternion, log.truth).rad2deg()
    assert error[100:, 2].max() < 0.5
    assert estimate.std[-700, 2] == pytest.approx(np.pi / 3**0.5)
    assert error[-100:, 0].max() < 1
