"""Sample moments of weighted points on a manifold, and the transport of a covariance.

Points are `(N, *batch, *point_shape)` and weights `(N,)` or `(N, *batch)`, used as they are
given. A moment is taken about `mean`, by default the Karcher mean under the same weights, and
is expressed in the coordinates at the base point `at`, by default the mean. For a set that
weighs its mean differently, pass `mean=karcher_mean(manifold, points, mean_weights)`.
"""

import geoopt
import torch
from torch import Tensor

from torch_riukf._core.products import matmul, mirror_lower
from torch_riukf._core.tensor import eye
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.checks import (
    as_float,
    as_manifold_and_points,
    check_covariance_shape,
    validate_weighted_points,
)
from torch_riukf.unscented.karcher import karcher_mean


def covariance(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | None = None,
    *,
    mean: Tensor | None = None,
    at: Tensor | None = None,
) -> Tensor:
    """Compute Σ wᵢ dᵢdᵢᵀ with dᵢ = (χᵢ ⊖ at) − (mean ⊖ at), `(*batch, dim, dim)`."""
    return mirror_lower(moment(manifold, points, weights, order=2, mean=mean, at=at))


def moment(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | None = None,
    *,
    order: int,
    mean: Tensor | None = None,
    at: Tensor | None = None,
) -> Tensor:
    """Compute the central moment Σ wᵢ dᵢ ⊗ … ⊗ dᵢ.

    The result has `order` axes of size `dim` after the batch.
    """
    rows, weight_column = _deviations(manifold, points, weights, mean, at)
    return _sum_of_outer_products(weight_column, [rows, rows], order)


def cross_covariance(
    manifolds: tuple[geoopt.Manifold, geoopt.Manifold],
    points: tuple[Tensor, Tensor],
    weights: Tensor | None = None,
    *,
    means: tuple[Tensor | None, Tensor | None] = (None, None),
    at: tuple[Tensor | None, Tensor | None] = (None, None),
) -> Tensor:
    """Compute Σ wᵢ cᵢdᵢᵀ for the deviations c and d of two sets, `(*batch, dim_c, dim_d)`."""
    return cross_moment(manifolds, points, weights, order=2, means=means, at=at)


def cross_moment(
    manifolds: tuple[geoopt.Manifold, geoopt.Manifold],
    points: tuple[Tensor, Tensor],
    weights: Tensor | None = None,
    *,
    order: int,
    means: tuple[Tensor | None, Tensor | None] = (None, None),
    at: tuple[Tensor | None, Tensor | None] = (None, None),
) -> Tensor:
    """Compute Σ wᵢ cᵢ ⊗ dᵢ ⊗ cᵢ ⊗ … for two sets, with `order` axes after the batch."""
    (first, weight_column), (second, _) = (
        _deviations(manifolds[i], points[i], weights, means[i], at[i]) for i in range(2)
    )
    if first.shape[-2] != second.shape[-2]:
        raise ValueError(f"the sets have {first.shape[-2]} and {second.shape[-2]} points")
    return _sum_of_outer_products(weight_column, [first, second], order)


def transport_covariance(
    manifold: geoopt.Manifold, x: Tensor, y: Tensor, covariance: Tensor
) -> Tensor:
    """Parallel transport a covariance `(*batch, dim, dim)` from `x` to `y`: T P Tᵀ (Theorem 2)."""
    space, x = as_manifold_and_points(manifold, x, "x")
    _, y = as_manifold_and_points(space, y, "y")
    covariance = as_float(covariance, "covariance").to(x)
    check_covariance_shape(space.dim, covariance, "covariance")
    transport = transport_matrix(space, x, y)
    return mirror_lower(matmul(matmul(transport, covariance), transport.mT))


def transport_matrix(
    manifold: Manifold, x: Tensor, y: Tensor, step: Tensor | None = None
) -> Tensor:
    """Compute the matrix `(..., dim, dim)` of the parallel transport from `x` to `y`.

    `step` is y ⊖ x, for a caller who has it already.
    """
    axis = -manifold.ndim - 1
    step = None if step is None else step.unsqueeze(-2)
    basis = eye(manifold.dim, x)
    return manifold.transport_coordinates(x.unsqueeze(axis), y.unsqueeze(axis), basis, step).mT


def _deviations(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | None,
    mean: Tensor | None,
    at: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Return the deviations dᵢ as rows `(*batch, N, dim)`, and their weights as a column."""
    space, points = as_manifold_and_points(manifold, points, "points")
    moved, weight_column = validate_weighted_points(space, points, weights)
    axis = -space.ndim - 1
    mean = karcher_mean(space, points, weights) if mean is None else mean
    mean = as_manifold_and_points(space, mean, "mean")[1].unsqueeze(axis)
    if at is None:
        return space.minus(moved, mean), weight_column
    at = as_manifold_and_points(space, at, "at")[1].unsqueeze(axis)
    return space.minus(moved, at) - space.minus(mean, at), weight_column


def _sum_of_outer_products(weight_column: Tensor, pair: list[Tensor], order: int) -> Tensor:
    """Sum the weighted outer products of `order` factors, taken from `pair` in turn."""
    if order < 1:
        raise ValueError(f"order must be at least 1, got {order}")
    factors = [pair[i % 2] for i in range(order)]
    product = weight_column
    for rows in factors:
        product = (product[..., :, None] * rows[..., None, :]).flatten(-2)
    return torch.unflatten(product.sum(-2), -1, [rows.shape[-1] for rows in factors])
