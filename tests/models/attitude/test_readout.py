"""The mixture over grades of gyro equals a bank of Kalman filters."""

import numpy as np
import torch
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from torch_riukf.models import AttitudeNoise
from torch_riukf.models.attitude import readout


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
    ours = readout.step_estimates(x, torch.tensor(covariances[-1]), zeros[:2], zeros[0], u, noise)
    assert_allclose(ours.bias, mean[3:6], rtol=1e-9)
    assert_allclose(ours.variance[2], np.average(variances, 0, weights), rtol=1e-9)
    assert_allclose(ours.quaternion[3], np.sin(mean[2] / 2), rtol=1e-9)
