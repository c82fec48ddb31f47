"""Training any cell with Lightning."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import geoopt
import lightning
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.filtering.track import Track
from torch_riukf.learning.episodes import Batch
from torch_riukf.learning.objective import Loss, Objective, Scores
from torch_riukf.learning.prediction import Prediction
from torch_riukf.manifolds.base import checked_size

FORMAT_VERSION = 1
_FORMAT_KEY = "torch_riukf_format"


class FilterModule(lightning.LightningModule):
    """Trains the parameters of a cell, of an encoder in front of it, and of its initial belief.

    It logs `train_loss`, `val_loss` and `test_loss`, and beside each `_rmse` and `_nees` where
    the data have a truth. All are exact means over the steps of an epoch, on all processes.

    Args:
        cell: the filter.
        belief: the initial `Belief` of all episodes; or a function or module `(ys, us)` of a
            batch that gives one, such as `LearnableBelief`; or None if each episode has its own.
        encoder: a module `(ys, us)` that returns the `(ys, us)` for the filter. All of these
            lead with `(T, B)`.
        loss: "innovation", "geodesic", "state", or a function `(track, batch)` that gives a
            value for each step, `(T, B)`.
        lr: the learning rate.
        optimizer: a function `(parameters, lr=)`.
        scheduler: a function of the optimiser. The scheduler steps once an epoch, and
            `ReduceLROnPlateau` watches `val_loss`.
        clip: the largest norm of a gradient, or None.
        truncation: train in windows of this many steps, with one update for each. The belief
            goes on from window to window and the gradient does not.
        smooth: whether losses and predictions are those of the smoother.
        backend, on_failure: as for `RiUKF`.
    """

    seed: Tensor

    def __init__(
        self,
        cell: RiUKFCell,
        belief: Belief | Callable[[Any, Any], Belief] | None = None,
        *,
        encoder: Callable[[Any, Any], tuple[Any, Any]] | None = None,
        loss: Loss = "innovation",
        lr: float = 1e-2,
        optimizer: Callable[..., Optimizer] = geoopt.optim.RiemannianAdam,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        clip: float | None = 10.0,
        truncation: int | None = None,
        smooth: bool = False,
        backend: str = "auto",
        on_failure: str = "warn",
    ) -> None:
        super().__init__()
        _check_start(belief)
        if clip is not None and not clip > 0:
            raise ValueError(f"clip must be positive, or None, got {clip}")
        if truncation is not None:
            truncation = checked_size(truncation, 1, "truncation")
        self.filter = RiUKF(cell, backend, on_failure=on_failure)
        self.belief, self.encoder, self.objective = belief, encoder, Objective(loss)
        self.lr, self.clip, self.truncation, self.smooth = lr, clip, truncation, smooth
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        self._scores = {stage: Scores() for stage in ("train", "val", "test")}
        self.register_buffer("seed", torch.randint(2**62, ()))
        # Only plain values: a manifold or a function would not load under weights_only=True.
        settings: dict[str, Any] = {"lr": float(lr), "clip": clip and float(clip), "smooth": smooth}
        settings |= {"truncation": truncation, "backend": backend, "on_failure": on_failure}
        self.save_hyperparameters(settings | ({"loss": loss} if isinstance(loss, str) else {}))
        self.automatic_optimization = truncation is None

    def forward(self, batch: Batch, belief: Belief | None = None) -> Track:
        """The track of a batch, from its initial belief or else from `belief`."""
        _check_batch(batch)
        ys, us = batch.ys, batch.us
        if self.encoder is not None:
            encoded = self.encoder(ys, us)
            if not isinstance(encoded, tuple) or len(encoded) != 2:
                raise ValueError(f"the encoder must return (ys, us), got {type(encoded).__name__}")
            ys, us = encoded
        belief = self._start(batch, ys, us) if belief is None else belief
        return (self.filter.smooth if self.smooth else self.filter)(belief, ys, us, batch.lengths)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor | None:
        _check_batch(batch)
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            # Dropout then draws in a resumed run what it would have drawn in an unbroken one.
            turn = self.trainer.fit_loop.epoch_loop.total_batch_idx * self.trainer.world_size
            torch.manual_seed(int(self.seed) + turn + self.global_rank)
            if self.automatic_optimization:
                return next(self._window_losses(batch))
            optimizer: Any = self.optimizers()
            for loss in self._window_losses(batch):
                optimizer.zero_grad()
                self.manual_backward(loss)
                optimizer.step()
        if self.trainer.is_last_batch:
            self._step_scheduler()
        return None

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._score("val", self(batch), batch)

    def test_step(self, batch: Batch, batch_index: int) -> None:
        self._score("test", self(batch), batch)

    def predict_step(self, batch: Batch, batch_index: int) -> list[Prediction]:
        track = self(batch)
        fields = (track.mean, track.covariance, track.log_likelihood, track.status)
        return [
            Prediction(int(batch.ids[i]), *[f[:length, i].to("cpu", copy=True) for f in fields])
            for i, length in enumerate(batch.lengths.tolist())
            if length
        ]

    def configure_optimizers(self) -> Any:
        parameters = [p for p in self.parameters() if p.requires_grad]
        if not parameters:
            raise ValueError(
                "there is nothing to learn: parameters belong to an nn.Module given as f, h, "
                "noise, encoder or belief, and a plain function hides those it captures"
            )
        optimizer = self._make_optimizer(parameters, lr=self.lr)
        curved = any(isinstance(p, geoopt.ManifoldParameter) for p in parameters)
        if curved and not isinstance(optimizer, geoopt.optim.mixin.OptimMixin):
            raise ValueError(
                f"{type(optimizer).__name__} would move a ManifoldParameter off its manifold; "
                "use an optimiser from geoopt.optim"
            )
        if self._make_scheduler is None:
            return optimizer
        monitor = {"monitor": "val_loss"} if self.automatic_optimization else {}
        return [optimizer], [{"scheduler": self._make_scheduler(optimizer), **monitor}]

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        norm = nn.utils.clip_grad_norm_(self.parameters(), self.clip or math.inf)
        if not norm.isfinite():
            warnings.warn("an update was skipped, as its gradient is not finite", stacklevel=1)
            self.zero_grad(set_to_none=True)

    def on_train_start(self) -> None:
        # Loading makes RiemannianAdam's step count a float32 tensor, and so rounds its bias terms.
        for optimizer in self.trainer.optimizers:
            if isinstance(optimizer, geoopt.optim.RiemannianAdam):
                for state in optimizer.state.values():
                    state["step"] = int(state["step"])

    def on_train_epoch_start(self) -> None:
        self._scores["train"] = Scores()

    def on_train_epoch_end(self) -> None:
        self._log_epoch("train")

    def on_validation_epoch_end(self) -> None:
        loss = self._log_epoch("val").get("loss", math.nan)
        training = self.trainer.state.fn == "fit" and not self.trainer.sanity_checking
        if training and not self.automatic_optimization:
            self._step_scheduler(loss)

    def on_test_epoch_end(self) -> None:
        self._log_epoch("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_FORMAT_KEY] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        version = checkpoint.get(_FORMAT_KEY)
        if version != FORMAT_VERSION:
            raise ValueError(
                "this is not a checkpoint of a FilterModule"
                if version is None
                else f"the checkpoint has format {version}, and this release reads {FORMAT_VERSION}"
            )

    def _start(self, batch: Batch, ys: Any, us: Any) -> Belief:
        if batch.belief is not None and self.belief is None:
            return batch.belief
        if batch.belief is None and self.belief is not None:
            return self.belief if isinstance(self.belief, Belief) else self.belief(ys, us)
        raise ValueError(
            "the initial belief comes either from FilterModule(cell, belief) or from each "
            f"Episode, but {'neither has' if self.belief is None else 'both have'} one"
        )

    def _window_losses(self, batch: Batch) -> Iterator[Tensor]:
        """The loss of each window. Their mean, over processes too, is the joined batch's loss."""
        own = torch.stack([batch.lengths.max(), self.objective.count(self.filter.cell, batch)])
        everyone = self.trainer.strategy.all_gather(own).reshape(-1, 2)
        longest, count = max(int(everyone[:, 0].max()), 1), max(int(everyone[:, 1].sum()), 1)
        starts = range(0, longest, self.truncation or longest)
        weight, belief = len(everyone) * len(starts) / count, None
        for start in starts:
            window = batch.window(start, starts.step)
            track = self(window, belief)
            # DDP waits for a gradient of every parameter, so an idle one gets zero.
            idle = sum(p.flatten()[:0].sum() for p in self.parameters() if p.requires_grad)
            yield weight * self._score("train", track, window) + idle
            belief = track.final.detach()

    def _score(self, stage: str, track: Track, batch: Batch) -> Tensor:
        """The summed loss of a batch, which also enters the scores of the epoch."""
        loss = self.objective(track, batch)
        self._scores[stage].add(loss, self.objective.count(self.filter.cell, batch), track, batch)
        return loss

    def _step_scheduler(self, *val_loss: float) -> None:
        """Lightning leaves this to a module that makes its own updates."""
        scheduler: Any = self.lr_schedulers()
        if scheduler is not None and isinstance(scheduler, ReduceLROnPlateau) == bool(val_loss):
            scheduler.step(*val_loss)

    def _log_epoch(self, stage: str) -> dict[str, float]:
        scores, self._scores[stage] = self._scores[stage], Scores()
        means = scores.means(lambda own: self.trainer.strategy.all_gather(own.to(self.device)))
        named = {f"{stage}_{name}": value for name, value in means.items()}
        self.log_dict(named, prog_bar=True, sync_dist=True)
        return means


def _check_start(belief: Any) -> None:
    if not isinstance(belief, Belief):
        if belief is not None and not callable(belief):
            raise ValueError(f"belief must be a Belief, a function or None, got {type(belief)}")
    elif belief.mean.requires_grad or belief.covariance.requires_grad:
        raise ValueError("a plain Belief is not trained; use LearnableBelief, or belief.detach()")
    elif belief.batch_shape:
        raise ValueError(
            f"a shared belief has no batch axes, got {tuple(belief.batch_shape)}; give each "
            "Episode its own"
        )


def _check_batch(batch: Any) -> None:
    if not isinstance(batch, Batch):
        raise ValueError(
            f"expected a Batch, got {type(batch).__name__}; use EpisodeDataModule, or a "
            "DataLoader with collate_fn=learning.collate"
        )
