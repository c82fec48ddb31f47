import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import torch_riukf as rk
from torch_riukf import learning, manifolds

F64 = torch.float64
KINDS = [learning.ScalarNoise, learning.DiagonalNoise, learning.FullNoise]


@pytest.mark.parametrize("kind", KINDS)
def test_starts_at_the_given_deviation(kind):
    torch.testing.assert_close(kind(3, 0.2)(torch.zeros(3), None), 0.04 * torch.eye(3))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [1.0, 30.0, 1e4])
def test_any_parameters_give_a_valid_covariance(kind, size):
    torch.manual_seed(0)
    noise = kind(4)
    for _ in range(20):
        for parameter in noise.parameters():
            parameter.data.normal_(std=size)
        covariance = noise.covariance.detach().double()
        std = covariance.diagonal().sqrt()
        assert covariance.isfinite().all()
        torch.testing.assert_close(std, noise.std.double(), rtol=1e-5, atol=0)
        correlation = covariance / std / std[:, None]
        torch.testing.assert_close(correlation, correlation.T, rtol=0, atol=1e-6)
        assert np.linalg.eigvalsh(correlation).min() > -1e-6


def test_full_noise_reaches_any_covariance_in_any_units():
    torch.manual_seed(0)
    lower = torch.randn(3, 5, dtype=F64) * torch.tensor([1e-8, 1.0, 1e3], dtype=F64)[:, None]
    noise = learning.FullNoise.from_covariance(lower @ lower.T)
    torch.testing.assert_close(noise.covariance, lower @ lower.T, rtol=1e-12, atol=0)


@pytest.mark.parametrize("x_shape", [(3, 2), (3, 1, 2), (3, 2, 2), (1, 2), (2,)])
@pytest.mark.parametrize("own", [(), (1,)])
def test_scales_with_the_time_step(x_shape, own):
    batch = x_shape[:-1]
    dt = torch.arange(1.0, 1 + math.prod(batch)).reshape(batch)
    noise = learning.DiagonalNoise(2, [1.0, 2.0], dt="dt")
    found = noise(torch.zeros(x_shape), {"dt": dt.reshape((*batch, *own))})
    torch.testing.assert_close(found, dt[..., None, None] * torch.diag(torch.tensor([1.0, 4.0])))


def test_ambient_noise_is_projected_where_it_applies():
    noise = learning.DiagonalNoise(3, [0.1, 0.2, 0.3], ambient=True)
    sphere = manifolds.Sphere(2)
    cell = rk.RiUKFCell(rk.Process(sphere, noise=noise), rk.Sensor(sphere, noise=None))
    belief = cell.predict(rk.Belief(torch.tensor([1.0, 0, 0]), torch.zeros(2, 2)))
    torch.testing.assert_close(torch.linalg.eigvalsh(belief.covariance), torch.tensor([0.04, 0.09]))


def test_training_finds_the_maximum_likelihood_of_a_random_walk():
    torch.manual_seed(0)
    dt = 0.2 + torch.rand(12, 30, 1, dtype=F64)
    ys = (0.7 * dt.sqrt() * torch.randn_like(dt)).cumsum(0) + 0.5 * torch.randn_like(dt)
    times = dt.cumsum(0)[..., 0].T

    def cost(std):
        joint = std**2 * torch.minimum(times[:, None], times[..., None]) + 0.25 * torch.eye(12)
        density = torch.distributions.MultivariateNormal(torch.zeros_like(times), joint)
        return -float(density.log_prob(ys[..., 0].T).sum())

    line, noise = manifolds.Euclidean(1), learning.ScalarNoise(1, dt=lambda u: u).double()
    cell = rk.RiUKFCell(rk.Process(line, noise=noise), rk.Sensor(line, noise=0.25 * torch.eye(1)))
    optimizer = torch.optim.LBFGS(noise.parameters(), line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        track = rk.RiUKF(cell, "eager")(rk.Belief(torch.zeros(1), torch.zeros(1, 1)), ys, dt)
        loss = learning.innovation_loss(track)
        loss.backward()
        return loss.detach()

    optimizer.step(closure)
    best = minimize_scalar(cost, bounds=(0.1, 3), method="bounded").x
    assert noise.std.item() == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: learning.DiagonalNoise(3, [1.0, 2.0]), "one number or 3"),
        (lambda: learning.FullNoise(2, torch.eye(2)), "one number or 2"),
        (lambda: learning.ScalarNoise(3, 0.0), "positive"),
        (lambda: learning.ScalarNoise(3, 1e-30), "change its unit"),
        (lambda: learning.ScalarNoise(0), "dim must be"),
        (lambda: learning.ScalarNoise(1, dt=0.1), "key of u"),
        (lambda: learning.FullNoise.from_covariance(torch.zeros(2, 2)), "positive definite"),
        (lambda: learning.ScalarNoise(1, dt="dt")(torch.zeros(1), None), "the key 'dt'"),
        (lambda: learning.ScalarNoise(2, dt=abs)(torch.zeros(2), torch.ones(2)), "one number per"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
