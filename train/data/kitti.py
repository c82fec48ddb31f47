"""The reader of KITTI's IMU records, which groups their samples into steps of 0.1 s."""

import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

GRAVITY = 9.8095  # m/s², in Karlsruhe
EARTH_RATE = 7.292e-5 * np.array([0, np.cos(np.radians(49)), np.sin(np.radians(49))])  # rad/s
SAMPLES = 10  # in a step
_STEP = 0.1  # seconds
_WIDTHS = {"gyro": 3, "accel": 3, "quaternion": 4, "velocity": 3, "position": 3}


class Drive(NamedTuple):
    """One sequence, with a step that ends at every tenth sample. The first has no duration."""

    samples: Tensor  # (T, 11, 6): the gyro (rad/s) and the accelerometer (m/s²), from start to end
    dt: Tensor  # (T, 1), in seconds
    gap: Tensor  # (T, 1): the seconds in which no samples arrived
    truth: Tensor  # (T, 10): the quaternion, the velocity and the position


def read_kitti(path: Path) -> Drive:
    """Read one sequence, and resample the IMU at even times within each step."""
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is not an .npz file, or it is cut off")
    with np.load(path) as file:
        if missing := sorted({"t", *_WIDTHS} - set(file)):
            raise ValueError(f"{path} lacks the arrays {missing}")
        time, arrays = file["t"].astype(float), {key: file[key].astype(float) for key in _WIDTHS}
    for key, values in {"t": time, **arrays}.items():
        shape = (time.size, _WIDTHS[key]) if key in _WIDTHS else (time.size,)
        if values.shape != shape or not np.isfinite(values).all():
            raise ValueError(f"{key} in {path} must be {shape} finite numbers, got {values.shape}")

    if time.size <= SAMPLES or not 0.9 < np.median(np.diff(time)) * SAMPLES / _STEP < 1.1:
        raise ValueError(f"t in {path} must be in seconds, at 100 Hz, and last more than 0.1 s")

    ends = np.maximum.accumulate(time[::SAMPLES])
    dt = np.diff(ends, prepend=ends[0])
    times = ends[:, None] + dt[:, None] * np.linspace(-1, 0, SAMPLES + 1)
    order = np.argsort(time, kind="stable")  # some samples arrive early
    imu = np.hstack([arrays["gyro"], arrays["accel"]])[order]
    samples = np.stack([np.interp(times, time[order], column) for column in imu.T], -1)
    gap = np.where(dt > 3 * _STEP, dt - _STEP, 0)  # an early sample lengthens a step too
    # The car's rolling, pitching and bouncing die away far sooner than a gap ends.
    samples[gap > 0, 1:-1, :2], samples[gap > 0, 1:-1, 5] = 0, GRAVITY

    attitude = arrays["quaternion"] / np.linalg.norm(arrays["quaternion"], axis=1, keepdims=True)
    truth = np.hstack([attitude, arrays["velocity"], arrays["position"]])[::SAMPLES]
    return Drive(*map(torch.tensor, (samples, dt[:, None], gap[:, None], truth)))
