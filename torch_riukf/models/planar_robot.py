"""A wheeled robot in the plane: odometry, corrected by fixes, a compass or landmarks."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.manifolds import SE2, Circle, Euclidean, Manifold, Product
from torch_riukf.models import _vehicle as vehicle

_SE2 = SE2()


class PlanarRobot(RiUKFCell):
    """The cell for a pose (θ, x, y), in radians and metres. The body's x is forward and y left.

    Its inputs, which hold over the step, are "odometry" `(..., 3)`: the turn rate in rad/s, then
    the forward and leftward speeds in m/s; and "dt" `(..., 1)` in seconds.

    Each noise is a standard deviation, one for all axes or one for each. A sensor is there if its
    noise is given, and NaN marks what it did not see.

    Args:
        odometry_noise: densities in rad/√s, m/√s and m/√s: one sample's noise times √dt.
        position_noise: of "position" `(..., 2)`, the world position of the `antenna`.
        heading_noise: of "heading" `(..., 1)`.
        range_noise: of "range" `(..., L)`, the distances to the `landmarks`.
        bearing_noise: of "bearing" `(..., L)`, their angles to the left of straight ahead.
        landmarks: `(L, 2)` world positions.
        antenna: `(2,)` in the body frame.
        gate, iterations: as for `Sensor`, for each of these.
        sensors: more sensors, of your own.
        manifold: `SE2()` by default, which stays consistent when the heading is barely known;
            or another with such points, like `Product(heading=Circle(), position=Euclidean(2))`.
        options: for `RiUKFCell`.
    """

    def __init__(
        self,
        odometry_noise: Any,
        *,
        position_noise: Any = None,
        heading_noise: float | None = None,
        range_noise: Any = None,
        bearing_noise: Any = None,
        landmarks: Any = None,
        antenna: Any = (0.0, 0.0),
        gate: float | None = None,
        iterations: int = 1,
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

        kinds: dict[str, tuple[Manifold, Any, Any]] = {
            "position": (
                Euclidean(2),
                vehicle.Sighting(_position, vehicle.places(antenna, 2, "antenna")),
                position_noise,
            ),
            "heading": (Circle(), _heading, heading_noise),
        }
        if landmarks is not None:
            points = vehicle.places(landmarks, 2, "landmarks", many=True)
            angles = Product(**{f"landmark{index}": Circle() for index in range(len(points))})
            kinds["range"] = Euclidean(len(points)), vehicle.Sighting(_ranges, points), range_noise
            kinds["bearing"] = angles, vehicle.Sighting(_bearings, points), bearing_noise

        slip = vehicle.RandomWalk(vehicle.per_axis(odometry_noise, 3, "odometry_noise"))
        process = Process(space, _drive, slip, additive=False)
        made = vehicle.sensors(kinds, sensors, gate=gate, iterations=iterations)
        super().__init__(process, made, **options)

    def belief(self, pose: Any, heading_std: float, position_std: Any) -> Belief:
        """A start at `pose` `(*batch, 3)`, with `position_std` along the world's axes."""
        std = [
            vehicle.per_axis(heading_std, 1, "heading_std"),
            vehicle.per_axis(position_std, 2, "position_std"),
        ]
        plain = Product(heading=Circle(), position=Euclidean(2))
        return vehicle.independent(pose, torch.cat(std), plain, self.process.manifold)


def _drive(pose: Tensor, u: Any, slip: Tensor) -> Tensor:
    """Along the arc that constant speeds draw."""
    travel = vehicle.read(u, "odometry", 3, pose) * vehicle.read(u, "dt", 1, pose)
    return _SE2.plus(pose, travel + slip)


def _position(pose: Tensor, antenna: Tensor) -> Tensor:
    return _SE2.act(pose, antenna)


def _heading(pose: Tensor, u: Any) -> Tensor:
    return pose[..., :1]


def _ranges(pose: Tensor, landmarks: Tensor) -> Tensor:
    return torch.linalg.vector_norm(landmarks - pose[..., None, 1:], dim=-1)


def _bearings(pose: Tensor, landmarks: Tensor) -> Tensor:
    offsets = landmarks - pose[..., None, 1:]
    return torch.atan2(offsets[..., 1], offsets[..., 0]) - pose[..., :1]
