"""The two ways to hold a covariance: as the matrix P, or as a square root A with A Aᵀ = P.

They share one interface, so the filter is written once for both. Results are sums of squares,
which rounding cannot make indefinite; the root form never squares its numbers at all.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf._tensor import matmul
from torch_riukf.unscented.linalg import Factor, diagonal, factorize, mirror, orthogonalize
from torch_riukf.unscented.weights import Weights


class Regression(NamedTuple):
    """The best linear guess of c from d: c ≈ `gain` d.

    `marginal` is the covariance of d and `factor` its Cholesky factor. `remainder` is the
    covariance of what the guess leaves of c.
    """

    gain: Tensor
    factor: Factor
    remainder: "Spread"
    marginal: "Spread"


class Spread:
    """A covariance held as the symmetric `matrix` `(..., n, n)`."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    @property
    def form(self) -> type["Spread"]:
        """The class that holds the result of `square`."""
        return Root if isinstance(self, Root) else Spread

    @classmethod
    def of_covariance(cls, covariance: Tensor) -> "Spread":
        return cls(covariance)

    @classmethod
    def of_points(cls, rows: Tensor, weights: Weights) -> "Spread":
        """Σ wᵢ dᵢdᵢᵀ for `rows` `(..., N, n)`."""
        return cls(mirror(matmul(rows.mT, weights.covariance * rows)))

    def covariance(self) -> Tensor:
        return self.matrix

    def variance(self) -> Tensor:
        return diagonal(self.matrix)

    def std(self) -> Tensor:
        return _root(self.variance())

    def factor(self) -> Factor:
        return factorize(self.matrix)

    def square(self) -> Tensor:
        """The `(..., n, n)` matrix that a belief keeps, from which `form` rebuilds it."""
        return self.matrix

    def __add__(self, other: "Spread | None") -> "Spread":
        """The covariance of a sum of independent terms."""
        return self if other is None else type(self)(self.matrix + other.matrix)

    def mapped(self, linear: Tensor) -> "Spread":
        """M P Mᵀ."""
        return type(self)(mirror(matmul(matmul(linear, self.matrix), linear.mT)))

    def scaled(self, factor: Tensor) -> "Spread":
        """P times a `factor` `(...,)` that is not negative."""
        return type(self)(self.matrix * factor[..., None, None])

    def masked(self, kept: Tensor) -> "Spread":
        """The `kept` `(..., n)` coordinates, with independent unit variance in the others."""
        filler = torch.diag_embed((~kept).to(self.matrix.dtype))
        return type(self)(torch.where(kept[..., :, None] & kept[..., None, :], self.matrix, filler))

    @classmethod
    def regress(
        cls, c: Tensor, d: Tensor, weights: Weights, noise: "Spread | None", floor: Tensor | None
    ) -> Regression:
        """Regress the rows `c` on the rows `d`, to which independent `noise` is added.

        Variance under `floor` `(..., m)` is rounding error, and takes no gain.
        """
        marginal = cls.of_points(d, weights) + noise
        factor = factorize(marginal.matrix, floor)
        white = factor.whiten(matmul(c.mT, weights.for_cross * d))
        gain = factor.divide(white)
        if weights.cross is not None:
            # Only equal weights turn P − K S Kᵀ into the sum of squares below.
            explained = mirror(matmul(white, white.mT))
            return Regression(gain, factor, cls.of_points(c, weights) + cls(-explained), marginal)
        remainder = cls.of_points(c - matmul(d, gain.mT), weights)
        return Regression(gain, factor, remainder + (noise and noise.mapped(gain)), marginal)


class Root(Spread):
    """A covariance held as the lower triangular `matrix` `(..., n, n)`, its Cholesky factor."""

    @classmethod
    def of_covariance(cls, covariance: Tensor) -> Spread:
        return cls(factorize(covariance).lower)

    @classmethod
    def of_points(cls, rows: Tensor, weights: Weights) -> Spread:
        if not weights.squares:
            return cls.of_covariance(Spread.of_points(rows, weights).matrix)
        return _Columns((weights.covariance.sqrt() * rows).mT)

    def covariance(self) -> Tensor:
        return mirror(matmul(self.matrix, self.matrix.mT))

    def variance(self) -> Tensor:
        return self.matrix.square().sum(-1)

    def factor(self) -> Factor:
        return Factor(self.matrix.tril())

    def square(self) -> Tensor:
        return self.factor().lower

    def __add__(self, other: Spread | None) -> Spread:
        return self if other is None else _Columns(_beside(self.matrix, other.matrix))

    def mapped(self, linear: Tensor) -> Spread:
        return _Columns(matmul(linear, self.matrix))

    def scaled(self, factor: Tensor) -> Spread:
        return type(self)(self.matrix * _root(factor)[..., None, None])

    def masked(self, kept: Tensor) -> Spread:
        filler = torch.diag_embed((~kept).to(self.matrix.dtype))
        return _Columns(_beside(torch.where(kept[..., None], self.matrix, 0), filler))

    @classmethod
    def regress(
        cls, c: Tensor, d: Tensor, weights: Weights, noise: Spread | None, floor: Tensor | None
    ) -> Regression:
        if not weights.squares:
            fit = Spread.regress(c, d, weights, noise and Spread(noise.covariance()), floor)
            return fit._replace(remainder=cls.of_covariance(fit.remainder.matrix))
        joint = cls.of_points(torch.cat([d, c], -1), weights)
        if noise is not None:
            joint += _Columns(torch.nn.functional.pad(noise.matrix, (0, 0, 0, c.shape[-1])))
        factor, white, rest = orthogonalize(joint.matrix, d.shape[-1], floor)
        return Regression(factor.divide(white), factor, _Columns(rest), cls(factor.lower))


class _Columns(Root):
    """A root `(..., n, k)` of any shape, made triangular only when its factor is needed."""

    def factor(self) -> Factor:
        return orthogonalize(self.matrix, self.matrix.shape[-2])[0]


def _beside(left: Tensor, right: Tensor) -> Tensor:
    rows = torch.broadcast_shapes(left.shape[:-1], right.shape[:-1])
    return torch.cat([left.expand(*rows, -1), right.expand(*rows, -1)], -1)


def _root(square: Tensor) -> Tensor:
    """The square root, with a gradient of 0 and not infinity at 0."""
    return square.masked_fill(square <= 0, 1).sqrt().masked_fill(square <= 0, 0)
