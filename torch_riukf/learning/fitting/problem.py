"""What an optimiser minimises: the loss of a model on its data, with its gradient."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_riukf.backends import repeatable
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.filtering.track import Track
from torch_riukf.learning.episodes import Batch, without
from torch_riukf.learning.fitting.parameters import ParameterVector
from torch_riukf.learning.fitting.training_data import TrainingData
from torch_riukf.learning.forecasts import default_stride, forecast_loss, settled_steps
from torch_riukf.learning.objective import Objective, diverged

_EXPECTED_PASSES = 200

Run = Callable[[Batch], tuple[Track, Batch]]
"""Filters a batch. It also returns the batch as the filter saw it, after any encoder."""


@dataclass
class Problem:
    """A model with its loss and its data.

    Attributes:
        ukf: the filter that `run` uses.
        seed: of the random numbers of each pass, so that a line search sees one function.
    """

    ukf: RiUKF
    run: Run
    objective: Objective
    data: TrainingData
    vector: ParameterVector
    seed: int = 0

    def evaluate(
        self, batches: Iterable[Batch], one_step: bool, shift: int = 0
    ) -> tuple[float, Tensor]:
        """Sum the loss and its gradient over `batches` and all processes. A failure gives infinity.

        With `one_step`, the innovation loss takes the place of the loss on forecasts.
        """
        total = torch.zeros(1 + sum(self.vector.sizes), dtype=torch.float64, device="cpu")
        with self.repeatable(shift), self._quiet(), torch.enable_grad():
            for batch in batches:
                loss = self._losses(batch, one_step, shift).sum()
                total[0] += float(loss.detach())
                if not math.isfinite(total[0]):
                    break
                total[1:] += self.vector.gradient(loss)
        total = self.data.add_up(total)
        return float(total[0]) if total.isfinite().all() else math.inf, total[1:]

    def drop_diverged(self, batches: list[Batch], one_step: bool) -> None:
        """Take the episodes whose loss is not finite out of `batches` for good, with a warning."""
        kept, ids = [], []
        with self.repeatable(), self._quiet(), torch.enable_grad():
            for batch in batches:
                failed = ~self._losses(batch, one_step, 0).sum(0).isfinite()
                ids += batch.ids[failed].tolist()
                kept += [] if failed.all() else [without(batch, failed) if failed.any() else batch]
        if not self.data.add_up(torch.tensor([float(len(kept))], device="cpu")):
            raise ValueError(
                "the loss of every episode is not finite where training starts; run the filter on "
                "the data, and see what its status says"
            )
        if ids:
            shown = ", ".join(map(str, sorted(ids)[:10])) + (", …" if len(ids) > 10 else "")
            warnings.warn(f"training leaves out episodes that diverge (ids {shown})", stacklevel=1)
        batches[:] = kept

    @contextlib.contextmanager
    def repeatable(self, shift: int = 0) -> Iterator[None]:
        """Give each pass the same back end and random numbers, and so the same rounding."""
        devices: Any = {p.device for p in self.vector.parameters if p.is_cuda}
        with repeatable(self.data.steps * _EXPECTED_PASSES), torch.random.fork_rng(devices):
            torch.manual_seed(self.seed + shift)
            yield

    @contextlib.contextmanager
    def _quiet(self) -> Iterator[None]:
        """Report no status, since a trial step may well go too far."""
        before, self.ukf.on_failure = self.ukf.on_failure, "ignore"
        try:
            yield
        finally:
            self.ukf.on_failure = before

    def _losses(self, batch: Batch, one_step: bool, shift: int) -> Tensor:
        """Compute the loss of each step, `(T, B)`. It is NaN in an episode that diverges."""
        (track, seen), horizon = self.run(batch), self.objective.horizon
        failed = diverged(track, seen)
        if horizon is None or failed.any():
            return self.objective(track, batch).masked_fill(failed, math.nan)
        if one_step:
            return -track.log_likelihood.where(settled_steps(self.ukf, track, seen), 0)
        stride = default_stride(horizon, self.data.steps)
        return forecast_loss(self.ukf, track, seen, horizon, stride, shift)
