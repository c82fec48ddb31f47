"""`Process.from_sde`, against Van Loan's matrix exponential and a finely simulated truth."""

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.spatial.transform import Rotation
from torch import nn

import torch_riukf as rk
from tests.references import check_same, close, random_covariance
from torch_riukf import learning, manifolds

F64 = torch.float64


def van_loan(a, density, dt):
    n = len(a)
    blocks = scipy.linalg.expm(dt * np.block([[-a, density], [0 * a, a.T]]))
    return blocks[n:, n:].T @ blocks[:n, n:]


def noise_of(a, density, dt, x=1.0, dtype=F64, **options):
    """The covariance after one step from an exact state."""
    matrix, n = torch.tensor(a, dtype=dtype), len(a)
    process = rk.Process.from_sde(
        manifolds.Euclidean(n), lambda x, u: x @ matrix.T, density, **options
    )
    start = rk.Belief(torch.full((n,), x, dtype=dtype), torch.zeros(n, n, dtype=dtype))
    return rk.RiUKFCell(process, {}).predict(start, {"dt": dt}).covariance.double().numpy()


@pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("midpoint", 2), ("heun", 2)])
def test_it_converges_to_van_loans_noise(method, order):
    rng = np.random.default_rng(0)
    a, density = rng.normal(size=(3, 3)), random_covariance(rng, 3, rank=2)
    errors = [
        np.abs(noise_of(a, density, 1.0, method=method, steps=k) - van_loan(a, density, 1.0)).max()
        for k in (2, 4, 8)
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() > order - 0.25


@pytest.mark.parametrize("dt", [0.0, 1e-3, 1.0, 1e3])
@pytest.mark.parametrize("x", [0.0, 1.0])
def test_constant_acceleration_is_exact_at_any_time_step(dt, x):
    powers = np.array([2, 1, 0])
    sums = powers[:, None] + powers + 1
    expected = 3 * dt**sums / sums / np.outer([2, 1, 1], [2, 1, 1])
    found = noise_of(np.eye(3, k=1), np.diag([0, 0, 3.0]), dt, x)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_float32_keeps_its_digits_far_from_the_origin():
    a, density = np.eye(2, k=1), np.diag([0, 1.0])
    found = noise_of(a, density, 1.0, x=1000.0, dtype=torch.float32)
    np.testing.assert_allclose(found, van_loan(a, density, 1.0), rtol=2e-3)


def test_a_rotating_body_is_consistent_at_time_steps_that_vary_a_hundredfold():
    rng, runs, damping, sigma = np.random.default_rng(0), 300, 0.5, 0.4
    dts = 0.01 * 100 ** rng.random(30)
    dts[:2] = 0.01, 1.0
    rotation, rate = (
        Rotation.from_rotvec(0.05 * rng.normal(size=(runs, 3))),
        0.3 * rng.normal(size=(runs, 3)),
    )
    truth, ys = [], []
    for dt in dts:
        for _ in range(50):
            before, h = rate, dt / 50
            rate = rate - damping * h * rate + sigma * h**0.5 * rng.normal(size=rate.shape)
            rotation = rotation * Rotation.from_rotvec(h * (before + rate) / 2)
        seen = rotation * Rotation.from_rotvec(0.01 * rng.normal(size=rate.shape))
        truth.append(np.c_[rotation.as_quat(scalar_first=True), rate])
        ys.append(seen.as_quat(scalar_first=True))

    body = manifolds.Product(attitude=manifolds.SO3(), rate=manifolds.Euclidean(3))
    density = rk.Noise(variances=np.repeat([0, sigma**2], 3))
    process = rk.Process.from_sde(
        body, lambda x, u: torch.cat([x[..., 4:], -damping * x[..., 4:]], -1), density
    )
    sensor = rk.Sensor(manifolds.SO3(), lambda x, u: x[..., :4], 1e-4 * np.eye(3))
    start = rk.Belief(body.origin().double(), np.diag(np.repeat([0.05**2, 0.3**2], 3)))
    track = rk.RiUKF(rk.RiUKFCell(process, sensor), "eager")(
        start, np.array(ys), {"dt": dts[:, None, None]}
    )
    nees = rk.metrics.nees(body, track, torch.tensor(np.array(truth)), per_dimension=True)
    assert nees.mean().item() == pytest.approx(1, abs=0.05)
    assert (nees.mean(1) - 1).abs().max() < 0.15


class Pendulum(nn.Module):
    def __init__(self):
        super().__init__()
        self.gravity = nn.Parameter(torch.tensor(2.0))

    def forward(self, x, u):
        return torch.stack([x[..., 1], u["torque"][..., 0] - self.gravity * x[..., 0].sin()], -1)


@pytest.mark.parametrize("backend", ["staged", "fused"])
def test_the_back_ends_agree_in_values_and_gradients(backend):
    plane = manifolds.Euclidean(2)
    process = rk.Process.from_sde(plane, Pendulum(), learning.DiagonalNoise(2, 0.3), "midpoint")
    cell = rk.RiUKFCell(process, rk.Sensor(plane, None, torch.eye(2))).double()
    us = {"dt": torch.rand(4, 3, 1, dtype=F64), "torque": torch.randn(4, 1, 1, dtype=F64)}
    given = rk.Belief(torch.zeros(2), torch.eye(2)).to(F64), torch.randn(4, 3, 2, dtype=F64), us
    tracks = [rk.RiUKF(cell, name)(*given) for name in (backend, "eager")]
    check_same(*tracks, 1e-9)
    gradients = [
        torch.autograd.grad(t.log_likelihood.sum(), list(cell.parameters())) for t in tracks
    ]
    assert len(gradients[0]) == 2
    for found, expected in zip(*gradients, strict=True):
        close(found, expected, 1e-9)


def test_a_density_may_depend_on_the_state():
    """With dx = dt and a density of x, the noise from x = 1 over 2 s is the integral of 1 + t."""
    line = manifolds.Euclidean(1)
    process = rk.Process.from_sde(line, lambda x, u: 0 * x + 1, lambda x, u: x[..., None], dt=2.0)
    close(rk.RiUKFCell(process, {}).predict(rk.Belief([1.0], [[0.0]])).covariance, [[4.0]], 1e-9)


@pytest.mark.parametrize(
    ("density", "message"),
    [
        (learning.ScalarNoise(1, dt="dt"), "per unit of time already"),
        (rk.Noise([[1.0]], [1.0]), "cannot have a mean"),
        (torch.eye(2), r"must be \(..., 1, 1\)"),
    ],
)
def test_a_wrong_density_is_named(density, message):
    with pytest.raises(ValueError, match=message):
        noise_of(np.eye(1), density, 1.0)
