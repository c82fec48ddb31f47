"""Strapdown inertial navigation on a flat Earth that does not turn."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf._tensor import constant
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.manifolds import SE23, SO3, Euclidean, Manifold, Product
from torch_riukf.models import _vehicle as vehicle

_SO3, _SE23 = SO3(), SE23()


class InertialNavigation(RiUKFCell):
    """The cell for (quaternion, velocity, position), `(..., 10)`, in SI units.

    The quaternion turns body to world; velocity and position are in the world frame. With bias
    noise the state goes on with the gyro's and the accelerometer's bias, `(..., 16)`, and is a
    `Product` of "navigation", "gyro_bias" and "accel_bias".

    Its inputs, which hold over the step, are "gyro" `(..., 3)` in rad/s; "accel" `(..., 3)`, the
    specific force in m/s², which points up at rest; and "dt" `(..., 1)` in seconds.

    Each noise is a standard deviation, one for all axes or one for each. A sensor is there if its
    noise is given, and NaN marks what it did not see.

    Args:
        gyro_noise, accel_noise: densities in rad/√s and m/s/√s, as on a data sheet.
        gyro_bias_noise, accel_bias_noise: how the biases wander, in rad/s/√s and m/s²/√s. Give
            both or neither; 0 estimates a constant bias.
        position_noise: of "position" `(..., 3)`, the world position of the `antenna`.
        velocity_noise: of "velocity" `(..., 3)`, in the world frame.
        body_velocity_noise: of "body_velocity" `(..., 3)`: wheels, a Doppler log, standing still.
        landmarks_noise: of "landmarks" `(..., 3 L)`, the x, y and z of each in the body frame.
        landmarks: `(L, 3)` world positions.
        antenna: `(3,)` in the body frame.
        gravity: `(3,)` in the world frame. The default has z up.
        gate, iterations: as for `Sensor`, for each of these.
        sensors: more sensors, of your own.
        manifold: `SE23()` by default; or another with such points, like
            `Product(attitude=SO3(), velocity=Euclidean(3), position=Euclidean(3))`.
        options: for `RiUKFCell`.
    """

    def __init__(
        self,
        gyro_noise: Any,
        accel_noise: Any,
        *,
        gyro_bias_noise: Any = None,
        accel_bias_noise: Any = None,
        position_noise: Any = None,
        velocity_noise: Any = None,
        body_velocity_noise: Any = None,
        landmarks_noise: Any = None,
        landmarks: Any = None,
        antenna: Any = (0.0, 0.0, 0.0),
        gravity: Any = (0.0, 0.0, -9.80665),
        gate: float | None = None,
        iterations: int = 1,
        sensors: Mapping[str, Sensor] | None = None,
        manifold: Manifold | None = None,
        **options: Any,
    ) -> None:
        space = SE23() if manifold is None else manifold
        factors = list(space.factors.values()) if isinstance(space, Product) else []
        plain = factors and isinstance(factors[0], SO3) and all(f.flat for f in factors[1:])
        if not (isinstance(space, SE23) or (plain and space.dim == 9)):
            raise ValueError(f"manifold must be SE23 or SO3 × Euclidean(6), got {space}")
        if (gyro_bias_noise is None) != (accel_bias_noise is None):
            raise ValueError("give both gyro_bias_noise and accel_bias_noise, or neither")
        if (landmarks is None) != (landmarks_noise is None):
            raise ValueError("give both landmarks and landmarks_noise, or neither")

        lever = vehicle.Sighting(_position, vehicle.places(antenna, 3, "antenna"))
        kinds: dict[str, tuple[Manifold, Any, Any]] = {
            "position": (Euclidean(3), lever, position_noise),
            "velocity": (Euclidean(3), _velocity, velocity_noise),
            "body_velocity": (Euclidean(3), _body_velocity, body_velocity_noise),
        }
        if landmarks is not None:
            points = vehicle.places(landmarks, 3, "landmarks", many=True)
            std = vehicle.per_axis(landmarks_noise, 3, "landmarks_noise").repeat(len(points))
            kinds["landmarks"] = Euclidean(len(std)), vehicle.Sighting(_landmarks, points), std

        biased = gyro_bias_noise is not None
        densities = [
            vehicle.per_axis(gyro_noise, 3, "gyro_noise"),
            vehicle.per_axis(accel_noise, 3, "accel_noise"),
            torch.zeros(3, dtype=torch.float64),
        ]
        if biased:
            densities.append(vehicle.per_axis(gyro_bias_noise, 3, "gyro_bias_noise"))
            densities.append(vehicle.per_axis(accel_bias_noise, 3, "accel_bias_noise"))
        in_body = isinstance(space, SE23) and space.frame == "body"
        space = _state_space(space, biased)
        noise = _ImuNoise(torch.cat(densities), None if in_body else space)
        process = Process(space, _Strapdown(vehicle.places(gravity, 3, "gravity")), noise)
        made = vehicle.sensors(kinds, sensors, gate=gate, iterations=iterations)
        super().__init__(process, made, **options)

    def belief(
        self,
        state: Any,
        attitude_std: Any,
        velocity_std: Any,
        position_std: Any,
        gyro_bias_std: Any = None,
        accel_bias_std: Any = None,
    ) -> Belief:
        """A start at `state`. The first three deviations are about and along the world's axes,
        so the last of `attitude_std` is the heading's. The biases' are in the body frame."""
        space = self.process.manifold
        stds = {"attitude": attitude_std, "velocity": velocity_std, "position": position_std}
        biases = {"gyro_bias": gyro_bias_std, "accel_bias": accel_bias_std}
        biased = space.dim > _SE23.dim
        if any((std is None) == biased for std in biases.values()):
            verdict = "has biases, so it needs" if biased else "has no biases, so it takes no"
            raise ValueError(f"this model {verdict} gyro_bias_std and accel_bias_std")
        stds |= biases if biased else {}
        std = torch.cat([vehicle.per_axis(each, 3, f"{key}_std") for key, each in stds.items()])
        plain = Product(attitude=SO3("world"), motion=Euclidean(space.dim - 3))
        return vehicle.independent(state, std, plain, space)


class _Strapdown(nn.Module):
    """One step of dead reckoning, with the force turned by the attitude at its middle."""

    gravity: Tensor

    def __init__(self, gravity: Tensor) -> None:
        super().__init__()
        self.register_buffer("gravity", gravity)

    def forward(self, x: Tensor, u: Any) -> Tensor:
        rate, force = vehicle.read(u, "gyro", 3, x), vehicle.read(u, "accel", 3, x)
        dt = vehicle.read(u, "dt", 1, x)
        attitude, velocity, position, biases = x[..., :4], x[..., 4:7], x[..., 7:10], x[..., 10:]
        if biases.shape[-1]:
            rate, force = rate - biases[..., :3], force - biases[..., 3:]
        half_turn = _SO3.exp(rate * dt / 2)
        midway = _SO3.compose(attitude, half_turn)
        gained = (_SO3.act(midway, force) + self.gravity.to(x)) * dt
        moved = (velocity + gained / 2) * dt
        attitude = _SO3.compose(midway, half_turn)
        return torch.cat([attitude, velocity + gained, position + moved, biases], -1)


class _ImuNoise(vehicle.RandomWalk):
    """White noise on the IMU, integrated over a step in the body frame.

    It is given in the coordinates of `space`, if those are other ones.
    """

    def __init__(self, density: Tensor, space: Manifold | None) -> None:
        super().__init__(density)
        self.space, self.body = space, _state_space(SE23(), len(density) > _SE23.dim)

    def forward(self, x: Tensor, u: Any) -> Tensor:
        walk, dt = super().forward(x, u), vehicle.read(u, "dt", 1, x)[..., None]
        # The velocity's walk σ² dt gives the position σ² dt³/3, and σ² dt²/2 between the two.
        rows = constant(tuple(float(3 <= row < 6) for row in range(walk.shape[-1])), x)
        cross = (walk * rows).roll(3, -1) * dt / 2
        matrix = walk + cross + cross.mT + cross.roll(3, -2) * dt * (2 / 3)
        if self.space is None:
            return matrix
        return vehicle.recoordinated(matrix, x, self.body, self.space)


def _state_space(navigation: Manifold, biased: bool) -> Manifold:
    if not biased:
        return navigation
    return Product(navigation=navigation, gyro_bias=Euclidean(3), accel_bias=Euclidean(3))


def _position(x: Tensor, antenna: Tensor) -> Tensor:
    return _SE23.act(x[..., :10], antenna)


def _velocity(x: Tensor, u: Any) -> Tensor:
    return x[..., 4:7]


def _body_velocity(x: Tensor, u: Any) -> Tensor:
    return _SO3.act(_SO3.inverse(x[..., :4]), x[..., 4:7])


def _landmarks(x: Tensor, landmarks: Tensor) -> Tensor:
    return _SO3.act(_SO3.inverse(x[..., None, :4]), landmarks - x[..., None, 7:10]).flatten(-2)
