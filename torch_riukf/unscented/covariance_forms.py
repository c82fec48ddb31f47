"""The forms of a covariance: the dense matrix P, a square root, and a diagonal plus a low rank.

They share one interface, so the filter is written once for all. Results are sums of squares, which
rounding cannot make indefinite. The square-root form never squares its numbers at all. A state has
one of the first two forms, which `kalman_gain.py` conditions on. A wide measurement has the third,
which `point_space.py` conditions on.
"""

import abc
from typing import Self

import torch
from torch import Tensor

from torch_riukf._core.products import gram, matmul, mirror_lower
from torch_riukf.unscented.linalg import (
    CholeskyFactor,
    diagonal,
    factorize,
    orthogonalize,
)
from torch_riukf.unscented.weights import SigmaWeights


class Covariance(abc.ABC):
    """A batch of n × n covariances, in any form. A belief stores its `matrix`."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    @classmethod
    @abc.abstractmethod
    def of_dense(cls, covariance: Tensor) -> Self:
        """Convert dense matrices `(..., n, n)` to this form."""

    @classmethod
    @abc.abstractmethod
    def of_root(cls, root: Tensor) -> Self:
        """Convert A Aᵀ to this form, for A = `root` `(..., n, k)`."""

    @classmethod
    @abc.abstractmethod
    def of_variances(cls, variances: Tensor) -> Self:
        """Convert a diagonal `(..., n)` to this form."""

    @classmethod
    @abc.abstractmethod
    def of_points(cls, rows: Tensor, weights: SigmaWeights) -> Self:
        """Compute the covariance Σ wᵢ dᵢdᵢᵀ of the deviations dᵢ in `rows` `(..., N, n)`."""

    @abc.abstractmethod
    def dense(self) -> Tensor:
        """Return the matrix P, `(..., n, n)`."""

    @abc.abstractmethod
    def variance(self) -> Tensor:
        """Return the diagonal of P, `(..., n)`."""

    @abc.abstractmethod
    def factor(self) -> CholeskyFactor:
        """Return the lower Cholesky factor of P."""

    @abc.abstractmethod
    def __add__(self, other: "Covariance") -> Self:
        """Return the covariance of the sum of two independent variables."""

    @abc.abstractmethod
    def mapped(self, linear: Tensor) -> Self:
        """Return M P Mᵀ, the covariance after the linear map M = `linear`."""

    @abc.abstractmethod
    def scaled(self, factor: Tensor) -> Self:
        """Multiply P by a `factor` `(...,)` that is not negative."""

    @abc.abstractmethod
    def masked(self, kept: Tensor) -> Self:
        """Keep the coordinates `kept` `(..., n)`, and give the others independent unit variance."""

    def compact(self) -> Self:
        """Return the same covariance with an n × n `matrix`, as a belief stores it."""
        return self

    def std(self) -> Tensor:
        return _sqrt_or_zero(self.variance())


class DenseCovariance(Covariance):
    """A covariance held as the symmetric `matrix` `(..., n, n)`."""

    @classmethod
    def of_dense(cls, covariance: Tensor) -> Self:
        return cls(covariance)

    @classmethod
    def of_root(cls, root: Tensor) -> Self:
        return cls(gram(root.mT))

    @classmethod
    def of_variances(cls, variances: Tensor) -> Self:
        return cls(torch.diag_embed(variances))

    @classmethod
    def of_points(cls, rows: Tensor, weights: SigmaWeights) -> Self:
        if weights.is_uniform:
            return cls(gram(rows, weights.typical))
        return cls(mirror_lower(matmul(rows.mT, weights.relative * rows) * weights.typical))

    def dense(self) -> Tensor:
        return self.matrix

    def variance(self) -> Tensor:
        return diagonal(self.matrix)

    def factor(self) -> CholeskyFactor:
        return factorize(self.matrix)

    def __add__(self, other: Covariance) -> Self:
        return type(self)(self.matrix + other.matrix)

    def mapped(self, linear: Tensor) -> Self:
        return type(self)(mirror_lower(matmul(matmul(linear, self.matrix), linear.mT)))

    def scaled(self, factor: Tensor) -> Self:
        return type(self)(self.matrix * factor[..., None, None])

    def masked(self, kept: Tensor) -> Self:
        unit_variances = torch.diag_embed((~kept).to(self.matrix.dtype))
        return type(self)(
            torch.where(kept[..., :, None] & kept[..., None, :], self.matrix, unit_variances)
        )


class SqrtCovariance(Covariance):
    """A covariance held as a square root `(..., n, k)`, made triangular only when needed."""

    def __init__(self, matrix: Tensor, is_triangular: bool = True) -> None:
        self.matrix, self.is_triangular = matrix, is_triangular

    @classmethod
    def of_dense(cls, covariance: Tensor) -> Self:
        return cls(factorize(covariance).lower)

    @classmethod
    def of_root(cls, root: Tensor) -> Self:
        return cls(root, is_triangular=False)

    @classmethod
    def of_variances(cls, variances: Tensor) -> Self:
        return cls(torch.diag_embed(_sqrt_or_zero(variances)))

    @classmethod
    def of_points(cls, rows: Tensor, weights: SigmaWeights) -> Self:
        if not weights.squares:
            return cls.of_dense(DenseCovariance.of_points(rows, weights).matrix)
        return cls((weights.covariance.sqrt() * rows).mT, is_triangular=False)

    def dense(self) -> Tensor:
        return DenseCovariance.of_root(self.matrix).matrix

    def variance(self) -> Tensor:
        return self.matrix.square().sum(-1)

    def factor(self) -> CholeskyFactor:
        if self.is_triangular:
            return CholeskyFactor.of(self.matrix.tril())
        return orthogonalize(self.matrix, self.matrix.shape[-2])[0]

    def __add__(self, other: Covariance) -> Self:
        rows = torch.broadcast_shapes(self.matrix.shape[:-1], other.matrix.shape[:-1])
        roots = [each.matrix.expand(*rows, -1) for each in (self, other)]
        return type(self)(torch.cat(roots, -1), is_triangular=False)

    def mapped(self, linear: Tensor) -> Self:
        if not self.matrix.shape[-1]:  # a kernel has no product of empty matrices
            return type(self)(linear.new_zeros(*linear.shape[:-1], 0), is_triangular=False)
        return type(self)(matmul(linear, self.matrix), is_triangular=False)

    def scaled(self, factor: Tensor) -> Self:
        return type(self)(self.matrix * _sqrt_or_zero(factor)[..., None, None], self.is_triangular)

    def masked(self, kept: Tensor) -> Self:
        unit_variances = type(self)(torch.diag_embed((~kept).to(self.matrix.dtype)))
        return type(self)(torch.where(kept[..., None], self.matrix, 0)) + unit_variances

    def compact(self) -> Self:
        return type(self)(self.factor().lower)


class LowRankCovariance(Covariance):
    """A covariance held as a `diagonal` `(..., n)` plus A Aᵀ, for a `root` A `(..., n, k)` or None.

    It has no `matrix`. Only `dense`, `factor` and `mapped` take more than a time linear in n.
    """

    def __init__(self, diagonal: Tensor, root: Tensor | None = None) -> None:
        self.diagonal, self.root = diagonal, root

    @classmethod
    def of_dense(cls, covariance: Tensor) -> Self:
        return cls.of_root(factorize(covariance).lower)

    @classmethod
    def of_root(cls, root: Tensor) -> Self:
        return cls(root.new_zeros(root.shape[:-1]), root)

    @classmethod
    def of_variances(cls, variances: Tensor) -> Self:
        return cls(variances)

    @classmethod
    def of_points(cls, rows: Tensor, weights: SigmaWeights) -> Self:
        return cls.of_root(SqrtCovariance.of_points(rows, weights).matrix)

    def dense(self) -> Tensor:
        matrix = torch.diag_embed(self.diagonal)
        return matrix if self.root is None else matrix + DenseCovariance.of_root(self.root).matrix

    def variance(self) -> Tensor:
        return self.diagonal if self.root is None else self.diagonal + self.root.square().sum(-1)

    def factor(self) -> CholeskyFactor:
        return factorize(self.dense())

    def __add__(self, other: Covariance) -> Self:
        other = other if isinstance(other, LowRankCovariance) else self.of_dense(other.dense())
        roots = [each.root for each in (self, other) if each.root is not None]
        root = torch.cat(roots, -1) if len(roots) > 1 else next(iter(roots), None)
        return type(self)(self.diagonal + other.diagonal, root)

    def mapped(self, linear: Tensor) -> Self:
        own = self.of_root(linear * _sqrt_or_zero(self.diagonal).unsqueeze(-2))
        return own if self.root is None else own + self.of_root(matmul(linear, self.root))

    def scaled(self, factor: Tensor) -> Self:
        root = None if self.root is None else self.root * _sqrt_or_zero(factor)[..., None, None]
        return type(self)(self.diagonal * factor[..., None], root)

    def masked(self, kept: Tensor) -> Self:
        root = None if self.root is None else torch.where(kept[..., None], self.root, 0)
        return type(self)(self.diagonal.where(kept, 1), root)


def _sqrt_or_zero(square: Tensor) -> Tensor:
    """Take the square root, with a value and a gradient of 0 where `square` ≤ 0."""
    return square.masked_fill(square <= 0, 1).sqrt().masked_fill(square <= 0, 0)
