"""A batch filtered window by window, without the episodes that diverge."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.track import Track
from torch_riukf.learning.episodes import Batch, leaves, substitutes, without
from torch_riukf.learning.objective import diverged


class Window(NamedTuple):
    """Some `steps` of a batch, their `track` and their summed `loss`.

    Attributes:
        seen: the steps as the filter saw them.
        track, loss: None if no episode is left.
        survivors: the whole batch, in which the episodes that have diverged have length 0.
        dropped: the ids of the episodes that diverged in this window.
        again: computes the loss anew, for an optimiser that tries several steps.
    """

    steps: Batch
    seen: Batch
    track: Track | None
    loss: Tensor | None
    survivors: Batch
    dropped: list[int]
    again: Callable[[], Tensor] | None = None

    def weighted_loss(self, weight: float, parameters: Callable[[], Any]) -> Callable[[], Tensor]:
        """Return a function that gives the loss, and from its second call on computes it anew."""
        ready = [self.loss]

        def loss() -> Tensor:
            own = ready.pop() if ready else self.again and self.again()
            # DDP waits for a gradient of every parameter, so an idle one gets zero.
            idle: Any = sum(p.flatten()[:0].sum() for p in parameters() if p.requires_grad)
            return idle if own is None else weight * own + idle

        return loss


def windows(
    run: Callable[[Batch, int, Belief | None], tuple[Track, Batch]],
    objective: Callable[[Track, Batch, Batch], Tensor],
    batch: Batch,
    starts: range,
) -> Iterator[Window]:
    """Yield the windows that begin at `starts`.

    `run(batch, start, belief)` gives the track of one, and its steps as the filter saw them.
    `objective(track, steps, seen)` gives its losses.

    A window in which an episode diverges is run again without it. To mask its loss would not be
    enough, because 0 · ∞ would still reach the gradient of the shared parameters.
    """

    def loss_of(batch: Batch, start: int, belief: Belief | None) -> Tensor:
        track, seen = run(batch, start, belief)
        return objective(track, batch.window(start, starts.step), seen).sum()

    belief: Belief | None = None
    any_left = True
    for start in starts:
        dropped: list[int] = []
        while any_left:
            steps, (track, seen) = batch.window(start, starts.step), run(batch, start, belief)
            failed = diverged(track, steps)
            if not failed.any():
                values = objective(track, steps, seen)
                failed = ~values.sum(0).isfinite()
                if not failed.any():
                    break
            dropped += batch.ids[failed].tolist()
            if belief is not None and belief.batch_shape:
                belief = belief[substitutes(batch, failed)]
            batch = without(batch, failed)
            any_left = bool(batch.lengths.any())
        if any_left:
            again = functools.partial(loss_of, batch, start, belief)
            yield Window(steps, seen, track, values.sum(), batch, dropped, again)
            belief = track.final.detach()
        else:
            steps = batch.window(start, starts.step)
            yield Window(steps, steps, None, None, batch, dropped)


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
