"""The BFGS method with a dense, self-scaled inverse Hessian (Al-Baali, 1998).

Next to a pass of the filter, the matrix costs nothing, and it needs far fewer passes than L-BFGS.
Unlike torch's line search, this one steps back from a loss that is not finite.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_SUFFICIENT_DECREASE, _CURVATURE, _MAX_TRIALS = 1e-4, 0.9, 20
# A longer step could throw the logarithm of a noise so far that it has no gradient any more.
_MAX_STEP = 2.0


class Point(NamedTuple):
    """Values of the variables, with the loss and its gradient there."""

    x: Tensor
    loss: float
    gradient: Tensor


Function = Callable[[Tensor], Point]


def iterate(function: Function, at: Point, inverse: Tensor | None) -> tuple[Point, Tensor | None]:
    """Take one step, and return the new point and inverse Hessian.

    If no step lowers the loss, it returns `at` itself and no matrix.
    """
    size = at.x.abs().clamp_min(1)
    if inverse is None:
        direction = -0.1 * size * at.gradient / at.gradient.abs().max().clamp_min(1e-300)
    else:
        direction = -(inverse @ at.gradient)
    direction = direction.where(at.gradient != 0, 0)  # or a variable with no effect would drift
    longest = _MAX_STEP / float((direction / size).abs().max().clamp_min(1e-300))
    if (found := _line_search(function, at, direction, longest)) is None:
        return (at, None) if inverse is None else iterate(function, at, None)

    point, length = found
    step, change = point.x - at.x, point.gradient - at.gradient
    if not (curvature := float(step @ change)) > 1e-12 * float(step.norm() * change.norm()):
        return point, inverse
    if inverse is None:
        inverse = torch.diag(size * (curvature / float(change @ (size * change))))
    else:
        # The update shrinks a matrix that is too large quickly, but grows a small one slowly.
        inverse = inverse * max(1.0, -length * float(step @ at.gradient) / curvature)
    mapped = inverse @ change
    other = 0.5 * (1 + float(change @ mapped) / curvature) * step - mapped
    return point, inverse.addr(step / curvature, other).addr_(other, step / curvature)


def _line_search(
    function: Function, at: Point, direction: Tensor, longest: float
) -> tuple[Point, float] | None:
    """Find a step that meets the weak Wolfe conditions, or the longest that lowers the loss."""
    slope, best = float(at.gradient @ direction), None
    low, high, length = 0.0, math.inf, min(1.0, longest)
    for _ in range(_MAX_TRIALS if slope < 0 else 0):
        point = function(at.x + length * direction)
        excess = point.loss - at.loss - length * slope
        if not point.loss < at.loss + _SUFFICIENT_DECREASE * length * slope:
            if best is not None or -length * slope < 1e-15 * abs(at.loss):
                break
            # The minimum of a parabola, within limits.
            share = -0.5 * length * slope / excess if math.isfinite(excess) else 0.0
            high, length = length, length * min(max(share, 0.1), 0.5)
            continue
        best, low = (point, length), length
        if float(point.gradient @ direction) >= _CURVATURE * slope or length >= longest:
            break
        length = min(4 * length, longest) if high == math.inf else (low + high) / 2
    return best


def widened(inverse: Tensor, kept: Tensor) -> Tensor:
    """Extend an inverse Hessian to more variables, of which the mask `kept` marks its own."""
    wide, places = torch.eye(len(kept)).to(inverse) * inverse.diagonal().median(), kept.nonzero()
    return wide.index_put_((places, places.T), inverse)


def escape_plateaus(function: Function, at: Point, gain: float) -> Point:
    """Move single variables by growing steps, and keep each move that lowers the loss by `gain`.

    A noise that is far too small has almost no gradient, and so looks converged. With no
    gradient at all, a variable is tried towards 0.
    """
    for place in range(len(at.x)):
        start, value = at, at.x[place]
        step = -torch.sign(at.gradient[place] or value) * value.abs().clamp(1, 2)
        for _ in range(12 + min(int(value.abs()) // 2, 50) if step else 0):
            point = function(at.x.index_put((torch.tensor(place),), step, accumulate=True))
            if not point.loss <= at.loss + 1e-3 * gain:
                break
            at = point
        at = at if at.loss < start.loss - gain else start
    return at
