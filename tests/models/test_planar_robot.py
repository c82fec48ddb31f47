import math

import numpy as np
import pytest
import torch

import torch_riukf as rk
from torch_riukf import metrics
from torch_riukf.manifolds import SE2, SE3, Circle, Euclidean, Product
from torch_riukf.models import PlanarRobot

LANDMARKS = np.array([[4.0, 6], [-5, 1], [1, -4]])
SPACES = [SE2(), SE2("world"), Product(heading=Circle(), position=Euclidean(2))]


def inputs(odometry, dt, steps):
    return {"odometry": np.tile(odometry, (steps, 1)), "dt": np.full((steps, 1), dt)}


def test_constant_speeds_draw_a_circle_at_any_step_size():
    robot = PlanarRobot(0.0)
    start = robot.belief(np.array([0.0, 1, 2]), 0, 0)
    for steps in (1, 7):
        us = inputs([math.pi / 2, math.pi, 0], 1 / steps, steps)
        end = rk.RiUKF(robot, "eager").forecast(start, us=us).final
        np.testing.assert_allclose(end.mean, [math.pi / 2, 3, 4], atol=1e-12)


@pytest.mark.parametrize("steps", [2, 20])
def test_noise_is_a_density(steps):
    robot = PlanarRobot([1e-4, 2e-4, 3e-4])
    us = inputs([0.0, 0, 0], 4 / steps, steps)
    end = rk.RiUKF(robot, "eager").forecast(robot.belief(np.zeros(3), 0, 0), us=us).final
    np.testing.assert_allclose(end.std, [2e-4, 4e-4, 6e-4], rtol=1e-6)


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_the_start_is_given_along_the_worlds_axes(space):
    start = PlanarRobot(0.1, manifold=space).belief(np.array([1.0, 30, -20]), 1e-4, [2e-3, 5e-4])
    points = start.sample(20_000, torch.Generator().manual_seed(0))
    np.testing.assert_allclose(points.std(0), [1e-4, 2e-3, 5e-4], rtol=0.03)


def drive(runs, steps, dt, density):
    """A robot that turns through ±π, and what its sensors see, by plain trigonometry."""
    rng = np.random.default_rng(0)
    heading = 2.5 + 0.4 * dt * np.arange(1, steps + 1)
    x, y = 2.5 * (np.sin(heading) - np.sin(2.5)), 2.5 * (np.cos(2.5) - np.cos(heading))
    east, north = LANDMARKS[:, 0] - x[:, None], LANDMARKS[:, 1] - y[:, None]
    exact = {
        "position": np.stack([x + 0.5 * np.cos(heading), y + 0.5 * np.sin(heading)], -1),
        "heading": heading[:, None],
        "range": np.hypot(east, north),
        "bearing": np.arctan2(north, east) - heading[:, None],
    }
    ys = {}
    for name, values in exact.items():
        noisy = values[:, None] + 0.1 * rng.normal(size=(steps, runs, values.shape[-1]))
        ys[name] = np.where(rng.random(noisy.shape) < 0.4, np.nan, noisy)
    odometry = [0.4, 1, 0] + density / dt**0.5 * rng.normal(size=(steps, runs, 3))
    starts = [2.5, 0, 0] + 0.1 * rng.normal(size=(runs, 3))
    truth = torch.tensor(np.stack([heading, x, y], -1))[:, None]
    return truth, starts, ys, {"odometry": odometry, "dt": np.full((1, 1, 1), dt)}


def robot_with_sensors(**options):
    noise = {f"{name}_noise": 0.1 for name in ("position", "heading", "range", "bearing")}
    return PlanarRobot(0.05, landmarks=LANDMARKS, antenna=(0.5, 0), **noise, **options)


@pytest.mark.parametrize("name", ["position", "heading", "range", "bearing"])
@pytest.mark.parametrize("space", SPACES, ids=str)
def test_each_sensor_is_consistent_with_gaps(space, name):
    truth, starts, ys, us = drive(300, 15, 0.2, 0.05)
    robot = robot_with_sensors(manifold=space)
    start = robot.belief(starts, 0.1, 0.1)
    track = rk.RiUKF(robot, "eager")(start, {name: ys[name]}, us, keep="all")
    assert 0.85 < metrics.nees(space, track, truth, per_dimension=True).mean() < 1.15
    assert 0.9 < metrics.nis(track, per_dimension=True)[name].nanmean() < 1.1


def test_fused_float32_agrees_with_eager_float64():
    _, starts, ys, us = drive(4, 15, 0.2, 0.05)
    robot = robot_with_sensors(gate=0.9999)
    start = robot.belief(starts, 0.1, 0.1)
    expected = rk.RiUKF(robot, "eager")(start, ys, us).mean
    single = {name: y.astype(np.float32) for name, y in ys.items()}
    found = rk.RiUKF(robot, "fused")(start, single, us).mean
    assert found.dtype == torch.float32
    assert metrics.rmse(SE2(), found, expected) < 1e-4


def test_a_sensor_of_ones_own():
    wall = rk.Sensor(Euclidean(1), lambda x, u: x[..., 1:2], noise=torch.eye(1))
    robot = PlanarRobot(0.1, sensors={"wall": wall})
    belief, _ = robot.correct(robot.belief(np.zeros(3), 0, 1), {"wall": np.array([2.0])})
    np.testing.assert_allclose(belief.mean, [0, 1, 0], atol=1e-12)


def step(u):
    robot = PlanarRobot(0.1)
    return robot.predict(robot.belief(torch.zeros(3), 0.1, 0.1), u)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PlanarRobot([0.1, 0.1]), "odometry_noise must be one number or 3"),
        (lambda: PlanarRobot(0.1, position_noise=-1), "position_noise must"),
        (lambda: PlanarRobot(0.1, range_noise=1), "landmarks go together"),
        (lambda: PlanarRobot(0.1, range_noise=1, landmarks=[1.0, 2]), r"\(count, 2\)"),
        (lambda: PlanarRobot(0.1, manifold=SE3()), "must be SE2"),
        (lambda: robot_with_sensors(sensors={"range": None}), "uses already"),
        (lambda: step(None), "dict of inputs"),
        (lambda: step({"dt": torch.ones(1)}), "'odometry'"),
        (lambda: step({"dt": torch.ones(1), "odometry": torch.ones(2)}), r"\(T, \*batch, 3\)"),
        (lambda: step({"dt": torch.ones(()), "odometry": torch.ones(3)}), r"\(T, \*batch, 1\)"),
    ],
)
def test_bad_arguments_raise_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
