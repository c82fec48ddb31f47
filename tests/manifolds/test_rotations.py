"""The converters against SciPy."""

import itertools
import math

import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

from torch_riukf.manifolds import SO3, rotations

SEQUENCES = ["".join(s) for s in itertools.product("xyz", repeat=3) if s[1] not in (s[0], s[2])]


def assert_same_rotation(a, b):
    assert SO3().dist(a, b).max() < 1e-13


def test_matrices_and_scalar_last_order_agree_with_scipy(points):
    q = torch.cat([points(SO3(), 200), torch.eye(4, dtype=torch.float64)])
    reference = Rotation.from_quat(rotations.to_xyzw(q).numpy())
    matrices = torch.from_numpy(reference.as_matrix())
    assert_close(rotations.to_matrix(3 * q), matrices, atol=1e-14, rtol=0)
    assert_same_rotation(rotations.from_matrix(matrices), q)
    assert (rotations.from_matrix(matrices)[:, 0] >= 0).all()
    assert_same_rotation(rotations.from_xyzw(torch.from_numpy(reference.as_quat())), q)
    assert_close(SO3().log(q[:200]), torch.from_numpy(reference.as_rotvec()[:200]))


@pytest.mark.parametrize("sequence", SEQUENCES + [s.upper() for s in SEQUENCES])
def test_euler_angles_agree_with_scipy_and_survive_gimbal_lock(sequence, points):
    q = points(SO3(), 100)
    angles = torch.from_numpy(Rotation.from_quat(q.numpy(), scalar_first=True).as_euler(sequence))
    assert_close(rotations.to_euler(q, sequence), angles, atol=1e-12, rtol=0)
    assert_same_rotation(rotations.from_euler(angles, sequence), q)

    for middle in (0, math.pi) if sequence[0] == sequence[2] else (-math.pi / 2, math.pi / 2):
        angles[:, 1] = middle
        locked = rotations.from_euler(angles, sequence)
        found = rotations.to_euler(locked, sequence)
        assert not found[:, 2].any()
        assert_same_rotation(rotations.from_euler(found, sequence), locked)
