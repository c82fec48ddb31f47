"""Uniform access to the models and settings of a `RiUKFCell`, or of a cell made of several."""

from collections.abc import Callable
from typing import Any, Protocol

from torch import Tensor, nn

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.model import Process, Sensor, model_space
from torch_riukf.filtering.sensor_names import UNNAMED_SENSOR
from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.manifolds import Manifold
from torch_riukf.sigma import SigmaSet


class CellSettings(Protocol):
    """The settings of a `RiUKFCell`."""

    process: Process
    sensor: Any
    sigma: SigmaSet
    square_root: bool | None
    redraw: bool
    mean_iterations: int | None
    memory: Callable[..., Tensor] | None


class CompositeCell:
    """A cell that is made of `cells`, which share a state manifold and their sensors' names."""

    cells: Any

    def __compose__(self, systems: list[SystemSpec]) -> SystemSpec:
        """Combine the systems of the member cells into one."""
        raise NotImplementedError


AnyCell = nn.Module  # has `CellSettings`, or is a `CompositeCell`


def member_cells(cell: Any) -> list[CellSettings]:
    """Return the cells of a composite cell, or else a list of the cell itself."""
    return list(cell.cells) if isinstance(cell, CompositeCell) else [cell]


def sensors_of(cell: AnyCell, member: int = 0) -> dict[str, Sensor]:
    """Return the sensors of a cell by name. For a composite cell, they are those of `member`."""
    sensor = member_cells(cell)[member].sensor
    return {UNNAMED_SENSOR: sensor} if isinstance(sensor, Sensor) else dict(sensor.items())


def has_memory(cell: AnyCell) -> bool:
    return any(member.memory is not None for member in member_cells(cell))


def state_space(cell: AnyCell, belief: Belief) -> Manifold:
    """Check that `belief` is a `Belief` whose mean fits the cell, and return the state manifold."""
    if not isinstance(belief, Belief):
        raise ValueError(
            f"expected a Belief, such as a track's .final, got {type(belief).__name__}"
        )
    return model_space(member_cells(cell)[0].process, belief.mean, "the belief's mean")
