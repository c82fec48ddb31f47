"""`fit` against a Kalman filter in NumPy whose likelihood SciPy maximises."""

import functools
import math

import geoopt
import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

import torch_riukf as rk
from torch_riukf import learning, manifolds

LINE, PLANE = manifolds.Euclidean(1), manifolds.Euclidean(2)
TRUTH = np.array([0.8, 0.5, math.log(0.4), math.log(0.7)])  # a, b, log q and log r
NAMES = ["cell.process.f.a", "cell.process.f.b"]
NAMES += ["cell.process.noise_function.log_std", "cell.sensor.noise_function.log_std"]


@pytest.fixture(autouse=True)
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


class Linear(nn.Module):
    def __init__(self, a, b):
        super().__init__()
        self.a, self.b = nn.Parameter(torch.tensor(a)), nn.Parameter(torch.tensor(b))

    def forward(self, x, u):
        return self.a * x + self.b * u


def make_filter(a=0.3, b=0.1, q=1.0, r=1.0):
    process = rk.Process(LINE, Linear(a, b), learning.ScalarNoise(1, q))
    return rk.RiUKF(rk.RiUKFCell(process, rk.Sensor(LINE, None, learning.ScalarNoise(1, r))))


def start():
    return rk.Belief(torch.zeros(1), torch.eye(1))


def simulate(seed, steps=60, batch=8):
    """Measurements with gaps, and their inputs, each `(T, B, 1)`."""
    rng, (a, b), (q, r) = np.random.default_rng(seed), TRUTH[:2], np.exp(TRUTH[2:])
    us, x, ys = rng.normal(size=(steps, batch)), rng.normal(size=batch), []
    for u in us:
        x = a * x + b * u + q * rng.normal(size=batch)
        ys.append(np.where(rng.random(batch) < 0.1, np.nan, x + r * rng.normal(size=batch)))
    return torch.tensor(np.array(ys))[..., None], torch.tensor(us)[..., None]


def surprise(theta, ys, us):
    """The negative log-likelihood of all measurements."""
    (a, b), (q, r), mean, variance, total = theta[:2], np.exp(2 * theta[2:]), 0.0, 1.0, 0.0
    for y, u in zip(ys[..., 0].numpy(), us[..., 0].numpy(), strict=True):
        mean, variance = a * mean + b * u, a * a * variance + q
        seen, spread = np.isfinite(y), variance + r
        error, gain = np.where(seen, y - mean, 0), seen * variance / spread
        total += 0.5 * (seen * (np.log(2 * np.pi * spread) + error**2 / spread)).sum()
        mean, variance = mean + gain * error, (1 - gain) * variance
    return total


@functools.cache
def reference():
    data = simulate(0)
    found = scipy.optimize.minimize(
        surprise, TRUTH, data, "Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
    )
    return data, found


def values(ukf):
    return np.array([ukf.get_parameter(name).item() for name in NAMES])


@pytest.mark.parametrize(
    "factors",
    [
        (1, 1, 1e3, 1e3),
        (1, 1, 1e-3, 1e-3),
        (1, 1, 1e3, 1e-3),
        (1, 1, 1e-3, 1e3),
        (1e-3, 1e3, 1e-3, 1e3),
        (1e3, 1e-3, 1e3, 1e-3),
        (1e3, 1e3, 1e3, 1e3),
    ],
)
def test_it_finds_the_maximum_from_far_away(factors):
    (ys, us), best = reference()
    ukf = make_filter(*(np.r_[TRUTH[:2], np.exp(TRUTH[2:])] * factors).tolist())
    result = learning.fit(ukf, start(), ys, us)
    assert result.converged
    assert result.validation_loss is None
    assert result.loss == pytest.approx(best.fun / ys.numel(), abs=1e-8)
    assert values(ukf) == pytest.approx(best.x, abs=1e-4)


def test_standard_errors_are_those_of_the_curvature():
    (ys, us), best = reference()
    steps, f = 1e-4 * np.eye(4), lambda step: surprise(best.x + step, ys, us)
    hessian = [[(f(i + j) - f(i - j) - f(j - i) + f(-i - j)) / 4e-8 for i in steps] for j in steps]
    result = learning.fit(ukf := make_filter(), start(), ys, us)
    fitted, errors = values(ukf), result.standard_errors()
    assert [errors[name].item() for name in NAMES] == pytest.approx(
        np.diag(np.linalg.inv(hessian)) ** 0.5, rel=1e-3
    )
    assert (values(ukf) == fitted).all()


