"""The state-space model of an IMU's attitude.

The state is the attitude, the horizontal velocity, the body's travel and the sensors' errors. The
gyro turns the attitude and the accelerometer drives the velocity. The travel is the lasting part of
the velocity, and turns as the body does. A wrong tilt lets gravity leak into the velocity, so
measuring that as roughly the travel corrects the tilt, while the body's own accelerations cancel
over time. The magnetometer measures the heading, and the gyro at rest measures its own bias.

inputs.py makes the `u` that these functions read. Its vectors are in the sensor's frame at the end
of the step:

    dt, span                       seconds in the step, and those that the gyro covers
    delta_rotation, rotation_sum   the step's rotation as a quaternion, and as a sum of vectors
    delta_velocity                 the integral of the specific force, in m/s
    bias_jacobian, scale_jacobian  how the sums depend on a sensor's bias and on the gyro's scale
    field, field_rate              the field's mean direction, and the mean of gyro × direction
    reference_up                   the vertical part of the undisturbed field's direction
    force_age, field_age           the mean age of the readings, as a share of the step
    <sensor>_span                  the seconds that a sensor's measurement stands for
    <name>_variance                variance from gaps, clipping, shocks and a changed field
    after_gap, is_calm, restart_*  whether to start again, and from what
    turning, shaking, strength, unrest
                                   squared causes of noise, named as in `AttitudeNoise`
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

import torch_riukf as rk
from torch_riukf import manifolds
from torch_riukf._moved import keep_old_names
from torch_riukf.imu.samples import GRAVITY
from torch_riukf.models.attitude.initialization import InitialAttitude
from torch_riukf.models.attitude.memory import INITIAL_MEMORY, RunningMeans, update_memory
from torch_riukf.models.attitude.noise import AttitudeNoise

Inputs = dict[str, Tensor]

SO3 = manifolds.SO3(frame="world")
UNKNOWN_ANGLE_VARIANCE = math.pi**2 / 3  # the variance of an angle that is wholly unknown

_TRAVEL_SECONDS = 60.0  # seconds for which a body keeps its velocity
_DIVERGENCE_SPEED = 3.0  # m/s from the travel, beyond which the attitude must be wrong
# The noise that each m/s beyond that adds, in rad/√s and m/s/√s.
_DIVERGENCE_GYRO_NOISE, _DIVERGENCE_FORCE_NOISE = 0.04, 1.0
# The relative change in strength that tells an indoor field from a uniform one.
_UNEVEN_FIELD_CHANGE = 0.01


class TiltAndHeading(manifolds.Manifold):
    """Attitudes with the heading unwound from a circle onto a line.

    A point is a quaternion q, from the sensor to a level frame, and the angle ψ about the vertical
    from that frame to the world. Coordinates are two tilts of q and a change of ψ. Sigma points
    that differ in heading share one level frame, so the heading may be uncertain by many turns,
    as it is after hours without a magnetometer, and the tilt is none the worse.
    """

    dim = 3
    point_shape = (5,)

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        level = SO3.plus(x[..., :4], pad(c[..., :2], (0, 1)))
        return torch.cat([level, x[..., 4:] + c[..., 2:]], -1)

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        return SO3.minus(y[..., :4], x[..., :4]) + pad(y[..., 4:] - x[..., 4:], (2, 0))

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        # The axes are fixed in the world. Turning them would pass heading variance to the tilt.
        return c

    def projx(self, x: Tensor) -> Tensor:
        return torch.cat([SO3.projx(x[..., :4]), x[..., 4:]], -1)

    def overshoots(self, x: Tensor, c: Tensor) -> Tensor:
        return c[..., :2].square().sum(-1) > math.pi**2


STATE = manifolds.Product(
    attitude=TiltAndHeading(),
    bias=manifolds.Euclidean(3),
    velocity=manifolds.Euclidean(2),
    delay=manifolds.Euclidean(1),
    gyro_scale=manifolds.Euclidean(3),
    accelerometer_bias=manifolds.Euclidean(3),
    travel=manifolds.Euclidean(2),
)
BIAS = slice(3, 6)  # among the coordinates
# The velocity and the travel lie along the same two axes.
_AXES = [None] * 6 + ["east", "north"] + [None] * 7 + ["east", "north"]
_SAME_AXIS = [[float(a is not None and a == b) for a in _AXES] for b in _AXES]


class StateParts(NamedTuple):
    """The parts of a state, each `(*batch, size)`."""

    level: Tensor  # a quaternion, from the sensor to the level frame
    heading: Tensor  # rad
    bias: Tensor  # rad/s
    velocity: Tensor  # m/s, in the level frame
    delay: Tensor  # s, of the magnetometer behind the gyro
    gyro_scale: Tensor  # the relative error of each axis
    accelerometer_bias: Tensor  # m/s²
    travel: Tensor  # m/s, in the level frame


def split_state(x: Tensor) -> StateParts:
    """Split states `(*batch, 19)` into their named parts."""
    return StateParts(*x.split([4, 1, 3, 2, 1, 3, 3, 2], -1))


def propagate(x: Tensor, u: Inputs) -> Tensor:
    """Advance the state by one preintegrated step, or restart it."""
    state = split_state(x)
    error = _rotation_error(state, u)
    level = SO3.compose(SO3.compose(state.level, u["delta_rotation"]), SO3.exp(-error))
    delta_velocity = u["delta_velocity"] - _matvec(u["bias_jacobian"], state.accelerometer_bias)
    delta_velocity = delta_velocity + u["force_age"] * torch.linalg.cross(error, delta_velocity)
    velocity = state.velocity + SO3.act(level, delta_velocity)[..., :2]
    # Without this, the steady pull of a walk in circles would pass for a bias of the gyro.
    yaw, (east, north) = SO3.act(level, u["rotation_sum"])[..., 2:], state.travel.split(1, -1)
    travel = yaw.cos() * state.travel + yaw.sin() * torch.cat([-north, east], -1)
    advanced = state._replace(level=level, velocity=velocity, travel=_travel_decay(u) * travel)

    # On a restart, the last heading is still the best guess.
    w, _, _, z = SO3.compose(level, SO3.inverse(u["restart_attitude"])).split(1, -1)
    twist = 2 * torch.atan2(torch.where(w < 0, -z, z), w.abs() + 1e-6)
    zero = 0 * velocity
    restarted = state._replace(
        level=u["restart_attitude"], heading=state.heading + twist, velocity=zero, travel=zero
    )
    return torch.where(needs_restart(x, u), torch.cat(restarted, -1), torch.cat(advanced, -1))


def needs_restart(x: Tensor, u: Inputs) -> Tensor:
    """Tell whether to initialise the tilt again, as `(*batch, 1)`.

    That is after a long gap, or when a calm body's specific force does not point up. With the
    estimate on its side or upside down, the velocity no longer shows which way to correct it.
    """
    level = SO3.compose(split_state(x).level, u["delta_rotation"])
    upward = SO3.act(level, u["delta_velocity"])[..., 2:] / u["speed_span"]
    return (u["after_gap"] > 0) | ((u["is_calm"] > 0) & (upward < GRAVITY / 5))


def measure_velocity(x: Tensor, u: Inputs) -> Tensor:
    """Return the velocity less the travel, in m/s. Its pseudo-measurement is 0."""
    return split_state(x).velocity - split_state(x).travel


def measure_bias(x: Tensor, u: Inputs) -> Tensor:
    """Return the gyro's bias in rad/s, which the gyro itself measures at rest."""
    return split_state(x).bias


