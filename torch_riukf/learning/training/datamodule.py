"""Episodes dealt out to one process or several: each of them once, in a repeatable order."""

import itertools
from collections.abc import Iterator
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torch_riukf.learning.episodes import Batch, Episode, collate
from torch_riukf.manifolds.base import checked_size

# The id of an episode of length 0, which keeps a process in step when the data do not divide.
FILLER = -1


class EpisodeDataModule(lightning.LightningDataModule):
    """Batches of `Episode`s for a `FilterModule`.

    Args:
        train: a list of episodes, a map-style `Dataset` of them, or None.
        val: the episodes for validation, in the same forms.
        test: the episodes for testing.
        predict: the episodes for `predict`.
        batch_size: episodes per process. Two processes with 16 see the batches of one with 32.
        shuffle: whether to train in a new order each epoch.
        seed: with the epoch, it fixes that order, so a resumed run goes on as it would have.
        num_workers: as for `DataLoader`.
    """

    def __init__(
        self,
        train: Any = None,
        val: Any = None,
        test: Any = None,
        predict: Any = None,
        *,
        batch_size: int = 32,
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
        data, trainer = _Numbered(self.splits[name]), self.trainer
        world, rank = (1, 0) if trainer is None else (trainer.world_size, trainer.global_rank)
        return kind(
            data,
            batch_size=self.batch_size,
            sampler=_ExactSampler(data, world, rank, shuffle=shuffle, seed=self.seed),
            collate_fn=_collate_numbered,
            num_workers=self.num_workers,
        )


class _Numbered(Dataset):
    """A data set whose items come with their indices."""

    def __init__(self, episodes: Any) -> None:
        self.episodes = episodes

    def __len__(self) -> int:
        return len(self.episodes)

    def __getitem__(self, index: int) -> tuple[int, Episode]:
        return index, self.episodes[0 if index == FILLER else index]


def _collate_numbered(items: list[tuple[int, Episode]]) -> Batch:
    batch = collate([episode for _, episode in items], [index for index, _ in items])
    return batch._replace(lengths=batch.lengths.where(batch.ids != FILLER, 0))


class _ExactSampler(DistributedSampler):
    """Gives fillers where its parent repeats episodes, which would then count twice."""

    def __iter__(self) -> Iterator[int]:
        count = len(self.dataset)  # type: ignore[arg-type]
        places = itertools.count(self.rank, self.num_replicas)
        return (index if next(places) < count else FILLER for index in super().__iter__())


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
