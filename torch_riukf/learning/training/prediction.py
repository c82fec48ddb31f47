"""Filtering a whole data set, on one process or several."""

from typing import Any, NamedTuple

import lightning
import torch.distributed
from torch import Tensor


class Prediction(NamedTuple):
    """The track of one episode, cut to its length and on the CPU. `id` is its place in the data."""

    id: int
    mean: Tensor
    covariance: Tensor
    log_likelihood: Tensor
    status: Tensor


def predict(
    trainer: lightning.Trainer,
    module: lightning.LightningModule,
    data: lightning.LightningDataModule,
    **options: Any,
) -> list[Prediction]:
    """One `Prediction` for each episode of the `predict` split, in order, on every process.

    `Trainer.predict`, which takes the `options`, gives each process only its own share.
    """
    batches = trainer.predict(module, datamodule=data, return_predictions=True, **options)
    shares = gather(trainer, [prediction for batch in batches or [] for prediction in batch])
    return sorted((each for share in shares for each in share), key=lambda each: each.id)


def gather(trainer: lightning.Trainer, own: Any) -> list[Any]:
    """The object `own` of every process."""
    shares = [own] * trainer.world_size
    if trainer.world_size > 1:
        torch.distributed.all_gather_object(shares, own)
    return shares
