"""Trajectories drawn from a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar, overload

import torch
from torch import Tensor

from torch_riukf._core.tensor import matvec
from torch_riukf.backends import check_backend, scan
from torch_riukf.filtering.belief import Belief, batch_of
from torch_riukf.filtering.calls import ModelCalls
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.model import Model, Process, Sensor, space_of, symbol_of
from torch_riukf.filtering.noise import added_at, on_its_own
from torch_riukf.filtering.steps import shown
from torch_riukf.filtering.validation import arguments as door
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.sequence import check_noise, plan
from torch_riukf.filtering.validation.shapes import Inputs
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented import checks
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
    process = cell.process
    if not isinstance(start, Belief):
        space, point = checks.space_of(process.manifold, start, "start")
        start = Belief(point, point.new_zeros(space.dim, space.dim), manifold=space)
    space = door.state_space(cell, start)
    wanted = (batch_shape,) if isinstance(batch_shape, int) else tuple(batch_shape)
    batch = shapes.broadcast(wanted, batch_of(start, space), "start")
    start = start.to(start.mean)  # a copy
    start.mean = shapes.expand(start.mean, batch, space.ndim)
    us = shapes.as_inputs(us, "us", 1 + len(batch))
    us = shapes.map_inputs(lambda u: u.to(start.mean) if u.is_floating_point() else u, us)
    job = plan(cell, start, {}, us, None, False, steps)
    x, us = job.start.belief(job.system, None).sample(generator=generator), job.samples.u

    first, draws, normals = shapes.map_inputs(lambda u: u[0], us), [], []
    for model in (process, *door.sensors_of(cell).values()):
        check_noise(model, job.batch)
        draw, size = _Draw.of(model, space, x, first)
        door.warn_of_mixing(draw.calls, space, x, lambda: first)
        draws.append(draw)
        normals.append(x.new_empty(job.length, *job.batch, size).normal_(generator=generator))
    step = _SimulationStep(draws[0], dict(zip(door.sensors_of(cell), draws[1:], strict=True)))
    return scan(step, x, (us, normals), job.length, job.batch, backend, cache=process.memo).outputs


class _Draw(NamedTuple):
    """A model's noisy image of a point. Noise that is not additive needs no `space`."""

    calls: ModelCalls
    space: Manifold | None

    @classmethod
    def of(cls, model: Model, state: Manifold, x: Tensor, u: Inputs) -> tuple["_Draw", int]:
        """The draw, and how many standard normal numbers it takes."""
        calls = ModelCalls(model, state.ndim, None)
        if not model.additive:
            noise = calls.noise(x, u)
            assert noise is not None
            return cls(calls, None), on_its_own(noise, calls.noise_name)[2].shape[-1]
        space = space_of(model, calls.evaluate(x[None], u), f"the result of {symbol_of(model)}")
        return cls(calls, space), space.dim

    def __call__(self, x: Tensor, u: Inputs, normal: Tensor) -> Tensor:
        calls, noise = self.calls, self.calls.noise(x, u)
        if noise is None:
            return calls.evaluate(x[None], u)[0]
        if self.space is None:
            space, mean, covariance = on_its_own(noise, calls.noise_name)
            offset = matvec(factorize(covariance).lower, normal)
            w = mean + offset if space is None else space.plus(mean, offset)
            return calls.evaluate(x[None], u, w[None])[0]
        image = calls.evaluate(x[None], u)[0]
        shift, covariance = added_at(noise, self.space, image, calls.noise_name)
        offset = matvec(factorize(covariance).lower, normal)
        return self.space.plus(image, offset if shift is None else shift + offset)


@dataclass(frozen=True)
class _SimulationStep:
    process: _Draw
    sensors: dict[str, _Draw]

    def __call__(self, x: Tensor, inputs: tuple[Inputs, list[Tensor]]) -> tuple[Tensor, Simulation]:
        u, (normal, *normals) = inputs
        x = self.process(x, u, normal)
        sensors = zip(self.sensors.items(), normals, strict=True)
        return x, Simulation(x, shown({name: draw(x, u, z) for (name, draw), z in sensors}))
