"""Trajectories drawn from a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._tensor import matvec
from torch_riukf.backends import check_backend, scan
from torch_riukf.filtering import shapes
from torch_riukf.filtering.admission import belief_batch
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import UNNAMED, RiUKFCell
from torch_riukf.filtering.job import check_noise, plan
from torch_riukf.filtering.model import Model, Process, Sensor
from torch_riukf.filtering.noise import added_at, on_its_own
from torch_riukf.filtering.shapes import Inputs, Shape
from torch_riukf.unscented.checks import space_of
from torch_riukf.unscented.linalg import factorize


class Simulation(NamedTuple):
    """True `states` `(T, *batch, *point_shape)`, and `measurements` as the filter takes them."""

    states: Tensor
    measurements: Any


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
        space, point = space_of(process.manifold, start, "start")
        start = Belief(point, point.new_zeros(space.dim, space.dim), manifold=space)
    space = cell._state_space(start)
    wanted = (batch_shape,) if isinstance(batch_shape, int) else tuple(batch_shape)
    batch = shapes.broadcast(wanted, belief_batch(start, space), "start")
    start = start._with(shapes.expand(start.mean, batch, space.ndim), start._spread.matrix, None)
    us = shapes.as_inputs(us, "us", 1 + len(batch))
    us = shapes.map_inputs(lambda u: u.to(start.mean) if u.is_floating_point() else u, us)
    job = plan(cell, start, {}, us, None, False, steps)
    x, us = Belief._of(*job.start, None, space).sample(generator=generator), job.samples.u

    first = shapes.map_inputs(lambda u: u[0], us)
    normals = []
    for model in (process, *cell._sensors().values()):
        check_noise(model, job.batch)
        size = _noise_size(model, x, first, job.batch)
        normals.append(x.new_empty(job.length, *job.batch, size).normal_(generator=generator))
    step = _SimulationStep(cell, len(job.batch))
    return scan(step, x, (us, normals), job.length, job.batch, backend).outputs


@dataclass(frozen=True)
class _SimulationStep:
    cell: RiUKFCell
    batch_ndim: int

    def __call__(self, x: Tensor, inputs: tuple[Inputs, list[Tensor]]) -> tuple[Tensor, Simulation]:
        (u, (normal, *normals)), batch = inputs, tuple(x.shape[: self.batch_ndim])
        x = _draw(self.cell.process, x, u, normal, batch)
        sensors = zip(self.cell._sensors().items(), normals, strict=True)
        ys = {name: _draw(sensor, x, u, normal, batch) for (name, sensor), normal in sensors}
        return x, Simulation(x, ys.get(UNNAMED, ys))


def _image(model: Model, x: Tensor, u: Inputs, batch: Shape, *w: Tensor) -> Tensor:
    return model._evaluate(x[None], (1, *batch), None, u, *[each[None] for each in w])[0]


def _draw(model: Model, x: Tensor, u: Inputs, normal: Tensor, batch: Shape) -> Tensor:
    """The model's noisy image of `x`, from standard `normal` numbers."""
    noise = model._noise_at(x, u)
    if noise is not None and not model.additive:
        space, mean, covariance = on_its_own(noise, x, batch, model._noise_name)
        offset = matvec(factorize(covariance).lower, normal)
        return _image(
            model, x, u, batch, mean + offset if space is None else space.plus(mean, offset)
        )
    image = _image(model, x, u, batch)
    space = model._space(image, f"the result of {model._symbol}")
    if noise is None:
        return image
    shift, covariance = added_at(noise, space, image, model._noise_name)
    offset = matvec(factorize(covariance).lower, normal)
    return space.plus(image, offset if shift is None else shift + offset)


def _noise_size(model: Model, x: Tensor, u: Inputs, batch: Shape) -> int:
    noise = model._noise_at(x, u)
    if noise is not None and not model.additive:
        return on_its_own(noise, x, batch, model._noise_name)[2].shape[-1]
    return model._space(_image(model, x, u, batch), f"the result of {model._symbol}").dim
