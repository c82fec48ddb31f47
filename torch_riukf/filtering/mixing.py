"""Noticing a function that mixes the points or the filters of a batch, as `x[0]` does.

Each function is tried once. Some of its points are nudged, and the others must stay as they were.
Whatever those calls change in the model is put back.
"""

import contextlib
import functools
import itertools
import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torch_riukf._tensor import choose, runs_directly
from torch_riukf.backends import on_trial
from torch_riukf.filtering import guards, shapes
from torch_riukf.filtering.calls import ModelCalls
from torch_riukf.filtering.model import function_of, symbol_of
from torch_riukf.filtering.noise import on_its_own
from torch_riukf.filtering.shapes import Inputs, Shape
from torch_riukf.manifolds import Manifold

# Each point is nudged in three of six trials, so for any two there is a trial that parts them.
_TRIALS = [
    [trial in chosen for chosen in itertools.combinations(range(6), 3)] for trial in range(6)
]


def warn_of_mixing(
    calls: ModelCalls, space: Manifold, mean: Tensor, inputs: Callable[[], Inputs]
) -> None:
    """Try the functions of a model near `mean` `(*batch, *point_shape)`, unless that was done."""
    if not runs_directly():
        return
    model, batch = calls.owner, mean.shape[: mean.ndim - space.ndim]
    functions, many = (function_of(model), model.noise_function), math.prod(batch) > 1
    tried = model.memo.recall("tried")
    if tried is not None and tried[0] == functions and (tried[1] or not many):
        return
    model.memo.keep("tried", (functions, many))
    if functions == (None, None):
        return
    culprit = None
    # A model that cannot be tried in this way raises its own error in the run, if it has one.
    with contextlib.suppress(Exception), torch.no_grad(), on_trial(model) as run:
        u = shapes.map_inputs(
            lambda t: guards.stand_in(t) if t.is_floating_point() else t, inputs()
        )
        culprit = _culprit(run, calls, space, mean, u)
    if culprit is not None:
        model.memo.keep("tried", (functions, True))
        warnings.warn(
            f"{culprit} mixes the sigma points or the filters of a batch, so the results are "
            "wrong. It gets them all at once, on its leading axes: index from the end (x[..., 0], "
            "not x[0]) and reduce over the last axis (x.norm(dim=-1, keepdim=True)), or wrap a "
            "function that is written for one point in rk.pointwise",
            RuntimeWarning,
            stacklevel=5,
        )


def _culprit(
    run: Callable[..., Tensor], calls: ModelCalls, space: Manifold, mean: Tensor, u: Inputs
) -> str | None:
    def noise_at(x: Tensor) -> Tensor:
        return calls.noise(x, u).covariance  # type: ignore[union-attr]

    def images_of(x: Tensor) -> Tensor:
        noise = None if model.additive else calls.noise(mean, u)
        w = [] if noise is None else [on_its_own(noise, calls.noise_name)[1]]
        return calls.evaluate(x, u, *[each.expand(len(x), *each.shape).clone() for each in w])

    model, batch = calls.owner, mean.shape[: mean.ndim - space.ndim]
    leading = (2 * space.dim + 1, *batch)
    steps = torch.arange(2 * math.prod(leading) * space.dim, device=mean.device).to(mean.dtype)
    points, others = space.plus(mean, 0.03 * (2.4 * steps).sin().reshape(2, *leading, space.dim))
    tries_noise = model.noise_function is not None and math.prod(batch) > 1
    if tries_noise and _mixes(functools.partial(run, noise_at), points[0], others[0], batch):
        return calls.noise_name
    mixes = function_of(model) and _mixes(
        functools.partial(run, images_of), points, others, leading
    )
    return symbol_of(model) if mixes else None


def _mixes(function: Callable[[Tensor], Tensor], x: Tensor, nudged: Tensor, leading: Shape) -> bool:
    def results(points: Tensor) -> Tensor:
        return function(points.clone()).reshape(*leading, -1).nan_to_num(0, 0, 0)

    before, places = results(x), torch.arange(math.prod(leading), device=x.device).reshape(leading)
    codes = (places // math.prod(leading[1:]) + 7 * (places % math.prod(leading[1:]))) % 20
    rounding = 64 * torch.finfo(x.dtype).eps * before.abs().flatten(0, -2).amax(0)
    for trial in _TRIALS:
        moved = torch.tensor(trial, device=x.device)[codes]
        change = (results(choose(moved, nudged, x)) - before).abs()
        allowed = rounding + 1e-4 * change.flatten(0, -2).amax(0)
        if bool((change[~moved] > allowed).any()):
            return True
    return False
