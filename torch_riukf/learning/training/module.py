"""Training any cell with Lightning."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import geoopt
import lightning
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import CellBase
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.filtering.track import Track
from torch_riukf.learning.belief import LearnableBelief
from torch_riukf.learning.episodes import Batch, leaves, sample
from torch_riukf.learning.training.datamodule import EpisodeDataModule
from torch_riukf.learning.training.epoch_log import EpochLog
from torch_riukf.learning.training.objective import Loss, Objective, Scores
from torch_riukf.learning.training.optimization import (
    DEFAULT_LR,
    Schedule,
    Scheduler,
    learning_rate,
    make_optimizer,
)
from torch_riukf.learning.training.prediction import Prediction
from torch_riukf.learning.training.scaling import fit_scales, unscaled
from torch_riukf.learning.training.windows import Window, encode, evaluating, needs_context, windows
from torch_riukf.manifolds.base import checked_size

FORMAT_VERSION = 1
_FORMAT_KEY = "torch_riukf_format"


class FilterModule(lightning.LightningModule):
    """Trains the parameters of a cell, of an encoder in front of it, and of its initial belief.

    It logs `train_loss`, `val_loss` and `test_loss`, and beside each `_rmse` and `_nees` where
    the data have a truth. All are exact means over the steps of an epoch, on all processes.
    An episode whose belief or loss stops being finite is left out, and counted in `_diverged`.

    Args:
        cell: the filter.
        belief: the initial `Belief` of all episodes; or a function or module `(ys, us)` of a
            batch that gives one, such as `LearnableBelief`; or None if each episode has its own.
        encoder: a module `(ys, us)` that returns the `(ys, us)` for the filter. All of these
            lead with `(T, B)`.
        loss: "innovation", "geodesic", "state", or a function `(track, batch)` that gives a
            value for each step, `(T, B)`.
        lr: the learning rate. By default it is the one bound to `optimizer`, or else 0.01.
        optimizer: a function `(parameters, lr=)`.
        scheduler: a function of the optimiser that gives a scheduler or Lightning's dict for one;
            or that dict, with such a function as its "scheduler". By default the scheduler steps
            once an epoch, and `ReduceLROnPlateau` watches `val_loss`.
        clip: the largest norm of a gradient, or None.
        truncation: train in windows of this many steps, with one update for each. The belief
            goes on from window to window and the gradient does not.
        smooth: whether losses and predictions are those of the smoother.
        backend: the back end, as for `RiUKF`.
        on_failure: how a status bit is reported, as for `RiUKF`.
    """

    seed: Tensor

    def __init__(
        self,
        cell: CellBase,
        belief: Belief | Callable[[Any, Any], Belief] | None = None,
        *,
        encoder: Callable[[Any, Any], tuple[Any, Any]] | None = None,
        loss: Loss = "innovation",
        lr: float = DEFAULT_LR,
        optimizer: Callable[..., Optimizer] = geoopt.optim.RiemannianAdam,
        scheduler: Scheduler | None = None,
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
        lr = learning_rate(lr, optimizer)
        self.lr, self.clip, self.truncation, self.smooth = lr, clip, truncation, smooth
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        self._log = EpochLog()
        self._schedule: Schedule | None = None
        self._nothing_left = self._validated = False
        self.register_buffer("seed", torch.randint(2**62, ()))
        # Only plain values: a manifold or a function would not load under weights_only=True.
        settings: dict[str, Any] = {"lr": lr, "clip": clip and float(clip), "smooth": smooth}
        settings |= {"truncation": truncation, "backend": backend, "on_failure": on_failure}
        self.save_hyperparameters(settings | ({"loss": loss} if isinstance(loss, str) else {}))
        self.automatic_optimization = truncation is None

    def forward(self, batch: Batch, belief: Belief | None = None) -> Track:
        """The track of a batch, from its initial belief or else from `belief`."""
        _check_batch(batch)
        ys, us = self._encode(batch)
        belief = self._start(batch, ys, us) if belief is None else belief
        return self._filter(belief, ys, us, batch.lengths)

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} is too coarse for a covariance; use "
                "'32-true' or '64-true', or 'bf16-mixed' to run only an encoder in 16 bits"
            )
        self._log.attach(self.trainer)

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
                self._step_scheduler("step", self.global_step)
        if self.trainer.is_last_batch and not (self._schedule and self._schedule.reduce_on_plateau):
            self._step_scheduler("epoch", self.current_epoch + 1)
        return None

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._evaluate("val", batch)

    def test_step(self, batch: Batch, batch_index: int) -> None:
        self._evaluate("test", batch)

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
        optimizer = make_optimizer(self._make_optimizer, parameters, self.lr)
        curved = any(isinstance(p, geoopt.ManifoldParameter) for p in parameters)
        if curved and not isinstance(optimizer, geoopt.optim.mixin.OptimMixin):
            raise ValueError(
                f"{type(optimizer).__name__} would move a ManifoldParameter off its manifold; "
                "use an optimiser from geoopt.optim"
            )
        if self._make_scheduler is None:
            return optimizer
        schedule = self._schedule = Schedule.of(self._make_scheduler, optimizer)
        schedule.monitor = schedule.monitor or (
            "val_loss" if self.trainer.enable_validation else "train_loss"
        )
        keys = {key: getattr(schedule, key) for key in ("scheduler", "interval", "name")}
        if self.automatic_optimization:
            # This hides a plateau scheduler from Lightning, which would step it only after the
            # epoch's checkpoint is written. A resumed run would then miss that step.
            keys |= {"frequency": schedule.frequency, "reduce_on_plateau": False}
        return [optimizer], [keys]

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        schedule = self._schedule
        if schedule is None or not schedule.reduce_on_plateau:
            super().lr_scheduler_step(scheduler, metric)
        elif schedule.interval == "step":
            self._step_scheduler("step", schedule.frequency)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        norm = nn.utils.clip_grad_norm_(self.parameters(), self.clip or math.inf)
        if not norm.isfinite() or (self._nothing_left and norm == 0):
            cause = "all its episodes diverged" if norm == 0 else "its gradient is not finite"
            warnings.warn(f"an update was skipped, as {cause}", stacklevel=1)
            self.zero_grad(set_to_none=True)

    def on_train_start(self) -> None:
        if unscaled(self.filter):
            self._fit_scales()
        # Loading makes RiemannianAdam's step count a float32 tensor, and so rounds its bias terms.
        for optimizer in self.trainer.optimizers:
            if isinstance(optimizer, geoopt.optim.RiemannianAdam):
                for state in optimizer.state.values():
                    state["step"] = int(state["step"])

    def on_train_epoch_start(self) -> None:
        self._log.scores["train"], self._validated = Scores(), False

    def on_train_epoch_end(self) -> None:
        self._log.flush(self, "train")
        schedule = self._schedule
        if schedule is not None and schedule.reduce_on_plateau:
            waiting = self.trainer.enable_validation and not self._validated
            if not (waiting and str(schedule.monitor).startswith("val")):
                self._step_scheduler("epoch", self.current_epoch + 1)

    def on_validation_epoch_end(self) -> None:
        self._log.flush(self, "val")
        self._validated = True

    def on_test_epoch_end(self) -> None:
        self._log.flush(self, "test")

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

    def _encode(self, batch: Batch) -> tuple[Any, Any]:
        """Apply the encoder, if there is one, and return the filter's `ys` and `us`."""
        ys, us = encode(self.encoder, batch)
        learned = self.encoder is not None and any(y.requires_grad for y in leaves(ys))
        if learned and self.training and self.objective.loss == "innovation":
            warnings.warn(
                "the encoder's ys are trained by the innovation loss, which rewards it for "
                "shrinking them; use loss='state' or loss='geodesic', or let it learn only us",
                stacklevel=1,
            )
        return ys, us

    def _filter(self, belief: Belief, ys: Any, us: Any, lengths: Tensor) -> Track:
        return (self.filter.smooth if self.smooth else self.filter)(belief, ys, us, lengths)

    def _start(self, batch: Batch, ys: Any, us: Any) -> Belief:
        """Return the initial belief of a batch, from the module or from its episodes."""
        if batch.belief is not None and self.belief is None:
            return batch.belief
        if batch.belief is None and self.belief is not None:
            return self.belief if isinstance(self.belief, Belief) else self.belief(ys, us)
        raise ValueError(
            "the initial belief comes either from FilterModule(cell, belief) or from each "
            f"Episode, but {'neither has' if self.belief is None else 'both have'} one"
        )

    def _fit_scales(self) -> None:
        """Filter a sample of the training data, and scale the networks from the result."""
        data: Any = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, EpisodeDataModule):
            batches = sample(data.splits["train"])
        else:
            batches = list(itertools.islice(self.trainer.train_dataloader or (), 8))
        runs = []
        with torch.no_grad(), evaluating(self):
            for given in batches:
                _check_batch(given)
                batch = self.trainer.precision_plugin.convert_input(given)
                batch = self.transfer_batch_to_device(batch, self.device, 0)
                ys, us = self._encode(batch)
                track = self.filter(self._start(batch, ys, us), ys, us, batch.lengths)
                runs.append((track, batch._replace(ys=ys, us=us)))
            fit_scales(self.filter, runs)

    def _window_losses(self, batch: Batch) -> Iterator[Tensor]:
        """The loss of each window. Their mean, over processes too, is the joined batch's loss."""
        all_gather = self.trainer.strategy.all_gather
        longest = max(int(all_gather(batch.lengths.max()).max()), 1)
        starts = range(0, longest, self.truncation or longest)
        for window in self._windows("train", batch, starts):
            left = window.survivors
            own = torch.stack([self.objective.count(self.filter.cell, left), left.lengths.sum()])
            count, steps = all_gather(own).reshape(-1, 2).sum(0).tolist()
            self._nothing_left = not steps
            weight = self.trainer.world_size * len(starts) / max(count, 1)
            # DDP waits for a gradient of every parameter, so an idle one gets zero.
            idle: Any = sum(p.flatten()[:0].sum() for p in self.parameters() if p.requires_grad)
            yield idle if window.loss is None else weight * window.loss + idle

    def _evaluate(self, stage: str, batch: Batch) -> None:
        _check_batch(batch)
        next(self._windows(stage, batch, range(0, 1, len(leaves(batch.ys)[0]))))

    def _windows(self, stage: str, batch: Batch, starts: range) -> Iterator[Window]:
        """The windows of a batch, which also enter the scores of the epoch."""
        cut = len(starts) > 1
        context = cut and self.encoder is not None and needs_context(self.encoder, batch, starts)
        reads_data = cut and callable(self.belief) and not isinstance(self.belief, LearnableBelief)

        def run(batch: Batch, start: int, belief: Belief | None) -> Track:
            if not (context or (reads_data and belief is None)):
                return self(batch.window(start, starts.step), belief)
            ys, us = self._encode(batch)
            steps = batch._replace(ys=ys, us=us).window(start, starts.step)
            belief = self._start(batch, ys, us) if belief is None else belief
            return self._filter(belief, steps.ys, steps.us, steps.lengths)

        for window in windows(run, self.objective, batch, starts):
            scores = self._log.scores[stage]
            scores.diverged += window.dropped
            if window.track is not None and window.loss is not None:
                count = self.objective.count(self.filter.cell, window.steps)
                scores.add(window.loss, count, window.track, window.steps)
            yield window

    def _step_scheduler(self, interval: str, count: int) -> None:
        if self._schedule is not None:
            self._schedule.step(interval, count, self.trainer)


def _check_start(belief: Any) -> None:
    """Refuse an initial belief that cannot be shared or trained as it is given."""
    if not isinstance(belief, Belief):
        if belief is not None and not callable(belief):
            raise ValueError(f"belief must be a Belief, a function or None, got {type(belief)}")
    elif any(
        t is not None and t.requires_grad for t in (belief.mean, belief.covariance, belief.memory)
    ):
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
            "DataLoader with collate_fn=learning.collate. For tensors, call module.filter(belief, "
            "ys, us)"
        )
