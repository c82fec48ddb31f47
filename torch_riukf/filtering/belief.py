"""The belief: a filter's Gaussian estimate of its state, and the internal access to its parts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_riukf._core.devices import cached_to_like
from torch_riukf._core.products import matvec
from torch_riukf._core.tensor import may_read, runs_directly
from torch_riukf._core.torch_internals import pytree
from torch_riukf._core.tree import map_tensors
from torch_riukf._moved import keep_old_names
from torch_riukf.filtering.algorithm.estimate import Estimate, gaussian_log_density
from torch_riukf.filtering.algorithm.joint import Joint
from torch_riukf.filtering.lost_writes import WriteWatch
from torch_riukf.filtering.status import STATUS_DTYPE
from torch_riukf.filtering.validation import shapes
from torch_riukf.manifolds import Euclidean, Manifold
from torch_riukf.manifolds.from_geoopt.adapt import point_ndim
from torch_riukf.unscented import checks
from torch_riukf.unscented.checks import as_float, as_manifold_and_points, check_covariance_shape
from torch_riukf.unscented.covariance_forms import Covariance, DenseCovariance, SqrtCovariance
from torch_riukf.unscented.linalg import orthogonalize

# Why a write into a part of a belief is lost, and what to do instead.
_COMPUTED = (
    "it is computed on each access. To change the belief, build a new one, such as "
    "Belief(belief.mean, new_covariance)"
)
_MIXED = (
    "an IMMCell goes on from the belief's modes. Write into belief.modes, or build a new Belief, "
    "which starts all modes from it"
)
_REUSED = (
    "with redraw=False the correction reuses the sigma points of the prediction. Build a new "
    "belief, such as Belief(belief.mean, new_covariance)"
)
_NO_STATUS = "this belief holds none. Build one with Belief(..., status=)"
_PROBABILITIES = (
    "they are computed on each access. To start from other probabilities, give them to the IMMCell "
    "as probabilities=, and pass it a new Belief"
)


class Modes(NamedTuple):
    """The belief of each mode of an `IMMCell`. The tensors lead with `(*batch, modes)`."""

    log_probabilities: Tensor
    mean: Tensor
    matrix: Tensor  # the covariance or its factor
    memory: Tensor | None = None


class Belief:
    """A point and its uncertainty.

    Args:
        mean: `(*batch, *point_shape)`.
        covariance: `(*batch, dim, dim)`, in the orthonormal tangent coordinates at the mean.
        scale_tril: its lower Cholesky factor, in place of `covariance`. The belief keeps the
            factor, and a cell then runs in square-root form.
        manifold: where the mean lies, for `sample` and `log_prob`. A belief that comes from a
            filter knows it; without one, a mean of size `dim` is taken as Euclidean.
        status: `(*batch,)` bits of `Status`: all the problems in the steps up to this belief.
        memory: `(*batch, k)`, the recurrent state of a cell that has `memory=`.

    A write into a tensor that the belief holds, such as its mean, changes the belief. After a write
    into one that it computes, such as `std`, the next use of the belief raises a `RuntimeError`.
    """

    __slots__ = (
        *("_covariance", "_is_checked", "_modes", "_sigma_points", "_status"),
        *("_mean", "_memory", "_watch", "manifold"),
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
        self._mean = as_float(mean, "mean")
        self.manifold = manifold
        self._memory = None if memory is None else as_float(memory, "memory")
        if self._memory is not None and not self._memory.ndim:
            raise ValueError("memory must be (..., k), with one vector for each filter; got ()")
        self._covariance: Covariance = (DenseCovariance if scale_tril is None else SqrtCovariance)(
            matrix
        )
        self._status = status
        self._is_checked = False  # whether the filter made it, so that it is symmetric
        self._sigma_points: Joint | None = None  # of its prediction, kept if redraw=False
        self._modes: Modes | None = None
        self._watch: WriteWatch | None = None

    @property
    def mean(self) -> Tensor:
        """`(*batch, *point_shape)`."""
        if self._modes is None:
            return self._mean
        return self._watched("mean", self._mean.clone(), _MIXED)

    @mean.setter
    def mean(self, mean: Tensor) -> None:
        self._check_assignable("mean")
        self._mean = mean

    @property
    def memory(self) -> Tensor | None:
        """`(*batch, k)`, if the cell has `memory=`."""
        if self._modes is None or self._memory is None:
            return self._memory
        return self._watched("memory", self._memory.clone(), _MIXED)

    @memory.setter
    def memory(self, memory: Tensor | None) -> None:
        self._check_assignable("memory")
        self._memory = memory

    @property
    def covariance(self) -> Tensor:
        """`(*batch, dim, dim)`."""
        return self._spread("covariance", self._covariance.dense())

    @property
    def has_scale_tril(self) -> bool:
        """Whether the belief holds the Cholesky factor, and not the covariance."""
        return isinstance(self._covariance, SqrtCovariance)

    @property
    def scale_tril(self) -> Tensor:
        """The lower Cholesky factor of the covariance, `(*batch, dim, dim)`."""
        return self._spread("scale_tril", self._factor())

    @property
    def std(self) -> Tensor:
        """The standard deviation along each tangent coordinate, `(*batch, dim)`."""
        return self._spread("std", self._covariance.std())

    @property
    def status(self) -> Tensor:
        """`(*batch,)` bits of `Status`."""
        if self._status is None:
            zeros = self._mean.new_zeros(self.batch_shape, dtype=STATUS_DTYPE)
            return self._watched("status", zeros, _NO_STATUS)
        return self._status

    @property
    def mode_probabilities(self) -> Tensor | None:
        """`(*batch, modes)`, if an `IMMCell` made this belief."""
        if self._modes is None:
            return None
        probabilities = self._modes.log_probabilities.exp()
        return self._watched("mode_probabilities", probabilities, _PROBABILITIES)

    @property
    def modes(self) -> "Belief | None":
        """The belief of each mode, with the batch `(*batch, modes)`, if an `IMMCell` made this."""
        return self._modes and self._as_part(self._rebuild(None, *self._modes[1:], None))

    @property
    def batch_shape(self) -> torch.Size:
        """The sizes of the batch axes."""
        leading = self._mean.shape[: self._mean.ndim - self._point_ndim]
        memory_batch = () if self._memory is None else self._memory.shape[:-1]
        return torch.broadcast_shapes(leading, self._covariance.matrix.shape[:-2], memory_batch)

    @staticmethod
    def cat(beliefs: Sequence["Belief"], dim: int = 0) -> "Belief":
        """Join beliefs along the batch axis `dim`, as `torch.cat` joins tensors.

        The result holds a Cholesky factor if any of them does. Where some have the modes of an
        `IMMCell`, the others get probabilities of 0, and start as new beliefs do at the next step.
        """
        from torch_riukf.filtering.concatenation import concatenate

        return concatenate(beliefs, dim)

    def sample(
        self, sample_shape: int | tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw points mean ⊕ c with c ~ N(0, covariance), `(*sample_shape, *batch, *point_shape)`.

        Gradients reach the mean and the covariance.
        """
        space, lower = self._space(), self._factor().to(self._mean)
        leading = (sample_shape,) if isinstance(sample_shape, int) else sample_shape
        normal = lower.new_empty(*leading, *self.batch_shape, space.dim)
        return space.plus(self._mean, matvec(lower, normal.normal_(generator=generator)))

    def log_prob(self, x: Tensor) -> Tensor:
        """Compute the Gaussian log-density of x ⊖ mean, over the directions that have variance."""
        space, x = as_manifold_and_points(self._space(), x, "x")
        error = space.minus(x, self._mean)
        factor = orthogonalize(self._factor().to(error), space.dim)[0]
        count = (~factor.empty).sum(-1).to(error.dtype)
        return gaussian_log_density(factor.squared_distance(error), factor.log_determinant(), count)

    def detach(self) -> "Belief":
        """Return the same belief, detached from the autograd graph."""
        return self._rebuild(self._status, *map_tensors(Tensor.detach, self._float_tensors))

    def to(self, *args: Any, **kwargs: Any) -> "Belief":
        """Move the belief to another device or dtype. The arguments are those of `Tensor.to`."""
        floats = map_tensors(lambda tensor: tensor.to(*args, **kwargs), self._float_tensors)
        status = None if self._status is None else self._status.to(floats[0].device)
        return self._rebuild(status, *floats)

    def __getitem__(self, index: Any) -> "Belief":
        """Select the beliefs at `index`, which applies to the batch axes only."""
        batch, ndim = self.batch_shape, self._point_ndim
        index = index if isinstance(index, tuple) else (index,)
        status = status_of(self, batch, self._mean)[index]

        def pick(tensor: Tensor, own_ndim: int) -> Tensor:
            return tensor.expand(*batch, *tensor.shape[-own_ndim:])[
                (*index, *[slice(None)] * own_ndim)
            ]

        memory = None if self._memory is None else pick(self._memory, 1)
        modes = map_tensors(lambda t: pick(t, t.ndim - len(batch)), self._modes)
        matrix = pick(self._covariance.matrix, 2)
        return self._as_part(self._rebuild(status, pick(self._mean, ndim), matrix, memory, modes))

    def __repr__(self) -> str:
        name = "scale_tril" if self.has_scale_tril else "covariance"
        memory = "" if self._memory is None else f", memory={self._memory}"
        return f"Belief(mean={self._mean}, {name}={self._covariance.matrix}{memory})"

    def __reduce__(self) -> tuple[Any, ...]:
        tensors, context = _flatten(self)
        return _unflatten, ((*tensors[:2], self._status, *tensors[3:]), context)

    @property
    def _float_tensors(self) -> tuple[Tensor, Tensor, Tensor | None, Modes | None]:
        return self._mean, self._covariance.matrix, self._memory, self._modes

    @property
    def _point_ndim(self) -> int:
        """The number of axes of one point. Without a manifold it is inferred from the shapes."""
        if self.manifold is not None:
            return point_ndim(self.manifold)
        # A point has at least `dim` numbers. Otherwise only the batch axes can reveal a matrix.
        *batch, dim = self._covariance.matrix.shape[:-1]
        shape = self._mean.shape
        is_matrix = len(shape) > 1 and shape[-1] < dim
        if batch and list(shape[:-2]) == batch:
            is_matrix = shape[-1] != dim or shape[-2] == dim
        return 2 if is_matrix else 1

    def _factor(self) -> Tensor:
        return estimate_of(self, SqrtCovariance).covariance.matrix

    def _spread(self, name: str, tensor: Tensor) -> Tensor:
        """Hand out a form of the covariance, and watch it unless a step would see a write."""
        is_held = tensor is self._covariance.matrix
        if self._modes is None and self._sigma_points is None:
            return tensor if is_held else self._watched(name, tensor, _COMPUTED)
        reason = _REUSED if self._modes is None else _MIXED
        return self._watched(name, tensor.clone() if is_held else tensor, reason)

    def _watched(self, name: str, tensor: Tensor, reason: str) -> Tensor:
        """Hand out a new `tensor`, so that the belief's next use raises if it is written into."""
        if not runs_directly():
            return tensor
        check_writes(self)
        self._watch = self._watch or WriteWatch()
        return self._watch.add(
            tensor,
            f"an earlier write into the belief's {name} was lost: {reason}. To change only your "
            "own copy, call .clone() first",
        )

    def _as_part(self, part: "Belief") -> "Belief":
        """Share the watch with a `part` of this belief, which may be gone right after a write."""
        if runs_directly():
            part._watch = self._watch = self._watch or WriteWatch()
        return part

    def _check_assignable(self, name: str) -> None:
        if self._modes is not None:
            raise RuntimeError(f"cannot set the belief's {name}: {_MIXED}")

    def _space(self) -> Manifold:
        """Return the belief's manifold, Euclidean by default, and check that the shapes fit it."""
        dim = self._covariance.matrix.shape[-1]
        if self.manifold is None and self._mean.shape[-self._point_ndim :] != (dim,):
            raise ValueError(
                f"a mean {tuple(self._mean.shape)} with a {dim}×{dim} covariance is not Euclidean; "
                "say where it lies with Belief(..., manifold=...)"
            )
        space, _ = as_manifold_and_points(self.manifold or Euclidean(dim), self._mean, "mean")
        check_covariance_shape(space.dim, self._covariance.matrix, "covariance")
        return space

    def _rebuild(
        self, status: Any, mean: Tensor, matrix: Tensor, memory: Any, modes: Any
    ) -> "Belief":
        """Build a belief from new tensors, with this one's manifold and covariance form."""
        check_writes(self)
        covariance = type(self._covariance)(matrix)
        return belief_from_parts(
            mean, covariance, status, self.manifold, memory, modes, self._is_checked
        )


