"""A batch filtered window by window, without the episodes that diverge."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.track import Track
from torch_riukf.learning.episodes import Batch, leaves, map_leaves
from torch_riukf.learning.training.objective import Objective, diverged


class Window(NamedTuple):
    """Some `steps` of a batch, their `track` and their summed `loss`.

    Attributes:
        track, loss: None if no episode is left.
        survivors: the whole batch, in which the episodes that have diverged have length 0.
        dropped: the ids of the episodes that diverged in this window.
    """

    steps: Batch
    track: Track | None
    loss: Tensor | None
    survivors: Batch
    dropped: list[int]


def windows(
    run: Callable[[Batch, int, Belief | None], Track],
    objective: Objective,
    batch: Batch,
    starts: range,
) -> Iterator[Window]:
    """The windows that begin at `starts`. `run(batch, start, belief)` gives the track of one.

    A window in which an episode diverges is run again without it. To mask its loss would not be
    enough, because 0 · ∞ would still reach the gradient of the shared parameters.
    """
    belief, any_left = None, True
    for start in starts:
        dropped: list[int] = []
        while any_left:
            steps, track = batch.window(start, starts.step), run(batch, start, belief)
            failed = diverged(track, steps)
            if not failed.any():
                values = objective(track, steps)
                failed = ~values.sum(0).isfinite()
                if not failed.any():
                    break
            dropped += batch.ids[failed].tolist()
            batch, belief = _without(batch, belief, failed)
            any_left = bool(batch.lengths.any())
        if any_left:
            yield Window(steps, track, values.sum(), batch, dropped)
            belief = track.final.detach()
        else:
            yield Window(batch.window(start, starts.step), None, None, batch, dropped)


def needs_context(encoder: Any, batch: Batch, starts: range) -> bool:
    """Whether `encoder` gives a window other values than it gives those steps of the whole."""
    with torch.no_grad(), evaluating(encoder):
        ys, us = encode(encoder, batch)
        whole = batch._replace(ys=ys, us=us)
        for start in (starts[0], max(int(batch.lengths.max()) - starts.step, 0)):
            alone = encode(encoder, batch.window(start, starts.step))
            for found, expected in zip(alone, whole.window(start, starts.step), strict=False):
                if not all(map(_same, leaves(found), leaves(expected))):
                    return True
    return False


def encode(encoder: Any, batch: Batch) -> tuple[Any, Any]:
    encoded = (batch.ys, batch.us) if encoder is None else encoder(batch.ys, batch.us)
    if not isinstance(encoded, tuple) or len(encoded) != 2:
        raise ValueError(f"the encoder must return (ys, us), got {type(encoded).__name__}")
    return encoded


def _without(batch: Batch, belief: Belief | None, failed: Tensor) -> tuple[Batch, Belief | None]:
    """Replace failed episodes with idle copies of a valid one, so the shapes stay the same."""
    lengths = batch.lengths.masked_fill(failed, 0)
    index = torch.arange(len(lengths), device=lengths.device).where(lengths > 0, lengths.argmax())
    ys, us, truth = (
        map_leaves(lambda t: t if t.shape[1] == 1 else t[:, index], part) for part in batch[:3]
    )
    own, carried = (b[index] if b and b.batch_shape else b for b in (batch.belief, belief))
    return Batch(ys, us, truth, own, lengths, batch.ids), carried


def _same(a: Tensor, b: Tensor) -> bool:
    if a.shape != b.shape or not a.is_floating_point():
        return torch.equal(a, b)
    rounding = 100 * torch.finfo(a.dtype).eps * b.nan_to_num(0, 0, 0).abs().max()
    return torch.allclose(a, b, rtol=0, atol=float(rounding), equal_nan=True)


@contextmanager
def evaluating(part: Any) -> Iterator[None]:
    """Evaluation mode for a trial run, after which each submodule gets its own mode back."""
    modes = {m: m.training for m in part.modules()} if isinstance(part, nn.Module) else {}
    try:
        for module in modes:
            module.training = False
        yield
    finally:
        for module, training in modes.items():
            module.training = training
