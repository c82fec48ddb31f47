"""The training data as batches: all of them, a sample, or small ones in a random order."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from torch import Tensor

from torch_riukf.learning.episodes import Batch, Episode, collate
from torch_riukf.learning.fitting.splitting import episode_lengths, group_by_length

_MINIBATCH_STEPS, _STEPS_FOR_SCALES = 1024, 2**16
_FEW_EPISODES = 8  # which a kernel runs side by side


class TrainingData:
    """One batch that is never taken apart, since the model may have values for each filter.

    Attributes:
        steps: the number of steps of all episodes, on all processes.
    """

    def __init__(self, batch: Batch) -> None:
        self.steps, self._batches = int(batch.lengths.sum()), [batch]

    def sample(self, share: float = 1.0) -> tuple[list[Batch], int]:
        """Return this process's batches of about a `share` of the data, and the steps of all."""
        return self._batches, self.steps

    def for_scales(self) -> list[Batch]:
        """Return enough of the data to take their statistics, the same on each process."""
        return self._batches

    def minibatches(self, seed: int) -> list[Iterable[Batch]]:
        """List this process's batches for each update of one pass."""
        return [self._batches]

    def add_up(self, own: Tensor) -> Tensor:
        """Sum a vector over all processes."""
        return own


class EpisodeData(TrainingData):
    """Episodes, which are grouped by their length and shared out between the processes.

    Args:
        prepare: moves a batch to where the model is.
        batch_size: the most episodes that one process filters at once.
        rank: the number of this process.
        world: the number of processes.
        reduce: sums a vector over all processes.
    """

    def __init__(
        self,
        episodes: Sequence[Episode],
        prepare: Callable[[Batch], Batch],
        batch_size: int | None = None,
        rank: int = 0,
        world: int = 1,
        reduce: Callable[[Tensor], Tensor] = lambda own: own,
    ) -> None:
        self._episodes, self._prepare, self._batch_size = episodes, prepare, batch_size
        self._own, self._world, self._reduce = slice(rank, None, world), world, reduce
        self._lengths, self._samples = episode_lengths(episodes), dict[int, list[Batch]]()
        self.steps = int(self._lengths.sum())

    def sample(self, share: float = 1.0) -> tuple[list[Batch], int]:
        ids = self._choose(share * self.steps)
        if len(ids) not in self._samples:
            self._samples[len(ids)] = list(self._collate(ids[self._own]))
        return self._samples[len(ids)], int(self._lengths[ids].sum())

    def for_scales(self) -> list[Batch]:
        return list(self._collate(self._choose(_STEPS_FOR_SCALES)))

    def minibatches(self, seed: int) -> list[Iterable[Batch]]:
        random = np.random.default_rng(seed)
        # Episodes of about one length go together, but not the same ones in each pass.
        order = np.argsort(-self._lengths * random.uniform(1, 1.3, len(self._lengths)))
        groups, start = [], 0
        while start < len(order):
            steps = _FEW_EPISODES * int(self._lengths[order[start]])
            size = _FEW_EPISODES * max(round(_MINIBATCH_STEPS / steps), 1)
            size = self._batch_size * self._world if self._batch_size else size
            groups.append(order[start : start + size])
            start += size
        return [self._collate(groups[k][self._own]) for k in random.permutation(len(groups))]

    def add_up(self, own: Tensor) -> Tensor:
        return self._reduce(own)

    def _choose(self, steps: float) -> np.ndarray:
        """Choose episodes from all over the data that have so many `steps`, the longest first."""
        order = np.random.default_rng(0).permutation(len(self._lengths))
        count = int(np.searchsorted(self._lengths[order].cumsum(), steps)) + 1
        ids = np.sort(order[: max(count, _FEW_EPISODES)])
        return ids[np.argsort(-self._lengths[ids], kind="stable")]

    def _collate(self, ids: np.ndarray) -> Iterator[Batch]:
        for group in group_by_length(self._lengths[ids], self._batch_size):
            chosen = ids[group].tolist()
            yield self._prepare(collate([self._episodes[k] for k in chosen], chosen))
