"""The flat workload on other libraries. Each is imported only when it is asked for."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from benchmarks.workloads import Workload


def _f(x: Any, xp: Any) -> Any:
    half = len(x) // 2
    p, v = x[:half], x[half : 2 * half]
    parts = [p + 0.1 * v, v - 0.1 * xp.sin(p)]
    return xp.concatenate([*parts, 0.9 * x[-1:]] if len(x) % 2 else parts)


def _h(x: Any, xp: Any) -> Any:
    return xp.array([xp.sqrt(x[0] ** 2 + x[1] ** 2 + 4), xp.sin(x[1]), x[2] * xp.cos(x[0])])


def filterpy_filter(ys: np.ndarray, n: int = 6) -> tuple[np.ndarray, np.ndarray, float]:
    """Run filterpy on `ys` `(T, 3)`. Return each step's mean and covariance, and the likelihood."""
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


def dynamax_filter(workload: Workload, gradient: bool = False) -> Callable[[], Any]:
    """Return a call of dynamax under `jit` and `vmap`.

    It gives the means, the covariances and the likelihoods, each led by the batch. With `gradient`
    it gives the gradient of the likelihood with respect to the two noise covariances.
    """
    if torch.get_num_threads() > 1:
        # With as few threads as two, XLA's batched LAPACK calls can wait on each other for ever.
        os.environ.setdefault("PJRT_NPROC", str(4 * torch.get_num_threads()))
    import jax
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    cell, belief, ys, _ = workload
    is_double = ys.dtype == torch.float64
    # dynamax corrects first and predicts second, so it starts from the first prediction.
    start = cell.predict(belief)
    tensors = (
        start.mean,
        start.covariance - cell.process.noise.covariance,
        cell.process.noise.covariance,
        cell.sensor.noise.covariance,
    )
    with jax.enable_x64(is_double):
        mean, spread, q, r, batch = (
            jax.numpy.asarray(t.detach().cpu().numpy()) for t in (*tensors, ys.movedim(0, 1))
        )

    def one(q: Any, r: Any, y: Any) -> tuple[Any, Any, Any]:
        covariance = spread + q
        model = ParamsNLGSSM(
            mean, covariance, lambda x: _f(x, jax.numpy), q, lambda x: _h(x, jax.numpy), r
        )
        fields = ["filtered_means", "filtered_covariances"]
        result = unscented_kalman_filter(model, y, UKFHyperParams(1.0, 0, 1), output_fields=fields)
        return result.filtered_means, result.filtered_covariances, result.marginal_loglik

    def alone(q: Any, r: Any, y: Any) -> Any:
        return jax.tree.map(lambda result: result[None], one(q, r, y[0]))

    many = alone if len(batch) == 1 else jax.vmap(one, (None, None, 0))
    compiled = jax.jit(jax.grad(lambda *a: many(*a)[2].sum(), (0, 1)) if gradient else many)

    def run() -> Any:
        with jax.enable_x64(is_double):
            return jax.block_until_ready(compiled(q, r, batch))

    return run


def pypose_filter(workload: Workload) -> Callable[[], Any]:
    """Return a call of PyPose's UKF on one sequence. Its answer differs, so it is only timed."""
    import pypose

    cell, belief, ys, _ = workload

    class System(pypose.module.NLS):
        def state_transition(self, x: Any, u: Any, t: Any = None) -> Any:
            return cell.process.f(x, None)

        def observation(self, x: Any, u: Any, t: Any = None) -> Any:
            return cell.sensor.h(x, None)

    peer = pypose.module.UKF(System(), cell.process.noise.covariance, cell.sensor.noise.covariance)

    def run() -> Any:
        state = belief.mean, belief.covariance
        for y in ys[:, 0]:
            state = peer(state[0], y, y, state[1], k=1)
        return state

    return run
