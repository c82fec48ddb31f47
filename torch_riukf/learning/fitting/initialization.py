"""Starting values for a model of `neural_filter`, from the data and in their units.

A measured coordinate takes its scales from the measurements. One that the known dynamics turn into
a change of another, as a velocity, takes them from that one. The rest are free hidden states. They
get a size of 1, and start as a damped chain that ends in what is measured.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_riukf._core.points import call_on_points
from torch_riukf._core.tensor import choose
from torch_riukf.filtering.validation.cells import sensors_of
from torch_riukf.learning.embedding import Sizes, hidden_state_places
from torch_riukf.learning.episodes import Batch, map_leaves
from torch_riukf.learning.fitting.variogram import SignalScales, signal_scales
from torch_riukf.learning.losses import steps_within
from torch_riukf.learning.networks import NeuralDynamics, NeuralNoise
from torch_riukf.learning.neural_sensor import NeuralSensor
from torch_riukf.learning.rates import KinematicNoise
from torch_riukf.learning.selection import MeasuredBelief
from torch_riukf.manifolds import Manifold

_MAX_SAMPLES = 8192
_MAX_ANGLE = 0.3  # as a share of the injectivity radius, for a spread at the start


class _StateScales(NamedTuple):
    """Typical sizes for each tangent coordinate of the state."""

    start: Tensor  # the error of the first belief
    change: Tensor  # in one step
    rate: Tensor  # the share by which that change itself changes in one step
    is_measured: Tensor
    is_free: Tensor


class GivenValues(NamedTuple):
    """Which standard deviations the user has set: by coordinate, and for a sensor as a whole."""

    process: Tensor
    start: Tensor
    sensors: dict[str | None, bool]


class DataInitializer(nn.Module):
    """Sets the scales and the noise of a cell once, before it is trained. Its `Process` holds it.

    Args:
        start: gives a point from measurements. It is also set, if it is the model's belief.
        known: the known part of the dynamics.
    """

    done: Tensor

    def __init__(self, start: MeasuredBelief, known: Any, given: GivenValues) -> None:
        super().__init__()
        # They belong to other modules, and must not be listed twice.
        self._parts, self._given = (start, known), given
        self.register_buffer("done", torch.tensor(False))

    @torch.no_grad()
    def forward(self, cell: Any, batches: list[Batch]) -> None:
        (start, known), space = self._parts, cell.process.manifold
        sensors = {name or None: each for name, each in sensors_of(cell).items()}
        ys = {name: found for name in sensors if (found := _measurements(batches, name))}
        signals = {name: signal_scales(sensors[name].manifold, each) for name, each in ys.items()}
        x, u = _sample_states(start, batches)
        has_time = isinstance(u, Mapping) and "dt" in u
        dt = u["dt"][u["dt"] > 0].median() if has_time else 1.0
        dt = float(dt) if dt == dt else 1.0
        used = 0
        for name, signal in signals.items():
            if isinstance(h := sensors[name].h, NeuralSensor):
                used += h.fit_outputs(torch.cat([each.flatten(0, 1) for each in ys[name]]), used)
            is_given = torch.tensor(self._given.sensors[name])
            _set_noise(sensors[name].noise, signal.noise.nan_to_num(1.0), is_given)

        timed = {**u, "dt": torch.full_like(u["dt"], dt)} if has_time else u
        pairs = [(sensors[name], signal) for name, signal in signals.items()]
        scales = _state_scales(space, pairs, known, x[:64], map_leaves(lambda t: t[:64], timed))
        spread = scales.start.where(~self._given.start.to(x.device), start.std.to(x))
        start.std.copy_(spread)
        noise = (scales.change / 3).where(~scales.is_free, (scales.rate / 4).sqrt())
        _set_noise(cell.process.noise, noise / dt**0.5, self._given.process)

        draws = torch.randn(len(x), space.dim, generator=torch.Generator().manual_seed(0)).to(x)
        is_placed = scales.is_measured & bool(start.selections)
        x = space.plus(x, draws * spread * ~is_placed)
        if start.memory_size:
            u = {**(u or {}), "memory": 0.5 * draws.new_ones(len(x), start.memory_size)}
            u["memory"][::2] *= -1
        for network in cell.modules():
            if isinstance(network, NeuralDynamics | NeuralNoise | NeuralSensor):
                network.fit_scales(x, u)
        if isinstance(f := cell.process.f, NeuralDynamics):
            _start_dynamics(f, scales, dt)
        self.done.fill_(True)


def _measurements(batches: list[Batch], name: str | None) -> list[Tensor]:
    """List a sensor's measurements in each batch that has it, with NaN past an episode's end."""
    found = []
    for batch in batches:
        if (y := batch.ys.get(name) if isinstance(batch.ys, Mapping) else batch.ys) is not None:
            within = steps_within(y.shape[:2], batch.lengths, False, y.device)
            found.append(choose(within, y, y.new_full((), math.nan)))
    return found


def _sample_states(start: MeasuredBelief, batches: list[Batch]) -> tuple[Tensor, Any]:
    """Return some steps' states as far as they are measured, and the inputs of those steps."""
    states, inputs = [], []
    for batch in batches:
        ys = map_leaves(_forward_filled, batch.ys)
        shape = torch.Size([int(batch.lengths.max()), len(batch.lengths)])
        steps = steps_within(shape, batch.lengths, False, batch.lengths.device).nonzero()
        order = torch.randperm(len(steps), generator=torch.Generator().manual_seed(0))
        k, b = steps[order[: _MAX_SAMPLES // len(batches) + 1]].unbind(-1)
        states.append(start.locate(map_leaves(lambda t: t[k, b][None], ys))[0])  # noqa: B023
        inputs.append(map_leaves(lambda t: t[k % len(t), b % t.shape[1]], batch.us))  # noqa: B023
    if isinstance(inputs[0], Mapping):
        return torch.cat(states), {key: torch.cat([u[key] for u in inputs]) for key in inputs[0]}
    return torch.cat(states), None if inputs[0] is None else torch.cat(inputs)


def _forward_filled(y: Tensor) -> Tensor:
    """Replace each missing number by the one before it, or else by the first one."""
    steps = torch.arange(len(y), device=y.device).view(-1, *(1,) * (y.ndim - 1))
    first = y.isfinite().int().argmax(0, keepdim=True)
    return y.gather(0, torch.where(y.isfinite(), steps, first).cummax(0).values)


def _state_scales(
    space: Manifold, sensors: list[tuple[Any, SignalScales]], known: Any, x: Tensor, u: Any
) -> _StateScales:
    """Carry the scales of the measurements over to the coordinates of the state."""
    start, change, rate = x.new_full((3, space.dim), math.nan)
    for sensor, signal in sensors:
        slopes = _slopes(space, sensor.manifold, sensor.h, x, u).T  # (state, measurement)
        # A coordinate counts as measured by the measurement that it moves the most.
        strength = slopes * ((1 / signal.change) if isinstance(sensor.h, NeuralSensor) else 1)
        strength, at = strength.nan_to_num().max(-1)
        slope = slopes.gather(1, at[:, None])[:, 0]
        is_new = (strength > 1e-6) & ~(change <= signal.change[at] / slope)
        spread = 3 * torch.maximum(signal.change, signal.noise)[at] / slope
        start = start.where(~is_new, 1.0 if isinstance(sensor.h, NeuralSensor) else spread)
        change = change.where(~is_new, signal.change[at] / slope)
        rate = rate.where(~is_new, signal.rate[at])
    is_measured = change.isfinite()

    if known is not None:
        slopes = _slopes(space, space, known, x, u).fill_diagonal_(0)
        for _ in range(space.dim):
            size, at = (change[:, None] / slopes).nan_to_num(math.inf, math.inf).min(0)
            is_new = change.isnan() & size.isfinite()
            start, rate = start.where(~is_new, size), rate.where(~is_new, rate[at])
            change = change.where(~is_new, size * rate[at])
    is_free, typical = change.isnan(), rate[is_measured].median().nan_to_num(1.0)
    start, change = start.nan_to_num(1.0), change.where(~is_free, typical)
    blocks = list(Sizes.of(space).blocks)
    start, change = (
        torch.cat([b.max().expand_as(b) for b in t.split(blocks)]) for t in (start, change)
    )
    start = start.minimum(_MAX_ANGLE * _radii(space).to(x) / space.dim**0.5)
    return _StateScales(start, change, rate.where(~is_free, typical), is_measured, is_free)


def _slopes(space: Manifold, target: Manifold, function: Any, x: Tensor, u: Any) -> Tensor:
    """Return the typical size of each entry of a function's Jacobian, `(target.dim, space.dim)`."""
    rows: list[Tensor] = []
    with torch.enable_grad():
        step = x.new_zeros(len(x), space.dim, requires_grad=True)
        outputs = call_on_points(function, space.ndim, space.plus(x, step), u)
        changes = target.minus(outputs, outputs.detach())
        for column in changes.unbind(-1):
            rows += torch.autograd.grad(column.sum(), step, retain_graph=True)
    return torch.stack(rows).abs().nan_to_num(math.nan, math.nan).nanquantile(0.75, 1).nan_to_num()


def _radii(space: Any) -> Tensor:
    """Return the injectivity radius of the factor of each coordinate."""
    if factors := getattr(space, "factors", None):
        return torch.cat([_radii(factor) for factor in factors.values()])
    return torch.full((space.dim,), space.injectivity_radius)


def _set_noise(noise: Any, std: Tensor, given: Tensor) -> None:
    """Give a noise module the standard deviations `std`, except for the coordinates `given`."""
    noise = noise.source if isinstance(noise, KinematicNoise) else noise
    std = std.where(~given.to(std.device), noise.std.to(std))
    if isinstance(noise, NeuralNoise):
        noise.std.copy_(std)
    else:
        noise.log_std.copy_(std.log().mean() if noise.log_std.numel() == 1 else std.log())


def _start_dynamics(f: NeuralDynamics, scales: _StateScales, dt: float) -> None:
    """Scale the update of each coordinate, and make the free hidden states a damped chain."""
    assert f.scaling is not None
    f.scaling.output_scale.copy_(scales.change / (dt if f.dt else 1))
    if f.linear is None:
        return
    places = hidden_state_places(f.manifold, f.reads)
    hidden = [k for k in scales.is_free.nonzero()[:, 0].tolist() if k in places.of_feature]
    ends = [output for output, k in enumerate(places.of_output) if f.scale[k] and k not in hidden]
    chain = ends + [places.of_output.index(k) for k in hidden]
    for position, k in enumerate(hidden):
        feature, own = places.of_feature[k], places.of_output.index(k)
        f.linear.weight[own, feature] = -0.5 / max(float(f.scale[k]), 1.0)
        f.linear.weight[chain[position], feature] += 0.5 * bool(ends)
