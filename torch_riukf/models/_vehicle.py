"""The base class and helpers of the satellite, the planar robot and inertial navigation."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeGuard

from torch import Tensor, nn

from torch_riukf._core.products import matmul
from torch_riukf._core.tensor import eye
from torch_riukf._moved import keep_old_names
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.manifolds import Manifold
from torch_riukf.models._arguments import is_learned, register_tensor
from torch_riukf.models._noise import NoiseLevel, RandomWalk
from torch_riukf.unscented.checks import as_manifold_and_points


class SensorSpec(NamedTuple):
    """The description of a sensor that a model offers. It is built only if `noise` is given."""

    space: Manifold
    h: Callable[..., Tensor] | None
    noise: Any
    size: int | None = None  # how many axes `noise` describes, if they repeat over the space
    scale: float = 1.0
    label: str | None = None  # what messages call `noise`


class Vehicle(RiUKFCell):
    """A cell with the sensors that `specs` describes, followed by the `user_sensors`.

    An option of `Sensor` goes to each sensor of `specs`, or as a dict to those that it names. The
    other options go to `RiUKFCell`.
    """

    def __init__(
        self,
        process: Process,
        specs: Mapping[str, SensorSpec],
        user_sensors: Mapping[str, Sensor] | None,
        **options: Any,
    ) -> None:
        specs = {name: spec for name, spec in specs.items() if spec.noise is not None}
        if duplicates := sorted(set(specs) & set(user_sensors or {})):
            raise ValueError(f"sensors has the names {duplicates}, which the model uses already")
        sensor_keys, cell_keys = (
            inspect.signature(each).parameters for each in (Sensor, RiUKFCell)
        )
        settings: dict[str, dict[str, Any]] = {name: {} for name in specs}
        for key, value in list(options.items()):
            if key not in sensor_keys or (key in cell_keys and not isinstance(value, Mapping)):
                continue
            by_name = value if isinstance(value, Mapping) else dict.fromkeys(specs, value)
            if unknown := [name for name in by_name if name not in specs]:
                raise ValueError(f"{key} names {unknown}, but the model made {list(specs)}")
            for name, each in by_name.items():
                settings[name][key] = each
            del options[key]
        built = {name: _make_sensor(name, spec, **settings[name]) for name, spec in specs.items()}
        super().__init__(process, {**built, **(user_sensors or {})}, **options)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """Load a state dict, in which noise that is now learned may have been fixed."""
        for name, sensor in self.sensor.items():
            path = f"{prefix}sensor.{name}."
            if _has_learned_std(sensor.noise) and f"{path}noise_covariance" in state:
                stds = state.pop(f"{path}noise_covariance").diagonal().sqrt()
                state[f"{path}noise_function.std"] = sensor.noise.std_argument(stds)
        walk, path = self.process.noise, f"{prefix}process.noise_function."
        if isinstance(walk, RandomWalk) and f"{path}density" in state:
            stored = dict(zip(walk.names, state[f"{path}density"].split(walk.sizes), strict=True))
            for name, level in walk.varying.items():
                if _has_learned_std(level):
                    state.setdefault(f"{path}varying.{name}.std", level.std_argument(stored[name]))
        super()._load_from_state_dict(state, prefix, *rest)


def _has_learned_std(noise: Any) -> TypeGuard[NoiseLevel]:
    return isinstance(noise, NoiseLevel) and noise.source is None and is_learned(noise.std)


def _make_sensor(name: str, spec: SensorSpec, **options: Any) -> Sensor:
    """Build the `Sensor` that `spec` describes. Fixed noise becomes a constant covariance."""
    size = spec.size or spec.space.dim
    label = spec.label or f"{name}_noise"
    level = NoiseLevel(spec.noise, size, label, spec.space.dim // size, spec.scale)
    noise = level.stds().square().diag() if level.is_fixed else level
    h = spec.h if options.get("additive", True) else _WithNoise(spec.space, spec.h)
    return Sensor(spec.space, h, noise, **options)


class _WithNoise(nn.Module):
    """The measurement function h(x, u) ⊕ v, for a sensor that draws sigma points for its noise."""

    def __init__(self, space: Manifold, h: Callable[..., Tensor] | None) -> None:
        super().__init__()
        self.space, self.h = space, h

    def forward(self, x: Tensor, u: Any, v: Tensor) -> Tensor:
        return self.space.plus(x if self.h is None else self.h(x, u), v)


def _coordinate_jacobian(x: Tensor, source: Manifold, target: Manifold) -> Tensor:
    """Compute the matrix from the coordinates of `source` at `x` to those of `target`."""
    x = x.unsqueeze(-2)
    return target.to_coordinates(x, source.from_coordinates(x, eye(source.dim, x))).mT


def change_coordinates(matrix: Tensor, x: Tensor, source: Manifold, target: Manifold) -> Tensor:
    """Convert a covariance at `x` from the coordinates of `source` to those of `target`."""
    jacobian = _coordinate_jacobian(x, source, target)
    return matmul(matmul(jacobian, matrix), jacobian.mT)


def belief_from_std(mean: Any, std: Tensor, source: Manifold, target: Manifold) -> Belief:
    """Build a belief on `target` whose errors `std` are independent in `source`'s coordinates.

    `source` holds a rotation about the world's axes, and then plain vectors.
    """
    _, mean = as_manifold_and_points(target, mean, "the mean")
    root = _coordinate_jacobian(mean, source, target) * std.to(mean)[..., None, :]
    if target.needs_square_root:
        # In the world frame only the rotation couples into the vectors, so the root is triangular.
        return Belief(mean, scale_tril=root.tril(), manifold=target)
    matrix = matmul(root, root.mT)
    return Belief(mean, (matrix + matrix.mT) / 2, manifold=target)


class MeasurementWithPoints(nn.Module):
    """The measurement function `see(x, u, points)`, with `points` as a buffer or a parameter.

    The points, such as landmarks or an antenna, follow the module to its device and dtype.
    """

    points: Tensor

    def __init__(self, see: Any, points: Tensor) -> None:
        super().__init__()
        self.see = see
        register_tensor(self, "points", points)

    def forward(self, x: Tensor, u: Any) -> Tensor:
        return self.see(x, u, self.points.to(x))


keep_old_names(__name__)
