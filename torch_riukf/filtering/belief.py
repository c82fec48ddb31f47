"""What a filter knows about its state."""

from dataclasses import dataclass, field
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_riukf._core.tensor import matvec, runs_directly
from torch_riukf._core.torch_internals import pytree
from torch_riukf._core.tree import map_tensors
from torch_riukf.filtering.algorithm.gating import gaussian_log_density
from torch_riukf.filtering.algorithm.joint import Joint
from torch_riukf.filtering.algorithm.system import Estimate, Modes
from torch_riukf.filtering.status import STATUS_DTYPE
from torch_riukf.filtering.validation import shapes
from torch_riukf.manifolds import Euclidean, Manifold
from torch_riukf.manifolds.from_geoopt.adapt import point_ndim
from torch_riukf.unscented import checks
from torch_riukf.unscented.checks import as_float, check_covariance_shape, space_of
from torch_riukf.unscented.forms import Covariance, DenseCovariance, SqrtCovariance
from torch_riukf.unscented.linalg import orthogonalize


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
        memory: `(*batch, k)`, the recurrent state of a cell that has `memory=`.
    """

    __slots__ = (
        *("_covariance", "_is_checked", "_modes", "_points", "_status"),
        *("manifold", "mean", "memory"),
    )

    def __init__(
        self,
        mean: Tensor,
        covariance: Tensor | None = None,
        *,
        scale_tril: Tensor | None = None,
        manifold: geoopt.Manifold | None = None,
        status: Tensor | None = None,
        memory: Tensor | None = None,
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
        self.memory = None if memory is None else as_float(memory, "memory")
        if self.memory is not None and not self.memory.ndim:
            raise ValueError("memory must be (..., k), with one vector for each filter; got ()")
        self._covariance: Covariance = (DenseCovariance if scale_tril is None else SqrtCovariance)(
            matrix
        )
        self._status = status
        self._is_checked = False  # whether the filter made it, so that it is symmetric
        self._points: Joint | None = None  # of its prediction, for a cell with redraw=False
        self._modes: Modes | None = None

    @property
    def covariance(self) -> Tensor:
        """`(*batch, dim, dim)`."""
        return self._covariance.dense()

    @property
    def has_scale_tril(self) -> bool:
        """Whether the belief holds the Cholesky factor, and not the covariance."""
        return isinstance(self._covariance, SqrtCovariance)

    @property
    def scale_tril(self) -> Tensor:
        """The lower Cholesky factor of the covariance, `(*batch, dim, dim)`."""
        return estimate_of(self, SqrtCovariance).covariance.matrix

    @property
    def std(self) -> Tensor:
        """The standard deviation along each tangent coordinate, `(*batch, dim)`."""
        return self._covariance.std()

    @property
    def status(self) -> Tensor:
        """`(*batch,)` bits of `Status`."""
        if self._status is None:
            return self.mean.new_zeros(self.batch_shape, dtype=STATUS_DTYPE)
        return self._status

    @property
    def mode_probabilities(self) -> Tensor | None:
        """`(*batch, modes)`, if an `IMMCell` made this belief."""
        return self._modes and self._modes.log_probabilities.exp()

    @property
    def modes(self) -> "Belief | None":
        """The belief of each mode, with the batch `(*batch, modes)`, if an `IMMCell` made this."""
        return self._modes and self._with(None, *self._modes[1:], None)

    @property
    def batch_shape(self) -> torch.Size:
        """The sizes of the batch axes."""
        leading = self.mean.shape[: self.mean.ndim - self._point_ndim]
        remembered = () if self.memory is None else self.memory.shape[:-1]
        return torch.broadcast_shapes(leading, self._covariance.matrix.shape[:-2], remembered)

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
        count = (~factor.empty).sum(-1).to(error.dtype)
        return gaussian_log_density(factor.squared_distance(error), factor.log_determinant(), count)

    def detach(self) -> "Belief":
        """The same belief, cut off from the graph that made it."""
        return self._with(self._status, *map_tensors(Tensor.detach, self._floats))

    def to(self, *args: Any, **kwargs: Any) -> "Belief":
        """The belief on another device or in another dtype, as `Tensor.to` takes them."""
        floats = map_tensors(lambda tensor: tensor.to(*args, **kwargs), self._floats)
        status = None if self._status is None else self._status.to(floats[0].device)
        return self._with(status, *floats)

    def __getitem__(self, index: Any) -> "Belief":
        """The beliefs at `index`, which reaches the batch axes only."""
        batch, ndim = self.batch_shape, self._point_ndim
        index = index if isinstance(index, tuple) else (index,)
        status = self.status.expand(batch)[index]

        def pick(tensor: Tensor, own: int) -> Tensor:
            return tensor.expand(*batch, *tensor.shape[-own:])[(*index, *[slice(None)] * own)]

        memory = None if self.memory is None else pick(self.memory, 1)
        modes = map_tensors(lambda t: pick(t, t.ndim - len(batch)), self._modes)
        matrix = pick(self._covariance.matrix, 2)
        return self._with(status, pick(self.mean, ndim), matrix, memory, modes)

    def __repr__(self) -> str:
        name = "scale_tril" if self.has_scale_tril else "covariance"
        memory = "" if self.memory is None else f", memory={self.memory}"
        return f"Belief(mean={self.mean}, {name}={self._covariance.matrix}{memory})"

    def __reduce__(self) -> tuple[Any, ...]:
        tensors, kind = _flatten(self)
        return _unflatten, ((*tensors[:2], self._status, *tensors[3:]), kind)

    @property
    def _floats(self) -> tuple[Tensor, Tensor, Tensor | None, Modes | None]:
        return self.mean, self._covariance.matrix, self.memory, self._modes

    @property
    def _point_ndim(self) -> int:
        if self.manifold is not None:
            return point_ndim(self.manifold)
        # A point has at least `dim` numbers. Else only a batch of covariances can reveal a matrix.
        *batch, dim = self._covariance.matrix.shape[:-1]
        shape = self.mean.shape
        is_matrix = len(shape) > 1 and shape[-1] < dim
        if batch and list(shape[:-2]) == batch:
            is_matrix = shape[-1] != dim or shape[-2] == dim
        return 2 if is_matrix else 1

    def _space(self) -> Manifold:
        dim = self._covariance.matrix.shape[-1]
        if self.manifold is None and self.mean.shape[-self._point_ndim :] != (dim,):
            raise ValueError(
                f"a mean {tuple(self.mean.shape)} with a {dim}×{dim} covariance is not Euclidean; "
                "say where it lies with Belief(..., manifold=...)"
            )
        space, _ = space_of(self.manifold or Euclidean(dim), self.mean, "mean")
        check_covariance_shape(space.dim, self._covariance.matrix, "covariance")
        return space

    def _with(self, status: Any, mean: Tensor, matrix: Tensor, memory: Any, modes: Any) -> "Belief":
        covariance = type(self._covariance)(matrix)
        return made_belief(mean, covariance, status, self.manifold, memory, modes, self._is_checked)


def made_belief(
    mean: Tensor,
    covariance: Covariance,
    status: Tensor | None,
    manifold: geoopt.Manifold | None,
    memory: Tensor | None = None,
    modes: Modes | None = None,
    is_checked: bool = True,
) -> Belief:
    """A belief from parts that need no checks."""
    belief = Belief.__new__(Belief)
    belief.mean, belief._covariance, belief._status = mean, covariance, status
    belief.manifold, belief.memory, belief._modes = manifold, memory, modes
    belief._is_checked, belief._points = is_checked, None
    return belief


def estimate_of(belief: Belief, form: type[Covariance], like: Tensor | None = None) -> Estimate:
    """The belief with its covariance in the given form, and the dtype and device of `like`."""
    mean, matrix = belief.mean, belief._covariance.matrix
    if like is not None:
        mean, matrix = mean.to(like), matrix.to(like)
    if belief.has_scale_tril:
        root = SqrtCovariance(matrix)
        return Estimate(mean, root if form is SqrtCovariance else form.of_dense(root.dense()))
    return Estimate(mean, form.of_dense(matrix if belief._is_checked else (matrix + matrix.mT) / 2))


def modes_of(belief: Belief, form: type[Covariance], like: Tensor) -> Modes | None:
    """The same for its modes, if it has any."""
    if (modes := belief._modes) is None or (each := belief.modes) is None:
        return None
    modes = modes._replace(matrix=estimate_of(each, form, like).covariance.matrix)
    return map_tensors(lambda tensor: tensor.to(like), modes)


def status_of(belief: Belief, batch: shapes.Shape, like: Tensor) -> Tensor:
    if belief._status is None:
        return like.new_zeros(batch, dtype=STATUS_DTYPE)
    return shapes.expand(belief._status.to(like.device), batch, 0)


def batch_of(belief: Belief, space: Manifold) -> shapes.Shape:
    """The batch axes of a belief on `space`, once its shapes are checked."""
    matrix, name = belief._covariance.matrix, "the belief's covariance"
    check_covariance_shape(space.dim, matrix, name)
    batch = shapes.broadcast(
        tuple(belief.mean.shape[: -space.ndim]), tuple(matrix.shape[:-2]), name
    )
    if belief.memory is None:
        return batch
    return shapes.broadcast(batch, tuple(belief.memory.shape[:-1]), "the belief's memory")


def check_values(belief: Belief, space: Manifold) -> None:
    """Refuse a belief whose values cannot be right."""
    checks.check_on_manifold(space, belief.mean, "the belief's mean")
    matrix = belief._covariance.matrix
    if not belief.has_scale_tril:
        # The filter has flagged whatever was wrong with a covariance of its own making.
        if not belief._is_checked:
            checks.check_covariance(matrix, "the belief's covariance")
    elif runs_directly() and bool((matrix.triu(1).abs() > 0).any()):
        raise ValueError(f"scale_tril must be lower triangular, got {matrix}")


def lend_points(belief: Belief, joint: Joint | None) -> Belief:
    belief._points = joint
    return belief


def lent_points(belief: Belief) -> Joint | None:
    return belief._points


@dataclass(frozen=True)
class _Kind:
    """A belief but for its tensors. An exported cell takes one with or without a manifold."""

    has_root: bool
    manifold: geoopt.Manifold | None = field(default=None, compare=False)


def _flatten(belief: Belief) -> tuple[list[Tensor], _Kind]:
    matrix, status = belief._covariance.matrix, belief._status
    if status is None:
        status = torch.zeros_like(matrix[..., 0, 0], dtype=STATUS_DTYPE)
    rest = [tensor for tensor in (belief.memory, *(belief._modes or ())) if tensor is not None]
    return [belief.mean, matrix, status, *rest], _Kind(belief.has_scale_tril, belief.manifold)


def _flatten_with_keys(belief: Belief) -> tuple[list[tuple[Any, Tensor]], Any]:
    tensors, context = _flatten(belief)
    names = ["mean", "scale_tril" if belief.has_scale_tril else "covariance", "status"]
    names += ["memory"] * (belief.memory is not None) + [f"mode_{n}" for n in Modes._fields]
    return list(zip(map(pytree.GetAttrKey, names), tensors, strict=False)), context


def _unflatten(tensors: Any, kind: _Kind) -> Belief:
    mean, matrix, status, *rest = tensors
    memory = rest.pop(0) if len(rest) in (1, 5) else None  # the modes are three, or four with it
    modes = Modes(*rest) if rest else None
    covariance = (SqrtCovariance if kind.has_root else DenseCovariance)(matrix)
    return made_belief(mean, covariance, status, kind.manifold, memory, modes, False)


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
