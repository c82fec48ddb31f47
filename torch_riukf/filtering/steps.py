"""The filter and the smoother, each as one step for a back end: the mathematics and its guards."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.hints import UserCode, user_call
from torch_riukf._core.tensor import choose
from torch_riukf._core.tree import map_tensors
from torch_riukf.filtering import guards, status
from torch_riukf.filtering import monitor as watch
from torch_riukf.filtering.algorithm.correction import Innovation, Innovations, correct
from torch_riukf.filtering.algorithm.joint import Joint
from torch_riukf.filtering.algorithm.prediction import predict
from torch_riukf.filtering.algorithm.smoothing import smooth
from torch_riukf.filtering.algorithm.system import Estimate, Modes, System, select
from torch_riukf.filtering.belief import Belief, estimate_of, made_belief, modes_of
from torch_riukf.filtering.guards import Screened
from torch_riukf.filtering.validation.shapes import UNNAMED, Inputs


class State(NamedTuple):
    """A belief as plain tensors that lead with the batch."""

    mean: Tensor
    matrix: Tensor  # the covariance or its factor
    memory: Tensor | None = None
    modes: Modes | None = None

    def estimate(self, system: System) -> Estimate:
        return Estimate(self.mean, system.form(self.matrix))

    def belief(self, system: System, bits: Tensor | None) -> Belief:
        covariance = system.form(self.matrix)
        return made_belief(self.mean, covariance, bits, system.space, self.memory, self.modes)


class Sample(NamedTuple):
    ys: dict[str, Tensor]
    u: Inputs
    active: Tensor | None = None  # false past the end of a sequence


class Outcome(NamedTuple):
    bits: Tensor
    innovations: dict[str, Innovation]


def prediction_step(
    system: System, estimate: Estimate, inputs: Screened
) -> tuple[Estimate, Tensor, Joint | None]:
    """The predicted estimate, its status, and its points if the correction is to use them."""
    guarded = guards.guard(system.space, estimate, inputs.sound)
    predicted, joint = predict(system.process, guarded.estimate, inputs.u)
    is_lent = not system.redraw and not system.process.is_identity
    return *guarded.release(predicted, joint.trouble), joint if is_lent else None


def correction_step(
    system: System,
    state: State,
    ys: dict[str, Tensor],
    inputs: Screened,
    predicted: Joint | None,
) -> tuple[State, Outcome]:
    """Each sensor's correction in turn, and then the memory's."""
    guarded = guards.guard(system.space, state.estimate(system), inputs.sound)
    trouble: status.Trouble = []
    estimate, innovations = guarded.estimate, {}
    for name, sensor in system.sensors.items():
        y = guards.silenced(ys[name], guarded.sound)
        estimate, innovations[name], met = correct(sensor, estimate, y, inputs.u, predicted)
        trouble, predicted = trouble + met, None
    results, memory = [each.log_likelihood for each in innovations.values()], state.memory
    if system.memory is not None and memory is not None and innovations:
        posterior = estimate.mean, estimate.covariance.matrix, guards.stand_in(memory)
        as_belief = functools.partial(_as_belief, system)
        results.append(system.memory.update(as_belief, *posterior, shown(innovations), inputs.u))
        memory = choose(guarded.sound, results[-1], memory)
    estimate, bits = guarded.release(estimate, trouble, *results)
    return State(estimate.mean, estimate.covariance.matrix, memory), Outcome(bits, innovations)


def screened(system: System, state: State, u: Inputs) -> Screened:
    """The inputs as the user's functions get them, with the memory among them."""
    inputs = guards.screen(u, state.estimate(system))
    if system.memory is None or state.memory is None:
        return inputs
    sound = inputs.sound & guards.all_finite([state.memory], inputs.sound.ndim)
    return Screened({**(inputs.u or {}), "memory": guards.stand_in(state.memory)}, sound)  # type: ignore[dict-item]


def shown(values: dict[str, Any]) -> Any:
    """Values by sensor as a user sees them: a sensor with no name needs no dict."""
    return values.get(UNNAMED, values)


def _as_belief(system: System, *tensors: Any) -> Belief:
    return State(*tensors).belief(system, None)


