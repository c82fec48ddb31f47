"""Every manifold that the property suite runs on."""

import geoopt
import pytest
import torch

from torch_riukf import manifolds as m


class Bare(geoopt.Manifold):
    """geoopt's abstract methods as stubs, leaving a subclass only the four maps that it defines."""

    name = "Bare"
    ndim = 1

    def _stub(self, *args, **kwargs):
        raise NotImplementedError

    retr = projx = egrad2rgrad = _check_point_on_manifold = _check_vector_on_tangent = _stub


class TextbookSphere(Bare):
    """Its maps are 0/0 at distance zero."""

    injectivity_radius = torch.pi

    def expmap(self, x, u):
        length = u.norm(dim=-1, keepdim=True)
        return length.cos() * x + length.sin() * u / length

    def logmap(self, x, y):
        u = self.proju(x, y - x)
        sine = u.norm(dim=-1, keepdim=True)
        return u / sine * torch.atan2(sine, (x * y).sum(-1, keepdim=True))

    def inner(self, x, u, v=None, *, keepdim=False):
        return (u * (u if v is None else v)).sum(-1, keepdim=keepdim)

    def proju(self, x, u):
        return u - (x * u).sum(-1, keepdim=True) * x


class Positive(geoopt.Euclidean):
    """Positive numbers, entry by entry, as a stock class with its maps replaced."""

    def expmap(self, x, u):
        return x * (u / x).exp()

    def logmap(self, x, y):
        return x * (y / x).log()

    def inner(self, x, u, v=None, *, keepdim=False):
        return u * (u if v is None else v) / x**2


class Rates(m.Manifold):
    """A manifold of this package with nothing but `plus` and `minus`."""

    dim = 2
    point_shape = (2,)

    def plus(self, x, c):
        return x * c.exp()

    def minus(self, y, x):
        return (y / x).log()


PLANE = torch.tensor([[1.0, 2, 0], [0, 1, 1], [1, 0, 3], [2, 1, 1]], dtype=torch.float64)
CATALOGUE = {
    "Euclidean": m.Euclidean(3),
    "Circle": m.Circle(),
    "Sphere1": m.Sphere(1),
    "Sphere2": m.Sphere(2),
    "Sphere3": m.Sphere(3),
    **{
        f"{group.__name__}-{frame}": group(frame)
        for group in (m.SO3, m.SE2, m.SE3, m.SE23)
        for frame in ("body", "world")
    },
    "SO(2)": m.SO(2),
    "SO(3)": m.SO(3),
    "SO(4)-world": m.SO(4, "world"),
    "SO(5)": m.SO(5),
    "SPD2": m.SPD(2),
    "SPD3": m.SPD(3),
    "SPD3-log": m.SPD(3, "log-euclidean"),
    "Hyperbolic": m.Hyperbolic(3, curvature=-0.5),
    "PoincareBall": m.PoincareBall(2),
    "Grassmann31": m.Grassmann(3, 1),
    "Grassmann52": m.Grassmann(5, 2),
    "Stiefel31": m.Stiefel(3, 1),
    "Stiefel42": m.Stiefel(4, 2),
    "Stiefel43-euclidean": m.Stiefel(4, 3, "euclidean"),
    "Product": m.Product(q=m.SO3(), bias=m.Euclidean(2), gain=m.Euclidean(1), up=m.Sphere(2)),
    "Product-nested": m.Product(
        inner=m.Product(angle=m.Circle(), shape=m.SPD(2)), ball=(geoopt.PoincareBall(0.5), 2)
    ),
    "Rates": Rates(),
    "Positive": m.Positive(2),
    "Interval": m.Interval((0.0, -2.0), (1.0, 3.0)),
}
ADAPTED = {
    "geoopt-Euclidean": m.as_manifold(geoopt.Euclidean(2), (2, 3)),
    "geoopt-Subsphere": m.as_manifold(geoopt.Sphere(intersection=PLANE), (4,)),
    "geoopt-Lorentz": m.as_manifold(geoopt.Lorentz(2.5), (3,)),
    "geoopt-flat": m.as_manifold(geoopt.Stereographic(0.0), (2,)),
    "geoopt-spherical": m.as_manifold(geoopt.SphereProjection(0.3), (3,)),
    "geoopt-Scaled": m.as_manifold(geoopt.Scaled(geoopt.Sphere(), 2.0), (3,)),
    "geoopt-Product": m.as_manifold(
        geoopt.ProductManifold((geoopt.Sphere(), (2, 3)), (geoopt.Euclidean(), ())), (7,)
    ),
    "own-sphere": m.as_manifold(TextbookSphere(), (3,)),
    "own-positive": m.as_manifold(Positive(), (2,)),
}


@pytest.fixture(params=[*CATALOGUE, *ADAPTED])
def manifold(request):
    return (CATALOGUE | ADAPTED)[request.param]


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def textbook_sphere():
    return TextbookSphere


@pytest.fixture
def points():
    def draw(manifold, *batch, dtype=torch.float64):
        return manifold.random(*batch, *manifold.point_shape, dtype=dtype).clone()

    return draw


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
