"""A wheeled robot in the plane: odometry, corrected by fixes, a compass or landmarks."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.manifolds import SE2, Circle, Euclidean, Manifold, Product
from torch_riukf.models import _vehicle as vehicle
from torch_riukf.models._arguments import per_axis, places, read
from torch_riukf.models._noise import Level, RandomWalk
from torch_riukf.models._vehicle import Kind, Sighting, Vehicle

_SE2 = SE2()


class PlanarRobot(Vehicle):
    """The cell for a pose (θ, x, y), in radians and metres. The body's x is forward and y left.

    Its inputs, which hold over the step, are "odometry" `(..., 3)`: the turn rate in rad/s, then
    the forward and leftward speeds in m/s; and "dt" `(..., 1)` in seconds.

    Each noise is a standard deviation, one for all axes or one for each. A sensor is there if its
    noise is given, and NaN marks what it did not see.

    A noise that is an `nn.Parameter` is learned. It may also be the name of an input that holds
    its variances, or a function `(x, u)` that gives its covariance, such as `DiagonalNoise`.

    Args:
        odometry_noise: densities in rad/√s, m/√s and m/√s: one sample's noise times √dt.
        position_noise: of "position" `(..., 2)`, the world position of the `antenna`.
        heading_noise: of "heading" `(..., 1)`.
        range_noise: of "range" `(..., L)`, the distances to the `landmarks`.
        bearing_noise: of "bearing" `(..., L)`, their angles to the left of straight ahead.
        landmarks: `(L, 2)` world positions.
        antenna: `(2,)` in the body frame.
        gate: as for `Sensor`. Give one value for all these sensors, or a dict by their names.
        tails: as for `Sensor`, in the same forms as `gate`.
        iterations: as for `Sensor`, in the same forms as `gate`.
        sensors: more sensors, of your own.
        manifold: `SE2()` by default, which stays consistent when the heading is barely known;
            or another with such points, like `Product(heading=Circle(), position=Euclidean(2))`.
        options: the other options of `Sensor`, likewise, and those of `RiUKFCell`.
    """

    def __init__(
        self,
        odometry_noise: Any,
        *,
        position_noise: Any = None,
        heading_noise: Any = None,
        range_noise: Any = None,
        bearing_noise: Any = None,
        landmarks: Any = None,
        antenna: Any = (0.0, 0.0),
        gate: float | Mapping[str, float] | None = None,
        tails: float | Mapping[str, float] | None = None,
        iterations: int | Mapping[str, int] = 1,
        sensors: Mapping[str, Sensor] | None = None,
        manifold: Manifold | None = None,
        **options: Any,
    ) -> None:
        space = SE2() if manifold is None else manifold
        factors = space.factors.values() if isinstance(space, Product) else []
        if not isinstance(space, SE2) and [(type(f), f.dim) for f in factors] != [
            (Circle, 1),
            (Euclidean, 2),
        ]:
            raise ValueError(f"manifold must be SE2 or Circle × Euclidean(2), got {space}")
        if (landmarks is None) != (range_noise is None and bearing_noise is None):
            raise ValueError("landmarks go together with range_noise, bearing_noise or both")

        lever = Sighting(_position, places(antenna, 2, "antenna"))
        kinds = {
            "position": Kind(Euclidean(2), lever, position_noise),
            "heading": Kind(Circle(), _heading, heading_noise),
        }
        if landmarks is not None:
            points = places(landmarks, 2, "landmarks", many=True)
            angles = Product(**{f"landmark{index}": Circle() for index in range(len(points))})
            kinds["range"] = Kind(Euclidean(len(points)), Sighting(_ranges, points), range_noise)
            kinds["bearing"] = Kind(angles, Sighting(_bearings, points), bearing_noise)

        slip = RandomWalk([Level(odometry_noise, 3, "odometry_noise")])
        process = Process(space, _drive, slip, additive=False)
        options |= {"gate": gate, "tails": tails, "iterations": iterations}
        super().__init__(process, kinds, sensors, **options)

    def belief(self, pose: Any, heading_std: float, position_std: Any) -> Belief:
        """A start at `pose` `(*batch, 3)`, with `position_std` along the world's axes."""
        std = [
            per_axis(heading_std, 1, "heading_std"),
            per_axis(position_std, 2, "position_std"),
        ]
        plain = Product(heading=Circle(), position=Euclidean(2))
        return vehicle.independent(pose, torch.cat(std), plain, self.process.manifold)


def _drive(pose: Tensor, u: Any, slip: Tensor) -> Tensor:
    """Along the arc that constant speeds draw."""
    travel = read(u, "odometry", 3, pose) * read(u, "dt", 1, pose)
    return _SE2.plus(pose, travel + slip)


def _position(pose: Tensor, u: Any, antenna: Tensor) -> Tensor:
    return _SE2.act(pose, antenna)


def _heading(pose: Tensor, u: Any) -> Tensor:
    return pose[..., :1]


def _ranges(pose: Tensor, u: Any, landmarks: Tensor) -> Tensor:
    return torch.linalg.vector_norm(landmarks - pose[..., None, 1:], dim=-1)


def _bearings(pose: Tensor, u: Any, landmarks: Tensor) -> Tensor:
    offsets = landmarks - pose[..., None, 1:]
    return torch.atan2(offsets[..., 1], offsets[..., 0]) - pose[..., :1]
