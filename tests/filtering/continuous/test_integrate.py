import geoopt
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import torch_riukf as rk
from tests.references import close
from torch_riukf import manifolds as m

SPACES = [
    m.SO3(),
    m.SO3("world"),
    m.SE3(),
    m.SE3("world"),
    m.SE2(),
    m.Sphere(2),
    m.SPD(2),
    m.Hyperbolic(2),
    m.Product(q=m.SO3(), up=m.Sphere(2), v=m.Euclidean(1), mass=m.Positive(), c=m.Interval(0, 1)),
]


def observed_order(space, method, steps):
    """From the errors with `steps` and twice as many, against SciPy on the entries of a point."""
    start = space.random(dtype=torch.float64).clone()
    mixing = torch.randn(start.numel(), start.numel(), dtype=torch.float64)

    def rate(x):
        vector = space.proju(x, (x.flatten() @ mixing + 1).sin().reshape(x.shape))
        return x @ vector + vector @ x if isinstance(space, m.SPD) else vector  # stays definite

    def field(x, u):
        return space.to_coordinates(x, rate(x))

    def ambient(_, x):
        return rate(torch.tensor(x).reshape(start.shape)).flatten().numpy()

    exact = solve_ivp(ambient, (0, 0.5), start.flatten(), "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    ends = [rk.integrate(space, field, method, n, dt=0.5)(start, None) for n in (steps, 2 * steps)]
    coarse, fine = (np.linalg.norm(end.flatten().numpy() - exact) for end in ends)
    return np.log2(coarse / fine)


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_rk4_has_order_four(space):
    assert 3.8 < observed_order(space, "rk4", 8) < 4.3


@pytest.mark.parametrize("space", [m.SE3(), m.Sphere(2)], ids=repr)
@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("midpoint", 2), ("heun", 2)])
def test_the_other_methods_have_their_orders(space, method, order):
    assert observed_order(space, method, 32) == pytest.approx(order, abs=0.15)


def test_a_constant_rate_is_exact_even_past_a_half_turn():
    angles = torch.tensor([[0.0], [1.0], [torch.pi], [5.0]], dtype=torch.float64)
    axis = torch.tensor([0.6, 0.0, 0.8], dtype=torch.float64)
    start = m.SO3().identity(4, dtype=torch.float64)
    found = rk.integrate(m.SO3(), lambda x, u: axis)(start, {"dt": angles})
    close(m.rotations.to_matrix(found), Rotation.from_rotvec(angles * axis).as_matrix(), 1e-14)


def test_a_turn_across_the_seam_of_a_geoopt_sphere():
    sphere, axis = m.Sphere(2), torch.tensor([1.0, 0.2, 0.1], dtype=torch.float64)

    def field(x, u):
        return sphere.to_coordinates(x, torch.linalg.cross(axis.expand_as(x), x))

    start = torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64)
    found = rk.integrate(geoopt.Sphere(), field, steps=60, dt=5)(start, None)
    close(found, Rotation.from_rotvec(5 * axis.numpy()).apply(start.numpy()), 1e-6)


@pytest.mark.parametrize("shape", [(3, 3), (3, 3, 1)])
def test_each_filter_has_its_own_time_step_and_noise_reaches_the_field(shape):
    a = torch.tensor([[0.0, 1.0], [-2.0, -0.3]], dtype=torch.float64)
    x, w = torch.randn(2, 3, 3, 2, dtype=torch.float64)
    dt = torch.rand(3, 3, dtype=torch.float64)
    f = rk.integrate(m.Euclidean(2), lambda x, u, w: (x - w) @ a.T, steps=50, dt="h")
    flows = torch.tensor(expm((dt[..., None, None] * a).numpy()))
    close(f(x, {"h": dt.reshape(shape)}, w), w + (flows @ (x - w)[..., None])[..., 0], 1e-7)


def test_gradients_match_finite_differences_from_rest():
    space = m.Product(q=m.SO3(), up=m.Sphere(2), shape=m.SPD(2))
    start = space.origin(dtype=torch.float64).clone()
    f = rk.integrate(space, lambda x, u: u * x[..., :8].cos(), dt=0.3)
    for scale in (0.0, 1.0):
        rate = (scale * torch.randn(8, dtype=torch.float64)).requires_grad_()
        assert torch.autograd.gradcheck(lambda u: f(start, u), rate, fast_mode=True)


def test_a_pointwise_field_runs_on_fused():
    sphere = m.Sphere(2)
    field = rk.pointwise(lambda x: sphere.to_coordinates(x, torch.tensor([-x[1], x[0], 0.0])))
    process = rk.Process(sphere, rk.integrate(sphere, field), 1e-3 * torch.eye(2))
    sensor = rk.Sensor(m.Euclidean(1), lambda x, u: x[..., :1], torch.eye(1))
    cell = rk.RiUKFCell(process, sensor, mean_iterations=1)
    arguments = (
        rk.Belief([0.6, 0, 0.8], 0.01 * torch.eye(2)),
        torch.ones(5, 1).double(),
        {"dt": 0.2},
    )
    close(*[rk.RiUKF(cell, name)(*arguments).mean for name in ("fused", "eager")], 1e-11)


@pytest.mark.parametrize(
    ("options", "u", "message"),
    [
        ({"method": "rk45"}, None, "one of"),
        ({"steps": 0}, None, "at least 1"),
        ({"dt": None}, None, "a key of u"),
        ({}, None, "reads the time step"),
        ({}, {"dt": torch.ones(3)}, r"must be \(1,\)"),
        ({"field": lambda x, u: x}, {"dt": 0.1}, "tangent coordinates"),
    ],
)
def test_mistakes_are_named(options, u, message):
    options = {"field": lambda x, u: x[..., 1:], **options}
    with pytest.raises(ValueError, match=message):
        rk.integrate(m.SO3(), **options)(m.SO3().identity(), u)
