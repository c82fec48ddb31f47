"""Derivatives of a Karcher mean, from the equation Σ wᵢ (γᵢ ⊖ ȳ) = 0 that it solves."""

import torch
from torch import Tensor

from torch_riukf._core.tensor import eye, runs_directly
from torch_riukf.manifolds.base import Manifold
from torch_riukf.manifolds.first_order import is_differentiated, variation


def with_implicit_gradient(
    manifold: Manifold, mean: Tensor, points: Tensor, weights: Tensor
) -> Tensor:
    """`mean`, moved by a Newton step that is zero in value and carries the gradient."""
    pull = _average(manifold.minus(points, mean), weights)
    if runs_directly() and not is_differentiated(pull):
        return mean

    def pull_at(shift: Tensor) -> Tensor:
        moved = manifold.plus(mean, shift)
        return _average(manifold.minus(points.detach(), moved), weights.detach())

    # One copy of the problem per coordinate gives the whole Jacobian in one backward pass.
    dim = manifold.dim
    axes = eye(dim, pull).reshape(dim, *(1,) * (pull.ndim - 1), dim).expand(dim, *pull.shape)
    (rows,) = torch.func.vjp(pull_at, torch.zeros_like(axes))[1](axes)
    jacobian = rows.detach().squeeze(-2).movedim(0, -2)
    newton = torch.linalg.solve_ex(jacobian, -variation(pull).mT).result
    return manifold.plus(mean, newton.mT)


def _average(deviations: Tensor, weights: Tensor) -> Tensor:
    return (weights * deviations).sum(-2, keepdim=True)
