"""One step back of the Rauch–Tung–Striebel smoother, which the paper does not have."""

from torch_riukf._core.tensor import matmul, matvec
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.correction import rounding_floor
from torch_riukf.filtering.algorithm.joint import propagate
from torch_riukf.filtering.algorithm.system import Estimate, Transform, move
from torch_riukf.filtering.validation.shapes import Inputs
from torch_riukf.unscented.moments import transport_matrix


def smooth(
    process: Transform, filtered: Estimate, later: Estimate, u: Inputs
) -> tuple[Estimate, status.Trouble]:
    """The `filtered` estimate, given the smoothed one of the `later` step that `u` leads to.

    It repeats the filter's prediction, so the filter need store nothing of it.
    """
    space = process.source
    joint = propagate(process, filtered, u)  # x⁻, P⁻ and the cross-covariance C
    # G = C (P⁻)⁻¹, and P − G P⁻ Gᵀ
    gain, factor, remainder = joint.condition(rounding_floor(space, joint.mean))
    step = matvec(gain, space.minus(later.mean, joint.mean))  # δ = G (xˢ₊ ⊖ x⁻)
    if not space.flat:
        gain = matmul(gain, transport_matrix(space, later.mean, joint.mean))
    covariance = remainder + later.covariance.mapped(gain)  # Pˢ = P − G P⁻ Gᵀ + G Pˢ₊ Gᵀ
    smoothed = move(space, filtered.mean, step, covariance)  # xˢ = x ⊕ δ
    return smoothed, [(status.INDEFINITE, factor.indefinite)]
