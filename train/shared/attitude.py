"""What the attitude experiments share: the fit of the noise, and the VQF filter as a baseline."""

import importlib
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_riukf.io import Recording
from torch_riukf.models import AttitudeNoise
from train.shared.progress import progress


def check_names(*names: Iterable[str]) -> None:
    if wrong := set().union(*names) - set(AttitudeNoise().values()):
        raise ValueError(f"no noise is named {sorted(wrong)}")


def descend(
    loss: Callable[[], Tensor],
    logs: Sequence[Tensor],
    updates: int,
    lr: float,
    pull: float,
    label: str,
) -> None:
    """Minimise `loss` over the logarithms `logs`, with a `pull` towards where they start."""
    start = torch.stack(list(logs)).detach()
    optimizer = torch.optim.Adam([log.requires_grad_() for log in logs], lr, betas=(0.7, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for _ in progress(range(updates), label):
        optimizer.zero_grad()
        (loss() + pull * (torch.stack(list(logs)) - start).square().sum().cpu()).backward()
        optimizer.step()
        schedule.step()


def vqf(log: Recording, smooth: bool = False) -> np.ndarray:
    """The quaternions of VQF with its defaults, or of its offline form. It must be installed."""
    peer, dt = importlib.import_module("vqf"), log.dt[-1]
    readings = log.gyro, log.accelerometer, log.magnetometer
    estimate = peer.offlineVQF(*readings, dt) if smooth else peer.VQF(dt).updateBatch(*readings)
    return estimate["quat6D" if log.magnetometer is None else "quat9D"]
