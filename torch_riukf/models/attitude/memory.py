"""The cell's memory: how briskly the body has lately moved, and how far the field has strayed."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

import torch_riukf as rk

_MOVING, _STRAYING = 10.0, 5.0  # seconds over which each part of `Recent` is a mean
_BRISK = 1.0  # m/s on each axis; more than this is not put down to the body's motion
_STRAYED = 0.3  # rad; a larger miss is a disturbance, and says no more about the heading


class Recent(NamedTuple):
    """Running means, each `(*batch, 1)`."""

    moving: Tensor  # (m/s)², the square of the velocity less the travel, on each axis
    straying: Tensor  # rad², the square of the angle by which the field missed north

    @classmethod
    def of(cls, memory: Tensor) -> Self:
        return cls(*memory.split(1, -1))


FIRST_MEMORY = (0.3**2, 0.0)


def remember(memory: Tensor, belief: rk.Belief, innovation: Any, u: dict[str, Tensor]) -> Tensor:
    def follow(mean: Tensor, value: Tensor, sensor: str, seconds: float) -> Tensor:
        span = u[f"{sensor}_span"] * innovation[sensor].measured[..., :1]
        return mean + (value - mean) * span / (span + seconds)

    recent = Recent.of(memory)
    square = innovation["speed"].residual.square().mean(-1, keepdim=True).clamp_max(_BRISK**2)
    miss = innovation["field"].residual.square() * (1 - u["usual_up"].square())
    moving = follow(recent.moving, square, "speed", _MOVING)
    straying = follow(recent.straying, miss.clamp_max(_STRAYED**2), "field", _STRAYING)
    return torch.cat([moving, straying], -1)
