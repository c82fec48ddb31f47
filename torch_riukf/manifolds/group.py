"""Lie groups, whose geodesics are the curves x·exp(tc)."""

import abc
from typing import Any, Literal

import geoopt
import torch
from torch import Tensor

from torch_riukf.manifolds.base import Manifold

Frame = Literal["body", "world"]


class Group(Manifold):
    """A Lie group. x ⊕ c is x·exp(c) with `frame="body"` and exp(c)·x with `frame="world"`."""

    def __init__(self, frame: Frame = "body") -> None:
        super().__init__()
        if frame not in ("body", "world"):
            raise ValueError(f"frame must be 'body' (x·exp c) or 'world' (exp c·x), got {frame!r}")
        self.frame = frame

    def extra_repr(self) -> str:
        return "" if self.frame == "body" else f"frame={self.frame!r}"

    @abc.abstractmethod
    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        """a·b: the motion `b`, then `a`."""

    @abc.abstractmethod
    def inverse(self, x: Tensor) -> Tensor:
        """x⁻¹."""

    @abc.abstractmethod
    def act(self, x: Tensor, point: Tensor) -> Tensor:
        """`point`, given in the body frame, in the world frame."""

    @abc.abstractmethod
    def exp(self, c: Tensor) -> Tensor:
        """The identity ⊕ `c`."""

    @abc.abstractmethod
    def log(self, x: Tensor) -> Tensor:
        """`x` ⊖ the identity."""

    def identity(self, *batch: Any, dtype: Any = None, device: Any = None) -> Tensor:
        """The identity element, `(*batch, *point_shape)`."""
        point = self.origin_like(torch.empty((), dtype=dtype, device=device))
        return point.expand(*geoopt.utils.size2shape(*batch), *self.point_shape).clone()

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        # Restoring x, not the result, stops drift as well, and all sigma points share the work.
        x = self._restore(x)
        if self.frame == "body":
            return self.compose(x, self.exp(c))
        return self.compose(self.exp(c), x)

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        if self.frame == "body":
            return self.log(self.compose(self.inverse(x), y))
        return self.log(self.compose(y, self.inverse(x)))

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        step = self.minus(y, x) if step is None else step
        return self._half_adjoint(-step if self.frame == "body" else step, c)

    @abc.abstractmethod
    def _half_adjoint(self, step: Tensor, c: Tensor) -> Tensor:
        """exp(ad_step / 2) c."""

    def _restore(self, x: Tensor) -> Tensor:
        """`x` without the rounding errors that have moved it off the group."""
        return self.projx(x)

    def origin_like(self, like: Tensor) -> Tensor:
        return self.exp(like.new_zeros(self.dim))
