"""The steps that a back end repeats: the algorithm, with its safeguards around it.

`CellStep` is one call of a cell. `FilterStep` and `SmootherStep` are one step of a sequence.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torch_riukf._core.hints import UserCode, user_call
from torch_riukf._core.tensor import choose, eye, surely_all
from torch_riukf._core.tree import map_tensors
from torch_riukf._moved import keep_old_names
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.correction import correct
from torch_riukf.filtering.algorithm.estimate import Estimate, select_estimate
from torch_riukf.filtering.algorithm.joint import Joint
from torch_riukf.filtering.algorithm.prediction import predict
from torch_riukf.filtering.algorithm.smoothing import Link, smooth
from torch_riukf.filtering.belief import Belief, Modes, belief_from_parts, estimate_of, modes_of
from torch_riukf.filtering.innovation import Innovation, Innovations
from torch_riukf.filtering.safeguards import monitor
from torch_riukf.filtering.safeguards.nonfinite import (
    SanitizedInputs,
    all_finite,
    guard_estimate,
    mask_invalid,
    replace_nonfinite,
    sanitize_inputs,
)
from torch_riukf.filtering.sensor_names import UNNAMED_SENSOR, unwrap_single_sensor
from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.filtering.validation.inputs import Inputs


class FilterState(NamedTuple):
    """A belief as plain tensors that lead with the batch."""

    mean: Tensor
    matrix: Tensor  # the covariance or its factor
    memory: Tensor | None = None
    modes: Modes | None = None

    def estimate(self, system: SystemSpec) -> Estimate:
        return Estimate(self.mean, system.form(self.matrix))

    def belief(self, system: SystemSpec, bits: Tensor | None) -> Belief:
        covariance = system.form(self.matrix)
        return belief_from_parts(self.mean, covariance, bits, system.space, self.memory, self.modes)


class Sample(NamedTuple):
    """The measurements by sensor and the inputs, of one step or of a whole sequence."""

    ys: dict[str, Tensor]
    u: Inputs
    active: Tensor | None = None  # false past the end of a sequence


class StepResult(NamedTuple):
    """The status bits `(*batch,)` of a cell's step, and the innovations by sensor."""

    bits: Tensor
    innovations: dict[str, Innovation]


def prediction_step(
    system: SystemSpec, estimate: Estimate, inputs: SanitizedInputs
) -> tuple[Estimate, Tensor, Joint | None]:
    """Predict, while keeping values that are not finite away from the process model.

    Returns the estimate, its status bits, and the joint if the correction may reuse its points.
    """
    guarded = guard_estimate(system.space, estimate, inputs.is_valid)
    predicted, joint = predict(system.process, guarded.estimate, inputs.u)
    reuses_points = not system.redraw and not system.process.is_identity
    return *guarded.finalize(predicted, joint.flags), joint if reuses_points else None


def correction_step(
    system: SystemSpec,
    state: FilterState,
    ys: dict[str, Tensor],
    inputs: SanitizedInputs,
    predicted: Joint | None,
) -> tuple[FilterState, StepResult]:
    """Correct with each sensor in turn, and then update the memory.

    Only the first sensor can reuse the sigma points of the `predicted` joint.
    """
    guarded = guard_estimate(system.space, state.estimate(system), inputs.is_valid)
    flags: status.StatusFlags = []
    estimate, innovations = guarded.estimate, {}
    for name, sensor in system.sensors.items():
        y = mask_invalid(ys[name], guarded.is_valid)
        estimate, innovations[name], new_flags = correct(sensor, estimate, y, inputs.u, predicted)
        flags, predicted = flags + new_flags, None
    results, memory = [each.log_likelihood for each in innovations.values()], state.memory
    if system.memory is not None and memory is not None and innovations:
        posterior = estimate.mean, estimate.covariance.matrix, replace_nonfinite(memory)
        as_belief = functools.partial(_as_belief, system)
        innovation = unwrap_single_sensor(innovations)
        results.append(system.memory.update(as_belief, *posterior, innovation, inputs.u))
        memory = choose(guarded.is_valid, results[-1], memory)
    estimate, bits = guarded.finalize(estimate, flags, *results)
    state = FilterState(estimate.mean, estimate.covariance.matrix, memory)
    return state, StepResult(bits, innovations)


