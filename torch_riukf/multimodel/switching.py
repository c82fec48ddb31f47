"""One step of the interacting multiple model filter."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.tensor import choose, eye
from torch_riukf._core.tree import map_tensors
from torch_riukf.filtering import guards, status
from torch_riukf.filtering.algorithm.system import Estimate, Modes, System
from torch_riukf.filtering.steps import (
    CellStep,
    Outcome,
    OwnCellStep,
    Sample,
    State,
)
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.shapes import Inputs
from torch_riukf.multimodel.chain import ChainCalls
from torch_riukf.multimodel.mixture import IMPOSSIBLE, collapse, log_of, normalized
from torch_riukf.multimodel.weighing import weigh


@dataclass(frozen=True)
class Switching:
    """The `Composition` of an `IMMCell`. `steps` are those of its cells, in one covariance form."""

    steps: tuple[CellStep | OwnCellStep, ...]
    chain: ChainCalls
    interacts: bool  # False for a bank of filters, which needs no mixing

    @property
    def systems(self) -> tuple[System, ...]:
        return tuple([step.system for step in self.steps])

    def start(self, state: State) -> State:
        """`state` with modes on its batch. Without modes of its own, it serves for each."""
        batch, count = state.matrix.shape[:-2], len(self.steps)
        if (modes := state.modes) is None:
            log_probabilities = log_of(self.chain.first_probabilities(batch, state.mean))
            return state._replace(modes=stack_modes(log_probabilities, [state] * count))
        *own, found = modes.log_probabilities.shape
        if found != count:
            raise ValueError(f"the belief has {found} modes, but this IMMCell has {count}")
        modes = map_tensors(lambda t: shapes.expand(t, batch, t.ndim - len(own)), modes)
        return state._replace(modes=modes)

    def step(
        self, state: State, sample: Sample, predicts: bool, corrects: bool
    ) -> tuple[State, Outcome]:
        """Mix, let each cell predict and correct, reweigh, and collapse."""
        assert state.modes is not None
        mixes = predicts and self.interacts
        prior, trouble = self._mix(state, sample.u) if mixes else (state.modes, [])
        steps = self._parts_of_steps(predicts, corrects)
        results = [step(each, sample) for step, each in zip(steps, _apart(prior), strict=True)]

        # A mode that has overflowed keeps its start and becomes impossible, if another is left.
        modes = stack_modes(prior.log_probabilities, [each for each, _ in results])
        finite = guards.all_finite([modes.mean, modes.matrix], prior.log_probabilities.ndim)
        kept = finite | ~finite.any(-1, keepdim=True)
        modes = map_tensors(functools.partial(choose, kept), modes, prior)
        log_probabilities, innovations = prior.log_probabilities.where(kept, IMPOSSIBLE), {}
        for name in results[0][1].innovations:
            sensors = [system.sensors[name] for system in self.systems]
            heard = [outcome.innovations[name] for _, outcome in results]
            log_probabilities, innovations[name] = weigh(
                log_probabilities, sensors, heard, sample.ys[name]
            )
        modes = modes._replace(log_probabilities=normalized(log_probabilities)[0])
        state, unsettled = self.mixture(modes)
        bits = status.mark(unsettled, [*trouble, (status.MEAN_NOT_CONVERGED, unsettled)])
        bits = functools.reduce(torch.bitwise_or, [outcome.bits for _, outcome in results], bits)
        return state, Outcome(bits, innovations)

    def mixture(self, modes: Modes) -> tuple[State, Tensor]:
        """The state that stands for `modes`, and where its mean was not found."""
        weights = modes.log_probabilities.exp()
        (mean, covariance), unsettled = self._collapse(modes.mean, modes.matrix, weights)
        memory = None if modes.memory is None else (weights[..., None] * modes.memory).sum(-2)
        return State(mean, covariance.matrix, memory, modes), unsettled

    def _mix(self, state: State, u: Inputs) -> tuple[Modes, status.Trouble]:
        """The start of each mode j: all modes, weighted by the chance of having led to j."""
        assert state.modes is not None
        modes, inputs = state.modes, guards.screen(u, state.estimate(self.systems[0]))
        rank, count = inputs.sound.ndim, len(self.steps)
        transition = self.chain.transition(state.mean, inputs.u)
        sound = inputs.sound & guards.all_finite([transition], rank)
        # The cells skip a step whose inputs are not finite, and so does the chain.
        log_moves = log_of(choose(sound, transition, eye(count, transition)))
        # μᵢ Πᵢⱼ / cⱼ at [j, i], and cⱼ = Σᵢ μᵢ Πᵢⱼ
        log_origins, log_prior = normalized((modes.log_probabilities[..., None] + log_moves).mT)

        def for_each_mode(tensor: Tensor) -> Tensor:
            return tensor.unsqueeze(rank).expand(*tensor.shape[:rank], count, *tensor.shape[rank:])

        sources = for_each_mode(modes.mean), for_each_mode(modes.matrix)
        (mean, covariance), unsettled = self._collapse(*sources, log_origins.exp())
        mixed = Modes(log_prior.clamp_min(IMPOSSIBLE), mean, covariance.matrix, modes.memory)
        return mixed, [(status.NON_FINITE, ~sound), (status.MEAN_NOT_CONVERGED, unsettled.any(-1))]

    def _collapse(
        self, means: Tensor, matrices: Tensor, weights: Tensor
    ) -> tuple[Estimate, Tensor]:
        system = self.systems[0]
        parts = Estimate(means, system.form(matrices))
        return collapse(system.space, parts, weights, system.process.mean_iterations)

    def _parts_of_steps(self, predicts: bool, corrects: bool) -> Sequence[Any]:
        if predicts and corrects:
            return self.steps
        if any(isinstance(step, OwnCellStep) or not step.system.redraw for step in self.steps):
            raise ValueError(
                "an IMMCell cannot predict and correct apart if one of its cells has hooks, "
                "methods of its own or redraw=False; call the IMMCell for both"
            )
        return [CellStep(system, predicts, corrects) for system in self.systems]


def stack_modes(log_probabilities: Tensor, states: Sequence[State]) -> Modes:
    axis = log_probabilities.ndim - 1
    stacked = map_tensors(lambda *tensors: torch.stack(tensors, axis), *states)
    return Modes(log_probabilities, stacked.mean, stacked.matrix, stacked.memory)


def _apart(modes: Modes) -> list[State]:
    *batch, count = modes.log_probabilities.shape
    states = State(*modes[1:])
    return [map_tensors(lambda t, k=k: t.select(len(batch), k), states) for k in range(count)]
