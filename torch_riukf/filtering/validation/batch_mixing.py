"""Detection of a function that mixes the sigma points or the filters of a batch, as `x[0]` does.

Some of its points are perturbed, and the results for the others must stay as they were. Whatever
those calls change in the model is restored.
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

from torch_riukf._core.tensor import choose, runs_directly
from torch_riukf._core.tree import map_tensors
from torch_riukf.backends import dry_run
from torch_riukf.filtering.model import function_name, function_of
from torch_riukf.filtering.noise import nonadditive_noise
from torch_riukf.filtering.safeguards.nonfinite import replace_nonfinite
from torch_riukf.filtering.user_calls import ModelCalls
from torch_riukf.filtering.validation.inputs import Inputs, map_inputs
from torch_riukf.manifolds import Manifold

_Function = Callable[..., Tensor]

_SAMPLED_FILTERS = 20  # along each batch axis

# Its entry is a model's functions, and whether the check is final. A check of one filter is not,
# since it cannot show that filters are mixed.
_CACHE_KEY = "batch_mixing_checked"

# Each point is perturbed in three of six trials. So for any two patterns, some trial perturbs the
# first and not the second.
_TRIALS = [[trial in three for three in itertools.combinations(range(6), 3)] for trial in range(6)]


def check_batch_mixing(
    calls: ModelCalls, space: Manifold, mean: Tensor, inputs: Callable[[], Inputs]
) -> None:
    """Warn if a model's function or noise function mixes points, unless that was checked before.

    The functions are tried near `mean` `(*batch, *point_shape)`.
    """
    model, is_batched = calls.owner, mean.shape[: mean.ndim - space.ndim].numel() > 1
    functions = function, noise_function = function_of(model), model.noise_function
    cache, done = model.backend_cache, ((functions, True), (functions, is_batched))
    if not runs_directly() or cache.get(_CACHE_KEY) in done:
        return
    name, u = function_name(model), map_inputs(replace_nonfinite, inputs())

    def noise_at(x: Tensor, mean: Tensor, u: Inputs) -> Any:
        return (terms := calls.noise(x[0], u)) and terms.covariance

    def outputs_at(x: Tensor, mean: Tensor, u: Inputs) -> Tensor:
        noise = None if model.additive else calls.noise(mean, u)
        w = [] if noise is None else [nonadditive_noise(noise, calls.noise_name)[1]]
        return calls.evaluate(x, u, *[each.expand(len(x), *each.shape).clone() for each in w])

    cache.put(_CACHE_KEY, (functions, True))
    mixes = is_batched and noise_function is not None
    mixes = mixes and _warn_if_mixing(model, calls.noise_name, noise_at, space, mean, u, 1)
    if function is not None and not mixes:
        mixes = _warn_if_mixing(model, name, outputs_at, space, mean, u, 2 * space.dim + 1)
    cache.put(_CACHE_KEY, (functions, is_batched or mixes))


def _warn_if_mixing(
    model: Any, name: str, function: _Function, space: Manifold, mean: Tensor, u: Any, count: int
) -> bool:
    """Try `function(x, mean, u)` on `count` points near each mean, and warn if it mixes them.

    Returns whether it does.
    """
    batch, mixes = mean.shape[: mean.ndim - space.ndim], False
    subset = (slice(_SAMPLED_FILTERS),) * len(batch)
    # A part of a large batch is enough, but a model may hold tensors that fit only the whole batch.
    for index in [subset, ()] if batch.numel() > 10 * _SAMPLED_FILTERS else [()]:
        # A model that cannot be tried in this way raises its own error in the run, if it has one.
        with contextlib.suppress(Exception), torch.no_grad(), dry_run(model) as run:
            trial_mean, inputs = map_tensors(operator.itemgetter(index), (mean, u))
            trial_function = functools.partial(run, function, mean=trial_mean, u=inputs)
            mixes = _mixes(trial_function, space, trial_mean, count)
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


def _mixes(function: _Function, space: Manifold, mean: Tensor, count: int) -> bool:
    """Return whether perturbing some points changes the results of `function` for the others."""
    leading = (count, *mean.shape[: mean.ndim - space.ndim])
    steps = torch.arange(2 * math.prod(leading) * space.dim, device=mean.device).to(mean.dtype)
    x, perturbed = space.plus(mean, 0.03 * (2.4 * steps).sin().reshape(2, *leading, space.dim))

    def results(points: Tensor) -> Tensor:
        return function(points.clone()).reshape(*leading, -1).nan_to_num(0, 0, 0)

    before, filters = results(x), math.prod(leading[1:])
    indices = torch.arange(math.prod(leading), device=x.device).reshape(leading)
    patterns = (indices // filters + 7 * (indices % filters)) % len(_TRIALS[0])
    rounding = 64 * torch.finfo(x.dtype).eps * before.abs().flatten(0, -2).amax(0)
    for trial in _TRIALS:
        is_perturbed = torch.tensor(trial, device=x.device)[patterns]
        change = (results(choose(is_perturbed, perturbed, x)) - before).abs()
        if bool((change[~is_perturbed] > rounding + 1e-4 * change.flatten(0, -2).amax(0)).any()):
            return True
    return False
