"""One step of the interacting multiple model filter."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.tensor import choose, eye, surely_none
from torch_riukf._core.tree import map_tensors
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.estimate import Estimate
from torch_riukf.filtering.belief import Modes
from torch_riukf.filtering.safeguards.nonfinite import all_finite, sanitize_inputs
from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.filtering.steps import CellStep, CustomCellStep, FilterState, Sample, StepResult
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.inputs import Inputs
from torch_riukf.multimodel.markov_chain import MarkovChainCalls
from torch_riukf.multimodel.mixture import LOG_ZERO, collapse, normalize_log_weights, safe_log
from torch_riukf.multimodel.mode_probabilities import update_mode_probabilities


@dataclass(frozen=True)
class IMMStep:
    """The `CompositeStep` of an `IMMCell`. `steps` are its cells' steps, in one covariance form."""

    steps: tuple[CellStep | CustomCellStep, ...]
    chain: MarkovChainCalls
    interacts: bool  # False for a bank of filters, which needs no mixing

    @property
    def systems(self) -> tuple[SystemSpec, ...]:
        return tuple([step.system for step in self.steps])

    def start(self, state: FilterState) -> FilterState:
        """Return `state` with modes on its batch. If it has none, every mode starts from it."""
        batch, count = state.matrix.shape[:-2], len(self.steps)
        if (modes := state.modes) is None:
            log_probabilities = safe_log(self.chain.initial_probabilities(batch, state.mean))
            return state._replace(modes=stack_modes(log_probabilities, [state] * count))
        *modes_batch, found = modes.log_probabilities.shape
        if found != count:
            raise ValueError(f"the belief has {found} modes, but this IMMCell has {count}")
        modes = map_tensors(lambda t: shapes.expand(t, batch, t.ndim - len(modes_batch)), modes)
        is_new = (modes.log_probabilities == -torch.inf).all(-1)  # as `Belief.cat` marks it
        if not surely_none(is_new):
            initial = safe_log(self.chain.initial_probabilities(batch, state.mean))
            modes = modes._replace(
                log_probabilities=choose(is_new, initial, modes.log_probabilities)
            )
        return state._replace(modes=modes)

    def step(
        self, state: FilterState, sample: Sample, predicts: bool, corrects: bool
    ) -> tuple[FilterState, StepResult]:
        """Mix the modes, run each cell's step, update the mode probabilities, and collapse."""
        assert state.modes is not None
        mixes = predicts and self.interacts
        prior, flags = self._mix(state, sample.u) if mixes else (state.modes, [])
        steps = self._member_steps(predicts, corrects)
        results = [
            step(each, sample) for step, each in zip(steps, _unstack_modes(prior), strict=True)
        ]

        # A mode that has overflowed keeps its start and gets probability 0, if another is left.
        modes = stack_modes(prior.log_probabilities, [each for each, _ in results])
        finite = all_finite([modes.mean, modes.matrix], prior.log_probabilities.ndim)
        kept = finite | ~finite.any(-1, keepdim=True)
        modes = map_tensors(functools.partial(choose, kept), modes, prior)
        log_probabilities, innovations = prior.log_probabilities.where(kept, LOG_ZERO), {}
        for name in results[0][1].innovations:
            sensors = [system.sensors[name] for system in self.systems]
            mode_innovations = [result.innovations[name] for _, result in results]
            log_probabilities, innovations[name] = update_mode_probabilities(
                log_probabilities, sensors, mode_innovations, sample.ys[name]
            )
        modes = modes._replace(log_probabilities=normalize_log_weights(log_probabilities)[0])
        state, not_converged = self.mixture(modes)
        bits = status.from_flags(
            not_converged, [*flags, (status.MEAN_NOT_CONVERGED, not_converged)]
        )
        bits = functools.reduce(torch.bitwise_or, [result.bits for _, result in results], bits)
        return state, StepResult(bits, innovations)

    def mixture(self, modes: Modes) -> tuple[FilterState, Tensor]:
        """Collapse `modes` into one state. Also return where its mean did not converge."""
        weights = modes.log_probabilities.exp()
        (mean, covariance), not_converged = self._collapse(modes.mean, modes.matrix, weights)
        memory = None if modes.memory is None else (weights[..., None] * modes.memory).sum(-2)
        return FilterState(mean, covariance.matrix, memory, modes), not_converged

    def _mix(self, state: FilterState, u: Inputs) -> tuple[Modes, status.StatusFlags]:
        """Compute the start of each mode j: all modes, weighted by their chance of leading to j."""
        assert state.modes is not None
        modes, inputs = state.modes, sanitize_inputs(u, state.estimate(self.systems[0]))
        batch_ndim, count = inputs.is_valid.ndim, len(self.steps)
        transition = self.chain.transition(state.mean, inputs.u)
        is_valid = inputs.is_valid & all_finite([transition], batch_ndim)
        # The cells skip a step whose inputs are not finite, and so does the chain.
        log_transition = safe_log(choose(is_valid, transition, eye(count, transition)))
        # μᵢ Πᵢⱼ / cⱼ at [j, i], and cⱼ = Σᵢ μᵢ Πᵢⱼ
        log_mixing_weights, log_prior = normalize_log_weights(
            (modes.log_probabilities[..., None] + log_transition).mT
        )

        def for_each_mode(tensor: Tensor) -> Tensor:
            return tensor.unsqueeze(batch_ndim).expand(
                *tensor.shape[:batch_ndim], count, *tensor.shape[batch_ndim:]
            )

        sources = for_each_mode(modes.mean), for_each_mode(modes.matrix)
        (mean, covariance), not_converged = self._collapse(*sources, log_mixing_weights.exp())
        mixed = Modes(log_prior.clamp_min(LOG_ZERO), mean, covariance.matrix, modes.memory)
        return mixed, [
            (status.NON_FINITE, ~is_valid),
            (status.MEAN_NOT_CONVERGED, not_converged.any(-1)),
        ]

    def _collapse(
        self, means: Tensor, matrices: Tensor, weights: Tensor
    ) -> tuple[Estimate, Tensor]:
        system = self.systems[0]
        components = Estimate(means, system.form(matrices))
        return collapse(system.space, components, weights, system.process.mean_iterations)

    def _member_steps(self, predicts: bool, corrects: bool) -> Sequence[Any]:
        """Return each cell's step, or only its prediction or its correction."""
        if predicts and corrects:
            return self.steps
        if any(isinstance(step, CustomCellStep) or not step.system.redraw for step in self.steps):
            raise ValueError(
                "an IMMCell cannot predict and correct apart if one of its cells has hooks, "
                "methods of its own or redraw=False; call the IMMCell for both"
            )
        return [CellStep(system, predicts, corrects) for system in self.systems]


def stack_modes(log_probabilities: Tensor, states: Sequence[FilterState]) -> Modes:
    """Stack one state for each mode into `Modes`."""
    axis = log_probabilities.ndim - 1
    stacked = map_tensors(lambda *tensors: torch.stack(tensors, axis), *states)
    return Modes(log_probabilities, stacked.mean, stacked.matrix, stacked.memory)


def _unstack_modes(modes: Modes) -> list[FilterState]:
    """Split `modes` into one state for each mode."""
    *batch, count = modes.log_probabilities.shape
    states = FilterState(*modes[1:])
    return [map_tensors(lambda t, k=k: t.select(len(batch), k), states) for k in range(count)]
