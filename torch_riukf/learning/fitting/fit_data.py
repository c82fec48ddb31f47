"""The arguments of `fit` as batches for training and for validation."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.sensor_names import unwrap_single_sensor
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.filtering.validation.cells import member_cells
from torch_riukf.filtering.validation.sequence_arguments import validate_sequence
from torch_riukf.learning.belief import LearnableBelief
from torch_riukf.learning.episodes import Batch, episodes, leaves, map_leaves
from torch_riukf.learning.fitting import splitting
from torch_riukf.learning.fitting.training_data import EpisodeData, TrainingData


class FitData(NamedTuple):
    """The data of one fit.

    If recordings were split in time, `everything` has them whole. A recording that can start only
    at its beginning is validated whole. Then `first_held_out` `(B,)` says where the part begins
    that training has not seen.
    """

    train: TrainingData
    held_out: list[Batch]
    everything: TrainingData | None = None
    first_held_out: Tensor | int = 0

    @classmethod
    def of(
        cls,
        ukf: RiUKF,
        belief: Any,
        ys: Any,
        us: Any,
        lengths: Any,
        horizon: int | None,
        share: float,
    ) -> "FitData":
        """Check the arguments, hold out a `share` of the data, and cut long recordings."""
        if not 0 <= share < 1:
            raise ValueError(f"validation is a share from 0 to below 1, got {share}")
        whole = _as_batch(ukf, belief, ys, us, lengths)
        can_cut = starts_anywhere(belief) and bool(share or horizon)
        if not share and not can_cut:
            return cls(TrainingData(whole), [])
        if not can_cut and not splitting.has_enough_episodes(len(whole.lengths), share):
            first = (whole.lengths * (1 - share)).round().long()
            train = whole._replace(lengths=first).window(0, int(first.max()))
            return cls(TrainingData(train), [whole], TrainingData(whole), first)

        items = episodes(*whole[:2], lengths=whole.lengths, belief=whole.belief)
        items = [item for item, length in zip(items, whole.lengths.tolist(), strict=True) if length]
        window = splitting.default_window(horizon) if can_cut else None
        sizes = splitting.episode_lengths(items)
        parts = splitting.split(sizes, {"val": share}, window, seed=0)

        def data(name: str) -> EpisodeData:
            pieces = [splitting.piece(items[k], start, stop) for k, start, stop in parts[name]]
            device = whole.lengths.device
            return EpisodeData(
                pieces, lambda b: b._replace(lengths=b.lengths.to(device), ids=b.ids.to(device))
            )

        if "val" not in parts:
            return cls(data("train"), [])
        training, held_out = data("train"), data("val").sample()[0]
        if splitting.has_enough_episodes(len(items), share):
            return cls(training, held_out)
        parts["all"] = splitting.split(sizes, {}, window, seed=0)["train"]
        return cls(training, held_out, data("all"))


def starts_anywhere(belief: Any) -> bool:
    """Whether an initial belief follows from the data, and so suits any piece of a recording."""
    return callable(belief) and not isinstance(belief, LearnableBelief)


def _as_batch(ukf: RiUKF, belief: Any, ys: Any, us: Any, lengths: Any) -> Batch:
    """Check the arguments as the filter does, and give them the axes `(T, B)`."""
    if not isinstance(belief, Belief) and not callable(belief):
        raise ValueError(f"belief must be a Belief or a function (ys, us), got {type(belief)}")
    example = belief if isinstance(belief, Belief) else _any_belief(ukf, belief, ys, us)
    args = validate_sequence(ukf.cell, example, ys, us, lengths, ukf.batch_first)
    if not args.samples.ys:
        raise ValueError("there are no measurements to fit")
    rank, active = len(args.batch), args.samples.active

    def flat(tensor: Tensor) -> Tensor:
        return tensor.detach().reshape(args.length, -1, *tensor.shape[1 + rank :])

    ys, us = (
        map_leaves(flat, unwrap_single_sensor(args.samples.ys)),
        map_leaves(flat, args.samples.u),
    )
    ids = torch.arange(args.bits.numel(), device=args.bits.device)
    ends = torch.full_like(ids, args.length) if active is None else flat(active).sum(0)
    own = None
    if isinstance(belief, Belief) and belief.batch_shape:
        own = args.start.belief(args.system, None)[torch.ones_like(args.bits, dtype=torch.bool)]
    return Batch(ys, us, None, own and own.detach(), ends, ids)


def _any_belief(ukf: RiUKF, belief: Any, ys: Any, us: Any) -> Belief:
    """Return a belief of the right shapes, before the axes of the data are known."""
    space, like = member_cells(ukf.cell)[0].process.manifold, as_tensor(leaves(ys)[0], "ys")
    if isinstance(belief, LearnableBelief):
        return belief()
    if not hasattr(space, "origin_like"):
        return belief(ys, us)
    like = like if like.is_floating_point() else like.to(torch.get_default_dtype())
    memory = (
        like.new_zeros(1) if any(c.memory is not None for c in member_cells(ukf.cell)) else None
    )
    return Belief(space.origin_like(like), torch.eye(space.dim).to(like), memory=memory)