def measure_bearing(x: Tensor, u: Inputs, w: Tensor) -> Tensor:
    """Return the angle from north to the field, in rad. Its measurement is 0.

    Sigma points may lie many turns apart, so it cannot be wrapped point by point. `w` brings the
    mean's wrapped bearing less its heading, with the noise; and the mean's bearing in its level
    frame, which fixes the branch.
    """
    offset, branch = w.split(1, -1)
    return split_state(x).heading + _wrap(_bearing(_level_field(x, u)) - branch) + offset


class _Noise(nn.Module):
    """A noise covariance that is computed from the shared `AttitudeNoise`."""

    def __init__(self, noise: AttitudeNoise) -> None:
        super().__init__()
        self.noise = noise

    def density(self, name: str, u: Inputs, *causes: str) -> Tensor:
        """Return a squared noise density: a constant part, and one for each cause in `u`."""
        growth = [self.noise.variance(f"{name}_{cause}") * u[cause] for cause in causes]
        return sum(growth, self.noise.variance(name))


class ProcessNoise(_Noise):
    """The `(*batch, 17, 17)` covariance that one step adds to the state."""

    def forward(self, x: Tensor, u: Inputs) -> Tensor:
        """Return the covariance of a normal step, or of a restart where one is needed."""
        restart = needs_restart(x, u)
        # Without this, a turn that the gyro got wrong would be blamed on the sensors' errors.
        squared_speed = measure_velocity(x, u).square().sum(-1, keepdim=True)
        excess = (
            squared_speed.clamp(_DIVERGENCE_SPEED**2, 1e4).sqrt() - _DIVERGENCE_SPEED
        ).square()
        rotation = self.density("gyro", u, "turning") + _DIVERGENCE_GYRO_NOISE**2 * excess
        rotation = rotation * u["span"] + u["rotation_variance"]
        tilt = torch.where(restart, u["restart_tilt_variance"], rotation)
        heading = torch.where(restart, UNKNOWN_ANGLE_VARIANCE, rotation + u["north_variance"])
        drift = self.noise.variance("bias_drift") * u["dt"]
        bias = torch.minimum(drift, self.noise.variance("bias_start"))
        speed = self.density("accelerometer", u, "shaking") + _DIVERGENCE_FORCE_NOISE**2 * excess
        speed = torch.where(
            restart, u["restart_velocity_variance"], speed * u["span"] + u["velocity_variance"]
        )
        travel_variance = self.noise.variance("travel")
        travel = torch.where(restart, 0, travel_variance * (1 - _travel_decay(u).square()))
        constant = [torch.zeros_like(bias)] * 7
        variances = [tilt, tilt, heading, bias, bias, bias, speed, speed, *constant, travel, travel]
        return torch.diag_embed(torch.cat(variances, -1)) + _travel_covariance(
            travel_variance * restart
        )


