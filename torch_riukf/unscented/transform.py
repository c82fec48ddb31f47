"""The Riemannian unscented transform (Definition 4)."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_riukf._core.hints import looped
from torch_riukf._core.points import call_on_points
from torch_riukf._core.tensor import matmul, runs_directly
from torch_riukf.manifolds import Manifold
from torch_riukf.sigma import SigmaSet
from torch_riukf.unscented import checks
from torch_riukf.unscented.forms import DenseCovariance
from torch_riukf.unscented.karcher import weighted_mean
from torch_riukf.unscented.linalg import cholesky
from torch_riukf.unscented.weights import DEFAULT_SET, Weights, check_sigma, unit_points


class SigmaPoints(NamedTuple):
    """`points` `(N, *batch, *point_shape)`, and the `(N,)` weights of each statistic."""

    points: Tensor
    weights: Tensor
    covariance_weights: Tensor
    cross_weights: Tensor


class Transformed(NamedTuple):
    """The `mean` of y = g(x), its `covariance`, and `cross_covariance` `(..., dim_x, dim_y)`."""

    mean: Tensor
    covariance: Tensor
    cross_covariance: Tensor


def draw(sigma: SigmaSet, lower: Tensor, centered: bool) -> tuple[Tensor, Weights]:
    """The offsets cᵢ = L ξᵢ as rows `(*batch, N, dim)`, and their weights."""
    unit, weights = unit_points(sigma, lower.shape[-1], lower, centered)
    return looped(matmul(unit, lower.mT), 1), weights


def place(manifold: Manifold, mean: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """The points χᵢ = x̄ ⊕ cᵢ, `(N, *batch, *point_shape)`, and which sets reach too far."""
    offsets = offsets.movedim(-2, 0).contiguous()
    wide = manifold.overshoots(mean, offsets)
    wide = torch.zeros_like(offsets[0, ..., 0], dtype=torch.bool) if wide is None else wide.any(0)
    return manifold.plus(mean, offsets), wide


def sigma_points(
    manifold: geoopt.Manifold, mean: Tensor, covariance: Tensor, sigma: SigmaSet | None = None
) -> SigmaPoints:
    """Weighted points whose Karcher mean and covariance are the ones given (Theorem 1)."""
    space, mean, lower = _prepare(manifold, mean, covariance, sigma)
    offsets, weights = draw(sigma or DEFAULT_SET, lower, centered=False)
    columns = [
        column[:, 0].clone() for column in (weights.mean, weights.covariance, weights.for_cross)
    ]
    return SigmaPoints(place(space, mean, offsets)[0], *columns)


def unscented_transform(
    function: Callable[[Tensor], Tensor],
    manifold: geoopt.Manifold,
    mean: Tensor,
    covariance: Tensor,
    *,
    target: geoopt.Manifold | None = None,
    sigma: SigmaSet | None = None,
    mean_iterations: int | None = None,
) -> Transformed:
    """The statistics of `function(x)` on `target` (by default `manifold`) for a random point x.

    `mean` is `(*batch, *point_shape)` and `covariance` `(*batch, dim, dim)`; the function takes
    points `(N, *batch, *point_shape)`. Points past the injectivity radius, and a mean that is
    not found within `mean_iterations`, raise a `RuntimeWarning`.
    """
    source, mean, lower = _prepare(manifold, mean, covariance, sigma)
    target = source if target is None else target
    offsets, weights = draw(sigma or DEFAULT_SET, lower, not getattr(target, "flat", False))
    points, wide = place(source, mean, offsets)
    images = call_on_points(function, source.ndim, points)
    target, images = checks.space_of(target, images, "the function's result")
    if images.shape[: -target.ndim] != points.shape[: -source.ndim]:
        raise ValueError(
            f"the function must keep the leading axes {tuple(points.shape[: -source.ndim])} of "
            f"its argument, got {tuple(images.shape)}"
        )
    image, deviations, unsettled = weighted_mean(
        target, images.to(mean), weights.mean, mean_iterations
    )

    for trouble, message in (
        (wide, "sigma points lie past the injectivity radius; the covariance is too wide"),
        (unsettled, "the Karcher mean did not converge; raise mean_iterations"),
    ):
        if runs_directly() and bool(trouble.any()):
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    covariance = DenseCovariance.of_points(deviations, weights).matrix
    return Transformed(image, covariance, matmul(offsets.mT, weights.for_cross * deviations))


def _prepare(
    manifold: geoopt.Manifold, mean: Tensor, covariance: Tensor, sigma: SigmaSet | None
) -> tuple[Manifold, Tensor, Tensor]:
    """The checked manifold, mean and Cholesky factor, on one batch shape."""
    check_sigma(sigma)
    space, mean = checks.space_of(manifold, mean, "mean")
    covariance = checks.as_float(covariance, "covariance")
    checks.check_covariance_shape(space.dim, covariance, "covariance")
    checks.check_on_manifold(space, mean, "mean")
    checks.check_covariance(covariance, "covariance")
    batch = torch.broadcast_shapes(mean.shape[: -space.ndim], covariance.shape[:-2])
    lower = cholesky(covariance.to(mean)).expand(*batch, -1, -1)
    return space, mean.expand(*batch, *space.point_shape), lower
