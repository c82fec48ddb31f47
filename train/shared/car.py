"""A car around `InertialNavigation`: its wheels, its vibration, and what is learned of both."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf.learning import DiagonalNoise
from torch_riukf.manifolds import SO3, Euclidean
from torch_riukf.models import InertialNavigation
from train.data.drive import ANTENNA, GRAVITY, Drive

_SO3 = SO3()
_VIBRATION_WINDOW, _STILL_WINDOW = 50, 100  # samples of the IMU


class Steps(NamedTuple):
    """The drive on a grid of steps that holds the fixes' times. All lead with `(T,)`."""

    time: Tensor
    fixes: Tensor  # NaN between them
    scored: Tensor  # whether there is a fix with resolved carrier phases
    still: Tensor  # the measurement "zero_velocity"
    inputs: dict[str, Tensor]

    def until(self, end: float) -> "Steps":
        count = int((self.time <= end).sum())
        inputs = {key: value[:count] for key, value in self.inputs.items()}
        return Steps(
            self.time[:count], self.fixes[:count], self.scored[:count], self.still[:count], inputs
        )


def on_steps(drive: Drive, rate: int, split: float) -> Steps:
    """`rate` steps a second, each with the IMU's mean over it. Only data before `split` sets the
    thresholds for standing still."""
    index = (drive.fix_time * rate).round().long()
    if (index / rate - drive.fix_time).abs().max() > 1e-3:
        raise ValueError(f"rate must be a multiple of the fixes' rate, got {rate}")
    last = min(int(index[-1]), int(drive.imu_time[-1] * rate))
    edges = torch.arange(int(index[0]), last + 1, dtype=torch.float64) / rate
    time, has_fix = edges[1:], (index > index[0]) & (index <= last)
    latest = torch.searchsorted(drive.imu_time, time, right=True) - 1

    def mean_over_steps(values: Tensor) -> Tensor:
        area = (values * drive.imu_time.diff(prepend=drive.imu_time[:1])[:, None]).cumsum(0)
        at_edges = np.stack([np.interp(edges, drive.imu_time, column) for column in area.T], -1)
        return torch.from_numpy(at_edges).diff(dim=0) * rate

    def at_fixes(values: Tensor, elsewhere: float) -> Tensor:
        rows = values.new_full((len(time), *values.shape[1:]), elsewhere)
        return rows.index_put((index[has_fix] - index[0] - 1,), values[has_fix])

    inputs = {
        "gyro": mean_over_steps(drive.gyro),
        "accel": mean_over_steps(drive.accel),
        "gyro_vibration": _recent(drive.gyro, _VIBRATION_WINDOW).var(-1)[latest],
        "accel_vibration": _recent(drive.accel, _VIBRATION_WINDOW).var(-1)[latest],
        "fix_variance": at_fixes(drive.position_std.square(), 1.0),
        "time": time[:, None],
        "dt": edges.diff()[:, None],
    }
    still = InertialNavigation.standstill(drive.gyro, drive.accel, **still_limits(drive, split))
    fixes, scored = at_fixes(drive.position, math.nan), at_fixes(drive.is_fixed, False)
    return Steps(time, fixes, scored, still[latest], inputs)


def still_limits(drive: Drive, split: float) -> dict[str, Any]:
    """Arguments for `standstill`, from the stops that the fixes before `split` show.

    Each limit is somewhat above its median at a stop, where the engine still runs.
    """
    early = drive.imu_time <= split
    speed = np.interp(drive.imu_time[early], drive.fix_time, drive.velocity.norm(dim=-1))
    stopped = _recent(torch.from_numpy(speed), _STILL_WINDOW).amax(-1) < 0.05
    if not stopped.any():
        raise ValueError(f"the car does not stop before split={split}")
    gyro, accel = (_recent(v[early], _STILL_WINDOW)[stopped] for v in (drive.gyro, drive.accel))
    rate, vibration = gyro.mean(-1).norm(dim=-1), accel.var(-1).sum(-1).sqrt()
    return {
        "window": _STILL_WINDOW,
        "rate": 2 * rate.median().item(),
        "vibration": 1.25 * vibration.median().item(),
    }


def _recent(values: Tensor, window: int) -> Tensor:
    """The last `window` samples at each one, on a new last axis."""
    return torch.cat([values[:window].flip(0)[:-1], values]).unfold(0, window, 1)


