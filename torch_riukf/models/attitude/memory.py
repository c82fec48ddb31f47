"""The cell's memory: running means of the squared velocity and heading innovations."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

import torch_riukf as rk
from torch_riukf._moved import keep_old_names

_VELOCITY_SECONDS, _HEADING_SECONDS = 10.0, 5.0  # seconds over which each running mean is taken
_MAX_VELOCITY_ERROR = 1.0  # m/s on each axis; more than this is not taken as the body's motion
_MAX_HEADING_ERROR = 0.3  # rad; a larger error is a disturbance, and says no more about the heading


class RunningMeans(NamedTuple):
    """The two parts of the memory, each `(*batch, 1)`. The noise grows with them."""

    moving: Tensor  # (m/s)², the square of the velocity less the travel, on each axis
    straying: Tensor  # rad², the square of the angle between the field and north

    @classmethod
    def from_memory(cls, memory: Tensor) -> Self:
        return cls(*memory.split(1, -1))


INITIAL_MEMORY = (0.3**2, 0.0)


def update_memory(
    memory: Tensor, belief: rk.Belief, innovation: Any, u: dict[str, Tensor]
) -> Tensor:
    """Update the `(*batch, 2)` memory with one step's innovations."""

    def running_mean(mean: Tensor, value: Tensor, sensor: str, seconds: float) -> Tensor:
        span = u[f"{sensor}_span"] * innovation[sensor].measured[..., :1]
        return mean + (value - mean) * span / (span + seconds)

    means = RunningMeans.from_memory(memory)
    velocity_error = innovation["speed"].residual.square().mean(-1, keepdim=True)
    velocity_error = velocity_error.clamp_max(_MAX_VELOCITY_ERROR**2)
    heading_error = innovation["field"].residual.square() * (1 - u["reference_up"].square())
    moving = running_mean(means.moving, velocity_error, "speed", _VELOCITY_SECONDS)
    straying = running_mean(
        means.straying, heading_error.clamp_max(_MAX_HEADING_ERROR**2), "field", _HEADING_SECONDS
    )
    return torch.cat([moving, straying], -1)


keep_old_names(__name__)
