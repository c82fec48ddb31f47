"""The Kalman gain K = P_xy P_yy⁻¹, and the covariance P_xx − K P_yy Kᵀ of x conditioned on y.

The correction uses it with the measurement as y, and the smoother with the next state as y.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._core.hints import looped, unrolled
from torch_riukf._core.products import matmul, matvec, widest_dtype
from torch_riukf._core.tensor import choose, eye, may_branch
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
MAX_SEQUENTIAL = 16
# Up to this size a kernel runs fastest without loops. Beyond it, it would take long to compile.
_MAX_UNROLLED_PRODUCTS = 1000
# The share of its variance that a pivot must keep in float32 and in float64, to be right as it is.
_LEAST_PIVOT = 1e-2, 5e-7


class Conditional(NamedTuple):
    """The result of conditioning x on y. The best linear estimate of x is `gain` times y."""

    gain: Tensor  # K, (..., n, m)
    factor: CholeskyFactor  # of P_yy
    covariance: Covariance  # of x given y

    @property
    def pivots(self) -> Tensor:
        """The standard deviation of each coordinate of y given the earlier ones, `(..., m)`."""
        return diagonal(self.factor.lower.detach())

    @property
    def empty(self) -> Tensor:
        """The coordinates of y `(..., m)` that have no variance left, and get no gain."""
        return self.factor.empty

    @property
    def indefinite(self) -> Tensor:
        return self.factor.indefinite

    def log_determinant(self) -> Tensor:
        """Compute log det P_yy, `(...,)`."""
        return self.factor.log_determinant()

    def apply(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Compute K r and rᵀ P_yy⁻¹ r for a `residual` r `(..., m)`."""
        return matvec(self.gain, residual), self.factor.squared_distance(residual)

    def estimate(self, rows: Tensor) -> Tensor:
        """Compute K r `(..., k, n)` for each of the `rows` r `(..., k, m)`."""
        return matmul(rows, self.gain.mT)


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
    if not may_branch(y):
        return _careful_gain(x, y, weights, noise, floor)

    # LAPACK gives the same result, as long as no pivot has lost more digits than can be spared.
    quick = _cholesky_gain(x, y, weights, noise, floor)
    squares, spared = quick.factor.lower.detach().square(), _LEAST_PIVOT[y.dtype == torch.float64]
    regular = (diagonal(squares) > squares.sum(-1) * spared).all(-1)
    if bool(regular.all()):
        return quick
    careful = _careful_gain(x, y, weights, noise, floor)
    return Conditional(
        choose(regular, quick.gain, careful.gain),
        CholeskyFactor(*[choose(regular, *p) for p in zip(quick[1], careful[1], strict=True)]),
        DenseCovariance(choose(regular, quick.covariance.matrix, careful.covariance.matrix)),
    )


def _cholesky_gain(
    x: Tensor,
    y: Tensor,
    weights: SigmaWeights,
    noise: Covariance,
    floor: Tensor,
    share: Tensor | None = None,
) -> Conditional:
    """Compute the gain by factorising P_yy. A pivot counts as 0 under `floor` plus a `share`."""
    total = DenseCovariance.of_points(y, weights) + noise
    factor = factorize(
        total.matrix, floor if share is None else floor + share * total.variance().detach()
    )
    gain = factor.solve_right(factor.whiten(matmul(x.mT, weights.for_cross * y)))  # P_xy P_yy⁻¹
    return Conditional(gain, factor, error_covariance(x, y, weights, noise, gain))


def _careful_gain(
    x: Tensor, y: Tensor, weights: SigmaWeights, noise: Covariance, floor: Tensor
) -> Conditional:
    """Compute the gain one coordinate at a time if that is cheap, and otherwise in float64."""
    size, dtype = y.shape[-1], y.dtype
    floor = floor + noise.variance().detach() * (4 * size * torch.finfo(dtype).eps)
    share = _resolvable_share(x, y, noise)
    if size <= MAX_SEQUENTIAL and weights.cross is None:
        return _sequential_gain(x, y, weights, noise, _Threshold(floor, share))
    x, y, matrix = (each.to(widest_dtype(y)) for each in (x, y, noise.matrix))
    gain, factor, covariance = _cholesky_gain(x, y, weights, DenseCovariance(matrix), floor, share)
    factor = factor._replace(lower=factor.lower.to(dtype))
    return Conditional(gain.to(dtype), factor, DenseCovariance(covariance.matrix.to(dtype)))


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
