"""Estimates the attitude from which the filter starts, or restarts after a gap."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from torch_riukf.imu.samples import GRAVITY, Array, integrate_rotations, is_measured


class InitialAttitude(NamedTuple):
    """An attitude from a start-up window, as a scalar-first quaternion, and its uncertainty."""

    quaternion: Array
    tilt_variance: float  # rad²
    velocity_variance: float  # (m/s)²


def attitude_from_gravity(force: Array) -> Array:
    """Return the quaternions `(..., 4)` with no yaw that rotate `force` `(..., 3)` upward."""
    x, y, z = force.T
    halves = np.array([np.arctan2(y, z), np.arctan2(-x, np.hypot(y, z))]) / 2
    (cos_roll, cos_pitch), (sin_roll, sin_pitch) = np.cos(halves), np.sin(halves)
    w, i = cos_roll * cos_pitch, sin_roll * cos_pitch
    return np.stack([w, i, cos_roll * sin_pitch, -sin_roll * sin_pitch], -1)


def estimate_initial_attitude(
    rotations: Array, force: Array, field: Array | None
) -> InitialAttitude:
    """Estimate the attitude at a window's first sample, from mean gravity and the mean field.

    All arrays are (T, 3) in the sensor's frame, and `force` is in m/s². `rotations` are the
    rotation vectors that lead to each sample. They bring every reading into the first sample's
    frame, so the body may be rotating.
    """
    frames = integrate_rotations(np.vstack([np.zeros(3), rotations[1:]]))

    def in_first_frame(vectors: Array) -> Array:
        return np.einsum("tij,tj->ti", frames, vectors)[is_measured(vectors)]

    forces = in_first_frame(force)
    gravity = forces.mean(0)
    attitude = Rotation.from_quat(attitude_from_gravity(gravity), scalar_first=True)
    if field is not None and len(fields := in_first_frame(field)):
        east, north, _ = attitude.apply(fields.mean(0))
        attitude = Rotation.from_euler("z", np.arctan2(east, north)) * attitude

    shaking = forces.var(0).sum() + (np.linalg.norm(gravity) - GRAVITY) ** 2
    tilt_variance = min(0.03**2 + shaking / (2 * GRAVITY) ** 2, 0.5**2)
    return InitialAttitude(
        attitude.as_quat(scalar_first=True), tilt_variance, 0.05**2 + 0.3**2 * shaking
    )
