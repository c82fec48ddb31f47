"""Building the `SystemSpec` that the algorithm reads from the settings of a cell."""

from torch import Tensor

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.model import (
    ModelBase,
    Sensor,
    function_of,
    has_diagonal_matrix,
    model_space,
)
from torch_riukf.filtering.specs import ModelSpec, SensorSpec, SystemSpec
from torch_riukf.filtering.user_calls import MemoryCalls, ModelCalls
from torch_riukf.filtering.validation.cells import (
    AnyCell,
    CompositeCell,
    member_cells,
    sensors_of,
    state_space,
)
from torch_riukf.filtering.validation.measurements import SensorMeasurement
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.comparison import same_geometry
from torch_riukf.unscented.covariance_forms import DenseCovariance, SqrtCovariance


def build_system(
    cell: AnyCell, belief: Belief, measurements: dict[str, SensorMeasurement]
) -> SystemSpec:
    """Build the spec of a cell for one call. It holds only the sensors in `measurements`."""
    state_space(cell, belief)
    systems = [
        _build_member_system(cell, k, belief, measurements) for k in range(len(member_cells(cell)))
    ]
    return cell.__compose__(systems) if isinstance(cell, CompositeCell) else systems[0]


def _build_member_system(
    parent: AnyCell, index: int, belief: Belief, given: dict[str, SensorMeasurement]
) -> SystemSpec:
    """Build the spec of member `index` of `parent`, and choose the form of its covariance."""
    cell, cell_sensors = member_cells(parent)[index], sensors_of(parent, index)
    space = model_space(cell.process, belief.mean, "the belief's mean")

    def model_spec(model: ModelBase, target: Manifold) -> ModelSpec:
        is_constant = model.noise_covariance is not None
        return ModelSpec(
            ModelCalls(model, space.ndim, target),
            space,
            target,
            model.sigma or cell.sigma,
            cell.mean_iterations,
            centered=not target.flat or not cell.redraw,
            additive=model.additive,
            augmented=model.augmented and (is_constant or model.noise_function is not None),
            is_identity=function_of(model) is None and same_geometry(space, target),
            has_constant_noise=is_constant,
            has_diagonal_noise=has_diagonal_matrix(model),
        )

    def sensor_spec(sensor: Sensor, y: Tensor) -> SensorSpec:
        options = sensor.gate, sensor.tails, sensor.iterations, sensor.recovery
        return SensorSpec(model_spec(sensor, model_space(sensor, y, "y")), *options)

    sensors = {name: sensor_spec(cell_sensors[name], each.y) for name, each in given.items()}
    by_default = belief.has_scale_tril or space.needs_square_root
    uses_square_root = by_default if cell.square_root is None else cell.square_root
    form = SqrtCovariance if uses_square_root else DenseCovariance
    memory = None if cell.memory is None else MemoryCalls(cell.memory)
    return SystemSpec(model_spec(cell.process, space), sensors, form, cell.redraw, memory)
