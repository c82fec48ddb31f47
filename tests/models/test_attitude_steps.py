"""Preintegration and the grades of gyro, each beside the slow way to the same result."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

from torch_riukf.models import AttitudeNoise
from torch_riukf.models.attitude import model, readout, steps
from torch_riukf.models.attitude.inputs import Feed, piece


def wild_log(count):
    rng = np.random.default_rng(0)
    time = np.cumsum(dt := rng.uniform(0.001, 0.003, count))[:, None]
    gyro = 3 * np.sin(time * [1, 2, 3] + [0, 1, 2])
    force, field = 3 * np.cos(time * [5, 11, 17]) + [0, 0, 9.81], None
    return SimpleNamespace(gyro=gyro, accelerometer=force, magnetometer=field, dt=dt)


def test_a_step_equals_its_samples_one_by_one():
    log = wild_log(300)
    feed = Feed(log)
    bias, scale, offset = np.array([[0.03, -0.05, 0.04], [0.01, 0.02, -0.01], [0.2, -0.1, 0.3]])
    attitude, velocity = Rotation.random(rng=1), np.zeros(3)
    x = np.r_[attitude.as_quat(scalar_first=True), 0, bias, 0, 0, 0, scale, offset, 0, 0]
    for k in range(feed.ends[0] + 1, feed.ends[1] + 1):
        attitude = attitude * Rotation.from_rotvec((log.gyro[k] * (1 - scale) - bias) * log.dt[k])
        velocity += attitude.apply(log.accelerometer[k] - offset) * log.dt[k]

    x = torch.from_numpy(x)
    u = {name: each[0, 0] for name, each in piece([feed], 1, 2, x).us.items()}
    moved = model.parts(model.move(x, u))
    # The errors of the sensors change these by 0.02 rad and 0.1 m/s.
    assert (Rotation.from_quat(moved.level, scalar_first=True) * attitude.inv()).magnitude() < 2e-4
    assert_allclose(moved.velocity, velocity[:2], atol=0.005)


@pytest.mark.parametrize("chunk", [7, 200])
def test_the_size_of_a_chunk_changes_nothing(chunk, monkeypatch):
    whole = Feed(wild_log(900))
    monkeypatch.setattr(steps, "_CHUNK", chunk)
    cut = Feed(wild_log(900))
    for name, expected in whole.us.items():
        assert_allclose(cut.us[name], expected, atol=1e-12, err_msg=name)
    for ours, expected in zip(cut.since, whole.since, strict=True):
        assert_allclose(ours, expected, atol=1e-12)


def test_the_grades_equal_a_bank_of_kalman_filters():
    rng, noise = np.random.default_rng(0), AttitudeNoise(bias_least=0.001, bias_start=0.016)
    # The heading has drifted by the bias, and two combinations of the state have been measured.
    drifting = np.eye(17)
    drifting[2, 3:6] = [3, -4, 20]
    seen, y = np.zeros((2, 17)), np.array([0.004, -0.002])
    seen[:, 2:6] = rng.normal(size=(2, 4)) * [0.01, 1, 1, 1]

    means, covariances, weights = [], [], []
    for std, odds in [(0.001, 7), (0.008, 2), (0.016, 1)]:
        prior = drifting @ np.diag([1e-4] * 3 + [std**2] * 3 + [1e-4] * 11) @ drifting.T
        spread = seen @ prior @ seen.T + 1e-6 * np.eye(2)
        gain = prior @ seen.T @ np.linalg.inv(spread)
        means.append(gain @ y)
        covariances.append(prior - gain @ spread @ gain.T)
        weights.append(multivariate_normal(cov=spread).pdf(y) * odds)
    mean = np.average(means, 0, weights)
    variances = [p[2, 2] + (x[2] - mean[2]) ** 2 for x, p in zip(means, covariances, strict=True)]

    x, zeros = torch.tensor(np.r_[1, 0, 0, 0, means[-1][2:]]), torch.zeros(4, dtype=torch.float64)
    u = {"time": zeros[:1], "has_field": zeros[:1]}
    ours = readout.at_steps(x, torch.tensor(covariances[-1]), zeros[:2], zeros[0], u, noise)
    assert_allclose(ours.bias, mean[3:6], rtol=1e-9)
    assert_allclose(ours.variance[2], np.average(variances, 0, weights), rtol=1e-9)
    assert_allclose(ours.quaternion[3], np.sin(mean[2] / 2), rtol=1e-9)
