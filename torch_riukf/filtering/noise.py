"""The noise of a process or a sensor."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor, nn

from torch_riukf._core import torch_internals
from torch_riukf._core.devices import cached_to_like
from torch_riukf._core.hints import is_library_code
from torch_riukf._core.products import matmul, matvec
from torch_riukf._core.tensor import eye
from torch_riukf.filtering.validation.shapes import Shape, check_broadcasts_to, expand
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.from_geoopt.adapt import check_usable, point_ndim
from torch_riukf.unscented.checks import as_float, as_manifold_and_points, check_covariance_shape


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise that has only variances, has a mean, lies on a manifold, or is in the embedding space.

    Additive noise is a tangent vector at the mean of f(x) or h(x), in coordinates. Noise that
    enters the function as `w` is a vector of its own, or a point of `manifold`.

    Args:
        covariance: `(n, n)` or `(*batch, n, n)`.
        mean: `(..., n)` coordinates, or a point when there is a `manifold`. By default zero,
            or that manifold's origin.
        manifold: where `w` lies. With additive noise it is the model's own manifold, and the
            noise is the point `mean` as seen from the mean of f(x) or h(x) (the paper's Remark 1).
        ambient: the covariance, and a mean that is not a point, are given in the embedding
            space (a flattened point), and are projected on the tangent space where they apply.
        variances: in place of `covariance`, its diagonal `(n,)` or `(*batch, n)`. A sensor with
            many coordinates is far cheaper with those.
    """

    covariance: Tensor = None  # type: ignore[assignment]
    mean: Tensor | None = None
    manifold: geoopt.Manifold | None = None
    ambient: bool = False
    variances: Tensor | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if (self.covariance is None) == (self.variances is None):
            raise ValueError("Noise takes either a covariance or variances=")
        if self.variances is not None:
            object.__setattr__(self, "variances", as_float(self.variances, "the noise variances"))
            if not self.variances.ndim:
                raise ValueError("variances must be (..., n), with one for each coordinate")
        else:
            covariance = as_float(self.covariance, "the noise covariance")
            if covariance.ndim < 2 or covariance.shape[-1] != covariance.shape[-2]:
                raise ValueError(
                    f"the noise covariance must be a square matrix (..., n, n), got "
                    f"{tuple(covariance.shape)}; make one with variance * torch.eye(n) or "
                    "torch.diag_embed(variances), or give Noise(variances=...)"
                )
            object.__setattr__(self, "covariance", covariance)
        if self.mean is not None:
            object.__setattr__(self, "mean", as_float(self.mean, "the noise mean"))
        if self.manifold is not None:
            check_usable(self.manifold)


class NoiseTerms(NamedTuple):
    """The fields of a `Noise` as a named tuple, which a step can pass to a back end."""

    covariance: Tensor  # the variances if `is_diagonal`
    mean: Tensor | None
    manifold: geoopt.Manifold | None
    ambient: bool
    is_diagonal: bool = False

    @classmethod
    def of(cls, noise: Noise) -> "NoiseTerms":
        is_diagonal = noise.variances is not None
        values = noise.covariance if noise.variances is None else noise.variances
        return cls(values, noise.mean, noise.manifold, noise.ambient, is_diagonal)

    def dense(self) -> "NoiseTerms":
        """Return the same noise with a matrix as its covariance."""
        if not self.is_diagonal:
            return self
        return self._replace(covariance=torch.diag_embed(self.covariance), is_diagonal=False)

    def broadcast_to(self, batch: Shape, like: Tensor, name: str) -> "NoiseTerms":
        """Broadcast the terms to `batch`, and convert them to the dtype and device of `like`."""
        covariance, mean, mean_ndim = self.covariance, self.mean, noise_mean_ndim(self.manifold)
        ndim = 1 if self.is_diagonal else 2
        check_broadcasts_to(covariance.shape[:-ndim], batch, name, "; noise never has a time axis")
        if mean is not None:
            if self.manifold is None and mean.shape[-1:] != covariance.shape[-1:]:
                raise ValueError(
                    f"the mean of {name} must be (..., {covariance.shape[-1]}) like its "
                    f"covariance, got {tuple(mean.shape)}; a mean that is a point needs "
                    "Noise(..., manifold=...)"
                )
            check_broadcasts_to(mean.shape[: mean.ndim - mean_ndim], batch, f"the mean of {name}")
            mean = expand(cached_to_like(mean, like), batch, mean_ndim)
        covariance = expand(cached_to_like(covariance, like), batch, ndim)
        terms = self._replace(covariance=covariance, mean=mean)
        return terms.dense() if self.ambient else terms  # a projection fills the matrix


