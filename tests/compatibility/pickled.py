"""Whole objects as users pickle them, each with a function that uses it.

A release writes its file once: python -m tests.compatibility.pickled stored/objects-N.pt
"""

import pickle
import sys
import warnings
from functools import partial

import geoopt
import numpy as np
import torch
from torch import nn

import torch_riukf as rk
from torch_riukf import experiments, io, learning, models
from torch_riukf import manifolds as m

EYE = torch.eye(3, dtype=torch.float64)
STATE = m.Product(direction=m.Sphere(2), level=m.Euclidean(1))
START = torch.tensor([0.0, 0.6, 0.8, 1.0], dtype=torch.float64)
LANDMARKS = np.array([[10.0, 0, 2], [-4, 9, -3]])


def wave(*shape):
    return torch.arange(1.0, 1 + np.prod(shape), dtype=torch.float64).sin().reshape(shape)


POINTS = STATE.plus(START, 0.1 * wave(6, 2, 3))
US = {name: wave(6, 2, 3) for name in ("gyro", "accel", "odometry")}
US |= {"dt": 0.1 + 0.05 * wave(6, 2, 1), "sun": POINTS[..., :3]}


def spin(x, u):
    return 0.3 * x[..., 1:].sin()


def level(x, u):
    return x[3:]


def pushed(x, u, w):
    return STATE.plus(x, w)


def seen(x, u):
    return x


