"""One backward step of the Rauch–Tung–Striebel smoother, which the paper does not have."""

from torch_riukf._core.tensor import matmul, matvec
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.estimate import Estimate, move_estimate
from torch_riukf.filtering.algorithm.joint import propagate
from torch_riukf.filtering.safeguards.rounding import variance_floor
from torch_riukf.filtering.specs import ModelSpec
from torch_riukf.filtering.validation.inputs import Inputs
from torch_riukf.unscented.moments import transport_matrix


def smooth(
    process: ModelSpec, filtered: Estimate, later: Estimate, u: Inputs
) -> tuple[Estimate, status.StatusFlags]:
    """Smooth the `filtered` estimate, given the smoothed estimate `later` of the next step.

    `u` holds the inputs of the next step. The filter's prediction is computed again, so the filter
    does not have to store it.
    """
    space = process.source
    joint = propagate(process, filtered, u)  # x⁻, P⁻ and the cross-covariance C
    # G = C (P⁻)⁻¹, and P − G P⁻ Gᵀ
    gain, factor, remainder = joint.condition(variance_floor(space, joint.mean))
    step = matvec(gain, space.minus(later.mean, joint.mean))  # δ = G (xˢ₊ ⊖ x⁻)
    if not space.flat:
        gain = matmul(gain, transport_matrix(space, later.mean, joint.mean))
    covariance = remainder + later.covariance.mapped(gain)  # Pˢ = P − G P⁻ Gᵀ + G Pˢ₊ Gᵀ
    smoothed = move_estimate(space, filtered.mean, step, covariance)  # xˢ = x ⊕ δ
    return smoothed, [(status.INDEFINITE, factor.indefinite)]
