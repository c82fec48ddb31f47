"""Simulation of states and measurements from a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar, overload

import torch
from torch import Tensor

from torch_riukf._core.products import matvec
from torch_riukf._core.tree import map_tensors
from torch_riukf.backends import check_backend, scan
from torch_riukf.filtering.belief import Belief, belief_batch_shape
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.model import ModelBase, Process, Sensor, function_name, model_space
from torch_riukf.filtering.noise import additive_noise, nonadditive_noise
from torch_riukf.filtering.safeguards.nonfinite import replace_nonfinite
from torch_riukf.filtering.sensor_names import unwrap_single_sensor
from torch_riukf.filtering.specs import MAX_KERNEL_WIDTH
from torch_riukf.filtering.steps import Sample
from torch_riukf.filtering.user_calls import ModelCalls
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.cells import sensors_of, state_space
from torch_riukf.filtering.validation.inputs import Inputs, as_inputs, map_inputs
from torch_riukf.filtering.validation.nan_padding import fill_sequence
from torch_riukf.filtering.validation.sequence_arguments import check_noise, validate_sequence
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented import checks
from torch_riukf.unscented.covariance_forms import LowRankCovariance
from torch_riukf.unscented.linalg import factorize

Ys = TypeVar("Ys", Tensor, dict[str, Tensor])


class Simulation(NamedTuple, Generic[Ys]):
    """True `states` `(T, *batch, *point_shape)`, and `measurements` as the filter takes them."""

    states: Tensor
    measurements: Ys


@overload
def simulate(
    process: Process, sensor: Mapping[str, Sensor], *args: Any, **options: Any
) -> Simulation[dict[str, Tensor]]: ...
@overload
def simulate(
    process: Process, sensor: Sensor, *args: Any, **options: Any
) -> Simulation[Tensor]: ...
def simulate(
    process: Process,
    sensor: Sensor | Mapping[str, Sensor],
    start: Belief | Tensor,
    steps: int | None = None,
    us: Any = None,
    *,
    batch_shape: int | tuple[int, ...] = (),
    generator: torch.Generator | None = None,
    backend: str = "auto",
    differentiable: bool = False,
) -> Simulation:
    """Draw xₖ = f(xₖ₋₁, uₖ) ⊕ w and yₖ = h(xₖ, uₖ) ⊕ v, or their non-additive forms.

    Args:
        start: the state before the first step, or a `Belief` to draw it from. Its dtype is the
            result's.
        steps: T. It can be left out when `us` has a time axis.
        us: as for `RiUKF`: tensors that lead with `(T, *batch)`, where a size of 1 broadcasts.
        batch_shape: how many trajectories; it broadcasts with the batch axes of `start`.
        generator: the source of randomness. One seed gives one result on every back end.
        differentiable: whether gradients reach the model through the draws. Data that a filter
            is to learn from must not carry them.
    """
    check_backend(backend)
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        return _simulate(
            RiUKFCell(process, sensor), start, steps, us, batch_shape, generator, backend
        )


def _simulate(
    cell: RiUKFCell,
    start: Belief | Tensor,
    steps: int | None,
    us: Any,
    batch_shape: int | tuple[int, ...],
    generator: torch.Generator | None,
    backend: str,
) -> Simulation:
    """Validate the arguments, draw all random numbers at once, and run the steps."""
    process = cell.process
    if not isinstance(start, Belief):
        space, point = checks.as_manifold_and_points(process.manifold, start, "start")
        start = Belief(point, point.new_zeros(space.dim, space.dim), manifold=space)
    space = state_space(cell, start)
    requested_batch = (batch_shape,) if isinstance(batch_shape, int) else tuple(batch_shape)
    batch = shapes.broadcast(requested_batch, belief_batch_shape(start, space), "start")
    start = start.to(start.mean)  # a copy
    start.mean = shapes.expand(start.mean, batch, space.ndim)
    us = as_inputs(us, "us", 1 + len(batch))
    us = map_inputs(lambda u: u.to(start.mean) if u.is_floating_point() else u, us)
    run = validate_sequence(cell, start, {}, us, None, False, steps)
    x = run.start.belief(run.system, None).sample(generator=generator)
    models = [process, *sensors_of(cell).values()]
    for model in models:
        check_noise(model, run.batch)

    def make_samplers(sample: Sample) -> list[tuple[_ModelSampler, int]]:
        u = map_inputs(replace_nonfinite, sample.u)
        return [_ModelSampler.for_model(model, space, x, u) for model in models]

    samples, made = fill_sequence(cell, run.system, run.start, run.samples, make_samplers)
    samplers, sizes = zip(*made or make_samplers(map_tensors(lambda t: t[0], samples)), strict=True)
    normals = [x.new_empty(run.length, *run.batch, k).normal_(generator=generator) for k in sizes]
    step = _SimulationStep(samplers[0], dict(zip(sensors_of(cell), samplers[1:], strict=True)))
    return scan(
        step, x, (samples.u, normals), run.length, run.batch, backend, cache=process.backend_cache
    ).outputs


class _ModelSampler(NamedTuple):
    """Computes a model's noisy output at a point, from standard normal numbers.

    `space` is the manifold of the output, or None if the noise is not additive.
    """

    calls: ModelCalls
    space: Manifold | None

    @classmethod
    def for_model(
        cls, model: ModelBase, state: Manifold, x: Tensor, u: Inputs
    ) -> tuple["_ModelSampler", int]:
        """Build the sampler of `model`. Also return how many standard normal numbers it takes."""
        calls = ModelCalls(model, state.ndim, None)
        if not model.additive:
            noise = calls.noise(x, u)
            assert noise is not None
            return cls(calls, None), nonadditive_noise(noise, calls.noise_name)[2].shape[-1]
        outputs = calls.evaluate(torch.stack([x, x]), u)  # two, which shows if it mixes points
        space = model_space(model, outputs, f"the result of {function_name(model)}")
        return cls(calls, space), space.dim

    def __call__(self, x: Tensor, u: Inputs, normal: Tensor) -> Tensor:
        calls, noise = self.calls, self.calls.noise(x, u)
        if noise is None:
            return calls.evaluate(x[None], u)[0]
        if self.space is None:
            space, mean, covariance = nonadditive_noise(noise, calls.noise_name)
            offset = matvec(factorize(covariance).lower, normal)
            w = mean + offset if space is None else space.plus(mean, offset)
            return calls.evaluate(x[None], u, w[None])[0]
        output = calls.evaluate(x[None], u)[0]
        shift, covariance = additive_noise(noise, self.space, output, calls.noise_name)
        if noise.is_diagonal:
            offset = LowRankCovariance(covariance).std() * normal
        else:
            offset = matvec(factorize(covariance).lower, normal)
        return self.space.plus(output, offset if shift is None else shift + offset)


@dataclass(frozen=True)
class _SimulationStep:
    """One step of a simulation: the next state, and then each sensor's measurement of it."""

    process: _ModelSampler
    sensors: dict[str, _ModelSampler]

    @property
    def has_large_matrices(self) -> bool:
        return any(
            s.space is not None and s.space.dim > MAX_KERNEL_WIDTH
            for s in (self.process, *self.sensors.values())
        )

    def __call__(self, x: Tensor, inputs: tuple[Inputs, list[Tensor]]) -> tuple[Tensor, Simulation]:
        u, (normal, *normals) = inputs
        x = self.process(x, u, normal)
        sensors = zip(self.sensors.items(), normals, strict=True)
        ys = {name: sampler(x, u, z) for (name, sampler), z in sensors}
        return x, Simulation(x, unwrap_single_sensor(ys))
