"""The Karcher mean: the point ȳ at which Σ wᵢ (γᵢ ⊖ ȳ) = 0."""

import warnings
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_riukf._core.hints import iterate, looped
from torch_riukf._core.tensor import choose, runs_directly
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.mean_gradient import with_implicit_gradient
from torch_riukf.unscented.checks import space_of, weighted_set


class Centered(NamedTuple):
    """The mean of N points and their `deviations` `(*batch, N, dim)` from it.

    `unsettled` `(*batch,)` marks means that were not found.
    """

    mean: Tensor
    deviations: Tensor
    unsettled: Tensor


class _Search(NamedTuple):
    moving: Tensor  # whether the pull is more than rounding error, (*batch,)
    mean: Tensor  # (*batch, 1, *point_shape)
    deviations: Tensor  # (*batch, N, dim)
    pull: Tensor  # Σ wᵢ dᵢ, (*batch, 1, dim)
    previous: Tensor  # the mean before the last step
    rate: Tensor  # the multiple of the pull that the last step took, (*batch, 1, 1)


class _Problem(NamedTuple):
    manifold: Manifold
    points: Tensor  # (*batch, N, *point_shape)
    weights: Tensor  # (..., N, 1)
    tolerance: Tensor  # the pull that rounding alone can cause, (*batch, 1, dim)

    @classmethod
    def of(cls, manifold: Manifold, points: Tensor, weights: Tensor) -> "_Problem":
        rounding = _average(manifold.resolution(points.detach()), 4 * weights.detach().abs())
        return cls(manifold, points, weights, rounding + torch.finfo(points.dtype).eps ** 2)

    def at(self, mean: Tensor, previous: Tensor, rate: Tensor) -> _Search:
        deviations = looped(self.manifold.minus(self.points, mean), 1)
        pull = _average(deviations, self.weights)
        moving = (pull.abs() > self.tolerance).flatten(-2).any(-1)
        return _Search(moving, mean, deviations, pull, previous, rate)

    def begin(self, start: Tensor) -> _Search:
        """A first step from `start`, of the whole pull."""
        one = torch.ones_like(self.tolerance[..., :1])
        return self.step(self.at(start, start, one), one)

    def step(self, search: _Search, rate: Tensor | None = None) -> _Search:
        """ȳ ← ȳ ⊕ rate · Σ wᵢ (γᵢ ⊖ ȳ)."""
        rate = self._secant_rate(search) if rate is None else rate
        return self.at(self.manifold.plus(search.mean, rate * search.pull), search.mean, rate)

    def _secant_rate(self, search: _Search) -> Tensor:
        """Negative curvature makes a unit step overshoot, and the last step shows by how much."""
        pull, tiny = search.pull.detach(), torch.finfo(search.pull.dtype).tiny
        back = self.manifold.minus(search.previous.detach(), search.mean.detach())
        # Coordinates that have settled, as flat ones do at once, say nothing about the others.
        back = back * (pull.abs() > self.tolerance)
        length = back.square().sum(-1, keepdim=True).clamp_min(tiny)
        stiffness = 1 / search.rate + (back * pull).sum(-1, keepdim=True) / length
        return 1 / stiffness.clamp(2 / 3, 50)

    def is_far(self, search: _Search, fraction: float) -> Tensor:
        """Whether the pull is more than a `fraction` of the points' spread, or is not a number."""
        spread = _average(search.deviations.detach().abs(), self.weights.detach().abs())
        bound = 16 * self.tolerance + fraction * spread.amax(-1, keepdim=True)
        return ~(search.pull.abs() <= bound).flatten(-2).all(-1)


def weighted_mean(
    manifold: Manifold, points: Tensor, weights: Tensor, iterations: int | None = None
) -> Centered:
    """The mean of `points` `(N, *batch, *point_shape)` with `weights` `(N, 1)`, for a filter.

    The search starts at the first point and takes at most `iterations` steps, which are
    differentiated as they are. It stops early once the pull is rounding error.
    """
    axis = -manifold.ndim - 1
    points = looped(points, manifold.ndim).movedim(0, axis)
    first = points.narrow(axis, 0, 1)
    if manifold.flat:
        # Differences from one of the points keep their digits under a large common offset.
        offsets = manifold.minus(points, first)
        shift = _average(offsets, weights)
        never = torch.zeros_like(shift[..., 0, 0], dtype=torch.bool)
        return Centered(manifold.plus(first, shift).squeeze(axis), offsets - shift, never)

    if iterations is None:
        iterations = 3 if points.dtype == torch.float32 else 8
    problem = _Problem.of(manifold, points, weights)

    def step(search: _Search, points: Tensor) -> _Search:
        return problem._replace(points=points).step(search)

    search = iterate(step, problem.begin(first), iterations - 1, points)
    unsettled = torch.where(search.moving, problem.is_far(search, 1e-2), False)
    return Centered(
        search.mean.squeeze(axis), looped(search.deviations, 1) - search.pull, unsettled
    )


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
        return weighted_mean(space, points.movedim(axis, 0), weights).mean

    with torch.no_grad():
        problem, start = _Problem.of(space, points, weights), _most_central(space, points, weights)
        search = problem.at(start, start, torch.ones_like(problem.tolerance[..., :1]))
        for iteration in range(max_iterations):
            if runs_directly() and not bool(search.moving.any()):
                break
            stepped = problem.step(search, None if iteration else search.rate)
            search = _Search(
                *[choose(search.moving, *p) for p in zip(stepped, search, strict=True)]
            )
        lost = problem.is_far(search, torch.finfo(points.dtype).eps ** 0.5)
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
