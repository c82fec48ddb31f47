"""Fitting a filter to data in one call."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from torch import Tensor, nn

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.filtering.track import Track
from torch_riukf.learning.episodes import Batch, leaves
from torch_riukf.learning.fitting.fit_data import FitData
from torch_riukf.learning.fitting.problem import Problem
from torch_riukf.learning.fitting.scaling import fit_to_data
from torch_riukf.learning.fitting.staged_optimizer import StagedOptimizer
from torch_riukf.learning.fitting.stages import NetworkWeights
from torch_riukf.learning.fitting.standard_errors import standard_errors
from torch_riukf.learning.forecasts import ForecastErrors
from torch_riukf.learning.objective import Objective, diverged
from torch_riukf.learning.unlisted import check_has_parameters, warn_of_unlisted_parameters
from torch_riukf.manifolds.base import checked_size

Start = Belief | Callable[[Any, Any], Belief]


class FitResult:
    """How a call of `fit` ended.

    Attributes:
        converged: whether training ended by itself, and not at `max_epochs`.
        loss: the negative log-likelihood of a step, in the mean over the training data. With a
            `horizon` it is that of the forecasts.
        validation_loss: the same on the data that were held out, or None if there were none. With a
            `horizon` it is the forecast score, which has the same scale.
    """

    def __init__(
        self,
        converged: bool,
        loss: float,
        validation_loss: float | None,
        names: list[str],
        problem: Problem,
    ) -> None:
        self.converged, self.loss, self.validation_loss = converged, loss, validation_loss
        self._names, self._problem, self._fitted = names, problem, problem.vector.read()

    def standard_errors(self) -> dict[str, Tensor]:
        """Return the standard error of each trained parameter, by its name and in its shape.

        They come from the curvature of the likelihood at the fitted values, which takes up to four
        passes over the data for each number. A number that the data do not determine gets infinity.
        The names are those of `ukf.named_parameters()`, and a belief's begin with "belief.".
        """
        vector = self._problem.vector
        present = vector.read()
        try:
            vector.write(self._fitted)
            errors = vector.split(standard_errors(self._problem))
        finally:
            vector.write(present)
        found = zip(self._names, vector.parameters, errors, strict=True)
        return {name: error.to(p.device, p.dtype) for name, p, error in found if p.requires_grad}

    def __repr__(self) -> str:
        return f"FitResult(converged={self.converged}, loss={self.loss:.6g})"


def fit(
    ukf: RiUKF,
    belief: Start,
    ys: Any,
    us: Any = None,
    lengths: Any = None,
    horizon: int | None = None,
    *,
    validation: float | None = None,
    max_epochs: int = 100,
) -> FitResult:
    """Train the parameters of `ukf` in place, by maximum likelihood, until they have converged.

    It works on all data at once, and shows its progress on a terminal.

    Args:
        belief: the initial `Belief`; or a function or module `(ys, us)` that gives it, whose
            parameters are trained too.
        ys: the measurements. They, `us` and `lengths` are as the filter takes them.
        horizon: train on forecasts of up to this many steps, and not only of the next one.
        validation: the share of the data that is held out, to keep networks from overfitting. By
            default it is 0.2 for a model with networks of this library, and otherwise 0. If that
            default takes the end off a few short recordings, they are trained once more whole.
        max_epochs: stop with a warning after this many rounds, each of 20 to 40 iterations.
    """
    if not isinstance(ukf, RiUKF):
        raise ValueError(f"fit takes a RiUKF(cell), got {type(ukf).__name__}")
    objective = Objective("innovation" if horizon is None else "forecast", horizon)
    quiet = RiUKF(ukf.cell, ukf.backend, on_failure="ignore")
    model = nn.ModuleDict({"ukf": quiet})
    if isinstance(belief, nn.Module):
        model["belief"] = belief
    warn_of_unlisted_parameters(model, belief)
    check_has_parameters(model)
    share = 0.2 * NetworkWeights.of(model).has_networks if validation is None else validation
    data = FitData.of(ukf, belief, ys, us, lengths, objective.horizon, share)

    def run(batch: Batch) -> tuple[Track, Batch]:
        start = batch.belief or (belief if isinstance(belief, Belief) else belief(*batch[:2]))
        is_ragged = bool((batch.lengths < len(leaves(batch.ys)[0])).any())
        return quiet(start, batch.ys, batch.us, batch.lengths if is_ragged else None), batch

    with torch.no_grad():
        fit_to_data(quiet, data.train.for_scales(), lambda batch: run(batch)[0])
    optimizer = StagedOptimizer(model)
    problem = Problem(quiet, run, objective, data.train, optimizer.vector)
    optimizer.start(problem, validates=bool(data.held_out))
    _train(optimizer, data, checked_size(max_epochs, 1, "max_epochs"))
    optimizer.restore_best()

    progress = optimizer.progress
    if progress.converged and validation is None and data.everything is not None:
        optimizer.refit(data.everything)
    elif not progress.converged:
        warnings.warn(
            f"fit has not converged in {max_epochs} epochs; raise max_epochs", stacklevel=2
        )
    loss = problem.evaluate(data.train.sample()[0], one_step=False)[0] / data.train.steps
    names = [name.removeprefix("ukf.") for name, _ in model.named_parameters()]
    validation_loss = progress.best_score if data.held_out else None
    return FitResult(progress.converged, loss, validation_loss, names, problem)


def _train(optimizer: StagedOptimizer, data: FitData, max_epochs: int) -> None:
    """Run epochs until the optimiser has converged, with a line of progress on a terminal."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task, progress = bar.add_task("Fitting"), optimizer.progress
        for epoch in range(max_epochs):
            optimizer.step()
            score, nees = _validate(optimizer.problem, data) if data.held_out else (None, 1.0)
            optimizer.observe(score, nees)
            stage = f"stage {progress.stage + 1} of {len(optimizer.stages)}"
            scores = f"loss {progress.loss:.5g}" + (
                "" if score is None else f", held out {score:.5g}"
            )
            bar.update(task, description=f"Fitting: epoch {epoch + 1}, {stage}, {scores}")
            if progress.converged:
                break


@torch.no_grad()
def _validate(problem: Problem, data: FitData) -> tuple[float, float]:
    """Score the data that are held out, as `StagedOptimizer.observe` takes it."""
    errors, total, count, horizon = ForecastErrors(), 0.0, 0, problem.objective.horizon
    with problem.repeatable():
        for batch in data.held_out:
            track = problem.run(batch)[0]
            if diverged(track, batch).any():
                return math.inf, 1.0
            steps = torch.arange(len(track.status), device=track.status.device)[:, None]
            counted = (steps >= data.first_held_out) & (steps < batch.lengths)
            total, count = (
                total - float(track.log_likelihood[counted].sum()),
                count + int(counted.sum()),
            )
            if horizon is not None:
                errors.add(problem.ukf, track, batch, horizon, data.first_held_out)
    scores = errors.scores()
    return scores.get("loss", total / max(count, 1)), scores.get("forecast_nees", 1.0)
