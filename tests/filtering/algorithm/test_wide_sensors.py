"""A sensor that is wider than the sigma set, beside the same sensor with a dense covariance."""

import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_riukf as rk
from tests.references import close
from torch_riukf import learning, manifolds
from torch_riukf._core import products

F64, M = torch.float64, 20
SPACES = {
    "flat": manifolds.Euclidean(3),
    "curved": manifolds.Product(attitude=manifolds.SO3(), bias=manifolds.Euclidean(1)),
}


class Model(nn.Module):
    """A nonlinear sensor of M coordinates, with its data."""

    def __init__(self, space, dtype=F64):
        super().__init__()
        self.space, size = space, space.point_shape[0]
        self.layer, self.log_variances = nn.Linear(size, M), nn.Parameter(torch.randn(M) - 3)
        self.start = rk.Belief(space.origin().to(dtype), 0.1 * torch.eye(space.dim, dtype=dtype))
        self.ys = (self.h(space.origin(), None).detach() + 0.3 * torch.randn(5, 3, M)).to(dtype)
        self.ys[1, 0, ::2], self.ys[2, 1], self.ys[3, 2, 1:] = torch.nan, torch.nan, torch.nan
        self.ys[2, 0] += 3
        self.to(dtype)

    def h(self, x, u):
        return self.layer(x).sin()

    def filter(self, is_wide, backend="eager", cell=(), **options):
        def noise(x, u):
            variances = self.log_variances.exp()
            return rk.Noise(variances=variances) if is_wide else torch.diag(variances)

        process = rk.Process(self.space, None, 0.01 * torch.eye(self.space.dim))
        sensor = rk.Sensor(manifolds.Euclidean(M), self.h, noise, **options)
        return rk.RiUKF(rk.RiUKFCell(process, sensor, **dict(cell)), backend, on_failure="ignore")

    def results(self, track):
        values = [track.mean, track.covariance, track.log_likelihood]
        total = sum(each.sin().sum() for each in values)
        return [*values, *torch.autograd.grad(total, list(self.parameters()))]


def check_equal(model, run, tolerance=1e-9, backend="eager", **options):
    wide, dense = run(model.filter(True, backend, **options)), run(model.filter(False, **options))
    assert torch.equal(wide.status, dense.status)
    for found, expected in zip(model.results(wide), model.results(dense), strict=True):
        close(found, expected, tolerance)
    return wide, dense


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gate": 0.99},
        {"tails": 4},
        {"iterations": 3},
        {"sigma": rk.sigma.Minimum()},
        {"sigma": rk.sigma.Scaled(0.5)},
        {"cell": {"square_root": True}},
        {"cell": {"redraw": False}},
    ],
    ids=str,
)
def test_it_equals_the_dense_form_in_values_and_gradients(space, options):
    model = Model(SPACES[space])
    wide, dense = check_equal(model, lambda f: f(model.start, model.ys, keep="all"), **options)
    for found, expected in zip(wide.innovation, dense.innovation, strict=True):
        close(found.double(), expected.double(), 1e-9)
    assert wide.innovation.rejected.any() == ("gate" in options)


@pytest.mark.parametrize("space", SPACES)
def test_the_smoother_and_forecasts_equal_those_of_the_dense_form(space):
    model = Model(SPACES[space])
    check_equal(model, lambda f: f.smooth(model.start, model.ys, lengths=[5, 4, 2]))
    check_equal(model, lambda f: f.forecast(model.start, ys=model.ys))


@pytest.mark.parametrize("backend", ["staged", "fused"])
def test_kernels_give_the_same(backend):
    model = Model(manifolds.Euclidean(2))
    check_equal(model, lambda f: f(model.start, model.ys), backend=backend, gate=0.99)


def test_long_rows_in_pieces_have_the_same_first_and_second_derivatives(monkeypatch):
    monkeypatch.setattr(products, "_PIECE", 8)
    a, b = (torch.randn(2, k, 300, dtype=F64, requires_grad=True) for k in (1, 3))
    w = torch.rand(2, 300, dtype=F64, requires_grad=True)
    close(products.weighted_products(a, b, w), torch.einsum("bjm,bkm,bm->bjk", a, b, w), 1e-12)

    def both(a, b, w):
        return products.weighted_products(a, b, w), products.weighted_products(b, b, w)

    assert torch.autograd.gradcheck(both, (a, b, w), fast_mode=True)
    assert torch.autograd.gradgradcheck(both, (a, b, w), fast_mode=True)


