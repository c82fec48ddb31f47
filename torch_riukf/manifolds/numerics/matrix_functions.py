"""Functions of matrices, with gradients that are right at repeated eigenvalues.

Differentiating an eigendecomposition divides by the gaps between eigenvalues. Here it is held
constant, and a term in `variation(matrix)`, which is zero, brings in the exact first derivative:
in the eigenbasis, the variation times the function's divided differences (Daleckii and Krein).
A second derivative would be wrong, so `variation` refuses it.
"""

import abc
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_riukf._core.products import matmul
from torch_riukf._core.tensor import constant, eye
from torch_riukf.manifolds.numerics.decompositions import eigh, svd
from torch_riukf.manifolds.numerics.first_order import may_need_derivative, variation
from torch_riukf.manifolds.numerics.vectors import outer, safe_sqrt


def symmetric_part(matrix: Tensor) -> Tensor:
    return 0.5 * (matrix + matrix.mT)


def to_triangle(matrix: Tensor, skew: bool = False) -> Tensor:
    """Return orthonormal coordinates of the symmetric or skew part: its upper triangle, by rows."""
    n = matrix.shape[-1]
    doubled = (matrix - matrix.mT if skew else matrix + matrix.mT) * _triangle_weights(n, matrix)
    return torch.cat([doubled[..., i, i + int(skew) :] for i in range(n)], -1)


def from_triangle(c: Tensor, n: int, skew: bool = False) -> Tensor:
    """Build the symmetric or skew `(..., n, n)` matrix with the coordinates `c`."""
    if skew and n == 1:
        return c.new_zeros(*c.shape[:-1], 1, 1)
    rows = c.split_with_sizes(list(range(n - int(skew), 0, -1)), -1)
    upper = torch.stack([pad(row, (n - row.shape[-1], 0)) for row in rows], -2)
    upper = (pad(upper, (0, 0, 0, 1)) if skew else upper) * _triangle_weights(n, c)
    return upper - upper.mT if skew else upper + upper.mT


def _triangle_weights(n: int, like: Tensor) -> Tensor:
    """Return the `(n, n)` matrix with ½ on the diagonal and √½ elsewhere."""
    off = math.sqrt(0.5)
    return constant(tuple((off,) * i + (0.5,) + (off,) * (n - 1 - i) for i in range(n)), like)


def congruence(basis: Tensor, matrix: Tensor) -> Tensor:
    """Compute basis · matrix · basisᵀ."""
    return matmul(matmul(basis, matrix), basis.mT)


def cholesky(matrix: Tensor) -> Tensor:
    """Compute the lower Cholesky factor. It is NaN for a matrix that is not positive definite."""
    n, columns = matrix.shape[-1], []
    for done in range(n):
        column = matrix[..., 0] * matrix[..., :1, 0].rsqrt()
        columns.append(pad(column, (done, 0)))
        matrix = matrix[..., 1:, 1:] - outer(column[..., 1:], column[..., 1:])
    return torch.stack(columns, -1)


def expm1(matrix: Tensor) -> Tensor:
    """Compute exp(matrix) − I by scaling and squaring.

    It is exact to rounding up to a spectral norm of 12.
    """
    degree, squarings = (10, 6) if matrix.dtype == torch.float64 else (6, 6)
    small = matrix * 0.5**squarings
    total = small / degree
    for order in range(degree - 1, 0, -1):
        total = (small + matmul(small, total)) / order
    for _ in range(squarings):
        total = torch.add(matmul(total, total), total, alpha=2)
    return total


def expm(matrix: Tensor) -> Tensor:
    return eye(matrix.shape[-1], matrix) + expm1(matrix)


def polar(square: Tensor, proper: bool = False) -> Tensor:
    """Return the nearest orthogonal matrix, or with `proper` the nearest rotation."""
    left, values, right = svd(square)
    if proper:
        smallest = values == values.amin(-1, keepdim=True)
        is_reflection = torch.linalg.det(matmul(left, right.mT))[..., None] < 0
        flip = is_reflection & smallest & (smallest.cumsum(-1) == 1)
        left = torch.where(flip[..., None, :], -left, left)
        values = torch.where(flip, -values, values)
    change = matmul(matmul(left.mT, variation(square)), right)
    sums = (values[..., None] + values[..., None, :]).clamp_min(torch.finfo(square.dtype).eps)
    return matmul(left + matmul(left, (change - change.mT) / sums), right.mT)


