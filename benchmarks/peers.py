"""The flat workload on other libraries. Each is imported only when it is asked for."""

import numpy as np


def _f(x, xp):
    half = len(x) // 2
    p, v = x[:half], x[half : 2 * half]
    parts = [p + 0.1 * v, v - 0.1 * xp.sin(p)]
    return xp.concatenate([*parts, 0.9 * x[-1:]] if len(x) % 2 else parts)


def _h(x, xp):
    return xp.array([xp.sqrt(x[0] ** 2 + x[1] ** 2 + 4), xp.sin(x[1]), x[2] * xp.cos(x[0])])


def filterpy_filter(ys: np.ndarray, n: int = 6) -> tuple[np.ndarray, np.ndarray, float]:
    """Every step's mean and covariance, and the likelihood, for `ys` `(T, 3)`."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    points = MerweScaledSigmaPoints(n, alpha=1.0, beta=0.0, kappa=1.0)
    peer = UnscentedKalmanFilter(n, 3, 0.1, lambda x: _h(x, np), lambda x, dt: _f(x, np), points)
    peer.x, peer.P = np.full(n, 0.5), 0.1 * np.eye(n)
    peer.Q, peer.R = 1e-3 * np.eye(n), 1e-2 * np.eye(3)
    means, covariances, log_likelihood = [], [], 0.0
    for y in ys:
        peer.predict()
        peer.update(y)
        means.append(peer.x)
        covariances.append(peer.P)
        log_likelihood += peer.log_likelihood
    return np.array(means), np.array(covariances), log_likelihood