def linear_filter(h, noise, **options):
    process = rk.Process(manifolds.Euclidean(h.shape[1]), None, 0.5 * torch.eye(h.shape[1]))
    sensor = rk.Sensor(manifolds.Euclidean(len(h)), lambda x, u: x @ h.T.to(x), noise, **options)
    return rk.RiUKF(rk.RiUKFCell(process, sensor), "eager", on_failure="ignore")


@pytest.mark.parametrize("variance", [1.0, 1e-4, 1e-8])
def test_in_float32_it_is_as_near_to_the_kalman_filter_as_the_dense_form(variance):
    h, states = torch.randn(60, 3), torch.randn(8, 3).cumsum(0) * 0.7
    ys = states @ h.T + variance**0.5 * torch.randn(8, 60)
    slope, mean, covariance, expected = h.double().numpy(), np.zeros(3), np.eye(3), []
    for y in ys.double().numpy():
        prior = np.linalg.inv(covariance + 0.5 * np.eye(3))  # the information form is exact here
        covariance = np.linalg.inv(prior + slope.T @ slope / variance)
        mean = covariance @ (prior @ mean + y @ slope / variance)
        expected.append(np.r_[mean, np.sqrt(np.diag(covariance))])

    def error(noise):
        track = linear_filter(h, noise)(rk.Belief(torch.zeros(3), torch.eye(3)), ys)
        found = torch.cat([track.mean, track.std], -1).numpy()
        return np.abs(found - expected).max() / np.min(np.array(expected)[:, 3:])

    matrix = variance * torch.eye(60)
    assert error(matrix) < max(1.5 * error(lambda x, u: matrix), 1e-4)


def test_a_gate_recovers_as_it_does_in_the_dense_form():
    h, ys = torch.randn(M, 3, dtype=F64), torch.full((2, M), 50.0, dtype=F64)
    h[:, 2], matrix, start = 0, torch.eye(M, dtype=F64), rk.Belief(torch.zeros(3), torch.eye(3))
    for noise in (matrix, lambda x, u: matrix):
        track = linear_filter(h, noise, gate=0.99, recovery=4)(start.to(F64), ys)
        close(track.covariance[0], np.diag([6, 6, 1.5]), 1e-6)


