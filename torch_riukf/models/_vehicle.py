"""What the satellite, the planar robot and inertial navigation share."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeGuard

from torch import Tensor, nn

from torch_riukf._core.tensor import eye, matmul
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.manifolds import Manifold
from torch_riukf.models._arguments import hold, is_learned
from torch_riukf.models._noise import Level, RandomWalk
from torch_riukf.unscented.checks import space_of


class Kind(NamedTuple):
    """A sensor that a model offers. It is there if it has `noise`."""

    space: Manifold
    h: Callable[..., Tensor] | None
    noise: Any
    size: int | None = None  # the axes that `noise` speaks of, if they repeat over the space
    scale: float = 1.0
    label: str | None = None  # what messages call `noise`


class Vehicle(RiUKFCell):
    """A cell with the sensors of `kinds`, then the user's `own`.

    An option of `Sensor` goes to each of `kinds`, or as a dict to those that it names. The other
    options go to `RiUKFCell`.
    """

    def __init__(
        self,
        process: Process,
        kinds: Mapping[str, Kind],
        own: Mapping[str, Sensor] | None,
        **options: Any,
    ) -> None:
        kinds = {name: kind for name, kind in kinds.items() if kind.noise is not None}
        if taken := sorted(set(kinds) & set(own or {})):
            raise ValueError(f"sensors has the names {taken}, which the model uses already")
        of_sensor, of_cell = (inspect.signature(each).parameters for each in (Sensor, RiUKFCell))
        settings: dict[str, dict[str, Any]] = {name: {} for name in kinds}
        for key, value in list(options.items()):
            if key not in of_sensor or (key in of_cell and not isinstance(value, Mapping)):
                continue
            by_name = value if isinstance(value, Mapping) else dict.fromkeys(kinds, value)
            if unknown := [name for name in by_name if name not in kinds]:
                raise ValueError(f"{key} names {unknown}, but the model made {list(kinds)}")
            for name, each in by_name.items():
                settings[name][key] = each
            del options[key]
        made = {name: _sensor(name, kind, **settings[name]) for name, kind in kinds.items()}
        super().__init__(process, {**made, **(own or {})}, **options)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """Let noise that is learned start from a state dict in which it was fixed."""
        for name, sensor in self.sensor.items():
            path = f"{prefix}sensor.{name}."
            if _learns(sensor.noise) and f"{path}noise_covariance" in state:
                deviations = state.pop(f"{path}noise_covariance").diagonal().sqrt()
                state[f"{path}noise_function.std"] = sensor.noise.std_from(deviations)
        walk, path = self.process.noise, f"{prefix}process.noise_function."
        if isinstance(walk, RandomWalk) and f"{path}density" in state:
            stored = dict(zip(walk.names, state[f"{path}density"].split(walk.sizes), strict=True))
            for name, level in walk.varying.items():
                if _learns(level):
                    state.setdefault(f"{path}varying.{name}.std", level.std_from(stored[name]))
        super()._load_from_state_dict(state, prefix, *rest)


def _learns(noise: Any) -> TypeGuard[Level]:
    return isinstance(noise, Level) and noise.source is None and is_learned(noise.std)


def _sensor(name: str, kind: Kind, **options: Any) -> Sensor:
    size = kind.size or kind.space.dim
    label = kind.label or f"{name}_noise"
    level = Level(kind.noise, size, label, kind.space.dim // size, kind.scale)
    noise = level.deviations().square().diag() if level.is_fixed else level
    h = kind.h if options.get("additive", True) else _WithNoise(kind.space, kind.h)
    return Sensor(kind.space, h, noise, **options)


class _WithNoise(nn.Module):
    """h(x, u) ⊕ v, for a sensor that draws sigma points for its noise."""

    def __init__(self, space: Manifold, h: Callable[..., Tensor] | None) -> None:
        super().__init__()
        self.space, self.h = space, h

    def forward(self, x: Tensor, u: Any, v: Tensor) -> Tensor:
        return self.space.plus(x if self.h is None else self.h(x, u), v)


def _jacobian(x: Tensor, source: Manifold, target: Manifold) -> Tensor:
    """The matrix from the coordinates of `source` at `x` to those of `target`."""
    x = x.unsqueeze(-2)
    return target.to_coordinates(x, source.from_coordinates(x, eye(source.dim, x))).mT


def recoordinated(matrix: Tensor, x: Tensor, source: Manifold, target: Manifold) -> Tensor:
    """A covariance at `x`, from the coordinates of `source` to those of `target`."""
    jacobian = _jacobian(x, source, target)
    return matmul(matmul(jacobian, matrix), jacobian.mT)


def independent(mean: Any, std: Tensor, source: Manifold, target: Manifold) -> Belief:
    """The belief on `target` whose errors `std` are independent in the coordinates of `source`.

    `source` holds a rotation about the world's axes, and then plain vectors.
    """
    _, mean = space_of(target, mean, "the mean")
    root = _jacobian(mean, source, target) * std.to(mean)[..., None, :]
    if target.needs_square_root:
        # In the world frame a turn moves the vectors, and nothing else mixes: this is triangular.
        return Belief(mean, scale_tril=root.tril(), manifold=target)
    matrix = matmul(root, root.mT)
    return Belief(mean, (matrix + matrix.mT) / 2, manifold=target)


class Sighting(nn.Module):
    """The measurement function `see(x, u, points)` of `points` that move with the module."""

    points: Tensor

    def __init__(self, see: Any, points: Tensor) -> None:
        super().__init__()
        self.see = see
        hold(self, "points", points)

    def forward(self, x: Tensor, u: Any) -> Tensor:
        return self.see(x, u, self.points.to(x))
