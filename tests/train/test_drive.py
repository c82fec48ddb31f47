"""The drive's preparation. The whole experiment takes minutes, which is too long for a test."""

import math

import pytest
import torch

from tests.references import close
from train import drive
from train.data.drive import Drive
from train.shared.car import on_steps, still_limits


def made_up():
    """Ten seconds: at rest for four, and then shaking while the turn rate grows steadily."""
    time = torch.arange(1, 1001, dtype=torch.float64) / 100
    fix_time = torch.arange(1, 40, dtype=torch.float64) / 4
    gyro = 0.001 + (time - 0.005 - 4).clamp_min(0)[:, None].expand(-1, 3)
    accel = torch.randn(1000, 3, dtype=torch.float64) * torch.where(time < 4, 0.1, 1)[:, None]
    ones = torch.ones(39, 3, dtype=torch.float64)
    velocity = ones * (fix_time > 3.9)[:, None]
    return Drive(
        time, gyro, accel, fix_time, ones * fix_time[:, None], ones, velocity, ones[:, 0] > 0
    )


def test_steps_hold_the_mean_of_the_imu_and_meet_the_fixes():
    steps = on_steps(made_up(), 20, 6.0)
    moving = steps.time > 4.01
    close(steps.inputs["gyro"][moving, 0], 0.001 + steps.time[moving] - 0.025 - 4, 1e-10)
    close(steps.fixes[steps.scored, 0], steps.time[steps.scored], 1e-12)
    assert (steps.still[(steps.time > 1) & (steps.time < 3.9)] == 0).all()
    assert steps.still[steps.time > 4.2].isnan().all()
    with pytest.raises(ValueError, match="multiple"):
        on_steps(made_up(), 10, 6.0)


def test_nothing_after_the_split_reaches_the_training_data():
    whole = made_up()
    changed = whole._replace(
        accel=whole.accel.masked_fill(whole.imu_time[:, None] > 6, 0),
        velocity=whole.velocity.masked_fill(whole.fix_time[:, None] > 6, 0),
    )
    first, second = (on_steps(each, 20, 6.0).until(6.0) for each in (whole, changed))
    torch.testing.assert_close(first, second, equal_nan=True)
    assert still_limits(whole, 6.0) == still_limits(changed, 6.0)
    assert still_limits(whole, 6.0)["vibration"] == pytest.approx(
        1.25 * 0.1 * math.sqrt(3), rel=0.1
    )


def test_the_outages_last_15_s_from_40_85_and_so_on_to_490():
    time = torch.arange(2200, dtype=torch.float64) / 4
    expected = [begin + k / 4 for begin in range(40, 491, 45) for k in range(60)]
    assert time[drive.withheld(time)].tolist() == expected
