"""Coordinates for a manifold known only through `expmap`, `logmap`, `inner` and `proju`."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_riukf._core.devices import cache_device_copies
from torch_riukf._core.tensor import choose, constant, eye, pad_right, surely_all
from torch_riukf.manifolds.base import Manifold
from torch_riukf.manifolds.numerics.vectors import dot


class Derived(Manifold):
    """A user's `geoopt.Manifold`, with a frame by Gram–Schmidt and transport by the pole ladder.

    Textbook formulas are 0/0 at distance zero, so the maps are never called there.
    """

    def __init__(self, source: geoopt.Manifold, point_shape: tuple[int, ...]) -> None:
        super().__init__()
        self.source = source
        self.point_shape = point_shape
        self._point: tuple[float, ...] | None = None
        try:
            point, self.dim = find_point(source, point_shape)
            # Plain numbers, which any tracer or compiler takes as a constant.
            self._point = tuple(point.flatten().tolist())
        except ValueError:
            # Only a last resort, since a class may well call the size of its points `dim`.
            if not isinstance(getattr(source, "dim", None), int):
                raise
            self.dim = source.dim
        self.injectivity_radius = float(getattr(source, "injectivity_radius", math.inf))

    def extra_repr(self) -> str:
        return f"{type(self.source).__name__}, {self.point_shape}"

    def plus(self, x: Tensor, c: Tensor) -> Tensor:
        return self._exp(x, self._frame(x), c)

    def minus(self, y: Tensor, x: Tensor) -> Tensor:
        frame, eps = self._frame(x), torch.finfo(x.dtype).eps
        # A point too near x is measured a short way to either side of it, and the two averaged.
        offset = eps**0.25 * min(self.injectivity_radius, 1.0) * eye(self.dim, x)[0]
        ahead = (self._exp(x, frame, offset) - x).detach()
        near = self._max_abs(y - x) < 8 * eps**0.25 * self._max_abs(ahead)
        if surely_all(~near):
            return self._log(x, frame, y)
        behind = (self._exp(x, frame, -offset) - x).detach()
        logs = [self._log(x, frame, choose(near, y + shift, y)) for shift in (ahead, behind)]
        return 0.5 * (logs[0] + logs[1])

    def to_coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return self._coordinates(x, self._frame(x), u)

    def from_coordinates(self, x: Tensor, c: Tensor) -> Tensor:
        return self._vector(self._frame(x), c)

    def projx(self, x: Tensor) -> Tensor:
        try:
            projected = self._call_source("projx", x)
        except NotImplementedError:
            return x
        return projected if isinstance(projected, Tensor) else x

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._call_source("proju", x, u)

    def contains(self, x: Tensor, tolerance: float = 1e-3) -> Tensor:
        is_fixed_point = self._max_abs(self.projx(x) - x) <= tolerance * self._max_abs(x).clamp_min(
            1
        )
        return is_fixed_point & self._frame(x).isfinite().flatten(-2).all(-1)

    def resolution(self, x: Tensor) -> Tensor:
        # What the rounding of each entry of x, on its own, does to the coordinates.
        frame, stacked = self._frame(x)[..., None, :, :], x.unsqueeze(-self.ndim - 1)
        errors = self.proju(stacked, self._axes(x) * stacked)
        spread = self._coordinates(stacked, frame, errors).abs().sum(-2)
        return (1 + spread) * torch.finfo(x.dtype).eps

    def __exercise__(self, like: Tensor) -> list[Any]:
        x = self.origin_like(like)
        u = self.proju(x, 0.01 * x.flip(-1) + 0.01)
        y = self.projx(self._call_source("expmap", x, u))
        return [
            self._call_source("logmap", x, y),
            self._call_source("inner", x, u, u, keepdim=True),
        ]

    def _call_source(self, method: str, *tensors: Tensor, **options: bool) -> Tensor:
        """Call a method of the user's manifold, with the tensors broadcast to one shape."""
        with cache_device_copies(tensors[0]):
            return getattr(self.source, method)(*torch.broadcast_tensors(*tensors), **options)

    def _frame(self, x: Tensor) -> Tensor:
        """Compute an orthonormal frame at `x`, as the flattened rows of `(..., dim, size)`."""
        stacked = x.unsqueeze(-self.ndim - 1)
        spanning = self.proju(stacked, self._axes(x)).flatten(-self.ndim)
        return orthonormalize(spanning, self.dim, lambda a, b: self._inner(stacked, a, b))

    def _axes(self, like: Tensor) -> Tensor:
        return eye(math.prod(self.point_shape), like).unflatten(-1, self.point_shape)

    def _inner(self, x: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """Evaluate the metric on flattened vectors, `(..., 1)`."""
        shaped = [vector.unflatten(-1, self.point_shape) for vector in (a, b)]
        inner = self._call_source("inner", x, *shaped, keepdim=True)
        # An elementwise manifold gives one value for each entry.
        return (
            pad_right(inner, max(x.ndim, *[each.ndim for each in shaped]))
            .flatten(-self.ndim)
            .sum(-1, keepdim=True)
        )

    def _vector(self, frame: Tensor, c: Tensor) -> Tensor:
        """Convert the coordinates `c` in `frame` to a tangent vector."""
        return (frame * c[..., None]).sum(-2).unflatten(-1, self.point_shape)

    def _coordinates(self, x: Tensor, frame: Tensor, u: Tensor) -> Tensor:
        """Convert the tangent vector `u` to coordinates in `frame`."""
        flat = u.flatten(-self.ndim)[..., None, :]
        return self._inner(x.unsqueeze(-self.ndim - 1), frame, flat)[..., 0]

    def _exp(self, x: Tensor, frame: Tensor, c: Tensor) -> Tensor:
        """Compute x ⊕ c with the user's `expmap`, which is never given a step of zero."""
        min_length = torch.finfo(c.dtype).eps / 16
        c = c + (dot(c, c) < (min_length / 2) ** 2) * (min_length * eye(self.dim, c)[0])
        # Projecting keeps rounding errors from piling up over a long track.
        return self.projx(self._call_source("expmap", x, self._vector(frame, c)))

    def _log(self, x: Tensor, frame: Tensor, y: Tensor) -> Tensor:
        return self._coordinates(x, frame, self._call_source("logmap", x, y))

    def _max_abs(self, u: Tensor) -> Tensor:
        return u.abs().flatten(-self.ndim).amax(-1)

    def origin_like(self, like: Tensor) -> Tensor:
        if self._point is None:
            return super().origin_like(like)
        # The manifold may have parameters, and have moved since the point was found.
        return self.projx(constant(self._point, like).reshape(self.point_shape).clone()).detach()


def orthonormalize(vectors: Tensor, rank: int, inner: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Compute `rank` orthonormal rows that span the rows of `vectors`, by Gram–Schmidt.

    If there are more rows than `rank`, the longest is taken first. The lengths get irregular
    weights, so that the choice does not flip at the symmetric points where users often start.
    """
    count, rows = vectors.shape[-2], []
    tie_breakers = constant(
        tuple((1 / (1 + math.sqrt(0.7 * i / count)),) for i in range(count)), vectors
    )
    for index in range(rank):
        if rank == count:
            row = vectors[..., index : index + 1, :]
        else:
            scores = tie_breakers * inner(vectors, vectors)
            best = scores == scores.amax(-2, keepdim=True)
            row = (vectors * (best & (best.cumsum(-2) == 1))).sum(-2, keepdim=True)
        row = row * inner(row, row).rsqrt()
        vectors = vectors - inner(row, vectors) * row
        rows.append(row)
    return torch.cat(rows, -2)


def find_point(manifold: geoopt.Manifold, shape: tuple[int, ...]) -> tuple[Tensor, int]:
    """Find a point of `manifold`, and the rank of `proju` there, which is the dimension."""
    failure = None
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        for x in _candidate_points(manifold, shape):
            axes = torch.eye(x.numel()).to(x).unflatten(-1, shape)
            try:
                projector = manifold.proju(x.expand_as(axes), axes).flatten(1).double()
            except (RuntimeError, IndexError) as error:
                failure = error
                continue
            # Only at a point of the manifold is `proju` a projection.
            if torch.allclose(projector @ projector, projector, atol=1e-4):
                return x.as_subclass(Tensor), round(projector.trace().item())
    raise ValueError(
        f"found no point of shape {shape} on {type(manifold).__name__} at which `proju` is a "
        "projection; give the class a `projx`, `random` or `origin`, or an integer `dim`"
    ) from failure


def _candidate_points(manifold: geoopt.Manifold, shape: tuple[int, ...]) -> Iterator[Tensor]:
    """Yield tensors that may be points of `manifold`, the most likely first."""
    for dtype in (manifold.dtype,) if manifold.dtype else (torch.float64, torch.float32):
        noise = 0.1 * torch.rand(shape, dtype=dtype, device=manifold.device)
        identity = torch.eye(math.prod(shape[:-1]), shape[-1]).to(noise).reshape(shape)
        for guess in (0.5 * identity + noise, None):
            with contextlib.suppress(NotImplementedError, RuntimeError, TypeError, ValueError):
                x = manifold.origin(*shape) if guess is None else manifold.projx(guess)
                if isinstance(x, Tensor) and x.shape == shape:
                    yield x.to(noise)
        yield identity
