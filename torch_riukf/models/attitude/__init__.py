"""Estimates orientation from an IMU. docs/attitude.md describes the model.

`inputs` preprocesses a log into filter steps, `model` defines the state-space model, `readout`
turns beliefs into an estimate at each sample, and `filter` runs the three in turn.
"""

from torch_riukf.models.attitude.filter import Attitude, AttitudeFilter, Progress, attitude_error
from torch_riukf.models.attitude.inputs import Log
from torch_riukf.models.attitude.noise import AttitudeNoise

__all__ = ["Attitude", "AttitudeFilter", "AttitudeNoise", "Log", "Progress", "attitude_error"]
