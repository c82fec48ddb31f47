"""A ready-made filter with learned dynamics and noise, from a description of its structure."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_riukf import manifolds
from torch_riukf._core.keys import check_keys, suggestion
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.innovation import variances_of
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.learning import covariances
from torch_riukf.learning.covariances import Scales, positive_scales
from torch_riukf.learning.embedding import Names
from torch_riukf.learning.episodes import leaves
from torch_riukf.learning.fitting.initialization import DataInitializer, GivenValues
from torch_riukf.learning.inputs import InputSizes
from torch_riukf.learning.networks import Architecture, NeuralDynamics, NeuralNoise
from torch_riukf.learning.neural_sensor import NeuralSensor
from torch_riukf.learning.rates import KinematicNoise, Kinematics
from torch_riukf.learning.selection import MeasuredBelief, Select
from torch_riukf.manifolds.base import checked_size
from torch_riukf.manifolds.from_geoopt.adapt import as_factor

Stds = Scales | Mapping[str, Scales] | None

_CONSTANT_NOISES: dict[str, Callable[..., nn.Module]] = {
    "scalar": covariances.ScalarNoise,
    "diagonal": covariances.DiagonalNoise,
    "full": covariances.FullNoise,
}


def neural_filter(
    manifold: Any,
    observe: Any = None,
    *,
    outputs: int | Mapping[str, int] | None = None,
    rates: Mapping[str, str] | None = None,
    known: Callable[..., Tensor] | None = None,
    inputs: InputSizes = 0,
    time: Any = None,
    reads: Names = None,
    linear_inputs: bool = False,
    hidden: Architecture | None = 16,
    scale: Scales = 1.0,
    noise: str | None = None,
    memory: int = 0,
    process_std: Stds = None,
    sensor_std: Stds = None,
    start_std: Stds = None,
    start: Any = None,
    gate: float | None = None,
    tails: float | None = None,
) -> tuple[RiUKF, MeasuredBelief]:
    """Build a filter whose dynamics and noise are to be learned, and its initial belief.

    `fit` or `FilterModule` takes every scale that is not given here from the data.

    Args:
        manifold: a manifold; a number n for Euclidean(n); or a dict of either, for a `Product`.
        observe: what the sensor sees, as for `Select`; or a dict of that by sensor.
        outputs: in place of `observe`, the size of the measurement of a sensor that is learned too;
            or a dict of sizes by sensor.
        rates: `{"position": "velocity"}` moves the first factor at the rate that the second holds.
        known: the known part of the dynamics, as for `NeuralDynamics`.
        inputs: the sizes of the inputs that the networks read.
        time: anything but None or False if the data give `u["dt"]`.
        reads: the factors of the state that the networks read, as for `NeuralDynamics`.
        linear_inputs: whether the inputs enter the dynamics linearly, as for `NeuralDynamics`.
        hidden: the widths of the layers. With 0 the dynamics are `known` alone.
        scale: the size of a typical correction, as a share of the typical change in one step.
        noise: "scalar", "diagonal" or "full" for constant noise; "adaptive" for noise that depends
            on the memory and the inputs; or "neural" for noise that depends on the state too. It
            is "diagonal" by default, and "adaptive" with a memory.
        memory: the size of a GRU that reads the innovations, and that the networks read.
        process_std: the standard deviation at which the process noise starts: one number, one for
            each tangent coordinate, or a dict by factor.
        sensor_std: the same for the sensor, but a dict is by sensor.
        start_std: the `std` of the `MeasuredBelief` that starts each episode, in the forms of
            `process_std`.
        start: the `mean` of that belief.
        gate: as for `Sensor`.
        tails: as for `Sensor`.
    """
    cell, belief = build_cell(Structure(**locals()), from_data=True)
    return RiUKF(cell), belief


class Structure(NamedTuple):
    """The arguments of `neural_filter`."""

    manifold: Any
    observe: Any
    outputs: Any
    rates: Mapping[str, str] | None
    known: Callable[..., Tensor] | None
    inputs: InputSizes
    time: Any
    reads: Names
    linear_inputs: bool
    hidden: Architecture | None
    scale: Scales
    noise: str | None
    memory: int
    process_std: Stds
    sensor_std: Stds
    start_std: Stds
    start: Any
    gate: float | None
    tails: float | None


def build_cell(given: Structure, from_data: bool) -> tuple[RiUKFCell, MeasuredBelief]:
    """Build the cell and its initial belief.

    Without `from_data`, a noise that is not given starts at 1, and the network has no linear map.
    """
    noise = given.noise or ("adaptive" if given.memory else "diagonal")
    if noise not in (kinds := (*_CONSTANT_NOISES, "adaptive", "neural")):
        raise ValueError(f"noise cannot be {noise!r}; {suggestion(noise, kinds)}")
    if given.outputs is not None and (given.observe is not None or not from_data):
        raise ValueError("outputs takes the place of observe, and needs the scales from the data")
    space, dt = _manifold(given.manifold), "dt" if given.time else None
    shared = dict[str, Any](inputs=_inputs(given, noise), standardize=True)
    known, scales = _known_dynamics(space, given, dt)
    f = known
    if given.hidden:
        options = dict[str, Any](hidden=given.hidden, scale=scales, reads=given.reads, dt=dt)
        options |= {
            "linear": from_data or given.linear_inputs,
            "linear_inputs": given.linear_inputs,
        }
        f = NeuralDynamics(space, known, **options, **shared)

    def learnable(target: manifolds.Manifold, std: Any, dt: str | None) -> nn.Module:
        if noise in _CONSTANT_NOISES:
            return _CONSTANT_NOISES[noise](target.dim, std, dt=dt)
        reads = given.reads if noise == "neural" else ()
        return NeuralNoise(space, target, std=std, dt=dt, reads=reads, **shared)

    process_std, has_process_std = _stds(space, given.process_std, "process_std")
    if noise == "scalar":
        process_std = 1.0 if given.process_std is None else given.process_std  # type: ignore[assignment]
    process_noise = learnable(space, process_std, dt)
    if from_data and given.rates:
        process_noise = KinematicNoise(process_noise, known)
    process = Process(space, f, process_noise)

    parts = given.observe if given.outputs is None else given.outputs
    named = dict(parts) if isinstance(parts, Mapping) else {None: parts}
    stds: Any = given.sensor_std
    if not isinstance(parts, Mapping) or not isinstance(stds, Mapping):
        stds = dict.fromkeys(named, stds)
    check_keys(stds, named, "sensor_std")
    sensors: dict[Any, Sensor] = {}
    for name, part in named.items():
        h: Any = (
            Select(space, part) if given.outputs is None else _learned_sensor(space, part, given)
        )
        std = 1.0 if stds.get(name) is None else stds[name]
        sensor_noise = learnable(h.target, std, None)
        sensors[name] = Sensor(h.target, h, sensor_noise, gate=given.gate, tails=given.tails)

    start_std, has_start_std = _stds(space, given.start_std, "start_std")
    observed = given.observe if given.outputs is None else {}
    belief = MeasuredBelief(space, observed, start_std, given.start, given.memory)
    if from_data:
        has_sensor_std = {name: stds.get(name) is not None for name in named}
        values = GivenValues(has_process_std, has_start_std, has_sensor_std)
        process.initializer = DataInitializer(belief, known, values)
    measured = sum(each.manifold.dim for each in sensors.values())
    recurrent = _Recurrent(measured, given.memory) if given.memory else None
    return RiUKFCell(process, sensors.get(None, sensors), memory=recurrent), belief


def _manifold(given: Any) -> manifolds.Manifold:
    if isinstance(given, Mapping):
        return manifolds.Product(**{name: _manifold(each) for name, each in given.items()})
    if isinstance(given, str):
        raise ValueError(f"write a manifold as {{_target_: torch_riukf.manifolds.{given}}}")
    return manifolds.Euclidean(given) if isinstance(given, int) else as_factor("manifold", given)


def _inputs(given: Structure, noise: str) -> InputSizes:
    """Return the sizes of all that the networks read from `u`, with the memory."""
    inputs = given.inputs
    if given.time and isinstance(inputs, int):
        inputs = {"u": inputs} if inputs else {}
    if checked_size(given.memory, 0, "memory"):
        if isinstance(inputs, int) and inputs:
            raise ValueError(f"with a memory, give the inputs by name, as in {{u: {inputs}}}")
        if not given.hidden and noise in _CONSTANT_NOISES:
            raise ValueError(
                f"nothing reads the memory, because hidden is 0 and noise={noise} is constant; "
                "set noise=adaptive or memory=0"
            )
        inputs = {**(inputs if isinstance(inputs, Mapping) else {}), "memory": given.memory}
    if noise == "adaptive" and not inputs:
        raise ValueError("noise=adaptive needs a memory or inputs to read")
    return inputs


def _known_dynamics(space: Any, given: Structure, dt: str | None) -> tuple[Any, Tensor]:
    """Return the known part of the dynamics, and the scale of the correction of each coordinate."""
    scales = positive_scales(given.scale, space.dim, "scale", or_zero=True)
    if not given.rates:
        return given.known, scales
    if given.known is not None:
        raise ValueError("give rates or known, not both")
    kinematics = Kinematics(space, given.rates, dt)
    # A correction of the position itself would take the meaning from its rate.
    for name in given.rates:
        space.unpack_coordinates(scales)[name].zero_()
    return kinematics, scales


def _learned_sensor(space: manifolds.Manifold, size: int, given: Structure) -> NeuralSensor:
    inputs = _inputs(given._replace(memory=0), "diagonal")
    return NeuralSensor(space, size, inputs=inputs, hidden=given.hidden or 0)


def _stds(space: manifolds.Manifold, given: Any, key: str) -> tuple[Tensor, Tensor]:
    """Expand `given` to one value for each tangent coordinate, and mark those that it has.

    The others get 1.
    """
    if not isinstance(given, Mapping):
        stds = positive_scales(1.0 if given is None else given, space.dim, key, or_zero=True)
        return stds, torch.full_like(stds, given is not None, dtype=torch.bool)
    factors = space.factors if isinstance(space, manifolds.Product) else {}
    check_keys(given, factors, key)
    parts = [_stds(factor, given.get(name), f"{key}.{name}") for name, factor in factors.items()]
    return torch.cat([stds for stds, _ in parts]), torch.cat([flags for _, flags in parts])


class _Recurrent(nn.Module):
    """A GRU that reads each innovation in standard deviations, and whether it was measured."""

    def __init__(self, measurements: int, size: int) -> None:
        super().__init__()
        self.gru = nn.GRUCell(2 * measurements, size)

    def forward(self, memory: Tensor, belief: Belief, innovation: Any, u: Any) -> Tensor:
        inputs = []
        for each in leaves(innovation):
            variance = variances_of(each).where(each.measured, 1)
            residual = each.residual.where(each.measured, 0)
            inputs += [(residual * variance.rsqrt()).asinh(), each.measured.to(memory.dtype)]
        rows = (t.reshape(-1, t.shape[-1]) for t in (torch.cat(inputs, -1), memory))
        return self.gru(*rows).reshape(memory.shape)
