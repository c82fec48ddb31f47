"""Episodes dealt out to one process or several: each of them once, in a repeatable order."""

import itertools
from collections.abc import Iterator
from typing import Any

import lightning
import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torch_riukf._core.keys import DefaultInt, is_default
from torch_riukf.learning.episodes import Batch, Episode, collate
from torch_riukf.learning.fitting.splitting import episode_lengths
from torch_riukf.manifolds.base import checked_size

# The id of an episode of length 0, which keeps a process in step when the data do not divide.
FILLER = -1
_GAP = -2  # leaves a place of a batch empty
_MAX_PADDING = 4


class EpisodeDataModule(lightning.LightningDataModule):
    """Batches of `Episode`s for a `FilterModule`.

    If the longest episode has more than four times the mean length, each batch gets episodes of
    about one length. For that, a `Dataset` needs an attribute `lengths`.

    Args:
        train: a list of episodes, a map-style `Dataset` of them, or None.
        val: the episodes for validation, in the same forms.
        test: the episodes for testing.
        predict: the episodes for `predict`.
        batch_size: episodes per process. Two processes with 16 see the batches of one with 32.
        shuffle: whether to train in a new order each epoch.
        seed: with the epoch, it fixes that order, so a resumed run goes on as it would have.
        num_workers: as for `DataLoader`.

    Attributes:
        by_length: set it to False to mix episodes of all lengths.
        train_and_val: the recordings whole, if `val` is their last part and the user did not ask
            for it. If they are short, optimizer="auto" ends by training on them once more.
    """

    by_length = True
    train_and_val: Any = None
    chosen_batch_size: int | None = None

    def __init__(
        self,
        train: Any = None,
        val: Any = None,
        test: Any = None,
        predict: Any = None,
        *,
        batch_size: int = DefaultInt(32),
        shuffle: bool = True,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        self.splits = {"train": train, "val": val, "test": test, "predict": predict}
        for name, split in self.splits.items():
            if split is not None and (
                isinstance(split, Episode | dict | torch.Tensor) or not len(split)
            ):
                raise ValueError(
                    f"{name} must be a list or Dataset of at least one Episode; "
                    "learning.episodes(ys, ...) makes one from tensors"
                )
        self.batch_size = checked_size(batch_size, 1, "batch_size")
        self.chosen_batch_size = None if is_default(batch_size) else self.batch_size
        self.shuffle, self.seed, self.num_workers = shuffle, seed, num_workers
        if val is None:
            # This is how Lightning learns that there is no validation.
            self.val_dataloader = None  # type: ignore[assignment]

    def train_dataloader(self) -> DataLoader:
        loader = self._loader("train", self.shuffle, _ResumableLoader)
        loader.trainer = self.trainer
        return loader

    def val_dataloader(self) -> DataLoader:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader:
        return self._loader("predict")

    def _loader(self, name: str, shuffle: bool = False, kind: type[DataLoader] = DataLoader) -> Any:
        """Build the loader of one split, with this process's share of the episodes."""
        if self.splits[name] is None:
            raise ValueError(f"this EpisodeDataModule has no episodes for {name}=")
        items, trainer = self.splits[name], self.trainer
        world, rank = (1, 0) if trainer is None else (trainer.world_size, trainer.global_rank)
        # Any other data set would have to be read whole for its lengths.
        is_known = self.by_length and (isinstance(items, list | tuple) or hasattr(items, "lengths"))
        lengths = episode_lengths(items) if is_known else np.ones(1)
        is_uneven = lengths.max() > _MAX_PADDING * lengths.mean()
        data = _Numbered(items, int(lengths.argmin()) if is_uneven else 0)
        sharing = data, world, rank, shuffle, self.seed
        sampler = (
            _LengthSampler(lengths, self.batch_size, *sharing)
            if is_uneven
            else _ExactSampler(*sharing)
        )
        return kind(
            data,
            batch_size=self.batch_size,
            sampler=sampler,
            collate_fn=_collate_numbered,
            num_workers=self.num_workers,
        )


def to_module(module: lightning.LightningModule, batch: Batch) -> Batch:
    """Give a batch the precision and the device that Lightning would give it."""
    check_batch(batch)
    batch = module.trainer.precision_plugin.convert_input(batch)
    return module.transfer_batch_to_device(batch, module.device, 0)


def check_batch(batch: Any) -> None:
    if not isinstance(batch, Batch):
        raise ValueError(
            f"expected a Batch, got {type(batch).__name__}; use EpisodeDataModule, or a "
            "DataLoader with collate_fn=learning.collate. For tensors, call module.filter(belief, "
            "ys, us)"
        )


class _Numbered(Dataset):
    """A data set whose items come with their indices. The episode `filler` stands in for none."""

    def __init__(self, episodes: Any, filler: int) -> None:
        self.episodes, self.filler = episodes, filler

    def __len__(self) -> int:
        return len(self.episodes)

    def __getitem__(self, index: int) -> tuple[int, Episode] | None:
        if index == _GAP:
            return None
        return index, self.episodes[self.filler if index == FILLER else index]


def _collate_numbered(given: list[tuple[int, Episode] | None]) -> Batch:
    items = [item for item in given if item is not None]
    batch = collate([episode for _, episode in items], [index for index, _ in items])
    return batch._replace(lengths=batch.lengths.where(batch.ids != FILLER, 0))


class _ExactSampler(DistributedSampler):
    """Gives fillers where its parent repeats episodes, which would then count twice."""

    def __iter__(self) -> Iterator[int]:
        count = len(self.dataset)  # type: ignore[arg-type]
        places = itertools.count(self.rank, self.num_replicas)
        return (index if next(places) < count else FILLER for index in super().__iter__())


class _LengthSampler(DistributedSampler):
    """Orders the episodes so that the lengths within a batch differ at most fourfold."""

    def __init__(self, lengths: np.ndarray, batch_size: int, *sharing: Any) -> None:
        super().__init__(*sharing)
        classes = (np.log(lengths.max() / lengths) / np.log(_MAX_PADDING)).astype(int)
        self._classes = [np.flatnonzero(classes == each) for each in np.unique(classes)]
        self._own_size, self._size = batch_size, batch_size * self.num_replicas

    def __len__(self) -> int:
        return self._own_size * sum(-(-len(ids) // self._size) for ids in self._classes)

    def __iter__(self) -> Iterator[int]:
        random, size = np.random.default_rng([self.seed, self.epoch]), self._size
        order: Any = random.permutation if self.shuffle else np.asarray
        batches = [
            ids[k : k + size] for ids in map(order, self._classes) for k in range(0, len(ids), size)
        ]
        for k in order(np.arange(len(batches))):
            own = batches[k][self.rank :: self.num_replicas].tolist() or [FILLER]
            yield from own + [_GAP] * (self._own_size - len(own))


class _ResumableLoader(DataLoader):
    """Remembers how far into an epoch it is. Lightning keeps that in its checkpoints."""

    trainer: lightning.Trainer | None = None
    _served = _skip = 0

    def __iter__(self) -> Iterator[Batch]:  # type: ignore[override]
        skip, self._skip = self._skip, 0
        for self._served, batch in enumerate(super().__iter__(), 1):
            if self._served > skip:
                yield batch

    def state_dict(self) -> dict[str, int]:
        # An epoch may end early, by `limit_train_batches`.
        batches = len(self) if self.trainer is None else self.trainer.num_training_batches
        return {"served": self._served if self._served < batches else 0}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._served = self._skip = state["served"]
