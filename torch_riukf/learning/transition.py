"""A transition matrix that is learned."""

from typing import Any

from torch import Tensor, nn

from torch_riukf.multimodel import markov_chain
from torch_riukf.unscented.checks import as_float


class LearnableTransition(nn.Module):
    """The `transition` of an `IMMCell`, which starts at `matrix` `(modes, modes)`.

    It learns logarithms, so one learning rate suits rare and common switches. An entry that starts
    at zero stays there.
    """

    forbidden: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        matrix = as_float(matrix, "matrix").detach()
        if matrix.ndim != 2:
            raise ValueError(f"matrix must be (modes, modes), got {tuple(matrix.shape)}")
        matrix = markov_chain.as_probabilities(matrix, (len(matrix), len(matrix)), "matrix")
        self.register_buffer("forbidden", matrix == 0)
        self.logits = nn.Parameter(matrix.masked_fill(self.forbidden, 1).log())

    @property
    def matrix(self) -> Tensor:
        """`(modes, modes)`, with rows that sum to 1."""
        return self.logits.masked_fill(self.forbidden, -1e30).softmax(-1)

    def forward(self, x: Any = None, u: Any = None) -> Tensor:
        return self.matrix
