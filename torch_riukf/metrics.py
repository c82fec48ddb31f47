"""Metrics of an estimate's accuracy, and of the consistency of its covariance.

An `estimate` is a `Track`, a `Belief` or, where no covariance is needed, a tensor of points.
`truth` has the same leading axes, where a size of 1 broadcasts, or is one point. NaN in it means
"not known", by the rule for measurements: per component in a Euclidean space, per factor in a
product, otherwise the whole point. An estimate that is not finite scores infinity, so a filter
that failed never drops out of an average. Gradients reach the means and the covariances.

`part` picks tangent coordinates: a factor of a `Product` by name, an index, a slice, or a list of
these. On SE(2), SE(3) and SE₂(3) the coordinates are a twist; for the straight distance between
positions, score the positions themselves on `Euclidean`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import geoopt
import torch
from scipy.special import chdtri
from torch import Tensor

from torch_riukf._core.products import matvec
from torch_riukf._core.tensor import as_tensor, choose, eye, pad_right
from torch_riukf.filtering.algorithm.correction import Innovation
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.track import Track
from torch_riukf.manifolds import SE2, SE3, SE23, Manifold, Product
from torch_riukf.unscented.checks import (
    as_manifold_and_points,
    check_covariance_shape,
    check_on_manifold,
)
from torch_riukf.unscented.linalg import diagonal, factorize

__all__ = ["chi2_bounds", "error", "nees", "nis", "relative_pose_error", "rmse"]

Part: TypeAlias = str | int | slice | Sequence[str | int | slice] | None


def error(
    manifold: geoopt.Manifold, estimate: Track | Belief | Tensor, truth: Tensor, part: Part = None
) -> Tensor:
    """Compute truth ⊖ estimate, `(..., dim)`, in the coordinates of the covariance.

    It is NaN where the truth is not known.
    """
    comparison = compare_with_truth(manifold, estimate, truth, part)
    errors = torch.where(comparison.failed[..., None], torch.inf, comparison.error)
    return torch.where(comparison.known, errors, torch.nan)


def rmse(
    manifold: geoopt.Manifold,
    estimate: Track | Belief | Tensor,
    truth: Tensor,
    part: Part = None,
    *,
    dim: int | tuple[int, ...] | None = None,
    mask: Tensor | None = None,
) -> Tensor:
    """Compute the root of the mean squared geodesic distance from the truth.

    Args:
        dim: the leading axes to average over, by default all. For `(T, runs)`, 0 gives a figure
            for each run and 1 a curve over time.
        mask: booleans on the leading axes; only the samples where it is true count.

    Each coordinate is averaged over the samples where it is known. With none, the result is NaN.
    """
    comparison = compare_with_truth(manifold, estimate, truth, part)
    known, leading = comparison.known, comparison.failed.shape
    if mask is not None:
        mask = as_tensor(mask, "mask").to(known.device)
        if mask.dtype != torch.bool:
            raise ValueError(f"mask must hold booleans, got {mask.dtype}")
        _check_leading_axes(mask.shape, leading, "mask")
        known = known & mask[..., None]
    axes = range(len(leading)) if dim is None else (dim,) if isinstance(dim, int) else dim
    if not all(-len(leading) <= axis < len(leading) for axis in axes):
        raise ValueError(f"dim must be among the leading axes {tuple(leading)}, got {dim}")

    def total(values: Tensor) -> Tensor:
        return values.sum([axis % len(leading) for axis in axes]) if axes else values

    counts = total(known)
    variances = total(torch.where(known, comparison.error, 0).square()) / counts.clamp_min(1)
    square = variances.sum(-1)
    # The root has no gradient at zero.
    root = square.masked_fill(square == 0, 1).sqrt().masked_fill(square == 0, 0)
    root = root.masked_fill((counts == 0).any(-1), torch.nan)
    return root.masked_fill(total(known & comparison.failed[..., None]).any(-1).bool(), torch.inf)


def relative_pose_error(
    manifold: geoopt.Manifold,
    estimate: Track | Belief | Tensor,
    truth: Tensor,
    distances: Sequence[float],
) -> Tensor:
    """Compute the drift of an odometry over each stretch of the true path, as KITTI does.

    A stretch begins at each step, and ends at the first step that is more than one of the
    `distances` further along the true path. The true and the estimated displacement are compared,
    each in its own body frame at the start, so that no earlier error counts.

    Args:
        manifold: `SE2`, `SE3` or `SE23`.
        estimate: poses `(T, *batch, *point_shape)`, with time first.
        distances: in the unit of the positions.

    Returns:
        The length of the difference over the distance, `(T, *batch, len(distances))`. It is NaN
        where the first pose is not known or the path ends too soon, so average it with `nanmean`.
    """
    if not isinstance(manifold, SE2 | SE3 | SE23):
        raise ValueError(f"relative poses need SE2, SE3 or SE23, got {manifold}")
    found = compare_with_truth(manifold, estimate, truth, None)
    lengths = as_tensor(distances, "distances").to(found.mean)
    if found.mean.ndim < 2 or lengths.ndim != 1 or not bool((lengths > 0).all()):
        raise ValueError(
            f"expected poses with a time axis and a list of positive distances, got "
            f"{tuple(found.mean.shape)} and {distances}"
        )
    known, origin = found.known.all(-1), found.mean.new_zeros(2 if isinstance(manifold, SE2) else 3)
    ends = _ends_of_stretches(manifold.act(found.truth, origin).detach(), known, lengths)
    is_whole, ends = (ends < len(ends)) & known[..., None], ends.clamp_max(len(ends) - 1)

    def displacements(poses: Tensor) -> Tensor:
        places = manifold.act(poses, origin).unsqueeze(-2).expand(*ends.shape, -1)
        later = places.gather(0, ends[..., None].expand_as(places))
        return manifold.act(manifold.inverse(poses).unsqueeze(-2), later)

    errors = (displacements(found.mean) - displacements(found.truth)).norm(dim=-1) / lengths
    failed = found.failed[..., None].expand_as(ends)
    return errors.masked_fill(failed | failed.gather(0, ends), torch.inf).where(is_whole, torch.nan)


def _ends_of_stretches(places: Tensor, known: Tensor, lengths: Tensor) -> Tensor:
    """Find the first step that is each of `lengths` further along a path, or else T."""
    steps = pad_right(torch.arange(len(places), device=places.device), known.ndim)
    # An unknown place counts as the last known one, so that no stretch ends at it.
    latest = torch.where(known, steps, known.int().argmax(0)).cummax(0).values
    places = places.gather(0, latest[..., None].expand_as(places))
    path = places.diff(dim=0, prepend=places[:1]).norm(dim=-1).cumsum(0).movedim(0, -1).contiguous()
    ends = [torch.searchsorted(path, path + length, right=True) for length in lengths]
    return torch.stack(ends, -1).movedim(-2, 0)


def nees(
    manifold: geoopt.Manifold,
    estimate: Track | Belief,
    truth: Tensor,
    part: Part = None,
    *,
    per_dimension: bool = False,
) -> Tensor:
    """Compute the normalised estimation error squared eᵀP⁻¹e of each sample, `(...,)`.

    In a consistent filter its mean is the number of known coordinates, or 1 with `per_dimension`.
    It is NaN where nothing is known, so average it with `nanmean`. A direction with no variance
    does not count as long as it has no error; an error there scores infinity.
    """
    score, count = nees_and_count(manifold, estimate, truth, part)
    return _normalize_score(score, count, per_dimension)


def nis(innovation: Track | Innovation | Mapping[str, Any], *, per_dimension: bool = False) -> Any:
    """Compute the normalised innovation squared of each sample, `(...,)`, or a dict by sensor.

    It needs no truth. In a consistent filter its mean is the number of measured coordinates, or 1
    with `per_dimension`. It is NaN where nothing was measured, so average it with `nanmean`.
    Measurements that a gate rejected count too.
    """
    if isinstance(innovation, Track):
        return nis(innovation.innovation, per_dimension=per_dimension)
    if isinstance(innovation, Mapping):
        return {name: nis(each, per_dimension=per_dimension) for name, each in innovation.items()}
    if not isinstance(innovation, Innovation):
        raise ValueError(f"nis takes a Track or an Innovation, got {type(innovation).__name__}")
    score = torch.where(innovation.nis.isnan(), torch.inf, innovation.nis)
    return _normalize_score(score, innovation.measured.sum(-1), per_dimension)


def chi2_bounds(
    dof: int | Tensor, runs: int = 1, confidence: float = 0.95, *, per_dimension: bool = False
) -> tuple[Any, Any]:
    """Compute the central interval that holds a consistent NEES or NIS with this `confidence`.

    Args:
        dof: the number of coordinates. A number gives two floats, and a tensor two tensors.
        runs: how many independent scores were averaged. The NEES of one run's steps are not
            independent; their NIS are.
        per_dimension: whether the score was divided by `dof`.
    """
    if not 0 < confidence < 1:
        raise ValueError(f"confidence is a probability such as 0.95, got {confidence}")
    degrees = torch.as_tensor(dof, dtype=torch.float64, device="cpu")
    if not (runs >= 1 and bool((degrees > 0).all())):
        raise ValueError(f"dof must be above 0 and runs at least 1, got {dof} and {runs}")
    scale = runs * degrees if per_dimension else runs
    low, high = (
        torch.as_tensor(chdtri(runs * degrees.numpy(), upper_tail)) / scale
        for upper_tail in ((1 + confidence) / 2, (1 - confidence) / 2)
    )
    if isinstance(dof, Tensor):
        return low.to(dof.device), high.to(dof.device)
    return low.item(), high.item()


class TruthComparison(NamedTuple):
    """The `error` `(..., k)` of an estimate along k `coordinates`.

    The error is 0 where the truth is not `known`, or where the estimate is not finite (`failed`).
    """

    space: Manifold
    mean: Tensor
    truth: Tensor  # with the estimate where it is not known
    coordinates: list[int]
    error: Tensor
    known: Tensor
    failed: Tensor


def compare_with_truth(
    manifold: geoopt.Manifold, estimate: Any, truth: Tensor, part: Part
) -> TruthComparison:
    """Validate an estimate and the truth, and compute the error along the coordinates `part`."""
    mean = estimate.mean if isinstance(estimate, Track | Belief) else estimate
    space, mean = as_manifold_and_points(manifold, mean, "the estimate")
    _, truth = as_manifold_and_points(space, truth, "truth")
    check_on_manifold(space, truth, "truth")
    if mean.ndim > space.ndim:
        _check_leading_axes(truth.shape[: -space.ndim], mean.shape[: -space.ndim], "truth", True)
    dtype = torch.promote_types(mean.dtype, truth.dtype)
    mean, truth = torch.broadcast_tensors(mean.to(dtype), truth.to(mean.device, dtype))

    # What is not finite is replaced before any arithmetic, which keeps the gradients finite.
    failed = ~mean.isfinite().flatten(-space.ndim).all(-1)
    mean = choose(~failed, mean, space.origin_like(mean))
    truth, known = space.fill_missing(truth, mean.detach())
    errors = torch.where(known & ~failed[..., None], space.minus(truth, mean), 0)
    indices = coordinates_of(space, part)
    return TruthComparison(
        space, mean, truth, indices, errors[..., indices], known[..., indices], failed
    )


def nees_and_count(
    manifold: geoopt.Manifold, estimate: Track | Belief, truth: Tensor, part: Part
) -> tuple[Tensor, Tensor]:
    """Compute the NEES and its degrees of freedom."""
    comparison = compare_with_truth(manifold, estimate, truth, part)
    indices, known = comparison.coordinates, comparison.known
    covariance = covariance_of(comparison.space, estimate).to(comparison.error)
    covariance = covariance[..., indices, :][..., indices]
    failed = comparison.failed | ~covariance.isfinite().flatten(-2).all(-1)
    kept = known[..., :, None] & known[..., None, :] & ~failed[..., None, None]
    covariance = torch.where(kept, covariance, eye(len(indices), covariance))

    factor = factorize(covariance)
    whitened = factor.whiten(comparison.error.unsqueeze(-2)).squeeze(-2)
    count = known.sum(-1)
    if factor.empty is not None:
        rounding = torch.finfo(estimate.mean.dtype).eps ** 0.5 * diagonal(covariance).abs().sqrt()
        rounding = (
            rounding + comparison.space.resolution(comparison.mean.to(estimate.mean))[..., indices]
        )
        unexplained = (comparison.error - matvec(factor.lower, whitened)).abs() > 32 * rounding
        failed = failed | unexplained.any(-1)
        count = torch.where(failed, count, count - factor.empty.sum(-1))
    return torch.where(failed, torch.inf, whitened.square().sum(-1)), count


def covariance_of(space: Manifold, estimate: Any) -> Tensor:
    """Return the covariance of a `Track` or a `Belief`, after checking its shape."""
    if not isinstance(estimate, Track | Belief):
        raise ValueError(
            f"this needs a covariance, so give a Track or a Belief, not {type(estimate).__name__}"
        )
    covariance = estimate.covariance
    check_covariance_shape(space.dim, covariance, "the estimate's covariance")
    return covariance


def coordinates_of(space: Manifold, part: Part) -> list[int]:
    """Return the indices of the tangent coordinates that `part` names."""
    all_indices = torch.arange(space.dim)
    if part is None:
        return all_indices.tolist()
    factors = space.unpack_coordinates(all_indices) if isinstance(space, Product) else {}
    indices: list[int] = []
    for piece in [part] if isinstance(part, str | int | slice) else part:
        if isinstance(piece, str):
            if piece not in factors:
                raise ValueError(f"{space} has no factor {piece!r}; its names are {list(factors)}")
            indices += factors[piece].tolist()
        elif isinstance(piece, slice) or -space.dim <= piece < space.dim:
            indices += all_indices[piece].reshape(-1).tolist()
        else:
            raise ValueError(f"{space} has {space.dim} coordinates, got the index {piece}")
    if not indices or len(set(indices)) < len(indices):
        raise ValueError(f"part must name some coordinates, each once; {part!r} names {indices}")
    return indices


def _normalize_score(score: Tensor, count: Tensor, per_dimension: bool) -> Tensor:
    """Divide `score` by `count` if `per_dimension` is set, and give NaN where `count` is 0."""
    score = score / count.clamp_min(1) if per_dimension else score
    return torch.where(count > 0, score, torch.nan)


def _check_leading_axes(
    shape: torch.Size, leading: torch.Size, name: str, may_be_wider: bool = False
) -> None:
    """Raise a ValueError unless `shape` is empty or matches `leading` axis by axis.

    A size of 1 broadcasts. Axes are never aligned by guessing, so `(T,)` does not match
    `(T, runs)`.
    """
    fits = len(shape) == len(leading) and all(
        size in (1, wanted) or (may_be_wider and wanted == 1)
        for size, wanted in zip(shape, leading, strict=True)
    )
    if shape and not fits:
        raise ValueError(
            f"{name} must lead with the estimate's axes {tuple(leading)}, where a size of 1 "
            f"broadcasts, got {tuple(shape)}"
        )
