"""Validates a cell for export, and traces each of its calls to a graph."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.tree import map_tensors
from torch_riukf.backends import Cache
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.trace import fused_trace
from torch_riukf.backends.trace.graph import Graph
from torch_riukf.backends.trace.staleness import StepCheck
from torch_riukf.export import structs
from torch_riukf.export.structs import StructField
from torch_riukf.filtering.belief import Belief, check_belief_values
from torch_riukf.filtering.cell import CellBase, make_step
from torch_riukf.filtering.steps import CellStep, FilterState, unwrap_single_sensor
from torch_riukf.filtering.validation.cells import sensors_of, state_space
from torch_riukf.filtering.validation.inputs import as_inputs
from torch_riukf.filtering.validation.measurements import add_missing_sensors, read_measurements
from torch_riukf.filtering.validation.sequence_arguments import check_noise
from torch_riukf.filtering.validation.step_arguments import broadcast_belief, validate_step

CellCall = Callable[..., tuple[Belief, Any]]
"""From a belief and the arguments of a call to the next belief, and the innovations if any."""

BeliefInitializer = Callable[[Any, Any], Belief]
"""From measurements and inputs that lead with `(T, B)` to the beliefs at which they begin."""


class TracedCall(NamedTuple):
    """A call's graph, and the values of its shared inputs.

    Its carry is the `state_fields`, and its inputs are its arguments' fields. It outputs the
    `derived_fields`, the status and, if it takes a measurement, the log-likelihood.
    """

    graph: Graph
    shared: list[Tensor]


class TracedCell:
    """One filter to export: the fields of its structs, and methods that trace its calls.

    `y` and `u` are examples of one step, as the cell takes them.
    """

    def __init__(
        self, cell: CellBase, belief: Belief | BeliefInitializer, y: Any, u: Any, prefix: str
    ) -> None:
        if not isinstance(cell, CellBase):
            hint = "; give its .cell" if hasattr(cell, "cell") else ""
            raise ValueError(
                f"cell must be a RiUKFCell or an IMMCell, got {type(cell).__name__}{hint}"
            )
        self.initializer = belief if callable(belief) else None
        if callable(belief):
            belief = self.first_belief(as_inputs(y, "y", 0), as_inputs(u, "u", 0))
        check_belief_values(belief, state_space(cell, belief))
        measurements = add_missing_sensors(cell, read_measurements(cell, y, "y"), belief.mean)
        if unknown := [name for name in sensors_of(cell) if name not in measurements]:
            raise ValueError(f"y needs an example for {unknown}, to show the size of its points")
        self.system, self.start, status, sample = validate_step(cell, belief, measurements, u)
        if status.ndim:
            raise ValueError(
                f"the export is one filter and one step, but belief, y and u lead with the axes "
                f"{tuple(status.shape)}; give examples such as belief[0], ys[0, 0] and us[0, 0]"
            )
        for model in self.system.models:
            check_noise(model, ())
        self.cell, self.y, self.u, self.dtype = (
            cell,
            unwrap_single_sensor(sample.ys),
            sample.u,
            self.start.mean.dtype,
        )
        self.belief = self.start.belief(self.system, None)

        self.state_fields = structs.state_fields(self.start, self.belief.has_scale_tril)
        self.derived_fields = structs.derived_fields(self.belief)
        self.measurements = structs.argument_fields(self.y, "y", prefix, "sensor")
        self.inputs = structs.argument_fields(self.u, "u", prefix, "input")

    @property
    def fields(self) -> list[StructField]:
        """The fields of the belief in C, which begins with the mean and the covariance."""
        description = "of the last correction; written by each one, and never read"
        log_likelihood = StructField("log_likelihood", self.start.mean.new_zeros(1), description)
        fields = [*self.state_fields, *self.derived_fields, log_likelihood]
        return sorted(fields, key=lambda field: (field.name != "mean", field.name != "covariance"))

    @property
    def is_predict_then_correct(self) -> bool:
        """Whether a step is no more than a prediction followed by a correction."""
        system = self.system
        has_custom_step = not isinstance(make_step(self.cell, system), CellStep)
        return system.redraw and system.composition is None and not has_custom_step

    @property
    def has_predict_and_correct(self) -> bool:
        """Whether the cell can predict and correct in separate calls."""
        if self.system.composition is None:
            return True
        try:
            self.cell.predict(self.belief, self.u)
        except ValueError:
            return False
        return True

    def step(self) -> TracedCall:
        return self._trace(self.cell, self.y, self.u)

    def predict(self) -> TracedCall:
        return self._trace(lambda belief, u: (self.cell.predict(belief, u), None), self.u)

    def correct(self) -> TracedCall:
        return self._trace(self.cell.correct, self.y, self.u)

    def first_belief(self, y: Any, u: Any) -> Belief:
        """Compute the belief before a track whose first step has these values."""
        assert self.initializer is not None
        with warnings.catch_warnings():
            # The example may be any numbers, and in C the status tells of a missing value.
            warnings.filterwarnings("ignore", "a sequence has no value")
            belief = self.initializer(*map_tensors(lambda tensor: tensor[None, None], (y, u)))
        return belief[0] if belief.batch_shape else belief

    def initialize(self) -> TracedCall:
        """Trace the call that sets the belief from the first step of a track."""
        return self._trace(lambda _, y, u: (self.first_belief(y, u), None), self.y, self.u)

    def restart(self) -> TracedCall:
        """Trace the call that rebuilds the whole state from the mean and a covariance."""

        def rebuild(old: Belief, covariance: Tensor) -> tuple[Belief, None]:
            space, memory = self.system.space, self.belief.memory
            return Belief(old.mean, covariance, manifold=space, memory=memory), None

        return self._trace(rebuild, self.belief.covariance)

    def _trace(self, call: CellCall, *arguments: Any) -> TracedCall:
        """Trace `call(belief, *arguments)` as one step of a scan over the filter's state."""
        system = self.system

        def step(state: FilterState, values: Any) -> tuple[FilterState, list[Tensor]]:
            belief, innovations = call(state.belief(system, None), *values)
            state, status = broadcast_belief(belief, system, (), state.mean)
            outputs = [field.value for field in structs.derived_fields(state.belief(system, None))]
            if innovations is None:
                return state, [*outputs, status]
            per_sensor = innovations.values() if isinstance(innovations, dict) else [innovations]
            return state, [
                *outputs,
                status,
                torch.stack([each.log_likelihood for each in per_sensor]).sum(),
            ]

        problem = Problem(step, self.start, map_tensors(lambda t: t[None], arguments), 1, ())
        trace = fused_trace.new_trace(problem, StepCheck(problem, Cache()).behaviour(), [])
        return TracedCall(trace.forward, [each.example for each in trace.captured])
