"""A cell as the export sees it: its fields, and its calls as traced graphs."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.devices import HOST
from torch_riukf._core.tree import map_tensors
from torch_riukf.backends import Cache
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.trace import whole
from torch_riukf.backends.trace.graph import Graph
from torch_riukf.export import layout
from torch_riukf.export.layout import Field
from torch_riukf.filtering.belief import Belief, check_values
from torch_riukf.filtering.cell import Cell, step_of
from torch_riukf.filtering.steps import CellStep, State, shown
from torch_riukf.filtering.validation import arguments as door
from torch_riukf.filtering.validation.sequence import check_noise
from torch_riukf.filtering.validation.shapes import as_inputs

Action = Callable[..., tuple[Belief, Any]]
"""From a belief and the arguments of a call to the next belief, and the innovations if any."""

Starter = Callable[[Any, Any], Belief]
"""From measurements and inputs that lead with `(T, B)` to the beliefs at which they begin."""


class Traced(NamedTuple):
    """A call's graph, and the values of its shared inputs.

    It carries the `carried` fields and takes its arguments' fields. It outputs the `reported`
    fields, the status and, if it hears a measurement, the log-likelihood.
    """

    graph: Graph
    shared: list[Tensor]


class Model:
    """One filter. `y` and `u` are one step's examples, as the cell takes them."""

    def __init__(self, cell: Cell, belief: Belief | Starter, y: Any, u: Any, prefix: str) -> None:
        if not isinstance(cell, Cell):
            hint = "; give its .cell" if hasattr(cell, "cell") else ""
            raise ValueError(
                f"cell must be a RiUKFCell or an IMMCell, got {type(cell).__name__}{hint}"
            )
        self.starter = belief if callable(belief) else None
        if callable(belief):
            belief = self.first_belief(as_inputs(y, "y", 0), as_inputs(u, "u", 0))
        check_values(belief, door.state_space(cell, belief))
        heard = door.with_silent_sensors(cell, door.read_measurements(cell, y, "y"), belief.mean)
        if unknown := [name for name in door.sensors_of(cell) if name not in heard]:
            raise ValueError(f"y needs an example for {unknown}, to show the size of its points")
        self.system, self.start, bits, sample = door.fit_call(cell, belief, heard, u)
        if bits.ndim:
            raise ValueError(
                f"the export is one filter and one step, but belief, y and u lead with the axes "
                f"{tuple(bits.shape)}; give examples such as belief[0], ys[0, 0] and us[0, 0]"
            )
        for model in self.system.models:
            check_noise(model, ())
        self.cell, self.y, self.u, self.dtype = (
            cell,
            shown(sample.ys),
            sample.u,
            self.start.mean.dtype,
        )
        self.belief = self.start.belief(self.system, None)

        self.carried = layout.carried(self.start, self.belief.has_scale_tril)
        self.reported = layout.reported(self.belief)
        self.measurements = layout.arguments(self.y, "y", prefix, "sensor")
        self.inputs = layout.arguments(self.u, "u", prefix, "input")

    @property
    def fields(self) -> list[Field]:
        """Those of the belief in C, which begins with the mean and the covariance."""
        meaning = "of the last correction; written by each one, and never read"
        score = Field("log_likelihood", self.start.mean.new_zeros(1), meaning)
        every = [*self.carried, *self.reported, score]
        return sorted(every, key=lambda field: (field.name != "mean", field.name != "covariance"))

    @property
    def is_plain(self) -> bool:
        """Whether a step is no more than a prediction followed by a correction."""
        system = self.system
        is_own = not isinstance(step_of(self.cell, system), CellStep)
        return system.redraw and system.composition is None and not is_own

    @property
    def has_halves(self) -> bool:
        """Whether it can predict and correct apart."""
        if self.system.composition is None:
            return True
        try:
            self.cell.predict(self.belief, self.u)
        except ValueError:
            return False
        return True

    def step(self) -> Traced:
        return self._trace(self.cell, self.y, self.u)

    def predict(self) -> Traced:
        return self._trace(lambda belief, u: (self.cell.predict(belief, u), None), self.u)

    def correct(self) -> Traced:
        return self._trace(self.cell.correct, self.y, self.u)

    def first_belief(self, y: Any, u: Any) -> Belief:
        """The belief before a track whose first step has these values."""
        assert self.starter is not None
        with warnings.catch_warnings():
            # The example may be any numbers, and in C the status tells of a missing value.
            warnings.filterwarnings("ignore", "a sequence has no value")
            belief = self.starter(*map_tensors(lambda tensor: tensor[None, None], (y, u)))
        return belief[0] if belief.batch_shape else belief

    def begin(self) -> Traced:
        return self._trace(lambda _, y, u: (self.first_belief(y, u), None), self.y, self.u)

    def restart(self) -> Traced:
        def anew(old: Belief, covariance: Tensor) -> tuple[Belief, None]:
            space, memory = self.system.space, self.belief.memory
            return Belief(old.mean, covariance, manifold=space, memory=memory), None

        return self._trace(anew, self.belief.covariance)

    def _trace(self, action: Action, *arguments: Any) -> Traced:
        system = self.system

        def step(state: State, given: Any) -> tuple[State, list[Tensor]]:
            belief, innovations = action(state.belief(system, None), *given)
            state, bits = door.fit_belief(belief, system, (), state.mean)
            outputs = [field.value for field in layout.reported(state.belief(system, None))]
            if innovations is None:
                return state, [*outputs, bits]
            heard = innovations.values() if isinstance(innovations, dict) else [innovations]
            return state, [*outputs, bits, torch.stack([h.log_likelihood for h in heard]).sum()]

        problem = Problem(step, self.start, map_tensors(lambda t: t[None], arguments), 1, ())
        trace, captured = whole.trace(problem, Cache(), cautious=False)
        return Traced(trace.forward, [each.tensor.detach().to(HOST) for each in captured])
