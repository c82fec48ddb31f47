"""Lets a `FilterModule` train as `fit` does. Each of Lightning's epochs is then a single step."""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning.fabric.utilities.data import has_len
from lightning.pytorch import callbacks
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torch_riukf.learning.episodes import Batch, collate, episodes
from torch_riukf.learning.fitting.problem import Problem, Run
from torch_riukf.learning.fitting.staged_optimizer import StagedOptimizer
from torch_riukf.learning.fitting.training_data import EpisodeData
from torch_riukf.learning.training.datamodule import EpisodeDataModule, to_module
from torch_riukf.learning.training.windows import evaluating

# These work on the updates of an ordinary optimiser.
_NEED_UPDATES = (
    callbacks.BaseFinetuning,
    callbacks.BatchSizeFinder,
    callbacks.GradientAccumulationScheduler,
    callbacks.LearningRateFinder,
    callbacks.StochasticWeightAveraging,
    callbacks.WeightAveraging,
)
_STEPS_FOR_SCORES = 4096  # of the training data, from which `train_loss` comes


class StagedTraining:
    """One run of a trainer with a `StagedOptimizer`. The module calls it from its hooks."""

    def __init__(self, module: Any, run: Run) -> None:
        self._module, self._run, self._trainer = module, run, module.trainer
        self.optimizer, self._needs_score = StagedOptimizer(module), False
        self._trainer.limit_train_batches = 1

    def start(self) -> None:
        module, data = self._module, self._data(self._episodes())
        problem = Problem(
            module.filter,
            self._run,
            module.objective,
            data,
            self.optimizer.vector,
            int(module.seed),
        )
        self.optimizer.start(problem, self._trainer.enable_validation)
        self._trainer.should_stop |= self.optimizer.progress.converged

    def epoch(self, score: Callable[[Batch], None]) -> None:
        """Train for one epoch, and `score` some of the training data afterwards."""
        self._module.optimizers().step()
        data = self.optimizer.problem.data
        with torch.no_grad(), evaluating(self._module):
            for batch in data.sample(_STEPS_FOR_SCORES / data.steps)[0]:
                score(batch)
        self._needs_score = True
        if not self._trainer.enable_validation:
            self.observe(None)

    def observe(self, scores: dict[str, float] | None) -> None:
        """Take the validation scores of an epoch, and stop the trainer after the last one."""
        if self._needs_score:
            self._needs_score = False
            scores = scores or {}
            score = math.inf if scores.get("diverged") else scores.get("loss")
            self.optimizer.observe(score, scores.get("forecast_nees", 1.0))
            self._trainer.should_stop |= self.optimizer.progress.converged

    def finish(self) -> bool:
        """Leave the module with its best weights, and tell whether they were refitted."""
        progress, data = self.optimizer.progress, self._trainer.datamodule
        self.optimizer.restore_best()
        if not progress.converged and progress.epochs and not self._trainer.fast_dev_run:
            warnings.warn(
                f"training was stopped at epoch {progress.epochs}, before it had converged; "
                "raise the trainer's max_epochs, and resume",
                stacklevel=1,
            )
        whole = getattr(data, "train_and_val", None)
        return progress.converged and whole is not None and self.optimizer.refit(self._data(whole))

    def end(self) -> None:
        self._trainer.limit_train_batches = 1.0

    def _episodes(self) -> Any:
        """Find the episodes behind the trainer's loader."""
        data, loader = self._trainer.datamodule, self._trainer.train_dataloader
        if isinstance(data, EpisodeDataModule):
            return data.splits["train"]
        if isinstance(loader, DataLoader) and loader.collate_fn is collate and _reads_all(loader):
            return loader.dataset
        # Only the loader knows its episodes, so they are read from it once.
        is_finite = has_len(self._trainer.train_dataloader)
        if self._trainer.world_size > 1 or not is_finite:
            raise ValueError(
                "optimizer='auto' needs an EpisodeDataModule, or a DataLoader of all episodes with "
                "collate_fn=learning.collate; otherwise give lr="
            )
        batches = [to_module(self._module, batch) for batch in loader]
        return [
            e for b in batches for e in episodes(*b[:3], lengths=b.lengths.cpu(), belief=b.belief)
        ]

    def _data(self, items: Any) -> EpisodeData:
        module, trainer = self._module, self._trainer

        def reduce(own: Tensor) -> Tensor:
            if trainer.world_size == 1:
                return own
            return trainer.strategy.reduce(own.to(module.device), reduce_op="sum").cpu()

        size, world = getattr(trainer.datamodule, "chosen_batch_size", None), trainer.world_size
        return EpisodeData(
            items, lambda b: to_module(module, b), size, trainer.global_rank, world, reduce
        )


def _reads_all(loader: Any) -> bool:
    """Whether a loader reads all of its data set, and not a part that a sampler chooses."""
    if isinstance(loader.dataset, IterableDataset) or loader.batch_size is None:
        return False
    return isinstance(loader.sampler, DistributedSampler) or len(loader.sampler) == len(
        loader.dataset
    )


def staged_training(module: Any, run: Run) -> StagedTraining | None:
    """Begin a training, unless the trainer has a setting that is about single updates."""
    trainer = module.trainer
    # With a horizon, which earlier releases did not have, it only bounds the size of a batch.
    has_batch_size = getattr(trainer.datamodule, "chosen_batch_size", None) is not None
    is_about_updates = (
        (has_batch_size and module.objective.horizon is None)
        or not (type(trainer.limit_train_batches) is float and trainer.limit_train_batches == 1)
        or trainer.max_steps != -1
        or trainer.accumulate_grad_batches != 1
        or trainer.gradient_clip_val
        or trainer.val_check_interval != 1.0
        or trainer.precision == "16-mixed"
        or any(isinstance(each, _NEED_UPDATES) for each in trainer.callbacks)
    )
    return None if is_about_updates else StagedTraining(module, run)


def same_backend(training: StagedTraining | None) -> contextlib.AbstractContextManager[None]:
    """Keep the scores of a staged training free of the clock, since they steer it."""
    problem = getattr(training and training.optimizer, "problem", None)
    return contextlib.nullcontext() if problem is None else problem.repeatable()


def drop_other_optimizer(checkpoint: dict[str, Any], is_staged: bool) -> None:
    """Let a training go on from the weights alone, if it now has the other kind of optimiser."""
    if any(("progress" in each) != is_staged for each in checkpoint.get("optimizer_states", ())):
        checkpoint["optimizer_states"], checkpoint["lr_schedulers"] = [], []
