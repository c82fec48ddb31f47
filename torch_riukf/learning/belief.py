"""An initial belief that is learned."""

from typing import Any

import geoopt
from torch import nn

from torch_riukf.filtering.belief import Belief
from torch_riukf.learning.covariances import FullNoise
from torch_riukf.unscented.checks import (
    as_manifold_and_points,
    check_covariance_shape,
    check_on_manifold,
)


class LearnableBelief(nn.Module):
    """One belief for all sequences, which starts at `belief`. Calling it gives the `Belief`.

    Its `mean` is a `geoopt.ManifoldParameter`, which needs a Riemannian optimiser. If `belief` has
    a memory, that is learned too.
    """

    def __init__(self, manifold: geoopt.Manifold, belief: Belief) -> None:
        super().__init__()
        space, mean = as_manifold_and_points(manifold, belief.mean, "the belief's mean")
        if mean.ndim != space.ndim:
            raise ValueError(f"a learnable belief has no batch axes, got mean {tuple(mean.shape)}")
        if belief.modes is not None:
            raise ValueError(
                "a learnable belief is one Gaussian for all modes; to learn their probabilities, "
                "give IMMCell an nn.Parameter as probabilities="
            )
        check_on_manifold(space, mean, "the belief's mean")
        check_covariance_shape(space.dim, belief.covariance, "the belief's covariance")
        self.mean = geoopt.ManifoldParameter(mean.detach().clone(), manifold=space)
        self.spread = FullNoise.from_covariance(belief.covariance)
        memory = belief.memory
        if memory is not None and memory.ndim != 1:
            raise ValueError(
                f"a learnable belief has no batch axes, got memory {tuple(memory.shape)}"
            )
        self.memory = None if memory is None else nn.Parameter(memory.detach().clone())

    def forward(self, ys: Any = None, us: Any = None) -> Belief:
        mean, memory = self.mean.clone(), None if self.memory is None else self.memory.clone()
        return Belief(mean, self.spread.covariance, manifold=self.mean.manifold, memory=memory)
