"""The checks on a cell's arguments. What has passed them is not checked again."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from torch_riukf._core.tensor import as_tensor, runs_directly, surely_finite
from torch_riukf._core.tree import map_tensors
from torch_riukf.filtering import guards
from torch_riukf.filtering.algorithm.system import System, Transform, Update
from torch_riukf.filtering.belief import Belief, batch_of, estimate_of, modes_of, status_of
from torch_riukf.filtering.calls import MemoryCalls, ModelCalls
from torch_riukf.filtering.model import (
    Model,
    Process,
    Sensor,
    function_of,
    noise_batch,
    space_of,
    symbol_of,
)
from torch_riukf.filtering.noise import on_its_own
from torch_riukf.filtering.steps import Sample, State
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.mixing import warn_if_mixing
from torch_riukf.filtering.validation.padding import without_padding
from torch_riukf.filtering.validation.shapes import UNNAMED, Inputs, Shape, label_of
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.comparison import same_geometry
from torch_riukf.sigma import SigmaSet
from torch_riukf.unscented.forms import DenseCovariance, SqrtCovariance


class Member(Protocol):
    """The settings of a `RiUKFCell`."""

    process: Process
    sensor: Any
    sigma: SigmaSet
    square_root: bool | None
    redraw: bool
    mean_iterations: int | None
    memory: Callable[..., Tensor] | None


class Composite:
    """A cell that is made of `cells`, which share a state manifold and their sensors' names."""

    cells: Any

    def __compose__(self, systems: list[System]) -> System:
        """One system from those of its cells."""
        raise NotImplementedError


Cell = nn.Module  # a `Member` or a `Composite`


def members(cell: Any) -> list[Member]:
    return list(cell.cells) if isinstance(cell, Composite) else [cell]


class Measured(NamedTuple):
    sensor: Sensor
    space: Manifold
    y: Tensor


class Call(NamedTuple):
    """One step's arguments on one batch shape, dtype and device."""

    system: System
    state: State
    bits: Tensor
    sample: Sample


def fit_call(
    cell: Cell, belief: Belief, measurements: dict[str, Measured], u: Any, may_wait: bool = False
) -> Call:
    """It looks at the values of `u` only on a CPU, unless it `may_wait` for a device."""
    system = system_of(cell, belief, measurements)
    batch = batch_of(belief, system.space)
    for name, (_, space, y) in measurements.items():
        batch = shapes.broadcast(batch, tuple(y.shape[: -space.ndim]), label_of("y", name))
    if not batch and not measurements:
        batch = noise_batch(system.process.calls.owner)
    like = shapes.data_kind([each.y for each in measurements.values()], u, belief.mean)
    u = shapes.as_inputs(u, "u", len(batch))
    for name, tensor in shapes.named_tensors(u, "u").items():
        batch = shapes.lead_of(tensor, batch, name, "the batch axes")
    state, bits = fit_belief(belief, system, batch, like)
    u = shapes.map_inputs(lambda tensor: shapes.fit_input(tensor, batch, like), u)
    ys = {
        name: shapes.expand(y.to(like), batch, s.ndim) for name, (_, s, y) in measurements.items()
    }
    check_functions(system, state, lambda: u)
    if may_wait or like.is_cpu:
        u = unpadded(cell, system, state, Sample(ys, u), is_sequence=False)
    return Call(system, state, bits, Sample(ys, u))


def unpadded(cell: Cell, system: System, state: State, sample: Sample, is_sequence: bool) -> Inputs:
    """The sample's inputs, with stand-ins for the NaN that only missing measurements would read."""
    floats = [t for t in shapes.named_tensors(sample.u, "u").values() if t.is_floating_point()]
    if not floats or not runs_directly() or surely_finite(*floats):
        return sample.u
    ys, us, _ = sample if is_sequence else map_tensors(lambda tensor: tensor[None], sample)
    models: list[tuple[Model, Tensor | None]] = []
    for index, member in enumerate(members(cell)):
        models += [(member.process, None)]
        models += [(sensor, ys.get(name)) for name, sensor in sensors_of(cell, index).items()]
    us = without_padding(models, system.space, state, us)
    return us if is_sequence else shapes.map_inputs(lambda tensor: tensor[0], us)


def sensors_of(cell: Cell, member: int = 0) -> dict[str, Sensor]:
    sensor = members(cell)[member].sensor
    return {UNNAMED: sensor} if isinstance(sensor, Sensor) else dict(sensor.items())


def has_memory(cell: Cell) -> bool:
    return any(member.memory is not None for member in members(cell))


def read_measurements(cell: Cell, y: Any, name: str) -> dict[str, Measured]:
    """Each sensor that `y` speaks for, in declared order."""
    sensors, is_named = sensors_of(cell), isinstance(y, Mapping)
    if is_named == (UNNAMED in sensors) and not (is_named and not y):
        expected = "a tensor" if UNNAMED in sensors else f"a dict with keys in {list(sensors)}"
        raise ValueError(f"{name} must be {expected} for this cell, got {type(y).__name__}")
    given = y if is_named else {UNNAMED: y}
    if unknown := [key for key in given if key not in sensors]:
        raise ValueError(f"{name} has the keys {unknown}, but the sensors are {list(sensors)}")
    found = {}
    for key, sensor in sensors.items():
        if key in given:
            label = label_of(name, key)
            value = as_tensor(given[key], label)
            found[key] = Measured(sensor, space_of(sensor, value, label), value)
    return found


