"""The noise of a process or a sensor."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import geoopt
from torch import Tensor

from torch_riukf._tensor import eye, matmul, matvec
from torch_riukf.filtering.shapes import check_broadcasts_to
from torch_riukf.manifolds import Euclidean, Manifold
from torch_riukf.manifolds.adapt import check_usable
from torch_riukf.unscented.checks import as_float, check_covariance_shape, space_of


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise with more to it than a covariance.

    Additive noise is a tangent vector at the mean of f(x) or h(x), in coordinates. Noise that
    enters the function as `w` is a vector of its own, or a point of `manifold`.

    Args:
        covariance: `(n, n)` or `(*batch, n, n)`.
        mean: `(..., n)` coordinates, or a point when there is a `manifold`. By default zero,
            or that manifold's origin.
        manifold: where `w` lies. With additive noise it is the model's own manifold, and the
            noise is the point `mean` as seen from the mean of f(x) or h(x) (Remark 1).
        ambient: the covariance, and a mean that is not a point, are given in the embedding
            space (a flattened point), and are projected on the tangent space where they apply.
    """

    covariance: Tensor
    mean: Tensor | None = None
    manifold: geoopt.Manifold | None = None
    ambient: bool = False

    def __post_init__(self) -> None:
        covariance = as_float(self.covariance, "the noise covariance")
        if covariance.ndim < 2 or covariance.shape[-1] != covariance.shape[-2]:
            raise ValueError(
                f"the noise covariance must be a square matrix (..., n, n), got "
                f"{tuple(covariance.shape)}; make one with variance * torch.eye(n) or "
                "torch.diag_embed(variances)"
            )
        object.__setattr__(self, "covariance", covariance)
        if self.mean is not None:
            object.__setattr__(self, "mean", as_float(self.mean, "the noise mean"))
        if self.manifold is not None:
            check_usable(self.manifold)


class PlacedNoise(NamedTuple):
    """Noise in the coordinates where it applies. A `mean` of None is zero."""

    mean: Tensor | None
    covariance: Tensor


def added_at(noise: Noise, space: Manifold, point: Tensor, name: str) -> PlacedNoise:
    """Additive noise, in the coordinates at `point`."""
    batch = point.shape[: point.ndim - space.ndim]
    projection = _projection(space, point) if noise.ambient else None
    covariance = _covariance(noise, space.dim, projection, point, batch, name)
    if noise.mean is None and noise.manifold is None:
        return PlacedNoise(None, covariance)
    if noise.manifold is not None:
        if noise.mean is None:
            raise ValueError(f"{name} is additive and has a manifold, so it needs a point as mean")
        _, mean = space_of(space, noise.mean.to(point), f"the mean of {name}")
        check_broadcasts_to(mean.shape[: mean.ndim - space.ndim], batch, f"the mean of {name}")
        return PlacedNoise(space.minus(mean, point), covariance)
    mean = _vector_mean(noise, point, batch, name)
    return PlacedNoise(mean if projection is None else matvec(projection, mean), covariance)


def on_its_own(
    noise: Noise, like: Tensor, batch: tuple[int, ...], name: str
) -> tuple[Manifold | None, Tensor, Tensor]:
    """Non-additive noise: its manifold (None for a vector), its mean and its covariance."""
    if noise.manifold is None:
        if noise.ambient:
            raise ValueError(f"{name} is ambient and not additive, so it needs a manifold")
        covariance = _covariance(noise, noise.covariance.shape[-1], None, like, batch, name)
        return None, _vector_mean(noise, like, batch, name), covariance
    if noise.mean is not None:
        space, mean = space_of(noise.manifold, noise.mean.to(like), f"the mean of {name}")
    elif isinstance(noise.manifold, Manifold):
        space, mean = noise.manifold, noise.manifold.origin_like(like)
    else:
        raise ValueError(f"{name} lies on a geoopt manifold, so it needs a point as mean")
    check_broadcasts_to(mean.shape[: mean.ndim - space.ndim], batch, f"the mean of {name}")
    mean = mean.expand(*batch, *space.point_shape)
    projection = _projection(space, mean) if noise.ambient else None
    covariance = _covariance(noise, space.dim, projection, like, batch, name)
    return None if type(space) is Euclidean else space, mean, covariance


def _covariance(
    noise: Noise,
    dim: int,
    projection: Tensor | None,
    like: Tensor,
    batch: tuple[int, ...],
    name: str,
) -> Tensor:
    covariance = noise.covariance.to(like)
    check_broadcasts_to(covariance.shape[:-2], batch, name, "; noise never has a time axis")
    if projection is None:
        check_covariance_shape(dim, covariance, name)
    elif covariance.shape[-1] == projection.shape[-1]:
        covariance = matmul(matmul(projection, covariance), projection.mT)
    else:
        size = projection.shape[-1]
        raise ValueError(
            f"{name} is ambient, so it must be (..., {size}, {size}), got {tuple(covariance.shape)}"
        )
    return (covariance + covariance.mT) / 2


def _vector_mean(noise: Noise, like: Tensor, batch: tuple[int, ...], name: str) -> Tensor:
    size = noise.covariance.shape[-1]
    if noise.mean is None:
        return like.new_zeros(*batch, size)
    if noise.mean.shape[-1:] != (size,):
        raise ValueError(
            f"the mean of {name} must be (..., {size}) like its covariance, got "
            f"{tuple(noise.mean.shape)}; a mean that is a point needs Noise(..., manifold=...)"
        )
    check_broadcasts_to(noise.mean.shape[:-1], batch, f"the mean of {name}")
    return noise.mean.to(like).expand(*batch, size)


def _projection(space: Manifold, point: Tensor) -> Tensor:
    """The matrix `(*batch, dim, size)` from the embedding space to the coordinates at `point`."""
    point = point.unsqueeze(-space.ndim - 1)
    axes = eye(math.prod(space.point_shape), point).reshape(-1, *space.point_shape)
    return space.to_coordinates(point, space.proju(point, axes)).mT