class SpeedNoise(_Noise):
    """The `(*batch, 2, 2)` covariance of the pseudo-measurement of velocity."""

    def forward(self, x: Tensor, u: Inputs) -> Tensor:
        causes = u | {"moving": RunningMeans.from_memory(u["memory"]).moving}
        variance = self.density("speed", causes, "shaking", "turning", "moving") / u["speed_span"]
        return torch.diag_embed(torch.cat([variance] * 2, -1))


class RestNoise(_Noise):
    """The `(*batch, 3, 3)` covariance of the reading of the gyro's bias at rest."""

    def forward(self, x: Tensor, u: Inputs) -> Tensor:
        variance = self.noise.variance("rest") / u["rest_span"] + u["rest_variance"]
        return torch.diag_embed(torch.cat([variance] * 3, -1))


class FieldNoise(_Noise):
    """The noise of the field's bearing, and the offsets that `measure_bearing` needs.

    It grows as the field departs from its reference strength and dip, or nears the vertical.
    """

    def forward(self, x: Tensor, u: Inputs) -> rk.Noise:
        """Return the noise `w` of `measure_bearing`, with the offsets as its mean."""
        heading, field = split_state(x).heading, _level_field(x, u)
        dip = (field[..., 2:] - u["reference_up"]).square()
        # A field that changes at all from place to place has also lost its direction by degrees.
        uneven = 1 - 1 / (1 + (u["unrest"] / _UNEVEN_FIELD_CHANGE**2).square())
        causes = u | {"dip": dip, "uneven": uneven}
        density = self.density("field", causes, "turning", "strength", "dip", "unrest", "uneven")
        horizontal = field[..., :2].square().sum(-1, keepdim=True) + 1e-6
        variance = density / (horizontal * u["field_span"])
        branch = _bearing(field)
        mean = torch.cat([_wrap(heading + branch) - heading, branch], -1)
        return rk.Noise(torch.diag_embed(pad(variance, (0, 1))), mean)