def prepare_inputs(system: SystemSpec, state: FilterState, u: Inputs) -> SanitizedInputs:
    """Sanitise the inputs for the user's functions, and add the memory as `u["memory"]`."""
    inputs = sanitize_inputs(u, state.estimate(system))
    if system.memory is None or state.memory is None:
        return inputs
    is_valid = inputs.is_valid & all_finite([state.memory], inputs.is_valid.ndim)
    u = {**(inputs.u or {}), "memory": replace_nonfinite(state.memory)}  # type: ignore[dict-item]
    return SanitizedInputs(u, is_valid)


def _as_belief(system: SystemSpec, *tensors: Any) -> Belief:
    return FilterState(*tensors).belief(system, None)


@dataclass(frozen=True)
class CellStep:
    """One call of a cell: a prediction, a correction, or both."""

    system: SystemSpec
    predicts: bool = True
    corrects: bool = True

    @property
    def has_large_matrices(self) -> bool:
        return self.system.has_large_matrices

    def __call__(self, state: FilterState, sample: Sample) -> tuple[FilterState, StepResult]:
        if (composition := self.system.composition) is not None:
            return composition.step(state, sample, self.predicts, self.corrects)
        system, inputs = self.system, prepare_inputs(self.system, state, sample.u)
        bits, predicted = status.from_flags(inputs.is_valid, []), None
        if self.predicts:
            estimate, bits, predicted = prediction_step(system, state.estimate(system), inputs)
            state = FilterState(estimate.mean, estimate.covariance.matrix, state.memory)
        if not self.corrects:
            return state, StepResult(bits, {})
        state, result = correction_step(system, state, sample.ys, inputs, predicted)
        return state, result._replace(bits=bits | result.bits)


class CustomCellStep(UserCode):
    """The step of a cell with hooks or overridden methods, which calls the cell as user code."""

    def __init__(self, cell: Any, system: SystemSpec) -> None:
        super().__init__(cell)
        self.system = system

    def __call__(self, state: FilterState, sample: Sample) -> tuple[FilterState, StepResult]:
        return user_call(self._call, state, sample.ys, sample.u)

    def _call(
        self, state: FilterState, ys: dict[str, Tensor], u: Inputs
    ) -> tuple[FilterState, StepResult]:
        y = unwrap_single_sensor(ys)
        belief, innovations = self.owner(state.belief(self.system, None), y, u)
        mean, covariance = estimate_of(belief, self.system.form)
        named = innovations if isinstance(innovations, dict) else {UNNAMED_SENSOR: innovations}
        modes = modes_of(belief, self.system.form, mean)
        state = FilterState(mean, covariance.matrix, belief.memory, modes)
        return state, StepResult(belief.status, named)


@dataclass(frozen=True)
class ForecastStep:
    """A prediction that is compared with the measurements, but not corrected by them."""

    prediction: CellStep | CustomCellStep  # of a system with no sensors
    comparison: CellStep

    @property
    def system(self) -> SystemSpec:
        return self.prediction.system

    def __call__(self, state: FilterState, sample: Sample) -> tuple[FilterState, StepResult]:
        state, predicted = self.prediction(state, sample._replace(ys={}))
        compared = self.comparison(state, sample)[1]
        return state, compared._replace(bits=predicted.bits | compared.bits)


class RunTotals(NamedTuple):
    """The totals over all steps, which a run with `keep="final"` holds in place of records."""

    log_likelihood: Tensor
    status: Tensor
    clean_steps: Tensor  # the number of steps before the first problem


