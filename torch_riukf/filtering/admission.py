"""The way into and out of one half-step: shapes and dtypes settled, and bad numbers kept out."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf._tensor import choose, eye, is_crowd
from torch_riukf.backends import is_recording
from torch_riukf.filtering import shapes, status
from torch_riukf.filtering.belief import Belief, Estimate
from torch_riukf.filtering.correction import select
from torch_riukf.filtering.shapes import Inputs, Shape
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.checks import check_covariance_shape
from torch_riukf.unscented.spread import Spread

# What a model sees in place of a number that is not finite. 0 and 1 are too often singular.
_STAND_IN = 0.5


class Admitted(NamedTuple):
    """A belief and inputs that are safe to give to a model.

    A filter that is not `sound` computes on stand-ins, and then keeps what it was `given`.
    Masking afterwards alone would be too late: 0·∞ would reach the gradient of shared parameters.
    """

    space: Manifold
    estimate: Estimate
    u: Inputs
    bits: Tensor
    given: Estimate
    sound: Tensor | None  # None when all are

    def release(self, result: Estimate, bits: Tensor, *checked: Tensor) -> Belief:
        """The belief to hand back. `checked` are further results that must be finite."""
        finite = shapes.all_finite([result.mean, result.spread.variance(), *checked], bits.ndim)
        if self.sound is not None:
            result = select(self.sound, result, self.given)
            bits = choose(self.sound, bits, self.bits)
        failures = [(status.NON_FINITE, ~ok) for ok in (finite, self.sound) if ok is not None]
        bits = status.mark(bits, failures)
        if is_crowd(result.mean, bits.shape):  # computed with the batch last in memory
            result = Estimate(
                result.mean.contiguous(), result.spread.form(result.spread.matrix.contiguous())
            )
        return Belief._of(result.mean, result.spread, bits, self.space)


def belief_batch(belief: Belief, space: Manifold) -> Shape:
    """The batch axes of a belief on `space`, once its shapes are checked."""
    matrix = belief._spread.matrix
    check_covariance_shape(space.dim, matrix, "the belief's covariance")
    leading = tuple(belief.mean.shape[: belief.mean.ndim - space.ndim])
    return shapes.broadcast(leading, tuple(matrix.shape[:-2]), "the belief's covariance")


def fit_belief(
    belief: Belief, space: Manifold, form: type[Spread], batch: Shape, like: Tensor
) -> tuple[Estimate, Tensor]:
    """The belief in the given form, on the batch, dtype and device of the data; and its status."""
    if belief.mean.dtype != like.dtype or belief._spread.matrix.dtype != like.dtype:
        belief = belief.to(like.dtype)
    if belief.mean.device != like.device:
        belief = belief.to(like.device)
    mean = shapes.expand(belief.mean, batch, space.ndim)
    spread = form(shapes.expand(belief._as(form).matrix, batch, 2))
    if belief._status is None:
        return Estimate(mean, spread), like.new_zeros(batch, dtype=status.STATUS_DTYPE)
    return Estimate(mean, spread), shapes.expand(belief._status, batch, 0)


def admit(space: Manifold, estimate: Estimate, bits: Tensor, u: Inputs) -> Admitted:
    """Put stand-ins in place of inputs, and of a belief under autograd, that are not finite."""
    suspects = list(shapes.named_tensors(u, "u").values())
    # A trace knows whether a gradient will be taken; any other run must allow for one.
    guard_belief = estimate.mean.requires_grad if is_recording() else torch.is_grad_enabled()
    if guard_belief:
        suspects += [estimate.mean, estimate.spread.variance()]
    sound = shapes.all_finite(suspects, bits.ndim)
    if sound is None:
        return Admitted(space, estimate, u, bits, estimate, None)

    u = shapes.map_inputs(
        lambda t: t.where(t.isfinite(), _STAND_IN) if t.is_floating_point() else t, u
    )
    safe = estimate
    if guard_belief:
        mean = estimate.mean
        point = space.plus(space.origin_like(mean), mean.new_full((space.dim,), _STAND_IN))
        safe = select(
            sound, estimate, Estimate(point, estimate.spread.form(eye(space.dim, mean) / 64))
        )
    return Admitted(space, safe, u, bits, estimate, sound)
