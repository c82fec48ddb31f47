"""The Karcher mean: the point ȳ at which Σ wᵢ (γᵢ ⊖ ȳ) = 0."""

import warnings
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_riukf._core.hints import iterate, looped
from torch_riukf._core.tensor import choose, full_mask, runs_directly
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.numerics.mean_gradient import with_implicit_gradient
from torch_riukf.unscented.checks import as_manifold_and_points, validate_weighted_points


class MeanAndDeviations(NamedTuple):
    """The mean of N points and their `deviations` `(*batch, N, dim)` from it.

    `not_converged` `(*batch,)` marks the means whose iteration did not converge.
    """

    mean: Tensor
    deviations: Tensor
    not_converged: Tensor


class _MeanIterate(NamedTuple):
    """The state of the iteration for a Karcher mean, after one step."""

    active: Tensor  # whether the residual is more than rounding error, (*batch,)
    mean: Tensor  # (*batch, 1, *point_shape)
    deviations: Tensor  # (*batch, N, dim)
    residual: Tensor  # Σ wᵢ dᵢ, (*batch, 1, dim)
    previous: Tensor  # the mean before the last step
    step_size: Tensor  # the last step as a multiple of its residual, (*batch, 1, 1)


class _MeanSolver(NamedTuple):
    """Gradient descent to the Karcher mean of a set of weighted points."""

    manifold: Manifold
    points: Tensor  # (*batch, N, *point_shape)
    weights: Tensor  # (..., N, 1)
    tolerance: Tensor  # the residual that rounding alone can cause, (*batch, 1, dim)

    @classmethod
    def of(cls, manifold: Manifold, points: Tensor, weights: Tensor) -> "_MeanSolver":
        """Create the solver, with a tolerance that follows from the rounding of the points."""
        rounding = _weighted_sum(manifold.resolution(points.detach()), 4 * weights.detach().abs())
        return cls(manifold, points, weights, rounding + torch.finfo(points.dtype).eps ** 2)

    def evaluate(self, mean: Tensor, previous: Tensor, step_size: Tensor) -> _MeanIterate:
        """Compute the deviations and the residual at `mean`."""
        deviations = looped(self.manifold.minus(self.points, mean), 1)
        residual = _weighted_sum(deviations, self.weights)
        active = (residual.abs() > self.tolerance).flatten(-2).any(-1)
        return _MeanIterate(active, mean, deviations, residual, previous, step_size)

    def first_step(self, start: Tensor) -> _MeanIterate:
        """Take a step of size 1 from `start`."""
        one = torch.ones_like(self.tolerance[..., :1])
        return self.step(self.evaluate(start, start, one), one)

    def step(self, state: _MeanIterate, step_size: Tensor | None = None) -> _MeanIterate:
        """Take the step ȳ ← ȳ ⊕ step_size · Σ wᵢ (γᵢ ⊖ ȳ)."""
        step_size = self._secant_step_size(state) if step_size is None else step_size
        return self.evaluate(
            self.manifold.plus(state.mean, step_size * state.residual), state.mean, step_size
        )

    def _secant_step_size(self, state: _MeanIterate) -> Tensor:
        """Choose the step size by the secant method.

        Negative curvature makes a unit step overshoot, and the last step shows by how much.
        """
        residual, tiny = state.residual.detach(), torch.finfo(state.residual.dtype).tiny
        step_back = self.manifold.minus(state.previous.detach(), state.mean.detach())
        # Coordinates that have converged, as flat ones do at once, say nothing about the others.
        step_back = step_back * (residual.abs() > self.tolerance)
        squared_length = step_back.square().sum(-1, keepdim=True).clamp_min(tiny)
        curvature = (
            1 / state.step_size + (step_back * residual).sum(-1, keepdim=True) / squared_length
        )
        return 1 / curvature.clamp(2 / 3, 50)

    def has_large_residual(self, state: _MeanIterate, fraction: float) -> Tensor:
        """Mark where the residual exceeds a `fraction` of the points' spread, or is NaN."""
        spread = _weighted_sum(state.deviations.detach().abs(), self.weights.detach().abs())
        bound = 16 * self.tolerance + fraction * spread.amax(-1, keepdim=True)
        return ~(state.residual.abs() <= bound).flatten(-2).all(-1)


