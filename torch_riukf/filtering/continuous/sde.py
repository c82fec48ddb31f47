"""The noise of one time step of a stochastic differential equation.

It is Q = ∫ Φ(t) D Φ(t)ᵀ dt over the step, where D is the density of the noise, and Φ(t) is the
derivative of the flow from time t to the end, along the mean's path. A Gauss–Lobatto rule gives the
integral, and central differences give Φ. Those need no autograd, and work on any manifold.
"""

import itertools
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf._core.points import call_on_points
from torch_riukf._core.tree import map_tensors
from torch_riukf.filtering.continuous.integrate import Flow
from torch_riukf.filtering.noise import NoiseTerms, additive_noise, as_noise
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.covariance_forms import DenseCovariance

# This rule is exact for a chain of up to three integrators, such as constant acceleration.
_NODES = (0.0, 0.5 - 0.1 * 5**0.5, 0.5 + 0.1 * 5**0.5, 1.0)
_WEIGHTS = (1 / 12, 5 / 12, 5 / 12, 1 / 12)
_NAME = "the noise density"


class IntegratedNoise(nn.Module):
    """The `noise=` of `Process.from_sde`.

    Args:
        flow: integrates the equation without its noise.
        density: an object whose `noise` is the density, in any form that a `Process` takes.
    """

    def __init__(self, flow: Flow, density: nn.Module) -> None:
        super().__init__()
        self.density, self._flow = density, (flow,)  # The process has the flow's parameters.

    def forward(self, x: Tensor, u: Any = None) -> Tensor:
        (flow,) = self._flow
        space = flow.space_of(x)
        dt = torch.as_tensor(flow.substep(x, u), dtype=x.dtype, device=x.device)
        duration = dt.abs().unsqueeze(-1)  # of a step back in time too
        density = self._density_at(space, x, u)
        total = torch.zeros_like(density)
        for _ in range(flow.steps):
            total = total + _WEIGHTS[0] * duration * density
            for (begin, end), weight in zip(itertools.pairwise(_NODES), _WEIGHTS[1:], strict=True):
                spread = total + duration * density
                x, slope = _linearized_flow(flow, space, x, u, (end - begin) * dt, spread)
                density = self._density_at(space, x, u)
                total = DenseCovariance(total).mapped(slope).matrix + weight * duration * density
        return total

    def _density_at(self, space: Manifold, x: Tensor, u: Any) -> Tensor:
        """Return the density `(*batch, n, n)` in the tangent coordinates at `x`."""
        given: Any = self.density.noise
        noise = as_noise(call_on_points(given, space.ndim, x, u) if callable(given) else given)
        if noise.mean is not None:
            raise ValueError(f"{_NAME} cannot have a mean; add that to the field")
        terms = NoiseTerms.of(noise).broadcast_to(x.shape[: x.ndim - space.ndim], x, _NAME)
        return additive_noise(terms.dense(), space, x, _NAME)[1]


def _linearized_flow(
    flow: Flow, space: Manifold, x: Tensor, u: Any, dt: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor]:
    """Advance `x` by `dt`, and return it with the derivative `(*batch, n, n)` of that step.

    The differences are as wide as the noise's covariance `spread`, so rounding stays below it.
    """
    finfo, n = torch.finfo(x.dtype), space.dim
    widths = spread.detach().diagonal(0, -2, -1).clamp_min(finfo.tiny).sqrt()
    widths = widths.maximum(space.resolution(x.detach()) * finfo.eps ** (-1 / 3))
    widths = widths.clamp_max(space.injectivity_radius / 32)
    steps = torch.diag_embed(widths).movedim(-2, 0)
    points = space.plus(x, torch.cat([torch.zeros_like(steps[:1]), steps, -steps]))
    inputs = map_tensors(lambda tensor: tensor.expand(2 * n + 1, *tensor.shape), u)
    moved = flow.advance(points, inputs, dt)
    changes = space.minus(moved[1:], moved[0])
    return moved[0], (changes[:n] - changes[n:]).movedim(0, -1) / (2 * widths.unsqueeze(-2))