class FilterCarry(NamedTuple):
    """What `FilterStep` passes from one step to the next."""

    state: FilterState
    monitor_state: Tensor  # see `safeguards/monitor.py`
    totals: RunTotals | None = None


class StepRecord(NamedTuple):
    """What a run keeps of each step."""

    mean: Tensor | None = None
    matrix: Tensor | None = None
    memory: Tensor | None = None
    modes: Modes | None = None
    log_likelihood: Tensor | None = None
    status: Tensor | None = None
    innovation: Innovations | None = None


@dataclass(frozen=True)
class FilterStep:
    """A cell's step within a sequence. It updates the monitor, and records what `keep` asks for."""

    cell: CellStep | CustomCellStep | ForecastStep
    keep: str

    @property
    def has_large_matrices(self) -> bool:
        return getattr(self.cell, "comparison", self.cell).system.has_large_matrices

    def __call__(self, carry: FilterCarry, sample: Sample) -> tuple[FilterCarry, StepRecord]:
        state, (bits, innovations) = self.cell(carry.state, sample)
        if (active := sample.active) is not None:
            state = map_tensors(functools.partial(choose, active), state, carry.state)
            bits = bits.where(active, 0)
        has_measurement = {name: each.measured.any(-1) for name, each in innovations.items()}
        rejected = {name: innovations[name].rejected for name in self.cell.system.gated_sensors}
        monitor_state = monitor.update(carry.monitor_state, bits, has_measurement, rejected)
        bits, zero = bits & status.PUBLIC_BITS, state.mean.new_zeros(bits.shape)
        log_likelihood = sum([each.log_likelihood for each in innovations.values()], zero)

        if carry.totals is not None:
            total, union, clean_steps = carry.totals
            union = union | bits
            totals = RunTotals(total + log_likelihood, union, clean_steps + (union == 0))
            return FilterCarry(state, monitor_state, totals), StepRecord()
        record = StepRecord(state.mean) if self.keep == "means" else StepRecord(*state)
        innovation = unwrap_single_sensor(innovations) if self.keep == "all" else None
        record = record._replace(log_likelihood=log_likelihood, status=bits, innovation=innovation)
        return FilterCarry(state, monitor_state), record


class SmootherInputs(NamedTuple):
    """The filtered belief of a step, and the inputs of the next step."""

    state: FilterState
    u: Inputs
    has_next_step: Tensor  # false from the last step of a sequence


@dataclass(frozen=True)
class SmootherStep:
    """One backward step of the smoother. Its carry is the smoothed state of the next step."""

    system: SystemSpec
    keeps_remainder: bool = False

    @property
    def has_large_matrices(self) -> bool:
        return self.system.has_large_matrices

    def __call__(
        self, carry: FilterState, filtered: SmootherInputs
    ) -> tuple[FilterState, tuple[Tensor, Tensor, Tensor, Link]]:
        system, has_next_step = self.system, filtered.has_next_step
        later, current = carry.estimate(system), filtered.state.estimate(system)
        inputs = prepare_inputs(system, filtered.state, filtered.u)
        guarded = guard_estimate(system.space, current, inputs.is_valid)
        safe_later = select_estimate(guarded.is_valid, later, guarded.estimate)
        smoothed, link, flags = smooth(
            system.process, guarded.estimate, safe_later, inputs.u, self.keeps_remainder
        )
        # Where the filter skipped a prediction for its bad input, the state did not move.
        smoothed, bits = guarded._replace(fallback=later).finalize(smoothed, flags)
        mean, covariance = select_estimate(has_next_step, smoothed, current)
        has_moved, identity = has_next_step & guarded.is_valid, eye(system.space.dim, mean)
        if not surely_all(has_moved):
            still = Link(identity, current.mean, 0 * identity if self.keeps_remainder else None)
            bits, link = (
                bits.where(has_moved, 0),
                map_tensors(functools.partial(choose, has_moved), link, still),
            )
        return FilterState(mean, covariance.matrix), (mean, covariance.matrix, bits, link)


keep_old_names(__name__)
