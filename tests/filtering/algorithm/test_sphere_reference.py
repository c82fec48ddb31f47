"""The filter on S² beside a NumPy one that keeps its covariances in the embedding space."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

import torch_riukf as rk
from tests.references import close
from torch_riukf import manifolds

A = Rotation.from_rotvec([0.5, 0.3, 0.1]).as_matrix() @ np.diag([1.1, 0.95, 1.0])
H = Rotation.from_rotvec([0.2, -0.4, 0.6]).as_matrix() @ np.diag([0.8, 1.0, 1.2])
Q, Q_MEAN = np.array([[0.06, 0.02], [0.02, 0.09]]), np.array([0.1, -0.05])
R, R_MEAN = np.array([[0.09, -0.03], [-0.03, 0.05]]), np.array([-0.08, 0.12])


def unit(x):
    return x / np.linalg.norm(x)


def exp(x, v):
    angle = np.linalg.norm(v)
    return np.cos(angle) * x + np.sinc(angle / np.pi) * v


def log(x, y):
    across = y - (x @ y) * x
    return across / np.sinc(np.arctan2(np.linalg.norm(across), x @ y) / np.pi)


def carry(x, y):
    """Parallel transport is the rotation that takes x to y about their common normal."""
    return Rotation.from_rotvec(np.cross(x, log(x, y))).as_matrix()


def frame(x):
    pole = np.array([0.0, 0.0, 1.0 if x[2] > -0.875 else -1.0])
    return carry(pole, x)[:, :2]


def transform(matrix, x, P, noise_mean, noise):
    offsets = np.sqrt(2) * (frame(x) @ np.linalg.cholesky(frame(x).T @ P @ frame(x))).T
    offsets = np.vstack([offsets, -offsets])
    images = [unit(matrix @ exp(x, c)) for c in offsets]
    y = unit(matrix @ x)
    for _ in range(60):
        y = unit(exp(y, np.mean([log(y, image) for image in images], 0)))
    deviations = np.array([log(y, image) for image in images])
    moved = exp(y, frame(y) @ noise_mean)
    T = carry(y, moved)
    S = deviations.T @ deviations / 4 + frame(y) @ noise @ frame(y).T
    return moved, T @ S @ T.T, offsets.T @ deviations @ T.T / 4


def reference(x, P, ys):
    filtered, predictions = [], []
    for y in ys:
        predictions.append(transform(A, x, P, Q_MEAN, Q))
        x, P, _ = predictions[-1]
        predicted, S, C = transform(H, x, P, R_MEAN, R)
        K, residual, E = C @ np.linalg.pinv(S, rtol=1e-10), log(predicted, y), frame(predicted)
        after = exp(x, K @ residual)
        x, P = after, carry(x, after) @ (P - K @ S @ K.T) @ carry(x, after).T
        filtered.append((x, P, multivariate_normal(cov=E.T @ S @ E).logpdf(E.T @ residual)))

    smoothed = [filtered[-1][:2]]
    for (x, P, _), (prior, spread, C) in zip(filtered[-2::-1], predictions[:0:-1], strict=True):
        (later, later_P), G = smoothed[0], C @ np.linalg.pinv(spread, rtol=1e-10)
        after, T = exp(x, G @ log(prior, later)), carry(later, prior)
        P = P + G @ (T @ later_P @ T.T - spread) @ G.T
        smoothed.insert(0, (after, carry(x, after) @ P @ carry(x, after).T))
    return filtered, smoothed


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("square_root", [False, True])
def test_large_noise_with_means_over_the_seam(square_root, backend):
    def through(matrix):
        matrix = torch.tensor(matrix)
        return lambda x, u: torch.nn.functional.normalize(x @ matrix.T, dim=-1)

    sphere = manifolds.Sphere(2)
    process = rk.Process(sphere, through(A), rk.Noise(Q, Q_MEAN))
    sensor = rk.Sensor(sphere, through(H), rk.Noise(R, R_MEAN))
    x0, P0 = unit(np.array([0.3, -0.6, -0.2])), np.array([[0.1, 0.02], [0.02, 0.07]])
    belief = rk.Belief(x0, P0)
    _, ys = rk.simulate(process, sensor, belief, 30, generator=torch.Generator().manual_seed(2))
    filtered, smoothed = reference(x0, frame(x0) @ P0 @ frame(x0).T, ys.numpy())
    heights = [x[2] for x, _, _ in filtered]
    assert min(heights) < -0.875 < max(heights)

    ukf = rk.RiUKF(
        rk.RiUKFCell(process, sensor, square_root=square_root), backend, on_failure="raise"
    )
    for track, expected in ((ukf(belief, ys), filtered), (ukf.smooth(belief, ys), smoothed)):
        close(track.mean, np.array([row[0] for row in expected]), 1e-8)
        close(
            track.covariance, np.array([frame(x).T @ P @ frame(x) for x, P, *_ in expected]), 1e-8
        )
        close(track.log_likelihood, np.array([row[2] for row in filtered]), 1e-8)
