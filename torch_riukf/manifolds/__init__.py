"""The spaces that states and measurements live on. Each is a `geoopt.Manifold`."""

from torch_riukf.manifolds import rotations
from torch_riukf.manifolds.base import Manifold
from torch_riukf.manifolds.bounded import Interval, Positive
from torch_riukf.manifolds.euclidean import Euclidean
from torch_riukf.manifolds.from_geoopt.adapt import as_manifold
from torch_riukf.manifolds.hyperbolic import Hyperbolic, PoincareBall
from torch_riukf.manifolds.orthonormal import SO, Grassmann
from torch_riukf.manifolds.planar import SE2, Circle
from torch_riukf.manifolds.product import Product
from torch_riukf.manifolds.se3 import SE3, SE23
from torch_riukf.manifolds.so3 import SO3
from torch_riukf.manifolds.spd import SPD
from torch_riukf.manifolds.sphere import Sphere
from torch_riukf.manifolds.stiefel import Stiefel

__all__ = [
    "SE2",
    "SE3",
    "SE23",
    "SO",
    "SO3",
    "SPD",
    "Circle",
    "Euclidean",
    "Grassmann",
    "Hyperbolic",
    "Interval",
    "Manifold",
    "PoincareBall",
    "Positive",
    "Product",
    "Sphere",
    "Stiefel",
    "as_manifold",
    "rotations",
]
