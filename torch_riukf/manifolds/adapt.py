"""Any geoopt manifold as one that a filter can use."""

from typing import Any

import geoopt

from torch_riukf.manifolds.base import Manifold


def point_ndim(manifold: geoopt.Manifold) -> int:
    """The number of trailing axes that make one point."""
    return max(manifold.ndim, 1)


def check_usable(manifold: geoopt.Manifold) -> None:
    """Raise a ValueError that names what `manifold` lacks, if a filter cannot run on it."""
    if not isinstance(manifold, Manifold):
        raise ValueError(f"expected a manifold, got {manifold!r}")


def as_manifold(manifold: geoopt.Manifold, point_shape: tuple[int, ...]) -> Manifold:
    """`manifold` with coordinates, for points of the given shape."""
    check_usable(manifold)
    manifold._assert_check_shape(point_shape, "a point")
    return manifold


def as_factor(name: str, factor: Any) -> Manifold:
    """A factor of a `Product`."""
    check_usable(factor)
    return factor
