"""What a filter knows about its state."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch_riukf._tensor import matvec
from torch_riukf.filtering.status import STATUS_DTYPE
from torch_riukf.manifolds import Euclidean, Manifold
from torch_riukf.manifolds.adapt import point_ndim
from torch_riukf.unscented.checks import as_float, check_covariance_shape, space_of
from torch_riukf.unscented.linalg import orthogonalize
from torch_riukf.unscented.spread import Root, Spread


class Estimate(NamedTuple):
    """A mean and its covariance on one batch shape and dtype: a belief once it is checked."""

    mean: Tensor
    spread: Spread


class Belief:
    """A point and its uncertainty.

    Args:
        mean: `(*batch, *point_shape)`.
        covariance: `(*batch, dim, dim)`, in the orthonormal tangent coordinates at the mean.
        scale_tril: its lower Cholesky factor, in place of `covariance`. The belief keeps the
            factor, and a cell then runs in square-root form.
        manifold: where the mean lies, for `sample` and `log_prob`. A belief that comes from a
            filter knows it; without one, a mean of size `dim` is taken as Euclidean.
        status: `(*batch,)` bits of `Status`: all the trouble met on the way to this belief.
    """

    __slots__ = ("_carried", "_spread", "_status", "_symmetric", "manifold", "mean")

    def __init__(
        self,
        mean: Tensor,
        covariance: Tensor | None = None,
        *,
        scale_tril: Tensor | None = None,
        manifold: geoopt.Manifold | None = None,
        status: Tensor | None = None,
    ) -> None:
        if (covariance is None) == (scale_tril is None):
            raise ValueError("a Belief takes exactly one of covariance and scale_tril")
        name = "covariance" if scale_tril is None else "scale_tril"
        matrix = as_float(covariance if scale_tril is None else scale_tril, name)
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(
                f"{name} must be a square matrix (..., dim, dim), got {tuple(matrix.shape)}; "
                "torch.diag_embed makes one from a vector"
            )
        self.mean = as_float(mean, "mean")
        self.manifold = manifold
        self._spread = Spread(matrix) if scale_tril is None else Root(matrix)
        self._status = status
        self._symmetric = False
        self._carried: Any = None

    @classmethod
    def _of(
        cls, mean: Tensor, spread: Spread, status: Tensor | None, manifold: geoopt.Manifold | None
    ) -> "Belief":
        """A belief that the filter made, and that needs no checks."""
        belief = cls.__new__(cls)
        belief.mean, belief._spread, belief._status = mean, spread, status
        belief.manifold, belief._symmetric, belief._carried = manifold, True, None
        return belief

    @property
    def covariance(self) -> Tensor:
        """`(*batch, dim, dim)`."""
        return self._spread.covariance()

    @property
    def scale_tril(self) -> Tensor:
        """The lower Cholesky factor of the covariance, `(*batch, dim, dim)`."""
        return self._spread.matrix if self._has_root else self._as(Spread).factor().lower

    @property
    def std(self) -> Tensor:
        """The standard deviation along each tangent coordinate, `(*batch, dim)`."""
        return self._spread.std()

    @property
    def status(self) -> Tensor:
        """`(*batch,)` bits of `Status`."""
        if self._status is None:
            return self.mean.new_zeros(self.batch_shape, dtype=STATUS_DTYPE)
        return self._status

    @property
    def batch_shape(self) -> torch.Size:
        leading = self.mean.shape[: self.mean.ndim - self._point_ndim]
        return torch.broadcast_shapes(leading, self._spread.matrix.shape[:-2])

    def sample(
        self, sample_shape: int | tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Points mean ⊕ c with c ~ N(0, covariance), `(*sample_shape, *batch, *point_shape)`.

        Gradients reach the mean and the covariance.
        """
        space, lower = self._space(), self.scale_tril.to(self.mean)
        leading = (sample_shape,) if isinstance(sample_shape, int) else sample_shape
        normal = lower.new_empty(*leading, *self.batch_shape, space.dim)
        return space.plus(self.mean, matvec(lower, normal.normal_(generator=generator)))

    def log_prob(self, x: Tensor) -> Tensor:
        """The Gaussian log-density of x ⊖ mean, over the directions that have variance."""
        space, x = space_of(self._space(), x, "x")
        error = space.minus(x, self.mean)
        factor = orthogonalize(self.scale_tril.to(error), space.dim)[0]
        assert factor.empty is not None
        distance = factor.whiten(error.unsqueeze(-2)).square().sum((-2, -1))
        count = (~factor.empty).sum(-1).to(error.dtype)
        return gaussian_log_density(distance, factor.log_determinant(), count)

    def detach(self) -> "Belief":
        """The same belief, cut off from the graph that made it."""
        return self._with(self.mean.detach(), self._spread.matrix.detach(), self._status)

    def to(self, *args: Any, **kwargs: Any) -> "Belief":
        """The belief on another device or in another dtype, as `Tensor.to` takes them."""
        mean = self.mean.to(*args, **kwargs)
        status = None if self._status is None else self._status.to(mean.device)
        return self._with(mean, self._spread.matrix.to(*args, **kwargs), status)

    def __getitem__(self, index: Any) -> "Belief":
        """The beliefs at `index`, which reaches the batch axes only."""
        batch, ndim = self.batch_shape, self._point_ndim
        index = index if isinstance(index, tuple) else (index,)
        status = self.status.expand(batch)[index]

        def pick(tensor: Tensor, own: int) -> Tensor:
            return tensor.expand(*batch, *tensor.shape[-own:])[(*index, *[slice(None)] * own)]

        return self._with(pick(self.mean, ndim), pick(self._spread.matrix, 2), status)

    def __repr__(self) -> str:
        name = "scale_tril" if self._has_root else "covariance"
        return f"Belief(mean={self.mean}, {name}={self._spread.matrix})"

    def __reduce__(self) -> tuple[Any, ...]:
        tensors = (self.mean, self._spread.matrix, self._status)
        return _unflatten, (tensors, _Kind(self._has_root, self.manifold))

    @property
    def _has_root(self) -> bool:
        return isinstance(self._spread, Root)

    @property
    def _point_ndim(self) -> int:
        if self.manifold is not None:
            return point_ndim(self.manifold)
        # A point has at least `dim` numbers. Else only a batch of covariances can reveal a matrix.
        *batch, dim = self._spread.matrix.shape[:-1]
        shape = self.mean.shape
        is_matrix = len(shape) > 1 and shape[-1] < dim
        if batch and list(shape[:-2]) == batch:
            is_matrix = shape[-1] != dim or shape[-2] == dim
        return 2 if is_matrix else 1

    def _space(self) -> Manifold:
        dim = self._spread.matrix.shape[-1]
        if self.manifold is None and self.mean.shape[-self._point_ndim :] != (dim,):
            raise ValueError(
                f"a mean {tuple(self.mean.shape)} with a {dim}×{dim} covariance is not Euclidean; "
                "say where it lies with Belief(..., manifold=...)"
            )
        space, _ = space_of(self.manifold or Euclidean(dim), self.mean, "mean")
        check_covariance_shape(space.dim, self._spread.matrix, "covariance")
        return space

    def _as(self, form: type[Spread]) -> Spread:
        """The covariance in the given form."""
        spread = self._spread
        if self._has_root:
            return spread if form is Root else Spread(spread.covariance())
        matrix = spread.matrix
        return form.of_covariance(matrix if self._symmetric else (matrix + matrix.mT) / 2)

    def _with(self, mean: Tensor, matrix: Tensor, status: Tensor | None) -> "Belief":
        belief = Belief._of(mean, type(self._spread)(matrix), status, self.manifold)
        belief._symmetric = self._symmetric
        return belief


