import math

import numpy as np
import pytest
import torch
from torch import nn

import torch_riukf as rk
from tests.references import close
from torch_riukf import manifolds as m

H = torch.tensor([[1.0, 0.5]], dtype=torch.float64)


def swing(x, u):
    angle, rate, dt = x[..., 0], x[..., 1], u["dt"][..., 0]
    return torch.stack([angle + dt * rate, rate - dt * angle.sin()], -1)


def in_place(x, u):
    angle = x[0].clone()
    x[0] += u["dt"][0] * x[1]
    x[1] -= u["dt"][0] * angle.sin()
    return x


def from_a_list(x, u):
    return torch.tensor([x[0] + u["dt"] * x[1], x[1] - u["dt"] * x[0].sin()])


def as_a_list(x, u):
    return [x[0] + u["dt"] * x[1], x[1] - u["dt"] * x[0].sin()]


def filled_in(x, u):
    step = torch.eye(2, dtype=x.dtype)
    step[0, 1] = u["dt"][0]
    return step @ x - u["dt"] * x.new_tensor([0, x[0].sin()])


def with_a_branch(x, u):
    return in_place(x, u) if x[0] > 0 else from_a_list(x, u)


def with_numpy(x, u):
    assert isinstance(x, np.ndarray)
    x += u["dt"] * np.array([x[1], -math.sin(x[0])])
    return x


def run(f, h, backend="eager"):
    """The means, and a function that gives a gradient."""
    generator = torch.Generator().manual_seed(0)
    ys, dt = torch.rand(2, 4, 3, 1, dtype=torch.float64, generator=generator)
    noise = nn.Parameter(0.1 * torch.eye(2, dtype=torch.float64))
    process = rk.Process(m.Euclidean(2), f, noise)
    cell = rk.RiUKFCell(process, rk.Sensor(m.Euclidean(1), h, torch.eye(1)))
    track = rk.RiUKF(cell, backend)(rk.Belief([0.1, 0.2], torch.eye(2)), ys, {"dt": dt})
    return track.mean, lambda: torch.autograd.grad(track.log_likelihood.sum(), noise)[0]


def reference():
    return run(swing, lambda x, u: x @ H.T)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("f", "backend"),
    [
        *[(f, "eager") for f in (in_place, from_a_list, as_a_list, filled_in, with_a_branch)],
        *[(f, "fused") for f in (in_place, filled_in)],
    ],
)
def test_values_and_gradients_are_those_of_the_batched_model(f, backend):
    mean, gradient = run(rk.pointwise(f), rk.pointwise(lambda x: H[0] @ x), backend)
    expected_mean, expected_gradient = reference()
    close(mean, expected_mean, 1e-12)
    close(gradient(), expected_gradient(), 1e-11)


def test_numpy_gives_the_values_and_refuses_a_gradient():
    h = rk.pointwise(lambda x, u: H.numpy()[0] @ x, numpy=True)
    mean, gradient = run(rk.pointwise(with_numpy, numpy=True), h, "auto")
    close(mean, reference()[0], 1e-12)
    with pytest.raises(RuntimeError, match="has no gradient"):
        gradient()


@pytest.mark.parametrize("f", [in_place, from_a_list])
def test_it_compiles_to_one_graph(f):
    x, u = torch.randn(5, 3, 2, requires_grad=True), {"dt": torch.rand(5, 3, 1)}
    torch.compiler.reset()
    found = torch.compile(rk.pointwise(f), fullgraph=True, backend="aot_eager")(x, u)
    close(found, swing(x, u), 1e-6)
    close(*[torch.autograd.grad(y.sum(), x)[0] for y in (found, swing(x, u))], 1e-6)


@pytest.mark.parametrize("leading", [(), (3,), (2, 3)])
@pytest.mark.parametrize("numpy", [False, True])
def test_any_leading_axes_and_the_arguments_stay_as_they_were(leading, numpy):
    x, u = torch.randn(*leading, 2), {"dt": torch.rand(*leading, 1)}
    expected = swing(x, u)
    found = rk.pointwise(with_numpy if numpy else in_place, numpy=numpy)(x, u)
    assert found.dtype == torch.float32
    close(found, expected, 1e-6)
    close(swing(x, u), expected, 0)


def test_matrix_points_and_noise_as_an_argument():
    x, a, w = torch.randn(3, 4, 5, 2, 2)
    f = rk.pointwise(lambda x, u, w: u @ x @ u.T + w[0, 1], ndim=2)
    close(f(x, a, w), a @ x @ a.mT + w[..., :1, 1:], 1e-5)
    with pytest.raises(ValueError, match="ndim=2"):
        rk.pointwise(lambda x, u: x)(x, torch.ones(4, 5, 1))


def test_a_module_keeps_its_parameters():
    layer = nn.Linear(2, 2)
    process = rk.Process(m.Euclidean(2), rk.pointwise(layer), None)
    assert set(process.parameters()) == set(layer.parameters())
    x = torch.randn(4, 2)
    close(process.f(x, None), layer(x), 1e-6)


def test_a_python_number_may_not_cut_a_gradient():
    f, x = rk.pointwise(lambda x: [math.sin(x[0])]), torch.randn(4, 1)
    close(f(x), x.sin(), 1e-6)
    with pytest.raises(ValueError, match="loses its gradient"):
        f(x.requires_grad_())


@pytest.mark.parametrize(
    ("f", "numpy", "error", "message"),
    [
        (lambda x: np.ones(2), False, ValueError, "numpy=True"),
        (lambda x: None, False, ValueError, "must return a tensor"),
        (lambda x: None, True, ValueError, "must return real numbers"),
        (lambda x: torch.ones(3, 3) @ x, False, RuntimeError, r"mat \(3x3\), vec \(2\)"),
    ],
)
def test_faults_are_told_for_one_point(f, numpy, error, message):
    with pytest.raises(error, match=message):
        rk.pointwise(f, numpy=numpy)(torch.ones(4, 2))


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: lambda x, u: f(x, u)])
def test_a_filter_tells_it_that_its_points_are_matrices(wrap):
    # Row by row, this would scale each row by its own sum, without any error.
    spd, eye = rk.manifolds.SPD(2), torch.eye(3, dtype=torch.float64)
    start = rk.Belief(torch.tensor([[2.0, 0.5], [0.5, 1.0]]).double(), 0.01 * eye)
    means = [
        rk.RiUKFCell(rk.Process(spd, f, None), rk.Sensor(spd, None, eye)).predict(start).mean
        for f in (
            wrap(rk.pointwise(lambda x: x / x.sum())),
            lambda x, u: x / x.sum((-2, -1), keepdim=True),
        )
    ]
    close(*means, 1e-12)
