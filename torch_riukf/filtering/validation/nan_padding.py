"""Filling NaN in inputs that only missing measurements depend on, such as a padded landmark list.

Which input belongs to which measurement is found by trial: the models get the NaN, and their
outputs show where it goes. A harmless NaN is replaced before the step, which needs no special case.

The first step runs before the trial, with every NaN filled, and shows whether the models have side
effects. If they have, the trial replays their tapes, and the step counts as taken.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_riukf._core.hints import StepObserver, UserCallLog, observed_by
from torch_riukf._core.tensor import eye, may_read, pad_right, surely_finite
from torch_riukf._core.tree import map_tensors
from torch_riukf.backends import FrozenCalls
from torch_riukf.filtering.model import ModelBase, Process, has_diagonal_matrix, model_space
from torch_riukf.filtering.noise import additive_noise, nonadditive_noise
from torch_riukf.filtering.safeguards.nonfinite import SanitizedInputs, replace_nonfinite
from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.filtering.steps import FilterState, Sample
from torch_riukf.filtering.user_calls import ModelCalls
from torch_riukf.filtering.validation.cells import AnyCell, member_cells, sensors_of
from torch_riukf.filtering.validation.inputs import Inputs, map_inputs, named_tensors
from torch_riukf.manifolds import Manifold

Result = TypeVar("Result")

_CHUNK_SIZE = 4096  # the number of filters times steps that are tried at once


def fill_step(
    cell: AnyCell,
    system: SystemSpec,
    state: FilterState,
    sample: Sample,
    step: Callable[[Sample], Result],
) -> tuple[Sample, Result | None]:
    """Do as `fill_sequence` does, for the sample of one step."""
    if not _may_have_nan(sample.u):
        return sample, None
    samples = map_tensors(lambda tensor: tensor[None], sample)
    samples, taken = fill_sequence(cell, system, state, samples, step)
    return map_tensors(lambda tensor: tensor[0], samples), taken


def fill_sequence(
    cell: AnyCell,
    system: SystemSpec,
    state: FilterState,
    samples: Sample,
    step: Callable[[Sample], Result],
    calls_cell: bool = False,
) -> tuple[Sample, Result | None]:
    """Give fill values to the NaN in the inputs `(T, *batch, ...)` that is harmless.

    `step` takes the first step. If that must not be done again, its result is returned too. A step
    that `calls_cell` fills its own sample.
    """
    if not _may_have_nan(samples.u):
        return samples, None
    named: dict[Any, Any] = dict(samples.u) if isinstance(samples.u, dict) else {None: samples.u}
    if not (keys_with_nan := [key for key, u in named.items() if bool(u.isnan().any())]):
        return samples, None

    first, frozen = map_tensors(lambda tensor: tensor[0], samples), FrozenCalls()
    hopeful = first if calls_cell else first._replace(u=map_inputs(_fill_by_pattern, first.u))
    with frozen.in_use(lambda owner: owner is not cell), observed_by(log := UserCallLog()):
        result = step(hopeful)
    frozen.replays_all = any(call.has_effects for call in frozen.calls.values())
    trial = _Trial.of(cell, system.space, state, samples, frozen)
    for key in keys_with_nan:
        # A model that cannot be tried keeps its NaN, and the step reports that.
        with contextlib.suppress(Exception):
            values, (harmless, is_noise) = named[key], trial.find_harmless_nan(key)
            is_filled = pad_right(harmless, values.ndim) & values.isnan()
            is_matrix = is_noise and values.shape[harmless.ndim :] == values.shape[-1:] * 2
            named[key] = torch.where(is_filled, _fill(values, is_matrix), values)
    samples = samples._replace(u=named if isinstance(samples.u, dict) else named[None])
    if calls_cell or not frozen.replays_all:
        return samples, result if calls_cell else None
    # Only the algebra runs again. A filter whose NaN has stayed does not use the models' results.
    with observed_by(_RepeatUserCalls(log)):
        return samples, step(map_tensors(lambda tensor: tensor[0], samples))


def _may_have_nan(u: Inputs) -> bool:
    floats = [t for t in named_tensors(u, "u").values() if t.is_floating_point()]
    return bool(floats) and may_read(floats[0]) and not surely_finite(*floats)


def _fill(values: Tensor, is_covariance: bool) -> Tensor:
    return replace_nonfinite(values) * (eye(values.shape[-1], values) if is_covariance else 1)


def _fill_by_pattern(values: Tensor) -> Tensor:
    """Fill all NaN. A matrix whose NaN is symmetric is taken for a covariance."""
    if not values.is_floating_point():
        return values
    is_nan, is_square = values.isnan(), values.shape[-2:] == values.shape[-1:] * 2 != ()
    return torch.where(is_nan, _fill(values, is_square and torch.equal(is_nan, is_nan.mT)), values)


class _RepeatUserCalls(StepObserver):
    """Answers the calls of the user's code from a log, and makes the library's own again."""

    def __init__(self, log: UserCallLog) -> None:
        self._answers = iter(log.results)

    def user_call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], points: tuple[Tensor, ...]
    ) -> Any:
        answer = next(self._answers)
        return function(*arguments) if isinstance(answer, SanitizedInputs) else answer


class _Trial(NamedTuple):
    """The models that the first step has called, each with its measurements if it has any."""

    models: list[tuple[ModelBase, Tensor | None]]
    lacks_sensor: bool
    space: Manifold
    state: FilterState
    us: Any
    frozen: FrozenCalls

    @classmethod
    def of(
        cls,
        cell: AnyCell,
        space: Manifold,
        state: FilterState,
        samples: Sample,
        frozen: FrozenCalls,
    ) -> "_Trial":
        models: list[tuple[ModelBase, Tensor | None]] = []
        for index, member in enumerate(member_cells(cell)):
            models += [(member.process, None)]
            models += [
                (each, samples.ys.get(name)) for name, each in sensors_of(cell, index).items()
            ]
        called = [pair for pair in models if frozen.has_called(pair[0])]
        lacks_sensor = any(
            not frozen.has_called(m) for m, _ in models if not isinstance(m, Process)
        )
        return cls(called, lacks_sensor, space, state, samples.u, frozen)

    def find_harmless_nan(self, key: Any) -> tuple[Tensor, bool]:
        """Find where `(T, *batch)` the NaN in the input `key` is harmless.

        It is harmless if a sensor reads it, or may, but neither the process nor a measured
        coordinate depends on it. Also returns whether it reaches a noise covariance.
        """
        space, state, us, replays = self.space, self.state, self.us, self.frozen.replays_all
        if replays and any(call.tape.reads_data for call in self.frozen.calls.values()):
            raise ValueError("a tape does not follow values through Python")
        values: Tensor = us if key is None else us[key]
        batch = state.matrix.shape[:-2]
        with_nan = values.isnan().reshape(len(values), -1).any(-1).nonzero()[:, 0]
        harmless, is_noise = _false(values).repeat(len(values), *batch), False
        # A start is often a point such as 0, at which a model is singular.
        point = space.plus(state.mean, 0.03 * torch.arange(1, space.dim + 1).to(state.mean).sin())
        # A tape fits only the shapes of one step.
        chunks = with_nan if replays else with_nan.split(max(_CHUNK_SIZE // batch.numel(), 1))
        with torch.no_grad(), self.frozen.in_use() if replays else contextlib.nullcontext():
            for steps in chunks:
                u = map_inputs(lambda tensor: replace_nonfinite(tensor[steps]), us)  # noqa: B023
                u = {**u, key: values[steps]} if isinstance(u, dict) else values[steps]
                if state.memory is not None:
                    u = {**u, "memory": state.memory.expand(*steps.shape, *state.memory.shape)}  # type: ignore[dict-item]
                x = point.expand(*steps.shape, *point.shape)
                is_read, is_needed = _false(values) | self.lacks_sensor, _false(values)
                for model, ys in self.models:
                    y, count = None if ys is None else ys[steps], self._points_for(model)
                    in_model, in_measured, in_noise = _trace_nan(model, space, x, u, y, count)
                    is_read, is_noise = is_read | in_model, is_noise or bool(in_noise)
                    is_needed = is_needed | (
                        in_model if isinstance(model, Process) else in_measured
                    )
                harmless[steps] = is_read & ~is_needed
        return harmless, is_noise

    def _points_for(self, model: ModelBase) -> int:
        """Return how many sigma points the model's function must get."""
        shapes = (
            self.frozen.first_arguments(model, "_evaluate") if self.frozen.replays_all else None
        )
        return shapes[1][0][0] if shapes else 1


