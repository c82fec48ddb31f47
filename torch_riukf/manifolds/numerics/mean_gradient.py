"""The implicit gradient of a Karcher mean, from the equation Σ wᵢ (γᵢ ⊖ ȳ) = 0 that it solves."""

import torch
from torch import Tensor

from torch_riukf._core.tensor import eye, runs_directly
from torch_riukf.manifolds.base import Manifold
from torch_riukf.manifolds.numerics.first_order import is_differentiated, variation


def with_implicit_gradient(
    manifold: Manifold, mean: Tensor, points: Tensor, weights: Tensor
) -> Tensor:
    """Attach the gradient to a converged `mean`, by a Newton step whose value is zero."""
    residual = _weighted_sum(manifold.minus(points, mean), weights)
    if runs_directly() and not is_differentiated(residual):
        return mean

    def residual_at(shift: Tensor) -> Tensor:
        moved = manifold.plus(mean, shift)
        return _weighted_sum(manifold.minus(points.detach(), moved), weights.detach())

    # One copy of the problem per coordinate gives the whole Jacobian in one backward pass.
    dim = manifold.dim
    axes = (
        eye(dim, residual)
        .reshape(dim, *(1,) * (residual.ndim - 1), dim)
        .expand(dim, *residual.shape)
    )
    (rows,) = torch.func.vjp(residual_at, torch.zeros_like(axes))[1](axes)
    jacobian = rows.detach().squeeze(-2).movedim(0, -2)
    newton = torch.linalg.solve_ex(jacobian, -variation(residual).mT).result
    return manifold.plus(mean, newton.mT)


def _weighted_sum(deviations: Tensor, weights: Tensor) -> Tensor:
    return (weights * deviations).sum(-2, keepdim=True)
