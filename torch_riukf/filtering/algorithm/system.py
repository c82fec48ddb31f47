"""What the mathematics works on, once a call has been checked."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torch_riukf._core.tensor import choose
from torch_riukf.filtering.calls import MemoryCalls, ModelCalls
from torch_riukf.filtering.model import Model
from torch_riukf.manifolds import Manifold
from torch_riukf.sigma import SigmaSet
from torch_riukf.unscented.forms import Covariance
from torch_riukf.unscented.moments import transport_matrix


class Estimate(NamedTuple):
    """A mean `(*batch, *point_shape)`, and a covariance in the coordinates there."""

    mean: Tensor
    covariance: Covariance


class Modes(NamedTuple):
    """What each of several models believes. The tensors lead with `(*batch, modes)`."""

    log_probabilities: Tensor
    mean: Tensor
    matrix: Tensor
    memory: Tensor | None = None


class Transform(NamedTuple):
    """A process or a sensor, and how sigma points go through it."""

    calls: ModelCalls
    source: Manifold
    target: Manifold
    sigma: SigmaSet
    mean_iterations: int | None
    centered: bool  # whether the first sigma point is the mean
    additive: bool
    augmented: bool  # whether additive noise gets sigma points all the same
    is_identity: bool
    has_constant_noise: bool


class Update(NamedTuple):
    """A sensor, with the options of `Sensor`."""

    transform: Transform
    gate: float | None
    tails: float | None
    iterations: int
    recovery: float | None


class Composition(Protocol):
    """How the steps of several `systems` make one. `step` stands in for `CellStep`."""

    @property
    def systems(self) -> tuple["System", ...]: ...
    def start(self, state: Any) -> Any: ...
    def step(self, state: Any, sample: Any, predicts: bool, corrects: bool) -> Any: ...


class System(NamedTuple):
    """A cell's settings, and the sensors that have measurements, in their order."""

    process: Transform
    sensors: dict[str, Update]
    form: type[Covariance]
    redraw: bool
    memory: MemoryCalls | None
    composition: Composition | None = None  # of a cell that is made of cells

    @property
    def members(self) -> tuple["System", ...]:
        return (self,) if self.composition is None else self.composition.systems

    @property
    def models(self) -> list[Model]:
        parts = [(s.process, *[u.transform for u in s.sensors.values()]) for s in self.members]
        return [transform.calls.owner for part in parts for transform in part]

    @property
    def space(self) -> Manifold:
        return self.process.source

    @property
    def gates(self) -> list[str]:
        return [name for name, sensor in self.sensors.items() if sensor.gate is not None]


def move(space: Manifold, mean: Tensor, step: Tensor, covariance: Covariance) -> Estimate:
    """x ⊕ δ, and the covariance carried there: T P Tᵀ (Theorem 2)."""
    moved = space.plus(mean, step)
    if not space.flat:
        covariance = covariance.mapped(transport_matrix(space, mean, moved, step))
    return Estimate(moved, covariance.compact())


def select(condition: Tensor, chosen: Estimate, otherwise: Estimate) -> Estimate:
    """`chosen` for the filters where `condition` holds. Both covariances are compact."""
    matrix = choose(condition, chosen.covariance.matrix, otherwise.covariance.matrix)
    return Estimate(choose(condition, chosen.mean, otherwise.mean), type(chosen.covariance)(matrix))
