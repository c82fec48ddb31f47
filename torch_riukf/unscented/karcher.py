"""The Karcher mean: the point ȳ at which Σ wᵢ (γᵢ ⊖ ȳ) = 0."""

import warnings
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_riukf._tensor import batch_last, choose, runs_directly, when
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.mean_gradient import with_implicit_gradient
from torch_riukf.unscented.checks import space_of, weighted_set


class Centered(NamedTuple):
    """The mean of N points and their `deviations` `(*batch, N, dim)` from it.

    `unsettled` `(*batch,)` marks means that were not found, and is None if there can be none.
    """

    mean: Tensor
    deviations: Tensor
    unsettled: Tensor | None


class _Search(NamedTuple):
    points: Tensor  # (*batch, N, *point_shape)
    mean: Tensor  # (*batch, 1, *point_shape)
    deviations: Tensor  # (*batch, N, dim)
    pull: Tensor  # Σ wᵢ dᵢ, (*batch, 1, dim)
    previous: Tensor  # the mean before the last step
    rate: Tensor  # the multiple of the pull that the last step took, (*batch, 1, 1)
    unsettled: Tensor


def center(
    manifold: Manifold, points: Tensor, weights: Tensor, iterations: int | None = None
) -> Centered:
    """The mean of `points` `(N, *batch, *point_shape)` with `weights` `(N, 1)`, for a filter.

    The search starts at the first point and takes at most `iterations` steps, which are
    differentiated as they are. It stops early once the pull is rounding error.
    """
    axis = -manifold.ndim - 1
    points = batch_last(points, 1, points.ndim - manifold.ndim).movedim(0, axis)
    first = points.narrow(axis, 0, 1)
    if manifold.flat:
        # Differences from one of the points keep their digits under a large common offset.
        offsets = manifold.minus(points, first)
        shift = _average(offsets, weights)
        return Centered(manifold.plus(first, shift).squeeze(axis), offsets - shift, None)

    if iterations is None:
        iterations = 3 if points.dtype == torch.float32 else 8
    tolerance = _rounding(manifold, points, weights)

    def finish(search: _Search, left: int) -> _Search:
        if left == 0:
            return search._replace(unsettled=_is_far(search, weights, tolerance, 1e-2))

        def go_on(values: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            search = _step(manifold, _adapt(manifold, _Search(*values), tolerance), weights)
            return finish(search, left - 1)

        return _Search(*when(_exceeds(search.pull, tolerance), go_on, tuple(search)))

    search = finish(
        _step(manifold, _begin(manifold, points, first, weights), weights), iterations - 1
    )
    return Centered(search.mean.squeeze(axis), search.deviations - search.pull, search.unsettled)


def karcher_mean(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | None = None,
    *,
    max_iterations: int = 200,
) -> Tensor:
    """The weighted mean `(*batch, *point_shape)` of `points` `(N, *batch, *point_shape)`.

    `weights` are `(N,)` or `(N, *batch)`, and are divided by their sum. A mean that is not
    found within `max_iterations` raises a `RuntimeWarning`. The gradient comes from the
    equation that the mean solves, so its cost does not depend on the iterations; it is exact
    to first order.
    """
    space, points = space_of(manifold, points, "points")
    points, weights = weighted_set(space, points, weights, normalize=True)
    axis = -space.ndim - 1
    if space.flat:
        return center(space, points.movedim(axis, 0), weights).mean

    with torch.no_grad():
        search = _begin(space, points, _most_central(space, points, weights), weights)
        tolerance = _rounding(space, points, weights)
        for _ in range(max_iterations):
            moving = _exceeds(search.pull, tolerance)
            if runs_directly() and not bool(moving.any()):
                break
            stepped = _adapt(space, _step(space, search, weights), tolerance)
            search = _Search(*(choose(moving, *pair) for pair in zip(stepped, search, strict=True)))
        lost = _is_far(search, weights, tolerance, torch.finfo(points.dtype).eps ** 0.5)
    if runs_directly() and bool(lost.any()):
        warnings.warn(
            f"the Karcher mean did not converge in {max_iterations} iterations for "
            f"{int(lost.sum())} of {lost.numel()} sets of points; raise max_iterations, use "
            "float64, or check that the points are finite and close enough to have one mean",
            RuntimeWarning,
            stacklevel=2,
        )
    return with_implicit_gradient(space, search.mean.detach(), points, weights).squeeze(axis)


def _average(deviations: Tensor, weights: Tensor) -> Tensor:
    return (weights * deviations).sum(-2, keepdim=True)


def _begin(manifold: Manifold, points: Tensor, start: Tensor, weights: Tensor) -> _Search:
    deviations = manifold.minus(points, start)
    pull = _average(deviations, weights)
    rate = torch.ones_like(pull[..., :1])
    unsettled = torch.zeros_like(pull[..., 0, 0], dtype=torch.bool)
    return _Search(points, start, deviations, pull, start, rate, unsettled)


def _step(manifold: Manifold, search: _Search, weights: Tensor) -> _Search:
    """ȳ ← ȳ ⊕ rate · Σ wᵢ (γᵢ ⊖ ȳ)."""
    mean = manifold.plus(search.mean, search.rate * search.pull)
    deviations = manifold.minus(search.points, mean)
    pull = _average(deviations, weights)
    return _Search(
        search.points, mean, deviations, pull, search.mean, search.rate, search.unsettled
    )


def _adapt(manifold: Manifold, search: _Search, tolerance: Tensor) -> _Search:
    """The secant rule for the rate: negative curvature makes a unit step overshoot."""
    pull = search.pull.detach()
    # Coordinates that have settled, as flat ones do at once, say nothing about the others.
    back = manifold.minus(search.previous.detach(), search.mean.detach()) * (pull.abs() > tolerance)
    length = back.square().sum(-1, keepdim=True).clamp_min(torch.finfo(back.dtype).tiny)
    stiffness = 1 / search.rate + (back * pull).sum(-1, keepdim=True) / length
    return search._replace(rate=1 / stiffness.clamp(2 / 3, 50))


def _rounding(manifold: Manifold, points: Tensor, weights: Tensor) -> Tensor:
    """The pull that rounding alone can cause, `(*batch, 1, dim)`."""
    rounding = _average(manifold.resolution(points.detach()), 4 * weights.detach().abs())
    return rounding + torch.finfo(points.dtype).eps ** 2


def _exceeds(pull: Tensor, bound: Tensor) -> Tensor:
    return (pull.abs() > bound).flatten(-2).any(-1)


def _is_far(search: _Search, weights: Tensor, tolerance: Tensor, fraction: float) -> Tensor:
    """Whether the pull is more than a `fraction` of the points' spread, or is not a number."""
    spread = _average(search.deviations.detach().abs(), weights.detach().abs())
    bound = 16 * tolerance + fraction * spread.amax(-1, keepdim=True)
    return ~(search.pull.abs() <= bound).flatten(-2).all(-1)


def _most_central(manifold: Manifold, points: Tensor, weights: Tensor) -> Tensor:
    """Of a few of the points, the one with least variance: a start in the right basin."""
    axis = -manifold.ndim - 1
    count = points.shape[axis]
    best, least = points.narrow(axis, 0, 1), None
    for index in range(0, count, -(-count // 16)):
        candidate = points.narrow(axis, index, 1)
        variance = (weights.abs() * manifold.minus(points, candidate).square()).sum((-2, -1))
        least = variance if least is None else least
        best, least = choose(variance < least, candidate, best), torch.minimum(variance, least)
    return best
