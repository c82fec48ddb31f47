"""Tracks with their uncertainty, in the plane and on the sphere."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import geoopt
import torch
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Circle
from torch import Tensor

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.track import Track
from torch_riukf.manifolds import SE2, SE3, SE23, Manifold, Product, Sphere
from torch_riukf.plot import _common as common
from torch_riukf.unscented import cholesky
from torch_riukf.unscented.checks import check_on_manifold

Locator = str | Callable[[Tensor], Tensor] | None

_GLOBE = Sphere(2)
_TRUTH: dict[str, Any] = {"color": "0.15", "linewidth": 1, "linestyle": (0, (4, 2)), "zorder": 3}
_MEASURED: dict[str, Any] = {"color": "0.55", "marker": ".", "markersize": 3, "linestyle": ""}


def plane(
    manifold: geoopt.Manifold,
    estimate: Track | Belief,
    truth: Tensor | None = None,
    *,
    position: Locator = None,
    measurements: Tensor | None = None,
    ellipses: int = 20,
    sigmas: float = 3.0,
    label: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """The path of the mean seen from above, with ellipses of `sigmas` σ along it.

    Args:
        truth: `(T, *point_shape)` states, with NaN where they are not known.
        position: where a state is: a function from points to `(..., 2)`, or the name of a factor
            of a `Product`. By default the x and y of a pose, or a vector's first two entries.
        measurements: `(T, 2)` positions, drawn as dots.
        ellipses: how many, evenly spaced in time.
    """
    space, beliefs = common.one_track(manifold, estimate)
    locate = _locator(space, position, "position", 2, _horizontal)
    marked = beliefs[common.spaced(len(beliefs.mean), ellipses)]
    centers = locate(marked.mean)
    rings = centers[:, None] + sigmas * _ring(space, marked, lambda x: locate(x) - centers)
    path = locate(beliefs.mean)
    true = None if truth is None else locate(common.points_in_time(space, truth, "truth"))

    ax = ax or common.new_axes((6.5, 6))[0, 0]
    _draw(ax, _Picture(path, rings, true, _dots(measurements, 2)), label, sigmas)
    ax.set(xlabel=ax.get_xlabel() or "x", ylabel=ax.get_ylabel() or "y")
    ax.set_aspect("equal", adjustable="datalim")
    common.tidy(ax)
    return ax


def sphere(
    manifold: geoopt.Manifold,
    estimate: Track | Belief,
    truth: Tensor | None = None,
    *,
    direction: Locator = None,
    measurements: Tensor | None = None,
    view: Any = None,
    ellipses: int = 20,
    sigmas: float = 3.0,
    label: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """The path of the mean on a globe, with ellipses of `sigmas` σ. The far side is faint.

    Args:
        direction: where a state is: a function from points to unit vectors `(..., 3)`, such as
            one axis of a rotation, or the name of a factor. By default the state is on S².
        measurements: `(T, 3)` unit vectors, drawn as dots.
        view: the direction `(3,)` that faces the reader; by default the middle of the first
            track on these axes. z is up. A small track is shown from close by.
        truth: `(T, *point_shape)` states, with NaN where they are not known.
        ellipses: how many to draw, evenly spaced in time.
        ax: plain two-dimensional axes.
    """
    space, beliefs = common.one_track(manifold, estimate)
    locate = _locator(space, direction, "direction", 3, lambda _, x: x)
    path = locate(beliefs.mean)
    check_on_manifold(_GLOBE, path, "the direction")
    marked = beliefs[common.spaced(len(path), ellipses)]
    centers = locate(marked.mean)
    steps = sigmas * _ring(space, marked, lambda x: _GLOBE.minus(locate(x), centers))
    true = None if truth is None else locate(common.points_in_time(space, truth, "truth"))
    picture = _Picture(path, _GLOBE.plus(centers[:, None], steps), true, _dots(measurements, 3))

    ax = ax or common.new_axes((6.5, 6.5))[0, 0]
    if ax.name != "rectilinear":
        raise ValueError(f"sphere draws its own globe on plain axes, got {ax.name!r} ones")
    globe = next((patch for patch in ax.patches if isinstance(patch, _Globe)), None)
    if globe is None:
        globe = _Globe(ax, _best_view(path) if view is None else common.as_double(view, "view"))
    elif view is not None:
        raise ValueError("these axes have their globe already; give view= with the first track")
    _draw(ax, picture.seen(globe.near), label, sigmas, picture.seen(globe.far))
    globe.frame(ax, torch.cat([part.reshape(-1, 3) for part in picture if part is not None]))
    return ax


class _Picture(NamedTuple):
    path: Tensor
    rings: Tensor
    truth: Tensor | None
    dots: Tensor | None

    def seen(self, project: Callable[[Tensor], Tensor]) -> "_Picture":
        truth, dots = (None if part is None else project(part) for part in self[2:])
        return _Picture(project(self.path), project(self.rings), truth, dots)


class _Globe(Circle):
    """The sphere's outline, which remembers where it is seen from."""

    def __init__(self, ax: Axes, view: Tensor) -> None:
        super().__init__((0, 0), 1, facecolor="0.985", edgecolor="0.6", zorder=0)
        if view.shape != (3,) or not 0 < view.norm() < math.inf:
            raise ValueError(f"view must be a direction (3,), got {view.tolist()}")
        toward = _GLOBE.projx(view)
        longitude = math.atan2(toward[1], toward[0])
        right = toward.new_tensor([-math.sin(longitude), math.cos(longitude), 0.0])
        self.camera = torch.stack([right, torch.linalg.cross(toward, right), toward], -1)
        self.reach = 0.0
        ax.add_patch(self)
        ax.set_aspect("equal")
        ax.set_axis_off()
        ax.plot(*self.near(_graticule()).T.numpy(), color="0.85", linewidth=0.6, zorder=0.5)

    def near(self, points: Tensor) -> Tensor:
        seen = points @ self.camera
        return seen[..., :2].masked_fill(seen[..., 2:] < 0, math.nan)

    def far(self, points: Tensor) -> Tensor:
        return -self.near(-points)

    def frame(self, ax: Axes, points: Tensor) -> None:
        """Come as close as keeps `points`, and all that was drawn before, in view."""
        seen = (points @ self.camera).nan_to_num()
        reach = 1.0 if bool((seen[:, 2] < 0).any()) else 1.15 * seen[:, :2].abs().max().item()
        self.reach = max(self.reach, reach if 0 < reach < 0.7 else 1.03)
        ax.set(xlim=(-self.reach, self.reach), ylim=(-self.reach, self.reach))


