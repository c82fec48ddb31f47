"""Ready-made models: attitude from an IMU, inertial navigation, a planar robot and a satellite."""

from torch_riukf.models.attitude import Attitude, AttitudeFilter, AttitudeNoise, attitude_error
from torch_riukf.models.inertial_navigation import InertialNavigation
from torch_riukf.models.planar_robot import PlanarRobot
from torch_riukf.models.satellite import Satellite

__all__ = [
    "Attitude",
    "AttitudeFilter",
    "AttitudeNoise",
    "InertialNavigation",
    "PlanarRobot",
    "Satellite",
    "attitude_error",
]
