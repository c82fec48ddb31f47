"""The scores of each epoch, as Lightning's metrics."""

import warnings
from typing import Any

import lightning

from torch_riukf.learning.objective import Scores
from torch_riukf.learning.training.prediction import gather


class EpochLog:
    """The running scores of each stage and loader.

    Attributes:
        last: the means of each stage's latest epoch, over all its loaders.
    """

    def __init__(self) -> None:
        self._scores: dict[str, dict[int, Scores]] = {"train": {}, "val": {}, "test": {}}
        self._has_diverged: set[str] = set()
        self.last: dict[str, dict[str, float]] = {stage: {} for stage in self._scores}

    def of(self, stage: str, loader: int) -> Scores:
        return self._scores[stage].setdefault(loader, Scores())

    def restart(self, stage: str) -> None:
        self._scores[stage] = {}

    def attach(self, trainer: Any) -> None:
        """Log before the other callbacks end an epoch, so that they see this epoch's scores."""
        others = [each for each in trainer.callbacks if not isinstance(each, _First)]
        trainer.callbacks = [_First(self), *others]

    def flush(self, module: lightning.LightningModule, stage: str) -> None:
        """Log the scores of all processes, and start afresh. A second call logs nothing."""
        shares = gather(module.trainer, self._scores[stage])
        self.restart(stage)
        loaders = {
            k: Scores.joined([s[k] for s in shares if k in s]) for share in shares for k in share
        }
        scores = Scores.joined(list(loaders.values()))
        means = scores.means()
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
        self.last[stage] = means or self.last[stage]
        for k in sorted(loaders) if len(loaders) > 1 else ():
            named |= {f"{stage}_{n}/dataloader_idx_{k}": v for n, v in loaders[k].means().items()}
        module.log_dict(named, prog_bar=True, sync_dist=True, add_dataloader_idx=False)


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
