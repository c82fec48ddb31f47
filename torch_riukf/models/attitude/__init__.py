"""Orientation from an IMU. docs/attitude.md describes the model."""

from torch_riukf.models.attitude.filter import Attitude, AttitudeFilter, Progress, attitude_error
from torch_riukf.models.attitude.inputs import Log
from torch_riukf.models.attitude.noise import AttitudeNoise

__all__ = ["Attitude", "AttitudeFilter", "AttitudeNoise", "Log", "Progress", "attitude_error"]
