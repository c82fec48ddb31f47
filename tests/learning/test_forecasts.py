"""Forecasts that are compared with measurements, against the closed forms of a random walk."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch

import torch_riukf as rk
from torch_riukf import learning, manifolds
from torch_riukf.learning import forecasts

LINE, ONE = manifolds.Euclidean(1), torch.eye(1, dtype=torch.float64)
Q, R = 0.3, 0.5
START = rk.Belief(0 * ONE[0], ONE)


def walk(backend="eager"):
    sensor = rk.Sensor(LINE, lambda x, u: 2 * x, R * ONE)
    return rk.RiUKF(rk.RiUKFCell(rk.Process(LINE, lambda x, u: x + u, Q * ONE), sensor), backend)


def make_batch():
    ys, us = torch.randn(2, 9, 3, 1, dtype=torch.float64)
    ys[4, 0] = torch.nan
    return learning.collate(learning.episodes(ys, us, lengths=[9, 5, 1]))


def expected_forecasts(track, batch, horizon):
    """Yield the origin, the lead time, the error and the variance of each forecast."""
    for b, length in enumerate(batch.lengths.tolist()):
        for t in range(length):
            for k in range(1, min(horizon, length - 1 - t) + 1):
                mean = track.mean[t, b] + batch.us[t + 1 : t + k + 1, b].sum()
                error, variance = (
                    batch.ys[t + k, b] - 2 * mean,
                    4 * (track.covariance[t, b] + k * Q) + R,
                )
                if error.isfinite():
                    yield (t, b), k, error.item(), variance.item()


@pytest.mark.parametrize("backend", ["eager", "staged", "fused"])
def test_a_forecast_holds_each_sensors_prediction(backend):
    us, ys = torch.randn(2, 4, 1, dtype=torch.float64)
    variance = 4 * (1 + Q * torch.arange(1, 5, dtype=torch.float64)) + R
    plain, compared = (
        walk(backend).forecast(START, us=us),
        walk(backend).forecast(START, us=us, ys=ys),
    )
    for track in (plain, compared):
        torch.testing.assert_close(track.mean, us.cumsum(0))
        torch.testing.assert_close(track.innovation.predicted, 2 * us.cumsum(0))
        torch.testing.assert_close(track.innovation.covariance.flatten(), variance)
    assert not plain.innovation.measured.any()
    density = scipy.stats.norm(2 * us.cumsum(0)[:, 0], variance.sqrt()).logpdf(ys[:, 0])
    assert compared.log_likelihood.tolist() == pytest.approx(density)


def test_the_loss_is_the_likelihood_of_each_forecast():
    batch, ukf = make_batch(), walk()
    track = ukf(START, batch.ys, batch.us, batch.lengths)
    expected = -0.1 * track.log_likelihood
    for origin, _, error, variance in expected_forecasts(track, batch, 3):
        expected[origin] -= 0.9 / 3 * scipy.stats.norm(0, variance**0.5).logpdf(error)
    torch.testing.assert_close(forecasts.forecast_loss(ukf, track, batch, 3, 1), expected)


def test_the_score_is_the_logarithm_of_the_mean_crps():
    def crps(error, variance):
        cdf = scipy.stats.norm(0, variance**0.5).cdf
        below = scipy.integrate.quad(lambda x: cdf(x) ** 2, -np.inf, error)[0]
        return below + scipy.integrate.quad(lambda x: (1 - cdf(x)) ** 2, error, np.inf)[0]

    batch, ukf, errors = make_batch(), walk(), forecasts.ForecastErrors()
    track = ukf(START, batch.ys, batch.us, batch.lengths)
    errors.add(ukf, track, batch, 2)
    found = list(expected_forecasts(track, batch, 2))
    means = {lead: np.mean([crps(e, v) for _, k, e, v in found if k == lead]) for lead in (1, 2)}
    score = np.mean([math.log(math.pi * (2 * math.e) ** 0.5 * means[k]) for _, k, _, _ in found])
    nees = np.mean([error**2 / variance for *_, error, variance in found])
    assert errors.scores() == pytest.approx({"loss": score, "forecast_nees": nees})


def test_for_a_right_model_the_score_and_the_loss_agree():
    ukf, us = walk(), torch.zeros(30, 2000, 1, dtype=torch.float64)
    ys = rk.simulate(ukf.cell.process, ukf.cell.sensor, START, us=us, batch_shape=2000)[1]
    batch, errors = (
        learning.Batch(ys, us, None, None, torch.full((2000,), 30), torch.arange(2000)),
        forecasts.ForecastErrors(),
    )
    track = ukf(START, ys, us)
    errors.add(ukf, track, batch, 1)
    expected = {"loss": -track.log_likelihood[4:].mean().item(), "forecast_nees": 1}
    assert errors.scores() == pytest.approx(expected, abs=0.02)


def test_the_loss_has_the_right_gradient_on_a_sphere_with_gaps():
    sphere, eye = manifolds.Sphere(2), torch.eye(2, dtype=torch.float64)
    start = rk.Belief(torch.tensor([0.0, 0.6, 0.8], dtype=torch.float64), 0.05 * eye)
    ys = sphere.plus(start.mean, 0.2 * torch.randn(5, 2, 2, dtype=torch.float64))
    ys[2, 0] = torch.nan
    batch = learning.collate(learning.episodes(ys, lengths=[5, 3]))

    def loss(scale):
        process = rk.Process(sphere, None, scale * eye)
        ukf = rk.RiUKF(rk.RiUKFCell(process, rk.Sensor(sphere, None, 0.02 * eye)), "eager")
        return forecasts.forecast_loss(ukf, ukf(start, ys, None, batch.lengths), batch, 2, 1).sum()

    assert torch.autograd.gradcheck(
        loss, torch.tensor(0.03, dtype=torch.float64, requires_grad=True)
    )


def test_the_forecast_of_several_modes_is_their_mixture():
    sensor = rk.Sensor(LINE, None, R * ONE)
    cells = [rk.RiUKFCell(rk.Process(LINE, None, q * ONE), sensor) for q in (0.1, 0.9)]
    ukf = rk.RiUKF(rk.IMMCell(cells, torch.full((2, 2), 0.5, dtype=torch.float64)), "eager")
    found = ukf.forecast(START, ys=torch.ones(3, 1, dtype=torch.float64), keep="all")
    torch.testing.assert_close(found.covariance, ukf.forecast(START, 3).covariance)
    assert found.innovation.covariance.flatten().tolist() == pytest.approx([2.0, 2.5, 3.0])