class LargestTensor(TorchDispatchMode):
    """Notes the size of the largest tensor that an operation makes."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.size = max(self.size, result.numel())
        return result


NOISES = {
    "DiagonalNoise": lambda m: learning.DiagonalNoise(m),
    "ScalarNoise": lambda m: learning.ScalarNoise(m),
    "NeuralNoise": lambda m: learning.NeuralNoise(manifolds.Euclidean(2), manifolds.Euclidean(m)),
    "variances": lambda m: rk.Noise(variances=torch.ones(m)),
    "variances of each filter": lambda m: rk.Noise(variances=torch.ones(2, m)),
    "a function": lambda m: lambda x, u: rk.Noise(variances=(x[..., :1] ** 2 + 1).expand(-1, m)),
}


@pytest.mark.parametrize("noise", NOISES)
def test_no_matrix_is_built_until_it_is_read(noise):
    m, h = 300, torch.randn(300, 2, requires_grad=True)
    ukf = linear_filter(h, NOISES[noise](m), gate=0.999, recovery=2, iterations=2)
    start = rk.Belief(torch.zeros(2), torch.eye(2))
    with LargestTensor() as largest:
        ys = rk.simulate(ukf.cell.process, ukf.cell.sensor, start, 3, batch_shape=2)[1].detach()
        track = ukf(start, ys, keep="all")
        track.log_likelihood.sum().backward()
        assert track.innovation.std.shape == ukf.cell(start, ys[0])[1].std.expand_as(ys).shape
    assert largest.size < m * m / 4
    close(track.innovation.covariance.diagonal(0, -2, -1).sqrt(), track.innovation.std, 1e-5)


def test_a_constant_matrix_counts_as_diagonal_only_while_it_is():
    h, start = torch.randn(M, 2, dtype=F64), rk.Belief(torch.zeros(2), torch.eye(2)).to(F64)
    matrix, ys = torch.eye(M, dtype=F64), torch.randn(3, M, dtype=F64)
    ukf, dense = linear_filter(h, matrix), linear_filter(h, lambda x, u: matrix)
    assert type(ukf(start, ys, keep="all").innovation) is not rk.Innovation
    matrix.data[0, 1] = matrix.data[1, 0] = 0.5
    close(ukf(start, ys).mean, dense(start, ys).mean, 1e-12)


def test_a_matrix_that_is_trained_gets_the_gradient_of_every_entry():
    matrix, start = nn.Parameter(torch.eye(M)), rk.Belief(torch.zeros(2), torch.eye(2))
    linear_filter(torch.randn(M, 2), matrix)(
        start, torch.randn(2, M)
    ).log_likelihood.sum().backward()
    assert matrix.grad.all()


@pytest.mark.parametrize("change", ["hook", "subclass"])
def test_a_noise_module_that_the_user_has_changed_is_called(change):
    class Doubled(learning.ScalarNoise):
        def forward(self, x, u=None):
            return 2 * super().forward(x, u)

    noise = Doubled(M) if change == "subclass" else learning.ScalarNoise(M)
    if change == "hook":
        noise.register_forward_hook(lambda _, __, covariance: 2 * covariance)
    h, ys, start = torch.randn(M, 2), torch.randn(2, M), rk.Belief(torch.zeros(2), torch.eye(2))
    expected = linear_filter(h, 2 * torch.eye(M))(start, ys)
    close(linear_filter(h, noise)(start, ys).log_likelihood, expected.log_likelihood, 1e-4)


def test_a_wide_innovation_behaves_as_any_other():
    h = torch.randn(M, 2, dtype=F64)
    cell, start = linear_filter(h, torch.eye(M)).cell, rk.Belief(torch.zeros(2), torch.eye(2))
    innovation = cell(start.to(F64), torch.zeros(M, dtype=F64))[1]
    views = (
        innovation[2],
        innovation[1:3][1],
        list(innovation)[2],
        innovation._asdict()["covariance"],
    )
    copies = pickle.loads(pickle.dumps(innovation)), innovation._replace(nis=None)
    for found in (*views, *[each.covariance for each in copies]):
        close(found, 1.5 * h @ h.T + torch.eye(M), 1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rk.Noise(torch.eye(M), variances=torch.ones(M)), "either a covariance or"),
        (lambda: rk.Noise(variances=1.0), "one for each coordinate"),
        (lambda: rk.Noise(variances=torch.ones(3)), r"must be \(..., 20\)"),
        (lambda: lambda x, u: rk.Noise(variances=torch.ones(3)), r"must be \(..., 20\)"),
        (lambda: rk.Noise(variances=-torch.ones(M)), "must not be negative"),
    ],
)
def test_wrong_variances_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        linear_filter(torch.ones(M, 1), make())(rk.Belief([0.0], [[1.0]]), torch.ones(2, M))


@pytest.mark.parametrize("options", [{}, {"ambient": True}, {"mean": torch.tensor([0.1, 0.2])}])
@pytest.mark.parametrize("square_root", [False, True])
def test_variances_mean_what_their_matrix_does_on_a_sphere(options, square_root):
    sphere, variances = manifolds.Sphere(2), 0.01 * torch.rand(2 + ("ambient" in options))
    start = rk.Belief(torch.tensor([0.6, 0.0, 0.8]), 0.01 * torch.eye(2))
    noises = rk.Noise(variances=variances, **options), rk.Noise(torch.diag(variances), **options)
    found, expected = (
        rk.RiUKFCell(rk.Process(sphere, None, each), {}, square_root=square_root).predict(start)
        for each in (noises[0], lambda x, u: noises[1])
    )
    close(found.covariance, expected.covariance, 1e-7)
