"""Ready-made systems."""

from torch_riukf.models.attitude import Attitude, AttitudeFilter, attitude_error
from torch_riukf.models.attitude_noise import AttitudeNoise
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
