"""Covariances that are singular, or nearly so, against conditioning on all data at once."""

from fractions import Fraction

import numpy as np
import pytest
import torch

import torch_riukf as rk
from tests.references import close
from torch_riukf.manifolds import SO3, Euclidean

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

F32, F64 = torch.float32, torch.float64
FORMS = pytest.mark.parametrize("square_root", [False, True])
STEPS, GAPS = 45, [2, 38]
ARMA = {"ima": ([1], [-0.3]), "arima": ([1.5, -0.5], [-0.7, 0.1]), "ma": ([0.2], [0.5, -0.2, 0.02])}


def arma(name):
    """Return the transition matrix, and the response of the state to a shock."""
    ar, ma = ARMA[name]
    transition = np.eye(len(ma) + 1, k=1)
    transition[: len(ar), 0] = ar
    return transition, np.array([1, *ma])


def condition_on_all(transition, response, ys=None):
    """Return data, and the smoothed means and deviations, from the map of all shocks to states."""
    n = len(response)
    state, level, maps, levels = np.eye(n, n + STEPS), 30 * np.eye(n)[0], [], []
    for step in range(STEPS):
        state, level = transition @ state, transition @ level
        state[:, n + step] = response
        maps.append(state)
        levels.append(level)
    maps, levels, seen = np.array(maps), np.array(levels), np.delete(np.arange(STEPS), GAPS)
    if ys is None:
        ys = levels[:, :1] + maps[:, 0] @ np.random.default_rng(0).normal(size=(n + STEPS, 4))
        ys[GAPS] = np.nan
    inverse = np.linalg.pinv(maps[seen, 0])
    means = levels[..., None] + maps @ inverse @ (ys - levels[:, :1])[seen]
    return ys, means.swapaxes(1, 2), np.linalg.norm(maps - maps @ inverse @ maps[seen, 0], axis=-1)


def smooth(transition, response, ys, square_root, backend):
    n, matrix = len(response), torch.tensor(transition).to(ys)
    process = rk.Process(Euclidean(n), lambda x, u: x @ matrix.T, response.outer(response))
    sensor = rk.Sensor(Euclidean(1), lambda x, u: x[..., :1], np.zeros((1, 1)))
    ukf = rk.RiUKF(rk.RiUKFCell(process, sensor, square_root=square_root), backend)
    return ukf.smooth(rk.Belief(30 * np.eye(n)[0], np.eye(n)), ys[..., None])


@FORMS
@pytest.mark.parametrize(
    ("name", "dtype", "backend"),
    [*[(name, dtype, "eager") for name in ARMA for dtype in (F32, F64)], ("ima", F64, "fused")],
)
def test_smoothing_an_arma_model(name, dtype, backend, square_root):
    transition, response = arma(name)
    ys, means, stds = condition_on_all(transition, response)
    track = smooth(
        transition, torch.tensor(response), torch.tensor(ys).to(dtype), square_root, backend
    )
    tolerance = 1e-5 if dtype == F64 else 1e-2
    np.testing.assert_allclose(track.mean, means, rtol=0, atol=tolerance)
    np.testing.assert_allclose(track.std[:, 0], stds, rtol=0, atol=tolerance / 2)


@FORMS
def test_the_gradient_of_a_smoothed_gap(square_root):
    transition, response = arma("ima")
    ys, step = condition_on_all(transition, response)[0], np.array([0, 1e-6])
    ends = [condition_on_all(transition, response + s, ys) for s in (step, -step)]
    above, below = (means[GAPS, :, 0].sum() + stds[GAPS, 0].sum() for _, means, stds in ends)
    response = torch.tensor(response, requires_grad=True)
    track = smooth(transition, response, torch.tensor(ys), square_root, "eager")
    (track.mean[GAPS, :, 0].sum() + track.std[GAPS, 0, 0].sum()).backward()
    close(response.grad[1], (above - below) / 2e-6, 1e-5)


def exact_correction(H, R, variance, y):
    """Return the mean, the deviations and the log-likelihood, by elimination in fractions."""
    seen, n, exact = ~np.isnan(y), H.shape[1], np.vectorize(Fraction, otypes=[object])
    rows = exact(np.r_[H[seen], np.eye(n)])
    joint, m = rows @ rows.T * Fraction(variance), seen.sum()
    joint[:m, :m] += exact(R[seen][:, seen])
    mean, log_likelihood = exact(np.zeros(m + n)), 0
    for j, value in enumerate(exact(y[seen])):
        residual, pivot = value - mean[j], joint[j, j]
        log_likelihood -= (float(residual**2 / pivot) + np.log(2 * np.pi * float(pivot))) / 2
        mean, joint = (
            mean + joint[j] * residual / pivot,
            joint - np.outer(joint[j], joint[j]) / pivot,
        )
    return mean[m:].astype(float), joint.diagonal()[m:].astype(float) ** 0.5, log_likelihood


