"""The iterated correction of `Sensor(iterations=)`, by posterior linearisation.

The paper does not have it.
"""

from torch import Tensor

from torch_riukf._core.tensor import choose, matmul, matvec
from torch_riukf.filtering.algorithm.estimate import Estimate, move_estimate
from torch_riukf.filtering.algorithm.joint import identity_joint, propagate
from torch_riukf.filtering.innovation import masked_residual
from torch_riukf.filtering.safeguards.rounding import measurement_variance_floor
from torch_riukf.filtering.specs import ModelSpec
from torch_riukf.filtering.validation.inputs import Inputs
from torch_riukf.unscented.covariance_forms import Covariance
from torch_riukf.unscented.kalman_gain import kalman_gain
from torch_riukf.unscented.moments import transport_matrix


def relinearize(
    model: ModelSpec, prior: Estimate, y: Tensor, u: Inputs, step: Tensor, covariance: Covariance
) -> tuple[Tensor, Covariance]:
    """Correct the prior again, with h replaced by its best linear fit about the last posterior.

    `step` and `covariance` describe the last posterior in the prior's tangent coordinates. The
    result is the new step and covariance, in the same coordinates.
    """
    space, form = model.source, type(covariance)
    posterior = move_estimate(space, prior.mean, step, covariance)
    joint, linearized = propagate(model, posterior, u), identity_joint(prior)
    floor = space.resolution(posterior.mean.detach()).square() * 64
    jacobian, _, fit_error = kalman_gain(
        joint.deviations, joint.offsets, joint.weights, linearized.noise, floor
    )
    if not space.flat:
        jacobian = matmul(jacobian, transport_matrix(space, prior.mean, posterior.mean, step))

    linearized = linearized._replace(
        deviations=matmul(linearized.offsets, jacobian.mT), noise=fit_error + joint.noise
    )
    residual, measured = masked_residual(model.target, y, joint.mean)
    floor = measurement_variance_floor(model, prior, joint.mean)
    gain, factor, new_covariance = linearized.masked(measured).condition(floor)
    new_step = matvec(gain, residual + matvec(jacobian, step))
    # A posterior with no variance along a measured direction does not determine the Jacobian.
    is_singular = factor.empty.any(-1)
    matrix = choose(is_singular, covariance.compact().matrix, new_covariance.compact().matrix)
    return choose(is_singular, step, new_step), form(matrix)