def belief_from_parts(
    mean: Tensor,
    covariance: Covariance,
    status: Tensor | None,
    manifold: geoopt.Manifold | None,
    memory: Tensor | None = None,
    modes: Modes | None = None,
    is_checked: bool = True,
) -> Belief:
    """Build a belief without the checks of `Belief.__init__`."""
    belief = Belief.__new__(Belief)
    belief._mean, belief._covariance, belief._status = mean, covariance, status
    belief.manifold, belief._memory, belief._modes = manifold, memory, modes
    belief._is_checked, belief._sigma_points, belief._watch = is_checked, None, None
    return belief


def check_writes(belief: Belief) -> None:
    """Raise a `RuntimeError` if a write into a tensor from `belief` has been lost."""
    if not torch.compiler.is_compiling() and belief._watch is not None:
        belief._watch.check()


def estimate_of(belief: Belief, form: type[Covariance], like: Tensor | None = None) -> Estimate:
    """Convert a belief to an `Estimate` in `form`, with the dtype and device of `like`."""
    check_writes(belief)
    mean, matrix = belief._mean, belief._covariance.matrix
    if like is not None:
        mean, matrix = cached_to_like(mean, like), cached_to_like(matrix, like)
    if belief.has_scale_tril:
        root = SqrtCovariance(matrix)
        return Estimate(mean, root if form is SqrtCovariance else form.of_dense(root.dense()))
    return Estimate(mean, form.of_dense(matrix if belief._is_checked else (matrix + matrix.mT) / 2))