def _best_view(path: Tensor) -> Tensor:
    """From above a compact track. One that rings the globe would lie on the rim, so is tilted."""
    path = path[path.isfinite().all(-1)]
    if len(path) == 0:
        return path.new_ones(3)
    center = path.mean(0)
    if center.norm() > 0.7:
        return center
    axis = torch.linalg.eigh(path.T.cov()).eigenvectors[:, 0]
    return path[len(path) // 2] + 0.9 * (axis if axis @ center >= 0 else -axis)


def _graticule() -> Tensor:
    """Meridians and parallels 15° apart, as one line that NaN breaks."""
    fine = torch.cat([torch.linspace(0, math.tau, 361), torch.tensor([math.nan])]).double()
    coarse, fine = torch.meshgrid(torch.arange(12.0).double() * math.pi / 12, fine, indexing="ij")
    azimuth, polar = torch.cat([coarse, fine]).flatten(), torch.cat([fine, coarse]).flatten()
    return torch.stack([polar.sin() * azimuth.cos(), polar.sin() * azimuth.sin(), polar.cos()], -1)


def _draw(ax: Axes, near: _Picture, label: str, sigmas: float, far: _Picture | None = None) -> None:
    first = not any(isinstance(drawn, PolyCollection) for drawn in ax.collections)
    (line,) = ax.plot(*near.path.T.numpy(), linewidth=1.5, label=label, zorder=2.5)
    color = line.get_color()
    ax.plot(*near.path[:1].T.numpy(), "o", color=color, markersize=5, zorder=4)
    whole = near.rings.isfinite().flatten(1).all(1)
    name = f"{sigmas:g}σ" if first and len(near.rings) else None
    shapes = list(near.rings[whole].numpy())
    ax.add_collection(PolyCollection(shapes, facecolor=color, alpha=0.13, label=name))
    for side, alpha in [(near, 1.0)] + ([] if far is None else [(far, 0.25)]):
        if side is far:
            ax.plot(*side.path.T.numpy(), color=color, linewidth=1.5, alpha=alpha)
        ax.plot(*side.rings.permute(2, 1, 0).numpy(), color=color, linewidth=0.6, alpha=0.6 * alpha)
        for points, text, style in (
            (side.truth, "truth", _TRUTH),
            (side.dots, "measured", _MEASURED),
        ):
            if points is not None:
                ax.plot(
                    *points.T.numpy(), alpha=alpha, label=None if side is far else text, **style
                )
    common.legend(ax)


def _ring(space: Manifold, beliefs: Belief, offset: Callable[[Tensor], Tensor]) -> Tensor:
    """The 1σ ellipse of the two-dimensional `offset` of each belief, `(T, points, 2)`."""
    columns = 1e-3 * beliefs.scale_tril.permute(2, 0, 1)
    ahead, behind = (offset(space.plus(beliefs.mean, step)) for step in (columns, -columns))
    root = ((ahead - behind) / 2e-3).permute(1, 2, 0)
    angle = torch.linspace(0, math.tau, 65, dtype=torch.float64)
    return torch.stack([angle.cos(), angle.sin()], -1) @ cholesky(root @ root.mT).mT


def _locator(
    space: Manifold,
    choice: Locator,
    name: str,
    size: int,
    default: Callable[[Manifold, Tensor], Tensor],
) -> Callable[[Tensor], Tensor]:
    """The function from states to `(..., size)` that `choice` stands for."""
    factors = space.factors if isinstance(space, Product) else {}
    if isinstance(choice, str) and choice not in factors:
        raise ValueError(f"{space} has no factor {choice!r}; its names are {list(factors)}")

    def locate(x: Tensor) -> Tensor:
        if callable(choice):
            found = choice(x)
        elif choice is None:
            found = default(space, x)
        else:
            assert isinstance(space, Product)
            found = default(factors[choice], space.unpack(x)[choice])
        if found.shape != (*x.shape[: -space.ndim], size):
            raise ValueError(
                f"say where a point of {space} is drawn: {name}= takes the name of a factor, or "
                f"a function from points to (..., {size})"
            )
        return found.detach()

    return locate


def _horizontal(space: Manifold, x: Tensor) -> Tensor:
    if isinstance(space, SE2):
        return x[..., 1:]
    if isinstance(space, SE3 | SE23):
        return x[..., -3:-1]
    return x[..., :2] if space.flat or space.point_shape == (2,) else x[..., :0]


def _dots(measurements: Any, size: int) -> Tensor | None:
    if measurements is None:
        return None
    dots = common.as_double(measurements, "measurements")
    if dots.shape[-1:] != (size,):
        raise ValueError(f"measurements must be (T, {size}), got {tuple(dots.shape)}")
    return dots.reshape(-1, size)