def with_silent_sensors(
    cell: Cell, given: dict[str, Measured], like: Tensor
) -> dict[str, Measured]:
    """`given`, and NaN for every other sensor whose points have a known shape.

    The NaNs lead with the same axes as the measurements that are there.
    """
    leading, found = torch.Size(), {}
    for _, space, like in given.values():
        leading = like.shape[: -space.ndim]
    for name, sensor in sensors_of(cell).items():
        if name in given:
            found[name] = given[name]
        elif isinstance(space := sensor.manifold, Manifold):
            dtype = shapes.data_dtype([like], torch.float32)
            silence = like.new_full((), torch.nan, dtype=dtype).expand(*leading, *space.point_shape)
            found[name] = Measured(sensor, space, silence)
    return found


def state_space(cell: Cell, belief: Belief) -> Manifold:
    if not isinstance(belief, Belief):
        raise ValueError(
            f"expected a Belief, such as a track's .final, got {type(belief).__name__}"
        )
    return space_of(members(cell)[0].process, belief.mean, "the belief's mean")


def system_of(cell: Cell, belief: Belief, measurements: dict[str, Measured]) -> System:
    state_space(cell, belief)
    systems = [_system_of(cell, k, belief, measurements) for k in range(len(members(cell)))]
    return cell.__compose__(systems) if isinstance(cell, Composite) else systems[0]


def _system_of(whole: Cell, index: int, belief: Belief, given: dict[str, Measured]) -> System:
    cell, own = members(whole)[index], sensors_of(whole, index)
    space = space_of(cell.process, belief.mean, "the belief's mean")

    def transform(model: Model, target: Manifold) -> Transform:
        is_constant = model.noise_covariance is not None
        return Transform(
            ModelCalls(model, space.ndim, target),
            space,
            target,
            model.sigma or cell.sigma,
            cell.mean_iterations,
            centered=not target.flat or not cell.redraw,
            additive=model.additive,
            augmented=model.augmented and (is_constant or model.noise_function is not None),
            is_identity=function_of(model) is None and same_geometry(space, target),
            has_constant_noise=is_constant,
        )

    def update(sensor: Sensor, y: Tensor) -> Update:
        options = sensor.gate, sensor.tails, sensor.iterations, sensor.recovery
        return Update(transform(sensor, space_of(sensor, y, "y")), *options)

    sensors = {name: update(own[name], each.y) for name, each in given.items()}
    by_default = belief.has_scale_tril or space.needs_square_root
    rooted = by_default if cell.square_root is None else cell.square_root
    form = SqrtCovariance if rooted else DenseCovariance
    memory = None if cell.memory is None else MemoryCalls(cell.memory)
    return System(transform(cell.process, space), sensors, form, cell.redraw, memory)


def fit_belief(belief: Belief, system: System, batch: Shape, like: Tensor) -> tuple[State, Tensor]:
    """The belief in the system's form, on the batch, dtype and device of the data; its status."""
    mean, covariance = estimate_of(belief, system.form, like)
    memory = None if belief.memory is None else shapes.expand(belief.memory.to(like), batch, 1)
    mean = shapes.expand(mean, batch, system.space.ndim)
    state = State(mean, shapes.expand(covariance.matrix, batch, 2), memory)
    if system.composition is not None:
        state = system.composition.start(state._replace(modes=modes_of(belief, system.form, like)))
    return state, status_of(belief, batch, like)


def check_functions(system: System, state: State, inputs: Callable[[], Inputs]) -> None:
    """Check that a memory has what it needs, and warn of functions that mix their points."""
    if system.composition is not None:
        for member in system.members:
            check_functions(member, state, inputs)
        return
    if system.memory is not None:
        if (memory := state.memory) is None:
            raise ValueError(
                "this cell has memory=, so the belief needs the memory to start from, as in "
                "Belief(mean, covariance, memory=torch.zeros(k))"
            )
        if isinstance(u := inputs(), Tensor) or "memory" in (u or {}):
            raise ValueError(
                "with memory=, the inputs must be None or a dict without the key 'memory': the "
                "filter puts its memory there"
            )
        inputs = lambda: {**(u or {}), "memory": memory}  # noqa: E731
    for transform in (system.process, *[sensor.transform for sensor in system.sensors.values()]):
        warn_of_mixing(transform.calls, system.space, state.mean, inputs)


def warn_of_mixing(
    calls: ModelCalls, space: Manifold, mean: Tensor, inputs: Callable[[], Inputs]
) -> None:
    """Try the functions of a model near `mean` `(*batch, *point_shape)`, unless that was done."""
    model, many = calls.owner, mean.shape[: mean.ndim - space.ndim].numel() > 1
    functions = function, noise_function = function_of(model), model.noise_function
    if not runs_directly() or model.memo.get("tried") in ((functions, True), (functions, many)):
        return
    name, u = symbol_of(model), shapes.map_inputs(guards.stand_in, inputs())

    def noise_at(x: Tensor, mean: Tensor, u: Inputs) -> Any:
        return (terms := calls.noise(x[0], u)) and terms.covariance

    def images_of(x: Tensor, mean: Tensor, u: Inputs) -> Tensor:
        noise = None if model.additive else calls.noise(mean, u)
        w = [] if noise is None else [on_its_own(noise, calls.noise_name)[1]]
        return calls.evaluate(x, u, *[each.expand(len(x), *each.shape).clone() for each in w])

    model.memo.put("tried", (functions, True))
    mixes = many and noise_function is not None
    mixes = mixes and warn_if_mixing(model, calls.noise_name, noise_at, space, mean, u, 1)
    if function is not None and not mixes:
        mixes = warn_if_mixing(model, name, images_of, space, mean, u, 2 * space.dim + 1)
    model.memo.put("tried", (functions, many or mixes))
