"""Covariances that are valid for every value of their parameters."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf._core.products import matmul
from torch_riukf._core.tensor import eye
from torch_riukf.filtering.noise import DiagonalNoiseModule, Noise
from torch_riukf.learning.inputs import TimeStep, check_time_step, time_step
from torch_riukf.manifolds.base import checked_size
from torch_riukf.unscented.checks import as_float, check_covariance

Scales = float | Sequence[float] | Tensor

# Within this, a variance and its reciprocal are both finite in float32.
_LOG_STD_LIMIT = 40.0


def bounded_exp(log_std: Tensor) -> Tensor:
    return log_std.clamp(-_LOG_STD_LIMIT, _LOG_STD_LIMIT).exp()


def correlation_factor(slopes: Tensor) -> Tensor:
    """Make a correlation matrix's Cholesky factor from the strict lower triangle of `slopes`."""
    rows = slopes.tril(-1) + eye(slopes.shape[-1], slopes)
    return rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True)


def positive_scales(value: Scales, size: int, name: str, or_zero: bool = False) -> Tensor:
    """Check one positive number or `size` of them, and return a new `(size,)` tensor."""
    scales = as_float(value, name).detach()
    if not isinstance(value, Tensor):
        scales = scales.to(torch.get_default_dtype())
    if scales.shape not in ((), (1,), (size,)):
        wanted = "one number" if size == 1 else f"one number or {size}"
        raise ValueError(f"{name} must be {wanted}, got shape {tuple(scales.shape)}")
    if not bool(((scales >= 0 if or_zero else scales > 0) & scales.isfinite()).all()):
        sign = "positive or zero" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {sign}, got {scales.tolist()}")
    return scales.expand(size).clone()


class _LearnableNoise(DiagonalNoiseModule):
    """The base of constant noise. It learns logarithms, so one learning rate fits all units."""

    def __init__(self, dim: int, std: Tensor, dt: TimeStep, ambient: bool) -> None:
        super().__init__()
        check_time_step(dt)
        if std.log().abs().max() > _LOG_STD_LIMIT:
            raise ValueError(f"std must lie from e⁻⁴⁰ to e⁴⁰, got {std.tolist()}; change its unit")
        self.dim, self.dt, self.ambient = dim, dt, ambient
        self.log_std = nn.Parameter(std.log())

    @property
    def std(self) -> Tensor:
        """The standard deviation of each coordinate, `(dim,)`; per √(unit of time) with `dt`."""
        return bounded_exp(self.log_std).expand(self.dim)

    @property
    def covariance(self) -> Tensor:
        """`(dim, dim)`; per unit of time with `dt`."""
        return torch.diag_embed(self.std.square())

    @property
    def is_diagonal(self) -> bool:
        return not self.ambient and not isinstance(self, FullNoise)

    @property
    def may_be_zero(self) -> bool:
        return self.dt is not None

    def variances(self, x: Tensor, u: Any = None) -> Tensor:
        variances = self.std.square()
        return variances if self.dt is None else variances * time_step(self.dt, x, u)

    def forward(self, x: Tensor, u: Any = None) -> Tensor | Noise:
        covariance = self.covariance
        if self.dt is not None:
            covariance = covariance * time_step(self.dt, x, u).unsqueeze(-1)
        return Noise(covariance, ambient=True) if self.ambient else covariance

    def extra_repr(self) -> str:
        return f"{self.dim}" + ("" if self.dt is None else f", dt={self.dt!r}")


class ScalarNoise(_LearnableNoise):
    """σ² I with a learnable σ, for `noise=`. The arguments are those of `DiagonalNoise`."""

    def __init__(
        self, dim: int, std: float | Tensor = 1.0, *, dt: TimeStep = None, ambient: bool = False
    ) -> None:
        super().__init__(checked_size(dim, 1, "dim"), positive_scales(std, 1, "std"), dt, ambient)


class DiagonalNoise(_LearnableNoise):
    """A learnable variance for each coordinate, for `noise=`.

    Args:
        dim: the number of tangent coordinates, or the size of a point if `ambient`.
        std: where the standard deviations start: one number, or `dim` of them.
        dt: the key of the time step in `u`, or a function of `u` that gives it. The covariance
            is multiplied by it, as that of a random walk is.
        ambient: whether the covariance is in the embedding space. On a sphere that is the way to
            tell directions apart, as its tangent frame has a seam.
    """

    def __init__(
        self, dim: int, std: Scales = 1.0, *, dt: TimeStep = None, ambient: bool = False
    ) -> None:
        dim = checked_size(dim, 1, "dim")
        super().__init__(dim, positive_scales(std, dim, "std"), dt, ambient)


class FullNoise(DiagonalNoise):
    """Learnable variances and correlations, for `noise=`. It starts as `DiagonalNoise` does."""

    def __init__(
        self, dim: int, std: Scales = 1.0, *, dt: TimeStep = None, ambient: bool = False
    ) -> None:
        super().__init__(dim, std, dt=dt, ambient=ambient)
        self.slopes = nn.Parameter(self.log_std.new_zeros(dim, dim))

    @classmethod
    def from_covariance(
        cls, covariance: Tensor, *, dt: TimeStep = None, ambient: bool = False
    ) -> "FullNoise":
        """Noise that starts at a positive definite `(dim, dim)` matrix."""
        covariance = Noise(covariance).covariance.detach()
        if covariance.ndim != 2:
            raise ValueError(f"expected one covariance (dim, dim), got {tuple(covariance.shape)}")
        check_covariance(covariance, "the covariance")
        lower, failed = torch.linalg.cholesky_ex(covariance)
        if failed:
            raise ValueError(
                f"a covariance to be learned must be positive definite, got {covariance.tolist()}"
            )
        noise = cls(len(lower), covariance.diagonal().sqrt(), dt=dt, ambient=ambient)
        noise.slopes.data.copy_((lower / lower.diagonal()[:, None]).tril(-1))
        return noise

    @property
    def scale_tril(self) -> Tensor:
        """The lower Cholesky factor of the covariance."""
        return self.std[:, None] * correlation_factor(self.slopes)

    @property
    def covariance(self) -> Tensor:
        lower = self.scale_tril
        return matmul(lower, lower.mT)
