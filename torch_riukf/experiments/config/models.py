"""The `model` of a configuration, and a ready-made one that needs no Python."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import lightning
import torch
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf import learning, manifolds
from torch_riukf.experiments.config.filters import apply_filter_choice, build_sigma
from torch_riukf.experiments.config.instantiate import (
    arguments,
    build,
    check_keys,
    section,
    suggestion,
)
from torch_riukf.learning.covariances import Scales, positive_scales
from torch_riukf.learning.embedding import Names
from torch_riukf.learning.episodes import leaves
from torch_riukf.learning.inputs import InputSizes, time_step
from torch_riukf.learning.networks import Architecture
from torch_riukf.learning.training.module import FilterModule
from torch_riukf.manifolds.base import checked_size
from torch_riukf.manifolds.from_geoopt.adapt import as_factor

DEFAULT_TARGET = "torch_riukf.learning.FilterModule"
_NOISES: dict[str, Callable[..., nn.Module]] = {
    "scalar": learning.ScalarNoise,
    "diagonal": learning.DiagonalNoise,
    "full": learning.FullNoise,
}


def build_model(settings: dict[str, Any]) -> lightning.LightningModule:
    """Build the `model`, and apply the choices of `filter`, `sigma` and `backend` to it."""
    node = section(settings.get("model"), "model")
    if "clip" in (settings.get("model") or {}):  # The one key whose null is not its default.
        node["clip"] = settings["model"]["clip"]
    node.setdefault("_target_", DEFAULT_TARGET)
    module = build(node, "model")
    if not isinstance(module, lightning.LightningModule):
        raise ValueError(
            f"model must give a FilterModule, got {type(module).__name__}; a cell goes under "
            "model.cell"
        )
    name, sigma = settings.get("filter"), build_sigma(settings)
    backend = settings.get("backend") or "auto"
    if not isinstance(module, FilterModule):
        if name or sigma or backend != "auto":
            raise ValueError("filter, sigma and backend need a model that is a FilterModule")
        return module
    backend = module.hparams["backend"] = module.filter.backend if backend == "auto" else backend
    cell = apply_filter_choice(module.filter.cell, name, sigma)
    module.filter = rk.RiUKF(cell, backend, on_failure=module.filter.on_failure)
    return module


def neural_model(
    manifold: Any,
    observe: Any = None,
    *,
    rates: Mapping[str, str] | None = None,
    known: Callable[..., Tensor] | None = None,
    inputs: InputSizes = 0,
    hidden: Architecture | None = 32,
    scale: Scales = 0.3,
    noise: str | None = None,
    memory: int = 0,
    process_std: Scales | Mapping[str, Scales] = 1.0,
    sensor_std: Any = 1.0,
    start_std: Scales | Mapping[str, Scales] = 1.0,
    start: Any = None,
    time: Any = None,
    reads: Names = None,
    gate: float | None = None,
    tails: float | None = None,
    **options: Any,
) -> FilterModule:
    """A filter with learned dynamics and noise, whose sensors see parts of the state.

    Args:
        manifold: a manifold; a number n for Euclidean(n); or a dict of either, for a `Product`.
        observe: what the sensor sees, as for `learning.Select`; or a dict of that by sensor.
        rates: `{"position": "velocity"}` moves the first factor at the rate that the second holds.
        known: the known part of the dynamics, as for `NeuralDynamics`.
        inputs: the sizes of the inputs that the networks read.
        hidden: the widths of the layers. 0 leaves out the network.
        scale: the size of a typical correction, as for `NeuralDynamics`.
        noise: "scalar", "diagonal" or "full" for constant noise; "adaptive" for noise that depends
            on the memory and the inputs; or "neural" for noise that depends on the state too.
            It is "diagonal" by default, and "adaptive" with a memory.
        memory: the size of a GRU that reads the innovations, and that the networks read.
        process_std: the standard deviation at which the process noise starts: one number, one for
            each tangent coordinate, or a dict by factor.
        sensor_std: the same for the sensor, but a dict is by sensor.
        start_std: the `std` of the `MeasuredBelief` that starts each episode, in the forms of
            `process_std`.
        start: the `mean` of that belief.
        time: anything but None or False if the data give `u["dt"]`.
        reads: the factors of the state that the networks read, as for `NeuralDynamics`.
        gate: as for `Sensor`.
        tails: as for `Sensor`.
        options: for `FilterModule`.
    """
    keys = [*arguments(neural_model), *arguments(FilterModule)]
    check_keys(options, [key for key in keys if key != "cell"], "model")
    noise = noise or ("adaptive" if memory else "diagonal")
    if noise not in (kinds := (*_NOISES, "adaptive", "neural")):
        raise ValueError(f"noise cannot be {noise!r}; {suggestion(noise, kinds)}")
    space, dt = _manifold(manifold), "dt" if time else None
    if dt and isinstance(inputs, int):
        inputs = {"u": inputs} if inputs else {}
    if checked_size(memory, 0, "memory"):
        if isinstance(inputs, int) and inputs:
            raise ValueError(f"with a memory, give the inputs by name, as in {{u: {inputs}}}")
        if not hidden and noise in _NOISES:
            raise ValueError(
                f"nothing reads the memory, because hidden is 0 and noise={noise} is constant; "
                "set noise=adaptive or memory=0"
            )
        inputs = {**(inputs if isinstance(inputs, Mapping) else {}), "memory": memory}
    if noise == "adaptive" and not inputs:
        raise ValueError("noise=adaptive needs a memory or inputs to read")
    scales = positive_scales(scale, space.dim, "scale", or_zero=True)
    if rates:
        if known is not None:
            raise ValueError("give rates or known, not both")
        known = kinematics = _Kinematics(space, rates, dt)
        # A correction of the position itself would take the meaning from its rate.
        for name in rates:
            kinematics.space.unpack_coordinates(scales)[name].zero_()
    f, shared = known, dict[str, Any](inputs=inputs, standardize=True)
    if hidden:
        f = learning.NeuralDynamics(
            space, known, hidden=hidden, scale=scales, dt=dt, reads=reads, **shared
        )

    def learnable(target: manifolds.Manifold, std: Any, dt: str | None) -> nn.Module:
        if noise in _NOISES:
            return _NOISES[noise](target.dim, std, dt=dt)
        read = reads if noise == "neural" else ()
        return learning.NeuralNoise(space, target, std=std, dt=dt, reads=read, **shared)

    def sensor(part: Any, std: Scales) -> rk.Sensor:
        h = learning.Select(space, part)
        return rk.Sensor(h.target, h, learnable(h.target, std, None), gate=gate, tails=tails)

    if noise != "scalar":
        process_std = _stds(space, process_std, "process_std")
    process = rk.Process(space, f, learnable(space, process_std, dt))
    sensors: Any
    if isinstance(observe, Mapping):
        stds = sensor_std if isinstance(sensor_std, Mapping) else dict.fromkeys(observe, sensor_std)
        check_keys(stds, observe, "sensor_std")
        sensors = {name: sensor(part, stds.get(name, 1.0)) for name, part in observe.items()}
    else:
        sensors = sensor(observe, sensor_std)
    spread = _stds(space, start_std, "start_std")
    options.setdefault("belief", learning.MeasuredBelief(space, observe, spread, start, memory))
    measurements = sum(each.manifold.dim for each in leaves(sensors))
    recurrent = _Recurrent(measurements, memory) if memory else None
    return FilterModule(rk.RiUKFCell(process, sensors, memory=recurrent), **options)


def _manifold(given: Any) -> manifolds.Manifold:
    if isinstance(given, Mapping):
        return manifolds.Product(**{name: _manifold(each) for name, each in given.items()})
    if isinstance(given, str):
        raise ValueError(f"write a manifold as {{_target_: torch_riukf.manifolds.{given}}}")
    return manifolds.Euclidean(given) if isinstance(given, int) else as_factor("manifold", given)


def _stds(space: manifolds.Manifold, given: Any, key: str) -> Tensor:
    """Expand `given` to one value for each tangent coordinate. A missing factor gets 1."""
    if not isinstance(given, Mapping):
        return positive_scales(given, space.dim, key, or_zero=True)
    factors = space.factors if isinstance(space, manifolds.Product) else {}
    check_keys(given, factors, key)
    return torch.cat(
        [_stds(f, given.get(name, 1.0), f"{key}.{name}") for name, f in factors.items()]
    )


class _Recurrent(nn.Module):
    """A GRU that reads each innovation in standard deviations, and whether it was measured."""

    def __init__(self, measurements: int, size: int) -> None:
        super().__init__()
        self.gru = nn.GRUCell(2 * measurements, size)

    def forward(self, memory: Tensor, belief: rk.Belief, innovation: Any, u: Any) -> Tensor:
        inputs = []
        for each in leaves(innovation):
            variance = each.covariance.diagonal(0, -2, -1).where(each.measured, 1)
            residual = each.residual.where(each.measured, 0)
            inputs += [(residual * variance.rsqrt()).asinh(), each.measured.to(memory.dtype)]
        rows = (t.reshape(-1, t.shape[-1]) for t in (torch.cat(inputs, -1), memory))
        return self.gru(*rows).reshape(memory.shape)


class _Kinematics(nn.Module):
    """One step in which some factors move at the rates that other factors hold."""

    def __init__(self, space: Any, rates: Mapping[str, str], dt: str | None) -> None:
        super().__init__()
        if not isinstance(space, manifolds.Product):
            raise ValueError(
                "rates needs a manifold with named factors, as {position: 2, speed: 2}"
            )
        check_keys([*rates, *rates.values()], space.names, "rates")
        for name, rate in rates.items():
            if space.factors[rate].point_shape != (space.factors[name].dim,):
                raise ValueError(
                    f"the rate of {name} must be Euclidean({space.factors[name].dim}), but {rate} "
                    f"is {space.factors[rate]}"
                )
        self.space, self.rates, self.dt = space, dict(rates), dt

    def forward(self, x: Tensor, u: Any = None) -> Tensor:
        parts = self.space.unpack(x)
        still = functools.partial(x.new_zeros, *x.shape[:-1])
        velocity = torch.cat(
            [
                parts[self.rates[name]] if name in self.rates else still(factor.dim)
                for name, factor in self.space.factors.items()
            ],
            -1,
        )
        step = velocity if self.dt is None else velocity * time_step(self.dt, x, u)
        return self.space.plus(x, step)