def gauges(H, R, dtype, backend="eager", **options):
    matrix = torch.tensor(H, dtype=dtype)
    sensor = rk.Sensor(Euclidean(len(H)), lambda x, u: x @ matrix.T, R)
    process = rk.Process(Euclidean(H.shape[1]), None, None)
    return rk.RiUKF(rk.RiUKFCell(process, sensor, **options), backend)


@pytest.mark.parametrize(
    ("m", "dtype", "variance", "backend", "options"),
    [
        (5, F32, 1e6, "eager", {}),
        (5, F32, 1e6, "fused", {}),
        (5, F32, 1e6, "eager", {"square_root": True, "sigma": rk.sigma.Scaled(0.5)}),
        (5, F64, 1e18, "eager", {}),
        (18, F32, 1e6, "eager", {}),
    ],
)
def test_redundant_sensors_after_a_wide_start(m, dtype, variance, backend, options):
    rng = np.random.default_rng(0)
    H, mixing = rng.integers(-4, 5, (m, 2)) / 2, rng.integers(-1, 2, (m, m)) / 16
    R, y = mixing @ mixing.T + np.eye(m) / 128, H @ [7, -3] + rng.integers(-2, 3, m) / 16
    y[1], variances = np.nan, np.array([variance, 1])
    start = rk.Belief(np.zeros(2), variances[:, None, None] * np.eye(2))
    track = gauges(H, R, dtype, backend, **options)(
        start, torch.tensor(y).to(dtype).expand(1, 2, m)
    )
    for index, each in enumerate(variances):
        mean, std, log_likelihood = exact_correction(H, R, each, y)
        np.testing.assert_allclose(track.mean[0, index], mean, rtol=0, atol=5e-3 * std.min())
        np.testing.assert_allclose(track.std[0, index], std, rtol=1e-4)
        np.testing.assert_allclose(track.log_likelihood[0, index], log_likelihood, atol=5e-3)


@pytest.mark.parametrize(("dtype", "variance"), [(F32, 1e6), (F64, 1e18)])
def test_the_gradient_of_noise_after_a_wide_start(dtype, variance):
    noise, y = torch.tensor(0.01, requires_grad=True), torch.tensor([[7, 7.3, 6.9]], dtype=dtype)
    ukf = gauges(np.ones((3, 1)), noise * torch.eye(3), dtype)
    ukf(rk.Belief([0.0], [[variance]]), y).log_likelihood.sum().backward()
    close(noise.grad, y.var() / 0.01**2 - 1 / 0.01, 1e-3)


def test_two_attitude_sensors_after_a_wide_start():
    space, turns = SO3(), torch.tensor([[1e-4, 0, 2e-4], [3e-4, 2e-4, 0]])
    pair, origin = rk.manifolds.Product(a=space, b=space), torch.eye(4)[0]
    sensor = rk.Sensor(pair, lambda x, u: torch.cat([x, x], -1), 1e-8 * torch.eye(6))
    ukf = rk.RiUKF(rk.RiUKFCell(rk.Process(space, None, None), sensor), "eager")
    track = ukf(rk.Belief(origin, torch.eye(3) / 4), space.plus(origin, turns).reshape(1, 8))
    close(space.minus(track.mean[0], origin), turns.mean(0), 1e-6)
    np.testing.assert_allclose(track.std[0], 1e-4 / 2**0.5, rtol=1e-3)


@FORMS
def test_noise_that_is_lost_is_told_from_noise_that_is_missing(square_root):
    def status(R, variance, message):
        ukf = gauges(np.ones((3, 1)), R, F32, square_root=square_root)
        with pytest.warns(RuntimeWarning, match=message):
            return ukf(rk.Belief([0.0], [[variance]]), torch.ones(1, 3)).status

    assert status(np.eye(3) / 100, 1e14, "far wider belief") == rk.Status.BELOW_RESOLUTION
    for noise in (np.zeros((3, 3)), np.ones((3, 3))):
        assert status(noise, 1.0, "give the sensor some noise") == rk.Status.SINGULAR_INNOVATION
