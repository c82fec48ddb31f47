"""Validation of the arguments of a run over a sequence, as `RiUKF` takes them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_riukf._core.devices import cached_to_device
from torch_riukf._core.tensor import as_tensor, choose, may_read, surely_finite
from torch_riukf.filtering.belief import Belief, belief_batch_shape, check_belief_values
from torch_riukf.filtering.cell import CellBase
from torch_riukf.filtering.model import (
    ModelBase,
    function_name,
    has_diagonal_matrix,
    noise_batch_shape,
)
from torch_riukf.filtering.noise import noise_name
from torch_riukf.filtering.sensor_names import sensor_label
from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.filtering.steps import FilterState, Sample
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.build_system import build_system
from torch_riukf.filtering.validation.cells import has_memory, state_space
from torch_riukf.filtering.validation.inputs import (
    Inputs,
    as_inputs,
    compute_template,
    convert_input,
    map_inputs,
    named_tensors,
)
from torch_riukf.filtering.validation.measurements import (
    SensorMeasurement,
    add_missing_sensors,
    read_measurements,
)
from torch_riukf.filtering.validation.shapes import Shape
from torch_riukf.filtering.validation.step_arguments import broadcast_belief, check_memory
from torch_riukf.unscented.checks import check_covariance, check_on_manifold
from torch_riukf.unscented.kalman_gain import MAX_SEQUENTIAL


class SequenceArguments(NamedTuple):
    """A run's validated arguments.

    `start` leads with `batch`, and all tensors of `samples` lead with `(length, *batch)`.
    """

    system: SystemSpec
    start: FilterState
    bits: Tensor  # the status of the first belief, (*batch,)
    samples: Sample
    length: int
    batch: Shape
    corrects: bool = True  # if not, the measurements are only compared with the forecast


def validate_sequence(
    cell: CellBase,
    belief: Belief,
    ys: Any,
    us: Any,
    lengths: Any,
    batch_first: bool,
    steps: int | None = None,
) -> SequenceArguments:
    """Validate the arguments of a run, and convert them to one dtype and the layout `(T, *batch)`.

    With no measurements, the belief gives the batch, and `steps` or `us` gives the length.
    """
    space, measurements = state_space(cell, belief), read_measurements(cell, ys, "ys")
    if has_memory(cell) and measurements:
        measurements = add_missing_sensors(cell, measurements, belief.mean)
    system = build_system(cell, belief, measurements)
    like = compute_template([each.y for each in measurements.values()], us, belief.mean)
    layout = "(*batch, T)" if batch_first else "(T, *batch)"
    layout_advice = f"; ys leads with {layout} under RiUKF(cell, batch_first={batch_first})"

    belief_batch = belief_batch_shape(belief, space)
    if steps is not None and not isinstance(steps, int | np.integer):
        raise ValueError(
            f"steps must be a whole number, got {type(steps).__name__}; inputs go in us="
        )
    if measurements:
        leading = _leading_axes(measurements, layout)
    elif steps is None and us is None:
        raise ValueError("there is nothing to run on: give measurements, inputs us, or steps")
    else:
        count = 1 if steps is None else int(steps)
        leading = (*belief_batch, count) if batch_first else (count, *belief_batch)
    time_axis = len(leading) - 1 if batch_first else 0
    expected_length = leading[time_axis] if measurements else steps
    us = as_inputs(us, "us", len(leading))
    for name, tensor in named_tensors(us, "us").items():
        leading = shapes.broadcast_input_axes(
            tensor, leading, name, layout, layout_advice if measurements else ""
        )
        if expected_length not in (None, leading[time_axis]):
            raise ValueError(
                f"{name} has {leading[time_axis]} steps, but the run has {expected_length}"
            )
    length, batch = leading[time_axis], leading[:time_axis] + leading[time_axis + 1 :]
    if length < 1:
        raise ValueError(f"a run needs at least one step, got {layout} = {leading}")
    if len(belief_batch) > len(batch):
        shapes.check_broadcasts_to(belief_batch, batch, "the belief", layout_advice)
    batch = shapes.broadcast(batch, belief_batch, "the belief", layout_advice)
    leading = (*batch, length) if batch_first else (length, *batch)

    check_belief_values(belief, space)
    for model in system.models:
        check_noise(model, batch)
    start, bits = broadcast_belief(belief, system, batch, like)

    def to_time_first(tensor: Tensor) -> Tensor:
        tensor = convert_input(tensor, leading, like)
        return tensor.movedim(time_axis, 0) if time_axis else tensor

    active = None if lengths is None else _active_steps(lengths, length, batch, like)
    time_first_ys = {}
    for key, (_, target, y) in measurements.items():
        y = to_time_first(y.to(like))
        time_first_ys[key] = y if active is None else choose(active, y, y.new_full((), torch.nan))
        check_on_manifold(target, time_first_ys[key].movedim(0, time_axis), sensor_label("ys", key))
    us = _fill_after_end(map_inputs(to_time_first, us), active)
    check_memory(system, start, us)
    return SequenceArguments(system, start, bits, Sample(time_first_ys, us, active), length, batch)


def with_all_sensors(cell: CellBase, args: SequenceArguments) -> SequenceArguments:
    """Give NaN measurements to a run that has none, so that it predicts what each sensor sees."""
    missing = add_missing_sensors(cell, {}, args.start.mean)
    leading = (args.length, *args.batch)
    ys = {name: each.y.expand(*leading, *each.y.shape) for name, each in missing.items()}
    system = build_system(cell, args.start.belief(args.system, None), missing)
    return args._replace(system=system, samples=args.samples._replace(ys=ys), corrects=False)


def check_noise(model: ModelBase, batch: Shape) -> None:
    """Raise an error if a model's constant noise does not fit `batch`, or is not a covariance."""
    covariance, name = model.noise_covariance, noise_name(function_name(model))
    if covariance is not None:
        shapes.check_broadcasts_to(
            noise_batch_shape(model), batch, name, "; noise never has a time axis"
        )
        if (
            may_read(covariance)
            and not surely_finite(covariance)
            and not covariance.isfinite().all()
        ):
            raise ValueError(f"{name} must be finite; NaN in y turns a measurement off")
        if model.noise_is_diagonal:
            if may_read(covariance) and bool((covariance < 0).any()):
                raise ValueError(f"the variances of {name} must not be negative")
        elif covariance.shape[-1] <= MAX_SEQUENTIAL or not has_diagonal_matrix(model):
            check_covariance(covariance, name)