@dataclass(frozen=True)
class CellStep:
    """One call of a cell: a prediction, a correction, or both."""

    system: System
    predicts: bool = True
    corrects: bool = True

    def __call__(self, state: State, sample: Sample) -> tuple[State, Outcome]:
        if (composition := self.system.composition) is not None:
            return composition.step(state, sample, self.predicts, self.corrects)
        system, inputs = self.system, screened(self.system, state, sample.u)
        bits, predicted = status.mark(inputs.sound, []), None
        if self.predicts:
            estimate, bits, predicted = prediction_step(system, state.estimate(system), inputs)
            state = State(estimate.mean, estimate.covariance.matrix, state.memory)
        if not self.corrects:
            return state, Outcome(bits, {})
        state, outcome = correction_step(system, state, sample.ys, inputs, predicted)
        return state, outcome._replace(bits=bits | outcome.bits)


class OwnCellStep(UserCode):
    """The same for a cell with hooks or with methods of its user's, which must be called."""

    def __init__(self, cell: Any, system: System) -> None:
        super().__init__(cell)
        self.system = system

    def __call__(self, state: State, sample: Sample) -> tuple[State, Outcome]:
        return user_call(self._call, state, sample.ys, sample.u)

    def _call(self, state: State, ys: dict[str, Tensor], u: Inputs) -> tuple[State, Outcome]:
        belief, innovations = self.owner(state.belief(self.system, None), shown(ys), u)
        mean, covariance = estimate_of(belief, self.system.form)
        named = innovations if isinstance(innovations, dict) else {UNNAMED: innovations}
        modes = modes_of(belief, self.system.form, mean)
        return State(mean, covariance.matrix, belief.memory, modes), Outcome(belief.status, named)


class Totals(NamedTuple):
    """What a run remembers of its steps when it keeps none of them."""

    log_likelihood: Tensor
    status: Tensor
    clean_steps: Tensor  # before the first trouble


class Carry(NamedTuple):
    state: State
    watch: Tensor
    totals: Totals | None = None


class Record(NamedTuple):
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
    """A cell's step within a sequence, which records what `keep` asks for."""

    cell: CellStep | OwnCellStep
    keep: str

    def __call__(self, carry: Carry, sample: Sample) -> tuple[Carry, Record]:
        state, (bits, innovations) = self.cell(carry.state, sample)
        if (active := sample.active) is not None:
            state = map_tensors(functools.partial(choose, active), state, carry.state)
            bits = bits.where(active, 0)
        heard = {name: each.measured.any(-1) for name, each in innovations.items()}
        rejected = {name: innovations[name].rejected for name in self.cell.system.gates}
        watched = watch.advance(carry.watch, bits, heard, rejected)
        bits, silence = bits & status.PUBLIC, state.mean.new_zeros(bits.shape)
        log_likelihood = sum([each.log_likelihood for each in innovations.values()], silence)

        if carry.totals is not None:
            total, union, clean = carry.totals
            totals = Totals(total + log_likelihood, union | bits, clean + ((union | bits) == 0))
            return Carry(state, watched, totals), Record()
        kept = Record(state.mean) if self.keep == "means" else Record(*state)
        extra = shown(innovations) if self.keep == "all" else None
        return Carry(state, watched), kept._replace(
            log_likelihood=log_likelihood, status=bits, innovation=extra
        )


class Filtered(NamedTuple):
    """The filtered belief of a step, and what takes it to the next one."""

    state: State
    u: Inputs
    goes_on: Tensor  # false from the last step of a sequence


@dataclass(frozen=True)
class SmootherStep:
    system: System

    def __call__(self, carry: State, filtered: Filtered) -> tuple[State, Record]:
        system, goes_on = self.system, filtered.goes_on
        later, now = carry.estimate(system), filtered.state.estimate(system)
        inputs = screened(system, filtered.state, filtered.u)
        guarded = guards.guard(system.space, now, inputs.sound)
        target = select(guarded.sound, later, guarded.estimate)
        smoothed, trouble = smooth(system.process, guarded.estimate, target, inputs.u)
        # Where the filter skipped a prediction for its bad input, the state did not move.
        smoothed, bits = guarded._replace(given=later).release(smoothed, trouble)
        mean, covariance = select(goes_on, smoothed, now)
        bits = torch.where(goes_on & guarded.sound, bits, 0)
        return State(mean, covariance.matrix), Record(mean, covariance.matrix, status=bits)
