"""Conditioning on a measurement that is wider than the sigma set, at a cost linear in its width.

Let the rows of C be √wᵢ cᵢ, and those of D be √wᵢ R^(−1/2) dᵢ, where R is diagonal. By the Woodbury
identity, only the N × N matrix I + D Dᵀ = A Aᵀ needs a factorisation. With V = A⁻¹ C and
v = A⁻¹ D e, where e = R^(−1/2) (y ⊖ ŷ):

    K (y ⊖ ŷ) = Vᵀ v          P − K P_yy Kᵀ = Vᵀ V
    NIS = eᵀe − vᵀv           log det P_yy = log det R + log det A Aᵀ
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._core.products import matmul, matvec, weighted_products, widest_dtype
from torch_riukf._core.tensor import eye
from torch_riukf.unscented.covariance_forms import Covariance, LowRankCovariance, SqrtCovariance
from torch_riukf.unscented.linalg import CholeskyFactor, factorize
from torch_riukf.unscented.weights import SigmaWeights


class PointConditional(NamedTuple):
    """The result of conditioning x on a wide y. It has the interface of `Conditional`."""

    rows: Tensor  # dᵢ, (..., N, m)
    roots: Tensor  # √wᵢ, (N,)
    precision: Tensor  # the diagonal of R⁻¹, (..., m)
    inner: CholeskyFactor  # A
    whitened: Tensor  # Vᵀ, (..., n, N)
    covariance: Covariance  # of x given y

    @property
    def pivots(self) -> Tensor:
        """The noise, which is all that the other coordinates leave of a coordinate of y."""
        return self.precision.detach().rsqrt().to(self.rows.dtype)

    @property
    def empty(self) -> Tensor:
        return torch.zeros_like(self.precision, dtype=torch.bool)

    @property
    def indefinite(self) -> Tensor:
        return self.inner.indefinite

    def log_determinant(self) -> Tensor:
        return (self.inner.log_determinant() - self.precision.log().sum(-1)).to(self.rows.dtype)

    def apply(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        v = self._project(residual.unsqueeze(-2)).squeeze(-2)
        squares = (residual.to(v.dtype).square() * self.precision).sum(-1)
        nis = (squares - v.square().sum(-1)).clamp_min(0)
        return matvec(self.whitened, v).to(residual.dtype), nis.to(residual.dtype)

    def estimate(self, rows: Tensor) -> Tensor:
        return matmul(self._project(rows), self.whitened.mT).to(rows.dtype)

    def _project(self, residuals: Tensor) -> Tensor:
        """Compute v `(..., k, N)` for each of the `residuals` `(..., k, m)`."""
        products = weighted_products(residuals, self.rows, self.precision)
        return self.inner.whiten(products * self.roots)


def condition_on_points(
    x: Tensor,
    y: Tensor,
    weights: SigmaWeights,
    noise: LowRankCovariance,
    floor: Tensor,
    form: type[Covariance],
) -> PointConditional:
    """Condition x on y, in float64 if the device has it. The arguments are as in `kalman_gain`.

    The weights must not be negative. A variance of the noise that is 0 is raised to `floor`. The
    conditional covariance has the given `form`.
    """
    wide, count = widest_dtype(y), y.shape[-2]
    roots = weights.covariance.to(wide).sqrt().squeeze(-1)
    if noise.root is not None:  # Its columns are points that say nothing of x.
        y = torch.cat([y, noise.root.mT], -2)
        x, roots = (
            pad(x, (0, 0, 0, y.shape[-2] - count)),
            pad(roots, (0, y.shape[-2] - count), value=1),
        )
    least = floor.clamp_min(torch.finfo(y.dtype).tiny ** 0.5)
    precision = noise.diagonal.where(noise.diagonal > 0, least).to(wide).reciprocal()

    identity = eye(len(roots), roots)
    if form is SqrtCovariance and y.dtype == wide:
        scaled = roots.unsqueeze(-1) * y * precision.sqrt().unsqueeze(-2)  # D
        inner = (SqrtCovariance(scaled) + SqrtCovariance(identity)).factor()
    else:  # The square of a float32 loses nothing in float64.
        products = weighted_products(y, y, precision) * (roots.unsqueeze(-1) * roots)
        inner = factorize(identity + products)
    whitened = inner.whiten(x.mT * roots)
    covariance = form.of_root(whitened.to(y.dtype))
    return PointConditional(y, roots, precision, inner, whitened, covariance)
