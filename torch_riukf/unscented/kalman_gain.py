"""The Kalman gain K = P_xy P_yy⁻¹, and the covariance P_xx − K P_yy Kᵀ of x conditioned on y.

The correction uses it with the measurement as y, and the smoother with the next state as y.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._core.hints import looped, unrolled
from torch_riukf._core.tensor import choose, eye, matmul, matvec, may_branch
from torch_riukf.unscented.covariance_forms import Covariance, DenseCovariance, SqrtCovariance
from torch_riukf.unscented.linalg import (
    CholeskyFactor,
    diagonal,
    factorize,
    inverse_sqrt_pivot,
    orthogonalize,
)
from torch_riukf.unscented.weights import SigmaWeights

# Beyond this many coordinates of y, taking them in turn costs much more than factorising P_yy.
_MAX_SEQUENTIAL = 16
# Up to this size a kernel runs fastest without loops. Beyond it, it would take long to compile.
_MAX_UNROLLED_PRODUCTS = 1000


class Conditional(NamedTuple):
    """The result of conditioning x on y. The best linear estimate of x is `gain` times y."""

    gain: Tensor  # K, (..., n, m)
    factor: CholeskyFactor  # of P_yy
    covariance: Covariance  # of x given y


class _Threshold(NamedTuple):
    """The variance under which a pivot of P_yy counts as 0, in two parts `(..., m)`."""

    absolute: Tensor
    relative: Tensor  # to the diagonal of P_yy


def kalman_gain(
    x: Tensor, y: Tensor, weights: SigmaWeights, noise: Covariance, floor: Tensor
) -> Conditional:
    """Compute the Kalman gain and the conditional covariance from weighted pairs of points.

    This is the linear regression of x on y. The noise counts even if it is far below the spread.

    Args:
        x: the deviations from their mean of the points to estimate, `(..., N, n)`.
        y: the deviations from their mean of the points to condition on, `(..., N, m)`.
        weights: the weights of the N pairs.
        noise: the covariance of independent noise that is added to y. The conditional covariance
            has the same form, dense or square-root.
        floor: `(..., m)`. A variance of y under it is rounding error, and gets no gain.
    """
    if isinstance(noise, SqrtCovariance) and weights.squares:
        factor, whitened, root = _orthogonalize_joint(x, y, weights, noise, floor)
        return Conditional(factor.solve_right(whitened), factor, root)
    dense = _dense_gain(x, y, weights, DenseCovariance(noise.dense()), floor)
    return dense._replace(covariance=type(noise).of_dense(dense.covariance.matrix))


def whiten_joint(
    x: Tensor, y: Tensor, weights: SigmaWeights, noise: Covariance, floor: Tensor
) -> tuple[CholeskyFactor, Tensor, Covariance | None]:
    """Compute the Cholesky factor L of P_yy, and P_xy L⁻ᵀ. The arguments are as in `kalman_gain`.

    The square-root form also gives the conditional covariance, at no cost. The dense form rounds
    P_yy to a matrix, as the filter does with a predicted covariance.
    """
    if isinstance(noise, SqrtCovariance) and weights.squares:
        return _orthogonalize_joint(x, y, weights, noise, floor)
    factor = factorize(DenseCovariance.of_points(y, weights).matrix + noise.dense(), floor)
    return factor, factor.whiten(matmul(x.mT, weights.for_cross * y)), None


def error_covariance(
    x: Tensor, y: Tensor, weights: SigmaWeights, noise: Covariance, gain: Tensor
) -> Covariance:
    """Compute the covariance of x − K y, where K is `gain`, by the Joseph form."""
    errors, form = x - matmul(y, gain.mT), type(noise)
    if weights.squares:
        return form.of_points(errors, weights) + noise.mapped(gain)
    total = DenseCovariance.of_points(errors, weights) + DenseCovariance(noise.dense()).mapped(gain)
    if weights.cross is not None:
        # The sum of squares has taken P_xy with the weights of the covariance.
        excess = matmul(matmul(x.mT, (weights.covariance - weights.cross) * y), gain.mT)
        total += DenseCovariance(excess + excess.mT)
    return form.of_dense(total.matrix)


def _dense_gain(
    x: Tensor, y: Tensor, weights: SigmaWeights, noise: Covariance, floor: Tensor
) -> Conditional:
    """Compute the gain without losing noise that is far below the spread of y."""
    size, eps = y.shape[-1], torch.finfo(y.dtype).eps
    threshold = _Threshold(
        floor + noise.variance().detach() * (4 * size * eps), _resolvable_share(x, y, noise)
    )
    if size > _MAX_SEQUENTIAL or weights.cross is not None:
        return _float64_gain(x, y, weights, noise, threshold)
    if not may_branch(y):
        return _sequential_gain(x, y, weights, noise, threshold)

    # LAPACK gives the same result, as long as no pivot has lost more digits than float64 can spare.
    quick = _float64_gain(x, y, weights, noise, threshold)
    squares = quick.factor.lower.detach().square()
    regular = (diagonal(squares) > squares.sum(-1) * (2**-52 / eps**0.6)).all(-1)
    if bool(regular.all()):
        return quick
    careful = _sequential_gain(x, y, weights, noise, threshold)
    return Conditional(
        choose(regular, quick.gain, careful.gain),
        CholeskyFactor(*[choose(regular, *p) for p in zip(quick[1], careful[1], strict=True)]),
        DenseCovariance(choose(regular, quick.covariance.matrix, careful.covariance.matrix)),
    )


def _sequential_gain(
    x: Tensor, y: Tensor, weights: SigmaWeights, noise: Covariance, threshold: _Threshold
) -> Conditional:
    """Compute the gain by conditioning on one coordinate of y at a time, without forming P_yy.

    This is modified Gram–Schmidt. What is left of each variable is a row of deviations, plus a
    combination of the noise's coordinates. So the spread cancels before the noise is added to it.
    """
    size, w, points = y.shape[-1], weights.relative, torch.cat([y, x], -1)
    is_small = points.shape[-2] * points.shape[-1] * size <= _MAX_UNROLLED_PRODUCTS
    rows = (unrolled(points) if is_small else looped(points, 1)).mT
    combinations = eye(rows.shape[-2], rows)[:, :size]
    explained = torch.zeros_like(threshold.absolute)  # of each variance, by the earlier coordinates
    columns, empty_flags, negative_flags = [], [], []
    for j in range(size):
        row, combination = rows[..., 0, :], combinations[..., 0, :]
        # The covariances of coordinate j with itself, with the later ones, and with x.
        spread = matmul(rows, w * row.unsqueeze(-1)).squeeze(-1) * weights.typical
        column = spread + matvec(combinations, matvec(noise.matrix, combination))
        pivot, at = unrolled(column)[..., :1], slice(j, j + 1)
        least = threshold.absolute[..., at] + threshold.relative[..., at] * explained[..., at]
        scale, empty = inverse_sqrt_pivot(pivot, least)
        slopes = (column[..., 1:] * scale.square()).unsqueeze(-1)
        rows = rows[..., 1:, :] - slopes * row.unsqueeze(-2)
        combinations = combinations[..., 1:, :] - slopes * combination.unsqueeze(-2)
        columns.append(pad(column[..., : size - j] * scale, (j, 0)))
        explained = explained + columns[-1].detach().square()
        empty_flags.append(empty)
        negative_flags.append(pivot < -64 * least.abs())
    factor = CholeskyFactor(
        unrolled(torch.stack(columns, -1)),
        torch.cat(empty_flags, -1),
        torch.cat(negative_flags, -1).any(-1),
    )
    gain = -combinations  # what is left of x is x − K y
    covariance = DenseCovariance.of_points(rows.mT, weights) + noise.mapped(gain)  # the Joseph form
    return Conditional(gain, factor, covariance)


def _float64_gain(
    x: Tensor, y: Tensor, weights: SigmaWeights, noise: Covariance, threshold: _Threshold
) -> Conditional:
    """Compute the gain by a Cholesky factorisation of P_yy, in float64 if the device has it."""
    dtype, wide = y.dtype, y.dtype if y.is_mps else torch.float64
    x, y, noise = x.to(wide), y.to(wide), DenseCovariance(noise.matrix.to(wide))
    total = DenseCovariance.of_points(y, weights) + noise
    floor = threshold.absolute + threshold.relative * total.variance().detach()
    factor = factorize(total.matrix, floor)
    gain = factor.solve_right(factor.whiten(matmul(x.mT, weights.for_cross * y)))  # P_xy P_yy⁻¹
    covariance = error_covariance(x, y, weights, noise, gain)
    factor = factor._replace(lower=factor.lower.to(dtype))
    return Conditional(gain.to(dtype), factor, DenseCovariance(covariance.matrix.to(dtype)))


def _orthogonalize_joint(
    x: Tensor, y: Tensor, weights: SigmaWeights, noise: Covariance, floor: Tensor
) -> tuple[CholeskyFactor, Tensor, Covariance]:
    """Do the work of `whiten_joint` on a square root of the joint covariance of y and x."""
    *batch, _, columns = noise.matrix.shape  # there may be none, which torch 2.9 cannot pad
    zeros = noise.matrix.new_zeros(*batch, x.shape[-1], columns)
    padded = SqrtCovariance(torch.cat([noise.matrix, zeros], -2), is_triangular=False)
    joint = SqrtCovariance.of_points(torch.cat([y, x], -1), weights) + padded
    share = _resolvable_share(x, y, noise)
    factor, whitened, root = orthogonalize(joint.matrix, y.shape[-1], floor, share)
    return factor, whitened, SqrtCovariance(root, is_triangular=False)


def _resolvable_share(x: Tensor, y: Tensor, noise: Covariance) -> Tensor:
    """Return the least share `(..., m)` of each variance of y that rounded deviations can show.

    A coordinate with no noise gets a wider margin, since its true share may well be 0.
    """
    eps, variance = torch.finfo(y.dtype).eps, noise.variance()
    exact = (4 * (x.shape[-1] + y.shape[-1]) * eps) ** 2
    return torch.full_like(variance, exact).masked_fill(variance > 0, (8 * eps) ** 2)
