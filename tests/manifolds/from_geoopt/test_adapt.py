"""geoopt's manifolds, and a user's own, as a filter sees them."""

import math

import geoopt
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from torch_riukf import manifolds as m
from torch_riukf.manifolds.from_geoopt.adapt import as_manifold, check_usable, point_ndim


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def stock_cases():
    sheet, sphere = geoopt.Lorentz(double(2.5)), geoopt.Sphere()
    return [
        (geoopt.Euclidean(1), (3,)),
        (sphere, (4,)),
        (geoopt.SphereExact(complement=double([[1.0], [2], [0], [1]])), (4,)),
        (geoopt.SymmetricPositiveDefinite(), (3, 3)),
        (sheet, (4,)),
        (geoopt.PoincareBall(double(0.7)), (3,)),
        (geoopt.SphereProjectionExact(double(2.0)), (3,)),
        *((geoopt.Stereographic(double(k)), (3,)) for k in (-1.5, -1e-4, 0.0, 1e-4, 0.5)),
        (geoopt.ProductManifold((sphere, 3), (geoopt.Euclidean(), 2)), (5,)),
    ]


@pytest.mark.parametrize(("stock", "shape"), stock_cases(), ids=lambda case: str(case))
def test_stock_manifolds_keep_their_geometry(stock, shape, points):
    check_usable(stock)
    ours = as_manifold(stock, shape)
    x, c = points(ours, 10), 0.4 * torch.randn(10, ours.dim, dtype=torch.float64)
    y, u = ours.plus(x, c), ours.from_coordinates(x, c)
    close = {"atol": 1e-6, "rtol": 0}  # geoopt's own accuracy
    stock.assert_check_point_on_manifold(y)
    assert_close(stock.expmap(x, u), y, **close)
    assert_close(stock.logmap(x, y), u, **close)
    assert_close(stock.dist(x, y), c.norm(dim=-1), **close)
    if isinstance(stock, geoopt.Lorentz | geoopt.Stereographic):
        v = ours.proju(x, torch.randn_like(x))
        assert_close(ours.transp(x, y, v), stock.transp(x, y, v), **close)


@pytest.mark.filterwarnings("ignore:.*not fully implemented")
def test_metrics_and_scales_are_respected(points):
    for stock, shape in [
        (geoopt.SymmetricPositiveDefinite("LEM"), (3, 3)),
        (geoopt.Scaled(geoopt.Scaled(geoopt.Sphere(), 2.0), 1.5), (3,)),
    ]:
        ours = as_manifold(stock, shape)
        x, y = points(ours, 2, 5)
        assert_close(ours.dist(x, y), stock.dist(x, y))
    for stock in (
        geoopt.Stiefel(),
        geoopt.Stiefel(canonical=False),
        geoopt.EuclideanStiefelExact(),
    ):
        for shape in ((4, 2), (3, 3)):
            ours = as_manifold(stock, shape)
            x, c = points(ours), 0.3 * torch.randn(ours.dim, dtype=torch.float64)
            assert_close(stock.inner(x, ours.from_coordinates(x, c)), c @ c)
            assert_close(ours.minus(ours.plus(x, c), x), c)


def test_the_stereographic_sphere_reaches_its_antipode():
    sphere = as_manifold(geoopt.Stereographic(4.0), (2,))
    assert_close(sphere.dist(double([0.25, 0]), double([-1.0, 0])), double(math.pi / 2))


@pytest.mark.parametrize(
    "make",
    [
        lambda: geoopt.Lorentz(double(2.0), learnable=True),
        lambda: geoopt.PoincareBall(double(0.5), learnable=True),
        lambda: geoopt.Stereographic(double(0.0), learnable=True),
        lambda: geoopt.Stereographic(double(0.4), learnable=True),
        lambda: geoopt.Scaled(geoopt.Sphere(), 2.0, learnable=True).double(),
    ],
)
def test_curvature_and_scale_are_read_live_and_can_be_learned(make, points):
    stock = make()
    ours, (parameter,) = as_manifold(stock, (3,)), stock.parameters()
    x, c = points(ours), double([0.5, -0.3, 0.2])[: ours.dim]

    def result():
        y = ours.plus(x, c)
        return (y.sum() + ours.minus(x, y) + ours.transport_coordinates(x, y, c.flip(0))).sum()

    (gradient,) = torch.autograd.grad(result(), parameter)
    with torch.no_grad():
        parameter += 1e-6
        above = result()
        parameter -= 2e-6
        assert_close(gradient, (above - result()) / 2e-6)
    assert gradient != 0


def test_four_maps_are_enough(textbook_sphere, points):
    check_usable(textbook_sphere())
    own, exact = as_manifold(textbook_sphere(), (4,)), m.Sphere(3)
    assert own.dim == 3
    x = torch.cat([torch.eye(4, dtype=torch.float64), points(exact, 20)])
    y, v = x.roll(1, 0), exact.proju(x, torch.randn_like(x))
    assert_close(own.transp(x, y, v), exact.transp(x, y, v), atol=1e-10, rtol=0)
    assert own.dist(x, x).max() < 1e-15


def test_a_subclass_is_stock_until_it_replaces_a_map():
    class Renamed(geoopt.Sphere):
        name = "Directions"

    class Doubled(geoopt.Sphere):
        def inner(self, x, u, v=None, *, keepdim=False):
            return 4 * super().inner(x, u, v, keepdim=keepdim)

    axes = torch.eye(3, dtype=torch.float64)
    assert isinstance(as_manifold(Renamed(), (3,)), m.Sphere)
    assert_close(as_manifold(Doubled(), (3,)).dist(axes[0], axes[1]), double(math.pi))


def test_adapting_works_under_a_tracer_and_draws_no_random_numbers(textbook_sphere):
    state = torch.get_rng_state()
    with FakeTensorMode():
        assert as_manifold(textbook_sphere(), (5,)).dim == 4
    assert torch.equal(torch.get_rng_state(), state)


def test_an_unusable_manifold_raises_an_error_that_names_what_it_lacks(textbook_sphere):
    class NoLogarithm(textbook_sphere):
        logmap = geoopt.Manifold.logmap

    class NoMetric(textbook_sphere):
        inner = textbook_sphere.retr

    for manifold, message in [
        (NoLogarithm(), "NoLogarithm, which has no logmap;"),
        (NoMetric(), "has no inner;"),
        (geoopt.BirkhoffPolytope(), "no true expmap and no logmap"),
        (geoopt.UpperHalf(), "no expmap and no logmap"),
        (geoopt.Scaled(geoopt.ProductManifold((NoLogarithm(), 3))), "no logmap"),
        (geoopt.Stereographic(torch.ones(5, 1)), "one k for the whole batch"),
        ("sphere", "expected a manifold"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_usable(manifold)


def test_shapes_are_checked():
    stock = (geoopt.Euclidean(), geoopt.Sphere(), geoopt.Stiefel())
    assert [point_ndim(manifold) for manifold in stock] == [1, 1, 2]
    for manifold, shape, message in [
        (m.SO3(), (3,), r"shape \(4,\), got \(3,\)"),
        (geoopt.Stiefel(), (2, 3), "cannot have shape"),
        (geoopt.SymmetricPositiveDefinite(), (2, 3), "square"),
        (geoopt.ProductManifold((geoopt.Sphere(), 3)), (4,), "cannot have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            as_manifold(manifold, shape)
