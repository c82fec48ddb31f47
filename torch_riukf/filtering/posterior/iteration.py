"""One iteration of the smoother by posterior linearisation, with a search for its step size.

It smooths the linear model of `linearization.py`, and moves the track towards the result. A full
step can overshoot, so each filter takes the longest that does not raise its cost (Lindqvist et
al., 2021). The cost is twice the negative log posterior, with the covariances held as they are.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_riukf._core.tensor import surely_all
from torch_riukf._core.tree import map_tensors
from torch_riukf.filtering.algorithm.estimate import move_estimate
from torch_riukf.filtering.algorithm.gating import gate_threshold
from torch_riukf.filtering.belief import Belief, belief_from_parts
from torch_riukf.filtering.posterior.backward import Posterior, Scan
from torch_riukf.filtering.posterior.linearization import (
    LinearizationStep,
    LinearMap,
    as_inputs,
    identity_map,
)
from torch_riukf.filtering.safeguards.rounding import variance_floor
from torch_riukf.filtering.specs import SensorSpec
from torch_riukf.filtering.steps import FilterState
from torch_riukf.filtering.validation.sequence_arguments import SequenceArguments
from torch_riukf.manifolds import Euclidean
from torch_riukf.unscented.linalg import factorize
from torch_riukf.unscented.moments import transport_matrix

_STEP_SIZES = (1.0, 0.5, 0.25, 0.1, 0.02)
# A direction with no noise would make the cost infinite. It gets this share of its variance.
_LEAST_NOISE = 1e-6


def iterate(
    scan: Scan,
    smooth_linear: Callable[[Belief, dict[str, Tensor], dict[str, Tensor]], Posterior],
    args: SequenceArguments,
    old: Posterior,
    memory: Tensor | None,
) -> Posterior:
    """Improve a posterior whose T + 1 steps begin with the state before the first prediction.

    `smooth_linear(belief, ys, us)` smooths with the `linear_cell`. The filter's `memory` at those
    steps stays as it is.
    """
    space, form, start = old.space, old.form, args.start.estimate(args.system)

    def linearize(mean: Tensor, matrix: Tensor) -> list[LinearMap]:
        states = FilterState(mean, matrix, memory)
        first, rest = (map_tensors(lambda t: t[at], states) for at in (0, slice(1, None)))  # noqa: B023
        return scan(LinearizationStep(args.system), first, (rest, args.samples), args.length)[1]

    maps, prior = linearize(old.mean, old.matrix), start.covariance
    if not space.flat:
        prior = prior.mapped(transport_matrix(space, start.mean, old.mean[0])).compact()
    first = belief_from_parts(
        space.minus(start.mean, old.mean[0]), prior, None, Euclidean(space.dim)
    )
    linear = smooth_linear(first, *as_inputs(_with_idle_first_step(maps)))

    with torch.no_grad():
        cost = _cost_function(args, old, maps)
        limit = cost(old.mean, maps) * (1 + torch.finfo(old.mean.dtype).eps ** 0.5) + 1e-3
        sizes = torch.zeros_like(limit)
        for size in _STEP_SIZES:
            mean, covariance = move_estimate(space, old.mean, size * linear.mean, form(old.matrix))
            is_better = cost(mean, linearize(mean, covariance.matrix)) <= limit
            sizes = sizes.masked_fill(is_better & (sizes == 0), size)
            if surely_all(sizes > 0):
                break

    step = sizes.unsqueeze(-1) * linear.mean
    mean, covariance = move_estimate(space, old.mean, step, form(linear.matrix))
    links = linear.links._replace(predicted=old.mean[1:])
    return Posterior(space, form, mean, covariance.matrix, old.status, old.mean[:-1], links)


def _with_idle_first_step(maps: list[LinearMap]) -> list[LinearMap]:
    """Begin with a step that does nothing, so that the smoother reaches the initial state too."""
    idle = [identity_map(maps[0].noise[:1])]
    for slope, residual, noise in maps[1:]:
        idle.append(LinearMap(slope[:1], torch.full_like(residual[:1], torch.nan), noise[:1]))
    return map_tensors(lambda *parts: torch.cat(parts), idle, maps)


def _cost_function(
    args: SequenceArguments, old: Posterior, maps: list[LinearMap]
) -> Callable[[Tensor, list[LinearMap]], Tensor]:
    """Return the cost `(*batch,)` of a track's means and linearisation, by the noise in `maps`."""
    space, start = old.space, args.start.estimate(args.system)
    least = _LEAST_NOISE * old.form(old.matrix).variance() + variance_floor(space, old.mean)
    noise = torch.cat([start.covariance.dense()[None], maps[0].noise])
    of_states = factorize(noise + torch.diag_embed(least))
    of_sensors = [factorize(each.noise) for each in maps[1:]]

    def cost(mean: Tensor, maps: list[LinearMap]) -> Tensor:
        errors = torch.cat([space.minus(mean[0], start.mean)[None], maps[0].residual])
        total = of_states.squared_distance(errors).sum(0)
        for sensor, factor, each in zip(
            args.system.sensors.values(), of_sensors, maps[1:], strict=True
        ):
            total = total + _robust_cost(
                sensor, factor.squared_distance(each.residual.nan_to_num()), each.residual
            ).sum(0)
        return total

    return cost


def _robust_cost(sensor: SensorSpec, squares: Tensor, residual: Tensor) -> Tensor:
    """Limit the cost of an outlier, as the sensor's gate or tails do."""
    count = residual.isfinite().sum(-1).to(squares.dtype)
    if sensor.gate is not None:
        squares = squares.minimum(gate_threshold(sensor.gate, count, residual.shape[-1]))
    if sensor.tails is not None:
        squares = (sensor.tails + count) * (squares / sensor.tails).log1p()
    return squares
