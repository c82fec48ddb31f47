"""Noticing a function that mixes the points or the filters of a batch, as `x[0]` does.

Some of its points are nudged, and the results for the others must stay as they were. Whatever
those calls change in the model is put back.
"""

import contextlib
import functools
import itertools
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.tensor import choose
from torch_riukf._core.tree import map_tensors
from torch_riukf.backends import dry_run
from torch_riukf.manifolds import Manifold

Function = Callable[..., Tensor]

_ENOUGH_FILTERS = 20  # along each batch axis

# Each point is nudged in three of six trials, so for any two there is a trial that parts them.
_TRIALS = [[trial in three for three in itertools.combinations(range(6), 3)] for trial in range(6)]


def warn_if_mixing(
    model: Any, name: str, function: Function, space: Manifold, mean: Tensor, u: Any, count: int
) -> bool:
    """Try a `function(x, mean, u)` of `model` on `count` points near each `mean`. Does it mix?"""
    batch, mixes = mean.shape[: mean.ndim - space.ndim], False
    corner = (slice(_ENOUGH_FILTERS),) * len(batch)
    # A corner of a large batch shows as much, but a model may hold tensors that fit only the whole.
    for index in [corner, ()] if batch.numel() > 10 * _ENOUGH_FILTERS else [()]:
        # A model that cannot be tried in this way raises its own error in the run, if it has one.
        with contextlib.suppress(Exception), torch.no_grad(), dry_run(model) as run:
            near, inputs = map_tensors(operator.itemgetter(index), (mean, u))
            tried = functools.partial(run, function, mean=near, u=inputs)
            mixes = _mixes(tried, space, near, count)
            break
    if mixes:
        warnings.warn(
            f"{name} mixes the sigma points or the filters of a batch, so the results are wrong. "
            "It gets them all at once, on its leading axes: index from the end (x[..., 0], not "
            "x[0]) and reduce over the last axis (x.norm(dim=-1, keepdim=True)), or wrap a "
            "function that is written for one point in rk.pointwise",
            RuntimeWarning,
            stacklevel=6,
        )
    return mixes


def _mixes(function: Function, space: Manifold, mean: Tensor, count: int) -> bool:
    leading = (count, *mean.shape[: mean.ndim - space.ndim])
    steps = torch.arange(2 * math.prod(leading) * space.dim, device=mean.device).to(mean.dtype)
    x, nudged = space.plus(mean, 0.03 * (2.4 * steps).sin().reshape(2, *leading, space.dim))

    def results(points: Tensor) -> Tensor:
        return function(points.clone()).reshape(*leading, -1).nan_to_num(0, 0, 0)

    before, filters = results(x), math.prod(leading[1:])
    places = torch.arange(math.prod(leading), device=x.device).reshape(leading)
    codes = (places // filters + 7 * (places % filters)) % len(_TRIALS[0])
    rounding = 64 * torch.finfo(x.dtype).eps * before.abs().flatten(0, -2).amax(0)
    for trial in _TRIALS:
        moved = torch.tensor(trial, device=x.device)[codes]
        change = (results(choose(moved, nudged, x)) - before).abs()
        if bool((change[~moved] > rounding + 1e-4 * change.flatten(0, -2).amax(0)).any()):
            return True
    return False
