"""The base class of Lie groups, whose geodesics are the curves x·exp(tc)."""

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
        """Compute a·b: the motion `b`, followed by `a`."""

    @abc.abstractmethod
    def inverse(self, x: Tensor) -> Tensor:
        """Compute x⁻¹."""

    @abc.abstractmethod
    def act(self, x: Tensor, point: Tensor) -> Tensor:
        """Transform `point` from the body frame to the world frame."""

    @abc.abstractmethod
    def exp(self, c: Tensor) -> Tensor:
        """Compute the group exponential: the identity ⊕ `c`."""

    @abc.abstractmethod
    def log(self, x: Tensor) -> Tensor:
        """Compute the group logarithm: `x` ⊖ the identity."""

    def identity(self, *batch: Any, dtype: Any = None, device: Any = None) -> Tensor:
        """Return the identity element, `(*batch, *point_shape)`."""
        point = self.origin_like(torch.empty((), dtype=dtype, device=device))
        return point.expand(*geoopt.utils.size2shape(*batch), *self.point_shape).clone()

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        # Projecting x stops drift as well as projecting the result, and sigma points share it.
        x = self._remove_drift(x)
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
        """Compute exp(ad_step / 2) c, which gives the parallel transport."""

    def _remove_drift(self, x: Tensor) -> Tensor:
        """Remove the rounding errors that have moved `x` off the group."""
        return self.projx(x)

    def origin_like(self, like: Tensor) -> Tensor:
        return self.exp(like.new_zeros(self.dim))
