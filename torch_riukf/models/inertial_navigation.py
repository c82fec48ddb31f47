"""Strapdown inertial navigation on a flat Earth."""

import math
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from torch_riukf._core.tensor import pad_right
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.manifolds import SE23, SO3, Euclidean, Manifold, Product
from torch_riukf.models import _alignment as alignment
from torch_riukf.models import _strapdown as strapdown
from torch_riukf.models import _vehicle as vehicle
from torch_riukf.models._arguments import as_std_per_axis, as_vectors
from torch_riukf.models._noise import NoiseLevel
from torch_riukf.models._vehicle import MeasurementWithPoints, SensorSpec, Vehicle


class InertialNavigation(Vehicle):
    """The cell for (quaternion, velocity, position), `(..., 10)`, in SI units.

    The quaternion turns body to world; velocity and position are in the world frame. With bias
    noise the state goes on with the gyro's and the accelerometer's bias, `(..., 16)`, and is a
    `Product` of "navigation", "gyro_bias" and "accel_bias".

    Its inputs, which hold over the step, are "gyro" `(..., 3)` in rad/s; "accel" `(..., 3)`, the
    specific force in m/s², which points up at rest; and "dt" `(..., 1)` in seconds.

    Each noise is a standard deviation, one for all axes or one for each. A sensor exists if its
    noise is given, and NaN marks what it did not measure.

    A noise that is an `nn.Parameter` is learned. It may also be the name of an input that holds
    its variances, or a function `(x, u)` that gives its covariance, such as `DiagonalNoise`.

    Args:
        gyro_noise: the gyro's noise density in rad/√s, as on a data sheet.
        accel_noise: the accelerometer's noise density in m/s/√s.
        gyro_bias_noise: the random walk of the gyro's bias, in rad/s/√s. 0 estimates a constant
            bias.
        accel_bias_noise: the same for the accelerometer, in m/s²/√s. Give both or neither.
        position_noise: of "position" `(..., 3)`, the world position of the `antenna`.
        velocity_noise: of "velocity" `(..., 3)`, in the world frame.
        velocity_at_antenna: whether that is the antenna's velocity, as from a GNSS receiver, and
            not the IMU's. The two differ while the body turns.
        body_velocity_noise: of "body_velocity" `(..., 3)`: wheels or a Doppler log.
        zero_velocity_noise: of "zero_velocity" `(..., 3)`, which is 0 while the body stands still
            and NaN otherwise. `standstill` makes it from the IMU.
        landmarks_noise: of "landmarks" `(..., 3 L)`, the x, y and z of each in the body frame.
        landmarks: `(L, 3)` world positions.
        antenna: `(3,)` in the body frame.
        gravity: `(3,)` in the world frame. The default has z up, as in ENU; NED has +9.81.
        earth_rate: `(3,)` in the world frame, in rad/s. In ENU it is 7.292e-5 times (0, cos, sin)
            of the latitude. Give it if the gyro's bias is smaller than that.
        gate: as for `Sensor`. Give one value for all these sensors, or a dict by their names.
        tails: as for `Sensor`, in the same forms as `gate`.
        iterations: as for `Sensor`, in the same forms as `gate`.
        sensors: more sensors, of your own.
        manifold: `SE23()` by default; or another with such points, like
            `Product(attitude=SO3(), velocity=Euclidean(3), position=Euclidean(3))`.
        options: the other options of `Sensor`, likewise, and those of `RiUKFCell`.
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
        velocity_at_antenna: bool = False,
        body_velocity_noise: Any = None,
        zero_velocity_noise: Any = None,
        landmarks_noise: Any = None,
        landmarks: Any = None,
        antenna: Any = (0.0, 0.0, 0.0),
        gravity: Any = (0.0, 0.0, -9.80665),
        earth_rate: Any = None,
        gate: float | Mapping[str, float] | None = None,
        tails: float | Mapping[str, float] | None = None,
        iterations: int | Mapping[str, int] = 1,
        sensors: Mapping[str, Sensor] | None = None,
        manifold: Manifold | None = None,
        **options: Any,
    ) -> None:
        space = SE23() if manifold is None else manifold
        factors = list(space.factors.values()) if isinstance(space, Product) else []
        is_so3_product = (
            factors and isinstance(factors[0], SO3) and all(f.flat for f in factors[1:])
        )
        if not (isinstance(space, SE23) or (is_so3_product and space.dim == 9)):
            raise ValueError(f"manifold must be SE23 or SO3 × Euclidean(6), got {space}")
        if (gyro_bias_noise is None) != (accel_bias_noise is None):
            raise ValueError("give both gyro_bias_noise and accel_bias_noise, or neither")
        if (landmarks is None) != (landmarks_noise is None):
            raise ValueError("give both landmarks and landmarks_noise, or neither")

        lever_arm = as_vectors(antenna, 3, "antenna")
        measure_velocity = (
            MeasurementWithPoints(strapdown.antenna_velocity, lever_arm)
            if velocity_at_antenna
            else strapdown.velocity
        )
        specs = {
            "position": SensorSpec(
                Euclidean(3), MeasurementWithPoints(strapdown.position, lever_arm), position_noise
            ),
            "velocity": SensorSpec(Euclidean(3), measure_velocity, velocity_noise),
            "body_velocity": SensorSpec(Euclidean(3), strapdown.body_velocity, body_velocity_noise),
            "zero_velocity": SensorSpec(Euclidean(3), strapdown.body_velocity, zero_velocity_noise),
        }
        if landmarks is not None:
            points = as_vectors(landmarks, 3, "landmarks", many=True)
            measure_landmarks = MeasurementWithPoints(strapdown.landmarks, points)
            specs["landmarks"] = SensorSpec(
                Euclidean(points.numel()), measure_landmarks, landmarks_noise, size=3
            )

        has_bias = gyro_bias_noise is not None
        walks = {"gyro_noise": gyro_noise, "accel_noise": accel_noise, "position": 0.0}
        if has_bias:
            walks |= {"gyro_bias_noise": gyro_bias_noise, "accel_bias_noise": accel_bias_noise}
        in_body_frame = isinstance(space, SE23) and space.frame == "body"
        space = strapdown.state_space(space, has_bias)
        levels = [NoiseLevel(value, 3, name) for name, value in walks.items()]
        noise = strapdown.ImuNoise(levels, None if in_body_frame else space)
        turning = None if earth_rate is None else as_vectors(earth_rate, 3, "earth_rate")
        motion = strapdown.Strapdown(as_vectors(gravity, 3, "gravity"), turning)
        process = Process(space, motion, noise)
        options |= {"gate": gate, "tails": tails, "iterations": iterations}
        super().__init__(process, specs, sensors, **options)

    def belief(
        self,
        state: Any,
        attitude_std: Any,
        velocity_std: Any,
        position_std: Any,
        gyro_bias_std: Any = None,
        accel_bias_std: Any = None,
    ) -> Belief:
        """Build an initial belief at `state` from standard deviations.

        The first three are about and along the world's axes, so the last of `attitude_std` is the
        heading's. Those of the biases are in the body frame.
        """
        stds = {"attitude": attitude_std, "velocity": velocity_std, "position": position_std}
        biases = {"gyro_bias": gyro_bias_std, "accel_bias": accel_bias_std}
        has_bias = self._has_biases
        if any((std is None) == has_bias for std in biases.values()):
            requirement = "has biases, so it needs" if has_bias else "has no biases, so it takes no"
            raise ValueError(f"this model {requirement} gyro_bias_std and accel_bias_std")
        stds |= biases if has_bias else {}
        std = torch.cat([as_std_per_axis(each, 3, f"{key}_std") for key, each in stds.items()])
        return self._belief_from_std(state, std)

    def level(self, accel: Any, heading: Any = 0.0) -> Tensor:
        """Compute the attitude `(..., 4)` of a body at rest from its `accel` reading `(..., 3)`.

        `heading` `(...)` is its yaw in radians: from the world's x axis towards its y axis.
        """
        accel, heading = (
            alignment.as_float32_or_64(accel, "accel"),
            alignment.as_float32_or_64(heading, "heading"),
        )
        return alignment.attitude_from_gravity(accel, heading, self._gravity)

    @torch.no_grad()
    def align(
        self,
        ys: Mapping[str, Any],
        us: Mapping[str, Any],
        *,
        position: Any = None,
        heading: Any = None,
        heading_std: float = 0.1,
        tilt_std: float = 0.05,
        velocity_std: Any = 2.0,
        position_std: Any = 10.0,
        gyro_bias_std: Any = 0.01,
        accel_bias_std: Any = 0.2,
        duration: float = 1.0,
        backend: str = "auto",
    ) -> Belief:
        """Estimate the initial belief from a recording's first `ys` and `us`, `(T, *batch, ...)`.

        Roll and pitch come from the accelerometer. Velocity and position come from the first
        measurements of them, and are zero if there are none. For the heading, filters start in
        twelve directions, and their likelihoods decide. That needs a stretch in which the body
        speeds up or turns under fixes, and there is a warning if it was not enough.

        Args:
            position: the IMU's `(*batch, 3)`, if it is known or there are no fixes.
            heading: the yaw `(*batch,)`, if it is known.
            heading_std: the standard deviation of that yaw.
            tilt_std: of roll and pitch. Allow 0.1 rad for each m/s² of acceleration at the start.
            velocity_std: the standard deviation of the velocity, along the world's axes.
            position_std: the same for the position.
            gyro_bias_std: the standard deviation of the gyro's bias, in the body frame.
            accel_bias_std: the same for the accelerometer's bias.
            duration: the seconds over which the first acceleration and velocity are averaged.
            backend: for the search, as for `RiUKF`.
        """
        ys, us = alignment.broadcast_recording(ys, us)
        initial, has_bias = alignment.estimate_initial_state(ys, us, duration), self._has_biases
        alignment.warn_if_not_gravity(initial.accel, self._gravity)
        stds = {"velocity_std": velocity_std, "position_std": position_std}
        stds |= (
            {"gyro_bias_std": gyro_bias_std, "accel_bias_std": accel_bias_std} if has_bias else {}
        )
        other_stds = torch.cat([as_std_per_axis(value, 3, name) for name, value in stds.items()])
        tilt = as_std_per_axis(tilt_std, 2, "tilt_std")
        antenna = (self._antenna() * (position is None and "position" in ys)).to(initial.accel)
        start_position = (
            initial.position
            if position is None
            else alignment.as_float32_or_64(position, "position")
        )
        if start_position.shape not in (initial.position.shape, (3,)):
            raise ValueError(
                f"position must be (3,) or (*batch, 3), got {tuple(start_position.shape)}"
            )

        def make_belief(yaw: Tensor, yaw_std: Tensor) -> Belief:
            """Build the initial belief for one yaw, or for a bank of them."""
            attitude = self.level(initial.accel, yaw)
            state = attitude.new_zeros(*attitude.shape[:-1], *self.process.manifold.point_shape)
            state[..., :4], state[..., 4:7] = attitude, initial.velocity
            state[..., 7:10] = start_position.to(state) - SO3().act(attitude, antenna)
            std = torch.cat([tilt, tilt[:1], other_stds]).to(state).repeat(*yaw_std.shape, 1)
            std[..., 2] = yaw_std
            return self._belief_from_std(state, std)

        if heading is not None:
            yaw = alignment.as_float32_or_64(heading, "heading")
            return make_belief(yaw, as_std_per_axis(heading_std, 1, "heading_std")[0])
        spacing = initial.accel.new_tensor(math.tau / alignment.HEADING_COUNT)
        yaws = pad_right(
            spacing * torch.arange(alignment.HEADING_COUNT).to(spacing), initial.accel.ndim
        )
        bank = [
            {key: t[:, None].expand(-1, len(yaws), *t.shape[1:]) for key, t in data.items()}
            for data in (ys, us)
        ]
        search = RiUKF(self, backend, on_failure="ignore")
        log_likelihood = search(make_belief(yaws, spacing / 2), *bank, keep="final").log_likelihood[
            0
        ]
        return make_belief(*alignment.estimate_heading(yaws, log_likelihood))

    @staticmethod
    def standstill(
        gyro: Any, accel: Any, *, window: int = 100, rate: float = 0.02, vibration: float = 0.2
    ) -> Tensor:
        """Make the measurement "zero_velocity" `(T, *batch, 3)` from IMU samples of that shape.

        The body counts as still if, over the last `window` samples, its mean turn rate is under
        `rate` in rad/s and its specific force varies by less than `vibration` in m/s² (RMS). An
        IMU cannot tell rest from a perfectly smooth ride, so give this sensor a gate.
        """
        gyro, accel = (
            alignment.as_float32_or_64(gyro, "gyro"),
            alignment.as_float32_or_64(accel, "accel"),
        )
        still = alignment.is_still(gyro, accel, window, rate, vibration)
        return torch.full_like(gyro, math.nan).masked_fill(still[..., None], 0)

    @property
    def _has_biases(self) -> bool:
        return self.process.manifold.dim > 9

    @property
    def _gravity(self) -> Tensor:
        return cast(strapdown.Strapdown, self.process.f).gravity

    def _antenna(self) -> Tensor:
        """Return the antenna's position in the body frame, or zero with no position sensor."""
        parts = self.sensor["position"].modules() if "position" in self.sensor else []
        return next(
            (part.points for part in parts if isinstance(part, MeasurementWithPoints)),
            torch.zeros(3),
        )

    def _belief_from_std(self, state: Any, std: Tensor) -> Belief:
        """Build a belief whose errors `std` are independent about and along the world's axes."""
        space = self.process.manifold
        world_axes = Product(attitude=SO3("world"), motion=Euclidean(space.dim - 3))
        return vehicle.belief_from_std(state, std, world_axes, space)
