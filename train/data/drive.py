"""A car's recording of an IMU and RTK fixes, in the frames and units of `InertialNavigation`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymap3d  # type: ignore[import-untyped]
import torch
from torch import Tensor

GRAVITY = 9.7968  # m/s², where the car drove
ANTENNA = (0.0, -0.05, 0.0)  # metres forward, right and down of the IMU

# The recording's authors give the IMU's mounting, and the rate and delay of its clock.
_SENSOR_TO_CAR = np.array(
    [[-0.98866, -0.09259, 0.11823], [-0.09324, 0.99564, 0.0], [-0.11772, -0.01102, -0.99299]]
)
_CLOCK_START, _CLOCK_RATE, _FIRST_SAMPLE = 261916, 1.00029167e-3, 3.230

_FIX_COLUMNS = "day time lat lon height quality satellites sn se su sne seu sun age ratio"
_FIX_COLUMNS += " vn ve vu svn sve svu svne sveu svun"


class Drive(NamedTuple):
    """Seconds from the first fix; the IMU as forward, right, down; fixes as north, east, down."""

    imu_time: Tensor
    gyro: Tensor
    accel: Tensor
    fix_time: Tensor
    position: Tensor
    position_std: Tensor
    velocity: Tensor
    is_fixed: Tensor  # whether the receiver had resolved its carrier phases


def read_drive(imu_path: Path, fix_path: Path) -> Drive:
    """The fixes from before the IMU's first sample are left out."""
    imu = pd.read_csv(imu_path, header=None).to_numpy(float)[1:-1]
    fixes = pd.read_csv(fix_path, sep=r"\s+", comment="%", header=None)
    if imu.shape[1] != 7 or fixes.shape[1] != len(_FIX_COLUMNS.split()):
        raise ValueError(
            f"expected 7 columns in {imu_path}, and RTKLIB's format with velocities in {fix_path}"
        )
    fixes.columns = pd.Index(_FIX_COLUMNS.split())
    stamps = pd.to_datetime(fixes["day"] + " " + fixes["time"])
    fixes["t"] = (stamps - stamps.iloc[0]).dt.total_seconds()
    fixes = fixes[fixes["t"] > _FIRST_SAMPLE]
    places = fixes[["lat", "lon", "height"]].to_numpy()
    arrays = (
        _FIRST_SAMPLE + _CLOCK_RATE * (imu[:, 6] - _CLOCK_START),
        np.radians(imu[:, 3:6]) @ _SENSOR_TO_CAR.T,
        GRAVITY * imu[:, :3] @ _SENSOR_TO_CAR.T,
        fixes["t"].to_numpy(),
        np.stack(pymap3d.geodetic2ned(*places.T, *places[0]), -1),
        fixes[["sn", "se", "su"]].to_numpy(),
        fixes[["vn", "ve", "vu"]].to_numpy() * (1, 1, -1),
        fixes["quality"].to_numpy() == 1,
    )
    return Drive(*map(torch.tensor, arrays))
