"""A GRU on past innovations learns when the sensor is noisy."""

import lightning
import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from torch import nn

import torch_riukf as rk
from torch_riukf import learning, manifolds

LINE, Q = manifolds.Euclidean(1), 0.01


class Adapt(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru, self.head = nn.GRUCell(1, 4), nn.Linear(4, 1)

    def forward(self, memory, belief, innovation, u):
        return self.gru(innovation.residual.abs(), memory)

    def variance(self, x, u):
        return self.head(u["memory"]).mul(2).exp()[..., None]


def switching(rng, steps=300, count=32):
    """A random walk, seen with a deviation of 0.1 or 1.5 that switches about every 100 steps."""
    states = np.cumsum(Q**0.5 * rng.normal(size=(steps, count)), 0)
    is_noisy = (np.cumsum(rng.random((steps, count)) < 0.01, 0) + rng.integers(2, size=count)) % 2
    return states + np.where(is_noisy, 1.5, 0.1) * rng.normal(size=states.shape)


def kalman_loss(ys, r):
    """The mean negative log-likelihood of the filter with a constant R."""
    x, p, losses = 0.0, Q, []
    for y in ys:
        p += Q
        losses.append(0.5 * ((y - x) ** 2 / (p + r) + np.log(2 * np.pi * (p + r))))
        x, p = x + p / (p + r) * (y - x), p * r / (p + r)
    return np.mean(losses)


@pytest.mark.filterwarnings("ignore")
def test_it_predicts_held_out_data_better_than_the_best_constant_noise():
    rng, adapt = np.random.default_rng(0), Adapt()
    seen, held_out = switching(rng), switching(rng)
    process, sensor = (
        rk.Process(LINE, None, Q * torch.eye(1)),
        rk.Sensor(LINE, None, adapt.variance),
    )
    belief = rk.Belief(torch.zeros(1), Q * torch.eye(1), memory=torch.zeros(4))
    cell = rk.RiUKFCell(process, sensor, memory=adapt)
    trainer = lightning.Trainer(
        max_epochs=60,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    episodes = learning.episodes(torch.tensor(seen[..., None]).float())
    module = learning.FilterModule(cell, belief, lr=0.05, backend="fused")
    trainer.fit(module, learning.EpisodeDataModule(episodes))

    track = rk.RiUKF(cell, "fused")(belief, torch.tensor(held_out[..., None]).float())
    # The constant is chosen on the held-out data itself.
    best = minimize_scalar(lambda r: kalman_loss(held_out, r), bounds=(1e-3, 9)).fun
    assert -track.log_likelihood.mean() < best - 0.3
