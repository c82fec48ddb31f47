"""Keeping numbers that are not finite away from the user's model, and from other filters.

A filter that is not sound computes on stand-ins, and then keeps what it had. Masking afterwards
alone would be too late: 0·∞ would reach the gradient of shared parameters.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.hints import may_need_gradient, user_call
from torch_riukf._core.tensor import choose, constant, eye, surely_all, surely_finite
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.system import Estimate, select
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.shapes import Inputs
from torch_riukf.manifolds import Manifold

# What a model sees in place of a number that is not finite. 0 and 1 are too often singular.
_STAND_IN = 0.5


class Screened(NamedTuple):
    """Inputs that are safe to give to a model, and which filters had only finite ones."""

    u: Inputs
    sound: Tensor


class Guarded(NamedTuple):
    """An estimate that is safe to give to a model, in place of the one that was `given`."""

    estimate: Estimate
    given: Estimate
    sound: Tensor

    def release(
        self, result: Estimate, trouble: status.Trouble, *checked: Tensor
    ) -> tuple[Estimate, Tensor]:
        """The estimate to go on with, and its status. `checked` must be finite too."""
        finite = all_finite([result.mean, result.covariance.variance(), *checked], self.sound.ndim)
        bits = status.mark(self.sound, [*trouble, (status.NON_FINITE, ~finite)])
        return select(self.sound, result, self.given), bits.where(self.sound, status.NON_FINITE)


def screen(u: Inputs, estimate: Estimate) -> Screened:
    rank = estimate.covariance.matrix.ndim - 2
    if not any(t.is_floating_point() for t in shapes.named_tensors(u, "u").values()):
        return Screened(u, torch.ones_like(estimate.covariance.matrix[..., 0, 0], dtype=torch.bool))
    # Inputs can be images. They go straight to the user's functions, and not through a kernel.
    return user_call(_screened, u, rank)


def _screened(u: Inputs, rank: int) -> Screened:
    floats = [t for t in shapes.named_tensors(u, "u").values() if t.is_floating_point()]
    if surely_finite(*floats):
        return Screened(u, constant(True, floats[0], torch.bool).expand(floats[0].shape[:rank]))
    return Screened(shapes.map_inputs(stand_in, u), all_finite(floats, rank))


def stand_in(tensor: Tensor) -> Tensor:
    return tensor.where(tensor.isfinite(), _STAND_IN) if tensor.is_floating_point() else tensor


def guard(space: Manifold, estimate: Estimate, sound: Tensor) -> Guarded:
    """Without a backward pass, an estimate that is lost can harm no other filter."""
    if not may_need_gradient():
        return Guarded(estimate, estimate, sound)
    mean, covariance = estimate
    sound = sound & all_finite([mean, covariance.variance()], sound.ndim)
    if surely_all(sound):
        return Guarded(estimate, estimate, sound)
    point = space.plus(space.origin_like(mean), mean.new_full((space.dim,), _STAND_IN))
    substitute = Estimate(point, type(covariance)(eye(space.dim, mean) / 64))
    return Guarded(select(sound, estimate, substitute), estimate, sound)


def silenced(y: Tensor, sound: Tensor) -> Tensor:
    """The measurements of the filters that are sound, and NaN for the others."""
    return choose(sound, y, y.new_full((), torch.nan))


def all_finite(tensors: Iterable[Tensor], batch_ndim: int) -> Tensor:
    """Which filters have only finite numbers in `tensors`, `(*batch,)`."""
    # x − x is 0 for a finite x and NaN otherwise, so one sum answers for a whole tensor.
    zeros = [tensor.detach() - tensor.detach() for tensor in tensors]
    sums = [z.flatten(batch_ndim).sum(-1) if z.ndim > batch_ndim else z for z in zeros]
    return functools.reduce(torch.add, sums) < torch.inf
