"""Validation of the points, weights and covariances that a user passes in."""

import contextlib
import functools
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor, may_branch, may_read, runs_directly
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.from_geoopt.adapt import as_manifold, check_usable, point_ndim
from torch_riukf.unscented.linalg import diagonal, factorize


def as_float(value: Any, name: str) -> Tensor:
    """Convert `value` to a floating-point tensor. Integers get torch's default dtype."""
    tensor = as_tensor(value, name)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, got {tensor.dtype}")
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def as_manifold_and_points(
    manifold: geoopt.Manifold, points: Any, name: str
) -> tuple[Manifold, Tensor]:
    """Convert a geoopt manifold to a `Manifold` and `points` to a tensor, and check their shape."""
    points = as_float(points, name)
    if not isinstance(manifold, Manifold):
        check_usable(manifold)
        manifold = manifold_for_shape(manifold, tuple(points.shape[-point_ndim(manifold) :]), name)
    check_point_shape(manifold, points, name)
    return manifold, points


def manifold_for_shape(manifold: geoopt.Manifold, shape: tuple[int, ...], name: str) -> Manifold:
    """Convert any geoopt manifold to a `Manifold` whose points have the given shape."""
    if len(shape) < point_ndim(manifold):
        raise ValueError(f"{name} needs {point_ndim(manifold)} axes for a point, got {shape}")
    return as_manifold(manifold, shape)


def check_point_shape(manifold: Manifold, points: Tensor, name: str) -> None:
    """Raise a ValueError unless the shape of `points` ends with the manifold's point shape."""
    if tuple(points.shape[-manifold.ndim :]) != tuple(manifold.point_shape):
        raise ValueError(
            f"{name} must end in {tuple(manifold.point_shape)}, the shape of a point of "
            f"{manifold}, got {tuple(points.shape)}"
            + ("; add that axis with [..., None]" if manifold.point_shape == (1,) else "")
        )


def check_covariance_shape(dim: int, matrix: Tensor, name: str) -> None:
    """Raise a ValueError unless `matrix` is `(..., dim, dim)`."""
    if tuple(matrix.shape[-2:]) != (dim, dim):
        raise ValueError(
            f"{name} must be (..., {dim}, {dim}), got {tuple(matrix.shape)}: a covariance has "
            "one row per tangent coordinate (3×3 for a quaternion, 2×2 for a unit 3-vector)"
        )


def off_manifold(manifold: Manifold, points: Tensor) -> Tensor:
    """Mark the points that are finite but not on the manifold."""
    return ~manifold.contains(manifold.fill_missing(points, manifold.origin_like(points))[0])


def check_on_manifold(manifold: Manifold, points: Tensor, name: str) -> None:
    """Raise a ValueError if a finite point is off the manifold.

    Points that are not finite are left to the filter.
    """
    if manifold.flat or not may_read(points):
        return
    outside = off_manifold(manifold, points.detach())
    if bool(outside.any()):
        index = first_index(outside)
        raise ValueError(
            f"{name}{list(index) or ''} is not a point of {manifold}: got "
            f"{points[index].tolist()}; normalise it, for example with manifold.projx"
        )


def check_covariance(matrix: Tensor, name: str) -> None:
    """Raise a ValueError if a finite matrix is not symmetric and positive semidefinite.

    Each matrix is allowed its own rounding error.
    """
    if not may_read(matrix):
        return
    matrix = matrix.detach()
    if matrix.dtype not in (torch.float32, torch.float64):
        matrix = matrix.float()
    if may_branch(matrix) and _is_symmetric_definite(matrix.numpy()):
        return
    if not torch.equal(matrix, matrix.mT):
        std = diagonal(matrix).abs().sqrt()
        tolerance = 1e-4 * std[..., :, None] * std[..., None, :]
        _raise_if_any(
            ((matrix - matrix.mT).abs() > tolerance).flatten(-2).any(-1), matrix, name, "symmetric"
        )
    _raise_if_any(factorize(matrix).indefinite, matrix, name, "positive semidefinite")


def _is_symmetric_definite(matrix: np.ndarray) -> bool:
    """Test quickly whether all the matrices are exactly symmetric and positive definite.

    Each call of a training loop checks the same small matrices, so their results are cached.
    """
    if matrix.size > 1024:
        return _cholesky_succeeds(matrix)
    return _cached_cholesky_succeeds(matrix.tobytes(), matrix.shape, matrix.dtype)


@functools.lru_cache(maxsize=64)
def _cached_cholesky_succeeds(data: bytes, shape: tuple[int, ...], dtype: np.dtype) -> bool:
    return _cholesky_succeeds(np.frombuffer(data, dtype).reshape(shape))


def _cholesky_succeeds(matrix: np.ndarray) -> bool:
    """Test whether all the matrices are exactly symmetric and have a Cholesky factor."""
    # torch would start its threads for this, which costs more than a short run.
    with contextlib.suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(matrix)
        return np.array_equal(matrix, matrix.mT)
    return False


def _raise_if_any(bad: Tensor, matrix: Tensor, name: str, expected: str) -> None:
    """Raise a ValueError that shows the first matrix that `bad` marks, if there is one."""
    if bool(bad.any()):
        index = first_index(bad)
        raise ValueError(
            f"{name}{list(index) or ''} must be {expected}, got {matrix[index].tolist()}"
        )


def first_index(mask: Tensor) -> tuple[int, ...]:
    """Return the index of the first true entry."""
    return tuple(mask.nonzero()[0].tolist())


def validate_weighted_points(
    manifold: Manifold, points: Tensor, weights: Any, normalize: bool = False
) -> tuple[Tensor, Tensor]:
    """Validate a set of weighted points, and move its axis N behind the batch axes.

    `points` are `(N, *batch, *point_shape)`. `weights` are `(N,)`, `(N, *batch)`, or None for equal
    weights. They are returned as `(*batch, N, *point_shape)` and `(..., N, 1)`.
    """
    leading = points.shape[: points.ndim - manifold.ndim]
    if not leading or leading[0] == 0:
        raise ValueError(
            f"points must hold at least one point on axis 0, got {tuple(points.shape)}"
        )
    check_on_manifold(manifold, points, "points")
    if weights is None:
        weights = points.new_full(leading[:1], 1 / leading[0])
    weights = as_tensor(weights, "weights").to(points)
    if weights.shape not in (leading[:1], leading):
        if weights.ndim != len(leading) or any(
            size not in (1, wanted) for size, wanted in zip(weights.shape, leading, strict=True)
        ):
            raise ValueError(
                f"weights must be {tuple(leading[:1])} or {tuple(leading)}, one per point, "
                f"got {tuple(weights.shape)}"
            )
        weights = weights.expand(leading)
    if normalize:
        total = weights.sum(0)
        if runs_directly() and not bool((total > 0).all()):
            raise ValueError(f"weights must have a positive sum, got {total.min().item()}")
        weights = weights / total
    return points.movedim(0, -manifold.ndim - 1), weights.movedim(0, -1).unsqueeze(-1)
