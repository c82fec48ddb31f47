"""How a network reads a point of a manifold, and how it writes a tangent vector there.

Stored numbers will not do for either. q and −q are one rotation, an angle jumps at ±π, and the
frame of a sphere has a seam, across which the same coordinates mean another direction.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_riukf import manifolds
from torch_riukf._core.products import matmul
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.bounded import Bounded
from torch_riukf.manifolds.from_geoopt.stock import Wrapped
from torch_riukf.manifolds.group import Group
from torch_riukf.manifolds.hyperbolic import Stereographic
from torch_riukf.unscented.checks import as_manifold_and_points

Names = str | Sequence[str] | None

# One smooth frame covers each of these, so a network may write coordinates directly.
_SEAMLESS = (
    manifolds.Euclidean,
    Bounded,
    Group,
    manifolds.SPD,
    manifolds.Hyperbolic,
    Stereographic,
)


def features(manifold: geoopt.Manifold, x: Tensor) -> Tensor:
    """Turn points `(..., *point_shape)` into inputs `(..., size)` for a network.

    They are smooth, and the same however the point is stored: a quaternion gives its rotation
    matrix, an angle its cosine and sine, a subspace its projector, an SPD matrix or a
    positive number its logarithm, and a number in an interval its log-odds.
    """
    space, x = as_manifold_and_points(manifold, x, "x")
    return torch.cat([_features(part, point) for part, point in plain_factors(space, x)], -1)


def checked_names(space: Manifold, reads: Names) -> tuple[str, ...] | None:
    """Check the names of the factors that a network reads. None stands for the whole point."""
    if reads is None:
        return None
    names = tuple(reads) if isinstance(reads, list | tuple) else (reads,)
    known = list(space.names) if isinstance(space, manifolds.Product) else []
    if not all(name in known for name in names):
        raise ValueError(
            f"reads must name factors of a Product, and those of {space} are {known}; got {reads!r}"
        )
    return tuple(dict.fromkeys(names))


def features_of(space: Any, x: Tensor, names: tuple[str, ...] | None) -> Tensor:
    """Compute the `features` of the factors with these `checked_names`."""
    if names is None:
        return features(space, x)
    space, x = as_manifold_and_points(space, x, "x")
    if not names:
        return x.flatten(-space.ndim)[..., :0]
    factors, points = space.factors, space.unpack(x)
    return torch.cat([features(factors[name], points[name]) for name in names], -1)


def tangent(space: Manifold, x: Tensor, outputs: Tensor) -> Tensor:
    """Turn a network's `outputs` into the coordinates `(..., dim)` of a vector at `x`."""
    factors = plain_factors(space, x)
    shares = outputs.split([_outputs(part) for part, _ in factors], -1)
    return torch.cat([_tangent(*f, share) for f, share in zip(factors, shares, strict=True)], -1)


@dataclass(frozen=True)
class Sizes:
    """The widths of a network on a manifold.

    Attributes:
        outputs: how many it writes for a tangent vector.
        blocks: the lengths of the runs of coordinates that have no meaning apart. A factor
            with a seam is one run, and every other coordinate is its own.
        seamless: whether the outputs are simply the coordinates.
    """

    outputs: int
    blocks: tuple[int, ...]
    seamless: bool

    @classmethod
    def of(cls, space: Manifold) -> "Sizes":
        """Work out the sizes for `space`."""
        origin = torch.as_tensor(space.origin()).as_subclass(Tensor)
        parts = [part for part, _ in plain_factors(space, origin)]
        blocks = [[1] * p.dim if isinstance(p, _SEAMLESS) else [p.dim] for p in parts]
        return cls(
            sum(map(_outputs, parts)),
            tuple(size for block in blocks for size in block),
            all(isinstance(part, _SEAMLESS) for part in parts),
        )


class NetworkPlaces(NamedTuple):
    """Where a network reads and writes the tangent coordinates.

    Attributes:
        of_feature: for each Euclidean coordinate that it reads, the place of that feature.
        of_output: for each output, a coordinate that it moves.
    """

    of_feature: dict[int, int]
    of_output: list[int]


def hidden_state_places(space: Any, names: tuple[str, ...] | None) -> NetworkPlaces:
    """Find the places of a network that reads the factors with these `checked_names`."""
    origin = torch.as_tensor(space.origin()).as_subclass(Tensor)
    of_output, first = list[int](), 0
    for part, _ in plain_factors(space, origin):
        of_output += [first + min(k, part.dim - 1) for k in range(_outputs(part))]
        first += part.dim

    coordinates = torch.arange(space.dim)
    read = [(space, origin, coordinates)]
    if names is not None:
        points, shares = space.unpack(origin), space.unpack_coordinates(coordinates)
        read = [(space.factors[name], points[name], shares[name]) for name in names]
    of_feature, place = dict[int, int](), 0
    for factor, point, share in read:
        for part, x in plain_factors(factor, point):
            own, share = share[: part.dim].tolist(), share[part.dim :]
            of_feature |= {k: place + i for i, k in enumerate(own) if part.flat}
            place += len(_features(part, x))
    return NetworkPlaces(of_feature, of_output)


def plain_factors(space: Manifold, x: Tensor) -> list[tuple[Manifold, Tensor]]:
    """List the plain manifolds that `space` is made of, each with its share of `x`."""
    if isinstance(space, Wrapped):
        return plain_factors(space.base, space.unwrap(x))
    if isinstance(space, manifolds.Product):
        shares = zip(space.factors.values(), space.unpack(x).values(), strict=True)
        return [factor for part, point in shares for factor in plain_factors(part, point)]
    return [(space, x)]


def _features(space: Manifold, x: Tensor) -> Tensor:
    """Compute the features of a point on a manifold that is no product."""
    if isinstance(space, manifolds.Circle | manifolds.SE2):
        angle = x[..., :1]
        return torch.cat([angle.cos(), angle.sin(), x[..., 1:]], -1)
    if isinstance(space, manifolds.SO3 | manifolds.SE3 | manifolds.SE23):
        return torch.cat([manifolds.rotations.to_matrix(x[..., :4]).flatten(-2), x[..., 4:]], -1)
    if isinstance(space, manifolds.Grassmann):
        return matmul(x, x.mT).flatten(-2)
    if isinstance(space, manifolds.SPD | Bounded):
        return space.minus(x, space.origin_like(x))
    return x.flatten(-space.ndim)


def _outputs(space: Manifold) -> int:
    if isinstance(space, _SEAMLESS):
        return space.dim
    return space.n**2 if isinstance(space, manifolds.Grassmann) else math.prod(space.point_shape)


def _tangent(space: Manifold, x: Tensor, outputs: Tensor) -> Tensor:
    """Do what `tangent` does, on a manifold that is no product."""
    if isinstance(space, _SEAMLESS):
        return outputs
    if isinstance(space, manifolds.Grassmann):
        # A linear map of the whole space moves every basis of the subspace alike.
        vector = matmul(outputs.unflatten(-1, (space.n, space.n)), x)
    else:
        vector = outputs.unflatten(-1, space.point_shape)
    return space.to_coordinates(x, space.proju(x, vector))
