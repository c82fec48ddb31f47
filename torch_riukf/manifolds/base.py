"""What a filter needs from a manifold, on top of geoopt's interface."""

import abc

import geoopt
import torch
from torch import Tensor

from torch_riukf._tensor import choose


class Manifold(geoopt.Manifold):
    """A `geoopt.Manifold` with orthonormal coordinates on each tangent space.

    Points `x`, `y` and tangent vectors `u` are `(..., *point_shape)`; coordinates `c` are
    `(..., dim)`. Leading axes broadcast. No method branches on data or changes its arguments.
    """

    dim: int
    point_shape: tuple[int, ...]
    flat: bool = False
    """Whether `plus` and `minus` are + and −, so that means are sums and transport does nothing."""

    @abc.abstractmethod
    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        """x ⊕ c: the end of the geodesic that leaves `x` with coordinates `c`."""

    @abc.abstractmethod
    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        """y ⊖ x: the coordinates of `logmap(x, y)`."""

    @abc.abstractmethod
    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        """The coordinates of the tangent vector `u` at `x`."""

    @abc.abstractmethod
    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        """The tangent vector at `x` with coordinates `c`."""

    @abc.abstractmethod
    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        """Coordinates `c` at `x`, carried along the geodesic to coordinates at `y`.

        `step` is y ⊖ x, for a caller who has it already.
        """

    @abc.abstractmethod
    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        """Which of the points `x` lie on the manifold, as `(...,)` booleans."""

    def resolution(self, x: Tensor) -> Tensor:
        """The rounding error of the point `x` along each coordinate, `(..., dim)`."""
        return torch.full_like(x.flatten(-self.ndim)[..., :1], torch.finfo(x.dtype).eps).expand(
            *x.shape[: x.ndim - self.ndim], self.dim
        )

    def overshoots(self, x: Tensor, c: Tensor) -> Tensor | None:
        """Which steps `c` from `x` pass the injectivity radius, `(...,)`; None if none can."""
        return None

    def fill_missing(self, y: Tensor, fallback: Tensor) -> tuple[Tensor, Tensor]:
        """`y` with `fallback` in place of what is not finite, and the `(..., dim)` mask of
        the coordinates that were measured."""
        measured = y.isfinite().flatten(-self.ndim).all(-1)
        return choose(measured, y, fallback), measured[..., None].expand(*measured.shape, self.dim)