class SymmetricFunction(abc.ABC):
    """A function f of numbers, applied to the eigenvalues of symmetric matrices."""

    @abc.abstractmethod
    def scalar(self, a: Tensor) -> Tensor:
        """Compute f(a)."""

    @abc.abstractmethod
    def divided_difference(self, a: Tensor, b: Tensor) -> Tensor:
        """Compute (f(a) − f(b)) / (a − b), accurately down to a = b."""

    @abc.abstractmethod
    def half_second_derivative(self, a: Tensor) -> Tensor:
        """Compute f″(a) / 2."""

    def __call__(self, matrix: Tensor) -> Tensor:
        """Apply f to the eigenvalues of `matrix`."""
        values, basis = eigh(matrix)
        inner = self.scalar(values)[..., None] * eye(values.shape[-1], values)
        if may_need_derivative(matrix):
            inner = inner + self._first_differences(values) * congruence(
                basis.mT, variation(matrix)
            )
        return congruence(basis, inner)

    def derivative(self, matrix: Tensor, direction: Tensor) -> Tensor:
        """Differentiate f(matrix + t·direction) at t = 0, for a symmetric direction."""
        values, basis = eigh(matrix)
        change, along = congruence(basis.mT, variation(matrix)), congruence(basis.mT, direction)
        second = (
            self._second_differences(values) * change[..., None] * along[..., None, :, :]
        ).sum(-2)
        return congruence(basis, self._first_differences(values) * along + second + second.mT)

    def _first_differences(self, values: Tensor) -> Tensor:
        """Compute the divided differences of every two eigenvalues, `(..., n, n)`."""
        return self.divided_difference(values[..., None], values[..., None, :])

    def _second_differences(self, values: Tensor) -> Tensor:
        """Compute the second divided differences of every three eigenvalues, `(..., n, n, n)`."""
        a, b, c = values[..., None, None], values[..., None, :, None], values[..., None, None, :]
        low, high = a.minimum(b).minimum(c), a.maximum(b).maximum(c)
        middle = a.minimum(b).maximum(a.maximum(b).minimum(c))
        below, above = self.divided_difference(low, middle), self.divided_difference(middle, high)
        distinct = (above - below).abs() > torch.finfo(values.dtype).eps ** (1 / 3) * below.abs()
        return torch.where(
            distinct, (above - below) / (high - low), self.half_second_derivative((a + b + c) / 3)
        )


class _Exp(SymmetricFunction):
    """The exponential of a symmetric matrix."""

    def scalar(self, a: Tensor) -> Tensor:
        return a.exp()

    def divided_difference(self, a: Tensor, b: Tensor) -> Tensor:
        half = safe_sqrt((0.5 * (a - b)).square())
        return (0.5 * a).exp() * (0.5 * b).exp() * half.sinh() / half

    def half_second_derivative(self, a: Tensor) -> Tensor:
        return 0.5 * a.exp()


class _Log(SymmetricFunction):
    """The logarithm of a symmetric positive definite matrix."""

    def scalar(self, a: Tensor) -> Tensor:
        return a.log()

    def divided_difference(self, a: Tensor, b: Tensor) -> Tensor:
        low = a.minimum(b)
        excess = ((a - b).abs() / low).clamp_min(torch.finfo(a.dtype).eps)
        return excess.log1p() / (excess * low)

    def half_second_derivative(self, a: Tensor) -> Tensor:
        return -0.5 / (a * a)


symmetric_exp = _Exp()
symmetric_log = _Log()


def angle_over_sine(sines: Tensor, cosines: Tensor) -> tuple[Tensor, Tensor]:
    """Compute θ/sin θ for `(..., n)` angles, and its `(..., n, n)` divided differences in cos θ."""
    eps = torch.finfo(sines.dtype).eps
    sines = sines.clamp_min(eps)
    angles = torch.atan2(sines, cosines)
    ratios, square = angles / sines, angles * angles
    series = -1 / 3 - square * (2 / 15 + square * (2 / 63 + square * 4 / 675))
    derivatives = torch.where(square < 0.01, series, (cosines * ratios - 1) / (sines * sines))
    gaps = cosines[..., None] - cosines[..., None, :]
    distinct = gaps.abs() > eps ** (1 / 3) * (1 + cosines[..., None]) + 16 * eps
    differences = (ratios[..., None] - ratios[..., None, :]) / gaps
    return ratios, torch.where(
        distinct, differences, 0.5 * (derivatives[..., None] + derivatives[..., None, :])
    )


def rotation_log(rotation: Tensor) -> Tensor:
    """Compute the smallest skew matrix whose exponential is `rotation`.

    That is the rotation's skew part times θ/sin θ.
    """
    eps, symmetric = torch.finfo(rotation.dtype).eps, symmetric_part(rotation)
    cosines, basis = eigh(symmetric)
    skew = congruence(basis.mT, rotation - symmetric)
    skew = 0.5 * (skew - skew.mT)

    # Entries between two planes of rotation are rounding, which would swamp a sine near π.
    same_plane = (cosines[..., None] - cosines[..., None, :]).abs() < eps ** (1 / 3)
    sines = torch.linalg.vector_norm(skew.detach() * same_plane, dim=-2)
    half_turn = (sines < 16 * eps) & (cosines < 0)
    ratios, differences = angle_over_sine(torch.where(half_turn, 1.0, sines), cosines)
    log = skew * ratios[..., None, :]
    log = log + matmul(skew, differences * congruence(basis.mT, variation(symmetric)))
    # Each entry comes twice. The column with the smaller θ/sin θ is the more accurate.
    ratios = torch.where(half_turn, math.inf, ratios)
    log = torch.where(ratios[..., None, :] <= ratios[..., None], log, -log.mT)

    # A half turn has no skew part that gives its plane, so its axes are paired in order.
    rank = half_turn.cumsum(-1) * half_turn
    paired = (rank[..., None] % 2 == 1) & (rank[..., None, :] == rank[..., None] + 1)
    log = congruence(basis, log + math.tau * paired.to(log.dtype))
    return 0.5 * (log - log.mT)
