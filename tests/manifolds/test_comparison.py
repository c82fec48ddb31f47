"""A sensor with `h=None` may have a manifold of its own, equal to the state's or not."""

import functools

import geoopt
import pytest
import torch

import torch_riukf as rk
from tests.references import close
from torch_riukf import manifolds as m


def scaled(scale):
    return geoopt.Scaled(geoopt.Euclidean(1), scale)


def product():
    return m.Product(angle=m.Circle(), level=m.Euclidean(1))


@pytest.mark.parametrize("kind", ["scaled", "products", "own"])
def test_the_compiled_filter_and_its_gradient_are_the_kalman_filters(
    kind, textbook_sphere, monkeypatch
):
    # Dynamo is under test here, and the code generator would only add time.
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="eager"))
    make = {"scaled": lambda: scaled(2.0), "products": product, "own": textbook_sphere}[kind]
    point = torch.tensor([0.6, 0.8], dtype=torch.float64)
    eye = torch.eye(1 if kind == "own" else 2, dtype=torch.float64)
    q = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    cell = rk.RiUKFCell(
        rk.Process(make(), None, q * eye), rk.Sensor(make(), None, 0.2 * eye), mean_iterations=1
    )
    track = rk.RiUKF(cell, "compile")(rk.Belief(point, 0.1 * eye), point.expand(2, 2))
    expected = 1 / (1 / (1 / (1 / (0.1 + q) + 5) + q) + 5)
    close(track.covariance[-1], expected * eye, 1e-7)
    close(*[torch.autograd.grad(v, q)[0] for v in (track.covariance[-1, 0, 0], expected)], 1e-6)


class Stretched(m.Manifold):
    dim, point_shape = 1, (1,)

    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def plus(self, x, c):
        return x + c / self.scale

    def minus(self, y, x):
        return (y - x) * self.scale


@pytest.mark.parametrize("make", [scaled, Stretched])
def test_manifolds_that_differ_only_in_a_setting_are_told_apart(make):
    # In the units of the points the prior has variance 1, and the measurement 1/4.
    eye = torch.eye(1)
    cell = rk.RiUKFCell(rk.Process(make(1.0), None, None), rk.Sensor(make(2.0), None, eye))
    belief, _ = cell.correct(rk.Belief(torch.zeros(1), eye), torch.ones(1))
    close(belief.mean, [0.8], 1e-5)
    close(belief.covariance, [[0.2]], 1e-5)
