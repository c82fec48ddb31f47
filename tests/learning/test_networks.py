import math

import geoopt
import pytest
import torch

import torch_riukf as rk
from torch_riukf import learning
from torch_riukf import manifolds as m
from torch_riukf.learning import embedding

F64 = torch.float64
SPHERE = m.Sphere(2)
MIXED = m.Product(q=m.SO3(), inner=m.Product(up=SPHERE, angle=m.Circle()), bias=m.Euclidean(1))
SPACES = [
    *(m.Euclidean(2), m.Circle(), SPHERE, m.SO3("world"), m.SE2(), m.SE3(), m.SE23(), m.SO(3)),
    *(m.SPD(2), m.Hyperbolic(2), m.PoincareBall(2), m.Grassmann(4, 2), m.Stiefel(3, 2), MIXED),
    m.as_manifold(geoopt.ProductManifold((geoopt.Sphere(), 3), (geoopt.Euclidean(), 2)), (5,)),
]


def randomized(module):
    torch.manual_seed(0)
    for parameter in module.double().parameters():
        parameter.data.normal_(std=0.3)
    return module


def points(space, *batch):
    generator = torch.Generator().manual_seed(1)
    x = space.random(*batch, *space.point_shape, dtype=F64, generator=generator)
    return x.as_subclass(torch.Tensor)


def vector(*values):
    return torch.tensor(values, dtype=F64)


def at_height(z):
    return vector(0.6 * math.sqrt(1 - z * z), 0.8 * math.sqrt(1 - z * z), z)


def mixed(q, up, angle):
    return torch.cat([q, up, vector(angle, 0.3)])


Q, BASIS = points(m.SO3()), points(m.Grassmann(4, 2))
ABOVE, BELOW = at_height(-0.875 + 1e-10), at_height(-0.875 - 1e-10)
TURN = torch.tensor([[0.6, 0.8], [0.8, -0.6]], dtype=F64)
# Two ways to store what is, to 1e-9, one point.
TWINS = {
    "quaternion": (m.SO3(), Q, -Q),
    "pose": (m.SE3(), torch.cat([Q, ABOVE]), torch.cat([-Q, ABOVE])),
    "extended pose": (m.SE23(), torch.cat([Q, ABOVE, ABOVE]), torch.cat([-Q, ABOVE, ABOVE])),
    "angle": (m.Circle(), vector(math.pi), vector(-math.pi)),
    "planar pose": (m.SE2(), vector(math.pi, 1, 2), vector(-math.pi, 1, 2)),
    "seam": (SPHERE, ABOVE, BELOW),
    "stock seam": (m.as_manifold(geoopt.Sphere(), (3,)), ABOVE, BELOW),
    "frame seam": (m.Stiefel(3, 1), ABOVE.roll(1)[:, None], BELOW.roll(1)[:, None]),
    "basis": (m.Grassmann(4, 2), BASIS, BASIS @ TURN),
    "product": (MIXED, mixed(Q, ABOVE, math.pi), mixed(-Q, BELOW, -math.pi)),
}


def test_the_twins_do_straddle_the_seam():
    for name in ("seam", "frame seam"):
        space, a, b = TWINS[name]
        step = vector(0.1, 0.1)
        assert space.dist(space.plus(a, step), space.plus(b, step)) > 0.1


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_dynamics_start_still_and_then_reach_every_direction_on_the_manifold(space):
    x, f = points(space, 5, 2), learning.NeuralDynamics(space, hidden=4, scale=0.3).double()
    torch.testing.assert_close(f(x), x)
    assert space.contains(randomized(f)(x), 1e-9).all()

    def step(bias):
        moved = torch.func.functional_call(f, {"network.2.bias": bias}, (x[0, 0],))
        return space.minus(moved, x[0, 0])

    slope = torch.autograd.functional.jacobian(step, f.network[2].bias)
    assert torch.linalg.matrix_rank(slope, atol=1e-6) == space.dim


@pytest.mark.parametrize("name", TWINS)
def test_dynamics_are_blind_to_how_a_point_is_stored(name):
    space, a, b = TWINS[name]
    f = randomized(learning.NeuralDynamics(space, hidden=8))
    assert space.dist(f(a), a) > 0.05
    assert space.dist(f(a), f(b)) < 1e-7