def modes_of(belief: Belief, form: type[Covariance], like: Tensor) -> Modes | None:
    """Convert the belief's modes, if it has any, as `estimate_of` converts the belief."""
    if (modes := belief._modes) is None or (each := belief.modes) is None:
        return None
    modes = modes._replace(matrix=estimate_of(each, form, like).covariance.matrix)
    return map_tensors(lambda tensor: tensor.to(like), modes)


def status_of(belief: Belief, batch: shapes.Shape, like: Tensor) -> Tensor:
    """Return the belief's status bits, broadcast to `batch` and on the device of `like`."""
    if belief._status is None:
        return like.new_zeros(batch, dtype=STATUS_DTYPE)
    return shapes.expand(belief._status.to(like.device), batch, 0)


def belief_batch_shape(belief: Belief, space: Manifold) -> shapes.Shape:
    """Check the shapes of a belief on `space`, and return its batch axes."""
    matrix, name = belief._covariance.matrix, "the belief's covariance"
    check_covariance_shape(space.dim, matrix, name)
    batch = shapes.broadcast(
        tuple(belief._mean.shape[: -space.ndim]), tuple(matrix.shape[:-2]), name
    )
    if belief._memory is None:
        return batch
    return shapes.broadcast(batch, tuple(belief._memory.shape[:-1]), "the belief's memory")


