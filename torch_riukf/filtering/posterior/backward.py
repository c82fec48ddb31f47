"""The smoother's backward pass over a sequence, and the joint posterior that it gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.products import matmul
from torch_riukf._core.tree import map_tensors
from torch_riukf.filtering.algorithm.smoothing import Link
from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.filtering.status import STATUS_DTYPE
from torch_riukf.filtering.steps import FilterState, SmootherInputs, SmootherStep
from torch_riukf.filtering.validation.inputs import Inputs
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.covariance_forms import Covariance
from torch_riukf.unscented.moments import transport_matrix

Scan = Callable[..., tuple[Any, Any, str]]
"""`scan(step, carry, inputs, length)`, with the batch and the back end of a run."""


class Posterior(NamedTuple):
    """The smoothed states of T steps as a Markov chain. All tensors lead with time and batch.

    `filtered` and `links` have T − 1 steps. A gain leads to the coordinates at `filtered`.
    """

    space: Manifold
    form: type[Covariance]
    mean: Tensor
    matrix: Tensor
    status: Tensor
    filtered: Tensor
    links: Link

    def from_step(self, first: int) -> "Posterior":
        """Leave out the steps before `first`."""
        return map_tensors(lambda tensor: tensor[first:], self)

    def to_smoothed(self, matrices: Tensor) -> Tensor:
        """Transport the columns of `matrices` from the `filtered` points to the smoothed means."""
        if self.space.flat or not len(matrices):
            return matrices
        return matmul(transport_matrix(self.space, self.filtered, self.mean[:-1]), matrices)

    def slopes(self) -> Tensor:
        """Compute the regression of each step on the next, in the coordinates at their means."""
        gain = self.to_smoothed(self.links.gain)
        if self.space.flat or not len(gain):
            return gain
        return matmul(gain, transport_matrix(self.space, self.mean[1:], self.links.predicted))

    def cross_covariance(self) -> Tensor:
        return matmul(self.slopes(), self.form(self.matrix[1:]).dense())


def backward_pass(
    scan: Scan, step: SmootherStep, states: FilterState, u: Inputs, has_next_step: Tensor
) -> tuple[Posterior, str | None]:
    """Smooth T filtered `states`, and name the back end if one ran.

    `u` and `has_next_step` are those of the T − 1 transitions between the states.
    """
    system: SystemSpec = step.system
    mean, matrix = states.mean, states.matrix
    bits = has_next_step.new_zeros(1, *has_next_step.shape[1:], dtype=STATUS_DTYPE)
    earlier, backend = map_tensors(lambda tensor: tensor[:-1], states), None
    smoothed: Any = mean[-1:], matrix[-1:], bits
    links = Link(matrix[:0], mean[:0], matrix[:0])
    if len(mean) > 1:
        carry, inputs = FilterState(mean[-1], matrix[-1]), SmootherInputs(earlier, u, has_next_step)
        _, (*before, links), backend = scan(step, carry, inputs, len(mean) - 1, reverse=True)
        smoothed = map(torch.cat, zip(before, smoothed, strict=True))
    return Posterior(system.space, system.form, *smoothed, earlier.mean, links), backend  # type: ignore[call-arg]
