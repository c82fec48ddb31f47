"""Simulates the recording that `riukf demo` filters."""

import numpy as np
from scipy.spatial.transform import Rotation

from torch_riukf.io import Recording

_RATE, _SECONDS = 200, 60
_GRAVITY, _FIELD = np.array([0, 0, 9.81]), np.array([0, 20.0, -44.0])  # m/s², µT
_BIAS, _HARD_IRON = np.radians([0.8, -1.1, 0.5]), np.array([0.2, -0.3, 0.1])
_REST_ANGLES = np.array([0.6, 0.1, -0.2])  # yaw, pitch and roll


def hand_held() -> Recording:
    """Simulate an IMU that lies still, is waved about past a magnet, and is held still again."""
    rng = np.random.default_rng(0)
    time = np.arange(-1, _RATE * _SECONDS + 1) / _RATE
    moving = (_ramp(time, 4, 8) - _ramp(time, 50, 55))[:, None]

    def oscillation(size: list[float], slowest: float, fastest: float) -> np.ndarray:
        hertz, phase = rng.uniform(slowest, fastest, (3, 3)), rng.uniform(0, 1, (3, 3))
        waves = np.sin(2 * np.pi * (time[:, None, None] * hertz + phase)).mean(-1)
        return moving * size * waves

    attitude = Rotation.from_euler("ZYX", oscillation([2.6, 1.0, 1.6], 0.03, 0.3) + _REST_ANGLES)
    rate = (attitude[:-2].inv() * attitude[1:-1]).as_rotvec() * _RATE
    acceleration = np.diff(oscillation([0.4, 0.4, 0.2], 0.2, 0.9), 2, axis=0) * _RATE**2
    time, attitude = time[1:-1], attitude[1:-1]
    magnet = (_ramp(time, 28, 29) - _ramp(time, 35, 36))[:, None] * [25, 10, -15]

    def measure(exact: np.ndarray, density: float) -> np.ndarray:
        return exact + density * np.sqrt(_RATE) * rng.normal(size=exact.shape)

    return Recording(
        time=time,
        gyro=measure(rate * [1.002, 0.997, 1.003] + _BIAS, 2e-4),
        accelerometer=measure(attitude.inv().apply(acceleration + _GRAVITY) + 0.02, 3e-3),
        magnetometer=measure(attitude.inv().apply(_FIELD + magnet) + _HARD_IRON, 0.04),
        truth=attitude.as_quat(scalar_first=True),
        notes=("simulated, with a gyro bias of 0.80 -1.10 0.50 °/s and a magnet from 28 to 36 s",),
    )


def _ramp(time: np.ndarray, begin: float, end: float) -> np.ndarray:
    """Rise smoothly from 0 at `begin` to 1 at `end`."""
    share = np.clip((time - begin) / (end - begin), 0, 1)
    return share - np.sin(2 * np.pi * share) / (2 * np.pi)
