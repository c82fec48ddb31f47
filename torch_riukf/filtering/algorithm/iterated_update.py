"""The iterated correction of `Sensor(iterations=)`, by posterior linearisation.

The paper does not have it.
"""

from functools import partial

from torch import Tensor

from torch_riukf._core.products import matmul, matvec
from torch_riukf._core.tensor import choose
from torch_riukf.filtering.algorithm.estimate import Estimate, move_estimate
from torch_riukf.filtering.algorithm.joint import Joint, identity_joint, propagate, zero_noise
from torch_riukf.filtering.innovation import masked_residual
from torch_riukf.filtering.safeguards.rounding import measurement_variance_floor
from torch_riukf.filtering.specs import ModelSpec
from torch_riukf.filtering.validation.inputs import Inputs
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.covariance_forms import Covariance, LowRankCovariance
from torch_riukf.unscented.kalman_gain import kalman_gain, whiten_joint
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
    jacobian, fit_error = linear_fit(joint, space, posterior.mean)
    if not space.flat:
        jacobian = matmul(jacobian, transport_matrix(space, prior.mean, posterior.mean, step))

    linearized = linearized._replace(
        deviations=matmul(linearized.offsets, jacobian.mT),
        noise=fit_error + joint.noise,
        spread=None,
    )
    residual, measured = masked_residual(model.target, y, joint.mean)
    least = partial(measurement_variance_floor, model, prior, joint.mean)
    conditional = linearized.masked(measured).condition(least)
    new_step = conditional.apply(residual + matvec(jacobian, step) * measured)[0]
    # A posterior with no variance along a measured direction does not determine the Jacobian.
    is_singular = conditional.empty.any(-1)
    matrix = choose(
        is_singular, covariance.compact().matrix, conditional.covariance.compact().matrix
    )
    return choose(is_singular, step, new_step), form(matrix)


def linear_fit(joint: Joint, space: Manifold, mean: Tensor) -> tuple[Tensor, Covariance]:
    """Regress the output on the state near `mean`. Return the slope and the misfit's covariance."""
    floor, no_noise = (
        space.resolution(mean.detach()).square() * 64,
        zero_noise(joint.form, joint.offsets),
    )
    arguments = joint.deviations, joint.offsets, joint.weights, no_noise, floor
    if not isinstance(joint.noise, LowRankCovariance):
        slope, _, misfit = kalman_gain(*arguments)
        return slope, misfit
    factor, whitened, _ = whiten_joint(*arguments)
    slope = factor.solve_right(whitened)
    errors = joint.deviations - matmul(joint.offsets, slope.mT)
    return slope, LowRankCovariance.of_points(errors, joint.weights)
