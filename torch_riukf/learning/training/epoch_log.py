"""The scores of each epoch, as Lightning's metrics."""

import warnings
from typing import Any

import lightning

from torch_riukf.learning.training.objective import Scores
from torch_riukf.learning.training.prediction import gather


class EpochLog:
    """The running `scores` of each stage."""

    def __init__(self) -> None:
        self.scores = {stage: Scores() for stage in ("train", "val", "test")}
        self._has_diverged: set[str] = set()

    def attach(self, trainer: Any) -> None:
        """Log before the other callbacks end an epoch, so that they see this epoch's scores."""
        others = [each for each in trainer.callbacks if not isinstance(each, _First)]
        trainer.callbacks = [_First(self), *others]

    def flush(self, module: lightning.LightningModule, stage: str) -> None:
        """Log the scores of all processes, and start afresh. A second call logs nothing."""
        scores = Scores.joined(gather(module.trainer, self.scores[stage]))
        self.scores[stage], means = Scores(), scores.means()
        if count := len(scores.diverged):
            self._has_diverged.add(stage)
            ids = ", ".join(map(str, scores.diverged[:10])) + (", …" if count > 10 else "")
            warnings.warn(
                f"{count} of the {stage} episodes diverged (ids {ids}), and {stage}_loss leaves "
                "them out; check their start, their inputs and the stability of f",
                stacklevel=1,
            )
        if means and stage in self._has_diverged:
            means["diverged"] = float(count)
        named = {f"{stage}_{name}": value for name, value in means.items()}
        module.log_dict(named, prog_bar=True, sync_dist=True)


class _First(lightning.Callback):
    """The callback that logs an epoch's scores."""

    def __init__(self, log: EpochLog) -> None:
        self.epoch_log = log

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.epoch_log.flush(module, "train")

    def on_validation_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.epoch_log.flush(module, "val")

    def on_test_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.epoch_log.flush(module, "test")
