"""The scales of a cell's networks, measured on the tracks of the untrained filter."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_riukf._core.points import call_on_points
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.filtering.track import Track
from torch_riukf.filtering.validation.cells import member_cells
from torch_riukf.learning.embedding import features_of
from torch_riukf.learning.episodes import Batch, map_leaves
from torch_riukf.learning.fitting.initialization import DataInitializer
from torch_riukf.learning.losses import steps_within
from torch_riukf.learning.networks import NeuralDynamics, NeuralNoise
from torch_riukf.learning.objective import diverged
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.comparison import same_geometry
from torch_riukf.unscented.checks import as_manifold_and_points

_FAR = 10  # standard deviations, which at most 1% of any data exceed


class _Steps(NamedTuple):
    """Steps of all episodes on one axis. `drawn` is a sample of the belief before the step."""

    before: Tensor
    drawn: Tensor
    std: Tensor
    after: Tensor
    ys: Any
    us: Any


def unscaled(part: Any) -> list[NeuralDynamics | NeuralNoise]:
    """The networks in `part` that still wait for their scales."""
    modules = part.modules() if isinstance(part, nn.Module) else []
    return [m for m in modules if isinstance(m, NeuralDynamics | NeuralNoise) and m.needs_scales]


def needs_data(model: nn.Module) -> bool:
    """Whether any part of `model` still waits for values from the data."""
    return bool(unscaled(model) or _initializers(model))


def fit_to_data(model: nn.Module, batches: list[Batch], run: Callable[[Batch], Track]) -> None:
    """Give `model` the starting values and scales that it waits for. `run` filters a batch."""
    for cell in _initializers(model):
        cell.process.initializer(cell, batches)
    if unscaled(model):
        fit_scales(model, [(run(batch), batch) for batch in batches])


def _initializers(model: nn.Module) -> list[Any]:
    """List the cells whose process has a `DataInitializer` that has not run yet."""
    cells = [each for each in model.modules() if isinstance(each, RiUKFCell)]
    found = [(cell, getattr(cell.process, "initializer", None)) for cell in cells]
    return [cell for cell, each in found if isinstance(each, DataInitializer) and not each.done]


@torch.no_grad()
def fit_scales(model: nn.Module, runs: Iterable[tuple[Track, Batch]]) -> None:
    """Scale the networks of `model` from tracks, each with the batch that the filter saw.

    A network reads samples of the beliefs, so a coordinate that no sensor sees has a scale too.
    The process should explain the filter's corrections, and a sensor's noise the innovations.
    """
    generator = torch.Generator().manual_seed(0)
    steps = _Steps(*map(_join, zip(*[_settled(*run, generator) for run in runs], strict=True)))
    if not len(steps.before):
        raise ValueError("standardize=True needs an episode of two or more steps that stays finite")
    for cell in [each for each in model.modules() if isinstance(each, RiUKFCell)]:
        process, us = cell.process, steps.us
        predicted = _noiseless(process, process.f, steps.before, us)
        space = as_manifold_and_points(process.manifold, predicted, "f")[0]
        corrections = space.minus(steps.after, predicted)
        unseen = corrections.std(0) < 1e-4 * steps.std.mean(0)
        corrections[:, unseen] = torch.nan
        _fit(process, process.f, space, steps.drawn, us, corrections)

        sensors = cell.sensor.items() if isinstance(steps.ys, Mapping) else [(None, cell.sensor)]
        for name, sensor in sensors:
            innovations, ys = None, steps.ys if name is None else steps.ys.get(name)
            if ys is not None:
                expected = _noiseless(sensor, sensor.h, predicted, us)
                space = as_manifold_and_points(sensor.manifold, expected, "h")[0]
                ys, measured = space.fill_missing(ys.to(expected), expected)
                innovations = space.minus(ys, expected).where(measured, torch.nan)
            _fit(sensor, sensor.h, space, steps.drawn, us, innovations)


@torch.no_grad()
def share_out_of_range(ukf: RiUKF, means: Tensor) -> float:
    """The share of states `(N, numbers)` that are far from those on which a network was scaled."""
    state = member_cells(ukf.cell)[0].process.manifold
    far = means.new_zeros(len(means), dtype=torch.bool)
    for network in ukf.modules():
        if not isinstance(network, NeuralDynamics | NeuralNoise) or network.scaling is None:
            continue
        space, scaling = network.manifold, network.scaling
        if scaling.fitted and same_geometry(space, state):
            seen = features_of(space, means.unflatten(-1, space.point_shape), network.reads)
            own = slice(seen.shape[-1])  # the inputs come after these
            far |= ((seen - scaling.input_mean[own]).abs() > _FAR * scaling.input_std[own]).any(-1)
    return float(far.sum()) / len(far)


def _settled(track: Track, batch: Batch, generator: torch.Generator) -> _Steps:
    """The steps after the first tenth of each episode, in which the filter finds the state."""
    shape, device = track.status.shape, track.status.device
    early = steps_within(shape, (batch.lengths // 10).clamp_min(1), False, device)
    kept = steps_within(shape, batch.lengths, False, device) & ~early & ~diverged(track, batch)
    before: Belief = track[kept.roll(-1, 0)]
    drawn = before.to("cpu").sample(generator=generator).to(device)
    ys, us = (map_leaves(lambda t: t.expand(*shape, *t.shape[2:])[kept], p) for p in batch[:2])
    if before.memory is not None:
        us = {**(us or {}), "memory": before.memory}
    return _Steps(before.mean, drawn, before.std, track.mean[kept], ys, us)


def _join(parts: tuple[Any, ...]) -> Any:
    if isinstance(parts[0], Mapping):
        shared = [key for key in parts[0] if all(key in part for part in parts)]
        return {key: torch.cat([part[key] for part in parts]) for key in shared}
    return None if parts[0] is None else torch.cat(parts)


def _on_points(function: Any, x: Tensor, *arguments: Any) -> Any:
    return call_on_points(function, x.ndim - 1, x, *arguments)


def _noiseless(model: Any, function: Any, x: Tensor, u: Any) -> Tensor:
    """Evaluate a model's `function` with its noise at the mean."""
    if function is None or model.additive:
        return x if function is None else _on_points(function, x, u)
    noise = _on_points(model.noise, x, u) if callable(model.noise) else model.noise
    if getattr(noise, "manifold", None) is not None:
        return _on_points(function, x, u, noise.mean.to(x).expand(len(x), *noise.mean.shape))
    return _on_points(
        function, x, u, x.new_zeros(len(x), getattr(noise, "covariance", noise).shape[-1])
    )


def _fit(
    model: Any, function: Any, space: Manifold, x: Tensor, u: Any, residuals: Tensor | None
) -> None:
    """Scale each network of one model. Hooks catch its arguments, however deep it lies."""
    seen: dict[Any, tuple[Any, ...]] = {}

    def catch(network: nn.Module, arguments: tuple[Any, ...]) -> None:
        seen[network] = (*arguments, None)[:2]

    hooks = [network.register_forward_pre_hook(catch) for network in unscaled(model)]
    try:
        _noiseless(model, function, x, u)
        if callable(model.noise):
            _on_points(model.noise, x, u)
    finally:
        for hook in hooks:
            hook.remove()
    for network, arguments in seen.items():
        # Residuals say nothing of a network that writes on another space.
        if isinstance(network, NeuralNoise):
            direct = network is model.noise and model.additive
        else:
            direct = network is function or same_geometry(network.manifold, space)
        network.fit_scales(*arguments, residuals if direct else None)
