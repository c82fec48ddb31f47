"""The user's choice of filter, applied to an experiment's model."""

from typing import Any

import torch
from torch import Tensor

import torch_riukf as rk
from torch_riukf.experiments.config.filters import apply_filter_choice
from torch_riukf.sigma import SigmaSet


def build(
    cell: rk.RiUKFCell, name: str | None, sigma: SigmaSet | None, backend: str, **options: Any
) -> rk.RiUKF:
    """Build the `RiUKF` of `cell` that the keys `filter`, `sigma` and `backend` choose."""
    return rk.RiUKF(apply_filter_choice(cell, name, sigma), backend, **options)


def cast(tensors: dict[str, Tensor], dtype: torch.dtype, device: torch.device) -> dict[str, Tensor]:
    """Data is made in float64 on the CPU, so that one seed gives the same runs everywhere."""
    return {name: tensor.to(device, dtype) for name, tensor in tensors.items()}


def on_cpu(track: rk.Track) -> rk.Belief:
    """The beliefs of a track, where they can be scored and drawn."""
    return track[:].to("cpu")


def normal(*shape: int) -> Tensor:
    return torch.randn(*shape, dtype=torch.float64)
