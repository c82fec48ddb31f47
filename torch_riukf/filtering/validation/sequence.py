"""The arguments of a run over a sequence, checked once and brought to one layout."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor, choose, runs_directly, surely_finite
from torch_riukf.filtering.algorithm.system import System
from torch_riukf.filtering.belief import Belief, batch_of, check_values
from torch_riukf.filtering.model import Model, noise_batch, symbol_of
from torch_riukf.filtering.noise import noise_name
from torch_riukf.filtering.steps import Sample, State
from torch_riukf.filtering.validation import arguments as door
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.shapes import Inputs, Shape, label_of
from torch_riukf.unscented.checks import check_covariance, check_on_manifold


class Job(NamedTuple):
    """A start on `batch`, and `samples` whose tensors all lead with `(length, *batch)`."""

    system: System
    start: State
    bits: Tensor
    samples: Sample
    length: int
    batch: Shape


def plan(
    cell: door.Cell,
    belief: Belief,
    ys: Any,
    us: Any,
    lengths: Any,
    batch_first: bool,
    steps: int | None = None,
) -> Job:
    """Check a call of `RiUKF`. With no measurements, the belief gives the batch."""
    space, measurements = door.state_space(cell, belief), door.read_measurements(cell, ys, "ys")
    if door.has_memory(cell) and measurements:
        measurements = door.with_silent_sensors(cell, measurements, belief.mean)
    system = door.system_of(cell, belief, measurements)
    like = shapes.data_kind([each.y for each in measurements.values()], us, belief.mean)
    layout = "(*batch, T)" if batch_first else "(T, *batch)"
    swapped = f"; ys leads with {layout} under RiUKF(cell, batch_first={batch_first})"

    own_batch = batch_of(belief, space)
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
        leading = (*own_batch, count) if batch_first else (count, *own_batch)
    time_axis = len(leading) - 1 if batch_first else 0
    stated = leading[time_axis] if measurements else steps
    us = shapes.as_inputs(us, "us", len(leading))
    for name, tensor in shapes.named_tensors(us, "us").items():
        leading = shapes.lead_of(tensor, leading, name, layout, swapped if measurements else "")
        if stated not in (None, leading[time_axis]):
            raise ValueError(f"{name} has {leading[time_axis]} steps, but the run has {stated}")
    length, batch = leading[time_axis], leading[:time_axis] + leading[time_axis + 1 :]
    if length < 1:
        raise ValueError(f"a run needs at least one step, got {layout} = {leading}")
    if len(own_batch) > len(batch):
        shapes.check_broadcasts_to(own_batch, batch, "the belief", swapped)
    batch = shapes.broadcast(batch, own_batch, "the belief", swapped)
    leading = (*batch, length) if batch_first else (length, *batch)

    check_values(belief, space)
    for model in system.models:
        check_noise(model, batch)
    start, bits = door.fit_belief(belief, system, batch, like)

    def lay_out(tensor: Tensor) -> Tensor:
        tensor = shapes.fit_input(tensor, leading, like)
        return tensor.movedim(time_axis, 0) if time_axis else tensor

    active = None if lengths is None else _active(lengths, length, batch, like)
    laid_out = {}
    for key, (_, target, y) in measurements.items():
        y = lay_out(y.to(like))
        laid_out[key] = y if active is None else choose(active, y, y.new_full((), torch.nan))
        check_on_manifold(target, laid_out[key].movedim(0, time_axis), label_of("ys", key))
    us = _without_padding(shapes.map_inputs(lay_out, us), active)
    door.check_functions(system, start, lambda: shapes.map_inputs(lambda u: u[0], us))
    us = door.unpadded(cell, system, start, Sample(laid_out, us), is_sequence=True)
    return Job(system, start, bits, Sample(laid_out, us, active), length, batch)


def check_noise(model: Model, batch: Shape) -> None:
    """Refuse constant noise whose batch or values cannot be right."""
    covariance, name = model.noise_covariance, noise_name(symbol_of(model))
    if covariance is not None:
        shapes.check_broadcasts_to(noise_batch(model), batch, name, "; noise never has a time axis")
        if runs_directly() and not surely_finite(covariance) and not covariance.isfinite().all():
            raise ValueError(f"{name} must be finite; NaN in y turns a measurement off")
        check_covariance(covariance, name)


def _leading_axes(measurements: dict[str, door.Measured], layout: str) -> Shape:
    leading = {
        label_of("ys", key): tuple(y.shape[: -target.ndim])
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


def _active(lengths: Any, length: int, batch: Shape, like: Tensor) -> Tensor:
    """Which steps lie within their sequence, `(T, *batch)`."""
    lengths = as_tensor(lengths, "lengths").to(like.device)
    if lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise ValueError(f"lengths must be whole numbers, got {lengths.dtype}")
    shapes.check_broadcasts_to(tuple(lengths.shape), batch, "lengths")
    if runs_directly() and bool(((lengths < 0) | (lengths > length)).any()):
        raise ValueError(
            f"lengths must lie from 0 to T = {length}, got {lengths.min()} to {lengths.max()}"
        )
    steps = torch.arange(length, device=like.device).reshape(length, *(1,) * len(batch))
    return steps < lengths.expand(batch)


def _without_padding(us: Inputs, active: Tensor | None) -> Inputs:
    """Each sequence's first input in place of its padding: a value that the model can digest."""
    if active is None:
        return us

    def replace(u: Tensor) -> Tensor:
        # A sequence of length 0 has no first input, and borrows one that is real.
        donor = active[0].flatten().int().argmax(keepdim=True)
        borrowed = u[0].reshape(-1, *u.shape[active.ndim :]).index_select(0, donor)[0]
        return choose(active, u, choose(active[0], u[0], borrowed).detach())

    return shapes.map_inputs(replace, us)
