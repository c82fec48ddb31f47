"""A wheeled robot in the plane: odometry, corrected by fixes, a compass or landmarks."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.manifolds import SE2, Circle, Euclidean, Manifold, Product
from torch_riukf.models import _vehicle as vehicle
from torch_riukf.models._arguments import as_std_per_axis, as_vectors, read_input
from torch_riukf.models._noise import NoiseLevel, RandomWalk
from torch_riukf.models._vehicle import MeasurementWithPoints, SensorSpec, Vehicle

_SE2 = SE2()


class PlanarRobot(Vehicle):
    """The cell for a pose (θ, x, y), in radians and metres. The body's x is forward and y left.

    Its inputs, which hold over the step, are "odometry" `(..., 3)`: the turn rate in rad/s, then
    the forward and leftward speeds in m/s; and "dt" `(..., 1)` in seconds.

    Each noise is a standard deviation, one for all axes or one for each. A sensor exists if its
    noise is given, and NaN marks what it did not measure.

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

        measure_position = MeasurementWithPoints(_position, as_vectors(antenna, 2, "antenna"))
        specs = {
            "position": SensorSpec(Euclidean(2), measure_position, position_noise),
            "heading": SensorSpec(Circle(), _heading, heading_noise),
        }
        if landmarks is not None:
            points = as_vectors(landmarks, 2, "landmarks", many=True)
            angles = Product(**{f"landmark{index}": Circle() for index in range(len(points))})
            specs["range"] = SensorSpec(
                Euclidean(len(points)), MeasurementWithPoints(_ranges, points), range_noise
            )
            specs["bearing"] = SensorSpec(
                angles, MeasurementWithPoints(_bearings, points), bearing_noise
            )

        motion_noise = RandomWalk([NoiseLevel(odometry_noise, 3, "odometry_noise")])
        process = Process(space, _drive, motion_noise, additive=False)
        options |= {"gate": gate, "tails": tails, "iterations": iterations}
        super().__init__(process, specs, sensors, **options)

    def belief(self, pose: Any, heading_std: float, position_std: Any) -> Belief:
        """Build an initial belief at `pose` `(*batch, 3)`.

        `position_std` is along the world's axes.
        """
        std = [
            as_std_per_axis(heading_std, 1, "heading_std"),
            as_std_per_axis(position_std, 2, "position_std"),
        ]
        world_axes = Product(heading=Circle(), position=Euclidean(2))
        return vehicle.belief_from_std(pose, torch.cat(std), world_axes, self.process.manifold)


def _drive(pose: Tensor, u: Any, motion_noise: Tensor) -> Tensor:
    """Move the pose along the arc that constant speeds give over one step."""
    twist = read_input(u, "odometry", 3, pose) * read_input(u, "dt", 1, pose)
    return _SE2.plus(pose, twist + motion_noise)


def _position(pose: Tensor, u: Any, antenna: Tensor) -> Tensor:
    return _SE2.act(pose, antenna)


def _heading(pose: Tensor, u: Any) -> Tensor:
    return pose[..., :1]


def _ranges(pose: Tensor, u: Any, landmarks: Tensor) -> Tensor:
    return torch.linalg.vector_norm(landmarks - pose[..., None, 1:], dim=-1)


def _bearings(pose: Tensor, u: Any, landmarks: Tensor) -> Tensor:
    offsets = landmarks - pose[..., None, 1:]
    return torch.atan2(offsets[..., 1], offsets[..., 0]) - pose[..., :1]
