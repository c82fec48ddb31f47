"""The loss that training minimises, and the scores that it logs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_riukf import metrics
from torch_riukf.filtering.cell import CellBase
from torch_riukf.filtering.track import Track
from torch_riukf.filtering.validation.cells import member_cells
from torch_riukf.learning import losses
from torch_riukf.learning.episodes import Batch
from torch_riukf.learning.forecasts import ForecastErrors
from torch_riukf.manifolds.base import checked_size
from torch_riukf.unscented.checks import as_manifold_and_points

Loss = str | Callable[[Track, Batch], Tensor]

_SUPERVISED = {"geodesic": losses.geodesic_loss, "state": losses.state_loss}


class Objective(nn.Module):
    """A loss for each step and a count of steps, so that windows and processes add up exactly."""

    horizon: int | None = None  # also for one that an earlier release pickled

    def __init__(self, loss: Loss, horizon: int | None = None) -> None:
        super().__init__()
        names = ("innovation", "forecast", *_SUPERVISED)
        if not callable(loss) and loss not in names:
            raise ValueError(f"loss must be one of {names} or a function, got {loss!r}")
        if (loss == "forecast") != (horizon is not None):
            raise ValueError(
                "loss='forecast' and horizon= go together: the horizon is the number of steps that "
                "the forecasts cover"
            )
        self.loss = loss
        self.horizon = None if horizon is None else checked_size(horizon, 1, "horizon")

    def forward(self, track: Track, batch: Batch) -> Tensor:
        """Compute the loss of each step, `(T, B)`, with 0 where a step does not count.

        Forecasts need the filter too. For those, this gives the loss of one step.
        """
        if self.loss in ("innovation", "forecast"):
            return losses.innovation_loss(track, batch.lengths, reduction="none")
        if isinstance(self.loss, str):
            # Episodes need not all have a truth, and a batch may draw only those without.
            unknown = torch.full_like(track.mean, torch.nan)
            truth = unknown if batch.truth is None else batch.truth
            return _SUPERVISED[self.loss](track, truth, batch.lengths, reduction="none")
        values = self.loss(track, batch)
        if values.shape != track.status.shape:
            raise ValueError(
                f"the loss must give a value for each step, {tuple(track.status.shape)}, got "
                f"{tuple(values.shape)}; the built-in losses do with reduction='none'"
            )
        return values.where(_within(batch, values), 0)

    def count(self, cell: CellBase, batch: Batch) -> Tensor:
        """How many steps of the batch the loss is a sum over."""
        if self.loss not in tuple(_SUPERVISED):
            return batch.lengths.sum()
        if batch.truth is None:
            return batch.lengths.new_zeros(())
        manifold = member_cells(cell)[0].process.manifold
        known = losses.known_steps(*as_manifold_and_points(manifold, batch.truth, "truth"))
        return (known & _within(batch, known)).sum()


def diverged(track: Track, batch: Batch) -> Tensor:
    """Find the episodes `(B,)` in which the belief stops being finite."""
    finite = track.mean.isfinite().flatten(2).all(-1) & track.std.isfinite().all(-1)
    if track.memory is not None:
        finite &= track.memory.isfinite().all(-1)
    return (~finite & _within(batch, finite)).any(0)


class Scores:
    """Running sums over an epoch, from which its loss, RMSE and NEES follow exactly.

    They are float64 and stay on the CPU, since Apple's GPUs have no such type.
    """

    def __init__(self) -> None:
        self.sums: Tensor | None = None
        self.diverged: list[int] = []
        self.forecasts = ForecastErrors()

    @torch.no_grad()
    def add(self, loss: Tensor, count: Tensor, track: Track, batch: Batch) -> None:
        """Add the summed `loss` of `count` steps, and their errors if there is a truth."""
        # The loss, the NEES and each coordinate's squared error; below them, their counts.
        sums = torch.zeros(2, 2 + track.final.std.shape[-1], dtype=torch.float64, device="cpu")
        sums[:, 0] = sums.new_tensor([float(loss), float(count)])
        if batch.truth is not None:
            within, space = _within(batch, track.status), track.final.manifold
            errors = metrics.error(space, track, batch.truth)[within].cpu()
            nees = metrics.nees(space, track, batch.truth)[within].cpu()
            values = torch.cat([nees[:, None], errors.square()], -1).double()
            sums[:, 1:] = torch.stack([values.nansum(0), (~values.isnan()).sum(0)])
        self.sums = sums if self.sums is None else self.sums + sums

    @classmethod
    def joined(cls, shares: list["Scores"]) -> "Scores":
        """The scores of several processes as one."""
        scores, sums = cls(), [share.sums for share in shares if share.sums is not None]
        scores.sums = torch.stack(sums).sum(0) if sums else None
        scores.diverged = sorted(each for share in shares for each in share.diverged)
        for share in shares:
            scores.forecasts.merge(share.forecasts.sums)
        return scores

    def means(self) -> dict[str, float]:
        """Return the epoch's scores by name."""
        if self.sums is None or not self.sums[1, 0]:
            if self.sums is None or self.diverged:
                return {"loss": math.nan} if self.diverged else {}
            raise ValueError(
                "no step of this epoch counts towards the loss; 'geodesic' and 'state' need "
                "episodes with a truth"
            )
        totals, counts = self.sums
        loss, nees, *variances = (totals / counts.clamp_min(1)).tolist()
        means = {"loss": loss} | (
            {"rmse": sum(variances) ** 0.5, "nees": nees} if counts[1] else {}
        )
        return means | self.forecasts.scores()


def _within(batch: Batch, like: Tensor) -> Tensor:
    return losses.steps_within(like.shape, batch.lengths, False, like.device)
