"""The Markov chain of the modes: the user's probabilities, checked and normalised."""

from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.devices import cached_to_like
from torch_riukf._core.hints import UserCode, per_filter, user_call
from torch_riukf._core.tensor import runs_directly
from torch_riukf.filtering.calls import call_explained
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.shapes import Inputs, Shape
from torch_riukf.unscented.checks import as_float

_SLACK = 0.02  # in the sum of a row, which a network may have computed in 16 bits


def checked(value: Any, own: Shape, name: str) -> Tensor:
    """Probabilities `(..., *own)` that sum to 1 along the last axis."""
    tensor = as_float(value, name)
    _check_shape(tensor, own, name)
    if runs_directly():
        sums = tensor.detach().sum(-1)
        if not bool((tensor >= 0).all() and ((sums - 1).abs() < 1e-3).all()):
            rule = "; transition[i, j] leads from mode i to mode j, so each row sums to 1"
            raise ValueError(
                f"{name} must hold probabilities, which are not negative and sum to 1, got "
                f"{tensor.tolist()}{rule * (len(own) == 2)}"
            )
    return tensor


def as_distribution(weights: Tensor) -> Tensor:
    """An optimiser keeps neither the signs nor the sums of a parameter, so both are restored."""
    return weights.abs() / weights.abs().sum(-1, keepdim=True)


class ChainCalls(UserCode):
    """The chain of an `IMMCell`. Points `x` end in `state_ndim` axes of their own."""

    def __init__(self, owner: Any, state_ndim: int) -> None:
        super().__init__(owner)
        self.state_ndim, self.count = state_ndim, len(owner.cells)
        matrix = owner.transition_matrix
        self.is_shared = matrix is not None and matrix.ndim == 2

    def first_probabilities(self, batch: Shape, like: Tensor) -> Tensor:
        """Those before the first step, `(*batch, modes)`."""
        given = self.owner.probabilities
        if given is None:
            return like.new_full((*batch, self.count), 1 / self.count)
        shapes.check_broadcasts_to(tuple(given.shape[:-1]), tuple(batch), "probabilities")
        return shapes.expand(as_distribution(given.to(like)), batch, 1)

    def transition(self, x: Tensor, u: Inputs) -> Tensor:
        """The matrix `(*batch, modes, modes)` for a step from the mean `x`."""
        matrix = user_call(self._constant) if self.is_shared else user_call(self._varying, x, u)
        return shapes.expand(
            as_distribution(cached_to_like(matrix, x)), x.shape[: -self.state_ndim], 2
        )

    def _constant(self) -> Tensor:
        return per_filter(self.owner.transition_matrix, 2)

    def _varying(self, x: Tensor, u: Inputs) -> Tensor:
        function, batch = self.owner.transition_function, x.shape[: -self.state_ndim]
        if function is None:
            matrix = self._constant()
        else:
            matrix = as_float(
                call_explained(function, "transition", self.state_ndim, x, u), "transition"
            )
            _check_shape(matrix, (self.count, self.count), "the result of transition")
            # A function that gives no probabilities, but rates or their exp, makes the step fail.
            is_off = (matrix.detach().sum(-1, keepdim=True) - 1).abs() > _SLACK
            matrix = matrix.masked_fill((matrix < -1e-6) | is_off, torch.nan)
        shapes.check_broadcasts_to(tuple(matrix.shape[:-2]), tuple(batch), "transition")
        return shapes.expand(cached_to_like(matrix, x), batch, 2)


def _check_shape(tensor: Tensor, own: Shape, name: str) -> None:
    if tuple(tensor.shape[-len(own) :]) != own:
        raise ValueError(
            f"{name} must be (..., {', '.join(map(str, own))}) for {own[0]} cells, got "
            f"{tuple(tensor.shape)}"
        )
