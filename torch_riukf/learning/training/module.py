"""Training any cell with Lightning."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import CellBase
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.filtering.track import Track
from torch_riukf.learning.belief import LearnableBelief
from torch_riukf.learning.episodes import Batch, leaves
from torch_riukf.learning.fitting.scaling import fit_to_data, needs_data
from torch_riukf.learning.fitting.splitting import sample
from torch_riukf.learning.forecasts import default_stride, forecast_loss
from torch_riukf.learning.objective import Loss, Objective
from torch_riukf.learning.training import staged
from torch_riukf.learning.training.datamodule import EpisodeDataModule, check_batch, to_module
from torch_riukf.learning.training.epoch_log import EpochLog
from torch_riukf.learning.training.optimization import (
    DEFAULT_LR,
    DEFAULT_OPTIMIZER,
    Scheduler,
    Updates,
    learning_rate,
)
from torch_riukf.learning.training.prediction import Prediction
from torch_riukf.learning.training.windows import Window, encode, evaluating, needs_context, windows
from torch_riukf.learning.unlisted import check_has_parameters, warn_of_unlisted_parameters
from torch_riukf.manifolds.base import checked_size

FORMAT_VERSION = 1
_FORMAT_KEY = "torch_riukf_format"


def _setting(name: str) -> Any:
    """Make an attribute that is kept in `hparams`, so that a change of either one counts."""
    return property(
        lambda module: module.hparams[name],
        lambda module, value: module.hparams.update({name: value}),
    )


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
        loss: "innovation", "forecast", "geodesic", "state", or a function `(track, batch)` that
            gives a value for each step, `(T, B)`.
        horizon: for "forecast", the number of steps that the forecasts cover.
        lr: the learning rate. By default it is the one bound to `optimizer`, or else 0.01.
        optimizer: a function `(parameters, lr=)`; or "auto" to train as `fit` does, until it has
            converged. With a `horizon` that is the default. It gives way to `RiemannianAdam` if
            `lr`, `scheduler`, `truncation` or a setting of the trainer is about single updates.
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
    # Whether the last training ended on the validation data too, and with their level of noise.
    was_refitted = was_calibrated = False
    lr, clip, truncation, smooth = map(_setting, ("lr", "clip", "truncation", "smooth"))

    def __init__(
        self,
        cell: CellBase,
        belief: Belief | Callable[[Any, Any], Belief] | None = None,
        *,
        encoder: Callable[[Any, Any], tuple[Any, Any]] | None = None,
        loss: Loss = "innovation",
        horizon: int | None = None,
        lr: float = DEFAULT_LR,
        optimizer: Callable[..., Optimizer] | str = DEFAULT_OPTIMIZER,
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
        self.belief, self.encoder, self.objective = belief, encoder, Objective(loss, horizon)
        if horizon is not None and (smooth or (truncation or math.inf) <= horizon):
            raise ValueError(
                "forecasts need smooth=False, and a truncation that exceeds the horizon"
            )
        is_plain = lr is DEFAULT_LR and scheduler is None and truncation is None
        if isinstance(optimizer, str) and optimizer != "auto":
            raise ValueError(f"optimizer must be 'auto' or a function, got {optimizer!r}")
        is_auto = optimizer == "auto" or (horizon and optimizer is DEFAULT_OPTIMIZER and is_plain)
        optimizer = DEFAULT_OPTIMIZER if isinstance(optimizer, str) else optimizer
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        self._reset_training()
        self.register_buffer("seed", torch.randint(2**62, ()))
        # Only plain values: a manifold or a function would not load under weights_only=True.
        settings: dict[str, Any] = {
            "lr": learning_rate(lr, optimizer),
            "clip": clip and float(clip),
        }
        settings |= {"smooth": smooth, "truncation": truncation, "backend": backend}
        settings |= {"on_failure": on_failure} | ({"loss": loss} if isinstance(loss, str) else {})
        settings |= {"horizon": self.objective.horizon} if horizon else {}
        self.save_hyperparameters(settings | ({"optimizer": "auto"} if is_auto else {}))
        self.automatic_optimization = truncation is None

    def _reset_training(self) -> None:
        self._log, self._updates = EpochLog(), Updates()
        self._staged: staged.StagedTraining | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_staged": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_updates" not in state:  # a pickle of an earlier release
            self._reset_training()
            self.hparams.update(
                {k: vars(self).pop(k) for k in ("lr", "clip", "truncation", "smooth")}
            )

    def forward(self, batch: Batch, belief: Belief | None = None) -> Track:
        """Filter a batch, from its initial belief or else from `belief`."""
        check_batch(batch)
        seen = self.encoded(batch)
        return self._filter(self._start(seen) if belief is None else belief, seen)

    def encoded(self, batch: Batch) -> Batch:
        """Return the batch as the filter sees it, after the encoder if there is one."""
        ys, us = encode(self.encoder, batch)
        learned = self.encoder is not None and any(y.requires_grad for y in leaves(ys))
        if learned and self.training and self.objective.loss in ("innovation", "forecast"):
            warnings.warn(
                f"the encoder's ys are trained by the {self.objective.loss} loss, which rewards it "
                "for shrinking them; use loss='state' or loss='geodesic', or let it learn only us",
                stacklevel=1,
            )
        return batch._replace(ys=ys, us=us)

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} is too coarse for a covariance; use "
                "'32-true' or '64-true', or 'bf16-mixed' to run only an encoder in 16 bits"
            )
        self._log.attach(self.trainer)
        if stage == "fit":
            warn_of_unlisted_parameters(self)
            is_plain = (
                self.lr == DEFAULT_LR and self._make_scheduler is None and not self.truncation
            )
            is_auto = self.hparams.get("optimizer") == "auto" and is_plain
            self._staged = staged.staged_training(self, self._run) if is_auto else None
            if self.hparams.get("optimizer") == "auto" or self.truncation is not None:
                self.automatic_optimization = self._staged is None and self.truncation is None

    def teardown(self, stage: str) -> None:
        if self._staged is not None:
            self._staged.end()
            self._staged = None

    def training_step(self, batch: Batch, batch_index: int) -> Tensor | None:
        check_batch(batch)
        if self._staged is not None:
            self._staged.epoch(functools.partial(self._evaluate, "train"))
            return None
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            # Dropout then draws in a resumed run what it would have drawn in an unbroken one.
            turn = self.trainer.fit_loop.epoch_loop.total_batch_idx * self.trainer.world_size
            torch.manual_seed(int(self.seed) + turn + self.global_rank)
            self._updates.add_unfrozen(self)
            if self.automatic_optimization:
                return next(self._window_losses(batch))[0]()
            return self._updates.by_window(self, self._window_losses(batch))

    def validation_step(self, batch: Batch, batch_index: int, dataloader_idx: int = 0) -> None:
        self._evaluate("val", batch, dataloader_idx)

    def test_step(self, batch: Batch, batch_index: int, dataloader_idx: int = 0) -> None:
        self._evaluate("test", batch, dataloader_idx)

    def predict_step(
        self, batch: Batch, batch_index: int, dataloader_idx: int = 0
    ) -> list[Prediction]:
        track = self(batch)
        fields = (track.mean, track.covariance, track.log_likelihood, track.status)
        return [
            Prediction(int(batch.ids[i]), *[f[:length, i].to("cpu", copy=True) for f in fields])
            for i, length in enumerate(batch.lengths.tolist())
            if length
        ]

    def configure_optimizers(self) -> Any:
        check_has_parameters(self)
        if self._staged is not None:
            return self._staged.optimizer
        return self._updates.configure(self, self._make_optimizer, self._make_scheduler)

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        schedule = self._updates.schedule
        if schedule is None or not schedule.reduce_on_plateau:
            super().lr_scheduler_step(scheduler, metric)
        elif schedule.interval == "step":
            schedule.step("step", schedule.frequency, self.trainer)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        self._updates.check_gradient(self)

    def on_train_start(self) -> None:
        if needs_data(self.filter):
            self._fit_to_data()
        self._updates.start(self)
        if self._staged is not None:
            self._staged.start()

    def on_train_end(self) -> None:
        run = self._staged
        self.was_refitted = run is not None and run.finish()
        self.was_calibrated = run is not None and bool(run.optimizer.progress.best_trial[0])

    def on_train_epoch_start(self) -> None:
        self._log.restart("train")
        self._updates.validated = False

    def on_train_epoch_end(self) -> None:
        self._log.flush(self, "train")
        self._updates.end_epoch(self)

    def on_validation_epoch_end(self) -> None:
        self._log.flush(self, "val")
        self._updates.validated = True
        if self._staged is not None and not self.trainer.sanity_checking:
            self._staged.observe(self._log.last["val"])

    def on_test_epoch_end(self) -> None:
        self._log.flush(self, "test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_FORMAT_KEY] = FORMAT_VERSION
        self._updates.save(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        version = checkpoint.get(_FORMAT_KEY)
        if version != FORMAT_VERSION:
            raise ValueError(
                "this is not a checkpoint of a FilterModule"
                if version is None
                else f"the checkpoint has format {version}, and this release reads {FORMAT_VERSION}"
            )
        self._updates.load(checkpoint)
        staged.drop_other_optimizer(checkpoint, self._staged is not None)

    def _filter(self, belief: Belief, seen: Batch) -> Track:
        run = self.filter.smooth if self.smooth else self.filter
        return run(belief, seen.ys, seen.us, seen.lengths)

    def _run(self, batch: Batch, belief: Belief | None = None) -> tuple[Track, Batch]:
        """Return the track of a batch, and the encoded batch if forecasts need it."""
        if self.encoder is None or self.objective.horizon is None:
            return self(batch, belief), batch
        seen = self.encoded(batch)
        return self._filter(self._start(seen) if belief is None else belief, seen), seen

    def _start(self, seen: Batch) -> Belief:
        """Return the initial belief of a batch, from the module or from its episodes."""
        if seen.belief is not None and self.belief is None:
            return seen.belief
        if seen.belief is None and self.belief is not None:
            return self.belief if isinstance(self.belief, Belief) else self.belief(seen.ys, seen.us)
        raise ValueError(
            "the initial belief comes either from FilterModule(cell, belief) or from each "
            f"Episode, but {'neither has' if self.belief is None else 'both have'} one"
        )

    def _fit_to_data(self) -> None:
        """Take the starting values and the scales from a sample of the training data."""
        data: Any = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, EpisodeDataModule):
            batches = sample(data.splits["train"])
        else:
            batches = list(itertools.islice(self.trainer.train_dataloader or (), 8))
        with torch.no_grad(), evaluating(self):
            seen = [self.encoded(to_module(self, batch)) for batch in batches]
            fit_to_data(self.filter, seen, lambda b: self.filter(self._start(b), *b[:2], b.lengths))

    def _window_losses(self, batch: Batch) -> Iterator[tuple[Callable[[], Tensor], bool]]:
        """Yield a function that gives the loss of each window, and whether it is the last one.

        Their mean, over processes too, is the joined batch's loss.
        """
        all_gather = self.trainer.strategy.all_gather
        longest = max(int(all_gather(batch.lengths.max()).max()), 1)
        starts = range(0, longest, self.truncation or longest)
        for start, window in zip(starts, self._windows("train", batch, starts), strict=True):
            left = window.survivors
            own = torch.stack([self.objective.count(self.filter.cell, left), left.lengths.sum()])
            count, steps = all_gather(own).reshape(-1, 2).sum(0).tolist()
            self._updates.nothing_left = not steps
            weight = self.trainer.world_size * len(starts) / max(count, 1)
            yield window.weighted_loss(weight, self.parameters), start == starts[-1]

    def _evaluate(self, stage: str, batch: Batch, loader: int = 0) -> None:
        check_batch(batch)
        with staged.same_backend(self._staged):
            starts = range(0, 1, len(leaves(batch.ys)[0]))
            next(self._windows(stage, batch, starts, loader, trains=False))

    def _windows(
        self, stage: str, batch: Batch, starts: range, loader: int = 0, trains: bool = True
    ) -> Iterator[Window]:
        """Yield the windows of a batch, which also enter the scores of the epoch."""
        cut, horizon = len(starts) > 1, self.objective.horizon
        context = cut and self.encoder is not None and needs_context(self.encoder, batch, starts)
        reads_data = cut and callable(self.belief) and not isinstance(self.belief, LearnableBelief)

        def run(batch: Batch, start: int, belief: Belief | None) -> tuple[Track, Batch]:
            if not (context or (reads_data and belief is None)):
                return self._run(batch.window(start, starts.step), belief)
            whole = self.encoded(batch)
            seen = whole.window(start, starts.step)
            return self._filter(self._start(whole) if belief is None else belief, seen), seen

        def objective(track: Track, steps: Batch, seen: Batch) -> Tensor:
            if horizon is None or not trains:
                return self.objective(track, steps)
            stride, shift = default_stride(horizon), self.current_epoch
            return forecast_loss(self.filter, track, seen, horizon, stride, shift)

        scores = self._log.of(stage, loader)
        for window in windows(run, objective, batch, starts):
            scores.diverged += window.dropped
            if window.track is not None and window.loss is not None:
                count = self.objective.count(self.filter.cell, window.steps)
                scores.add(window.loss, count, window.track, window.steps)
                if horizon is not None and not trains:
                    scores.forecasts.add(self.filter, window.track, window.seen, horizon)
            yield window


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
