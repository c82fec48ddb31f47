"""The Kalman gain K = P_xy P_yy⁻¹, and the covariance P_xx − K P_yy Kᵀ of x conditioned on y.

The correction uses it with the measurement as y, and the smoother with the next state as y.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.tensor import matmul
from torch_riukf.unscented.covariance_forms import Covariance, DenseCovariance, SqrtCovariance
from torch_riukf.unscented.linalg import CholeskyFactor, factorize, mirror_lower, orthogonalize
from torch_riukf.unscented.weights import SigmaWeights


class Conditional(NamedTuple):
    """The result of conditioning x on y. The best linear estimate of x is `gain` times y."""

    gain: Tensor  # K, (..., n, m)
    factor: CholeskyFactor  # of P_yy
    covariance: Covariance  # of x given y


def kalman_gain(
    x: Tensor, y: Tensor, weights: SigmaWeights, noise: Covariance, floor: Tensor
) -> Conditional:
    """Compute the Kalman gain and the conditional covariance from weighted pairs of points.

    This is the linear regression of x on y.

    Args:
        x: the deviations from their mean of the points to estimate, `(..., N, n)`.
        y: the deviations from their mean of the points to condition on, `(..., N, m)`.
        weights: the weights of the N pairs.
        noise: the covariance of independent noise that is added to y. The conditional covariance
            has the same form, dense or square-root.
        floor: `(..., m)`. A variance of y under it is rounding error, and gets no gain.
    """
    if isinstance(noise, SqrtCovariance):
        return _square_root_gain(x, y, weights, noise, floor)
    return _dense_gain(x, y, weights, noise, floor)


def _dense_gain(
    x: Tensor, y: Tensor, weights: SigmaWeights, noise: Covariance, floor: Tensor
) -> Conditional:
    """Compute the gain by a Cholesky factorisation of P_yy."""
    factor = factorize((DenseCovariance.of_points(y, weights) + noise).matrix, floor)
    whitened = factor.whiten(matmul(x.mT, weights.for_cross * y))  # P_xy L⁻ᵀ
    gain = factor.solve_right(whitened)  # K = P_xy P_yy⁻¹
    if weights.cross is None:
        # The Joseph form is a sum of squares. It needs the same weights in P_xx, P_xy and P_yy.
        errors = x - matmul(y, gain.mT)
        covariance = DenseCovariance.of_points(errors, weights) + noise.mapped(gain)
    else:
        prior = DenseCovariance.of_points(x, weights)
        covariance = prior + DenseCovariance(-mirror_lower(matmul(whitened, whitened.mT)))
    return Conditional(gain, factor, covariance)


def _square_root_gain(
    x: Tensor, y: Tensor, weights: SigmaWeights, noise: Covariance, floor: Tensor
) -> Conditional:
    """Compute the gain by orthogonalising a square root of the joint covariance of y and x."""
    if not weights.squares:
        dense = _dense_gain(x, y, weights, DenseCovariance(noise.dense()), floor)
        return dense._replace(covariance=SqrtCovariance.of_dense(dense.covariance.matrix))
    *batch, _, columns = noise.matrix.shape  # there may be none, which torch 2.9 cannot pad
    zeros = noise.matrix.new_zeros(*batch, x.shape[-1], columns)
    padded = SqrtCovariance(torch.cat([noise.matrix, zeros], -2), is_triangular=False)
    joint = SqrtCovariance.of_points(torch.cat([y, x], -1), weights) + padded
    factor, whitened, root = orthogonalize(joint.matrix, y.shape[-1], floor)
    gain = factor.solve_right(whitened)  # K = P_xy P_yy⁻¹
    return Conditional(gain, factor, SqrtCovariance(root, is_triangular=False))