def test_a_residual_is_blind_to_a_seam_that_the_known_model_lands_on():
    f = randomized(learning.NeuralDynamics(SPHERE, lambda x, u: -x))
    torch.testing.assert_close(f(-ABOVE), f(-BELOW), rtol=0, atol=1e-7)


@pytest.mark.parametrize("form", ["scalar", "diagonal", "full"])
@pytest.mark.parametrize("name", TWINS)
def test_noise_is_blind_to_how_a_point_is_stored(name, form):
    space, a, b = TWINS[name]
    noise = randomized(learning.NeuralNoise(space, form=form, std=0.1, hidden=4))
    cell = rk.RiUKFCell(rk.Process(space, noise=noise), rk.Sensor(space, noise=None))
    exact, probes = torch.zeros(space.dim, space.dim), points(space, 6)
    first, second = (cell.predict(rk.Belief(x, exact)).log_prob(probes) for x in (a, b))
    torch.testing.assert_close(first, second, rtol=1e-5, atol=0)


def test_full_noise_keeps_its_direction_when_the_step_crosses_the_seam():
    noise = randomized(learning.NeuralNoise(SPHERE, form="full", std=0.1))
    densities = []
    for end in (ABOVE, BELOW):
        process = rk.Process(SPHERE, lambda x, u, end=end: end.expand_as(x), noise=noise)
        cell = rk.RiUKFCell(process, rk.Sensor(SPHERE, noise=None))
        belief = cell.predict(rk.Belief(at_height(-0.8), torch.zeros(2, 2)))
        densities.append(belief.log_prob(points(SPHERE, 6)))
    torch.testing.assert_close(*densities, rtol=1e-6, atol=0)


@pytest.mark.parametrize("form", ["scalar", "diagonal", "full"])
@pytest.mark.parametrize("space", [m.SO3(), MIXED, m.Grassmann(4, 2)], ids=str)
def test_noise_starts_at_its_deviation(space, form):
    noise = learning.NeuralNoise(space, form=form, std=0.5, dt="dt").double()
    cell = rk.RiUKFCell(rk.Process(space, noise=noise), rk.Sensor(space, noise=None))
    belief = rk.Belief(points(space), torch.zeros(space.dim, space.dim))
    found = cell.predict(belief, {"dt": vector(2.0)}).covariance
    torch.testing.assert_close(found, 0.5 * torch.eye(space.dim, dtype=F64))


def test_the_residual_is_a_scaled_rate_on_top_of_the_known_model():
    f = learning.NeuralDynamics(
        m.Euclidean(2),
        lambda x, u: 2 * x,
        inputs={"push": 1},
        hidden=lambda n_in, n_out: torch.nn.Linear(n_in, n_out, bias=False),
        scale=[1.0, 10.0],
        dt="dt",
    )
    f.network.weight.data = torch.tensor([[0.0, 1, 0], [0, 0, 1]])
    u = {"push": torch.tensor([3.0]), "dt": torch.tensor([0.5])}
    torch.testing.assert_close(f(torch.tensor([[1.0, 2.0]]), u), torch.tensor([[3.0, 19.0]]))


def test_a_scale_of_zero_leaves_a_factor_alone():
    x = points(MIXED)
    step = MIXED.minus(randomized(learning.NeuralDynamics(MIXED, scale=[0] * 5 + [1, 1]))(x), x)
    assert step[:5].abs().max() < 1e-12 < step[5:].abs().min()


def fused_matches_eager(cell, belief, ys, us):
    lengths, gradients = torch.tensor([4, 2, 3]), {}
    for backend in ("eager", "fused"):
        track = rk.RiUKF(cell, backend)(belief, ys, us, lengths)
        truth = belief.mean.expand_as(track.mean)
        losses = [f(track, truth, lengths) for f in (learning.geodesic_loss, learning.state_loss)]
        loss = learning.innovation_loss(track, lengths) + sum(losses)
        gradients[track.backend] = torch.autograd.grad(loss, list(cell.parameters()))
    assert all(gradient.abs().max() > 0 for gradient in gradients["eager"])
    torch.testing.assert_close(gradients["fused"], gradients["eager"], rtol=1e-7, atol=1e-9)


