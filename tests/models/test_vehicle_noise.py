"""The forms of noise, and the options of sensors, that all ready-made vehicles take."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_riukf as rk
from tests.references import close
from torch_riukf.learning import DiagonalNoise, FullNoise
from torch_riukf.manifolds import SE2, SE23, Circle, Euclidean, Product
from torch_riukf.models import InertialNavigation, PlanarRobot, Satellite

LANDMARKS = np.array([[10.0, 0, 2], [-4, 9, -3]])
PLAIN = Product(heading=Circle(), position=Euclidean(2))
LEVEL = np.array([1.0, 0, 0, 0])


def navigation(noise, **options):
    names = ["gyro", "accel", "gyro_bias", "accel_bias", "position", "velocity", "landmarks"]
    model = InertialNavigation(
        **{f"{name}_noise": noise(3, 0.1 + 0.02 * k) for k, name in enumerate(names)},
        landmarks=LANDMARKS,
        **options,
    )
    return model, model.belief([*LEVEL, *[0.0] * 12], *[0.1] * 5)


def robot(noise, **options):
    model = PlanarRobot(
        noise(3, 0.1),
        position_noise=noise(2, 0.2),
        heading_noise=noise(1, 0.3),
        bearing_noise=noise(2, 0.15),
        landmarks=LANDMARKS[:, :2],
        **options,
    )
    return model, model.belief(np.zeros(3), 0.1, 0.1)


def satellite(noise, **options):
    directions = {"sun": noise(2, 0.05)}
    model = Satellite(noise(3, 0.1), noise(3, 0.2), directions=directions, sphere=True, **options)
    return model, model.belief(LEVEL, 0.1)


VEHICLES = pytest.mark.parametrize("vehicle", [navigation, robot, satellite])
US = {key: np.tile([0.2, 0.5, 0.1], (3, 1)) for key in ("gyro", "accel", "odometry", "sun")}
US["dt"] = np.array([[0.1], [0.3], [0.2]])


def fixed(size, std):
    return std


def parameter(size, std):
    return nn.Parameter(torch.tensor(std, dtype=torch.float64))


def module(size, std):
    return DiagonalNoise(size, torch.tensor(std, dtype=torch.float64))


def score(model, start, ys, us=US, backend="eager"):
    return rk.RiUKF(model, backend)(start, ys, us).log_likelihood.sum()


def data(vehicle):
    model, start = vehicle(fixed)
    return rk.simulate(model.process, model.sensor, start, us=US, backend="eager").measurements


@VEHICLES
@pytest.mark.parametrize("form", [parameter, module])
def test_every_noise_is_learned_with_the_gradient_of_finite_differences(vehicle, form):
    ys, made = data(vehicle), {}

    def noise(size, std):
        return made.setdefault(len(made), form(size, std))

    model, start = vehicle(noise)
    total = score(model, start, ys)
    close(total, score(*vehicle(fixed), ys), 1e-10)
    assert len(list(model.parameters())) == len(made)
    total.backward()

    # Each noise grows by a share of its own, so a gradient in the wrong place shows too.
    shares = torch.randn(len(made), dtype=torch.float64)

    def grown(step):
        factors = iter((step * shares).exp().tolist())
        return score(*vehicle(lambda size, std: std * next(factors)), ys)

    slopes = [n.grad * n if form is parameter else n.log_std.grad.sum() for n in made.values()]
    close(torch.stack(slopes) @ shares, (grown(1e-5) - grown(-1e-5)) / 2e-5, 1e-6)


def test_learned_noise_runs_on_fused():
    model = PlanarRobot(
        module(3, 0.1), heading_noise=parameter(1, 0.2), mean_iterations=1, manifold=PLAIN
    )
    start, ys = model.belief(np.zeros(3), 0.1, 0.1), {"heading": np.ones((3, 1))}
    gradients = [
        torch.autograd.grad(score(model, start, ys, backend=name), list(model.parameters()))
        for name in ("fused", "eager")
    ]
    torch.testing.assert_close(*gradients)


def test_process_noise_keeps_its_correlations_and_meets_the_time_step_once():
    density = torch.tensor([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]], dtype=torch.float64)
    us = {"gyro": np.zeros(3), "accel": np.zeros(3), "dt": 0.5}
    for dt in (None, "dt"):
        model = InertialNavigation(0, FullNoise.from_covariance(density, dt=dt))
        end = model.predict(model.belief([*LEVEL, *[0.0] * 6], 0, 0, 0), us)
        expected = np.kron([[0.5, 0.5**2 / 2], [0.5**2 / 2, 0.5**3 / 3]], density)
        close(end.covariance[3:, 3:], expected, 1e-12)


def test_the_antenna_the_landmarks_and_gravity_can_be_learned():
    places = {"antenna": np.ones(3), "gravity": -np.ones(3), "landmarks": LANDMARKS}
    places = {name: nn.Parameter(torch.tensor(value)) for name, value in places.items()}
    model = InertialNavigation(0.1, 0.1, position_noise=1, landmarks_noise=1, **places)
    assert set(model.parameters()) == set(places.values())
    ys = {"position": np.zeros((3, 3)), "landmarks": np.zeros((3, 6))}
    score(model, model.belief([*LEVEL, *[0.0] * 6], 0.1, 0.1, 0.1), ys).backward()
    assert all(place.grad.abs().min() > 0 for place in places.values())


@VEHICLES
def test_a_state_dict_with_fixed_noise_starts_noise_that_is_learned(vehicle):
    ys, (stored, start) = data(vehicle), vehicle(fixed)
    for source in (stored, vehicle(parameter)[0]):
        model = vehicle(lambda size, std: parameter(size, 1.0))[0]
        nn.Sequential(model).load_state_dict(nn.Sequential(source).state_dict())
        close(score(model, start, ys), score(stored, start, ys), 1e-10)


def test_fixed_noise_is_stored_under_its_released_keys():
    sensors = [f"sensor.{name}.noise_covariance" for name in ("position", "velocity", "landmarks")]
    assert set(navigation(fixed)[0].state_dict()) == {
        *("process.f.gravity", "process.noise_function.density", *sensors),
        *("sensor.position.h.points", "sensor.landmarks.h.points"),
    }


@pytest.mark.parametrize("shape", [(), (1,), (2,), (2, 2)])
def test_an_input_gives_each_fix_its_variance(shape):
    model, variances = PlanarRobot(0, position_noise="variance"), np.array([0.5, 2.0, 4.0])
    given = np.multiply.outer(variances, np.eye(2) if len(shape) == 2 else np.ones(shape))
    us = {"odometry": np.zeros((3, 3)), "dt": 1.0, "variance": given}
    fixes = np.array([[1.0, 2], [3, 4], [5, 6]])
    track = rk.RiUKF(model, "eager")(model.belief(np.zeros(3), 0, 1), {"position": fixes}, us)
    close(track.mean[-1, 1:], fixes.T @ (1 / variances) / (1 + (1 / variances).sum()), 1e-12)


@VEHICLES
def test_every_option_of_a_sensor_is_taken_for_all_or_by_name(vehicle):
    options = {"gate": 0.99, "tails": 4, "iterations": 2, "additive": False}
    first, *others = sensors = vehicle(fixed, **options)[0].sensor
    assert all(getattr(s, key) == value for s in sensors.values() for key, value in options.items())

    options["sigma"] = rk.sigma.Minimum()
    sensors = vehicle(fixed, **{key: {first: value} for key, value in options.items()})[0].sensor
    for key, value in options.items():
        assert getattr(sensors[first], key) == value
        assert all(getattr(sensors[name], key) != value for name in others)


def test_noise_that_is_not_additive_gives_the_same_linear_update():
    model = PlanarRobot(0, position_noise=1, additive=False)
    after, _ = model.correct(model.belief(np.zeros(3), 0, 1), {"position": np.array([2.0, 4])})
    close(after.mean, [0, 1, 2], 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"position_noise": 1, "tails": {"fix": 4}}, r"tails names \['fix'\]"),
        ({"position_noise": DiagonalNoise(3)}, r"position_noise must give .* 2, 2\)"),
        ({"position_noise": "variance"}, "names the input 'variance'"),
        ({"position_noise": "odometry"}, "one variance, 2 of them"),
        ({"position_noise": nn.Parameter(-torch.ones(2))}, "not negative"),
        ({"position_noise": 1, "odometry_noise": DiagonalNoise(3, ambient=True)}, "plain"),
    ],
)
def test_bad_arguments_raise_clear_errors(options, message):
    def run():
        model = PlanarRobot(**{"odometry_noise": 1, **options})
        score(model, model.belief(np.zeros(3), 0.1, 1), {"position": np.zeros((3, 2))})

    with pytest.raises(ValueError, match=message):
        run()


@pytest.mark.parametrize("group", [SE2, SE23])
def test_the_world_frame_gives_the_same_track_far_from_the_origin(group):
    def track(*place):
        space, place = group("world"), np.array(place[: 2 if group is SE2 else 3])
        if group is SE2:
            model = PlanarRobot([0.02, 0.05, 0.01], position_noise=0.05, manifold=space)
            start = model.belief([0.3, *place], 0.3, 0.1)
        else:
            model = InertialNavigation(0.01, 0.05, position_noise=0.05, manifold=space)
            start = model.belief([*LEVEL, 0, 0, 0, *place], [0.02, 0.02, 0.3], 0.1, 0.1)
        fixes = 0.05 * np.random.default_rng(0).normal(size=(20, len(place)))
        us = {"odometry": [[0.2, 0.1, 0]], "gyro": [[0, 0, 0.2]], "accel": [[0.1, 0, 9.8]]}
        ukf = rk.RiUKF(model, "eager", on_failure="raise")
        means = ukf(start, {"position": place + fixes}, {**us, "dt": 0.1}).mean
        return means[:, -len(place) :].numpy() - place

    close(track(5e5, 9e6, 100.0), track(0.0, 0.0, 0.0), 1e-3)
