"""Conversions between `SO3`'s quaternions and other forms of a rotation. Angles are in radians."""

import math

import torch
from torch import Tensor

from torch_riukf._core.tensor import constant, eye
from torch_riukf.manifolds.numerics import quaternion
from torch_riukf.manifolds.numerics.vectors import cross_matrix, dot, normalize, outer
from torch_riukf.manifolds.planar import wrap_angle

__all__ = ["from_euler", "from_matrix", "from_xyzw", "to_euler", "to_matrix", "to_xyzw"]


def to_xyzw(q: Tensor) -> Tensor:
    """Reorder `(..., 4)` quaternions to put the scalar last, as in SciPy, ROS, roma and PyPose."""
    _check_trailing_shape(q, (4,), "quaternions")
    return torch.cat([q[..., 1:], q[..., :1]], -1)


def from_xyzw(q: Tensor) -> Tensor:
    """Convert `(..., 4)` quaternions with the scalar last to points of `SO3`."""
    _check_trailing_shape(q, (4,), "quaternions")
    return torch.cat([q[..., 3:], q[..., :3]], -1)


def to_matrix(q: Tensor) -> Tensor:
    """Convert `(..., 4)` quaternions to `(..., 3, 3)` rotation matrices, from body to world."""
    _check_trailing_shape(q, (4,), "quaternions")
    w, v = quaternion.split(q)
    scaled = v * (2 / dot(q, q))
    diagonal = (1 - dot(scaled, v))[..., None] * eye(3, q)
    return diagonal + outer(scaled, v) + cross_matrix(w * scaled)


def from_matrix(matrix: Tensor) -> Tensor:
    """Convert `(..., 3, 3)` rotation matrices to `(..., 4)` quaternions with a scalar part ≥ 0."""
    _check_trailing_shape(matrix, (3, 3), "rotation matrices")
    xx, xy, xz, yx, yy, yz, zx, zy, zz = matrix.flatten(-2).unbind(-1)
    # The rows of 4qqᵀ. Each is a multiple of q; take one whose diagonal entry is at least 1.
    w = torch.stack([1 + xx + yy + zz, zy - yz, xz - zx, yx - xy], -1)
    x = torch.stack([zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx], -1)
    y = torch.stack([xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy], -1)
    z = torch.stack([yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz], -1)
    x_or_y = torch.where((xx > yy)[..., None], x, y)
    z_or_w = torch.where((xx < -yy)[..., None], z, w)
    q = normalize(torch.where((zz < 0)[..., None], x_or_y, z_or_w))
    return torch.where(q[..., :1] < 0, -q, q)


def from_euler(angles: Tensor, sequence: str = "ZYX") -> Tensor:
    """Convert `(..., 3)` Euler angles, given in the order of `sequence`, to quaternions.

    As in SciPy, capitals turn about the body's axes and small letters about the world's. The
    default takes (yaw, pitch, roll).
    """
    _check_trailing_shape(angles, (3,), "Euler angles")
    axes = _parse_sequence(sequence)
    halves = (0.5 * angles).split(1, -1)
    axis_rotations = [
        torch.cat([half.cos(), half.sin() * constant(tuple(i == axis for i in range(3)), half)], -1)
        for axis, half in zip(axes, halves, strict=True)
    ]
    first, second, third = axis_rotations if sequence.isupper() else axis_rotations[::-1]
    return quaternion.multiply(quaternion.multiply(first, second), third)


def to_euler(q: Tensor, sequence: str = "ZYX") -> Tensor:
    """Compute the `(..., 3)` angles that `from_euler` maps to `q`. In gimbal lock the third is 0.

    The method is that of Bernardes and Viollet (2022), as in SciPy.
    """
    _check_trailing_shape(q, (4,), "quaternions")
    intrinsic = sequence.isupper()
    i, j, last = _parse_sequence(sequence)[:: -1 if intrinsic else 1]
    k = 3 - i - j
    parity = (i - j) * (j - k) * (k - i) // 2
    a, b, c, d = q[..., 0], q[..., 1 + i], q[..., 1 + j], parity * q[..., 1 + k]
    if last != i:
        a, b, c, d = a - c, b + d, c + a, d - b

    cosine, sine = torch.hypot(a, b), torch.hypot(c, d)
    middle = 2 * torch.atan2(sine, cosine)
    half_sum, half_difference = torch.atan2(b, a), torch.atan2(d, c)
    # In gimbal lock one of these two is arbitrary.
    lock_tolerance, side = 8 * torch.finfo(q.dtype).eps, 1 if intrinsic else -1
    half_difference = torch.where(sine <= lock_tolerance * cosine, side * half_sum, half_difference)
    half_sum = torch.where(cosine <= lock_tolerance * sine, side * half_difference, half_sum)
    first, third = half_sum - half_difference, half_sum + half_difference
    if last != i:
        middle, third = middle - math.pi / 2, parity * third
    angles = [wrap_angle(first), middle, wrap_angle(third)]
    return torch.stack(angles[::-1] if intrinsic else angles, -1)


def _parse_sequence(sequence: str) -> list[int]:
    """Validate a sequence of Euler axes such as "ZYX", and return the indices of its axes."""
    axes = ["xyz".find(letter) for letter in sequence.lower()]
    one_case = sequence.isupper() or sequence.islower()
    if len(axes) != 3 or -1 in axes or axes[1] in axes[::2] or not one_case:
        raise ValueError(
            "sequence must be three of 'XYZ' (body axes) or of 'xyz' (world axes), "
            f"with no axis twice in a row, got {sequence!r}"
        )
    return axes


def _check_trailing_shape(tensor: Tensor, shape: tuple[int, ...], what: str) -> None:
    if tensor.shape[-len(shape) :] != shape:
        raise ValueError(f"{what} must end with shape {shape}, got {tuple(tensor.shape)}")
