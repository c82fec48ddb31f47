"""The product of manifolds, whose points are concatenated in one flat tensor."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Never, TypeAlias

import geoopt
import torch
from torch import Tensor

from torch_riukf._moved import keep_old_names
from torch_riukf.manifolds.base import Manifold, random_points
from torch_riukf.manifolds.euclidean import Euclidean
from torch_riukf.manifolds.from_geoopt.conversion import check_usable, convert, known_shape
from torch_riukf.manifolds.numerics.vectors import broadcast_cat

ProductFactor: TypeAlias = geoopt.Manifold | tuple[geoopt.Manifold, int | tuple[int, ...]]


class Product(Manifold):
    """The product of named manifolds, as in `Product(attitude=SO3(), bias=Euclidean(3))`.

    A point is the factors' points, flattened and joined in the order given; so are coordinates.
    A stock geoopt factor comes with the shape of its points: `direction=(geoopt.Sphere(), 3)`.
    """

    def __init__(self, /, *unnamed: Never, **factors: ProductFactor) -> None:
        super().__init__()
        if unnamed or not factors:
            raise ValueError(
                "a Product needs at least one factor, each by name: Product(name=manifold)"
            )
        parts = [as_factor(name, factor) for name, factor in factors.items()]
        self.names = tuple(factors)
        self._registered = torch.nn.ModuleList(parts)
        self._factors = _ProductLayout(parts)
        self._blocks = _ProductLayout(_merge_euclidean(parts))
        self.dim = sum(self._factors.dims)
        self.point_shape = (sum(self._factors.sizes),)
        self.flat = all(part.flat for part in parts)
        self.needs_square_root = any(part.needs_square_root for part in parts)
        self.injectivity_radius = min(part.injectivity_radius for part in parts)

    @property
    def factors(self) -> dict[str, Manifold]:
        """The factors by name."""
        return dict(zip(self.names, self._factors.parts, strict=True))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={factor}" for name, factor in self.factors.items())

    def pack(self, /, *ordered: Tensor, **named: Tensor) -> Tensor:
        """Join one point of each factor, by name or in order, into one. Leading axes broadcast."""
        given = [*self.names[: len(ordered)], *named]
        if len(ordered) > len(self.names) or sorted(given) != sorted(self.names):
            raise ValueError(
                f"pack needs each of {list(self.names)} once, got {len(ordered)} in order "
                f"and {list(named)} by name"
            )
        points = [*ordered, *(named[name] for name in self.names[len(ordered) :])]
        for name, factor, point in zip(self.names, self._factors.parts, points, strict=True):
            if point.shape[-factor.ndim :] != factor.point_shape:
                raise ValueError(
                    f"`{name}` on {factor} must end with shape {factor.point_shape}: "
                    f"{tuple(point.shape)}"
                )
        return self._factors.join_points(points)

    def unpack(self, x: Tensor) -> dict[str, Tensor]:
        """Split `x` into the factors' points (or tangent vectors) by name, as views."""
        self._assert_check_shape(x.shape, "x")
        return dict(zip(self.names, self._factors.points(x), strict=True))

    def unpack_coordinates(self, c: Tensor) -> dict[str, Tensor]:
        """Split `(..., dim)` coordinates, such as standard deviations, by the factors' names."""
        if c.shape[-1:] != (self.dim,):
            raise ValueError(f"coordinates on {self} are (..., {self.dim}), got {tuple(c.shape)}")
        return dict(zip(self.names, self._factors.coordinates(c), strict=True))

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        if self.flat:
            return x + c
        return self._blocks.join_points(
            [m.plus(*a) for m, *a in self._blocks.split_by_part([x], [c])]
        )

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        if self.flat:
            return y - x
        return broadcast_cat(*[m.minus(*a) for m, *a in self._blocks.split_by_part([y, x])])

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return broadcast_cat(
            *[m.to_coordinates(*a) for m, *a in self._blocks.split_by_part([x, u])]
        )

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        parts = [m.from_coordinates(*a) for m, *a in self._blocks.split_by_part([x], [c])]
        return self._blocks.join_points(parts)

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        parts = self._blocks.split_by_part([x, y], [c] if step is None else [c, step])
        return broadcast_cat(*[m.transport_coordinates(*a) for m, *a in parts])

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        inside = [m.contains(part, tolerance) for m, part in self._blocks.split_by_part([x])]
        return functools.reduce(torch.logical_and, inside)

    def resolution(self, x: Tensor) -> Tensor:
        return broadcast_cat(*[m.resolution(part) for m, part in self._blocks.split_by_part([x])])

    def overshoots(self, x: Tensor, c: Tensor) -> Tensor | None:
        masks = [m.overshoots(*a) for m, *a in self._blocks.split_by_part([x], [c])]
        possible = [mask for mask in masks if mask is not None]
        return functools.reduce(torch.logical_or, possible) if possible else None

    def fill_missing(self, y: Tensor, fallback: Tensor) -> tuple[Tensor, Tensor]:
        filled = [m.fill_missing(*a) for m, *a in self._blocks.split_by_part([y, fallback])]
        points = self._blocks.join_points([point for point, _ in filled])
        return points, broadcast_cat(*[measured for _, measured in filled])

    def projx(self, x: Tensor) -> Tensor:
        return self._blocks.join_points(
            [m.projx(part) for m, part in self._blocks.split_by_part([x])]
        )

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._blocks.join_points(
            [m.proju(*a) for m, *a in self._blocks.split_by_part([x, u])]
        )

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._blocks.join_points(
            [m.egrad2rgrad(*a) for m, *a in self._blocks.split_by_part([x, u])]
        )

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        parts = self._blocks.split_by_part([x, u, u if v is None else v])
        inners = [torch.broadcast_tensors(m.component_inner(*a), a[0])[0] for m, *a in parts]
        return self._blocks.join_points(inners)

    def origin_like(self, like: Tensor) -> Tensor:
        return self._blocks.join_points([m.origin_like(like) for m in self._blocks.parts])

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        return self._blocks.join_points(
            [random_points(m, batch, **options) for m in self._blocks.parts]
        )


