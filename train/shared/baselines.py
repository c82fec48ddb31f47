"""What the learning experiments share: networks with no filter, and named copies of weights."""

import shutil
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from torch_riukf import learning
from torch_riukf.experiments import Experiment
from torch_riukf.experiments.commands.jobs import is_first_process
from torch_riukf.experiments.folder import checkpoint_path


class Baseline(lightning.LightningModule):
    """Trains a network that has a method `loss(ys, truth)`, on episodes of one length."""

    def __init__(self, network: Any, lr: float) -> None:
        super().__init__()
        self.network, self.lr = network, lr

    def training_step(self, batch: learning.Batch, index: int) -> Tensor:
        return self._loss("train", batch)

    def validation_step(self, batch: learning.Batch, index: int) -> None:
        self._loss("val", batch)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.lr)
        epochs = self.trainer.max_epochs or 1
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)]

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        nn.utils.clip_grad_norm_(self.parameters(), 10.0)

    def _loss(self, stage: str, batch: learning.Batch) -> Tensor:
        assert batch.truth is not None
        # An episode of length 0 only keeps a process in step with the others.
        count = int(batch.lengths.count_nonzero())
        loss = self.network.loss(batch.ys[:, : count or 1], batch.truth[:, : count or 1])
        name = f"{stage}_loss"
        self.log(name, loss, on_step=False, on_epoch=True, batch_size=count, sync_dist=True)
        return loss * bool(count)


def fit_baseline(
    experiment: Experiment, name: str, network: nn.Module, lr: float, epochs: int
) -> None:
    changes = {"trainer.max_epochs": epochs, "checkpoint": None}
    experiment.variant(name, changes).fit(Baseline(network, lr))


def keep(fitted: Experiment, beside: Experiment, name: str) -> None:
    """Copy the best checkpoint of `fitted` to `NAME.ckpt` in the folder of `beside`."""
    if is_first_process():
        shutil.copyfile(checkpoint_path(fitted.output, "best"), beside.output / f"{name}.ckpt")


def parameter_count(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters() if parameter.requires_grad)
