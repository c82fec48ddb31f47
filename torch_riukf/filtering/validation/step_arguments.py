"""Validation of the arguments of one step, as a cell or a stream takes them."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_riukf._core.devices import cached_to_like
from torch_riukf.filtering.belief import (
    Belief,
    belief_batch_shape,
    estimate_of,
    modes_of,
    status_of,
)
from torch_riukf.filtering.model import noise_batch_shape
from torch_riukf.filtering.sensor_names import sensor_label
from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.filtering.steps import FilterState, Sample
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.build_system import build_system
from torch_riukf.filtering.validation.cells import AnyCell
from torch_riukf.filtering.validation.inputs import (
    Inputs,
    as_inputs,
    compute_template,
    convert_input,
    map_inputs,
    named_tensors,
)
from torch_riukf.filtering.validation.measurements import SensorMeasurement
from torch_riukf.filtering.validation.shapes import Shape


class StepArguments(NamedTuple):
    """One step's validated arguments, on one batch shape, dtype and device."""

    system: SystemSpec
    state: FilterState
    bits: Tensor  # the belief's status, (*batch,)
    sample: Sample


def validate_step(
    cell: AnyCell,
    belief: Belief,
    measurements: dict[str, SensorMeasurement],
    u: Any,
) -> StepArguments:
    """Validate one step's arguments, and broadcast them to one batch shape and dtype."""
    system = build_system(cell, belief, measurements)
    batch = belief_batch_shape(belief, system.space)
    for name, (_, space, y) in measurements.items():
        batch = shapes.broadcast(batch, tuple(y.shape[: -space.ndim]), sensor_label("y", name))
    if not batch and not measurements:
        batch = noise_batch_shape(system.process.calls.owner)
    like = compute_template([each.y for each in measurements.values()], u, belief.mean)
    u = as_inputs(u, "u", len(batch))
    for name, tensor in named_tensors(u, "u").items():
        batch = shapes.broadcast_input_axes(tensor, batch, name, "the batch axes")
    state, bits = broadcast_belief(belief, system, batch, like)
    u = map_inputs(lambda tensor: convert_input(tensor, batch, like), u)
    ys = {
        name: shapes.expand(y.to(like), batch, s.ndim) for name, (_, s, y) in measurements.items()
    }
    check_memory(system, state, u)
    return StepArguments(system, state, bits, Sample(ys, u))


def check_memory(system: SystemSpec, state: FilterState, u: Inputs) -> None:
    """Check that the belief and the inputs suit a cell that has a `memory`."""
    if all(member.memory is None for member in system.members):
        return
    if state.memory is None:
        raise ValueError(
            "this cell has memory=, so the belief needs the memory to start from, as in "
            "Belief(mean, covariance, memory=torch.zeros(k))"
        )
    if isinstance(u, Tensor) or "memory" in (u or {}):
        raise ValueError(
            "with memory=, the inputs must be None or a dict without the key 'memory': the "
            "filter puts its memory there"
        )


def broadcast_belief(
    belief: Belief, system: SystemSpec, batch: Shape, like: Tensor
) -> tuple[FilterState, Tensor]:
    """Convert a belief to the system's covariance form, to `batch`, and to the dtype of `like`.

    Returns the state and its status bits, on the device of `like`.
    """
    mean, covariance = estimate_of(belief, system.form, like)
    memory = (
        None
        if belief.memory is None
        else shapes.expand(cached_to_like(belief.memory, like), batch, 1)
    )
    mean = shapes.expand(mean, batch, system.space.ndim)
    state = FilterState(mean, shapes.expand(covariance.matrix, batch, 2), memory)
    if system.composition is not None:
        state = system.composition.start(state._replace(modes=modes_of(belief, system.form, like)))
    return state, status_of(belief, batch, like)
