"""Parts of the episodes of a data set: its splits, and the windows of long recordings."""

from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from torch_riukf._core.tensor import as_tensor
from torch_riukf.learning.episodes import Episode, map_leaves
from torch_riukf.learning.fitting import splitting
from torch_riukf.learning.fitting.splitting import Piece


class Pieces(Dataset):
    """Pieces of the episodes in `items`, with their floating-point tensors cast to one dtype.

    Args:
        pieces: by default, each episode whole.
    """

    def __init__(self, items: Any, dtype: torch.dtype, pieces: list[Piece] | None = None) -> None:
        indexed = hasattr(items, "__len__") and hasattr(items, "__getitem__")
        if not (indexed and len(items) and isinstance(items[0], Episode)):
            raise ValueError(
                "dataset._target_ must give a list or Dataset of learning.Episode, a dict of those "
                f"for train, val and test, or a data module; got {type(items).__name__}"
            )
        self.items, self.dtype, self._pieces = items, dtype, pieces

    @property
    def pieces(self) -> list[Piece]:
        if self._pieces is None:
            # A data set of the user's may draw random numbers when it is read.
            with torch.random.fork_rng([]):
                lengths = splitting.episode_lengths(self.items).tolist()
            self._pieces = [Piece(k, 0, length) for k, length in enumerate(lengths)]
        return self._pieces

    @property
    def lengths(self) -> np.ndarray:
        return np.array([each.stop - each.start for each in self.pieces])

    def __len__(self) -> int:
        return len(self.items if self._pieces is None else self._pieces)

    def __getitem__(self, index: int) -> Episode:
        def cast(value: Any) -> torch.Tensor:
            tensor = as_tensor(value, "each of ys, us and truth")
            return tensor.to(self.dtype) if tensor.is_floating_point() else tensor

        place, start, stop = (index, 0, None) if self._pieces is None else self._pieces[index]
        episode = self.items[place]
        if stop is not None and (start or stop < splitting.length_of(episode)):
            episode = splitting.piece(episode, start, stop)
        ys, us, truth = (map_leaves(cast, part) for part in episode[:3])
        return episode._replace(ys=ys, us=us, truth=truth)

    def split(self, shares: dict[str, Any], seed: int, in_time: bool) -> dict[str, "Pieces"]:
        """Give each of the named `shares` its part, and "train" the rest."""
        is_share = all(type(share) in (int, float) and share >= 0 for share in shares.values())
        if not is_share or sum(shares.values()) >= 1:
            raise ValueError(
                "dataset.val and dataset.test must be files, or shares that sum to less than 1; "
                f"got {shares}"
            )
        in_time &= self.items[0].belief is None
        parts = splitting.split(self.lengths, shares, None, seed, in_time)
        return {name: Pieces(self.items, self.dtype, pieces) for name, pieces in parts.items()}

    def joined(self, later: "Pieces") -> "Pieces":
        """Undo a split in time: extend each piece by the one of `later` that follows it."""
        stops = {each.episode: each.stop for each in later.pieces}
        pieces = [each._replace(stop=stops.get(each.episode, each.stop)) for each in self.pieces]
        return Pieces(self.items, self.dtype, pieces)

    def cut(self, window: int) -> "Pieces":
        """Cut each piece into equal parts of about `window` steps."""
        pieces = [part for each in self.pieces for part in splitting.windows(each, window)]
        if len(pieces) > len(self) and self[0].belief is not None:
            raise ValueError(
                "dataset.window cannot cut episodes that have their own initial belief; give the "
                "model a belief that follows from the data, or set dataset.window=0"
            )
        return Pieces(self.items, self.dtype, pieces)
