"""Filters in plain NumPy that share no code with the library."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import multivariate_normal

import torch_riukf as rk
from torch_riukf import manifolds


def close(actual, expected, tolerance):
    actual, expected = (
        x.detach() if torch.is_tensor(x) else torch.tensor(np.array(x)) for x in (actual, expected)
    )
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=0, check_dtype=False)


def random_covariance(rng, n, rank=None):
    root = rng.normal(size=(n, n + 2 if rank is None else rank))
    return root @ root.T / (n + 2)


class Kalman(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    log_likelihood: np.ndarray
    smoothed_mean: np.ndarray
    smoothed_covariance: np.ndarray


class Linear(NamedTuple):
    """x' = A x + w and y = H x + v, with w ~ (q, scale·Q) and v ~ (r, R)."""

    A: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    q: np.ndarray
    r: np.ndarray
    x0: np.ndarray
    P0: np.ndarray
    ys: np.ndarray

    @classmethod
    def random(cls, seed=0, n=4, m=3, steps=12, biased=False):
        rng = np.random.default_rng(seed)
        return cls(
            np.eye(n) + 0.2 * rng.normal(size=(n, n)),
            rng.normal(size=(m, n)),
            random_covariance(rng, n),
            random_covariance(rng, m),
            rng.normal(size=n) * biased,
            rng.normal(size=m) * biased,
            rng.normal(size=n),
            random_covariance(rng, n),
            rng.normal(size=(steps, m)),
        )

    def belief(self):
        return rk.Belief(self.x0, self.P0)

    def process(self, additive=True, **options):
        A, space = torch.tensor(self.A), manifolds.Euclidean(len(self.A))
        options = {"noise": rk.Noise(self.Q, self.q), "additive": additive, **options}
        if additive:
            return rk.Process(space, lambda x, u: x @ A.T, **options)
        return rk.Process(space, lambda x, u, w: x @ A.T + w, **options)

    def sensor(self, additive=True, **options):
        H, space = torch.tensor(self.H), manifolds.Euclidean(len(self.H))
        options = {"noise": rk.Noise(self.R, self.r), "additive": additive, **options}
        if additive:
            return rk.Sensor(space, lambda x, u: x @ H.T, **options)
        return rk.Sensor(space, lambda x, u, v: x @ H.T + v, **options)

    def cell(self, **options):
        return rk.RiUKFCell(self.process(), self.sensor(), **options)

    def exact(self, scales=None):
        """The Kalman filter and the RTS smoother. NaN components are left out."""
        x, P, rows = self.x0, self.P0, []
        for k, y in enumerate(self.ys):
            x = self.A @ x + self.q
            P = self.A @ P @ self.A.T + self.Q * (1 if scales is None else scales[k])
            predicted, seen, likelihood = (x, P), ~np.isnan(y), 0.0
            if seen.any():
                H, residual = self.H[seen], (y - self.H @ x - self.r)[seen]
                S = H @ P @ H.T + self.R[seen][:, seen]
                likelihood = multivariate_normal(cov=S).logpdf(residual)
                K = P @ H.T @ np.linalg.inv(S)
                x, P = x + K @ residual, P - K @ S @ K.T
            rows.append((x, P, likelihood, *predicted))
        means, covariances, likelihoods, priors, prior_covariances = map(
            np.array, zip(*rows, strict=True)
        )
        xs, Ps = means.copy(), covariances.copy()
        for k in reversed(range(len(xs) - 1)):
            G = (
                covariances[k]
                @ self.A.T
                @ np.linalg.pinv(prior_covariances[k + 1], hermitian=True, rtol=1e-12)
            )
            xs[k] += G @ (xs[k + 1] - priors[k + 1])
            Ps[k] += G @ (Ps[k + 1] - prior_covariances[k + 1]) @ G.T
        return Kalman(means, covariances, likelihoods, xs, Ps)


def check_filter(track, exact, tolerance):
    close(track.mean, exact.mean, tolerance)
    close(track.covariance, exact.covariance, tolerance)
    close(track.log_likelihood, exact.log_likelihood, tolerance)


def check_smoother(track, exact, tolerance):
    close(track.mean, exact.smoothed_mean, tolerance)
    close(track.covariance, exact.smoothed_covariance, tolerance)


def check_same(first, second, tolerance):
    for name in ("mean", "covariance", "log_likelihood", "status"):
        close(getattr(first, name), getattr(second, name), tolerance)