class Shaken(nn.Module):
    """A noise density that grows with the vibration `u[key]`, which the IMU samples too slowly."""

    def __init__(self, key: str, std: float, share: float) -> None:
        super().__init__()
        self.key, self.floor, self.share = key, DiagonalNoise(3, std), DiagonalNoise(3, share)

    def forward(self, x: Tensor, u: Any) -> Tensor:
        return self.floor.covariance + self.share.covariance * u[self.key][..., None]


class Wheels(nn.Module):
    """The car's velocity to the right and down at its rear axle. Wheels that grip keep it at 0.

    The parameters are in units that make their usual size about 1.
    """

    def __init__(self) -> None:
        super().__init__()
        self.mounting = nn.Parameter(torch.zeros(2))  # 0.01 rad: of the IMU against the wheels
        self.sway = nn.Parameter(torch.zeros(2))  # 0.01 rad per m/s²: tyres slip and springs give
        self.axle = nn.Parameter(torch.zeros(2))  # m: how far the IMU is ahead of each pivot

    def forward(self, x: Tensor, u: Any) -> Tensor:
        velocity = _SO3.act(_SO3.inverse(x[..., :4]), x[..., 4:7])
        angles = 0.01 * (self.mounting + self.sway * u["accel"][..., :2].flip(-1))
        turning = (u["gyro"] - x[..., 10:13])[..., 1:].flip(-1) * x.new_tensor([1, -1])
        return velocity[..., 1:] + angles * velocity[..., :1] - self.axle * turning


class Antenna(nn.Module):
    """Where the antenna is at the time of a fix, since the IMU's clock is slightly off."""

    def __init__(self) -> None:
        super().__init__()
        self.delay = nn.Parameter(torch.zeros(1))  # 0.1 s
        self.drift = nn.Parameter(torch.zeros(1))  # 0.1 s in 300 s, as of a poor crystal

    def forward(self, x: Tensor, u: Any) -> Tensor:
        place = x[..., 7:10] + _SO3.act(x[..., :4], x.new_tensor(ANTENNA))
        return place + 0.1 * (self.delay + self.drift * u["time"] / 300) * x[..., 4:7]


class FixNoise(nn.Module):
    """The receiver's own variance, and a learned one for what the model leaves out."""

    def __init__(self) -> None:
        super().__init__()
        self.extra = DiagonalNoise(3, 0.01)

    def forward(self, x: Tensor, u: Any) -> Tensor:
        return torch.diag_embed(u["fix_variance"]) + self.extra.covariance


class Car(nn.Module):
    """All that is learned. The noise starts at values that suit a consumer IMU."""

    def __init__(self) -> None:
        super().__init__()
        self.gyro, self.gyro_bias = Shaken("gyro_vibration", 5e-4, 0.01), DiagonalNoise(3, 3e-5)
        self.accel, self.accel_bias = Shaken("accel_vibration", 0.01, 0.03), DiagonalNoise(3, 1e-3)
        self.antenna, self.fix = Antenna(), FixNoise()
        self.wheels, self.slip = Wheels(), DiagonalNoise(2, 0.2)
        self.rest = DiagonalNoise(3, 0.05)

    def cell(self, **gate: Any) -> InertialNavigation:
        """The filter, with the options `gate` on its fixes."""
        sensors = {
            "position": rk.Sensor(Euclidean(3), self.antenna, self.fix, **gate),
            "wheels": rk.Sensor(Euclidean(2), self.wheels, self.slip),
        }
        return InertialNavigation(
            self.gyro,
            self.accel,
            gyro_bias_noise=self.gyro_bias,
            accel_bias_noise=self.accel_bias,
            zero_velocity_noise=self.rest,
            gravity=(0.0, 0.0, GRAVITY),
            gate=0.999,  # for "zero_velocity", since a smooth ride can look still
            sensors=sensors,
            mean_iterations=1,
        )


def arguments(steps: Steps, fixes: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """`ys` and `us` for runs that differ only in their `fixes` `(T, runs, 3)`."""
    still = steps.still.to(fixes)[:, None]
    ys = {"position": fixes, "zero_velocity": still, "wheels": torch.zeros_like(still[..., :2])}
    return ys, {key: value.to(fixes)[:, None] for key, value in steps.inputs.items()}
