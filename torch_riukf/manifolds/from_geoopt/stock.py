"""Adapters that give geoopt's own ("stock") manifolds the geometry of this package.

A curvature, scale or projector is read from the stock manifold at each use, so it may be learned.
"""

import math
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_riukf._core.devices import cached_to_like
from torch_riukf._core.products import matvec
from torch_riukf.manifolds.base import Manifold, random_points
from torch_riukf.manifolds.from_geoopt.derived import orthonormalize
from torch_riukf.manifolds.hyperbolic import Hyperbolic, Stereographic
from torch_riukf.manifolds.numerics.vectors import dot
from torch_riukf.manifolds.sphere import Sphere


class StockLorentz(Hyperbolic):
    """`geoopt.Lorentz`, whose k is the squared radius."""

    def __init__(self, stock: geoopt.Lorentz, n: int) -> None:
        super().__init__(n)
        self.stock = stock

    def extra_repr(self) -> str:
        return str(self.dim)

    def _radius(self, like: Tensor) -> Tensor:
        return _scalar(self.stock.k, like).sqrt()


class StockStereographic(Stereographic):
    """`geoopt.Stereographic` and its subclasses."""

    def __init__(self, stock: geoopt.Stereographic, n: int) -> None:
        super().__init__(n)
        self.stock = stock

    def extra_repr(self) -> str:
        return str(self.dim)

    def _curvature(self, like: Tensor) -> Tensor:
        return _scalar(self.stock.k, like)


class Wrapped(Manifold):
    """The manifold `base`, with its points under a linear map and its lengths in another unit."""

    def __init__(self, base: Manifold, point_shape: tuple[int, ...]) -> None:
        super().__init__()
        self.base = base
        self.dim = base.dim
        self.point_shape = point_shape
        self.needs_square_root = base.needs_square_root
        self.injectivity_radius = base.injectivity_radius

    def extra_repr(self) -> str:
        return f"{self.base}, {self.point_shape}"

    def unwrap(self, x: Tensor) -> Tensor:
        """Convert `x` to a point of `base`."""
        return x.reshape(*self._batch_shape(x), *self.base.point_shape)

    def _wrap(self, x: Tensor) -> Tensor:
        """Convert `x` from a point of `base`."""
        return x.reshape(*x.shape[: x.ndim - self.base.ndim], *self.point_shape)

    def _scale(self, like: Tensor) -> Tensor | float:
        """Return the factor from the lengths of `base` to those of this manifold."""
        return 1.0

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        return self._wrap(self.base.plus(self.unwrap(x), c / self._scale(c)))

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        return self._scale(x) * self.base.minus(self.unwrap(y), self.unwrap(x))

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return self._scale(x) * self.base.to_coordinates(self.unwrap(x), self.unwrap(u))

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        return self._wrap(self.base.from_coordinates(self.unwrap(x), c / self._scale(c)))

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        step = None if step is None else step / self._scale(step)
        return self.base.transport_coordinates(self.unwrap(x), self.unwrap(y), c, step)

    def projx(self, x: Tensor) -> Tensor:
        return self._wrap(self.base.projx(self.unwrap(x)))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._wrap(self.base.proju(self.unwrap(x), self.unwrap(u)))

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        return self.base.contains(self.unwrap(x), tolerance)

    def resolution(self, x: Tensor) -> Tensor:
        return self._scale(x) * self.base.resolution(self.unwrap(x))

    def overshoots(self, x: Tensor, c: Tensor) -> Tensor | None:
        return self.base.overshoots(self.unwrap(x), c / self._scale(c))

    def fill_missing(self, y: Tensor, fallback: Tensor) -> tuple[Tensor, Tensor]:
        filled, measured = self.base.fill_missing(self.unwrap(y), self.unwrap(fallback))
        return self._wrap(filled), measured

    def origin_like(self, like: Tensor) -> Tensor:
        return self._wrap(self.base.origin_like(like))

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        return self._wrap(random_points(self.base, batch, **options))


class StockScaled(Wrapped):
    """`geoopt.Scaled`: the same points, with every length times its scale."""

    def __init__(self, stock: geoopt.Scaled, base: Manifold) -> None:
        super().__init__(base, base.point_shape)
        self.stock = stock
        # The radius changes with the scale, so `overshoots` computes it at each call.
        self.injectivity_radius = math.inf

    def _scale(self, like: Tensor) -> Tensor:
        return _scalar(self.stock.scale, like)


class StockSubsphere(Wrapped):
    """`geoopt.Sphere` within a subspace of dimension `rank`."""

    def __init__(self, stock: geoopt.Sphere, rank: int) -> None:
        super().__init__(Sphere(rank - 1), (stock.projector.shape[-1],))
        self.stock = stock

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        return Manifold.contains(self, x, tolerance)

    def fill_missing(self, y: Tensor, fallback: Tensor) -> tuple[Tensor, Tensor]:
        return Manifold.fill_missing(self, y, fallback)

    def _basis(self, like: Tensor) -> Tensor:
        """Compute orthonormal rows that span the subspace."""
        return orthonormalize(cached_to_like(self.stock.projector, like), self.dim + 1, dot)

    def unwrap(self, x: Tensor) -> Tensor:
        return matvec(self._basis(x), x)

    def _wrap(self, x: Tensor) -> Tensor:
        return matvec(self._basis(x).mT, x)


def _scalar(value: Tensor, like: Tensor) -> Tensor:
    return cached_to_like(torch.reshape(value, ()), like)