def test_networks_run_fused_on_a_product():
    space = m.Product(angle=m.Circle(), up=SPHERE)

    def h(x, u):
        return x[..., 1:]

    f = learning.NeuralDynamics(space, inputs={"w": 1}, hidden=3, scale=0.1, dt="dt")
    process = rk.Process(space, f, learning.NeuralNoise(space, std=0.1, hidden=2, dt="dt"))
    noise = learning.NeuralNoise(space, SPHERE, form="full", at=h, std=0.3, hidden=())
    cell = randomized(rk.RiUKFCell(process, rk.Sensor(SPHERE, h, noise)))
    belief = rk.Belief(torch.cat([vector(3.1), ABOVE]), 0.01 * torch.eye(3))
    ys = SPHERE.plus(ABOVE, 0.1 * torch.randn(4, 3, 2, dtype=F64))
    fused_matches_eager(cell, belief, ys, {"w": torch.randn(4, 3, 1), "dt": torch.rand(4, 3, 1)})


def test_covariances_run_fused():
    plane = m.Euclidean(2)
    sensors = {
        "scalar": rk.Sensor(plane, noise=learning.ScalarNoise(2)),
        "diagonal": rk.Sensor(plane, noise=learning.DiagonalNoise(2)),
        "network": rk.Sensor(plane, noise=learning.NeuralNoise(plane, form="full", hidden=2)),
    }
    cell = randomized(
        rk.RiUKFCell(rk.Process(plane, noise=learning.FullNoise(2, dt="dt")), sensors)
    )
    ys = {name: torch.randn(4, 3, 2, dtype=F64) for name in sensors}
    fused_matches_eager(cell, rk.Belief(vector(0, 1), torch.eye(2)), ys, {"dt": torch.rand(4, 3)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: learning.NeuralDynamics(geoopt.Sphere()), "size of its points"),
        (lambda: learning.NeuralDynamics(SPHERE, scale=[1.0, 2.0]), "seam"),
        (lambda: learning.NeuralDynamics(SPHERE, hidden=0), "hidden width"),
        (lambda: learning.NeuralDynamics(SPHERE, inputs=2)(ABOVE, {}), "must be a tensor"),
        (lambda: learning.NeuralDynamics(SPHERE, inputs=2)(ABOVE, ABOVE), r"must be \(2,\)"),
        (lambda: learning.NeuralDynamics(SPHERE)(ABOVE, None, ABOVE), "non-additive"),
        (lambda: learning.NeuralNoise(m.SO3(), SPHERE, form="full"), "at=h"),
        (lambda: learning.NeuralNoise(SPHERE, form="dense"), "form must be"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_bounded_numbers_are_read_on_their_own_scale_and_written_as_coordinates():
    space = rk.manifolds.Product(mass=rk.manifolds.Positive(2), charge=rk.manifolds.Interval(0, 1))
    x, outputs = torch.tensor([1e-3, 50.0, 0.9]), torch.randn(3)
    expected = torch.cat([x[:2].log(), x[2:].logit()])
    torch.testing.assert_close(learning.features(space, x), expected)
    assert torch.equal(embedding.tangent(space, x, outputs), outputs)
    assert embedding.Sizes.of(space).blocks == (1, 1, 1)


@pytest.mark.parametrize("kind", [learning.NeuralDynamics, learning.NeuralNoise])
def test_a_network_depends_only_on_the_factors_that_it_reads(kind):
    space = m.Product(position=m.Euclidean(2), heading=m.Circle(), speed=m.Euclidean(1))
    network = randomized(kind(space, reads=["speed", "heading"]))

    def output(x):
        return network(x) - x if kind is learning.NeuralDynamics else network(x)

    x = vector(1, 2, 0.3, 4)
    torch.testing.assert_close(output(x + vector(1000, -500, 0, 0)), output(x))
    for change in (vector(0, 0, 0.5, 0), vector(0, 0, 0, 0.5)):
        assert (output(x + change) - output(x)).abs().max() > 1e-3
    with pytest.raises(ValueError, match=r"are \['position', 'heading', 'speed'\]; got 'sped'"):
        kind(space, reads="sped")
    with pytest.raises(ValueError, match="nothing to read"):
        kind(space, reads=[])
