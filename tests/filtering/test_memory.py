"""A recurrent state beside the belief."""

import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torch_riukf as rk
from tests.references import close
from torch_riukf import manifolds

F64 = torch.float64
LINE, ONE = manifolds.Euclidean(1), torch.eye(1, dtype=F64)
BELIEF = rk.Belief(0 * ONE[0], ONE, memory=torch.tensor([1.0, 0.0]))
YS = 2 * torch.randn(9, 5, 1, dtype=F64, generator=torch.Generator().manual_seed(0))
YS[3, 0] = math.nan
BACKENDS = pytest.mark.parametrize("backend", ["eager", "fused", "staged"])


class Adapt(nn.Module):
    """Keeps a running mean of the squared residual, and the last posterior mean."""

    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.3, dtype=F64))

    def forward(self, memory, belief, innovation, u):
        level = torch.lerp(u["memory"][..., :1], innovation.residual.square(), self.rate)
        return torch.cat([level, belief.mean], -1)


def adaptive(memory=None):
    process = rk.Process(LINE, lambda x, u: 0.8 * x + 0.1 * u["memory"][..., 1:], 0.2 * ONE)
    sensor = rk.Sensor(LINE, None, lambda x, u: 0.1 + u["memory"][..., :1, None])
    return rk.RiUKFCell(process, sensor, memory=memory or Adapt())


def by_hand(ys, rate=0.3):
    """Rows of filtered mean, variance, log-likelihood, level, and smoothed mean."""
    x, p, level, last, rows = 0.0, 1.0, 1.0, 0.0, []
    for y in ys:
        x, p = prior = 0.8 * x + 0.1 * last, 0.64 * p + 0.2
        s, residual, score = p + 0.1 + level, 0.0, 0.0
        if not math.isnan(y):
            residual = y - x
            score = -0.5 * (residual**2 / s + math.log(2 * math.pi * s))
            x, p = x + p / s * residual, p - p * p / s
        level, last = level + rate * (residual**2 - level), x
        rows.append([x, p, score, level, x, *prior])
    for now, later in zip(rows[-2::-1], rows[::-1], strict=False):
        now[4] += 0.8 * now[1] / later[6] * (later[4] - later[5])
    return np.array(rows)[:, :5]


@BACKENDS
def test_filter_smoother_and_gradient_with_lengths(backend):
    cell, lengths = adaptive(), [9, 9, 4, 1, 9]
    ukf = rk.RiUKF(cell, backend)
    track, smoothed = ukf(BELIEF, YS, None, lengths), ukf.smooth(BELIEF, YS, None, lengths)
    for k, length in enumerate(lengths):
        parts = track.mean, track.covariance[..., 0], track.log_likelihood[..., None]
        ours = torch.cat([*parts, track.memory[..., :1], smoothed.mean], -1)[:length, k]
        close(ours, by_hand(YS[:length, k, 0].tolist()), 1e-12)
        close(track.final.memory[k], track[length - 1, k].memory, 0)

    def total(rate):
        return sum(by_hand(YS[:n, k, 0].tolist(), rate)[:, 2].sum() for k, n in enumerate(lengths))

    (slope,) = torch.autograd.grad(track.log_likelihood.sum(), cell.memory.rate)
    close(slope, (total(0.3 + 1e-6) - total(0.3 - 1e-6)) / 2e-6, 1e-6)


@BACKENDS
def test_a_stream_and_a_run_in_pieces(backend):
    ukf, expected = rk.RiUKF(adaptive(), backend), by_hand(YS[:, 0, 0].tolist())
    stream = ukf.stream(BELIEF)
    beliefs = [stream({} if y.isnan() else y) for y in YS[:, 0]]
    close(torch.cat([belief.memory[:1] for belief in beliefs]), expected[:, 3], 1e-12)
    assert stream.backend == backend
    head = pickle.loads(pickle.dumps(rk.RiUKF(ukf.cell, "eager")(BELIEF, YS[:4]).final.detach()))
    close(rk.RiUKF(ukf.cell, "eager")(head, YS[4:]).mean[:, 0, 0], expected[4:, 0], 1e-12)


def test_the_cell_and_a_forecast():
    cell, expected = adaptive(), by_hand(YS[:1, 0, 0].tolist())
    predicted = cell.predict(BELIEF)
    close(predicted.memory, BELIEF.memory, 0)
    close(cell.correct(predicted, YS[0, 0])[0].memory, expected[0, [3, 0]], 1e-14)
    mapped = torch.func.vmap(lambda y: cell(BELIEF, y)[0])(YS[0])
    close(mapped.memory[0], expected[0, [3, 0]], 1e-14)
    close(rk.RiUKF(cell).forecast(BELIEF, 3).final.memory, BELIEF.memory, 0)


def test_a_bad_input_skips_the_memory_too():
    us = {"push": torch.zeros(9, 5, 1, dtype=F64)}
    us["push"][2, 1] = math.nan
    track = rk.RiUKF(adaptive(), on_failure="ignore")(BELIEF, YS, us)
    close(track.memory[2, 1], track.memory[1, 1], 0)
    assert track.status[2].tolist() == [0, rk.Status.NON_FINITE, 0, 0, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: adaptive()(rk.Belief(ONE[0], ONE), YS[0]), "needs the memory to start from"),
        (lambda: adaptive()(BELIEF, YS[0], YS[1]), "None or a dict"),
        (lambda: adaptive()(BELIEF, YS[0], {"memory": YS[1]}), "without the key 'memory'"),
        (lambda: adaptive(lambda m, *_: m[..., :1])(BELIEF, YS[0]), r"return a tensor \(5, 2\)"),
        (lambda: adaptive()(rk.Belief(ONE[0], ONE, memory=torch.ones(3, 2)), YS[0]), "batch axes"),
        (lambda: rk.RiUKFCell(adaptive().process, adaptive().sensor, memory=ONE), "goes in Belief"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
