"""Filling NaN in inputs that only missing measurements depend on, such as a padded landmark list.

Which input belongs to which measurement is found by trial: the models run once on the NaN, and
their outputs show where it goes. A harmless NaN is replaced before the step, which then needs no
special case.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.tensor import eye, pad_right, runs_directly, surely_finite
from torch_riukf._core.tree import map_tensors
from torch_riukf.backends import dry_run
from torch_riukf.filtering.model import ModelBase, Process, model_space
from torch_riukf.filtering.noise import additive_noise, nonadditive_noise
from torch_riukf.filtering.safeguards.nonfinite import replace_nonfinite
from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.filtering.steps import FilterState, Sample
from torch_riukf.filtering.user_calls import ModelCalls
from torch_riukf.filtering.validation.cells import AnyCell, member_cells, sensors_of
from torch_riukf.filtering.validation.inputs import Inputs, map_inputs, named_tensors
from torch_riukf.manifolds import Manifold

_ModelsWithData = Sequence[tuple[ModelBase, Tensor | None]]
"""Each model of a cell, with its measurements `(T, *batch, *point_shape)` if it has any."""

_CHUNK_SIZE = 4096  # the number of filters times steps that are tried at once


def fill_nan_padding(
    cell: AnyCell, system: SystemSpec, state: FilterState, sample: Sample, is_sequence: bool
) -> Inputs:
    """Return the sample's inputs, with fill values for NaN that only missing measurements read.

    With `is_sequence`, the sample's tensors lead with a time axis.
    """
    floats = [t for t in named_tensors(sample.u, "u").values() if t.is_floating_point()]
    if not floats or not runs_directly() or surely_finite(*floats):
        return sample.u
    ys, us, _ = sample if is_sequence else map_tensors(lambda tensor: tensor[None], sample)
    models: list[tuple[ModelBase, Tensor | None]] = []
    for index, member in enumerate(member_cells(cell)):
        models += [(member.process, None)]
        models += [(sensor, ys.get(name)) for name, sensor in sensors_of(cell, index).items()]
    us = _fill_harmless_nan(models, system.space, state, us)
    return us if is_sequence else map_inputs(lambda tensor: tensor[0], us)


def _fill_harmless_nan(
    models: _ModelsWithData, space: Manifold, state: FilterState, us: Inputs
) -> Inputs:
    """Replace harmless NaN in `us` `(T, *batch, ...)` by fill values. Any other NaN stays."""
    named: dict[Any, Any] = dict(us) if isinstance(us, dict) else {None: us}
    keys_with_nan = [key for key, u in named.items() if u is not None and bool(u.isnan().any())]
    if not keys_with_nan:
        return us
    # A model that cannot be tried keeps its NaN, and the step reports that.
    with contextlib.suppress(Exception), dry_run([model for model, _ in models]) as run:
        for key in keys_with_nan:
            values, fill = named[key], replace_nonfinite(named[key])
            with torch.no_grad():
                harmless, is_noise = _find_harmless_nan(run, models, space, state, us, key)
            if is_noise and values.shape[harmless.ndim :] == values.shape[-1:] * 2:
                fill = fill * eye(values.shape[-1], values)  # so that it stays a covariance
            named[key] = torch.where(
                pad_right(harmless, values.ndim) & values.isnan(), fill, values
            )
    return named if isinstance(us, dict) else named[None]


def _find_harmless_nan(
    run: Callable, models: _ModelsWithData, space: Manifold, state: FilterState, us: Any, key: Any
) -> tuple[Tensor, bool]:
    """Find where `(T, *batch)` the NaN in the input `key` is harmless.

    It is harmless if a sensor reads it, but neither the process nor a measured coordinate depends
    on it. Also returns whether it reaches a noise covariance.
    """
    values: Tensor = us if key is None else us[key]
    batch = state.matrix.shape[:-2]
    steps_with_nan = values.isnan().reshape(len(values), -1).any(-1).nonzero()[:, 0]
    harmless, is_noise = _false(values).repeat(len(values), *batch), False
    # A start is often a point such as 0, at which a model is singular.
    point = space.plus(state.mean, 0.03 * torch.arange(1, space.dim + 1).to(state.mean).sin())
    for steps in steps_with_nan.split(max(_CHUNK_SIZE // max(batch.numel(), 1), 1)):
        u = map_inputs(lambda tensor: replace_nonfinite(tensor[steps]), us)  # noqa: B023
        u = {**u, key: values[steps]} if isinstance(u, dict) else values[steps]
        if isinstance(u, dict) and state.memory is not None:
            u.setdefault("memory", state.memory.expand(len(steps), *state.memory.shape))
        x = point.expand(len(steps), *point.shape)
        is_read, is_needed = _false(values), _false(values)
        for model, ys in models:
            # A caller who only predicts or only corrects need not give the other half's inputs.
            with contextlib.suppress(KeyError):
                y = None if ys is None else ys[steps]
                in_model, in_measured, in_noise = run(
                    functools.partial(_trace_nan, model, space), x, u, y
                )
                is_read, is_noise = is_read | in_model, is_noise or bool(in_noise)
                is_needed = is_needed | (in_model if isinstance(model, Process) else in_measured)
        harmless[steps] = is_read & ~is_needed
    return harmless, is_noise


def _trace_nan(
    model: ModelBase, space: Manifold, x: Tensor, u: Inputs, y: Tensor | None
) -> list[Tensor]:
    """Run a model on inputs with NaN, and find where the NaN goes.

    Returns where it reaches the model's output or noise at all, where it reaches a coordinate that
    `y` has measured, and whether it reaches the noise covariance.
    """
    calls, w = ModelCalls(model, space.ndim, None), []
    noise = calls.noise(x, u)
    if noise is not None and not model.additive:
        noise_space, mean, covariance = nonadditive_noise(noise, calls.noise_name)
        spread = 0 * covariance.diagonal(0, -2, -1)
        w = [(mean + spread if noise_space is None else noise_space.plus(mean, spread))[None]]
    outputs = calls.evaluate(x[None], u, *w)[0]
    target = model_space(model, outputs, "the model's result")
    outputs, finite = target.fill_missing(outputs, target.origin_like(outputs))
    has_nan, in_noise = torch.diag_embed(~finite), _false(x)
    if noise is not None and model.additive:
        shift, covariance = additive_noise(noise, target, outputs, calls.noise_name)
        has_nan, in_noise = has_nan | covariance.isnan(), covariance.isnan().any()
        has_nan = has_nan if shift is None else has_nan | torch.diag_embed(shift.isnan())
    measured = torch.zeros_like(finite) if y is None else target.fill_missing(y, outputs)[1]
    has_measured_nan = has_nan & measured[..., :, None] & measured[..., None, :]
    return [has_nan.flatten(-2).any(-1), has_measured_nan.flatten(-2).any(-1), in_noise]


def _false(like: Tensor) -> Tensor:
    return like.new_zeros((), dtype=torch.bool)