def gaussian_log_density(distance: Tensor, log_determinant: Tensor, count: Tensor | int) -> Tensor:
    """From the squared Mahalanobis `distance` in `count` dimensions."""
    return -0.5 * (distance + log_determinant + count * math.log(2 * math.pi))


@dataclass(frozen=True)
class _Kind:
    """A belief but for its tensors. An exported cell takes one with or without a manifold."""

    has_root: bool
    manifold: geoopt.Manifold | None = field(default=None, compare=False)


def _flatten(belief: Belief) -> tuple[list[Tensor], _Kind]:
    matrix, status = belief._spread.matrix, belief._status
    if status is None:
        status = torch.zeros_like(matrix[..., 0, 0], dtype=STATUS_DTYPE)
    return [belief.mean, matrix, status], _Kind(belief._has_root, belief.manifold)


def _flatten_with_keys(belief: Belief) -> tuple[list[tuple[Any, Tensor]], Any]:
    tensors, context = _flatten(belief)
    names = ("mean", "scale_tril" if belief._has_root else "covariance", "status")
    return list(zip(map(pytree.GetAttrKey, names), tensors, strict=True)), context


def _unflatten(tensors: Any, kind: _Kind) -> Belief:
    mean, matrix, status = tensors
    belief = Belief._of(mean, (Root if kind.has_root else Spread)(matrix), status, kind.manifold)
    belief._symmetric = False
    return belief


# This lets a belief pass in and out of torch.func.vmap, torch.func.grad and torch.export.
pytree.register_pytree_node(
    Belief,
    _flatten,
    _unflatten,
    serialized_type_name="torch_riukf.Belief",
    to_dumpable_context=lambda kind: kind.has_root,
    from_dumpable_context=_Kind,
    flatten_with_keys_fn=_flatten_with_keys,
)
