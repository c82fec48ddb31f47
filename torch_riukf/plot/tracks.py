"""Plots of a track with its uncertainty, in the plane and on the sphere."""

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

_SPHERE = Sphere(2)
_TRUTH_STYLE: dict[str, Any] = {
    "color": "0.15",
    "linewidth": 1,
    "linestyle": (0, (4, 2)),
    "zorder": 3,
}
_MEASUREMENT_STYLE: dict[str, Any] = {
    "color": "0.55",
    "marker": ".",
    "markersize": 3,
    "linestyle": "",
}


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
    """Plot the path of the mean from above, with ellipses of `sigmas` σ along it.

    Args:
        truth: `(T, *point_shape)` states, with NaN where they are not known.
        position: where a state is: a function from points to `(..., 2)`, or the name of a factor
            of a `Product`. By default the x and y of a pose, or a vector's first two entries.
        measurements: `(T, 2)` positions, drawn as dots.
        ellipses: how many, evenly spaced in time.
    """
    space, beliefs = common.as_single_track(manifold, estimate)
    locate = _make_locator(space, position, "position", 2, _default_position)
    with_ellipse = beliefs[common.evenly_spaced_indices(len(beliefs.mean), ellipses)]
    centers = locate(with_ellipse.mean)
    outlines = centers[:, None] + sigmas * _ellipse_outlines(
        space, with_ellipse, lambda x: locate(x) - centers
    )
    path = locate(beliefs.mean)
    true_path = None if truth is None else locate(common.as_time_series(space, truth, "truth"))

    ax = ax or common.new_axes((6.5, 6))[0, 0]
    _draw_track(
        ax,
        _TrackCurves(path, outlines, true_path, _as_measurements(measurements, 2)),
        label,
        sigmas,
    )
    ax.set(xlabel=ax.get_xlabel() or "x", ylabel=ax.get_ylabel() or "y")
    ax.set_aspect("equal", adjustable="datalim")
    common.style_axes(ax)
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
    """Plot the path of the mean on a globe, with ellipses of `sigmas` σ. The far side is faint.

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
    space, beliefs = common.as_single_track(manifold, estimate)
    locate = _make_locator(space, direction, "direction", 3, lambda _, x: x)
    path = locate(beliefs.mean)
    check_on_manifold(_SPHERE, path, "the direction")
    with_ellipse = beliefs[common.evenly_spaced_indices(len(path), ellipses)]
    centers = locate(with_ellipse.mean)
    steps = sigmas * _ellipse_outlines(
        space, with_ellipse, lambda x: _SPHERE.minus(locate(x), centers)
    )
    true_path = None if truth is None else locate(common.as_time_series(space, truth, "truth"))
    curves = _TrackCurves(
        path, _SPHERE.plus(centers[:, None], steps), true_path, _as_measurements(measurements, 3)
    )

    ax = ax or common.new_axes((6.5, 6.5))[0, 0]
    if ax.name != "rectilinear":
        raise ValueError(f"sphere draws its own globe on plain axes, got {ax.name!r} ones")
    globe = next((patch for patch in ax.patches if isinstance(patch, _Globe)), None)
    if globe is None:
        globe = _Globe(ax, _best_view(path) if view is None else common.as_double(view, "view"))
    elif view is not None:
        raise ValueError("these axes have their globe already; give view= with the first track")
    _draw_track(
        ax, curves.projected(globe.project_near), label, sigmas, curves.projected(globe.project_far)
    )
    globe.zoom_to(ax, torch.cat([part.reshape(-1, 3) for part in curves if part is not None]))
    return ax


class _TrackCurves(NamedTuple):
    """The points to draw for one track: its path, ellipses, truth and measurements."""

    path: Tensor
    outlines: Tensor
    truth: Tensor | None
    measurements: Tensor | None

    def projected(self, project: Callable[[Tensor], Tensor]) -> "_TrackCurves":
        """Apply `project` to all the points."""
        truth, measurements = (None if part is None else project(part) for part in self[2:])
        return _TrackCurves(project(self.path), project(self.outlines), truth, measurements)


class _Globe(Circle):
    """The outline of the sphere, which also stores the direction and the extent of the view."""

    def __init__(self, ax: Axes, view: Tensor) -> None:
        super().__init__((0, 0), 1, facecolor="0.985", edgecolor="0.6", zorder=0)
        if view.shape != (3,) or not 0 < view.norm() < math.inf:
            raise ValueError(f"view must be a direction (3,), got {view.tolist()}")
        toward = _SPHERE.projx(view)
        longitude = math.atan2(toward[1], toward[0])
        right = toward.new_tensor([-math.sin(longitude), math.cos(longitude), 0.0])
        self.camera = torch.stack([right, torch.linalg.cross(toward, right), toward], -1)
        self.extent = 0.0
        ax.add_patch(self)
        ax.set_aspect("equal")
        ax.set_axis_off()
        ax.plot(*self.project_near(_graticule()).T.numpy(), color="0.85", linewidth=0.6, zorder=0.5)

    def project_near(self, points: Tensor) -> Tensor:
        """Project `points` onto the page, with NaN for those on the far side."""
        in_camera = points @ self.camera
        return in_camera[..., :2].masked_fill(in_camera[..., 2:] < 0, math.nan)

    def project_far(self, points: Tensor) -> Tensor:
        """Project `points` onto the page, with NaN for those on the near side."""
        return -self.project_near(-points)

    def zoom_to(self, ax: Axes, points: Tensor) -> None:
        """Zoom in as far as keeps `points`, and all that was drawn before, in view."""
        in_camera = (points @ self.camera).nan_to_num()
        extent = (
            1.0 if bool((in_camera[:, 2] < 0).any()) else 1.15 * in_camera[:, :2].abs().max().item()
        )
        self.extent = max(self.extent, extent if 0 < extent < 0.7 else 1.03)
        ax.set(xlim=(-self.extent, self.extent), ylim=(-self.extent, self.extent))


def _best_view(path: Tensor) -> Tensor:
    """Choose the direction from which to view a path on the sphere.

    A compact path is seen from above. One that circles the globe would then lie on the rim, so its
    view is tilted.
    """
    path = path[path.isfinite().all(-1)]
    if len(path) == 0:
        return path.new_ones(3)
    center = path.mean(0)
    if center.norm() > 0.7:
        return center
    axis = torch.linalg.eigh(path.T.cov()).eigenvectors[:, 0]
    return path[len(path) // 2] + 0.9 * (axis if axis @ center >= 0 else -axis)


def _graticule() -> Tensor:
    """Return meridians and parallels 15° apart, as one line with NaN between them."""
    fine = torch.cat([torch.linspace(0, math.tau, 361), torch.tensor([math.nan])]).double()
    coarse, fine = torch.meshgrid(torch.arange(12.0).double() * math.pi / 12, fine, indexing="ij")
    azimuth, polar = torch.cat([coarse, fine]).flatten(), torch.cat([fine, coarse]).flatten()
    return torch.stack([polar.sin() * azimuth.cos(), polar.sin() * azimuth.sin(), polar.cos()], -1)


def _draw_track(
    ax: Axes, near: _TrackCurves, label: str, sigmas: float, far: _TrackCurves | None = None
) -> None:
    """Draw a track's curves and the legend. The curves of the `far` side are faint."""
    first = not any(isinstance(drawn, PolyCollection) for drawn in ax.collections)
    (line,) = ax.plot(*near.path.T.numpy(), linewidth=1.5, label=label, zorder=2.5)
    color = line.get_color()
    ax.plot(*near.path[:1].T.numpy(), "o", color=color, markersize=5, zorder=4)
    fully_visible = near.outlines.isfinite().flatten(1).all(1)
    name = f"{sigmas:g}σ" if first and len(near.outlines) else None
    shapes = list(near.outlines[fully_visible].numpy())
    ax.add_collection(PolyCollection(shapes, facecolor=color, alpha=0.13, label=name))
    for side, alpha in [(near, 1.0)] + ([] if far is None else [(far, 0.25)]):
        if side is far:
            ax.plot(*side.path.T.numpy(), color=color, linewidth=1.5, alpha=alpha)
        ax.plot(
            *side.outlines.permute(2, 1, 0).numpy(), color=color, linewidth=0.6, alpha=0.6 * alpha
        )
        for points, text, style in (
            (side.truth, "truth", _TRUTH_STYLE),
            (side.measurements, "measured", _MEASUREMENT_STYLE),
        ):
            if points is not None:
                ax.plot(
                    *points.T.numpy(), alpha=alpha, label=None if side is far else text, **style
                )
    common.add_legend(ax)


