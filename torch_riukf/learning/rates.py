"""A state in which some factors are the rates of others: its motion, and its process noise."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf import manifolds
from torch_riukf._core.keys import check_keys
from torch_riukf.learning.inputs import time_step


class Kinematics(nn.Module):
    """One step in which some factors move at the rates that other factors hold."""

    def __init__(self, space: Any, rates: Mapping[str, str], dt: str | None) -> None:
        super().__init__()
        if not isinstance(space, manifolds.Product):
            raise ValueError(
                "rates needs a manifold with named factors, as {position: 2, speed: 2}"
            )
        check_keys([*rates, *rates.values()], space.names, "rates")
        for name, rate in rates.items():
            if space.factors[rate].point_shape != (space.factors[name].dim,):
                raise ValueError(
                    f"the rate of {name} must be Euclidean({space.factors[name].dim}), but {rate} "
                    f"is {space.factors[rate]}"
                )
        self.space, self.rates, self.dt = space, dict(rates), dt

    def forward(self, x: Tensor, u: Any = None) -> Tensor:
        step = self.velocity(self.space.unpack(x))
        return self.space.plus(x, step if self.dt is None else step * time_step(self.dt, x, u))

    def velocity(self, parts: Mapping[str, Tensor]) -> Tensor:
        """Put each rate in the place of the factor that it moves, as coordinates `(..., dim)`."""
        some = parts[next(iter(self.rates.values()))]
        still = functools.partial(some.new_zeros, *some.shape[:-1])
        return torch.cat(
            [
                parts[self.rates[name]] if name in self.rates else still(factor.dim)
                for name, factor in self.space.factors.items()
            ],
            -1,
        )


class KinematicNoise(nn.Module):
    """Process noise that acts all through a step, so that the noise of a rate moves its factor too.

    Let A be the Jacobian of the kinematics less the identity, and Q the covariance that `source`
    gives for the step. The result is the integral of (I + sA) Q (I + sA)ᵀ over s from 0 to 1.

    That holds for white noise. An impact or a smooth force moves a factor less or more, so A has a
    learned gain for each rate, which starts at 1. Attributes such as `std` are those of `source`.
    """

    def __init__(self, source: nn.Module, kinematics: Kinematics) -> None:
        super().__init__()
        self.source, self.kinematics = source, kinematics
        self.gains = nn.Parameter(torch.ones(len(kinematics.rates)))

    def __getattr__(self, name: str) -> Any:
        if name in ("std", "log_std", "covariance", "scale_tril", "dim"):
            return getattr(self.source, name)
        return super().__getattr__(name)

    def forward(self, x: Tensor, u: Any = None) -> Tensor:
        q = self.source(x, u)
        q_at = self._times_a_transposed(q, x, u)
        a_q_at = self._times_a_transposed(q_at.mT, x, u)
        return q + (q_at + q_at.mT) / 2 + a_q_at / 3

    def _times_a_transposed(self, matrix: Tensor, x: Tensor, u: Any) -> Tensor:
        space, dt = self.kinematics.space, self.kinematics.dt
        columns, rates = space.unpack_coordinates(matrix), self.kinematics.rates.values()
        scaled = {rate: gain * columns[rate] for rate, gain in zip(rates, self.gains, strict=True)}
        moved = self.kinematics.velocity(scaled)
        return moved if dt is None else moved * time_step(dt, x, u).unsqueeze(-1)
