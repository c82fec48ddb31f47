"""NaN in an input that only missing measurements depend on, such as a landmark that pads a list.

Which input belongs to which measurement is found by trial: the models run once on the NaN, and
show where it goes. A harmless NaN is replaced before the step, which then needs no special case.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.tensor import eye, pad_right
from torch_riukf.backends import dry_run
from torch_riukf.filtering import guards
from torch_riukf.filtering.calls import ModelCalls
from torch_riukf.filtering.model import Model, Process, space_of
from torch_riukf.filtering.noise import added_at, on_its_own
from torch_riukf.filtering.steps import State
from torch_riukf.filtering.validation.shapes import Inputs, map_inputs
from torch_riukf.manifolds import Manifold

Models = Sequence[tuple[Model, Tensor | None]]
"""Each model of a cell, with its measurements `(T, *batch, *point_shape)` if it has any."""

_FILTER_STEPS = 4096  # that are tried at once


def without_padding(models: Models, space: Manifold, state: State, us: Inputs) -> Inputs:
    """`us` `(T, *batch, ...)` with stand-ins for harmless NaN. Any other NaN stays."""
    named: dict[Any, Any] = dict(us) if isinstance(us, dict) else {None: us}
    gapped = [key for key, u in named.items() if u is not None and bool(u.isnan().any())]
    if not gapped:
        return us
    # A model that cannot be tried keeps its NaN, and the step reports that.
    with contextlib.suppress(Exception), dry_run([model for model, _ in models]) as run:
        for key in gapped:
            values, filler = named[key], guards.stand_in(named[key])
            with torch.no_grad():
                harmless, is_noise = _judge(run, models, space, state, us, key)
            if is_noise and values.shape[harmless.ndim :] == values.shape[-1:] * 2:
                filler = filler * eye(values.shape[-1], values)  # so that it stays a covariance
            named[key] = torch.where(
                pad_right(harmless, values.ndim) & values.isnan(), filler, values
            )
    return named if isinstance(us, dict) else named[None]


def _judge(
    run: Callable, models: Models, space: Manifold, state: State, us: Any, key: Any
) -> tuple[Tensor, bool]:
    """Where `(T, *batch)` the NaN in one input is harmless, and whether it reaches a covariance."""
    values: Tensor = us if key is None else us[key]
    batch = state.matrix.shape[:-2]
    gaps = values.isnan().reshape(len(values), -1).any(-1).nonzero()[:, 0]
    harmless, is_noise = _no(values).repeat(len(values), *batch), False
    # A start is often a point such as 0, at which a model is singular.
    point = space.plus(state.mean, 0.03 * torch.arange(1, space.dim + 1).to(state.mean).sin())
    for steps in gaps.split(max(_FILTER_STEPS // max(batch.numel(), 1), 1)):
        u = map_inputs(lambda tensor: guards.stand_in(tensor[steps]), us)  # noqa: B023
        u = {**u, key: values[steps]} if isinstance(u, dict) else values[steps]
        if isinstance(u, dict) and state.memory is not None:
            u.setdefault("memory", state.memory.expand(len(steps), *state.memory.shape))
        x, owned, needed = point.expand(len(steps), *point.shape), _no(values), _no(values)
        for model, ys in models:
            # A caller who only predicts or only corrects need not give the other half's inputs.
            with contextlib.suppress(KeyError):
                y = None if ys is None else ys[steps]
                reached, spoils, in_noise = run(functools.partial(_reach, model, space), x, u, y)
                owned, is_noise = owned | reached, is_noise or bool(in_noise)
                needed = needed | (reached if isinstance(model, Process) else spoils)
        harmless[steps] = owned & ~needed
    return harmless, is_noise


def _reach(model: Model, space: Manifold, x: Tensor, u: Inputs, y: Tensor | None) -> list[Tensor]:
    """Where NaN reaches the model at all, and where a coordinate that `y` has measured."""
    calls, w = ModelCalls(model, space.ndim, None), []
    noise = calls.noise(x, u)
    if noise is not None and not model.additive:
        own, mean, covariance = on_its_own(noise, calls.noise_name)
        spread = 0 * covariance.diagonal(0, -2, -1)
        w = [(mean + spread if own is None else own.plus(mean, spread))[None]]
    images = calls.evaluate(x[None], u, *w)[0]
    target = space_of(model, images, "the model's result")
    images, finite = target.fill_missing(images, target.origin_like(images))
    spoiled, in_noise = torch.diag_embed(~finite), _no(x)
    if noise is not None and model.additive:
        shift, covariance = added_at(noise, target, images, calls.noise_name)
        spoiled, in_noise = spoiled | covariance.isnan(), covariance.isnan().any()
        spoiled = spoiled if shift is None else spoiled | torch.diag_embed(shift.isnan())
    measured = torch.zeros_like(finite) if y is None else target.fill_missing(y, images)[1]
    used = spoiled & measured[..., :, None] & measured[..., None, :]
    return [spoiled.flatten(-2).any(-1), used.flatten(-2).any(-1), in_noise]


def _no(like: Tensor) -> Tensor:
    return like.new_zeros((), dtype=torch.bool)
