"""Joining beliefs along a batch axis, for `Belief.cat`."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.tree import map_tensors
from torch_riukf.filtering.belief import (
    Belief,
    Modes,
    belief_from_parts,
    estimate_of,
    modes_of,
    status_of,
)
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.comparison import same_geometry
from torch_riukf.unscented.covariance_forms import Covariance, DenseCovariance, SqrtCovariance


def concatenate(beliefs: Sequence[Belief], dim: int) -> Belief:
    """Do the work of `Belief.cat`."""
    if (
        isinstance(beliefs, Belief)
        or not beliefs
        or not all(isinstance(b, Belief) for b in beliefs)
    ):
        raise ValueError("Belief.cat takes a list of one or more beliefs")
    manifold = _shared_manifold(beliefs)
    form = SqrtCovariance if any(each.has_scale_tril for each in beliefs) else DenseCovariance
    dtype = functools.reduce(torch.promote_types, [each.mean.dtype for each in beliefs])
    like = beliefs[0].mean.new_empty(0, dtype=dtype)
    counts = {p.shape[-1] for each in beliefs if (p := each.mode_probabilities) is not None}
    if len(counts) > 1 or len({each.memory is None for each in beliefs}) > 1:
        raise ValueError("the beliefs must all have a memory or none, and the same number of modes")

    parts = [_on_batch(each, manifold, form, like, max(counts, default=0)) for each in beliefs]
    batches = [tuple(status.shape) for status, *_ in parts]
    if not -len(batches[0]) <= dim < len(batches[0]):
        raise ValueError(
            f"dim={dim} is no axis of the batches {batches}; belief[None] gives a single belief one"
        )
    dim %= len(batches[0])
    if len({(len(batch), batch[:dim], batch[dim + 1 :]) for batch in batches}) > 1:
        raise ValueError(f"the batches {batches} must be equal apart from axis {dim}")

    def join(*tensors: Tensor) -> Tensor:
        if len(shapes := {tuple(each.shape[len(batches[0]) :]) for each in tensors}) > 1:
            raise ValueError(f"the beliefs' states differ in their shapes: {sorted(shapes)}")
        return torch.cat(tensors, dim)

    status, mean, matrix, memory, modes = map_tensors(join, *parts)
    return belief_from_parts(mean, form(matrix), status, manifold, memory, modes, False)


def _shared_manifold(beliefs: Sequence[Belief]) -> Any:
    """Return the manifold that the beliefs name, if any does."""
    known = [each.manifold for each in beliefs if each.manifold is not None]
    own = [each for each in known if isinstance(each, Manifold)]
    if other := next((each for each in own if not same_geometry(own[0], each)), None):
        raise ValueError(f"the beliefs lie on different manifolds, {own[0]} and {other}")
    return next(iter(own or known), None)


def _on_batch(
    belief: Belief, manifold: Any, form: type[Covariance], like: Tensor, count: int
) -> tuple[Any, ...]:
    """Return a belief's status, mean, matrix, memory and `count` modes, each on its whole batch."""
    (mean, covariance), modes = estimate_of(belief, form, like), modes_of(belief, form, like)
    memory = None if belief.memory is None else belief.memory.to(like)
    batch = belief_from_parts(mean, covariance, None, manifold, memory).batch_shape
    status = status_of(belief, batch, like)
    whole = belief_from_parts(mean, covariance, status, manifold, memory, modes)[...]
    (mean, covariance), modes = estimate_of(whole, form), modes_of(whole, form, like)
    tensors = mean, covariance.matrix, whole.memory
    if count and modes is None:
        copies = map_tensors(lambda t: torch.stack([t] * count, len(batch)), tensors)
        modes = Modes(like.new_full((*batch, count), -torch.inf), *copies)
    return whole.status, *tensors, modes
