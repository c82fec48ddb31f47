"""The base class `Manifold`, which adds what a filter needs to geoopt's interface."""

import abc
import math
import operator
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_riukf._core.hints import is_library_code
from torch_riukf._core.products import matvec
from torch_riukf._core.tensor import choose, eye

_CheckResult = tuple[bool, str | None]


class Manifold(geoopt.Manifold):
    """A `geoopt.Manifold` with orthonormal coordinates on each tangent space.

    Points `x`, `y` and tangent vectors `u` are `(..., *point_shape)`; coordinates `c` are
    `(..., dim)`. Leading axes broadcast. No method branches on data or changes its arguments.

    A subclass sets `dim` and `point_shape` and defines `plus` and `minus`. All else follows from
    those two, and is worth overriding where a closed form is known.
    """

    dim: int
    point_shape: tuple[int, ...]
    flat: bool = False
    """Whether `plus` and `minus` are + and −, so that means are sums and transport does nothing."""
    injectivity_radius: float = math.inf
    """The length of step up to which `minus` undoes `plus`."""
    needs_square_root: bool = False
    """Whether ordinary beliefs can be so correlated in these coordinates that only a square root
    of their covariance keeps its digits."""
    reversible = False

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def ndim(self) -> int:
        return len(self.point_shape)

    def __repr__(self) -> str:
        return f"{self.name}({self.extra_repr()})"

    @abc.abstractmethod
    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        """Compute x ⊕ c, the end of the geodesic that leaves `x` with coordinates `c`."""

    @abc.abstractmethod
    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        """Compute y ⊖ x, the coordinates of `logmap(x, y)`."""

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        """Convert the tangent vector `u` at `x` to its coordinates."""
        x, u = torch.broadcast_tensors(x, u)
        return _directional_derivative(lambda y: self.minus(y, x), x, u)

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        """Convert the coordinates `c` at `x` to a tangent vector."""
        return _directional_derivative(lambda step: self.plus(x, step), torch.zeros_like(c), c)

    def transport_coordinates(
        self, x: Tensor, y: Tensor, c: Tensor, step: Tensor | None = None
    ) -> Tensor:
        """Parallel transport the coordinates `c` along the geodesic from `x` to `y`.

        `step` is y ⊖ x, for a caller who has it already.
        """
        return matvec(self._pole_ladder(x, y, self.minus(y, x) if step is None else step), c)

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        """Mark the points `x` that lie on the manifold, as `(...,)` booleans."""
        return ((self.projx(x) - x).abs() <= tolerance).flatten(-self.ndim).all(-1)

    def resolution(self, x: Tensor) -> Tensor:
        """Estimate the rounding error of the point `x` along each coordinate, `(..., dim)`."""
        return x.new_full((), torch.finfo(x.dtype).eps).expand(*self._batch_shape(x), self.dim)

    def overshoots(self, x: Tensor, c: Tensor) -> Tensor | None:
        """Mark the steps `c` from `x` that pass the injectivity radius, as `(...,)` booleans.

        It returns None if no step can.
        """
        if self.injectivity_radius == math.inf:
            return None
        return (c * c).sum(-1) > self.injectivity_radius**2

    def fill_missing(self, y: Tensor, fallback: Tensor) -> tuple[Tensor, Tensor]:
        """Replace what is not finite in `y` with `fallback`.

        It returns the filled points, and the `(..., dim)` mask of the coordinates that were
        measured.
        """
        measured = y.isfinite().flatten(-self.ndim).all(-1)
        return choose(measured, y, fallback), measured[..., None].expand(*measured.shape, self.dim)

    def origin_like(self, like: Tensor) -> Tensor:
        """Return the point of `origin` as a plain tensor, with the dtype and device of `like`."""
        return self.projx(like.new_ones(self.point_shape))

    def __exercise__(self, like: Tensor) -> list[Any]:
        """Run the user's methods on an example, so that a back end sees when they change."""
        x, c = self.origin_like(like), like.new_full((self.dim,), 0.01)
        y = self.plus(x, c)
        examples = {
            "from_coordinates": (x, c),
            "to_coordinates": (x, y - x),
            "proju": (x, y - x),
            "transport_coordinates": (x, y, c),
            "overshoots": (x, c),
            "fill_missing": (y, x),
            **dict.fromkeys(["projx", "contains", "resolution"], (y,)),
        }
        methods = [(getattr(self, name), arguments) for name, arguments in examples.items()]
        results = [
            method(*arguments) for method, arguments in methods if not is_library_code(method)
        ]
        settings = self.dim, *self.point_shape, self.flat, self.injectivity_radius
        return [y, self.minus(y, x), *results, *settings]

    # geoopt's interface, in terms of the above.

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.plus(x, self.to_coordinates(x, u))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.expmap(x, u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self.from_coordinates(x, self.minus(y, x))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.from_coordinates(y, self.transport_coordinates(x, y, self.to_coordinates(x, v)))

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        a = self.to_coordinates(x, u)
        b = a if v is None else self.to_coordinates(x, v)
        return self._apply_keepdim((a * b).sum(-1), keepdim)

    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        return self._apply_keepdim(
            torch.linalg.vector_norm(self.to_coordinates(x, u), dim=-1), keepdim
        )

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self._apply_keepdim(torch.linalg.vector_norm(self.minus(y, x), dim=-1), keepdim)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self._apply_keepdim(self.minus(y, x).square().sum(-1), keepdim)

    def projx(self, x: Tensor) -> Tensor:
        return self.plus(x, x.new_zeros(*self._batch_shape(x), self.dim))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self.from_coordinates(x, self.to_coordinates(x, u))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """Convert the Euclidean gradient `u` at `x` to the Riemannian gradient."""
        x, u = torch.broadcast_tensors(x, u)
        frame = self.from_coordinates(x, self._unit_coordinates(x))
        return self.from_coordinates(x, (frame * u).flatten(-self.ndim).sum(-1).movedim(0, -1))

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: Any = None) -> Tensor:
        """Return copies of one fixed point.

        `size` ends with `point_shape`. With no size, the result is one point.
        """
        point = self.origin_like(torch.empty((), dtype=dtype, device=device))
        points = point.expand(*self._batch_shape_of_size(size), *point.shape).clone()
        return geoopt.ManifoldTensor(points, manifold=self)

    def random(self, *size: Any, dtype: Any = None, device: Any = None, **options: Any) -> Tensor:
        """Draw random points: uniform on a compact manifold, else about one unit from the origin.

        `size` ends with `point_shape`. With no size, the result is one point. `generator=` seeds
        the draw.
        """
        points = self._random(
            self._batch_shape_of_size(size), dtype=dtype, device=device, **options
        )
        return geoopt.ManifoldTensor(points, manifold=self)

    def _random(self, batch: tuple[int, ...], **options: Any) -> Tensor:
        """Draw the points for `random`. A subclass overrides this to change the distribution."""
        c = torch.randn(*batch, self.dim, **options) / math.sqrt(self.dim)
        return self.plus(self.origin_like(c), c)

    def _pole_ladder(self, x: Tensor, y: Tensor, step: Tensor) -> Tensor:
        """Compute the transport from `x` to `y` = `x` ⊕ `step` as a `(..., dim, dim)` matrix.

        The tip of a short vector at `x` is reflected through the geodesic's midpoint, and lands at
        the tip of the opposite vector at `y`. This is exact on a symmetric space, and elsewhere its
        error is of third order in the step.
        """
        x, y = torch.broadcast_tensors(x, y)
        middle = self.plus(x, 0.5 * step)
        # Long enough to be well above rounding error, and short enough to stay linear.
        rung_length = torch.finfo(x.dtype).eps ** 0.2 * min(self.injectivity_radius, 1.0)
        axes = rung_length * self._unit_coordinates(middle)
        tips = self.plus(x, torch.cat([axes, -axes]))
        reflected = self.plus(middle, -self.minus(tips, middle))
        ahead, behind = self.minus(reflected, y).chunk(2)
        return ((behind - ahead) / (2 * rung_length)).movedim(0, -1)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> _CheckResult:
        if tuple(shape[-self.ndim :]) == self.point_shape:
            return True, None
        return False, f"`{name}` on {self} must end with shape {self.point_shape}: {tuple(shape)}"

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> _CheckResult:
        if bool(x.isfinite().all()) and bool(self.contains(x, atol + rtol).all()):
            return True, None
        return False, f"`x` is not on {self} with atol={atol}, rtol={rtol}"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> _CheckResult:
        error = (self.proju(x, u) - u).abs().flatten(-self.ndim).amax(-1)
        if bool((error <= atol + rtol * u.abs().flatten(-self.ndim).amax(-1)).all()):
            return True, None
        return False, f"`u` is not tangent to {self} at `x` with atol={atol}, rtol={rtol}"

    def _batch_shape(self, x: Tensor) -> tuple[int, ...]:
        return x.shape[: x.ndim - self.ndim]

    def _batch_shape_of_size(self, size: tuple[Any, ...]) -> tuple[int, ...]:
        """Check that a geoopt `size` ends with `point_shape`, and return the axes before that."""
        shape = tuple(geoopt.utils.size2shape(*size)) or self.point_shape
        self._assert_check_shape(shape, "size")
        return shape[: -self.ndim]

    def _unit_coordinates(self, x: Tensor) -> Tensor:
        """Return the rows of the identity on a new leading axis, to broadcast against `x`."""
        return eye(self.dim, x).reshape(self.dim, *(1,) * (x.ndim - self.ndim), self.dim)

    def _apply_keepdim(self, scalars: Tensor, keepdim: bool) -> Tensor:
        return scalars.reshape(*scalars.shape, *(1,) * self.ndim) if keepdim else scalars


def _directional_derivative(function: Any, at: Tensor, along: Tensor) -> Tensor:
    # Forward mode refuses tensors whose elements share memory.
    return torch.func.jvp(function, (at.contiguous(),), (along.contiguous(),))[1]


def random_points(manifold: Manifold, batch: tuple[int, ...], **options: Any) -> Tensor:
    """Draw points `(*batch, *point_shape)` as a plain tensor, to be part of a larger point."""
    return Manifold.random(manifold, *batch, *manifold.point_shape, **options).as_subclass(Tensor)


def checked_size(value: int, minimum: int, what: str) -> int:
    """Return `value` as an `int` of at least `minimum`, or raise a ValueError that names `what`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < minimum:
        raise ValueError(f"{what} must be an integer of at least {minimum}, got {value!r}")
    return operator.index(value)
