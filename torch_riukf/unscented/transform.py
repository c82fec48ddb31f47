"""The Riemannian unscented transform (Definition 4)."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_riukf._core.hints import looped
from torch_riukf._core.points import call_on_points
from torch_riukf._core.products import matmul
from torch_riukf._core.tensor import full_mask, runs_directly
from torch_riukf.manifolds import Manifold
from torch_riukf.sigma import SigmaSet
from torch_riukf.unscented import checks
from torch_riukf.unscented.covariance_forms import DenseCovariance
from torch_riukf.unscented.karcher import weighted_mean
from torch_riukf.unscented.linalg import cholesky
from torch_riukf.unscented.weights import DEFAULT_SET, SigmaWeights, check_sigma, unit_points


class SigmaPoints(NamedTuple):
    """Sigma `points` `(N, *batch, *point_shape)`, and the `(N,)` weights for each statistic."""

    points: Tensor
    weights: Tensor
    covariance_weights: Tensor
    cross_weights: Tensor


class Transformed(NamedTuple):
    """The `mean` of y = g(x), its `covariance`, and `cross_covariance` `(..., dim_x, dim_y)`."""

    mean: Tensor
    covariance: Tensor
    cross_covariance: Tensor


def sigma_offsets(sigma: SigmaSet, lower: Tensor, centered: bool) -> tuple[Tensor, SigmaWeights]:
    """Return the sigma points' offsets cᵢ = L ξᵢ as rows `(*batch, N, dim)`, and their weights."""
    unit = unit_points(sigma, lower.shape[-1], lower, centered)
    if unit.axes is not None and unit.values is not None:  # A kernel skips the zeros by itself.
        return lower.mT.index_select(-2, unit.axes) * unit.values, unit.weights
    return looped(matmul(unit.points, lower.mT), 1), unit.weights


def place_sigma_points(manifold: Manifold, mean: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Map offsets to the sigma points χᵢ = x̄ ⊕ cᵢ, `(N, *batch, *point_shape)`.

    The second result marks the sets that have a point past the injectivity radius.
    """
    offsets = offsets.movedim(-2, 0).contiguous()
    too_wide = manifold.overshoots(mean, offsets)
    too_wide = (
        full_mask(False, offsets.shape[1:-1], offsets) if too_wide is None else too_wide.any(0)
    )
    return manifold.plus(mean, offsets), too_wide


def sigma_points(
    manifold: geoopt.Manifold, mean: Tensor, covariance: Tensor, sigma: SigmaSet | None = None
) -> SigmaPoints:
    """Return weighted points with the given Karcher mean and covariance (Theorem 1)."""
    space, mean, lower = _validate_gaussian(manifold, mean, covariance, sigma)
    offsets, weights = sigma_offsets(sigma or DEFAULT_SET, lower, centered=False)
    columns = [
        column[:, 0].clone() for column in (weights.mean, weights.covariance, weights.for_cross)
    ]
    return SigmaPoints(place_sigma_points(space, mean, offsets)[0], *columns)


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
    """Estimate the mean, covariance and cross-covariance of `function(x)` for a random point x.

    The function's values lie on `target`, which is `manifold` by default.

    `mean` is `(*batch, *point_shape)` and `covariance` `(*batch, dim, dim)`; the function takes
    points `(N, *batch, *point_shape)`. Points past the injectivity radius, and a mean that is
    not found within `mean_iterations`, raise a `RuntimeWarning`.
    """
    source, mean, lower = _validate_gaussian(manifold, mean, covariance, sigma)
    target = source if target is None else target
    offsets, weights = sigma_offsets(
        sigma or DEFAULT_SET, lower, not getattr(target, "flat", False)
    )
    points, too_wide = place_sigma_points(source, mean, offsets)
    images = call_on_points(function, source.ndim, points)
    target, images = checks.as_manifold_and_points(target, images, "the function's result")
    if images.shape[: -target.ndim] != points.shape[: -source.ndim]:
        raise ValueError(
            f"the function must keep the leading axes {tuple(points.shape[: -source.ndim])} of "
            f"its argument, got {tuple(images.shape)}"
        )
    image_mean, deviations, not_converged = weighted_mean(
        target, images.to(mean), weights.mean, mean_iterations
    )

    for failed, message in (
        (too_wide, "sigma points lie past the injectivity radius; the covariance is too wide"),
        (not_converged, "the Karcher mean did not converge; raise mean_iterations"),
    ):
        if runs_directly() and bool(failed.any()):
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    covariance = DenseCovariance.of_points(deviations, weights).matrix
    return Transformed(image_mean, covariance, matmul(offsets.mT, weights.for_cross * deviations))


def _validate_gaussian(
    manifold: geoopt.Manifold, mean: Tensor, covariance: Tensor, sigma: SigmaSet | None
) -> tuple[Manifold, Tensor, Tensor]:
    """Validate the arguments, and return the manifold, the mean and the Cholesky factor.

    The mean and the factor are broadcast to one batch shape.
    """
    check_sigma(sigma)
    space, mean = checks.as_manifold_and_points(manifold, mean, "mean")
    covariance = checks.as_float(covariance, "covariance")
    checks.check_covariance_shape(space.dim, covariance, "covariance")
    checks.check_on_manifold(space, mean, "mean")
    checks.check_covariance(covariance, "covariance")
    batch = torch.broadcast_shapes(mean.shape[: -space.ndim], covariance.shape[:-2])
    lower = cholesky(covariance.to(mean)).expand(*batch, -1, -1)
    return space, mean.expand(*batch, *space.point_shape), lower
