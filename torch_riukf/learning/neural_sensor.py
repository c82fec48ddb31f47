"""A measurement function that is learned, for `outputs=` of `neural_filter`."""

from typing import Any

import torch
from torch import Tensor

from torch_riukf.learning.embedding import Sizes, features_of
from torch_riukf.learning.inputs import (
    InputSizes,
)
from torch_riukf.learning.networks import Architecture, StateNetwork
from torch_riukf.manifolds import Euclidean
from torch_riukf.manifolds.base import checked_size
from torch_riukf.manifolds.product import ProductFactor


class NeuralSensor(StateNetwork):
    """An `h` that is learned: a linear map plus a network, onto `Euclidean(outputs)`.

    It starts as the map from the first coordinates of the state to the principal components of the
    measurements, once `fit_outputs` has seen those. The arguments are as for `NeuralDynamics`.
    """

    centre: Tensor
    _time_power = 0.0

    def __init__(
        self,
        manifold: ProductFactor,
        outputs: int,
        *,
        inputs: InputSizes = 0,
        hidden: Architecture = 16,
    ) -> None:
        target = Euclidean(checked_size(outputs, 1, "outputs"))
        super().__init__(
            manifold, inputs, hidden, outputs, None, Sizes.of(target), True, None, True
        )
        self.target = target
        self.register_buffer("centre", torch.zeros(outputs))

    @torch.no_grad()
    def fit_outputs(self, ys: Tensor, first: int = 0) -> int:
        """Scale the outputs for measurements `(N, outputs)`, and return how many features they use.

        The principal components are read from the features from `first` on.
        """
        assert self.scaling is not None and self.linear is not None  # noqa: PT018
        centre = ys.nanmean(0).nan_to_num()
        std = (ys - centre).square().nanmean(0).sqrt()
        std = std.where(std > 0, 1)
        _, sizes, axes = torch.linalg.svd(((ys - centre) / std).nan_to_num(), full_matrices=False)
        own = features_of(self.manifold, self.manifold.origin(), None).shape[-1]
        # Half of the state is left for the rates of the other half.
        count = min(len(sizes), max(-(-own // 2) - first, 1))
        axes = axes[:count] * axes[:count].sum(-1, keepdim=True).sign().add(0.5).sign()
        columns = (first + torch.arange(count)) % own
        self.linear.weight[:, columns] = (axes.T * sizes[:count] / len(ys) ** 0.5).to(self.centre)
        self.centre.copy_(centre)
        self.scaling.output_scale.copy_(std)
        return count

    def forward(self, x: Tensor, u: Any = None) -> Tensor:
        return self.centre + self._scaled(self._evaluate(x, u))
