"""A model's parameters as one vector."""

from collections.abc import Iterable, Sequence

import geoopt
import torch
from torch import Tensor, nn


class ParameterVector:
    """Reads and writes parameters as one float64 vector on the CPU."""

    def __init__(self, parameters: Iterable[nn.Parameter]) -> None:
        self.parameters = list(parameters)
        self.sizes = [each.numel() for each in self.parameters]

    def read(self) -> Tensor:
        return self._join([each.detach() for each in self.parameters])

    @torch.no_grad()
    def write(self, vector: Tensor) -> None:
        """Set the parameters. One that lies on a manifold is projected onto it."""
        for parameter, part in zip(self.parameters, self.split(vector), strict=True):
            if parameter.requires_grad:
                parameter.copy_(part)
                if isinstance(parameter, geoopt.ManifoldParameter):
                    parameter.copy_(parameter.manifold.projx(parameter))

    def split(self, vector: Tensor) -> list[Tensor]:
        parts = zip(vector.split(self.sizes), self.parameters, strict=True)
        return [part.view(parameter.shape) for part, parameter in parts]

    def mask(self, chosen: Iterable[nn.Parameter]) -> Tensor:
        """Mark the entries of the `chosen` parameters."""
        ids = set(map(id, chosen))
        flags = torch.tensor([id(each) in ids for each in self.parameters], device="cpu")
        return flags.repeat_interleave(torch.tensor(self.sizes, device="cpu"))

    def trainable(self) -> Tensor:
        """Mark the entries of the parameters that are not frozen."""
        return self.mask(each for each in self.parameters if each.requires_grad)

    def gradient(self, loss: Tensor) -> Tensor:
        """Differentiate `loss`. It is 0 for a parameter that is frozen or unused."""
        trained = [each for each in self.parameters if each.requires_grad]
        found = torch.autograd.grad(loss, trained, allow_unused=True) if loss.requires_grad else ()
        by_id = {id(p): g for p, g in zip(trained, found, strict=False) if g is not None}
        with torch.no_grad():
            parts = [by_id.get(id(each), torch.zeros_like(each)) for each in self.parameters]
            return self._join(list(map(_along_manifold, self.parameters, parts)))

    def _join(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([each.as_subclass(Tensor).flatten().cpu().double() for each in tensors])


def _along_manifold(parameter: nn.Parameter, gradient: Tensor) -> Tensor:
    """Return the gradient of the loss at the projection of the parameter onto its manifold."""
    if not isinstance(parameter, geoopt.ManifoldParameter):
        return gradient
    with torch.enable_grad():
        point = parameter.detach().as_subclass(Tensor).clone().requires_grad_()
        return torch.autograd.grad(parameter.manifold.projx(point), point, gradient)[0]
