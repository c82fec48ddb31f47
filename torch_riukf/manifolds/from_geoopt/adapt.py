"""The entry point that converts any geoopt manifold to one that a filter can use."""

import geoopt

from torch_riukf.manifolds.base import Manifold
from torch_riukf.manifolds.from_geoopt.conversion import check_usable, convert, point_ndim
from torch_riukf.manifolds.product import as_factor, product_of

__all__ = ["as_factor", "as_manifold", "check_usable", "point_ndim"]


def as_manifold(manifold: geoopt.Manifold, point_shape: tuple[int, ...]) -> Manifold:
    """Give `manifold` a dimension, coordinates and exact maps, for points of the given shape.

    A manifold of this package is returned as it is. For a geoopt one, extra leading axes of
    `point_shape` hold several of its points, which together count as one point.
    """
    return convert(manifold, tuple(point_shape), product_of)
