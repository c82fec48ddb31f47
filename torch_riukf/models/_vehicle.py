"""What the satellite, the planar robot and inertial navigation share."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf._tensor import as_tensor, eye, matmul
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.model import Sensor
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.checks import space_of


def per_axis(value: Any, size: int, name: str) -> Tensor:
    """Standard deviations `(size,)` in float64, from one for all axes or one for each."""
    values = as_tensor(value, name).double()
    if values.shape not in ((), (size,)) or not bool((values.isfinite() & (values >= 0)).all()):
        count = "a number" if size == 1 else f"one number or {size}"
        raise ValueError(f"{name} must be {count}, finite and not negative, got {value}")
    return values.detach().expand(size).clone()


def places(value: Any, size: int, name: str, many: bool = False) -> Tensor:
    """A vector `(size,)`, or `many` of them `(count, size)`, in float64."""
    points = as_tensor(value, name).double()
    fits = points.ndim == 1 + many and points.shape[-1] == size and len(points) > 0
    if not fits or not bool(points.isfinite().all()):
        shape = f"(count, {size})" if many else f"({size},)"
        raise ValueError(f"{name} must be finite and of shape {shape}, got {points.tolist()}")
    return points.detach().clone()


def read(u: Any, key: str, size: int, x: Tensor) -> Tensor:
    """The input `u[key]`, which has the leading axes of `x` and then `size`."""
    if not isinstance(u, Mapping) or key not in u:
        found = list(u) if isinstance(u, Mapping) else type(u).__name__
        raise ValueError(f"this model needs a dict of inputs with the key {key!r}, got {found}")
    own = tuple(u[key].shape[x.ndim - 1 :])
    if own != (size,):
        raise ValueError(
            f"the input {key!r} must be (T, *batch, {size}), but after those axes it has {own}"
        )
    return u[key]


def sensors(
    kinds: Mapping[str, tuple[Manifold, Any, Any]],
    own: Mapping[str, Sensor] | None,
    **options: Any,
) -> dict[str, Sensor]:
    """A sensor for each (manifold, h, standard deviation) that has one, then the user's `own`."""
    made = {
        name: Sensor(space, h, per_axis(std, space.dim, f"{name}_noise").square().diag(), **options)
        for name, (space, h, std) in kinds.items()
        if std is not None
    }
    if taken := sorted(set(made) & set(own or {})):
        raise ValueError(f"sensors has the names {taken}, which the model uses already")
    return {**made, **(own or {})}


def recoordinated(matrix: Tensor, x: Tensor, source: Manifold, target: Manifold) -> Tensor:
    """A covariance at `x`, from the coordinates of `source` to those of `target`."""
    x = x.unsqueeze(-2)
    rows = target.to_coordinates(x, source.from_coordinates(x, eye(source.dim, x)))
    return matmul(matmul(rows.mT, matrix), rows)


def independent(mean: Any, std: Tensor, source: Manifold, target: Manifold) -> Belief:
    """The belief on `target` whose errors are independent in the coordinates of `source`."""
    _, mean = space_of(target, mean, "the mean")
    matrix = recoordinated(torch.diag(std.square()).to(mean), mean, source, target)
    return Belief(mean, (matrix + matrix.mT) / 2, manifold=target)


class RandomWalk(nn.Module):
    """Noise whose variance is `density`² · dt, so that the sample rate does not matter."""

    density: Tensor

    def __init__(self, density: Tensor) -> None:
        super().__init__()
        self.register_buffer("density", density)

    def forward(self, x: Tensor, u: Any) -> Tensor:
        return torch.diag_embed(self.density.to(x).square() * read(u, "dt", 1, x))


class Sighting(nn.Module):
    """The measurement function `see(x, points)` of fixed `points`, which move with the module."""

    points: Tensor

    def __init__(self, see: Any, points: Tensor) -> None:
        super().__init__()
        self.see = see
        self.register_buffer("points", points)

    def forward(self, x: Tensor, u: Any) -> Tensor:
        return self.see(x, self.points.to(x))