def _ellipse_outlines(
    space: Manifold, beliefs: Belief, offset: Callable[[Tensor], Tensor]
) -> Tensor:
    """Compute the 1σ ellipse of the two-dimensional `offset` of each belief, `(T, points, 2)`."""
    columns = 1e-3 * beliefs.scale_tril.permute(2, 0, 1)
    ahead, behind = (offset(space.plus(beliefs.mean, step)) for step in (columns, -columns))
    root = ((ahead - behind) / 2e-3).permute(1, 2, 0)
    angle = torch.linspace(0, math.tau, 65, dtype=torch.float64)
    return torch.stack([angle.cos(), angle.sin()], -1) @ cholesky(root @ root.mT).mT


def _make_locator(
    space: Manifold,
    choice: Locator,
    name: str,
    size: int,
    default: Callable[[Manifold, Tensor], Tensor],
) -> Callable[[Tensor], Tensor]:
    """Build the function from states to `(..., size)` that the user's `choice` describes."""
    factors = space.factors if isinstance(space, Product) else {}
    if isinstance(choice, str) and choice not in factors:
        raise ValueError(f"{space} has no factor {choice!r}; its names are {list(factors)}")

    def locate(x: Tensor) -> Tensor:
        if callable(choice):
            location = choice(x)
        elif choice is None:
            location = default(space, x)
        else:
            assert isinstance(space, Product)
            location = default(factors[choice], space.unpack(x)[choice])
        if location.shape != (*x.shape[: -space.ndim], size):
            raise ValueError(
                f"say where a point of {space} is drawn: {name}= takes the name of a factor, or "
                f"a function from points to (..., {size})"
            )
        return location.detach()

    return locate


def _default_position(space: Manifold, x: Tensor) -> Tensor:
    """Return the x and y of a pose, or a vector's first two entries. Other points give none."""
    if isinstance(space, SE2):
        return x[..., 1:]
    if isinstance(space, SE3 | SE23):
        return x[..., -3:-1]
    return x[..., :2] if space.flat or space.point_shape == (2,) else x[..., :0]


def _as_measurements(measurements: Any, size: int) -> Tensor | None:
    """Validate the measurements to draw, and convert them to `(T, size)`."""
    if measurements is None:
        return None
    measurements = common.as_double(measurements, "measurements")
    if measurements.shape[-1:] != (size,):
        raise ValueError(f"measurements must be (T, {size}), got {tuple(measurements.shape)}")
    return measurements.reshape(-1, size)