def weighted_mean(
    manifold: Manifold, points: Tensor, weights: Tensor, iterations: int | None = None
) -> MeanAndDeviations:
    """Compute the Karcher mean and the deviations from it, as a step of a filter needs them.

    `points` are `(N, *batch, *point_shape)` and `weights` `(N, 1)`. The iteration starts at the
    first point and takes at most `iterations` steps, and autograd differentiates through them. It
    stops early once the residual is rounding error.
    """
    axis = -manifold.ndim - 1
    points = looped(points, manifold.ndim).movedim(0, axis)
    first = points.narrow(axis, 0, 1)
    if manifold.flat:
        # Differences from one of the points keep their digits under a large common offset.
        offsets = manifold.minus(points, first)
        shift = _weighted_sum(offsets, weights)
        all_false = full_mask(False, shift.shape[:-2], shift)
        return MeanAndDeviations(
            manifold.plus(first, shift).squeeze(axis), offsets - shift, all_false
        )

    if iterations is None:
        iterations = 3 if points.dtype == torch.float32 else 8
    solver = _MeanSolver.of(manifold, points, weights)

    def step(state: _MeanIterate, points: Tensor) -> _MeanIterate:
        return solver._replace(points=points).step(state)

    state = iterate(step, solver.first_step(first), iterations - 1, points)
    not_converged = torch.where(state.active, solver.has_large_residual(state, 1e-2), False)
    return MeanAndDeviations(
        state.mean.squeeze(axis), looped(state.deviations, 1) - state.residual, not_converged
    )


def karcher_mean(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | None = None,
    *,
    max_iterations: int = 200,
) -> Tensor:
    """Compute the weighted Karcher mean of `points` `(N, *batch, *point_shape)`.

    The mean is `(*batch, *point_shape)`. `weights` are `(N,)` or `(N, *batch)`, and are divided by
    their sum. A mean that is not found within `max_iterations` raises a `RuntimeWarning`. The
    gradient comes from the equation that the mean solves, so its cost does not depend on the
    iterations; it is exact to first order.
    """
    space, points = as_manifold_and_points(manifold, points, "points")
    points, weights = validate_weighted_points(space, points, weights, normalize=True)
    axis = -space.ndim - 1
    if space.flat:
        return weighted_mean(space, points.movedim(axis, 0), weights).mean

    with torch.no_grad():
        solver = _MeanSolver.of(space, points, weights)
        start = _most_central_point(space, points, weights)
        state = solver.evaluate(start, start, torch.ones_like(solver.tolerance[..., :1]))
        for iteration in range(max_iterations):
            if runs_directly() and not bool(state.active.any()):
                break
            stepped = solver.step(state, None if iteration else state.step_size)
            state = _MeanIterate(
                *[choose(state.active, *p) for p in zip(stepped, state, strict=True)]
            )
        not_converged = solver.has_large_residual(state, torch.finfo(points.dtype).eps ** 0.5)
    if runs_directly() and bool(not_converged.any()):
        warnings.warn(
            f"the Karcher mean did not converge in {max_iterations} iterations for "
            f"{int(not_converged.sum())} of {not_converged.numel()} sets of points; raise "
            "max_iterations, use float64, or check that the points are finite and close enough to "
            "have one mean",
            RuntimeWarning,
            stacklevel=2,
        )
    return with_implicit_gradient(space, state.mean.detach(), points, weights).squeeze(axis)


def _weighted_sum(deviations: Tensor, weights: Tensor) -> Tensor:
    return (weights * deviations).sum(-2, keepdim=True)


def _most_central_point(manifold: Manifold, points: Tensor, weights: Tensor) -> Tensor:
    """Among at most 16 of the points, pick the one about which the variance is least.

    This gives the iteration a start in the basin of the right mean.
    """
    axis = -manifold.ndim - 1
    count = points.shape[axis]
    best, least_variance = points.narrow(axis, 0, 1), None
    for index in range(0, count, -(-count // 16)):
        candidate = points.narrow(axis, index, 1)
        variance = (weights.abs() * manifold.minus(points, candidate).square()).sum((-2, -1))
        least_variance = variance if least_variance is None else least_variance
        best = choose(variance < least_variance, candidate, best)
        least_variance = torch.minimum(variance, least_variance)
    return best
