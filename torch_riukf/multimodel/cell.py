"""`IMMCell`: the cell that runs several models at once, and the checks of its arguments."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf._core.tensor import eye, runs_directly
from torch_riukf.backends import check_backend
from torch_riukf.filtering.belief import Belief, belief_batch_shape, check_belief_values
from torch_riukf.filtering.cell import CellBase, RiUKFCell, make_step
from torch_riukf.filtering.sensor_names import sensor_label
from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.build_system import build_system
from torch_riukf.filtering.validation.cells import CompositeCell, sensors_of, state_space
from torch_riukf.filtering.validation.step_arguments import broadcast_belief
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.comparison import same_geometry
from torch_riukf.multimodel.imm_step import IMMStep, stack_modes
from torch_riukf.multimodel.markov_chain import (
    MarkovChainCalls,
    as_probabilities,
    normalize_probabilities,
)
from torch_riukf.multimodel.mixture import safe_log
from torch_riukf.unscented.covariance_forms import DenseCovariance, SqrtCovariance

Transition = Tensor | Sequence[Sequence[float]] | Callable[..., Tensor]


class IMMCell(CellBase, CompositeCell):
    """One step of the interacting multiple model filter: mix, predict, correct and reweigh.

    It is called as a `RiUKFCell` is. Its beliefs have the mean and covariance of the mixture, and
    also hold `mode_probabilities` and the `modes` themselves. A plain `Belief` starts every mode.

    Args:
        cells: a `RiUKFCell` for each mode. They share the state's manifold, and the names and
            manifolds of their sensors. Their functions, noise and options may differ.
        transition: `(modes, modes)` or `(*batch, modes, modes)`, where `[i, j]` is the probability
            of going from mode i to mode j in a step. The identity gives a bank of filters. It may
            be a function or module `(x, u)` of the mean before the step, such as
            `learning.LearnableTransition`. A result that holds no probabilities sets `NON_FINITE`.
        probabilities: `(modes,)` or `(*batch, modes)`, before the first step. Uniform by default.
        backend: as for `RiUKFCell`.

    An `nn.Parameter` as `transition` or `probabilities` is learned. The filter uses its absolute
    values divided by their sums, so an optimiser needs no constraint.
    """

    transition_function: Callable[..., Tensor] | None
    transition_matrix: Tensor | None
    probabilities: Tensor | None

    def __init__(
        self,
        cells: Iterable[RiUKFCell],
        transition: Transition,
        probabilities: Tensor | Sequence[float] | None = None,
        *,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        check_backend(backend, ("auto", "eager", "staged"))
        members = _validate_cells(cells)
        self.cells = nn.ModuleList(members)
        # A new IMMCell around the same cells, as in a training loop, then finds their traces.
        self.backend, self.backend_cache = backend, members[0].backend_cache
        self.transition = transition
        if probabilities is not None:
            probabilities = as_probabilities(probabilities, (len(members),), "probabilities")
        self._register_tensor("probabilities", probabilities)

    @property
    def transition(self) -> Any:
        """The matrix that the filter uses, or the function that gives it. It can be assigned to."""
        if self.transition_matrix is None:
            return self.transition_function
        return normalize_probabilities(self.transition_matrix)

    @transition.setter
    def transition(self, value: Transition) -> None:
        count, function = len(self.cells), value if callable(value) else None
        matrix = None if callable(value) else as_probabilities(value, (count, count), "transition")
        for name in ("transition_function", "transition_matrix"):
            if hasattr(self, name):
                delattr(self, name)
        self.transition_function = function
        self._register_tensor("transition_matrix", matrix)

    def belief(self, beliefs: Sequence[Belief], probabilities: Any = None) -> Belief:
        """Build a mixture in which each mode starts from a belief of its own.

        `probabilities` `(*batch, modes)` are the cell's by default.
        """
        count = len(self.cells)
        if not isinstance(beliefs, Sequence) or len(beliefs) != count:
            raise ValueError(f"give a list of {count} beliefs, one for each mode")
        system, batch = build_system(self, beliefs[0], {}), shapes.Shape()
        for each in beliefs:
            check_belief_values(each, state_space(self, each))
            batch = shapes.broadcast(
                batch, belief_batch_shape(each, system.space), "a mode's belief"
            )
        if len({None if each.memory is None else each.memory.shape[-1] for each in beliefs}) > 1:
            raise ValueError("the beliefs of all modes must have a memory of one size, or none")
        if probabilities is not None:
            weights = as_probabilities(probabilities, (count,), "probabilities")
        else:
            weights = torch.ones(count) if self.probabilities is None else self.probabilities
        batch, like = shapes.broadcast(batch, weights.shape[:-1], "probabilities"), beliefs[0].mean
        weights = shapes.expand(normalize_probabilities(weights.to(like)), batch, 1)
        starts = [broadcast_belief(each, system.members[0], batch, like) for each in beliefs]
        assert isinstance(system.composition, IMMStep)
        state, _ = system.composition.mixture(
            stack_modes(safe_log(weights), [s for s, _ in starts])
        )
        return state.belief(system, functools.reduce(torch.bitwise_or, [b for _, b in starts]))

    def __compose__(self, systems: list[SystemSpec]) -> SystemSpec:
        """Check that the modes share their manifolds, and combine them in one covariance form."""
        first = systems[0]
        for index, system in enumerate(systems[1:], 1):
            _check_same_manifold(first.space, system.space, index, "state")
            for name, sensor in system.sensors.items():
                spaces = first.sensors[name].model.target, sensor.model.target
                _check_same_manifold(*spaces, index, sensor_label("sensor", name))
        uses_square_root = any(system.form is SqrtCovariance for system in systems)
        form = SqrtCovariance if uses_square_root else DenseCovariance
        pairs = zip(self.cells, systems, strict=True)
        steps = tuple([make_step(cell, system._replace(form=form)) for cell, system in pairs])
        imm_step = IMMStep(steps, MarkovChainCalls(self, first.space.ndim), self._interacts())
        return first._replace(form=form, redraw=True, memory=None, composition=imm_step)

    def extra_repr(self) -> str:
        return f"modes={len(self.cells)}"

    def __setattr__(self, name: str, value: Any) -> None:
        # nn.Module would register a parameter or a module under the name, and skip the setter.
        setter = object.__setattr__ if name == "transition" else nn.Module.__setattr__
        setter(self, name, value)

    def _register_tensor(self, name: str, tensor: Tensor | None) -> None:
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)

    def _interacts(self) -> bool:
        """Return False if the transition is known to be the identity, so that no mode mixes."""
        matrix = self.transition_matrix
        if matrix is None or matrix.requires_grad or not (runs_directly() and matrix.is_cpu):
            return True
        return not torch.equal(matrix, eye(len(self.cells), matrix))


def _validate_cells(cells: Any) -> list[RiUKFCell]:
    """Check that `cells` are `RiUKFCell`s with the same state and sensors, and list them."""
    members = list(cells) if isinstance(cells, Iterable) else []
    if not members or not all(isinstance(cell, RiUKFCell) for cell in members):
        found = [type(each).__name__ for each in members] or type(cells).__name__
        raise ValueError(f"cells must be a list of RiUKFCells, one for each mode; got {found}")
    first = sensors_of(members[0])
    for index, cell in enumerate(members[1:], 1):
        if list(sensors := sensors_of(cell)) != list(first):
            raise ValueError(
                "all cells need the same sensors in the same order, so that their likelihoods "
                f"compare; cell 0 has {list(first)} and cell {index} has {list(sensors)}"
            )
        _check_same_manifold(members[0].process.manifold, cell.process.manifold, index, "state")
    return members


def _check_same_manifold(first: Any, other: Any, index: int, name: str) -> None:
    """Raise an error if the manifold `other` of cell `index` differs from that of cell 0."""
    # A stock geoopt manifold has no size yet, and is compared once the data has given it one.
    are_known = isinstance(first, Manifold) and isinstance(other, Manifold)
    # `torch.export` hands out modules in wrappers, which hide their settings.
    if are_known and runs_directly() and not same_geometry(first, other):
        raise ValueError(
            f"all cells need one manifold for their {name}, but cell 0 has {first} and cell "
            f"{index} has {other}; give them the same manifold object"
        )
