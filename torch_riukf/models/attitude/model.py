"""The state-space model of an IMU's attitude.

The state is the attitude, the gyro's bias, the horizontal velocity and the magnetometer's delay
behind the gyro. The gyro turns the attitude and the accelerometer drives the velocity. A wrong
tilt lets gravity leak into the velocity, so measuring that as roughly zero corrects the tilt, while
the body's own accelerations cancel over time. The magnetometer measures the heading, and the gyro
at rest measures its own bias.

inputs.py makes the `u` that these functions read.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

import torch_riukf as rk
from torch_riukf import manifolds
from torch_riukf.models.attitude.noise import AttitudeNoise
from torch_riukf.models.attitude.survey import GRAVITY

Inputs = dict[str, Tensor]

SO3 = manifolds.SO3(frame="world")
ANY_HEADING = math.pi**2 / 3  # the variance of an angle that is wholly unknown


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
)


def parts(x: Tensor) -> tuple[Tensor, ...]:
    """The level frame's quaternion, the heading, the bias, the velocity and the delay."""
    return x.split([4, 1, 3, 2, 1], -1)


def move(x: Tensor, u: Inputs) -> Tensor:
    level, heading, bias, velocity, delay = parts(x)
    turned = SO3.compose(level, SO3.exp(u["turn"] - bias * u["span"]))
    faster = velocity + SO3.act(turned, u["push"])[..., :2]
    moved = torch.cat([turned, heading, bias, faster, delay], -1)

    # On a restart, the last heading is still the best guess.
    w, _, _, z = SO3.compose(level, SO3.inverse(u["start"])).split(1, -1)
    twist = 2 * torch.atan2(torch.where(w < 0, -z, z), w.abs() + 1e-6)
    fresh = torch.cat([u["start"], heading + twist, bias, 0 * velocity, delay], -1)
    return torch.where(restarts(x, u), fresh, moved)


def restarts(x: Tensor, u: Inputs) -> Tensor:
    """Whether to take the tilt afresh: after a long gap, or when a calm body falls upward.

    Upside down, no gravity leaks into the velocity, so nothing else would right the estimate.
    """
    upward = SO3.act(parts(x)[0], u["push"])[..., 2:] / u["speed_span"]
    return (u["after_gap"] > 0) | ((u["calm"] > 0) & (upward < -GRAVITY / 2))


def velocity_of(x: Tensor, u: Inputs) -> Tensor:
    return parts(x)[3]


def bias_of(x: Tensor, u: Inputs) -> Tensor:
    return parts(x)[2]


def bearing_of_field(x: Tensor, u: Inputs, w: Tensor) -> Tensor:
    """The angle from north to the field, which is measured as 0.

    Sigma points may lie many turns apart, so it cannot be wrapped point by point. `w` brings the
    mean's wrapped bearing less its heading, with the noise; and the mean's bearing in its level
    frame, which fixes the branch.
    """
    offset, branch = w.split(1, -1)
    return parts(x)[1] + _wrap(_bearing(_level_field(x, u)) - branch) + offset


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
        turn = self.density("gyro", u, "turning") * u["span"] + u["lost_turn"]
        tilt = torch.where(restart, u["start_tilt"], turn)
        heading = torch.where(restart, ANY_HEADING, turn)
        drift = self.noise.variance("bias_drift") * u["dt"]
        bias = torch.minimum(drift, self.noise.variance("bias_start"))
        speed = self.density("accelerometer", u, "shaking") * u["span"] + u["lost_push"]
        speed = torch.where(restart, u["start_speed"], speed)
        variances = [tilt, tilt, heading, bias, bias, bias, speed, speed, torch.zeros_like(bias)]
        return torch.diag_embed(torch.cat(variances, -1))


class SpeedNoise(_Noise):
    def forward(self, x: Tensor, u: Inputs) -> Tensor:
        variance = self.density("speed", u, "shaking", "turning") / u["speed_span"]
        return torch.diag_embed(torch.cat([variance] * 2, -1))


class RestNoise(_Noise):
    def forward(self, x: Tensor, u: Inputs) -> Tensor:
        variance = self.noise.variance("rest") / u["rest_span"] + u["rest_scatter"]
        return torch.diag_embed(torch.cat([variance] * 3, -1))


class FieldNoise(_Noise):
    """Trusts the field less as it strays from its usual strength and dip, or stands upright."""

    def forward(self, x: Tensor, u: Inputs) -> rk.Noise:
        heading, field = parts(x)[1], _level_field(x, u)
        causes = u | {"dip": (field[..., 2:] - u["usual_up"]).square()}
        density = self.density("field", causes, "turning", "strength", "dip", "unrest")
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
    return rk.RiUKFCell(rk.Process(STATE, move, ProcessNoise(noise)), sensors, mean_iterations=2)


def quaternion_of(x: Tensor) -> Tensor:
    """The rotation from the sensor to east-north-up."""
    level, heading, *_ = parts(x)
    return SO3.projx(SO3.plus(level, pad(heading, (2, 0))))


def variance_of(x: Tensor, covariance: Tensor, u: Inputs, noise: AttitudeNoise) -> Tensor:
    """The attitude's variance about east, north and up.

    It adds what no filtering averages away: errors of calibration, and of the samples' timing.
    """
    heading = parts(x)[1][..., 0]
    cos, sin = heading.cos(), heading.sin()
    xx, xy, yy = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    east = cos * cos * xx - 2 * cos * sin * xy + sin * sin * yy
    tilt = torch.stack([east, xx + yy - east], -1) + noise.variance("tilt_floor")
    up = covariance[..., 2, 2:3] + noise.variance("heading_floor") * u["has_field"]
    variance = torch.cat([tilt, up], -1) + noise.variance("timing") * u["turning"]
    return variance.clamp_max(ANY_HEADING)


def _level_field(x: Tensor, u: Inputs) -> Tensor:
    """The field's direction in the level frame, from the attitude of when it was measured."""
    level, *_, delay = parts(x)
    return SO3.act(level, SO3.act(SO3.exp(-(delay + u["field_age"]) * u["rate"]), u["field"]))


def _bearing(vector: Tensor) -> Tensor:
    """The angle about the vertical from north to `vector`."""
    return torch.atan2(-vector[..., :1], vector[..., 1:2])


def _wrap(angle: Tensor) -> Tensor:
    return angle - 2 * math.pi * (angle / (2 * math.pi)).round()