def check_belief_values(belief: Belief, space: Manifold) -> None:
    """Raise an error if the belief's mean is off the manifold, or its covariance is not valid."""
    checks.check_on_manifold(space, belief._mean, "the belief's mean")
    matrix = belief._covariance.matrix
    if not belief.has_scale_tril:
        # If the filter made the covariance, the status already records any problem with it.
        if not belief._is_checked:
            checks.check_covariance(matrix, "the belief's covariance")
    elif may_read(matrix) and bool((matrix.triu(1).abs() > 0).any()):
        raise ValueError(f"scale_tril must be lower triangular, got {matrix}")


def holds(belief: Belief, mean: Tensor, matrix: Tensor, memory: Any, modes: Any) -> bool:
    """Whether the belief still consists of these very tensors."""
    check_writes(belief)
    is_same = belief.mean is mean and belief._covariance.matrix is matrix
    return is_same and belief.memory is memory and belief._modes is modes


def attach_sigma_points(belief: Belief, joint: Joint | None) -> Belief:
    """Store a prediction's sigma points on `belief`, for a correction with `redraw=False`."""
    belief._sigma_points = joint
    return belief


def attached_sigma_points(belief: Belief) -> Joint | None:
    return belief._sigma_points


@dataclass(frozen=True)
class _PytreeContext:
    """What a flattened belief holds besides its tensors.

    The manifold is not compared, so an exported cell takes a belief with or without one.
    """

    has_root: bool
    manifold: geoopt.Manifold | None = field(default=None, compare=False)


def _flatten(belief: Belief) -> tuple[list[Tensor], _PytreeContext]:
    """Split a belief into its tensors and the rest, for pytrees and for pickling."""
    check_writes(belief)
    matrix, status = belief._covariance.matrix, belief._status
    if status is None:
        status = torch.zeros_like(matrix[..., 0, 0], dtype=STATUS_DTYPE)
    rest = [tensor for tensor in (belief._memory, *(belief._modes or ())) if tensor is not None]
    context = _PytreeContext(belief.has_scale_tril, belief.manifold)
    return [belief._mean, matrix, status, *rest], context


def _flatten_with_keys(belief: Belief) -> tuple[list[tuple[Any, Tensor]], Any]:
    tensors, context = _flatten(belief)
    names = ["mean", "scale_tril" if belief.has_scale_tril else "covariance", "status"]
    names += ["memory"] * (belief._memory is not None) + [f"mode_{n}" for n in Modes._fields]
    return list(zip(map(pytree.GetAttrKey, names), tensors, strict=False)), context


def _unflatten(tensors: Any, context: _PytreeContext) -> Belief:
    """Rebuild a belief from the results of `_flatten`. Pickles name this function."""
    mean, matrix, status, *rest = tensors
    memory = rest.pop(0) if len(rest) in (1, 5) else None  # the modes are 3 tensors, or 4 with it
    modes = Modes(*rest) if rest else None
    covariance = (SqrtCovariance if context.has_root else DenseCovariance)(matrix)
    return belief_from_parts(mean, covariance, status, context.manifold, memory, modes, False)


# This lets a belief pass in and out of torch.func.vmap, torch.func.grad and torch.export.
pytree.register_pytree_node(
    Belief,
    _flatten,
    _unflatten,
    serialized_type_name="torch_riukf.Belief",
    to_dumpable_context=lambda context: context.has_root,
    from_dumpable_context=_PytreeContext,
    flatten_with_keys_fn=_flatten_with_keys,
)


keep_old_names(__name__)
