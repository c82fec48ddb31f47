"""Parallel transport for a manifold that has only ⊕ and ⊖."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torch_riukf.manifolds.base import Manifold


def pole_ladder(manifold: "Manifold", x: Tensor, y: Tensor, step: Tensor) -> Tensor:
    """The transport from `x` to `y` = `x` ⊕ `step` as a `(..., dim, dim)` matrix.

    The tip of a short vector at `x` is reflected through the geodesic's midpoint, and lands at the
    tip of the opposite vector at `y`. This is exact on a symmetric space, and elsewhere its error
    is of third order in the step.
    """
    x, y = torch.broadcast_tensors(x, y)
    middle = manifold.plus(x, 0.5 * step)
    # Long enough to stand clear of rounding, and short enough to stay linear.
    rung = torch.finfo(x.dtype).eps ** 0.2 * min(manifold.injectivity_radius, 1.0)
    axes = rung * manifold._unit_coordinates(middle)
    tips = manifold.plus(x, torch.cat([axes, -axes]))
    reflected = manifold.plus(middle, -manifold.minus(tips, middle))
    ahead, behind = manifold.minus(reflected, y).chunk(2)
    return ((behind - ahead) / (2 * rung)).movedim(0, -1)
