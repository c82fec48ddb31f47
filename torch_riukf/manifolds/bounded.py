"""Manifolds of positive numbers, and of numbers in an interval."""

import abc
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor, constant
from torch_riukf.manifolds.base import checked_size
from torch_riukf.manifolds.euclidean import ScaledAxes


class Bounded(ScaledAxes):
    """The base of numbers in open ranges, which a smooth map takes onto the whole real line."""

    @abc.abstractmethod
    def _limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lower and the upper ends of the ranges."""

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        return torch.broadcast_tensors(c, x, y)[0]

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        low, high = self._limits(x)
        return ((x > low) & (x < high)).all(-1)

    def resolution(self, x: Tensor) -> Tensor:
        return (1 + x.abs() / self._axis_scale(x)) * torch.finfo(x.dtype).eps

    def fill_missing(self, y: Tensor, fallback: Tensor) -> tuple[Tensor, Tensor]:
        measured = y.isfinite()
        return torch.where(measured, y, fallback), measured

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        return self.to_coordinates(x, u) * self.to_coordinates(x, u if v is None else v)


class Positive(Bounded):
    """n positive numbers `(..., n)`, such as a mass or a rate.

    x ⊕ c is x·exp(c), so a coordinate is a relative change: a deviation of 0.1 is about 10%.
    """

    def __init__(self, n: int = 1) -> None:
        super().__init__()
        self.dim = checked_size(n, 1, "n in Positive(n)")
        self.point_shape = (self.dim,)

    def extra_repr(self) -> str:
        return str(self.dim)

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        return self.projx(x * c.exp())

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        return (y / x).log()

    def projx(self, x: Tensor) -> Tensor:
        return x.clamp_min(torch.finfo(x.dtype).tiny)

    def _limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return constant(0.0, like), constant(math.inf, like)

    def _axis_scale(self, x: Tensor) -> Tensor:
        return x


class Interval(Bounded):
    """Numbers strictly between `low` and `high`, such as a state of charge.

    Points are `(..., 1)`, or `(..., n)` where a bound is a sequence of n numbers. A coordinate is
    a change of the log-odds, log((x − low) / (high − x)). In the middle of the range, a small
    step c moves x by c·(high − low) / 4.
    """

    def __init__(self, low: float | Sequence[float], high: float | Sequence[float]) -> None:
        super().__init__()
        lows, highs = (as_tensor(end, "a bound").double() for end in (low, high))
        sizes = {lows.numel(), highs.numel()}
        if max(lows.ndim, highs.ndim) > 1 or 0 in sizes or len(sizes - {1}) > 1:
            raise ValueError(
                f"low and high must be numbers or sequences of one length, got {low} and {high}"
            )
        if lows.requires_grad or highs.requires_grad:
            raise ValueError("the bounds of an Interval are fixed numbers, and cannot be learned")
        if not bool(((highs - lows).isfinite() & (lows < highs)).all()):
            raise ValueError(
                f"Interval needs finite bounds with low < high, got {low} and {high}; "
                "for a bound on one side, use Positive"
            )
        self.dim = max(sizes)
        self.point_shape = (self.dim,)
        self.low, self.high = (tuple(end.expand(self.dim).tolist()) for end in (lows, highs))

    def extra_repr(self) -> str:
        return f"{self.low[0]}, {self.high[0]}" if self.dim == 1 else f"{self.low}, {self.high}"

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        (low, high), log_odds = self._limits(x), self._log_odds(x) + c
        # Measuring from the nearer end keeps the digits of a point that is close to it.
        in_lower_half = log_odds < 0
        gap = (high - low) * torch.where(in_lower_half, log_odds, -log_odds).sigmoid()
        return self.projx(torch.where(in_lower_half, low + gap, high - gap))

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        return self._log_odds(y) - self._log_odds(x)

    def projx(self, x: Tensor) -> Tensor:
        """Clamp `x` to one rounding error inside the ends, where the log-odds are infinite."""
        (low, high), finfo = self._limits(x), torch.finfo(x.dtype)
        smallest = low + (finfo.eps * low.abs() + finfo.tiny)
        largest = high - (finfo.eps * high.abs() + finfo.tiny)
        return torch.where(x < smallest, smallest, torch.where(x > largest, largest, x))

    def resolution(self, x: Tensor) -> Tensor:
        low, high = self._limits(x)
        logarithms = (x - low).log().abs() + (high - x).log().abs()
        return super().resolution(x) + logarithms * torch.finfo(x.dtype).eps

    def origin_like(self, like: Tensor) -> Tensor:
        low, high = self._limits(like)
        return low + (high - low) / 2

    def _limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return constant(self.low, like), constant(self.high, like)

    def _axis_scale(self, x: Tensor) -> Tensor:
        low, high = self._limits(x)
        return (x - low) * ((high - x) / (high - low))

    def _log_odds(self, x: Tensor) -> Tensor:
        low, high = self._limits(x)
        return (x - low).log() - (high - x).log()
