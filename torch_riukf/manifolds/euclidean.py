"""Euclidean space, and the base classes of other manifolds that use the axes of ℝⁿ."""

import abc
from typing import Any

import torch
from torch import Tensor

from torch_riukf.manifolds.base import Manifold, checked_size


class ScaledAxes(Manifold):
    """An open subset of ℝⁿ whose frame is the axes, each scaled to unit length."""

    @abc.abstractmethod
    def _axis_scale(self, x: Tensor) -> Tensor:
        """Return the derivative of each entry of `x` with respect to its coordinate."""

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return u / self._axis_scale(x)

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        return c * self._axis_scale(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.broadcast_tensors(u, x)[0]


class Translations(Manifold):
    """The base of ℝⁿ and the circle, where a vector equals its coordinates at every point."""

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.broadcast_tensors(u, x)[0]

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        return torch.broadcast_tensors(c, x)[0]

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        return torch.broadcast_tensors(c, x, y)[0]

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, u)

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        return x.isfinite().all(-1)

    def origin_like(self, like: Tensor) -> Tensor:
        return like.new_zeros(self.dim)


class Euclidean(Translations):
    """ℝⁿ. Points are `(..., n)`."""

    flat = True
    reversible = True

    def __init__(self, n: int) -> None:
        super().__init__()
        self.dim = checked_size(n, 1, "n in Euclidean(n)")
        self.point_shape = (self.dim,)

    def extra_repr(self) -> str:
        return str(self.dim)

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        return x + c

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        return y - x

    def resolution(self, x: Tensor) -> Tensor:
        return x.abs() * torch.finfo(x.dtype).eps

    def fill_missing(self, y: Tensor, fallback: Tensor) -> tuple[Tensor, Tensor]:
        measured = y.isfinite()
        return torch.where(measured, y, fallback), measured

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        return self.proju(x, u * (u if v is None else v))

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        return torch.randn(*batch, self.dim, **options)
