"""A user's own code."""

import lightning
import pandas as pd
import torch

import torch_riukf as rk
from torch_riukf import learning, manifolds


def move(x, u):
    return torch.cat([x[..., :2] + u["dt"] * x[..., 2:], x[..., 2:]], -1)


def cell():
    process = rk.Process(manifolds.Euclidean(4), move, learning.DiagonalNoise(4, 0.5, dt="dt"))
    noise = learning.DiagonalNoise(2, 0.5)
    return rk.RiUKFCell(process, rk.Sensor(manifolds.Euclidean(2), lambda x, u: x[..., :2], noise))


def start():
    return rk.Belief(torch.zeros(4), 10 * torch.eye(4))


def episodes(path):
    return [
        learning.Episode(rows[["x", "y"]].to_numpy(copy=True), {"dt": torch.ones(1, 1)})
        for _, rows in pd.read_csv(path).groupby("track")
    ]


class Kill(lightning.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise SystemExit(137)