class DiagonalNoiseModule(nn.Module):
    """A module for `noise=` that can give the diagonal of its covariance without the matrix."""

    is_diagonal: Any  # whether its covariance is diagonal
    may_be_zero: Any  # whether a variance can be 0

    def variances(self, x: Tensor, u: Any = None) -> Tensor:
        """Return the diagonal `(..., n)` of what `forward` returns."""
        raise NotImplementedError


def gives_variances(function: Any, must_be_positive: bool) -> bool:
    """Whether `function.variances` may take the place of a call of `function`."""
    return (
        isinstance(function, DiagonalNoiseModule)
        and function.is_diagonal
        and not (must_be_positive and function.may_be_zero)
        and _is_library_class(type(function))
        and "forward" not in vars(function)
        and not torch_internals.has_hooks(function)
        and not any(torch_internals.global_module_hooks())
    )


def _is_library_class(kind: type) -> bool:
    return all(map(is_library_code, kind.__mro__[:-1]))


def as_noise(noise: Any) -> Noise:
    return noise if isinstance(noise, Noise) else Noise(as_float(noise, "noise"))


def check_variances_shape(dim: int, variances: Tensor, name: str) -> None:
    if variances.shape[-1] != dim:
        raise ValueError(
            f"the variances of {name} must be (..., {dim}), one for each tangent coordinate, got "
            f"{tuple(variances.shape)}"
        )


def noise_name(symbol: str) -> str:
    """Name the noise of the function "f" or "h" for a message."""
    return "the process noise" if symbol == "f" else "the sensor noise"


def noise_mean_ndim(manifold: geoopt.Manifold | None) -> int:
    """Return the number of axes of one noise mean: a vector, or a point of `manifold`."""
    return 1 if manifold is None else point_ndim(manifold)


def additive_noise(
    noise: NoiseTerms, space: Manifold, point: Tensor, name: str
) -> tuple[Tensor | None, Tensor]:
    """Return the mean and the covariance of additive noise, in tangent coordinates at `point`.

    The mean is None if the noise has none. Diagonal noise gives its variances.
    """
    projection = _tangent_projection(space, point) if noise.ambient else None
    covariance = _tangent_covariance(noise, space.dim, projection, name)
    if noise.manifold is not None:
        if noise.mean is None:
            raise ValueError(f"{name} is additive and has a manifold, so it needs a point as mean")
        return space.minus(
            as_manifold_and_points(space, noise.mean, f"the mean of {name}")[1], point
        ), covariance
    if noise.mean is None or projection is None:
        return noise.mean, covariance
    return matvec(projection, noise.mean), covariance


def nonadditive_noise(noise: NoiseTerms, name: str) -> tuple[Manifold | None, Tensor, Tensor]:
    """Return the manifold, the mean and the covariance of noise that is passed to the function.

    The manifold is None if the noise is a vector.
    """
    noise = noise.dense()
    space, mean, (*batch, size, _) = noise.manifold, noise.mean, noise.covariance.shape
    if space is None:
        if noise.ambient:
            raise ValueError(f"{name} is ambient and not additive, so it needs a manifold")
        mean = noise.covariance.new_zeros(*batch, size) if mean is None else mean
        return None, mean, _tangent_covariance(noise, size, None, name)
    if mean is not None:
        space, mean = as_manifold_and_points(space, mean, f"the mean of {name}")
    elif isinstance(space, Manifold):
        mean = space.origin_like(noise.covariance).expand(*batch, *space.point_shape)
    else:
        raise ValueError(f"{name} lies on a geoopt manifold, so it needs a point as mean")
    projection = _tangent_projection(space, mean) if noise.ambient else None
    return space, mean, _tangent_covariance(noise, space.dim, projection, name)


def _tangent_covariance(
    noise: NoiseTerms, dim: int, projection: Tensor | None, name: str
) -> Tensor:
    """Check the covariance's shape, project it if it is ambient, and make it symmetric."""
    covariance = noise.covariance
    if noise.is_diagonal:
        check_variances_shape(dim, covariance, name)
        return covariance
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


def _tangent_projection(space: Manifold, point: Tensor) -> Tensor:
    """Compute the matrix from the embedding space to the tangent coordinates at `point`.

    Its shape is `(*batch, dim, size)`.
    """
    point = point.unsqueeze(-space.ndim - 1)
    axes = eye(math.prod(space.point_shape), point).reshape(-1, *space.point_shape)
    return space.to_coordinates(point, space.proju(point, axes)).mT