def test_a_frozen_parameter_stays_and_an_idle_one_has_no_finite_error():
    ys, us = simulate(0)
    ukf = make_filter(a=0.8)
    ukf.cell.process.f.a.requires_grad_(False)
    errors = learning.fit(ukf, start(), ys, 0 * us).standard_errors()
    assert ukf.cell.process.f.a == 0.8
    assert list(errors) == NAMES[1:]
    assert errors[NAMES[1]].isinf()
    assert errors[NAMES[2]].isfinite()


def test_lengths_and_the_layout_do_not_change_the_result():
    ys, us = simulate(1)
    lengths = torch.tensor([60, 10, 35, 1, 60, 22, 48, 5])
    cut = ys.where(torch.arange(60)[:, None, None] < lengths[:, None], torch.nan)
    best = scipy.optimize.minimize(surprise, TRUTH, (cut, us))
    ukf = rk.RiUKF(make_filter().cell, batch_first=True)
    result = learning.fit(ukf, start(), ys.transpose(0, 1), us.transpose(0, 1), lengths)
    assert result.loss == pytest.approx(best.fun / int(lengths.sum()), abs=1e-7)


def test_one_sequence_needs_no_batch_axis():
    ys, us = simulate(2, 300, 1)
    best = scipy.optimize.minimize(surprise, TRUTH, (ys, us))
    learning.fit(ukf := make_filter(), start(), ys[:, 0], us[:, 0])
    assert values(ukf) == pytest.approx(best.x, abs=1e-3)


def test_a_horizon_finds_the_same_system():
    ys, us = simulate(3, 200, 16)
    assert learning.fit(ukf := make_filter(), start(), ys, us, horizon=5).converged
    assert values(ukf) == pytest.approx(TRUTH, abs=0.15)


def test_it_warns_if_it_is_stopped_early():
    with pytest.warns(UserWarning, match="not converged in 1 epochs"):
        result = learning.fit(make_filter(), start(), *simulate(0), horizon=3, max_epochs=1)
    assert not result.converged


def test_an_episode_that_diverges_is_left_out():
    ys, us = simulate(0)
    best = scipy.optimize.minimize(surprise, TRUTH, (ys[:, 1:], us[:, 1:]))
    us[5, 0] = 1e300
    with pytest.warns(UserWarning, match=r"leaves out episodes that diverge \(ids 0\)"):
        result = learning.fit(ukf := make_filter(), start(), ys, us)
    assert values(ukf) == pytest.approx(best.x, abs=1e-3)
    assert math.isfinite(result.loss)


def test_a_parameter_on_a_manifold_stays_there():
    class Pull(nn.Module):
        def __init__(self):
            super().__init__()
            self.direction = geoopt.ManifoldParameter(torch.tensor([0.0, 1.0]), geoopt.Sphere())

        def forward(self, x, u):
            return 0 * x + self.direction

    ys, eye = torch.tensor([3.0, -4.0]) + torch.randn(20, 10, 2), torch.eye(2)
    ukf = rk.RiUKF(
        rk.RiUKFCell(rk.Process(PLANE, f := Pull(), eye), rk.Sensor(PLANE, None, eye)), "eager"
    )
    learning.fit(ukf, rk.Belief(torch.zeros(2), eye), ys)
    mean = ys.mean((0, 1))
    torch.testing.assert_close(f.direction.data, mean / mean.norm(), atol=1e-4, rtol=0)


def test_it_names_parameters_that_a_function_hides():
    hidden, noise = Linear(0.5, 0.5), learning.ScalarNoise(1)
    cell = rk.RiUKFCell(
        rk.Process(LINE, lambda x, u: hidden(x, u), noise), rk.Sensor(LINE, None, torch.eye(1))
    )
    with pytest.warns(UserWarning, match="neither trained nor saved.*Linear.a, Linear.b"):
        learning.fit(rk.RiUKF(cell, "eager"), start(), *simulate(0, 5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"validation": 1.0}, "validation is a share"),
        ({"belief": None}, "belief must be"),
        ({"ukf": make_filter().cell}, r"takes a RiUKF\(cell\)"),
        ({"ukf": make_filter().requires_grad_(False)}, "nothing to learn"),
        ({"ys": torch.zeros(60, 8, 2)}, "ys"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    ys, us = simulate(0)
    with pytest.raises(ValueError, match=message):
        learning.fit(**{"ukf": make_filter(), "belief": start(), "ys": ys, "us": us} | changes)
