"""Adam (Kingma and Ba, 2015) on a vector, with the mean of its iterates as the result."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_riukf.learning.fitting.bfgs import Function

_BETAS, _WARM_UP = (0.9, 0.99), 30
_MAX_NORM = 3.0  # of a gradient, over the usual one


def run(
    functions: Iterable[Function], start: Tensor, state: dict[str, Any], rate: float
) -> tuple[Tensor, float]:
    """Make one update for each function, and return the mean iterate and the mean loss.

    The mean is free of most of the noise of the updates. `state` holds the last iterate and the
    moments for the next call. An update whose loss is not finite is skipped.
    """
    if not state or len(state["x"]) != len(start):
        zeros = torch.zeros_like(start)
        state.update(x=start, first=zeros, second=zeros, norm=0.0, count=0)
    total, losses = torch.zeros_like(start), []
    for function in functions:
        x, loss, gradient = function(state["x"])
        if not math.isfinite(loss):
            continue
        norm = float(gradient.norm()) + 1e-300
        usual, count = state["norm"] or norm, state["count"] + 1
        gradient = gradient * min(1.0, _MAX_NORM * usual / norm)
        first = state["first"].lerp(gradient, 1 - _BETAS[0])
        second = state["second"].lerp(gradient.square(), 1 - _BETAS[1])
        size = (second / (1 - _BETAS[1] ** count)).sqrt() + 1e-12
        x = x - rate * min(count / _WARM_UP, 1) * first / (1 - _BETAS[0] ** count) / size
        usual += 0.05 * (min(norm, _MAX_NORM * usual) - usual)
        state.update(x=x, first=first, second=second, norm=usual, count=count)
        total += x
        losses.append(loss)
    if not losses:
        raise ValueError(
            "the loss of every batch is not finite; run the filter on the data, and see what its "
            "status says"
        )
    return total / len(losses), sum(losses) / len(losses)
