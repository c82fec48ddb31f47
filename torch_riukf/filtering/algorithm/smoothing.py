"""One backward step of the Rauch–Tung–Striebel smoother, which the paper does not have."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.products import matmul, matvec
from torch_riukf._core.tensor import choose, eye, surely_all
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.estimate import Estimate, move_estimate
from torch_riukf.filtering.algorithm.joint import propagate
from torch_riukf.filtering.safeguards.rounding import StateRounding, variance_floor
from torch_riukf.filtering.specs import ModelSpec
from torch_riukf.filtering.validation.inputs import Inputs
from torch_riukf.unscented.covariance_forms import Covariance, SqrtCovariance
from torch_riukf.unscented.kalman_gain import error_covariance
from torch_riukf.unscented.linalg import orthogonalize, pivot_order
from torch_riukf.unscented.moments import transport_matrix


class Link(NamedTuple):
    """How a state depends on the next one: x = x⁺ ⊕ (G (x₊ ⊖ x⁻) + L z), with z ~ N(0, I)."""

    gain: Tensor  # G, (*batch, n, n)
    predicted: Tensor  # x⁻
    remainder: Tensor | None  # L, if it was asked for


def smooth(
    process: ModelSpec, filtered: Estimate, later: Estimate, u: Inputs, keeps_remainder: bool
) -> tuple[Estimate, Link, status.StatusFlags]:
    """Smooth the `filtered` estimate, given the smoothed estimate `later` of the next step.

    `u` holds the inputs of the next step. The filter's prediction is computed again, so the filter
    does not have to store it.
    """
    space = process.source
    joint = propagate(process, filtered, u)  # x⁻, P⁻ and the cross-covariance C
    factor, whitened, remainder = joint.whiten(lambda: variance_floor(space, joint.mean))
    gain = factor.solve_right(whitened)  # G = C (P⁻)⁻¹
    change, spread = space.minus(later.mean, joint.mean), later.covariance  # xˢ₊ ⊖ x⁻, and Pˢ₊
    if not space.flat:
        spread = spread.mapped(transport_matrix(space, later.mean, joint.mean))
    step = matvec(gain, change)  # δ = G (xˢ₊ ⊖ x⁻)

    # Not in the textbook: keep rounding error out of G and δ where P⁻ is nearly singular.
    rounding = StateRounding.of(space, joint.mean, factor, is_dense=remainder is None)
    at_risk = rounding.matters_along(factor.whiten(eye(space.dim, gain)).mT).any(-1)
    is_plain = surely_all(~at_risk)
    if not is_plain:
        lower = factor.lower.masked_fill(factor.empty.unsqueeze(-1), 0)  # such rows are incomplete
        lower, whitened, change = _only_where(at_risk, lower, whitened, change)
        safe_gain, safe_step = _resolved_gain(lower, whitened, change, spread, rounding)
        gain, step = choose(at_risk, safe_gain, gain), choose(at_risk, safe_step, step)

    # Pˢ = P − G P⁻ Gᵀ + G Pˢ₊ Gᵀ, as a sum of squares
    x, y, weights = joint.offsets, joint.deviations, joint.weights
    if remainder is None:
        covariance = error_covariance(x, y, weights, joint.noise + spread, gain)
    else:
        if not is_plain:
            x, y, safe_gain = _only_where(at_risk, x, y, gain)
            root = error_covariance(x, y, weights, joint.noise, safe_gain).matrix
            remainder = SqrtCovariance(choose(at_risk, root, remainder.matrix), is_triangular=False)
        covariance = remainder + spread.mapped(gain)
    smoothed = move_estimate(space, filtered.mean, step, covariance)  # xˢ = x ⊕ δ
    link = Link(gain, joint.mean, None)
    if keeps_remainder:
        remainder = remainder or error_covariance(x, y, weights, joint.noise, gain)
        link = link._replace(remainder=remainder.factor().lower)
    return smoothed, link, [(status.INDEFINITE, factor.indefinite)]


def _resolved_gain(
    lower: Tensor,
    whitened: Tensor,
    change: Tensor,
    spread: Covariance,
    rounding: StateRounding,
) -> tuple[Tensor, Tensor]:
    """Compute the gain and the step without the directions of P⁻ that show only rounding error.

    Going backward, an error keeps its size relative to the standard deviation of its direction. So
    where exact measurements shrink a direction step by step, its rounding would grow to the size of
    the first steps' uncertainty. `lower` is L with P⁻ = L Lᵀ, and `whitened` is C L⁻ᵀ.
    """
    order = pivot_order(lower * rounding.scale().reciprocal().unsqueeze(-1))
    root = torch.cat([matmul(order, lower), whitened], -2)
    factor, whitened, _ = orthogonalize(root, order.shape[-1])
    directions = factor.whiten(order.mT).mT  # independent under P⁻, each with variance 1
    shift = matvec(directions, change)
    reduction = 1 - spread.mapped(directions.detach()).variance()
    hides_reduction, hides_shift = rounding.hides(directions, reduction, shift)
    gain = matmul(whitened, directions.masked_fill(hides_reduction.unsqueeze(-1), 0))
    return gain, matvec(whitened, shift.masked_fill(hides_shift, 0))


def _only_where(condition: Tensor, *tensors: Tensor) -> list[Tensor]:
    """Pass gradients on only where `condition` holds, so that a kernel can skip their work."""
    return [choose(condition, t, t.detach()) if t.requires_grad else t for t in tensors]
