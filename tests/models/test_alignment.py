"""How `InertialNavigation` starts, stands still and sees its antenna."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torch_riukf as rk
from tests.references import close
from torch_riukf.manifolds import Circle, rotations
from torch_riukf.models import InertialNavigation

ENU, NED = np.array([0, 0, -9.8]), np.array([0, 0, 9.8])
YAWS = np.array([-3.1, -1.3, 0.26, 2.0])
ANTENNA, PLACE = np.array([0.5, 0, 1.0]), np.array([100.0, -50, 20])


def drive(gravity, push, speed=0.0):
    """Bodies with each of `YAWS` that coast for a second, and then push forward for two."""
    rng, time = np.random.default_rng(0), 0.1 * np.arange(1, 31)[:, None, None]
    attitude = Rotation.from_euler("ZYX", [[yaw, 0.2, -0.3] for yaw in YAWS])
    forward = np.stack([np.cos(YAWS), np.sin(YAWS), 0 * YAWS], -1)
    force = np.where(time > 1.01, push, 0) * forward - gravity
    travel = speed * time + push / 2 * (time - 1).clip(0) ** 2
    fixes = PLACE + travel * forward + attitude.apply(ANTENNA) + 0.02 * rng.normal(size=(30, 4, 3))
    fixes[::2] = np.nan
    accel = np.einsum("bji,tbj->tbi", attitude.as_matrix(), force)
    model = InertialNavigation(1e-3, 1e-2, position_noise=0.02, antenna=ANTENNA, gravity=gravity)
    return model, {"position": fixes}, {"gyro": np.zeros((1, 1, 3)), "accel": accel, "dt": 0.1}


def yaw_errors(states):
    return Circle().minus(rotations.to_euler(states[:, :4])[:, :1], torch.tensor(YAWS)[:, None])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("gravity", "speed"), [(ENU, 0), (NED, 10)], ids=["ENU", "NED, moving"])
def test_an_unknown_heading_is_found(gravity, speed):
    model, ys, us = drive(gravity, 3.0, speed)
    start = model.align(ys, us, duration=0.55, backend="eager")
    assert yaw_errors(start.mean).abs().max() < np.pi / 12  # the deviation that the start claims
    close(rotations.to_euler(start.mean[:, :4])[:, 1:], [[0.2, -0.3]] * 4, 1e-12)
    close(start.mean[:, 4:7].norm(dim=-1), [speed] * 4, 0.15)
    close(start.mean[:, 7:], [PLACE] * 4, 0.15)
    end = rk.RiUKF(model, "eager")(start, ys, us).final
    assert end.std[:, 2].max() < 0.05
    assert (yaw_errors(end.mean)[:, 0].abs() < 3 * end.std[:, 2]).all()


def test_a_heading_that_the_data_does_not_show_gets_a_warning():
    model, ys, us = drive(ENU, 0.0)
    with pytest.warns(RuntimeWarning, match="does not show the heading for 4 of 4"):
        model.align(ys, us, backend="eager")


def test_what_is_known_is_taken_as_given():
    model = InertialNavigation(1, 1, gyro_bias_noise=1, accel_bias_noise=1, velocity_noise=1)
    ys = {"velocity": torch.tensor([[np.nan] * 3, [1, 2, 3]])}
    us = {"gyro": np.zeros((2, 3)), "accel": [[0, 0, 9.8]], "dt": 0.1}
    start = model.align(ys, us, position=PLACE, heading=0.0, heading_std=0.3)
    assert start.mean.dtype == torch.float32
    close(start.mean, [1, 0, 0, 0, 1, 2, 3, *PLACE, *[0] * 6], 1e-6)
    close(start.std, [0.05, 0.05, 0.3, *np.repeat([2, 10, 0.01, 0.2], 3)], 1e-6)


@pytest.mark.parametrize("gravity", [ENU, NED])
def test_levelling_recovers_any_attitude(gravity):
    attitude = Rotation.random(50, rng=0)
    model = InertialNavigation(0, 0, gravity=gravity)
    found = model.level(attitude.inv().apply(-gravity), attitude.as_euler("ZYX")[:, 0])
    close(rotations.to_matrix(found), attitude.as_matrix(), 1e-12)


def test_the_velocity_can_be_the_antennas():
    options = {"antenna": (2, 0, 0), "velocity_noise": 1, "gyro_bias_noise": 0}
    state = [np.sqrt(0.5), 0, 0, np.sqrt(0.5), 0, 3, 0, 0, 0, 0, 0, 0, 0.1, 0, 0, 0]
    for at_antenna, expected in [(True, [-1, 3, 0]), (False, [0, 3, 0])]:
        model = InertialNavigation(
            0, 0, accel_bias_noise=0, velocity_at_antenna=at_antenna, **options
        )
        start, u = model.belief(state, 0, 0, 0, 0, 0), {"gyro": np.array([0, 0, 0.6])}
        _, innovation = model.correct(start, {"velocity": np.zeros(3)}, u)
        close(innovation["velocity"].predicted, expected, 1e-12)


def test_standing_still_is_seen_only_in_whole_quiet_windows():
    gyro, accel = np.zeros((30, 3)), np.tile(-ENU, (30, 1))
    gyro[10], accel[20], accel[26] = 0.5, 0, np.nan
    still = InertialNavigation.standstill(gyro, accel, window=4)
    assert still.nan_to_num(1).sum(-1).eq(0).nonzero().flatten().tolist() == [
        *range(3, 10),
        *range(14, 20),
        *(24, 25),
    ]
    assert InertialNavigation.standstill(gyro, accel).isnan().all()


def test_zero_velocity_updates_stop_the_drift_of_a_tilted_start():
    model = InertialNavigation(1e-3, 1e-2, zero_velocity_noise=0.01)
    us = {"gyro": np.zeros((30, 3)), "accel": np.tile([0, 0, 9.80665], (30, 1)), "dt": 0.1}
    start = model.belief([*model.level([0.5, 0, 9.8]).tolist(), *[0.0] * 6], 0.05, 0.01, 0.01)
    ys = {"zero_velocity": model.standstill(us["gyro"], us["accel"], window=3)}
    ukf = rk.RiUKF(model, "eager")
    assert ukf.forecast(start, us=us).final.mean[7:].norm() > 2
    close(ukf(start, ys, us).final.mean, [1, *[0] * 9], 2e-3)


REST = {"gyro": np.zeros((2, 3)), "accel": np.full((2, 3), 5.66), "dt": 0.1}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.align({}, {"accel": np.ones((2, 3))}), "keys 'gyro', 'accel' and 'dt'"),
        (lambda m: m.align({"position": np.ones((5, 3))}, REST), r"\(T, \*batch, size\)"),
        (lambda m: m.align({}, REST, position=[0, 0]), "position must be"),
        (lambda m: m.level([0, 0, 0]), "not zero"),
        (lambda m: m.standstill(np.ones((5, 3)), np.ones((4, 3))), "must both be"),
        (lambda m: InertialNavigation(0, 0, gravity=(0, -9.8, 0)).level([0, 1, 0]), "z axis"),
    ],
)
def test_bad_arguments_raise_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(InertialNavigation(0, 0, position_noise=1))


def test_an_accelerometer_in_g_gets_a_warning():
    model, ys, us = drive(ENU, 0.0)
    with pytest.warns(RuntimeWarning, match="reads 1 at the start, but gravity is 9.8"):
        model.align(ys, us | {"accel": us["accel"] / 9.8}, heading=0.0)