def _trace_nan(
    model: ModelBase, space: Manifold, x: Tensor, u: Inputs, y: Tensor | None, count: int
) -> list[Tensor]:
    """Run a model on `count` copies of `x` and inputs with NaN, and find where the NaN goes.

    Returns where it reaches the model's output or noise at all, where it reaches a coordinate that
    `y` has measured, and whether it reaches the noise covariance.
    """
    calls, w = ModelCalls(model, space.ndim, None), []
    noise = calls.noise(x, u, has_diagonal_matrix(model))
    if noise is not None and not model.additive:
        noise_space, mean, covariance = nonadditive_noise(noise, calls.noise_name)
        spread = 0 * covariance.diagonal(0, -2, -1)
        w = [(mean + spread if noise_space is None else noise_space.plus(mean, spread))[None]]
    x_and_w = [each.repeat_interleave(count, 0) for each in (x[None], *w)]
    outputs = calls.evaluate(x_and_w[0], u, *x_and_w[1:])[0]
    target = model_space(model, outputs, "the model's result")
    outputs, finite = target.fill_missing(outputs, target.origin_like(outputs))
    measured = torch.zeros_like(finite) if y is None else target.fill_missing(y, outputs)[1]
    has_nan, in_noise = ~finite, _false(x)
    has_measured_nan = has_nan
    if noise is not None and model.additive:
        shift, covariance = additive_noise(noise, target, outputs, calls.noise_name)
        rows = measured_rows = covariance.isnan()
        if not noise.is_diagonal:
            rows, measured_rows = rows.any(-1), (rows & measured[..., None, :]).any(-1)
        has_nan = has_nan if shift is None else has_nan | shift.isnan()
        has_nan, has_measured_nan, in_noise = has_nan | rows, has_nan | measured_rows, rows.any()
    return [has_nan.any(-1), (has_measured_nan & measured).any(-1), in_noise]


def _false(like: Tensor) -> Tensor:
    return like.new_zeros((), dtype=torch.bool)
