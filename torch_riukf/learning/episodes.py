"""Sequences one by one, and padded into a batch."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor
from torch_riukf._core.torch_internals import pytree
from torch_riukf.filtering.belief import Belief
from torch_riukf.learning.losses import steps_within

Tensors = Tensor | Mapping[str, Tensor]


class Episode(NamedTuple):
    """One sequence. Its tensors lead with time, and have no batch axis.

    Attributes:
        ys: the measurements `(T, ...)`, or a dict of them by sensor; or what an encoder reads.
        us: None, a tensor or a dict of tensors, `(T, ...)`, or `(1, ...)` for a constant.
        truth: the true states `(T, *point_shape)`, NaN where unknown; or None.
        belief: the sequence's own initial belief, or None.
    """

    ys: Tensors
    us: Tensors | None = None
    truth: Tensor | None = None
    belief: Belief | None = None


class Batch(NamedTuple):
    """B episodes, whose tensors lead with `(T, B)`.

    Past its length an episode repeats its last `ys` and `us`, which any encoder can digest, and
    its `truth` is NaN. `lengths` is `(B,)`, and so is `ids`, each episode's place in its data set.
    """

    ys: Any
    us: Any
    truth: Tensor | None
    belief: Belief | None
    lengths: Tensor
    ids: Tensor

    def window(self, start: int, steps: int) -> "Batch":
        """Cut out `steps` steps from `start` on. Past the end, one step that counts for nothing."""
        first = min(start, _duration(self.ys, "ys") - 1)
        ys, us, truth = (
            map_leaves(lambda t: t if len(t) == 1 else t[first : first + steps], part)
            for part in self[:3]
        )
        lengths = (self.lengths - start).clamp(0, steps)
        return self._replace(ys=ys, us=us, truth=truth, lengths=lengths)


def episodes(
    ys: Tensors,
    us: Tensors | None = None,
    truth: Tensor | None = None,
    *,
    lengths: Any = None,
    belief: Belief | None = None,
    batch_first: bool = False,
) -> list[Episode]:
    """Take apart tensors that lead with `(T, B)`, or with `(B, T)` if `batch_first`.

    As for the filter, a size of 1 in `us` broadcasts. `lengths` and `belief` have B entries, or
    one for all.
    """

    def time_first(value: Any) -> Tensor:
        tensor = as_tensor(value, "each of ys, us and truth")
        if tensor.ndim < 2:
            raise ValueError(f"expected a time axis and a batch axis, got {tuple(tensor.shape)}")
        return tensor.transpose(0, 1) if batch_first else tensor

    ys, us, truth = (map_leaves(time_first, part) for part in (ys, us, truth))
    steps, count = _duration(ys, "ys"), leaves(ys)[0].shape[1]
    for name, part in (("ys", ys), ("us", us), ("truth", truth)):
        spare = 1 if name == "us" else None
        for own_steps, own_count in (tensor.shape[:2] for tensor in leaves(part)):
            if own_steps not in (steps, spare) or own_count not in (count, spare):
                raise ValueError(
                    f"{name} must have {count} sequences of {steps} steps, got {own_count} of "
                    f"{own_steps} (batch_first={batch_first})"
                )
    if belief is not None and belief.batch_shape not in ((), (count,)):
        raise ValueError(f"belief must have the batch ({count},), got {tuple(belief.batch_shape)}")
    ends = steps_within(torch.Size([steps, count]), lengths, False, "cpu").sum(0).tolist()

    def episode(i: int) -> Episode:
        y, u, x = (
            map_leaves(lambda t: t[: ends[i], i % t.shape[1]], part) for part in (ys, us, truth)
        )
        return Episode(y, u, x, belief[i] if belief is not None and belief.batch_shape else belief)

    return [episode(i) for i in range(count)]


def collate(items: Sequence[Episode], ids: Sequence[int] | None = None) -> Batch:
    """Pad episodes into a `Batch`. A sensor or a truth that an episode lacks becomes NaN.

    Their `ids` are by default their places in `items`.
    """
    ids = range(len(items)) if ids is None else ids
    if not items:
        raise ValueError("there are no episodes to collate")
    for i, item in zip(ids, items, strict=True):
        if not isinstance(item, Episode):
            raise ValueError(f"item {i} must be an Episode(ys, ...), got {type(item).__name__}")
    lengths = [_duration(e.ys, f"ys of episode {i}") for i, e in zip(ids, items, strict=True)]
    padder = _Padder(list(ids), lengths)
    return Batch(
        padder.join([item.ys for item in items], "ys"),
        padder.join([item.us for item in items], "us"),
        padder.join([item.truth for item in items], "truth"),
        _stack_beliefs([item.belief for item in items]),
        torch.tensor(lengths),
        torch.tensor(list(ids)),
    )


def substitutes(batch: Batch, failed: Tensor) -> Tensor:
    """Give each episode its own place `(B,)`, but a `failed` or empty one that of a valid one."""
    lengths = batch.lengths.masked_fill(failed, 0)
    return torch.arange(len(lengths), device=lengths.device).where(lengths > 0, lengths.argmax())


def without(batch: Batch, failed: Tensor) -> Batch:
    """Replace the `failed` episodes with idle copies of a valid one, which keeps the shapes."""
    index, belief = substitutes(batch, failed), batch.belief
    ys, us, truth = (
        map_leaves(lambda t: t if t.shape[1] == 1 else t[:, index], part) for part in batch[:3]
    )
    belief = belief[index] if belief is not None and belief.batch_shape else belief
    return Batch(ys, us, truth, belief, batch.lengths.masked_fill(failed, 0), batch.ids)


class _Padder(NamedTuple):
    """Pads the parts of episodes to one length, and names an episode whose part does not fit."""

    ids: list[int]
    lengths: list[int]

    def join(self, parts: list[Any], name: str) -> Any:
        """Stack one field of all episodes along the batch axis."""
        given = [part for part in parts if part is not None]
        if not given:
            return None
        if all(isinstance(part, Mapping) for part in given):
            keys = dict.fromkeys(key for part in given for key in part)
            return {k: self.join([(p or {}).get(k) for p in parts], f"{name}[{k!r}]") for k in keys}
        like = as_tensor(given[0], name)
        columns = zip(parts, self.ids, self.lengths, strict=True)
        return torch.stack([self._pad(*column, like, name) for column in columns], 1)

    def _pad(self, part: Any, episode: int, length: int, like: Tensor, name: str) -> Tensor:
        """Pad one tensor to the longest episode. A missing one becomes NaN."""
        label, steps = f"{name} of episode {episode}", max(self.lengths)
        is_input, own = name.startswith("us"), like.shape[1:]
        if part is None:
            if is_input or not like.is_floating_point():
                raise ValueError(f"{label} is missing, but other episodes have it")
            return like.new_full((steps, *own), torch.nan)
        tensor = as_tensor(part, label)
        if tensor.shape not in ((length, *own), (1 if is_input else length, *own)):
            raise ValueError(f"{label} must be {(length, *own)}, got {tuple(tensor.shape)}")
        filler = tensor.new_full((), torch.nan) if name == "truth" else tensor[-1]
        return torch.cat([tensor, filler.expand(steps - len(tensor), *own)])


def _stack_beliefs(beliefs: list[Belief | None]) -> Belief | None:
    """Stack the episodes' own initial beliefs, if they have any."""
    given = [belief for belief in beliefs if belief is not None]
    if not given:
        return None
    if len(given) < len(beliefs) or any(belief.batch_shape for belief in given):
        raise ValueError("either every episode has one belief with no batch axes, or none has")
    if any(belief.modes is not None for belief in given):
        if len({pytree.tree_structure(belief) for belief in given}) > 1:
            raise ValueError("if the belief of one episode has modes, all must be of that kind")
        return pytree.tree_map(lambda *tensors: torch.stack(tensors), *given)
    memories = [belief.memory for belief in given if belief.memory is not None]
    if len(memories) not in (0, len(given)):
        raise ValueError("either the belief of every episode has a memory, or none has")
    mean = torch.stack([belief.mean for belief in given])
    memory = torch.stack(memories) if memories else None
    if all(belief.has_scale_tril for belief in given):
        lower = torch.stack([belief.scale_tril for belief in given])
        return Belief(mean, scale_tril=lower, memory=memory)
    return Belief(mean, torch.stack([belief.covariance for belief in given]), memory=memory)


def _duration(ys: Any, name: str) -> int:
    steps = {len(leaf) if getattr(leaf, "ndim", 1) else 0 for leaf in leaves(ys)}
    if len(steps) != 1 or 0 in steps:
        raise ValueError(
            f"{name} must lead with one number of steps, at least 1, got {sorted(steps)}; NaN "
            "marks the steps where a sensor is silent"
        )
    return steps.pop()


def leaves(part: Any) -> list[Any]:
    return [] if part is None else list(part.values()) if isinstance(part, Mapping) else [part]


def map_leaves(function: Callable[[Any], Tensor], part: Any) -> Any:
    if isinstance(part, Mapping):
        return {key: function(value) for key, value in part.items()}
    return None if part is None else function(part)