def _leading_axes(measurements: dict[str, SensorMeasurement], layout: str) -> Shape:
    """Check that all measurements lead with matching time and batch axes, and return those."""
    leading = {
        sensor_label("ys", key): tuple(y.shape[: -target.ndim])
        for key, (_, target, y) in measurements.items()
    }
    first = next(iter(leading.values()))
    if len(set(leading.values())) > 1:
        time = -1 if layout.endswith("T)") else 0
        if any(len(axes) != len(first) or axes[time] != first[time] for axes in leading.values()):
            raise ValueError(
                f"all measurements must lead with the same {layout}, got {leading}; NaN marks the "
                "steps where a sensor is silent, and merge_streams builds such a sequence"
            )
        for name, axes in leading.items():
            first = shapes.broadcast(first, axes, name)
    if not first:
        raise ValueError(f"ys must lead with {layout}, but is a single point; the cell takes those")
    return first


def _active_steps(lengths: Any, length: int, batch: Shape, like: Tensor) -> Tensor:
    """Check `lengths`, and return the mask `(T, *batch)` of the steps within each sequence."""
    lengths = cached_to_device(as_tensor(lengths, "lengths"), like.device)
    if lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise ValueError(f"lengths must be whole numbers, got {lengths.dtype}")
    shapes.check_broadcasts_to(tuple(lengths.shape), batch, "lengths")
    if may_read(lengths) and bool(((lengths < 0) | (lengths > length)).any()):
        raise ValueError(
            f"lengths must lie from 0 to T = {length}, got {lengths.min()} to {lengths.max()}"
        )
    steps = torch.arange(length, device=like.device).reshape(length, *(1,) * len(batch))
    return steps < lengths.expand(batch)


def _fill_after_end(us: Inputs, active: Tensor | None) -> Inputs:
    """Replace the inputs past the end of each sequence by its first input, which is valid."""
    if active is None:
        return us

    def replace(u: Tensor) -> Tensor:
        # A sequence of length 0 has no first input, and takes that of another sequence.
        active_index = active[0].flatten().int().argmax(keepdim=True)
        substitute = u[0].reshape(-1, *u.shape[active.ndim :]).index_select(0, active_index)[0]
        return choose(active, u, choose(active[0], u[0], substitute).detach())

    return map_inputs(replace, us)
