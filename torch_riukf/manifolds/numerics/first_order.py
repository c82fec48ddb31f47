"""Tools for results that have the right first derivative, and must refuse a second one."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_riukf._core.hints import atomic, is_recording, may_need_gradient
from torch_riukf._core.tensor import runs_at_compile_time, runs_directly

_MESSAGE = (
    "second derivatives are not available through karcher_mean on a curved manifold, or through "
    "the maps of SPD, Grassmann, Stiefel and SO(n) that decompose a matrix; take finite "
    "differences of the gradient instead"
)


def forbid_second_derivative(tensor: Tensor) -> Tensor:
    """Return `tensor`, such that a second derivative through it raises an error in either mode."""
    if torch.compiler.is_compiling():
        _allow_in_graph()
    elif runs_directly() and not is_differentiated(tensor):
        return tensor
    return tensor + _once_differentiable_zero(tensor)


def variation(tensor: Tensor) -> Tensor:
    """Return zeros that have the first derivative of `tensor`."""
    return (
        forbid_second_derivative(tensor) - tensor.detach()
        if may_need_derivative(tensor)
        else torch.zeros_like(tensor)
    )


def may_need_derivative(tensor: Tensor) -> bool:
    """Return False only in a kernel that needs no derivative with respect to `tensor`."""
    return not is_recording() or (may_need_gradient() and tensor.requires_grad)


def is_differentiated(tensor: Tensor) -> bool:
    """Test whether autograd tracks `tensor`, in reverse or forward mode."""
    return tensor.requires_grad or forward_ad.unpack_dual(tensor).tangent is not None


@atomic
def _once_differentiable_zero(tensor: Tensor) -> Tensor:
    return _Zero.apply(tensor, 1)


@runs_at_compile_time
def _allow_in_graph() -> None:
    # Dynamo cannot trace a Function with a forward mode. Marking it sooner would import Dynamo.
    torch.compiler.allow_in_graph(_once_differentiable_zero)


class _Zero(torch.autograd.Function):
    """The function 0 of a tensor, which can be differentiated `orders` times.

    It is a branch of its own, so autograd only comes here for a derivative with respect to that
    tensor. `once_differentiable` would stay silent where the incoming gradient is a constant.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, orders: int) -> Tensor:
        return torch.zeros_like(tensor)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        tensor, context.orders = inputs
        context.save_for_backward(tensor)
        context.save_for_forward(tensor)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Zero.jvp(context, gradient), None

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Tensor:
        if not context.orders:
            raise RuntimeError(_MESSAGE)
        return _Zero.apply(*context.saved_tensors, context.orders - 1)
