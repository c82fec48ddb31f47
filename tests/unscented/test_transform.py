import numpy as np
import pytest
import torch

import torch_riukf as rk
from tests.references import close, random_covariance
from torch_riukf import manifolds, sigma

F64 = torch.float64


def test_transform_of_a_square_has_the_gaussian_moments():
    line, mean, variance = manifolds.Euclidean(1), np.array([[1.5], [-2.0]]), np.array([[0.3]])
    result = rk.unscented_transform(torch.square, line, mean, variance, sigma=sigma.GaussHermite(3))
    close(result.mean, mean**2 + 0.3, 1e-14)
    close(result.covariance[..., 0], 4 * mean**2 * 0.3 + 2 * 0.3**2, 1e-13)
    close(result.cross_covariance[..., 0], 2 * mean * 0.3, 1e-14)


def test_transform_through_an_isometry_is_exact():
    so3 = manifolds.SO3()
    mean, turn = so3.exp(torch.tensor([[0.4, 1.0, -0.2], [2.0, 0.1, 0.5]], dtype=F64))
    covariance = torch.tensor(random_covariance(np.random.default_rng(0), 3)) / 20
    result = rk.unscented_transform(
        lambda q: so3.compose(turn, q), so3, mean, covariance, sigma=sigma.Minimum()
    )
    close(result.mean, so3.compose(turn, mean), 1e-14)
    close(result.covariance, covariance, 1e-14)
    close(result.cross_covariance, covariance, 1e-14)


def test_transform_warns_of_points_that_wrap():
    with pytest.warns(RuntimeWarning, match="injectivity radius"):
        rk.unscented_transform(lambda x: x, manifolds.Circle(), [0.0], [[16.0]])
