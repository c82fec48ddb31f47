"""A process function from a differential equation, by Runge–Kutta steps on the manifold.

The equation is solved for c in x ⊕ c, which lies in a flat space, so a classical method keeps its
order (Munthe-Kaas, 1999). All that curvature changes is how a velocity moves c.
"""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor, nn

from torch_riukf._core.points import call_on_points
from torch_riukf._core.tensor import runs_at_compile_time
from torch_riukf.manifolds import Manifold, Product
from torch_riukf.manifolds.base import checked_size
from torch_riukf.manifolds.bounded import Bounded
from torch_riukf.manifolds.euclidean import Translations
from torch_riukf.manifolds.from_geoopt.adapt import as_manifold, check_usable, point_ndim
from torch_riukf.manifolds.group import Group


class _ButcherTableau(NamedTuple):
    """An explicit Runge–Kutta method in which each stage uses only the stage before it."""

    nodes: tuple[float, ...]  # how far each later stage goes along the slope of the one before
    weights: tuple[float, ...]


_METHODS = {
    "euler": _ButcherTableau((), (1.0,)),
    "midpoint": _ButcherTableau((0.5,), (0.0, 1.0)),
    "heun": _ButcherTableau((1.0,), (0.5, 0.5)),
    "rk4": _ButcherTableau((0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}


def integrate(
    manifold: geoopt.Manifold,
    field: Callable[..., Tensor],
    method: str = "rk4",
    steps: int = 1,
    dt: str | float = "dt",
) -> "Flow":
    """Build the process function `f(x, u)` that integrates the velocity `field` over a time step.

    Args:
        manifold: where the state lies.
        field: a function or module `(x, u)`, or `(x, u, w)` with noise that is not additive. It
            gives the velocity `(..., dim)` in the tangent coordinates at `x`, such as the body's
            rates on `SO3()`. `u` and `w` hold over the whole time step.
        method: "euler" (order 1), "midpoint" or "heun" (order 2), or "rk4" (order 4).
        steps: the number of equal parts that a time step is cut into.
        dt: the key of the time step `(..., 1)` in `u`, or a fixed time step.
    """
    check_usable(manifold)
    if not callable(field):
        raise ValueError(f"field must be a function (x, u), got {type(field).__name__}")
    if method not in _METHODS:
        raise ValueError(f"method must be one of {list(_METHODS)}, got {method!r}")
    if not isinstance(dt, str) and not (isinstance(dt, Real) and math.isfinite(dt)):
        raise ValueError(f"dt must be a key of u or a finite number, got {dt!r}")
    dt = dt if isinstance(dt, str) else float(dt)
    return Flow(manifold, field, method, checked_size(steps, 1, "steps"), dt)


class Flow(nn.Module):
    """The module that `integrate` returns. It advances `x` along `field` by one time step."""

    def __init__(
        self,
        manifold: geoopt.Manifold,
        field: Callable[..., Tensor],
        method: str,
        steps: int,
        dt: str | float,
    ) -> None:
        super().__init__()
        self.manifold, self.field = manifold, field
        self.method, self.steps, self.dt = method, steps, dt
        self.spaces: dict[tuple[int, ...], Manifold] = {}

    def extra_repr(self) -> str:
        return f"method={self.method!r}, steps={self.steps}, dt={self.dt!r}"

    def forward(self, x: Tensor, u: Any = None, *w: Tensor) -> Tensor:
        dt = self.substep(x, u)
        for _ in range(self.steps):
            x = self.advance(x, u, dt, *w)
        return x

    def advance(self, x: Tensor, u: Any, dt: Tensor | float, *w: Tensor) -> Tensor:
        """Take one step of the method, of length `dt`."""
        space, (nodes, weights) = self.space_of(x), _METHODS[self.method]
        slope = dt * self._velocity(space, x, u, w)
        total = weights[0] * slope
        for node, weight in zip(nodes, weights[1:], strict=True):
            c = node * slope
            y = space.plus(x, c)
            slope = _to_chart(space, x, c, y, dt * self._velocity(space, y, u, w))
            total = total + weight * slope
        return space.plus(x, total)

    def substep(self, x: Tensor, u: Any) -> Tensor | float:
        """Return the length of one of the `steps`."""
        return self._time_step(u, x, x.shape[: x.ndim - self.space_of(x).ndim]) / self.steps

    def space_of(self, x: Tensor) -> Manifold:
        if isinstance(self.manifold, Manifold):
            return self.manifold
        shape = tuple([int(size) for size in x.shape[-point_ndim(self.manifold) :]])
        _cache_space(self, shape)
        return self.spaces[shape]

    def _time_step(self, u: Any, x: Tensor, leading: torch.Size) -> Tensor | float:
        """Return the fixed time step, or read it from `u` and check its shape."""
        if not isinstance(self.dt, str):
            return self.dt
        if not isinstance(u, Mapping) or self.dt not in u:
            found = list(u) if isinstance(u, Mapping) else type(u).__name__
            raise ValueError(
                f"integrate reads the time step from u[{self.dt!r}], but u is {found}; "
                "pass it in a dict of inputs, or give a fixed one as in integrate(..., dt=0.1)"
            )
        dt = u[self.dt]
        if not isinstance(dt, Tensor):
            return dt
        if dt.shape == leading or dt.ndim == 0:
            dt = dt[..., None]
        if dt.shape[-1] != 1 or dt.ndim > len(leading) + 1:
            raise ValueError(
                f"the time step u[{self.dt!r}] must be {(*leading, 1)}, got {tuple(dt.shape)}"
            )
        return dt.to(x.dtype)

    def _velocity(self, space: Manifold, x: Tensor, u: Any, w: tuple[Tensor, ...]) -> Tensor:
        """Evaluate `field` at `x`, and check the shape of its result."""
        velocity = call_on_points(self.field, space.ndim, x, u, *w)
        shape = (*x.shape[: x.ndim - space.ndim], space.dim)
        if not isinstance(velocity, Tensor) or velocity.shape not in (shape, shape[-1:]):
            found = tuple(velocity.shape) if isinstance(velocity, Tensor) else type(velocity)
            raise ValueError(
                f"field must return {shape}, a velocity in the tangent coordinates of {space}, "
                f"got {found}; manifold.to_coordinates(x, v) converts a rate of the entries of x"
            )
        return velocity.to(x.dtype).expand(shape)


@runs_at_compile_time
def _cache_space(flow: Flow, shape: tuple[int, ...]) -> None:
    """Adapt a geoopt manifold, which has no size, to points of `shape`, unless that was done."""
    if shape not in flow.spaces:
        flow.spaces[shape] = as_manifold(flow.manifold, shape)


def _to_chart(space: Manifold, x: Tensor, c: Tensor, y: Tensor, increment: Tensor) -> Tensor:
    """Convert a small `increment` at y = x ⊕ c to the change of c that it makes.

    The result is accurate to the order that RK4 needs.
    """
    if space.flat or isinstance(space, Translations | Bounded):
        return increment
    if isinstance(space, Product):
        xs, ys = space.unpack(x), space.unpack(y)
        cs, moves = space.unpack_coordinates(c), space.unpack_coordinates(increment)
        parts = [_to_chart(m, xs[k], cs[k], ys[k], moves[k]) for k, m in space.factors.items()]
        return torch.cat(parts, -1)
    if isinstance(space, Group):
        # Transport is exp(±ad/2), so this is the series 1 ± ad/2 + ad²/12 of the inverse Jacobian.
        back = space.transport_coordinates(y, x, increment, -c)
        forward = space.transport_coordinates(x, y, increment, c)
        return (5 * back - forward + 2 * increment) / 6
    # The error of this central difference shrinks with the time step, as its fifth power. So it
    # can be wide, and loses no digits.
    ahead, behind = (space.minus(space.plus(y, side * increment), x) for side in (0.25, -0.25))
    return 2 * (ahead - behind)
