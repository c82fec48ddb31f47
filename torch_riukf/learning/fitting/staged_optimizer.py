"""The optimiser that takes a model through its stages, and knows when it has converged."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf.filtering.validation.cells import member_cells
from torch_riukf.learning.fitting import adam, bfgs, calibration
from torch_riukf.learning.fitting.initialization import DataInitializer
from torch_riukf.learning.fitting.parameters import ParameterVector
from torch_riukf.learning.fitting.problem import Problem
from torch_riukf.learning.fitting.stages import (
    NetworkWeights,
    Stage,
    plan_stages,
    trains_in_seconds,
)
from torch_riukf.learning.fitting.training_data import TrainingData

_ITERATIONS, _UPDATES = 20, 64  # of BFGS in an epoch, and the fewest of Adam
_LEAST_GAIN = 3e-3  # nats, which the score must gain within the patience of a stage
# The nats that a tentative stage must gain, and that the calibration may lose.
_CLEAR_GAIN, _COST_OF_CALIBRATION = 0.03, 0.1
# A noise that starts at the data's own scale is as good as 0 when it has shrunk by e to this power.
_LEAST_LEVEL = -10.0
_FIRST_RATE, _LAST_RATE = 1e-2, 1e-3  # of Adam, which goes down by thirds
_REFIT_EPOCHS, _MAX_PLATEAU_CHECKS = 100, 64


@dataclass
class TrainingState:
    """All that a resumed training needs. Its fields are plain numbers and tensors."""

    anchor: Tensor  # the first weights, which are the centre of the prior
    stage: int = 0
    epochs: int = 0
    is_stage_over: bool = False
    converged: bool = False
    loss: float = math.inf  # with the prior
    scores: list[float] = field(default_factory=list)  # since the stage or the rate has changed
    inverse: Tensor | None = None  # of the Hessian, for BFGS
    moments: dict[str, Any] = field(default_factory=dict)  # for Adam
    rate: float = _FIRST_RATE
    best: Tensor | None = None  # the weights with the best validation score
    best_score: float = math.inf
    best_stage: int = 0
    shift: float = 0.0  # that the calibration has added to the logarithm of each noise
    best_trial: calibration.Trial = (0.0, 0.0)  # that of the best weights
    trials: list[calibration.Trial] = field(default_factory=list)


class StagedOptimizer(torch.optim.Optimizer):
    """Trains a `Problem`. One `step` is an epoch, whose validation score goes to `observe`."""

    problem: Problem
    stages: list[Stage]

    def __init__(self, model: nn.Module) -> None:
        self.vector, self._weights = ParameterVector(model.parameters()), NetworkWeights.of(model)
        super().__init__(self.vector.parameters, {"lr": _FIRST_RATE})
        self.progress = TrainingState(self.vector.read())
        is_scaled = any(isinstance(each, DataInitializer) for each in model.modules())
        levels = self.vector.mask(self._weights.levels) & is_scaled
        self._least_change = torch.where(levels, _LEAST_LEVEL, -math.inf)

    def start(self, problem: Problem, validates: bool) -> None:
        """Take the problem, once the model has its starting values."""
        self.problem, self.stages = problem, plan_stages(problem, self._weights, validates)
        if not self.progress.epochs:
            self.progress.anchor = self.vector.read()
        self.progress.stage = min(self.progress.stage, len(self.stages) - 1)

    def step(self, closure: Any = None) -> Any:
        """Run one epoch."""
        state = self.progress
        if state.is_stage_over and not state.converged:
            self._begin_next_stage()
        stage, whole = self.stages[state.stage], self.vector.read()
        free = (self.vector.trainable() & stage.trained).nonzero()[:, 0]
        try:
            if stage.calibrates and not state.converged:
                state.trials = state.trials or [state.best_trial]
                before, state.shift = state.shift, calibration.next_shift(state.trials)
                whole[free] += state.shift - before
            elif len(free) and not state.converged:
                train = self._bfgs_epoch if stage.share else self._adam_epoch
                whole = whole.index_put((free,), train(stage, whole, free))
                whole = whole.maximum(state.anchor + self._least_change)
        finally:
            self.vector.write(whole)  # and not a trial of the line search, even after Ctrl-C
        state.is_stage_over |= not len(free)
        state.epochs += 1

    def observe(self, score: float | None, nees: float = 1.0) -> None:
        """Take the validation score of the epoch, if any, and its forecasts' NEES, and decide."""
        state = self.progress
        stage = self.stages[state.stage]
        trial = state.shift, math.log(nees) if 0 < nees < math.inf else 0.0
        if score is not None and self._is_new_best(stage, score, trial):
            state.best, state.best_trial = self.vector.read(), trial
            state.best_score = min(score, state.best_score)
            state.best_stage = state.best_stage if stage.calibrates else state.stage
        if stage.calibrates:
            state.trials.append(trial)
            state.is_stage_over |= calibration.is_done(state.trials)
        elif not stage.share or (score is not None and stage.tolerance):
            value = state.loss if score is None else score
            state.scores.append(value if math.isfinite(value) else math.inf)
            recent, earlier = state.scores[-stage.patience :], state.scores[: -stage.patience]
            if earlier and not min(recent) < min(earlier) - _LEAST_GAIN:
                # A later stage of Adam would undo what a lower rate gains.
                is_last = all(later.share for later in self.stages[state.stage + 1 :])
                if not stage.share and is_last and state.rate / 3 >= _LAST_RATE:
                    state.rate, state.scores = state.rate / 3, [min(state.scores)]
                else:
                    state.is_stage_over = True
        state.converged = state.is_stage_over and self._next_stage() is None
        self.param_groups[0]["lr"] = state.rate

    def _is_new_best(self, stage: Stage, score: float, trial: calibration.Trial) -> bool:
        state = self.progress
        if stage.calibrates:  # The score prefers narrow forecasts, so it only has a veto.
            is_nearer = abs(trial[1]) < abs(state.best_trial[1])
            return is_nearer and score < state.best_score + _COST_OF_CALIBRATION
        is_on_trial = stage.is_tentative and state.best_stage != state.stage
        return score < state.best_score - _CLEAR_GAIN * is_on_trial

    def restore_best(self) -> None:
        """Give the model the weights with the best validation score, if it has been validated."""
        if self.progress.best is not None:
            self.vector.write(self.progress.best)

    def refit(self, data: TrainingData) -> bool:
        """Train again from the start on `data`, which include those held out, if that is quick.

        A short recording may show some behaviour only once, and perhaps in its last part.
        """
        before = self.problem, self.stages, self.progress
        if not trains_in_seconds(self.problem):
            return False
        try:
            self.vector.write(self.progress.anchor)
            self.progress = TrainingState(self.progress.anchor)
            self.problem = dataclasses.replace(self.problem, data=data)
            self.stages = [
                each._replace(is_tentative=False)
                for k, each in enumerate(self.stages)
                if not each.calibrates and (not each.is_tentative or k <= before[2].best_stage)
            ]
            while not self.progress.converged and self.progress.epochs < _REFIT_EPOCHS:
                self.step()
                self.observe(None)
        finally:
            self.problem, self.stages, self.progress = before
        # The dynamics may still err more on new data. A sensor's noise is now known from all.
        processes = nn.ModuleList(cell.process for cell in member_cells(self.problem.ukf.cell))
        levels = self.vector.mask(NetworkWeights.of(processes).levels)
        self.vector.write(self.vector.read() + self.progress.best_trial[0] * levels.double())
        return True

    def state_dict(self) -> dict[str, Any]:
        return {"progress": dataclasses.asdict(self.progress)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.progress = TrainingState(**state_dict["progress"])

    def _next_stage(self) -> int | None:
        state = self.progress
        has_failed = self.stages[state.stage].is_tentative and state.best_stage != state.stage
        later = range(state.stage + 1, len(self.stages))
        return next((k for k in later if not (has_failed and self.stages[k].is_tentative)), None)

    def _begin_next_stage(self) -> None:
        state, following = self.progress, self._next_stage()
        assert following is not None
        old, new = self.stages[state.stage], self.stages[following]
        inverse, state.inverse = state.inverse, None
        kept = old.trained[self.vector.trainable() & new.trained]
        # What is known of the curvature still holds, as long as the loss is the same.
        is_same_loss = new.share and old.one_step == new.one_step
        if inverse is not None and is_same_loss and kept.sum() == len(inverse):
            state.inverse = bfgs.widened(inverse, kept)
        if old.is_final:
            self.restore_best()
        state.stage, state.scores, state.is_stage_over = following, [], False
        state.moments, state.rate = {}, _FIRST_RATE

    def _function(
        self, stage: Stage, whole: Tensor, free: Tensor, batches: Any, steps: float, shift: int = 0
    ) -> bfgs.Function:
        """Return the mean loss of about `steps` steps, as a function of the `free` entries."""
        data = self.problem.data
        prior = stage.prior[free] / (steps if stage.share else data.steps)
        anchor = self.progress.anchor[free]

        def function(x: Tensor) -> bfgs.Point:
            self.vector.write(whole.index_put((free,), x))
            loss, gradient = self.problem.evaluate(batches, stage.one_step, shift)
            pull = prior * (x - anchor)
            return bfgs.Point(
                x, loss / steps + 0.5 * float(pull @ (x - anchor)), gradient[free] / steps + pull
            )

        return function

    def _adam_epoch(self, stage: Stage, whole: Tensor, free: Tensor) -> Tensor:
        """Make whole passes over the data, and return the mean of their weights."""
        state, data, functions = self.progress, self.problem.data, list[bfgs.Function]()
        while len(functions) < _UPDATES:
            turn = 1 + state.epochs * _UPDATES + len(functions)
            updates = data.minibatches(self.problem.seed + turn)
            functions += [
                self._function(stage, whole, free, batches, data.steps / len(updates), turn + k)
                for k, batches in enumerate(updates)
            ]
        mean, state.loss = adam.run(functions, whole[free], state.moments, state.rate)
        return mean

    def _bfgs_epoch(self, stage: Stage, whole: Tensor, free: Tensor) -> Tensor:
        """Take the iterations of one epoch, and note whether the stage has converged."""
        state, data = self.progress, self.problem.data
        batches, steps = data.sample(stage.share)
        function = self._function(stage, whole, free, batches, steps)
        if not math.isfinite((at := function(whole[free])).loss):
            self.problem.drop_diverged(batches, stage.one_step)
            if not math.isfinite((at := function(whole[free])).loss):
                raise ValueError("the gradient of the loss is not finite where training starts")
        if state.inverse is not None and len(state.inverse) != len(free):
            state.inverse = None

        # With no tolerance, go on until the parameters move by a thousandth of their errors.
        span, least = (
            (_ITERATIONS, _ITERATIONS * stage.tolerance) if stage.tolerance else (3, 1e-6 / steps)
        )
        losses = [at.loss]
        while (
            len(losses) <= _ITERATIONS * (1 if stage.tolerance else 2) and not state.is_stage_over
        ):
            before, (at, state.inverse) = at, bfgs.iterate(function, at, state.inverse)
            losses.append(at.loss)
            is_flat = len(losses) > span and losses[-span - 1] - at.loss < least
            state.is_stage_over = at is before or is_flat
        looks_converged = (
            state.is_stage_over and not stage.tolerance and len(free) <= _MAX_PLATEAU_CHECKS
        )
        if (
            looks_converged
            and (better := bfgs.escape_plateaus(function, at, 1e-3 / steps)) is not at
        ):
            at, state.inverse, state.is_stage_over = better, None, False
        state.loss = at.loss
        return at.x
