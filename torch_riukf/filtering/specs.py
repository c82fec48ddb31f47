"""The validated settings of a cell and its models, in the form that the algorithm reads.

`validation/build_system.py` builds them for each call.
"""

from typing import Any, NamedTuple, Protocol

from torch_riukf.filtering.model import ModelBase
from torch_riukf.filtering.user_calls import MemoryCalls, ModelCalls
from torch_riukf.manifolds import Manifold
from torch_riukf.sigma import SigmaSet
from torch_riukf.unscented.covariance_forms import Covariance

MAX_KERNEL_STATE, MAX_KERNEL_WIDTH = 40, 64  # coordinates of a state and of a measurement


class ModelSpec(NamedTuple):
    """A process or a sensor, with the settings of its unscented transform."""

    calls: ModelCalls
    source: Manifold  # of the state
    target: Manifold  # of the function's output
    sigma: SigmaSet
    mean_iterations: int | None
    centered: bool  # whether the first sigma point is the mean
    additive: bool
    augmented: bool  # whether additive noise also goes through the augmented transform
    is_identity: bool
    has_constant_noise: bool
    has_diagonal_noise: bool = False  # whether that constant is a matrix with only a diagonal

    @property
    def is_plain_additive(self) -> bool:
        """Whether a function gets sigma points of the state alone, and noise is added afterwards.

        Only such a sensor can reuse the sigma points of the prediction.
        """
        return self.additive and not self.augmented and not self.is_identity


class SensorSpec(NamedTuple):
    """A sensor's model, with the options of `Sensor` for its correction."""

    model: ModelSpec
    gate: float | None
    tails: float | None
    iterations: int
    recovery: float | None
    reports_covariance: bool = True  # whether anything reads that of the innovation

    @property
    def transform(self) -> ModelSpec:
        return self.model


class CompositeStep(Protocol):
    """A step that combines the steps of several `systems`, as the IMM filter does.

    `start` prepares the first state, and `CellStep` delegates to `step`.
    """

    @property
    def systems(self) -> tuple["SystemSpec", ...]: ...
    def start(self, state: Any) -> Any: ...
    def step(self, state: Any, sample: Any, predicts: bool, corrects: bool) -> Any: ...


class SystemSpec(NamedTuple):
    """A cell's settings, its process, and the sensors that have measurements, in their order."""

    process: ModelSpec
    sensors: dict[str, SensorSpec]
    form: type[Covariance]
    redraw: bool
    memory: MemoryCalls | None
    composition: CompositeStep | None = None  # set for a cell that is made of cells

    @property
    def members(self) -> tuple["SystemSpec", ...]:
        """The systems of a composite cell's members, or else this system alone."""
        return (self,) if self.composition is None else self.composition.systems

    @property
    def models(self) -> list[ModelBase]:
        """The `Process` and `Sensor` modules of all members."""
        groups = [(m.process, *[s.model for s in m.sensors.values()]) for m in self.members]
        return [spec.calls.owner for group in groups for spec in group]

    @property
    def space(self) -> Manifold:
        """The manifold of the state."""
        return self.process.source

    @property
    def has_large_matrices(self) -> bool:
        """Whether BLAS is about as fast as a kernel, which would take minutes to build."""
        widths = [sensor.model.target.dim for sensor in self.sensors.values()]
        return self.space.dim > MAX_KERNEL_STATE or max(widths, default=0) > MAX_KERNEL_WIDTH

    def without_innovation_covariances(self) -> "SystemSpec":
        """Return the system for a caller that does not read them, unless the system itself does."""
        if self.memory is not None or self.composition is not None:
            return self
        sensors = {k: each._replace(reports_covariance=False) for k, each in self.sensors.items()}
        return self._replace(sensors=sensors)

    @property
    def gated_sensors(self) -> list[str]:
        """The names of the sensors that have a gate."""
        return [name for name, sensor in self.sensors.items() if sensor.gate is not None]
