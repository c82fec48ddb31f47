"""The state-space model of an IMU's attitude.

The state is the attitude, the horizontal velocity, the body's travel and the sensors' errors. The
gyro turns the attitude and the accelerometer drives the velocity. The travel is the lasting part of
the velocity, and turns as the body does. A wrong tilt lets gravity leak into the velocity, so
measuring that as roughly the travel corrects the tilt, while the body's own accelerations cancel
over time. The magnetometer measures the heading, and the gyro at rest measures its own bias.

inputs.py makes the `u` that these functions read.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

import torch_riukf as rk
from torch_riukf import manifolds
from torch_riukf.models.attitude.memory import FIRST_MEMORY, Recent, remember
from torch_riukf.models.attitude.noise import AttitudeNoise
from torch_riukf.models.attitude.survey import GRAVITY, Start

Inputs = dict[str, Tensor]

SO3 = manifolds.SO3(frame="world")
ANY_HEADING = math.pi**2 / 3  # the variance of an angle that is wholly unknown

_TRAVEL = 60.0  # seconds for which a body keeps its pace
_RUNAWAY = 3.0  # m/s from the travel, beyond which the attitude must be wrong
_RUNAWAY_TURN, _RUNAWAY_SPEED = 0.04, 1.0  # rad/√s and m/s/√s, for each m/s beyond that
_UNEVEN = 0.01  # the relative change in strength that tells a field indoors from an even one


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
_SHARED = [[float(a is not None and a == b) for a in _AXES] for b in _AXES]


class Parts(NamedTuple):
    level: Tensor  # a quaternion, from the sensor to the level frame
    heading: Tensor  # rad
    bias: Tensor  # rad/s
    velocity: Tensor  # m/s, in the level frame
    delay: Tensor  # s, of the magnetometer behind the gyro
    gyro_scale: Tensor  # the relative error of each axis
    accelerometer_bias: Tensor  # m/s²
    travel: Tensor  # m/s, in the level frame


def parts(x: Tensor) -> Parts:
    return Parts(*x.split([4, 1, 3, 2, 1, 3, 3, 2], -1))


def move(x: Tensor, u: Inputs) -> Tensor:
    state = parts(x)
    error = _turn_error(state, u)
    turned = SO3.compose(SO3.compose(state.level, u["turn"]), SO3.exp(-error))
    push = u["push"] - _apply(u["by_bias"], state.accelerometer_bias)
    push = push + u["push_age"] * torch.linalg.cross(error, push)
    velocity = state.velocity + SO3.act(turned, push)[..., :2]
    # Without this, the steady pull of a walk in circles would pass for a bias of the gyro.
    yaw, (east, north) = SO3.act(turned, u["swept"])[..., 2:], state.travel.split(1, -1)
    travel = yaw.cos() * state.travel + yaw.sin() * torch.cat([-north, east], -1)
    moved = state._replace(level=turned, velocity=velocity, travel=_kept(u) * travel)

    # On a restart, the last heading is still the best guess.
    w, _, _, z = SO3.compose(turned, SO3.inverse(u["start"])).split(1, -1)
    twist = 2 * torch.atan2(torch.where(w < 0, -z, z), w.abs() + 1e-6)
    still = 0 * velocity
    fresh = state._replace(
        level=u["start"], heading=state.heading + twist, velocity=still, travel=still
    )
    return torch.where(restarts(x, u), torch.cat(fresh, -1), torch.cat(moved, -1))


def restarts(x: Tensor, u: Inputs) -> Tensor:
    """Whether to take the tilt afresh: after a long gap, or when a calm body feels no lift.

    On its side or upside down, the velocity no longer shows which way would right the estimate.
    """
    level = SO3.compose(parts(x).level, u["turn"])
    upward = SO3.act(level, u["push"])[..., 2:] / u["speed_span"]
    return (u["after_gap"] > 0) | ((u["calm"] > 0) & (upward < GRAVITY / 5))


def velocity_of(x: Tensor, u: Inputs) -> Tensor:
    """The velocity less the travel, which is measured as 0."""
    return parts(x).velocity - parts(x).travel


def bias_of(x: Tensor, u: Inputs) -> Tensor:
    return parts(x).bias


def bearing_of_field(x: Tensor, u: Inputs, w: Tensor) -> Tensor:
    """The angle from north to the field, which is measured as 0.

    Sigma points may lie many turns apart, so it cannot be wrapped point by point. `w` brings the
    mean's wrapped bearing less its heading, with the noise; and the mean's bearing in its level
    frame, which fixes the branch.
    """
    offset, branch = w.split(1, -1)
    return parts(x).heading + _wrap(_bearing(_level_field(x, u)) - branch) + offset


class _Noise(nn.Module):
    def __init__(self, noise: AttitudeNoise) -> None:
        super().__init__()
        self.noise = noise

    def density(self, name: str, u: Inputs, *causes: str) -> Tensor:
        """A squared density: its steady part, and a part for each squared cause in `u`."""
        growth = [self.noise.variance(f"{name}_{cause}") * u[cause] for cause in causes]
        return sum(growth, self.noise.variance(name))


class ProcessNoise(_Noise):
    def forward(self, x: Tensor, u: Inputs) -> Tensor:
        restart = restarts(x, u)
        # Without this, a turn that the gyro got wrong would be blamed on the sensors' errors.
        change = velocity_of(x, u).square().sum(-1, keepdim=True)
        runaway = (change.clamp(_RUNAWAY**2, 1e4).sqrt() - _RUNAWAY).square()
        turn = self.density("gyro", u, "turning") + _RUNAWAY_TURN**2 * runaway
        turn = turn * u["span"] + u["lost_turn"]
        tilt = torch.where(restart, u["start_tilt"], turn)
        heading = torch.where(restart, ANY_HEADING, turn + u["lost_north"])
        drift = self.noise.variance("bias_drift") * u["dt"]
        bias = torch.minimum(drift, self.noise.variance("bias_start"))
        speed = self.density("accelerometer", u, "shaking") + _RUNAWAY_SPEED**2 * runaway
        speed = torch.where(restart, u["start_speed"], speed * u["span"] + u["lost_push"])
        pace = self.noise.variance("travel")
        travel = torch.where(restart, 0, pace * (1 - _kept(u).square()))
        constant = [torch.zeros_like(bias)] * 7
        variances = [tilt, tilt, heading, bias, bias, bias, speed, speed, *constant, travel, travel]
        return torch.diag_embed(torch.cat(variances, -1)) + _unknown_travel(pace * restart)


class SpeedNoise(_Noise):
    def forward(self, x: Tensor, u: Inputs) -> Tensor:
        causes = u | {"moving": Recent.of(u["memory"]).moving}
        variance = self.density("speed", causes, "shaking", "turning", "moving") / u["speed_span"]
        return torch.diag_embed(torch.cat([variance] * 2, -1))


class RestNoise(_Noise):
    def forward(self, x: Tensor, u: Inputs) -> Tensor:
        variance = self.noise.variance("rest") / u["rest_span"] + u["rest_scatter"]
        return torch.diag_embed(torch.cat([variance] * 3, -1))


class FieldNoise(_Noise):
    """Trusts the field less as it strays from its usual strength and dip, or stands upright."""

    def forward(self, x: Tensor, u: Inputs) -> rk.Noise:
        heading, field = parts(x).heading, _level_field(x, u)
        dip = (field[..., 2:] - u["usual_up"]).square()
        # A field that changes at all from place to place has also lost its direction by degrees.
        uneven = 1 - 1 / (1 + (u["unrest"] / _UNEVEN**2).square())
        causes = u | {"dip": dip, "uneven": uneven}
        density = self.density("field", causes, "turning", "strength", "dip", "unrest", "uneven")
        horizontal = field[..., :2].square().sum(-1, keepdim=True) + 1e-6
        variance = density / (horizontal * u["field_span"])
        branch = _bearing(field)
        mean = torch.cat([_wrap(heading + branch) - heading, branch], -1)
        return rk.Noise(torch.diag_embed(pad(variance, (0, 1))), mean)


def make_cell(noise: AttitudeNoise) -> rk.RiUKFCell:
    space = manifolds.Euclidean
    sensors = {
        "speed": rk.Sensor(space(2), velocity_of, SpeedNoise(noise)),
        "field": rk.Sensor(space(1), bearing_of_field, FieldNoise(noise), additive=False),
        # A slow, steady turn looks like rest, and the gate keeps it out. The gate is wide, with
        # heavy tails inside it, so that a bias that has gone wrong can still be mended.
        "rest": rk.Sensor(space(3), bias_of, RestNoise(noise), gate=1 - 1e-15, tails=4),
    }
    process = rk.Process(STATE, move, ProcessNoise(noise))
    return rk.RiUKFCell(process, sensors, mean_iterations=2, memory=remember)


def first_belief(starts: list[Start], has_field: list[bool], noise: AttitudeNoise) -> rk.Belief:
    """A batch of beliefs, with the dtype and the device of `noise`."""
    errors = ["field_delay", *["gyro_scale"] * 3, *["accelerometer_bias"] * 3]
    bias = noise.variance("bias_start").expand(3)
    shared = torch.cat([pad(bias, (3, 2)), torch.stack([noise.variance(name) for name in errors])])
    # With no north to find, the first heading is zero by definition.
    own = [
        [tilt, tilt, ANY_HEADING if field else 1e-6, 0, 0, 0, speed, speed]
        for (_, tilt, speed), field in zip(starts, has_field, strict=True)
    ]
    variances = pad(pad(shared.new_tensor(own), (0, len(errors))) + shared, (0, 2))
    covariance = torch.diag_embed(variances) + _unknown_travel(noise.variance("travel")[None])
    level = shared.new_tensor([start.quaternion.tolist() for start in starts])
    mean, memory = pad(level, (0, STATE.dim - 2)), shared.new_tensor([FIRST_MEMORY] * len(starts))
    return rk.Belief(mean, covariance, manifold=STATE, memory=memory)


def quaternion_of(x: Tensor) -> Tensor:
    """The rotation from the sensor to east-north-up."""
    level, heading, *_ = parts(x)
    return SO3.projx(SO3.plus(level, pad(heading, (2, 0))))


def _kept(u: Inputs) -> Tensor:
    """The share of the travel that outlasts the step."""
    return _TRAVEL / (_TRAVEL + u["span"])


def _unknown_travel(variance: Tensor) -> Tensor:
    """The covariance that an unknown travel `(..., 1)` gives both itself and the velocity."""
    return variance[..., None] * variance.new_tensor(_SHARED)


def _turn_error(state: Parts, u: Inputs) -> Tensor:
    """The rotation vector by which the gyro overstates the step's turn, in its last frame."""
    return _apply(u["by_bias"], state.bias) + _apply(u["by_scale"], state.gyro_scale)


def _level_field(x: Tensor, u: Inputs) -> Tensor:
    """The field's direction in the level frame, from the attitudes of when it was measured."""
    state, field = parts(x), u["field"]
    error = u["field_age"] * _turn_error(state, u) + state.delay * state.bias
    field = field + torch.linalg.cross(error, field) - state.delay * u["field_swing"]
    return SO3.act(state.level, field)


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """A 3 × 3 matrix, given as `(..., 9)`, times a vector."""
    return (matrix.unflatten(-1, (3, 3)) * vector[..., None, :]).sum(-1)


def _bearing(vector: Tensor) -> Tensor:
    """The angle about the vertical from north to `vector`."""
    return torch.atan2(-vector[..., :1], vector[..., 1:2])


def _wrap(angle: Tensor) -> Tensor:
    return angle - 2 * math.pi * (angle / (2 * math.pi)).round()
