"""The training loop that the learning experiments share."""

import functools
import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import lightning
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import Tensor, nn
from torch.optim.lr_scheduler import CosineAnnealingLR

from torch_riukf import learning
from train.harness import progress


def cosine(epochs: int) -> Callable[..., CosineAnnealingLR]:
    return functools.partial(CosineAnnealingLR, T_max=epochs)


def fit(
    module: learning.FilterModule,
    data: learning.EpisodeDataModule,
    epochs: int,
    checkpoint: Path,
    after_epoch: Callable[[], None] = lambda: None,
) -> None:
    """Train, and end with the weights of the best validation loss, which `checkpoint` holds."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    best = ModelCheckpoint(checkpoint.parent, checkpoint.stem, monitor="val_loss")
    bar = progress(range(epochs), checkpoint.stem.replace("_", " "))
    watcher = LambdaCallback(
        on_train_epoch_start=lambda *_: next(bar),
        on_train_epoch_end=lambda *_: after_epoch(),
        on_train_end=lambda *_: next(bar, None),
    )
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=[watcher, best],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
    )
    with warnings.catch_warnings():
        for harmless in ("many workers", "exists and is not empty", "LeafSpec"):
            warnings.filterwarnings("ignore", f".*{harmless}")
        trainer.fit(module, data)
    module.load_state_dict(torch.load(best.best_model_path, weights_only=True)["state_dict"])


def fit_baseline(
    network: nn.Module,
    loss: Callable[[learning.Batch], Tensor],
    data: learning.EpisodeDataModule,
    epochs: int,
    lr: float,
    name: str,
) -> None:
    """Train a network with no filter in it, by the schedule and the selection of `fit`."""
    optimizer = torch.optim.Adam(network.parameters(), lr)
    scheduler, batches = cosine(epochs)(optimizer), data.train_dataloader()
    validation = learning.collate(data.splits["val"])
    least, best = torch.inf, network.state_dict()
    for epoch in progress(range(epochs), name):
        cast(Any, batches.sampler).set_epoch(epoch)
        for batch in batches:
            optimizer.zero_grad()
            loss(batch).backward()
            nn.utils.clip_grad_norm_(network.parameters(), 10.0)
            optimizer.step()
        scheduler.step()
        with torch.no_grad():
            score = float(loss(validation))
        if score < least:
            least, best = score, {key: t.clone() for key, t in network.state_dict().items()}
    network.load_state_dict(best)


def parameter_count(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters() if parameter.requires_grad)
