"""A satellite's attitude: a gyro, corrected by a star tracker or by known directions."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf._moved import keep_old_names
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.manifolds import SO3, Euclidean, Manifold, Product, Sphere
from torch_riukf.models._arguments import as_std_per_axis, is_learned, read_input
from torch_riukf.models._noise import NoiseLevel, RandomWalk
from torch_riukf.models._vehicle import SensorSpec, Vehicle

_SO3 = SO3()


class Satellite(Vehicle):
    """The cell for a quaternion `(..., 4)` that turns the body frame to the inertial one.

    With `gyro_bias_noise` the state is a `Product` of "attitude" and "gyro_bias", `(..., 7)`.
    Its inputs, which hold over the step, are "gyro" `(..., 3)` in rad/s and "dt" `(..., 1)` in
    seconds. Each noise is a standard deviation in radians of rotation, one for all axes or one
    for each of `frame`. NaN marks what a sensor did not measure.

    A noise that is an `nn.Parameter` is learned. It may also be the name of an input that holds
    its variances, or a function `(x, u)` that gives its covariance, such as `DiagonalNoise`.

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
        gate: as for `Sensor`. Give one value for all these sensors, or a dict by their names.
        tails: as for `Sensor`, in the same forms as `gate`.
        iterations: as for `Sensor`, in the same forms as `gate`.
        sensors: more sensors, of your own.
        options: the other options of `Sensor`, likewise, and those of `RiUKFCell`.
    """

    def __init__(
        self,
        gyro_noise: Any,
        tracker_noise: Any = None,
        *,
        gyro_bias_noise: Any = None,
        directions: Mapping[str, Any] | None = None,
        frame: Any = "body",
        sphere: bool = False,
        gate: float | Mapping[str, float] | None = None,
        tails: float | Mapping[str, float] | None = None,
        iterations: int | Mapping[str, int] = 1,
        sensors: Mapping[str, Sensor] | None = None,
        **options: Any,
    ) -> None:
        rotations = SO3(frame)
        attitude: Manifold = Sphere(3) if sphere else rotations
        scale = _coordinates_per_radian(gyro_noise, attitude, "gyro_noise")
        space, levels = attitude, [NoiseLevel(gyro_noise, 3, "gyro_noise", scale=scale)]
        if gyro_bias_noise is not None:
            space = Product(attitude=attitude, gyro_bias=Euclidean(3))
            levels.append(NoiseLevel(gyro_bias_noise, 3, "gyro_bias_noise"))

        specs = {}
        if tracker_noise is not None:
            h = None if space is attitude else _attitude
            scale = _coordinates_per_radian(tracker_noise, attitude, "tracker_noise")
            specs["tracker"] = SensorSpec(attitude, h, tracker_noise, scale=scale)
        for name, noise in (directions or {}).items():
            if name in ("gyro", "dt", "tracker"):
                raise ValueError(f"a direction cannot be called {name!r}, which the model uses")
            label = f"the noise of the direction {name!r}"
            if noise is None:
                raise ValueError(f"{label} must be given")
            specs[name] = SensorSpec(Sphere(2), _Direction(name), noise, size=1, label=label)

        process = Process(space, _IntegrateGyro(rotations), RandomWalk(levels))
        options |= {"gate": gate, "tails": tails, "iterations": iterations}
        super().__init__(process, specs, sensors, **options)

    def belief(self, state: Any, attitude_std: Any, gyro_bias_std: Any = None) -> Belief:
        """Build an initial belief at `state`.

        `attitude_std` is in radians, and `gyro_bias_std` in rad/s.
        """
        space = self.process.manifold
        has_bias = isinstance(space, Product)
        if (gyro_bias_std is None) == has_bias:
            requirement = "has a bias, so it needs" if has_bias else "has no bias, so it takes no"
            raise ValueError(f"this model {requirement} gyro_bias_std")
        attitude = space.factors["attitude"] if has_bias else space
        scale = _coordinates_per_radian(attitude_std, attitude, "attitude_std")
        stds = [scale * as_std_per_axis(attitude_std, 3, "attitude_std")]
        if has_bias:
            stds.append(as_std_per_axis(gyro_bias_std, 3, "gyro_bias_std"))
        return Belief(state, torch.cat(stds).square().diag(), manifold=space)


class _IntegrateGyro(nn.Module):
    """The process function, which rotates the attitude at a constant rate for one step."""

    def __init__(self, rotations: SO3) -> None:
        super().__init__()
        self.rotations = rotations

    def forward(self, x: Tensor, u: Any) -> Tensor:
        rate, bias = read_input(u, "gyro", 3, x), x[..., 4:]
        if bias.shape[-1]:
            rate = rate - bias
        attitude = self.rotations.plus(x[..., :4], rate * read_input(u, "dt", 1, x))
        return torch.cat([attitude, bias], -1)


class _Direction(nn.Module):
    """The measurement function that rotates the input `key` from the inertial to the body frame."""

    def __init__(self, key: str) -> None:
        super().__init__()
        self.key = key

    def forward(self, x: Tensor, u: Any) -> Tensor:
        inertial = nn.functional.normalize(read_input(u, self.key, 3, x), dim=-1)
        return _SO3.act(_SO3.inverse(x[..., :4]), inertial)


def _attitude(x: Tensor, u: Any) -> Tensor:
    return x[..., :4]


def _coordinates_per_radian(radians: Any, attitude: Manifold, name: str) -> float:
    """Return the length in the coordinates of `attitude` of a rotation by one radian.

    On the sphere, it raises a ValueError for noise that is not the same on all axes.
    """
    if isinstance(attitude, SO3):
        return 1.0
    if not callable(radians) and not isinstance(radians, str):
        std = as_std_per_axis(radians, 3, name)
        if bool((std != std[0]).any()) or (is_learned(radians) and radians.numel() > 1):
            raise ValueError(
                f"with sphere=True, {name} must be the same on all axes, got {radians}"
            )
    return 0.5


keep_old_names(__name__)
