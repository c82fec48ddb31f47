"""The unscented transform on a manifold, statistics of weighted points, and the Kalman gain."""

from torch_riukf.unscented.karcher import karcher_mean
from torch_riukf.unscented.linalg import cholesky
from torch_riukf.unscented.moments import (
    covariance,
    cross_covariance,
    cross_moment,
    moment,
    transport_covariance,
)
from torch_riukf.unscented.transform import (
    SigmaPoints,
    Transformed,
    sigma_points,
    unscented_transform,
)

__all__ = [
    "SigmaPoints",
    "Transformed",
    "cholesky",
    "covariance",
    "cross_covariance",
    "cross_moment",
    "karcher_mean",
    "moment",
    "sigma_points",
    "transport_covariance",
    "unscented_transform",
]
