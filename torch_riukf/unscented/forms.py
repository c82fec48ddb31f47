"""The two ways to hold a covariance: as the matrix P, or as a square root A with A Aᵀ = P.

They share one interface, so the filter is written once for both. Results are sums of squares,
which rounding cannot make indefinite; the square-root form never squares its numbers at all.
"""

import abc
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_riukf._core.tensor import matmul
from torch_riukf.unscented.linalg import Factor, diagonal, factorize, mirror, orthogonalize
from torch_riukf.unscented.weights import Weights


class Regression(NamedTuple):
    """The best linear guess of c from d: c ≈ `gain` d.

    `factor` is the Cholesky factor of the covariance of d. `remainder` is the covariance of what
    the guess leaves of c.
    """

    gain: Tensor
    factor: Factor
    remainder: "Covariance"


class Covariance(abc.ABC):
    """A batch of n × n covariances. `matrix` is what a belief stores of them."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    @classmethod
    @abc.abstractmethod
    def of_dense(cls, covariance: Tensor) -> Self: ...

    @classmethod
    @abc.abstractmethod
    def of_points(cls, rows: Tensor, weights: Weights) -> Self:
        """Σ wᵢ dᵢdᵢᵀ for `rows` `(..., N, n)`."""

    @classmethod
    @abc.abstractmethod
    def regress(
        cls, c: Tensor, d: Tensor, weights: Weights, noise: "Covariance", floor: Tensor
    ) -> Regression:
        """Regress the rows `c` on the rows `d`, to which independent `noise` is added.

        Variance under `floor` `(..., m)` is rounding error, and takes no gain.
        """

    @abc.abstractmethod
    def dense(self) -> Tensor: ...

    @abc.abstractmethod
    def variance(self) -> Tensor: ...

    @abc.abstractmethod
    def factor(self) -> Factor: ...

    @abc.abstractmethod
    def __add__(self, other: "Covariance") -> Self:
        """The covariance of a sum of independent terms."""

    @abc.abstractmethod
    def mapped(self, linear: Tensor) -> Self:
        """M P Mᵀ."""

    @abc.abstractmethod
    def scaled(self, factor: Tensor) -> Self:
        """P times a `factor` `(...,)` that is not negative."""

    @abc.abstractmethod
    def masked(self, kept: Tensor) -> Self:
        """The `kept` `(..., n)` coordinates, with independent unit variance in the others."""

    def compact(self) -> Self:
        """The same covariance with an n × n `matrix`, as a belief stores it."""
        return self

    def std(self) -> Tensor:
        return _root(self.variance())


class DenseCovariance(Covariance):
    """A covariance held as the symmetric `matrix` `(..., n, n)`."""

    @classmethod
    def of_dense(cls, covariance: Tensor) -> Self:
        return cls(covariance)

    @classmethod
    def of_points(cls, rows: Tensor, weights: Weights) -> Self:
        return cls(mirror(matmul(rows.mT, weights.covariance * rows)))

    @classmethod
    def regress(
        cls, c: Tensor, d: Tensor, weights: Weights, noise: Covariance, floor: Tensor
    ) -> Regression:
        factor = factorize((cls.of_points(d, weights) + noise).matrix, floor)  # of P_dd
        white = factor.whiten(matmul(c.mT, weights.for_cross * d))
        gain = factor.divide(white)  # K = P_cd P_dd⁻¹
        if weights.cross is None:
            # P_cc − K P_dd Kᵀ as a sum of squares, which needs one set of weights for all three.
            remainder = cls.of_points(c - matmul(d, gain.mT), weights) + noise.mapped(gain)
        else:
            remainder = cls.of_points(c, weights) + cls(-mirror(matmul(white, white.mT)))
        return Regression(gain, factor, remainder)

    def dense(self) -> Tensor:
        return self.matrix

    def variance(self) -> Tensor:
        return diagonal(self.matrix)

    def factor(self) -> Factor:
        return factorize(self.matrix)

    def __add__(self, other: Covariance) -> Self:
        return type(self)(self.matrix + other.matrix)

    def mapped(self, linear: Tensor) -> Self:
        return type(self)(mirror(matmul(matmul(linear, self.matrix), linear.mT)))

    def scaled(self, factor: Tensor) -> Self:
        return type(self)(self.matrix * factor[..., None, None])

    def masked(self, kept: Tensor) -> Self:
        filler = torch.diag_embed((~kept).to(self.matrix.dtype))
        return type(self)(torch.where(kept[..., :, None] & kept[..., None, :], self.matrix, filler))


class SqrtCovariance(Covariance):
    """A covariance held as a root `(..., n, k)`, made triangular only when that is needed."""

    def __init__(self, matrix: Tensor, is_triangular: bool = True) -> None:
        self.matrix, self.is_triangular = matrix, is_triangular

    @classmethod
    def of_dense(cls, covariance: Tensor) -> Self:
        return cls(factorize(covariance).lower)

    @classmethod
    def of_points(cls, rows: Tensor, weights: Weights) -> Self:
        if not weights.squares:
            return cls.of_dense(DenseCovariance.of_points(rows, weights).matrix)
        return cls((weights.covariance.sqrt() * rows).mT, is_triangular=False)

    @classmethod
    def regress(
        cls, c: Tensor, d: Tensor, weights: Weights, noise: Covariance, floor: Tensor
    ) -> Regression:
        if not weights.squares:
            fit = DenseCovariance.regress(c, d, weights, DenseCovariance(noise.dense()), floor)
            return fit._replace(remainder=cls.of_dense(fit.remainder.matrix))
        *batch, _, columns = noise.matrix.shape  # there may be none, which torch 2.9 cannot pad
        zeros = noise.matrix.new_zeros(*batch, c.shape[-1], columns)
        padded = cls(torch.cat([noise.matrix, zeros], -2), is_triangular=False)
        joint = cls.of_points(torch.cat([d, c], -1), weights) + padded
        factor, white, rest = orthogonalize(joint.matrix, d.shape[-1], floor)
        return Regression(factor.divide(white), factor, cls(rest, is_triangular=False))

    def dense(self) -> Tensor:
        return mirror(matmul(self.matrix, self.matrix.mT))

    def variance(self) -> Tensor:
        return self.matrix.square().sum(-1)

    def factor(self) -> Factor:
        if self.is_triangular:
            return Factor.of(self.matrix.tril())
        return orthogonalize(self.matrix, self.matrix.shape[-2])[0]

    def __add__(self, other: Covariance) -> Self:
        rows = torch.broadcast_shapes(self.matrix.shape[:-1], other.matrix.shape[:-1])
        sides = [each.matrix.expand(*rows, -1) for each in (self, other)]
        return type(self)(torch.cat(sides, -1), is_triangular=False)

    def mapped(self, linear: Tensor) -> Self:
        return type(self)(matmul(linear, self.matrix), is_triangular=False)

    def scaled(self, factor: Tensor) -> Self:
        return type(self)(self.matrix * _root(factor)[..., None, None], self.is_triangular)

    def masked(self, kept: Tensor) -> Self:
        filler = type(self)(torch.diag_embed((~kept).to(self.matrix.dtype)))
        return type(self)(torch.where(kept[..., None], self.matrix, 0)) + filler

    def compact(self) -> Self:
        return type(self)(self.factor().lower)


def _root(square: Tensor) -> Tensor:
    """The square root, with a gradient of 0 and not infinity at 0."""
    return square.masked_fill(square <= 0, 1).sqrt().masked_fill(square <= 0, 0)