def as_factor(name: str, factor: Any) -> Manifold:
    """Convert the factor `name` of a `Product` to a `Manifold`.

    `factor` is a manifold, or a pair of a manifold and the shape of its points.
    """
    if isinstance(factor, tuple) and len(factor) == 2:
        return convert(factor[0], tuple(geoopt.utils.size2shape(factor[1])) or (1,), product_of)
    check_usable(factor)
    shape = known_shape(factor)
    if shape is None:
        raise ValueError(
            f"the factor {name!r} does not know the size of its points; "
            f"give it as {name}=(manifold, shape)"
        )
    return convert(factor, tuple(shape), product_of)


def product_of(parts: list[Manifold]) -> Product:
    """Build the product of manifolds that have no names."""
    return Product(**{f"factor{index}": part for index, part in enumerate(parts)})


class _ProductLayout:
    """The position of each of several manifolds in a flat point, and in its coordinates."""

    def __init__(self, parts: Sequence[Manifold]) -> None:
        self.parts = tuple(parts)
        self.sizes = tuple(math.prod(part.point_shape) for part in parts)
        self.dims = tuple(part.dim for part in parts)

    def points(self, x: Tensor) -> Sequence[Tensor]:
        """Split the flat point `x` into one point of each manifold."""
        return [
            piece if part.ndim == 1 else piece.unflatten(-1, part.point_shape)
            for part, piece in zip(self.parts, x.split_with_sizes(self.sizes, -1), strict=True)
        ]

    def coordinates(self, c: Tensor) -> Sequence[Tensor]:
        return c.split_with_sizes(self.dims, -1)

    def split_by_part(
        self, points: Sequence[Tensor], coordinates: Sequence[Tensor] = ()
    ) -> Iterator[Any]:
        """Yield each manifold, followed by its slice of each of `points` and `coordinates`."""
        slices = [self.points(x) for x in points] + [self.coordinates(c) for c in coordinates]
        return zip(self.parts, *slices, strict=True)

    def join_points(self, points: Sequence[Tensor]) -> Tensor:
        """Flatten and concatenate one point of each manifold."""
        pairs = zip(self.parts, points, strict=True)
        return broadcast_cat(*[x if part.ndim == 1 else x.flatten(-part.ndim) for part, x in pairs])


def _merge_euclidean(parts: Sequence[Manifold]) -> list[Manifold]:
    """Merge neighbouring Euclidean spaces into one, so that they take one operation."""
    merged: list[Manifold] = []
    for part in parts:
        if merged and type(part) is Euclidean and type(merged[-1]) is Euclidean:
            merged[-1] = Euclidean(merged[-1].dim + part.dim)
        else:
            merged.append(part)
    return merged


keep_old_names(__name__)