class Remember(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru = nn.GRUCell(3, 2).double()

    def forward(self, memory, belief, innovation, u):
        return self.gru(innovation.residual, memory)


class Logarithmic(geoopt.Euclidean):
    def expmap(self, x, u):
        return x * (u / x).exp()

    def logmap(self, x, y):
        return x * (y / x).log()

    def inner(self, x, u, v=None, *, keepdim=False):
        return u * (u if v is None else v) / x**2


def start(**options):
    return rk.Belief(START, 0.01 * EYE, **options)


def plain_cell(std=0.1, **options):
    sensor = rk.Sensor(STATE, None, 0.01 * EYE, gate=0.999, recovery=3)
    return rk.RiUKFCell(rk.Process(STATE, None, std**2 * EYE), sensor, **options)


def imm():
    cells = [plain_cell(std, memory=Remember()) for std in (0.01, 0.3)]
    return rk.IMMCell(cells, learning.LearnableTransition([[0.9, 0.1], [0.3, 0.7]]).double())


def numbers(result):
    return [result.mean, result.covariance, result.status]


def run(bundle):
    ukf, belief, ys = bundle
    belief = belief() if isinstance(belief, nn.Module) else belief
    track = ukf(belief, ys, US)
    return [*numbers(track), track.log_likelihood]


def filters():
    line = m.Euclidean(1)
    f = learning.NeuralDynamics(STATE, hidden=4, scale=0.1, inputs={"gyro": 3}, dt="dt")
    sensors = {
        "select": rk.Sensor(line, learning.Select(STATE, "level"), learning.ScalarNoise(1, 0.1)),
        "point": rk.Sensor(line, rk.pointwise(level), rk.Noise(EYE[:1, :1], wave(1)), tails=4),
        "diagonal": rk.Sensor(STATE, None, learning.DiagonalNoise(3, 0.1), iterations=2),
        "neural": rk.Sensor(STATE, None, learning.NeuralNoise(STATE, hidden=4, form="full")),
    }
    ys = {"select": POINTS[..., 3:], "point": POINTS[..., 3:], "diagonal": POINTS, "neural": POINTS}
    cell = rk.RiUKFCell(rk.Process(STATE, f, learning.FullNoise(3, 0.1)), sensors).double()
    yield "learned", (cell, learning.LearnableBelief(STATE, start()), ys)

    sensor = rk.Sensor(STATE, None, 0.01 * EYE)
    flow = rk.Process(STATE, rk.integrate(STATE, spin), 0.01 * EYE)
    yield "integrated", (rk.RiUKFCell(flow, sensor, square_root=True), start(), POINTS)
    augmented = rk.Process(STATE, pushed, 0.01 * EYE, additive=False)
    yield "augmented", (rk.named_cell("RiMiAuUKF", augmented, sensor), start(), POINTS)
    for name in ("RhoMinimum", "MinimumSymmetric", "Scaled", "GaussHermite"):
        yield name, (plain_cell(sigma=getattr(rk.sigma, name)()), start(), POINTS)
    yield "imm", (imm(), start(memory=wave(2)), POINTS)
    modes = rk.IMMCell([plain_cell(0.01), plain_cell(0.3)], [[0.9, 0.1], [0.3, 0.7]], [0.6, 0.4])
    yield "fixed imm", (modes, start(), POINTS)


def spaces():
    yield from [m.Circle(), m.SO3("world"), m.SO(4), m.SE2(), m.SE3(), m.SE23(), m.SPD(2)]
    yield from [m.Hyperbolic(2), m.PoincareBall(2), m.Grassmann(3, 1), m.Stiefel(3, 2)]
    yield from [m.Positive(2), m.Interval(-1, 2), m.SPD(2, "log-euclidean")]
    stock = [geoopt.Lorentz(), geoopt.Stereographic(0.5), geoopt.Sphere(wave(3, 2))]
    yield from [m.as_manifold(each, (3,)) for each in (*stock, Logarithmic())]
    yield m.as_manifold(geoopt.Scaled(geoopt.Sphere(), 2.0), (3,))
    yield m.as_manifold(geoopt.Euclidean(2), (2, 2))


def walk_on(space):
    if "Logarithmic" in repr(space):
        origin = 2 + wave(3)
    else:
        origin = space.origin(dtype=torch.float64).as_subclass(torch.Tensor)
    noise = 0.01 * torch.eye(space.dim, dtype=torch.float64)
    cell = rk.RiUKFCell(rk.Process(space, None, noise), rk.Sensor(space, seen, noise))
    return cell, rk.Belief(origin, noise), space.plus(origin, 0.1 * wave(6, 2, space.dim))


def vehicles():
    names = ["accel", "gyro_bias", "accel_bias", "position", "velocity", "body_velocity"]
    car = models.InertialNavigation(
        nn.Parameter(torch.tensor(0.1)),
        **{f"{name}_noise": 0.1 for name in [*names, "landmarks"]},
        landmarks=LANDMARKS,
        antenna=(0.1, 0, 0.2),
        velocity_at_antenna=True,
    ).double()
    ys = {name: wave(6, 2, 3) for name in names[3:]} | {"landmarks": wave(6, 2, 6) + 1}
    yield "navigation", (car, car.belief(np.eye(16)[0], *[0.1] * 5), ys)
    robot = models.PlanarRobot(
        learning.DiagonalNoise(3, 0.1),
        position_noise=0.2,
        heading_noise="dt",
        range_noise=5.0,
        bearing_noise=0.5,
        landmarks=LANDMARKS[:, :2],
    ).double()
    ys = {name: wave(6, 2, 2) for name in ("position", "range", "bearing")}
    yield "robot", (robot, robot.belief(np.zeros(3), 0.1, 0.1), ys | {"heading": wave(6, 2, 1)})
    craft = models.Satellite(0.1, 0.2, gyro_bias_noise=0.01, directions={"sun": 0.05}).double()
    ys = {"tracker": m.SO3().plus(torch.eye(4).double()[0], 0.1 * wave(6, 2, 3)), "sun": US["sun"]}
    yield "satellite", (craft, craft.belief(np.eye(7)[0], 0.1, 0.1), ys)


def go_on(stream):
    stream.step(POINTS[4], time=3.5)
    belief = stream.step(POINTS[5], time=5.0)
    return [*numbers(belief), stream.innovation.nis, stream.log_likelihood]


def read_track(track):
    innovation = track.innovation
    return [*numbers(track), *numbers(track[2]), innovation.nis, track.log_likelihood]


def run_module(module):
    track = module(learning.collate(learning.episodes(POINTS[..., :3], {"dt": US["dt"]})))
    return [*numbers(track), track.log_likelihood]


def run_attitude(model):
    gyro, force = 0.1 * wave(40, 3), wave(40, 3) + 9.8 * EYE[2]
    return list(model(gyro, force, wave(40, 3) + 20 * (EYE[1] - EYE[2]), dt=0.02)[:3])


def read_fields(names, record):
    return [torch.as_tensor(getattr(record, name)) for name in names]


def objects():
    """Yields (name, object, the function that gives a list of tensors from it)."""
    walks = [(f"{k} {type(s).__name__}", walk_on(s)) for k, s in enumerate(spaces())]
    for name, (cell, belief, ys) in [*filters(), *vehicles(), *walks]:
        yield name, (rk.RiUKF(cell, "eager"), belief, ys), run

    for name, cell, belief in [("", plain_cell(), start()), ("imm ", imm(), start(memory=wave(2)))]:
        ukf = rk.RiUKF(cell, "eager")
        with torch.no_grad():
            yield f"{name}track", ukf(belief, POINTS, keep="all"), read_track
            yield f"{name}belief", ukf(belief, POINTS)[-1], numbers
            stream = ukf.stream(belief, history=4, start=0.0)
            for k in range(4):
                stream.step(POINTS[k], time=k + 1.0)
        yield f"{name}stream", stream, go_on

    state = {"position": 3, "velocity": 3}
    options = {"rates": {"position": "velocity"}, "time": "dt", "hidden": 4, "backend": "eager"}
    for memory in (0, 2):
        module = experiments.neural_model(state, "position", memory=memory, **options).double()
        yield f"module {memory}", module, run_module

    attitude = models.AttitudeFilter(backend="eager").double()
    run_attitude(attitude)
    yield "attitude filter", attitude, run_attitude
    readings = np.full((5, 3), 0.1), np.tile([0, 0, 9.8], (5, 1))
    batch = learning.collate(learning.episodes(POINTS, US, POINTS))
    sensor = rk.Sensor(STATE, None, EYE)
    records = {
        "attitude": (attitude(*readings, dt=0.02), ["quaternion", "std"]),
        "recording": (io.Recording(np.arange(5.0), *readings), ["time", "gyro", "dt"]),
        "batch": (batch, ["ys", "lengths"]),
        "episode": (learning.episodes(POINTS)[0], ["ys"]),
        "prediction": (learning.Prediction(0, START, EYE, START, START), ["mean"]),
        "merged": (rk.merge_streams({"a": (np.arange(5.0), readings[0])}), ["time"]),
        "simulation": (rk.simulate(plain_cell().process, sensor, START, 3), ["states"]),
        "sigma points": (rk.unscented.sigma_points(STATE, START, EYE / 9), ["points"]),
        "transformed": (rk.unscented_transform(torch.sin, m.Euclidean(3), EYE[0], EYE), ["mean"]),
    }
    for name, (record, names) in records.items():
        yield name, record, partial(read_fields, names)
    yield "status", rk.Status.WIDE_SPREAD, partial(read_fields, ["value"])


def write(path):
    stored = {}
    for name, each, use in objects():
        if use is run:
            use(each)  # An object that has been used may hold more.
        data = pickle.dumps((each, use))
        stored[name] = data, [tensor.detach() for tensor in use(pickle.loads(data)[0])]
    torch.save(stored, path)


if __name__ == "__main__":
    from tests.compatibility import pickled  # so that pickles name this module, not `__main__`

    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    pickled.write(sys.argv[1])