def make_cell(noise: AttitudeNoise) -> rk.RiUKFCell:
    """Build the filter cell from the process and its three sensors."""
    space = manifolds.Euclidean
    sensors = {
        "speed": rk.Sensor(space(2), measure_velocity, SpeedNoise(noise)),
        "field": rk.Sensor(space(1), measure_bearing, FieldNoise(noise), additive=False),
        # A slow, steady turn looks like rest, and the gate keeps it out. The gate is wide, with
        # heavy tails inside it, so that a bias that has gone wrong can still be corrected.
        "rest": rk.Sensor(space(3), measure_bias, RestNoise(noise), gate=1 - 1e-15, tails=4),
    }
    process = rk.Process(STATE, propagate, ProcessNoise(noise))
    return rk.RiUKFCell(process, sensors, mean_iterations=2, memory=update_memory)


def initial_belief(
    starts: list[InitialAttitude], has_field: list[bool], noise: AttitudeNoise
) -> rk.Belief:
    """Return a batch of initial beliefs, with the dtype and the device of `noise`."""
    errors = ["field_delay", *["gyro_scale"] * 3, *["accelerometer_bias"] * 3]
    bias = noise.variance("bias_start").expand(3)
    shared = torch.cat([pad(bias, (3, 2)), torch.stack([noise.variance(name) for name in errors])])
    # With no north to find, the first heading is zero by definition.
    per_log = [
        [tilt, tilt, UNKNOWN_ANGLE_VARIANCE if field else 1e-6, 0, 0, 0, speed, speed]
        for (_, tilt, speed), field in zip(starts, has_field, strict=True)
    ]
    variances = pad(pad(shared.new_tensor(per_log), (0, len(errors))) + shared, (0, 2))
    covariance = torch.diag_embed(variances) + _travel_covariance(noise.variance("travel")[None])
    level = shared.new_tensor([start.quaternion.tolist() for start in starts])
    mean, memory = pad(level, (0, STATE.dim - 2)), shared.new_tensor([INITIAL_MEMORY] * len(starts))
    return rk.Belief(mean, covariance, manifold=STATE, memory=memory)


def quaternion_of(x: Tensor) -> Tensor:
    """Return the quaternion of the rotation from the sensor to east-north-up."""
    level, heading, *_ = split_state(x)
    return SO3.projx(SO3.plus(level, pad(heading, (2, 0))))


def _travel_decay(u: Inputs) -> Tensor:
    """Return the share of the travel that remains after the step."""
    return _TRAVEL_SECONDS / (_TRAVEL_SECONDS + u["span"])


def _travel_covariance(variance: Tensor) -> Tensor:
    """Return the covariance that an unknown travel `(..., 1)` gives itself and the velocity."""
    return variance[..., None] * variance.new_tensor(_SAME_AXIS)


def _rotation_error(state: StateParts, u: Inputs) -> Tensor:
    """Return the rotation vector by which the gyro overstates the step, in its last frame."""
    return _matvec(u["bias_jacobian"], state.bias) + _matvec(u["scale_jacobian"], state.gyro_scale)


def _level_field(x: Tensor, u: Inputs) -> Tensor:
    """Return the field's direction in the level frame, corrected for its age and delay."""
    state, field = split_state(x), u["field"]
    error = u["field_age"] * _rotation_error(state, u) + state.delay * state.bias
    field = field + torch.linalg.cross(error, field) - state.delay * u["field_rate"]
    return SO3.act(state.level, field)


def _matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply a 3 × 3 matrix, given as `(..., 9)`, by a vector."""
    return (matrix.unflatten(-1, (3, 3)) * vector[..., None, :]).sum(-1)


def _bearing(vector: Tensor) -> Tensor:
    """Return the angle about the vertical from north to `vector`."""
    return torch.atan2(-vector[..., :1], vector[..., 1:2])


def _wrap(angle: Tensor) -> Tensor:
    """Wrap an angle to [-π, π]."""
    return angle - 2 * math.pi * (angle / (2 * math.pi)).round()


keep_old_names(__name__)
