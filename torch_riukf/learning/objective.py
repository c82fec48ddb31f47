"""The loss that a `FilterModule` minimises, and the scores that it logs."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_riukf import metrics
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.track import Track
from torch_riukf.learning import losses
from torch_riukf.learning.episodes import Batch
from torch_riukf.unscented.checks import space_of

Loss = str | Callable[[Track, Batch], Tensor]

_SUPERVISED = {"geodesic": losses.geodesic_loss, "state": losses.state_loss}


class Objective(nn.Module):
    """A loss as a sum and a count of steps, so that windows and processes add up exactly."""

    def __init__(self, loss: Loss) -> None:
        super().__init__()
        names = ("innovation", *_SUPERVISED)
        if not callable(loss) and loss not in names:
            raise ValueError(f"loss must be one of {names} or a function, got {loss!r}")
        self.loss = loss

    def forward(self, track: Track, batch: Batch) -> Tensor:
        if self.loss == "innovation":
            return losses.innovation_loss(track, batch.lengths, reduction="sum")
        if isinstance(self.loss, str):
            # Episodes need not all have a truth, and a batch may draw only those without.
            unknown = torch.full_like(track.mean, torch.nan)
            truth = unknown if batch.truth is None else batch.truth
            return _SUPERVISED[self.loss](track, truth, batch.lengths, reduction="sum")
        values = self.loss(track, batch)
        if values.shape != track.status.shape:
            raise ValueError(
                f"the loss must give a value for each step, {tuple(track.status.shape)}, got "
                f"{tuple(values.shape)}; the built-in losses do with reduction='none'"
            )
        return values.where(_within(batch, values), 0).sum()

    def count(self, cell: RiUKFCell, batch: Batch) -> Tensor:
        """How many steps of the batch the loss is a sum over."""
        if self.loss not in tuple(_SUPERVISED):
            return batch.lengths.sum()
        if batch.truth is None:
            return batch.lengths.new_zeros(())
        known = losses.known_steps(*space_of(cell.process.manifold, batch.truth, "truth"))
        return (known & _within(batch, known)).sum()


class Scores:
    """Running sums over an epoch, from which its loss, RMSE and NEES follow exactly."""

    def __init__(self) -> None:
        self.sums: Tensor | None = None

    @torch.no_grad()
    def add(self, loss: Tensor, count: Tensor, track: Track, batch: Batch) -> None:
        # The loss, the NEES and each coordinate's squared error; below them, their counts.
        sums = torch.zeros(2, 2 + track.final.std.shape[-1], dtype=torch.float64)
        sums[:, 0] = torch.tensor([float(loss), float(count)], dtype=sums.dtype)
        if batch.truth is not None:
            within, space = _within(batch, track.status), track.final.manifold
            errors = metrics.error(space, track, batch.truth)[within].cpu()
            nees = metrics.nees(space, track, batch.truth)[within].cpu()
            values = torch.cat([nees[:, None], errors.square()], -1).double()
            sums[:, 1:] = torch.stack([values.nansum(0), (~values.isnan()).sum(0)])
        self.sums = sums if self.sums is None else self.sums + sums

    def means(self, gather: Callable[[Tensor], Tensor]) -> dict[str, float]:
        """The scores of all processes, whose sums `gather` collects."""
        if self.sums is None:
            return {}
        totals, counts = gather(self.sums).reshape(-1, *self.sums.shape).sum(0)
        if not counts[0]:
            raise ValueError(
                "no step of this epoch counts towards the loss; 'geodesic' and 'state' need "
                "episodes with a truth"
            )
        loss, nees, *variances = (totals / counts.clamp_min(1)).tolist()
        return {"loss": loss} | ({"rmse": sum(variances) ** 0.5, "nees": nees} if counts[1] else {})


def _within(batch: Batch, like: Tensor) -> Tensor:
    return losses.steps_within(like.shape, batch.lengths, False, like.device)
