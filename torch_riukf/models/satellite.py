"""A satellite's attitude: a gyro, corrected by a star tracker or by known directions."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.manifolds import SO3, Euclidean, Manifold, Product, Sphere
from torch_riukf.models import _vehicle as vehicle

_SO3 = SO3()


class Satellite(RiUKFCell):
    """The cell for a quaternion `(..., 4)` that turns the body frame to the inertial one.

    With `gyro_bias_noise` the state is a `Product` of "attitude" and "gyro_bias", `(..., 7)`.
    Its inputs, which hold over the step, are "gyro" `(..., 3)` in rad/s and "dt" `(..., 1)` in
    seconds. Each noise is a standard deviation in radians of rotation, one for all axes or one
    for each of `frame`. NaN marks what a sensor did not see.

    Args:
        gyro_noise: the angle random walk, in rad/√s.
        tracker_noise: of the sensor "tracker" `(..., 4)`, which measures the attitude.
        gyro_bias_noise: the rate random walk, in rad/s/√s; 0 estimates a constant bias.
        directions: the noise of each direction sensor by name, like `{"sun": 0.01}`. It measures
            in the body frame the unit vector `(..., 3)` that the input of that name gives in the
            inertial frame.
        frame: of the rates: "body" for a gyro, or "world" for the paper's q̇ = ½ ω ⊗ q.
        sphere: whether the attitude lies on the paper's `Sphere(3)`, and not on `SO3`. There q
            and −q differ, coordinates are half angles, and noise is the same on all axes.
        gate, iterations: as for `Sensor`, for each of these.
        sensors: more sensors, of your own.
        options: for `RiUKFCell`.
    """

    def __init__(
        self,
        gyro_noise: Any,
        tracker_noise: Any = None,
        *,
        gyro_bias_noise: Any = None,
        directions: Mapping[str, float] | None = None,
        frame: Any = "body",
        sphere: bool = False,
        gate: float | None = None,
        iterations: int = 1,
        sensors: Mapping[str, Sensor] | None = None,
        **options: Any,
    ) -> None:
        rotations = SO3(frame)
        attitude: Manifold = Sphere(3) if sphere else rotations
        space, density = attitude, _in_coordinates(gyro_noise, attitude, "gyro_noise")
        if gyro_bias_noise is not None:
            space = Product(attitude=attitude, gyro_bias=Euclidean(3))
            density = torch.cat([density, vehicle.per_axis(gyro_bias_noise, 3, "gyro_bias_noise")])

        kinds: dict[str, tuple[Manifold, Any, Any]] = {}
        if tracker_noise is not None:
            std = _in_coordinates(tracker_noise, attitude, "tracker_noise")
            kinds["tracker"] = attitude, None if space is attitude else _attitude, std
        for name, noise in (directions or {}).items():
            if name in ("gyro", "dt", "tracker"):
                raise ValueError(f"a direction cannot be called {name!r}, which the model uses")
            std = vehicle.per_axis(noise, 1, f"the noise of the direction {name!r}")
            kinds[name] = Sphere(2), _Direction(name), std[0]

        process = Process(space, _Turn(rotations), vehicle.RandomWalk(density))
        made = vehicle.sensors(kinds, sensors, gate=gate, iterations=iterations)
        super().__init__(process, made, **options)

    def belief(self, state: Any, attitude_std: Any, gyro_bias_std: Any = None) -> Belief:
        """A start at `state`, with `attitude_std` in radians and `gyro_bias_std` in rad/s."""
        space = self.process.manifold
        biased = isinstance(space, Product)
        if (gyro_bias_std is None) == biased:
            verdict = "has a bias, so it needs" if biased else "has no bias, so it takes no"
            raise ValueError(f"this model {verdict} gyro_bias_std")
        attitude = space.factors["attitude"] if biased else space
        stds = [_in_coordinates(attitude_std, attitude, "attitude_std")]
        if biased:
            stds.append(vehicle.per_axis(gyro_bias_std, 3, "gyro_bias_std"))
        return Belief(state, torch.cat(stds).square().diag(), manifold=space)


class _Turn(nn.Module):
    """The rotation that a constant rate makes in one step."""

    def __init__(self, rotations: SO3) -> None:
        super().__init__()
        self.rotations = rotations

    def forward(self, x: Tensor, u: Any) -> Tensor:
        rate, bias = vehicle.read(u, "gyro", 3, x), x[..., 4:]
        if bias.shape[-1]:
            rate = rate - bias
        attitude = self.rotations.plus(x[..., :4], rate * vehicle.read(u, "dt", 1, x))
        return torch.cat([attitude, bias], -1)


class _Direction(nn.Module):
    """The input `key`, a direction in the inertial frame, as the body sees it."""

    def __init__(self, key: str) -> None:
        super().__init__()
        self.key = key

    def forward(self, x: Tensor, u: Any) -> Tensor:
        known = nn.functional.normalize(vehicle.read(u, self.key, 3, x), dim=-1)
        return _SO3.act(_SO3.inverse(x[..., :4]), known)


def _attitude(x: Tensor, u: Any) -> Tensor:
    return x[..., :4]


def _in_coordinates(radians: Any, attitude: Manifold, name: str) -> Tensor:
    """Standard deviations of a rotation, in the units of the coordinates of `attitude`."""
    std = vehicle.per_axis(radians, 3, name)
    if isinstance(attitude, SO3):
        return std
    if bool((std != std[0]).any()):
        raise ValueError(f"with sphere=True, {name} must be the same on all axes, got {radians}")
    return std / 2
