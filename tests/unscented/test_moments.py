import math

import numpy as np
import torch
from scipy import stats

from tests.references import close
from torch_riukf import manifolds, unscented

F64 = torch.float64


def test_flat_moments_equal_numpy_and_scipy():
    rng = np.random.default_rng(0)
    x, y, w = rng.normal(size=(9, 3)), rng.normal(size=(9, 2)), rng.dirichlet(np.ones(9))
    space, plane = manifolds.Euclidean(3), manifolds.Euclidean(2)
    joint = np.cov(np.hstack([x, y]).T, aweights=w, ddof=0)
    close(unscented.covariance(space, x, w), joint[:3, :3], 1e-14)
    close(unscented.covariance(space, x, w, at=x[0]), joint[:3, :3], 1e-14)
    close(unscented.cross_covariance((space, plane), (x, y), w), joint[:3, 3:], 1e-14)
    close(torch.einsum("iii->i", unscented.moment(space, x, order=3)), stats.moment(x, 3), 1e-14)
    c, d = x - w @ x, y - w @ y
    third = unscented.cross_moment((space, plane), (x, y), w, order=3)
    close(third, np.einsum("n,ni,nj,nk->ijk", w, c, d, c), 1e-14)


def test_covariance_seen_from_the_pole():
    # Two points on the equator, 2a apart, are π/2 from the pole along meridians 2a apart.
    a, sphere = 0.3, manifolds.Sphere(2)
    points = torch.tensor([[math.cos(a), s * math.sin(a), 0] for s in (1, -1)], dtype=F64)
    seen = unscented.covariance(sphere, points, at=torch.tensor([0, 0, 1], dtype=F64))
    expected = (math.pi / 2) ** 2 * np.array([(1 - math.cos(a)) ** 2, math.sin(a) ** 2])
    close(torch.linalg.eigvalsh(seen), expected, 1e-14)


def test_transport_round_an_octant_turns_a_covariance_by_a_right_angle():
    sphere, corners = manifolds.Sphere(2), torch.eye(3, dtype=F64)
    covariance = torch.tensor([[4.0, 1.0], [1.0, 2.0]], dtype=F64)
    for k in range(3):
        covariance = unscented.transport_covariance(
            sphere, corners[k], corners[(k + 1) % 3], covariance
        )
    close(covariance, [[2.0, -1.0], [-1.0, 4.0]], 1e-14)
