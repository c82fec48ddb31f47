"""The process and measurement functions of `InertialNavigation`.

A state is (quaternion, velocity, position, biases).
"""

from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf._core.tensor import constant
from torch_riukf.manifolds import SE23, SO3, Euclidean, Manifold, Product
from torch_riukf.models import _vehicle as vehicle
from torch_riukf.models._arguments import read_input, register_tensor
from torch_riukf.models._noise import NoiseLevel, RandomWalk

_SO3, _SE23 = SO3(), SE23()


class Strapdown(nn.Module):
    """One step of dead reckoning. The specific force is rotated by the attitude at mid-step."""

    gravity: Tensor

    def __init__(self, gravity: Tensor, earth_rate: Tensor | None = None) -> None:
        super().__init__()
        register_tensor(self, "gravity", gravity)
        if earth_rate is not None:
            register_tensor(self, "earth_rate", earth_rate)

    def forward(self, x: Tensor, u: Any) -> Tensor:
        rate, force = read_input(u, "gyro", 3, x), read_input(u, "accel", 3, x)
        dt = read_input(u, "dt", 1, x)
        attitude, old_velocity, old_position, biases = (
            x[..., :4],
            x[..., 4:7],
            x[..., 7:10],
            x[..., 10:],
        )
        if biases.shape[-1]:
            rate, force = rate - biases[..., :3], force - biases[..., 3:]
        earth_rate = getattr(self, "earth_rate", None)
        if earth_rate is not None:
            earth_rate = earth_rate.to(x).expand_as(old_velocity)
            about_midway = _SO3.compose(attitude, _SO3.exp(rate * dt / 2))
            rate = rate - _SO3.act(_SO3.inverse(about_midway), earth_rate)
        half_rotation = _SO3.exp(rate * dt / 2)
        mid_attitude = _SO3.compose(attitude, half_rotation)
        delta_velocity = (_SO3.act(mid_attitude, force) + self.gravity.to(x)) * dt
        if earth_rate is not None:
            coriolis = torch.linalg.cross(2 * old_velocity + delta_velocity, earth_rate)
            delta_velocity = delta_velocity + coriolis * dt
        delta_position = (old_velocity + delta_velocity / 2) * dt
        attitude = _SO3.compose(mid_attitude, half_rotation)
        return torch.cat(
            [attitude, old_velocity + delta_velocity, old_position + delta_position, biases], -1
        )


class ImuNoise(RandomWalk):
    """The covariance of the IMU's white noise, integrated over a step in the body frame.

    If `space` is given, the covariance is converted to its coordinates.
    """

    def __init__(self, levels: list[NoiseLevel], space: Manifold | None) -> None:
        super().__init__(levels)
        self.space, self.body = space, state_space(SE23(), sum(self.sizes) > _SE23.dim)

    def forward(self, x: Tensor, u: Any) -> Tensor:
        walk, dt = super().forward(x, u), read_input(u, "dt", 1, x)[..., None]
        # The velocity's walk σ² dt gives the position σ² dt³/3, and σ² dt²/2 between the two.
        rows = constant(tuple(float(3 <= row < 6) for row in range(walk.shape[-1])), x)
        cross = (walk * rows).roll(3, -1) * dt / 2
        matrix = walk + cross + cross.mT + cross.roll(3, -2) * dt * (2 / 3)
        if self.space is None:
            return matrix
        return vehicle.change_coordinates(matrix, x, self.body, self.space)


def state_space(navigation: Manifold, has_bias: bool) -> Manifold:
    """Return the `navigation` manifold, extended by the IMU's biases if `has_bias` is set."""
    if not has_bias:
        return navigation
    return Product(navigation=navigation, gyro_bias=Euclidean(3), accel_bias=Euclidean(3))


def position(x: Tensor, u: Any, antenna: Tensor) -> Tensor:
    return _SE23.act(x[..., :10], antenna)


def velocity(x: Tensor, u: Any) -> Tensor:
    return x[..., 4:7]


def antenna_velocity(x: Tensor, u: Any, antenna: Tensor) -> Tensor:
    """Compute the world velocity of the antenna, which includes that from the body's rotation."""
    rate = read_input(u, "gyro", 3, x)
    if x.shape[-1] > 10:
        rate = rate - x[..., 10:13]
    return x[..., 4:7] + _SO3.act(x[..., :4], torch.linalg.cross(rate, antenna.expand_as(rate)))


def body_velocity(x: Tensor, u: Any) -> Tensor:
    return _SO3.act(_SO3.inverse(x[..., :4]), x[..., 4:7])


def landmarks(x: Tensor, u: Any, points: Tensor) -> Tensor:
    """Compute the positions of the world `points` in the body frame, `(..., 3 L)`."""
    return _SO3.act(_SO3.inverse(x[..., None, :4]), points - x[..., None, 7:10]).flatten(-2)
