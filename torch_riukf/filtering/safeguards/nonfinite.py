"""Keeping NaN and infinity away from the user's model, and from the other filters of a batch.

A filter whose inputs or estimate are not finite computes on fill values, and then keeps its old
estimate. Masking only afterwards would be too late: 0·∞ would reach the gradient of shared
parameters.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.hints import atomic, may_need_gradient, user_call
from torch_riukf._core.tensor import choose, eye, full_mask, surely_all, surely_finite
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.estimate import Estimate, select_estimate
from torch_riukf.filtering.validation.inputs import Inputs, map_inputs, named_tensors
from torch_riukf.manifolds import Manifold

# A model gets this in place of a number that is not finite. 0 and 1 are too often singular.
_FILL_VALUE = 0.5


class SanitizedInputs(NamedTuple):
    """Inputs that are safe to give to a model, and the mask of filters whose inputs were finite."""

    u: Inputs
    is_valid: Tensor


class GuardedEstimate(NamedTuple):
    """An estimate that is safe to give to a model.

    A filter that is not valid ends the step with `fallback`, which is normally its old estimate.
    """

    estimate: Estimate
    fallback: Estimate
    is_valid: Tensor

    def finalize(
        self, result: Estimate, flags: status.StatusFlags, *other_results: Tensor
    ) -> tuple[Estimate, Tensor]:
        """Return `result` for the valid filters and `fallback` for the rest, and the status bits.

        `NON_FINITE` is also set where `result` or one of `other_results` is not finite.
        """
        if surely_all(self.is_valid) and surely_finite(
            result.mean, result.covariance.matrix, *other_results
        ):
            return result, status.from_flags(self.is_valid, flags)
        tensors = [result.mean, result.covariance.variance(), *other_results]
        finite = all_finite(tensors, self.is_valid.ndim)
        bits = status.from_flags(self.is_valid, [*flags, (status.NON_FINITE, ~finite)])
        estimate = select_estimate(self.is_valid, result, self.fallback)
        return estimate, bits.where(self.is_valid, status.NON_FINITE)


def sanitize_inputs(u: Inputs, estimate: Estimate) -> SanitizedInputs:
    """Replace NaN and infinity in `u`, and mark the filters that had any as not valid."""
    batch_ndim = estimate.covariance.matrix.ndim - 2
    if not any(t.is_floating_point() for t in named_tensors(u, "u").values()):
        return SanitizedInputs(u, full_mask(True, estimate.mean.shape[:batch_ndim], estimate.mean))
    # Inputs can be images. They go straight to the user's functions, and not through a kernel.
    return user_call(_sanitize, u, batch_ndim)


@atomic
def _sanitize(u: Inputs, batch_ndim: int) -> SanitizedInputs:
    floats = [t for t in named_tensors(u, "u").values() if t.is_floating_point()]
    if surely_finite(*floats):
        return SanitizedInputs(u, full_mask(True, floats[0].shape[:batch_ndim], floats[0]))
    return SanitizedInputs(map_inputs(replace_nonfinite, u), all_finite(floats, batch_ndim))


def replace_nonfinite(tensor: Tensor) -> Tensor:
    return tensor.where(tensor.isfinite(), _FILL_VALUE) if tensor.is_floating_point() else tensor


def guard_estimate(space: Manifold, estimate: Estimate, is_valid: Tensor) -> GuardedEstimate:
    """Replace the estimate of each filter that is not finite or not valid by a harmless one.

    Nothing is replaced without a backward pass, since a diverged filter then cannot affect others.
    """
    mean, covariance = estimate
    if not may_need_gradient() or (surely_all(is_valid) and surely_finite(mean, covariance.matrix)):
        return GuardedEstimate(estimate, estimate, is_valid)
    is_valid = is_valid & all_finite([mean, covariance.variance()], is_valid.ndim)
    point = space.plus(space.origin_like(mean), mean.new_full((space.dim,), _FILL_VALUE))
    substitute = Estimate(point, type(covariance)(eye(space.dim, mean) / 64))
    return GuardedEstimate(select_estimate(is_valid, estimate, substitute), estimate, is_valid)


def mask_invalid(y: Tensor, is_valid: Tensor) -> Tensor:
    """Replace the measurements of the filters that are not valid by NaN."""
    return y if surely_all(is_valid) else choose(is_valid, y, y.new_full((), torch.nan))


def all_finite(tensors: Iterable[Tensor], batch_ndim: int) -> Tensor:
    """Return the mask `(*batch,)` of the filters that have only finite numbers in `tensors`."""
    # x − x is 0 for a finite x and NaN otherwise, so one sum answers for a whole tensor.
    zeros = [tensor.detach() - tensor.detach() for tensor in tensors]
    sums = [z.flatten(batch_ndim).sum(-1) if z.ndim > batch_ndim else z for z in zeros]
    return functools.reduce(torch.add, sums) < torch.inf
