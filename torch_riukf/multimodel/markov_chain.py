"""The Markov chain of the modes: its transition matrix and its initial probabilities."""

from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.devices import cached_to_like
from torch_riukf._core.hints import UserCode, per_filter, user_call
from torch_riukf._core.tensor import runs_directly
from torch_riukf.filtering.user_calls import call_user_function
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.inputs import Inputs
from torch_riukf.filtering.validation.shapes import Shape
from torch_riukf.unscented.checks import as_float

_ROW_SUM_TOLERANCE = 0.02  # wide, since a network may have computed the row in 16 bits


def as_probabilities(value: Any, shape: Shape, name: str) -> Tensor:
    """Convert `value` to a tensor `(..., *shape)`, and check that its rows are probabilities."""
    tensor = as_float(value, name)
    _check_shape(tensor, shape, name)
    if runs_directly():
        sums = tensor.detach().sum(-1)
        if not bool((tensor >= 0).all() and ((sums - 1).abs() < 1e-3).all()):
            rule = "; transition[i, j] leads from mode i to mode j, so each row sums to 1"
            raise ValueError(
                f"{name} must hold probabilities, which are not negative and sum to 1, got "
                f"{tensor.tolist()}{rule * (len(shape) == 2)}"
            )
    return tensor


def normalize_probabilities(weights: Tensor) -> Tensor:
    """Divide the absolute values of `weights` by their sum along the last axis.

    An optimiser keeps neither the signs nor the sums of a parameter, so both are restored.
    """
    return weights.abs() / weights.abs().sum(-1, keepdim=True)


class MarkovChainCalls(UserCode):
    """Reads the initial probabilities and the transition of an `IMMCell` during a step.

    The last `state_ndim` axes of `x` are those of one point.
    """

    def __init__(self, owner: Any, state_ndim: int) -> None:
        super().__init__(owner)
        self.state_ndim, self.count = state_ndim, len(owner.cells)
        matrix = owner.transition_matrix
        self.is_shared = matrix is not None and matrix.ndim == 2

    def initial_probabilities(self, batch: Shape, like: Tensor) -> Tensor:
        """Return the probabilities of the modes before the first step, `(*batch, modes)`."""
        given = self.owner.probabilities
        if given is None:
            return like.new_full((*batch, self.count), 1 / self.count)
        shapes.check_broadcasts_to(tuple(given.shape[:-1]), tuple(batch), "probabilities")
        return shapes.expand(normalize_probabilities(cached_to_like(given, like)), batch, 1)

    def transition(self, x: Tensor, u: Inputs) -> Tensor:
        """Return the transition matrix `(*batch, modes, modes)` for a step from the mean `x`."""
        matrix = (
            user_call(self._constant_matrix)
            if self.is_shared
            else user_call(self._varying_matrix, x, u)
        )
        return shapes.expand(
            normalize_probabilities(cached_to_like(matrix, x)), x.shape[: -self.state_ndim], 2
        )

    def _constant_matrix(self) -> Tensor:
        return per_filter(self.owner.transition_matrix, 2)

    def _varying_matrix(self, x: Tensor, u: Inputs) -> Tensor:
        """Return a matrix for each filter, from the user's function or from a batch of matrices."""
        function, batch = self.owner.transition_function, x.shape[: -self.state_ndim]
        if function is None:
            matrix = self._constant_matrix()
        else:
            matrix = as_float(
                call_user_function(function, "transition", self.state_ndim, x, u), "transition"
            )
            _check_shape(matrix, (self.count, self.count), "the result of transition")
            # A function that gives no probabilities, but rates or their exp, makes the step fail.
            has_wrong_sum = (matrix.detach().sum(-1, keepdim=True) - 1).abs() > _ROW_SUM_TOLERANCE
            matrix = matrix.masked_fill((matrix < -1e-6) | has_wrong_sum, torch.nan)
        shapes.check_broadcasts_to(tuple(matrix.shape[:-2]), tuple(batch), "transition")
        return shapes.expand(cached_to_like(matrix, x), batch, 2)


def _check_shape(tensor: Tensor, shape: Shape, name: str) -> None:
    if tuple(tensor.shape[-len(shape) :]) != shape:
        raise ValueError(
            f"{name} must be (..., {', '.join(map(str, shape))}) for {shape[0]} cells, got "
            f"{tuple(tensor.shape)}"
        )
