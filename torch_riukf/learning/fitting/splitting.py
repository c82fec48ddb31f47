"""Cuts long recordings into pieces, and groups episodes so that little of a batch is padding."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import ConcatDataset

from torch_riukf.learning.episodes import Batch, Episode, collate, leaves, map_leaves

_MAX_BATCH_STEPS, _MAX_PADDING = 2**15, 1.5


class Piece(NamedTuple):
    """The steps from `start` to `stop` of one episode."""

    episode: int
    start: int
    stop: int


def length_of(episode: Episode) -> int:
    return len(leaves(episode.ys)[0])


def piece(episode: Episode, start: int, stop: int) -> Episode:
    """Return the steps from `start` to `stop`. Only a first piece keeps the episode's belief."""
    length = length_of(episode)
    ys, us, truth = (
        map_leaves(lambda t: t[start:stop] if len(t) == length else t, part) for part in episode[:3]
    )
    return Episode(ys, us, truth, None if start else episode.belief)


def default_window(horizon: int | None) -> int | None:
    """Return a length in which most forecasts fit whole, and the start counts for little."""
    return None if horizon is None else max(4 * horizon, 200)


def has_enough_episodes(count: int, *shares: float) -> bool:
    """Whether each share that is not 0 amounts to at least one whole episode."""
    return all(count * share >= 1 for share in shares if share)


def split(
    lengths: Any, shares: dict[str, float], window: int | None, seed: int, in_time: bool = True
) -> dict[str, list[Piece]]:
    """Give each of the named `shares` its part of the episodes, and "train" the rest.

    With enough episodes they are dealt out at random. Otherwise each one is split `in_time`, with
    the training part first. Parts are then cut into pieces of about `window` steps.
    """
    ranges: dict[str, list[tuple[int, int, int]]] = {"train": []}
    if in_time and not has_enough_episodes(len(lengths), *shares.values()):
        ends = np.cumsum([0, 1 - sum(shares.values()), *shares.values()])
        for k, length in enumerate(lengths):
            edges = np.maximum((ends * length).round().astype(int), ends > 0).tolist()
            for name, (start, stop) in zip(
                ["train", *shares], itertools.pairwise(edges), strict=True
            ):
                ranges.setdefault(name, []).append((k, start, stop))
    else:
        generator = torch.Generator().manual_seed(seed)
        left = torch.randperm(len(lengths), generator=generator).tolist()
        for name, share in [*shares.items(), ("train", None)]:
            # A share above 0 gets at least one episode, as long as one is left to train on.
            count = min(max(round(share * len(lengths)), 1), len(left) - 1) if share else 0
            chosen, left = (left, []) if share is None else (left[:count], left[count:])
            ranges[name] = [(k, 0, int(lengths[k])) for k in sorted(chosen)]
    parts = {
        name: [p for r in found for p in windows(Piece(*r), window)]
        for name, found in ranges.items()
    }
    return {name: pieces for name, pieces in parts.items() if pieces}


def windows(whole: Piece, window: int | None) -> list[Piece]:
    """Divide a piece into equal parts of about `window` steps."""
    episode, start, stop = whole
    count = 1 if window is None else max(round((stop - start) / window), 1)
    edges = [start + (stop - start) * k // count for k in range(count + 1)]
    return [Piece(episode, *pair) for pair in itertools.pairwise(edges) if pair[0] < pair[1]]


def group_by_length(lengths: Any, most: int | None = None) -> list[list[int]]:
    """Group the places of episodes into as few batches as memory and padding allow.

    A batch has no more than `most` episodes.
    """
    groups: list[list[int]] = []
    longest = total = 0
    for place in np.argsort(-np.asarray(lengths), kind="stable").tolist():
        size = len(groups[-1]) + 1 if groups else 0
        padded, total = size * longest, total + int(lengths[place])
        # A kernel runs several episodes side by side, so a few of them cost no more than one.
        is_full = size > 4 and (padded > _MAX_BATCH_STEPS or padded > _MAX_PADDING * total)
        if not size or is_full or size > (most or size) or padded > 32 * _MAX_BATCH_STEPS:
            groups.append([])
            longest = total = int(lengths[place])
        groups[-1].append(place)
    return groups


def sample(items: Any) -> list[Batch]:
    """Batch up to 256 episodes from all over a data set, the same ones on every process."""
    ids = range(0, len(items), -(-len(items) // 256))
    chosen = [items[i] for i in ids]
    groups = map(sorted, group_by_length(episode_lengths(chosen), 32))
    return [collate([chosen[k] for k in group], [ids[k] for k in group]) for group in groups]


def episode_lengths(episodes: Sequence[Episode]) -> np.ndarray:
    """Return the lengths of a data set's episodes. It may offer them as its `lengths`."""
    if isinstance(episodes, ConcatDataset):
        return np.concatenate([episode_lengths(part) for part in episodes.datasets])  # type: ignore[arg-type]
    if (known := getattr(episodes, "lengths", None)) is not None and len(known) == len(episodes):
        return np.asarray(known)
    return np.array([length_of(episodes[k]) for k in range(len(episodes))])
