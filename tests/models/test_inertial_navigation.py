import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import torch_riukf as rk
from torch_riukf import metrics
from torch_riukf.manifolds import SE3, SE23, SO3, Euclidean, Product
from torch_riukf.models import InertialNavigation

GRAVITY = np.array([0, 0, -9.80665])
RATE, FORCE = np.array([0.3, -0.2, 0.5]), np.array([0.5, -1.0, 9.0])
TILT = Rotation.from_rotvec([0.2, 0.1, 2.0])
START = np.concatenate([TILT.as_quat(scalar_first=True), [1, 0, 0.5], [3, -2, 1]])
LANDMARKS = np.array([[10.0, 0, 2], [-4, 9, -3]])
SPACES = [SE23(), SE23("world"), Product(attitude=SO3(), velocity=Euclidean(3), place=Euclidean(3))]


def flight(steps, dt):
    """The attitudes and states of a body with constant rate and force, from SciPy."""

    def attitude(t):
        return TILT * Rotation.from_rotvec(np.multiply.outer(t, RATE))

    def slope(t, motion):
        return np.concatenate([attitude(t).apply(FORCE) + GRAVITY, motion[:3]])

    time = dt * np.arange(1, steps + 1)
    motion = solve_ivp(slope, (0, time[-1]), START[4:], t_eval=time, rtol=1e-11, atol=1e-11).y.T
    return attitude(time), np.hstack([attitude(time).as_quat(scalar_first=True), motion])


def dead_reckon(model, steps, dt, rate=RATE, force=FORCE):
    us = {"gyro": rate[None], "accel": force[None], "dt": np.full((steps, 1), dt)}
    return rk.RiUKF(model, "eager").forecast(model.belief(START, 0, 0, 0), us=us).final


def test_dead_reckoning_is_of_second_order():
    model, end = InertialNavigation(0, 0), flight(1, 1.0)[1][0]
    coarse, fine = (metrics.rmse(SE23(), dead_reckon(model, n, 1 / n), end) for n in (10, 20))
    assert fine < 1e-3
    assert coarse / fine == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("steps", [1, 5])
def test_accelerometer_noise_integrates_as_in_continuous_time(steps):
    density, t = np.array([0.1, 0.2, 0.3]), 2.0
    end = dead_reckon(InertialNavigation(0, density), steps, t / steps, rate=np.zeros(3))
    expected = np.kron([[t, t**2 / 2], [t**2 / 2, t**3 / 3]], np.diag(density**2))
    np.testing.assert_allclose(end.covariance[3:, 3:], expected, atol=1e-12)


def test_the_start_is_given_along_the_worlds_axes():
    start = InertialNavigation(0, 0).belief(START, [1e-3, 2e-3, 9e-3], [1, 2, 3], [4, 5, 6])
    points = start.sample(20_000, torch.Generator().manual_seed(0)).numpy()
    turns = (Rotation.from_quat(points[:, :4], scalar_first=True) * TILT.inv()).as_rotvec()
    np.testing.assert_allclose(turns.std(0), [1e-3, 2e-3, 9e-3], rtol=0.03)
    np.testing.assert_allclose(points[:, 4:].std(0), [1, 2, 3, 4, 5, 6], rtol=0.03)


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_all_sensors_find_the_biases_and_are_consistent(space):
    runs, steps, dt, rng = 100, 40, 0.05, np.random.default_rng(0)
    attitude, states = flight(steps, dt)
    position, antenna = states[:, 7:], np.array([0.3, 0, 1])
    exact = {
        "position": position + attitude.apply(antenna),
        "velocity": states[:, 4:7],
        "body_velocity": attitude.inv().apply(states[:, 4:7]),
        "landmarks": np.hstack([attitude.inv().apply(point - position) for point in LANDMARKS]),
    }
    ys = {}
    for name, values in exact.items():
        noisy = values[:, None] + 0.05 * rng.normal(size=(steps, runs, values.shape[-1]))
        ys[name] = np.where(rng.random(noisy.shape) < 0.3, np.nan, noisy)
    biases, density = np.repeat([0.02, 0.2], 3) * rng.normal(size=(runs, 6)), [0.002, 0.004, 0.001]
    imu = (
        [*RATE, *FORCE] + biases + np.tile(density, 2) / dt**0.5 * rng.normal(size=(steps, runs, 6))
    )
    us = {"gyro": imu[..., :3], "accel": imu[..., 3:], "dt": np.full((1, 1, 1), dt)}

    model = InertialNavigation(
        density,
        density,
        gyro_bias_noise=0,
        accel_bias_noise=0,
        landmarks=LANDMARKS,
        antenna=antenna,
        manifold=space,
        **{f"{name}_noise": 0.05 for name in exact},
    )
    guess = SPACES[2].plus(torch.tensor(START), torch.tensor(0.02 * rng.normal(size=(runs, 9))))
    start = model.belief(np.hstack([guess, 0 * biases]), 0.02, 0.02, 0.02, 0.02, 0.2)
    track = rk.RiUKF(model, "eager")(start, ys, us)

    truth = np.concatenate([states[:, None].repeat(runs, 1), biases[None].repeat(steps, 0)], -1)
    whole = model.process.manifold
    assert 0.85 < metrics.nees(whole, track, truth, per_dimension=True).mean() < 1.15
    assert metrics.rmse(whole, track.final, truth[-1], "gyro_bias") < 0.02 / 2
    assert metrics.rmse(whole, track.final, truth[-1], "accel_bias") < 0.2 / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: InertialNavigation(1, 1, gyro_bias_noise=1), "both gyro_bias_noise"),
        (lambda: InertialNavigation(1, 1, landmarks=LANDMARKS), "both landmarks"),
        (lambda: InertialNavigation(1, 1, gravity=9.81), r"gravity must .* \(3,\)"),
        (lambda: InertialNavigation(1, float("nan")), "accel_noise must"),
        (lambda: InertialNavigation(1, 1, manifold=SE3()), "must be SE23"),
        (lambda: InertialNavigation(1, 1).belief(START, 1, 1, 1, 1, 1), "has no biases"),
        (lambda: InertialNavigation(1, 1).belief(START[:7], 1, 1, 1), r"must end in \(10,\)"),
    ],
)
def test_bad_arguments_raise_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_turning_earth_gives_the_motion_that_is_seen_from_it():
    """`flight` is in a frame at rest. The turn is about gravity, and slow beside the body's."""
    earth = np.array([0, 0, 1e-3])
    attitude, state = flight(1, 1.0)
    back, place = Rotation.from_rotvec(-earth), state[0, 7:]
    start = START - np.r_[np.zeros(4), np.cross(earth, START[7:]), np.zeros(3)]
    seen = [back.apply(state[0, 4:7] - np.cross(earth, place)), back.apply(place)]
    end = np.concatenate([(back * attitude[0]).as_quat(scalar_first=True), *seen])
    us = {"gyro": RATE[None], "accel": FORCE[None], "dt": np.full((200, 1), 1 / 200)}

    def error(**world):
        model = InertialNavigation(0, 0, **world)
        found = rk.RiUKF(model, "eager").forecast(model.belief(start, 0, 0, 0), us=us).final
        return metrics.rmse(SE23(), found, end)

    # What remains is the centrifugal force, 5e-6 m/s², which belongs to `gravity`.
    assert error(earth_rate=earth) < 2e-5
    assert error() > 2e-3
