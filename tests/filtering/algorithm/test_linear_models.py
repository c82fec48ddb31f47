"""On a linear model every variant is the Kalman filter."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

import torch_riukf as rk
from benchmarks import workloads
from tests.references import Linear, check_filter, check_smoother, close, random_covariance
from torch_riukf import manifolds, sigma

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BACKENDS = pytest.mark.parametrize("backend", ["eager", "fused"])
FORMS = pytest.mark.parametrize("square_root", [False, True])
TABLE_I = [f"Ri{s}{k}UKF" for s in ("Mi", "RhoMi", "MiSy", "HoMiSy") for k in ("Ad", "Au")]


@BACKENDS
@FORMS
def test_filter_with_missing_components(backend, square_root):
    model = Linear.random()
    model.ys[2, 1] = model.ys[5] = model.ys[7, :2] = np.nan
    track = rk.RiUKF(model.cell(square_root=square_root), backend)(model.belief(), model.ys)
    check_filter(track, model.exact(), 1e-10)
    assert track.backend == backend


@BACKENDS
@pytest.mark.parametrize("name", TABLE_I)
def test_named_filters_with_noise_means(name, backend):
    model = Linear.random(n=3, m=2, biased=True)
    cell = rk.named_cell(name, model.process(), model.sensor())
    check_filter(rk.RiUKF(cell, backend)(model.belief(), model.ys), model.exact(), 1e-9)


@BACKENDS
@FORMS
@pytest.mark.parametrize("additive", [(True, True), (True, False), (False, True), (False, False)])
def test_smoother_with_noise_that_varies_by_step(additive, square_root, backend):
    model, scales = Linear.random(n=3, m=2, biased=True), np.linspace(0.1, 3, 12)
    model.ys[4, 0] = model.ys[8] = np.nan
    Q, q = torch.tensor(model.Q), torch.tensor(model.q)
    process = model.process(additive[0], noise=lambda x, u: rk.Noise(Q * u[..., None, None], q))
    sensor = model.sensor(additive[1], sigma=sigma.Minimum())
    ukf = rk.RiUKF(rk.RiUKFCell(process, sensor, square_root=square_root), backend)
    exact, smoothed = model.exact(scales), ukf.smooth(model.belief(), model.ys, scales)
    check_filter(ukf(model.belief(), model.ys, scales), exact, 1e-9)
    check_smoother(smoothed, exact, 1e-9)
    close(smoothed.final.mean, exact.mean[-1], 1e-9)


@FORMS
@pytest.mark.parametrize(
    "rule",
    [sigma.Scaled(0.1), sigma.HomogeneousMinimumSymmetric(-1 / 3), sigma.GaussHermite()],
    ids=repr,
)
def test_other_sets_with_iterated_updates(rule, square_root):
    model = Linear.random(biased=True)
    model.ys[3, 1] = np.nan
    for additive in (True, False):
        cell = rk.RiUKFCell(
            model.process(), model.sensor(additive, iterations=3), rule, square_root=square_root
        )
        check_filter(rk.RiUKF(cell, "eager")(model.belief(), model.ys), model.exact(), 1e-9)


@BACKENDS
@FORMS
def test_identity_shortcuts(square_root, backend):
    model = Linear.random(n=3, biased=True)._replace(A=np.eye(3), H=np.eye(3))
    model.ys[1, 2] = np.nan
    process = rk.Process(manifolds.Euclidean(3), None, rk.Noise(model.Q, model.q))
    sensor = rk.Sensor(manifolds.Euclidean(3), None, rk.Noise(model.R, model.r))
    ukf = rk.RiUKF(rk.RiUKFCell(process, sensor, square_root=square_root), backend)
    check_filter(ukf(model.belief(), model.ys), model.exact(), 1e-10)
    check_smoother(ukf.smooth(model.belief(), model.ys), model.exact(), 1e-10)


@BACKENDS
@FORMS
@pytest.mark.parametrize("zero", ["R", "P0", "Q"])
def test_zero_variance(zero, square_root, backend):
    model = Linear.random(m=2)
    changes = {
        "R": {"R": np.zeros((2, 2))},
        "P0": {"P0": np.zeros((4, 4))},
        "Q": {"P0": np.zeros((4, 4)), "Q": random_covariance(np.random.default_rng(5), 4, 2)},
    }
    model = model._replace(**changes[zero])
    ukf = rk.RiUKF(model.cell(square_root=square_root), backend)
    check_filter(ukf(model.belief(), model.ys), model.exact(), 1e-9)
    check_smoother(ukf.smooth(model.belief(), model.ys), model.exact(), 1e-8)


@BACKENDS
def test_square_root_form_at_a_ratio_of_1e16(backend):
    A, H = np.array([[1, 1], [0, 1]]), np.array([[1, 0.5], [1, 0.5]])
    ys = np.random.default_rng(0).normal(size=(6, 2))
    model = Linear(A * 1.0, H, np.eye(2) / 64, np.eye(2), *np.zeros((3, 2)), 1e16 * np.eye(2), ys)
    belief = rk.Belief(model.x0, scale_tril=1e8 * np.eye(2))
    track = rk.RiUKF(model.cell(), backend)(belief, ys)

    exact = np.vectorize(Fraction, otypes=[object])
    x, P = exact(model.x0), exact(model.P0)
    for k, y in enumerate(ys):
        x, P = exact(model.A) @ x, exact(model.A) @ P @ exact(model.A).T + exact(model.Q)
        for row, value in zip(exact(H), exact(y), strict=True):
            gain = P @ row / (row @ P @ row + 1)
            x, P = x + gain * (value - row @ x), P - np.outer(gain, row @ P)
        if k:  # before that, one direction still has a standard deviation of 1e8
            close(track.mean[k], x.astype(float), 1e-6)
            close(track.covariance[k], P.astype(float), 1e-6)


def test_named_sensors_in_turn_equal_one_joint_sensor():
    model = Linear.random()._replace(R=np.diag([0.5, 1.0, 2.0]))
    model.ys[3, :2] = model.ys[6, 2] = np.nan
    parts = {"values": slice(0, 2), "cam.left": slice(2, 3)}
    sensors = {
        k: model._replace(H=model.H[s], R=model.R[s, s], r=model.r[s]).sensor()
        for k, s in parts.items()
    }
    ukf = rk.RiUKF(rk.RiUKFCell(model.process(), sensors))
    track = ukf(model.belief(), {name: model.ys[:, part] for name, part in parts.items()})
    check_filter(track, model.exact(), 1e-10)
    close(
        sum(each.log_likelihood for each in track.innovation.values()), track.log_likelihood, 1e-12
    )

    alone = ukf(model.belief(), {"values": model.ys[:, :2]})
    model.ys[:, 2] = np.nan
    check_filter(alone, model.exact(), 1e-10)


def test_forecast():
    model = Linear.random(biased=True)
    model.ys[:] = np.nan
    check_filter(rk.RiUKF(model.cell()).forecast(model.belief(), 12), model.exact(), 1e-9)


@BACKENDS
@pytest.mark.parametrize("redraw", [True, False])
def test_flat_workload_equals_filterpy(redraw, backend):
    cell, belief, ys, _ = workloads.flat(30, (), torch.float64)
    cell.redraw = redraw
    points = MerweScaledSigmaPoints(6, alpha=1.0, beta=0.0, kappa=1.0)

    def f(x, dt):
        return np.concatenate([x[:3] + 0.1 * x[3:], x[3:] - 0.1 * np.sin(x[:3])])

    def h(x):
        return np.array([np.sqrt(x[0] ** 2 + x[1] ** 2 + 4), np.sin(x[1]), x[2] * np.cos(x[0])])

    peer = UnscentedKalmanFilter(6, 3, 0.1, h, f, points)
    peer.x, peer.P, peer.Q, peer.R = (
        np.full(6, 0.5),
        0.1 * np.eye(6),
        1e-3 * np.eye(6),
        1e-2 * np.eye(3),
    )
    track = rk.RiUKF(cell, backend)(belief, ys)
    for k, y in enumerate(ys.numpy()):
        images = np.array([f(x, 0.1) for x in points.sigma_points(peer.x, peer.P)])
        peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P) if redraw else images
        peer.update(y)
        close(track.mean[k], peer.x, 1e-10)
        close(track.covariance[k], peer.P, 1e-10)
        close(track.log_likelihood[k], np.array(peer.log_likelihood), 1e-10)


@BACKENDS
def test_the_scalar_example_of_the_paper(backend):
    line, one = manifolds.Euclidean(1), torch.eye(1, dtype=torch.float64)
    models = rk.Process(line, lambda x, u: x, one), rk.Sensor(line, lambda x, u: 1 - x, one)
    belief, ys = rk.Belief(one[0], one), one.expand(3, 1)
    track = rk.RiUKF(rk.named_cell("RiAdUKF", *models), backend)(belief, ys)
    close(track.mean[0], np.array([1 / 3]), 1e-15)
    close(track.covariance[0], np.array([[2 / 3]]), 1e-15)

    baseline = rk.RiUKF(rk.named_cell("UKFRM", *models), backend, on_failure="ignore")(belief, ys)
    close(baseline.covariance[0], [[0.0]], 1e-30)
    assert baseline.status[0] == 0
    assert baseline.status[1] & rk.Status.SINGULAR_INNOVATION
    assert models[0].noise is not None
