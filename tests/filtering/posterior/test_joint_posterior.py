"""Cross-covariances and sampled paths, against the conditioning of one dense Gaussian."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch

import torch_riukf as rk
from tests.references import Linear, close
from torch_riukf import manifolds

F64, N, T = torch.float64, 3, 6


def with_gaps(**changes):
    model = Linear.random(n=N, m=2, steps=T, biased=True)._replace(**changes)
    model.ys[2], model.ys[3, 0] = np.nan, np.nan
    return model


def dense_posterior(model, length=T):
    """The mean `(T n,)` and the covariance of all states at once."""
    power = [np.linalg.matrix_power(model.A, k) for k in range(length + 1)]
    rows = [[power[k - j] * (j <= k) for j in range(length + 1)] for k in range(1, length + 1)]
    mixing = np.block(rows)
    mean = mixing @ np.concatenate([model.x0, *[model.q] * length])
    prior = mixing @ scipy.linalg.block_diag(model.P0, *[model.Q] * length) @ mixing.T
    y = (model.ys[:length] - model.r).ravel()
    seen = np.isfinite(y)
    h, r = np.kron(np.eye(length), model.H)[seen], np.kron(np.eye(length), model.R)[seen][:, seen]
    gain = np.linalg.solve(h @ prior @ h.T + r, h @ prior).T
    return mean + gain @ (y[seen] - h @ mean), prior - gain @ h @ prior


def lag_one(covariance):
    blocks = covariance.reshape(-1, N, len(covariance) // N, N)
    return np.array([blocks[k, :, k + 1] for k in range(len(blocks) - 1)])


@pytest.mark.parametrize(
    ("backend", "square_root", "iterations"),
    [
        ("eager", False, 1),
        ("eager", True, 1),
        ("eager", False, 3),
        ("eager", True, 2),
        ("fused", False, 2),
        ("staged", False, 1),
    ],
)
def test_cross_covariances_are_those_of_dense_conditioning(backend, square_root, iterations):
    model = with_gaps()
    ukf, ys = rk.RiUKF(model.cell(square_root=square_root), backend), np.stack([model.ys] * 2, 1)
    track = ukf.smooth(model.belief(), ys, lengths=[T, 4], iterations=iterations)
    assert track.cross_covariance.shape == (T - 1, 2, N, N)
    for k, length in enumerate([T, 4]):
        mean, covariance = dense_posterior(model, length)
        close(track.mean[:length, k].flatten(), mean, 1e-9)
        close(track.covariance[0, k], covariance[:N, :N], 1e-9)
        close(track.cross_covariance[: length - 1, k], lag_one(covariance), 1e-9)
    close(track.cross_covariance[-1, 1], track.covariance[3, 1], 1e-9)  # it stands still
    assert not track.status.any()


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("q", [None, np.diag([0.0, 0.0, 1.0])], ids=["regular", "singular"])
def test_paths_have_the_joint_covariance(square_root, q, monkeypatch):
    """With the unit vectors in place of random numbers, the paths give the covariance exactly."""
    model = with_gaps() if q is None else with_gaps(Q=q)
    ukf, ys = rk.RiUKF(model.cell(square_root=square_root), "eager"), np.stack([model.ys] * 2, 1)
    basis = torch.eye(T * N, dtype=F64).reshape(T, 1, N, T * N)
    monkeypatch.setattr(torch.Tensor, "normal_", lambda t, generator: t.copy_(basis))
    paths = ukf.sample_paths(model.belief(), ys, lengths=[T, 4], samples=T * N)
    for k, length in enumerate([T, 4]):
        mean, covariance = dense_posterior(model, length)
        offsets = paths[:length, :, k].transpose(0, 1).flatten(1).numpy() - mean
        close(offsets.T @ offsets, covariance, 1e-9)
    close(paths[-1, :, 1], paths[3, :, 1], 1e-12)


@pytest.mark.parametrize("space", [manifolds.SO3(), manifolds.Sphere(2)], ids=str)
def test_the_true_path_ranks_uniformly_among_the_sampled_ones(space):
    eye, turn = torch.eye(space.dim, dtype=F64), torch.tensor([0.5, -0.2, 0.3], dtype=F64)
    so3 = manifolds.SO3()
    matrix = manifolds.rotations.to_matrix(so3.exp(turn))

    def f(x, u):
        return space.plus(x, turn) if space.dim == 3 else x @ matrix.T

    scales = torch.tensor([1.0, 0.1, 2.0], dtype=F64) if space.dim == 3 else 1
    process, sensor = (
        rk.Process(space, f, 0.05**2 * scales * eye),
        rk.Sensor(space, None, 0.2**2 * eye),
    )
    start = rk.Belief(space.origin().double(), 0.2**2 * eye)
    truth, ys = rk.simulate(process, sensor, start, 12, batch_shape=600)
    ys[4:8] = torch.nan
    ukf = rk.RiUKF(rk.RiUKFCell(process, sensor), "eager")
    paths = torch.cat([truth[:, None], ukf.sample_paths(start, ys, samples=9)], 1)
    smoothed = ukf.smooth(start, ys)
    roughness = (space.minus(paths[1:], f(paths[:-1], None)).square() / scales).sum((0, -1))
    distance = space.minus(paths, smoothed.mean[:, None]).square().sum((0, -1))
    for statistic in (roughness, distance):
        ranks = (statistic[1:] < statistic[0]).sum(0)
        assert scipy.stats.chisquare(ranks.bincount(minlength=10)).pvalue > 0.005

    errors = space.minus(truth, smoothed.mean)
    sampled = torch.einsum("tbi,tbj->tbij", errors[:-1], errors[1:])
    if space.dim == 3:  # On the sphere each track has its own frames.
        close(sampled.mean((0, 1)), smoothed.cross_covariance.mean((0, 1)), 1e-3)


def test_paths_have_the_right_gradient_on_a_curved_manifold():
    space, eye = manifolds.SO3(), torch.eye(3, dtype=F64)
    ys = space.exp(0.3 * torch.randn(4, 2, 3, dtype=F64))

    def results(q):
        cell = rk.RiUKFCell(rk.Process(space, None, q * eye), rk.Sensor(space, None, 0.1 * eye))
        ukf, start = rk.RiUKF(cell, "eager"), rk.Belief(space.origin().double(), 0.1 * eye)
        paths = ukf.sample_paths(start, ys, samples=2, generator=torch.Generator().manual_seed(0))
        return paths, ukf.smooth(start, ys).cross_covariance

    q = torch.tensor(0.05, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(results, q, fast_mode=True)


@pytest.mark.parametrize("steps", [1, T])
def test_the_layout_follows_batch_first(steps):
    model = with_gaps()
    ys, found = np.stack([model.ys, -model.ys], 1)[:steps], []
    for batch_first in (False, True):
        ukf = rk.RiUKF(model.cell(), "eager", batch_first=batch_first)
        given = model.belief(), ys.swapaxes(0, 1) if batch_first else ys
        paths = ukf.sample_paths(*given, samples=5, generator=torch.Generator().manual_seed(0))
        found.append((paths, pickle.loads(pickle.dumps(ukf.smooth(*given))).cross_covariance))
    assert found[0][0].shape == (steps, 5, 2, N)
    close(found[1][0], found[0][0].movedim(0, 2), 0)
    close(found[1][1], found[0][1].movedim(0, 1), 0)


def test_wrong_uses_are_named():
    model = with_gaps()
    ukf, given = rk.RiUKF(model.cell(), "eager"), (model.belief(), model.ys)
    with pytest.raises(AttributeError, match="smooth"):
        ukf(*given).cross_covariance  # noqa: B018
    with pytest.raises(ValueError, match="samples"):
        ukf.sample_paths(*given, samples=0)
    with pytest.raises(ValueError, match="iterations"):
        ukf.smooth(*given, iterations=0)
    with pytest.raises(ValueError, match="last="):
        ukf.smooth(*given, iterations=2, last=model.belief())
