"""Matrix products that no setting of torch can round, and their forms for large matrices."""

from typing import Any

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.tensor import is_traced, runs_directly, shared_constant

_LARGEST_ELEMENTWISE_PRODUCT = 32**3  # multiplications for one pair of matrices
_LEAST_LARGE_PRODUCT = 2**20  # multiplications for the whole batch
# The numbers in one piece of the rows, whose copies then stay in a processor's cache.
_PIECE = 2**16


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices in the precision of the arguments, forward and backward.

    TF32, autocast and `set_float32_matmul_precision` round a float32 product to three digits or
    fewer, and may be switched on between the two passes. They leave alone a product in float64,
    and an elementwise product with a sum, which `torch.compile` also fuses with its neighbours.
    For a large product it pays to look at those settings in each pass.
    """
    small = left.shape[-2] * right.shape[-2] * right.shape[-1] <= _LARGEST_ELEMENTWISE_PRODUCT
    if torch.compiler.is_compiling():
        elementwise = small
    elif is_traced():
        # A tracer only records the product. Of the three settings, autocast alone would show.
        if left.is_cpu and not torch.is_autocast_enabled("cpu"):
            return left @ right
        elementwise = True
    elif left.dtype == right.dtype == torch.float32 and _is_large(
        max(left.numel() * right.shape[-1], right.numel() * left.shape[-2]), right
    ):
        return _LargeProduct.apply(left, right)
    else:
        elementwise = small and not left.is_cpu
    if elementwise or left.is_mps:
        return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)
    if left.dtype == right.dtype == torch.float64:
        return left @ right
    return (left.double() @ right.double()).to(torch.promote_types(left.dtype, right.dtype))


def gram(rows: Tensor, scale: float = 1.0) -> Tensor:
    """Compute `scale` · `rows`ᵀ `rows` as `matmul` does. The result is exactly symmetric."""
    if runs_directly() and _is_large(rows.numel() * rows.shape[-1], rows):
        return _LargeGram.apply(rows, scale)
    return mirror_lower(matmul(rows.mT, rows) * scale)


def _is_large(multiplications: int, like: Tensor) -> bool:
    """Whether a product is worth a call of `_LargeProduct`, and that call is possible."""
    return (
        multiplications >= _LEAST_LARGE_PRODUCT
        and runs_directly()
        and (like.is_cpu or like.is_cuda)
        and not torch_internals.is_in_dual_level()
    )


def _large_product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply in float64 only if a setting would now round the product."""
    backend = torch.backends.mkldnn if right.is_cpu else torch.backends.cuda
    is_exact = backend.matmul.fp32_precision in ("none", "ieee")
    if is_exact and not torch_internals.is_any_autocast_enabled():
        return left @ right
    return (left.double() @ right.double()).to(right.dtype)


class _LargeProduct(torch.autograd.Function):
    """A product that looks at the settings in each pass."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        return _large_product(left, right)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        left, right = ctx.saved_tensors
        return (
            matmul(gradient, right.mT) if ctx.needs_input_grad[0] else None,
            matmul(left.mT, gradient) if ctx.needs_input_grad[1] else None,
        )


class _LargeGram(torch.autograd.Function):
    """The same for `gram`, whose backward pass needs only one product."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, scale: float) -> Tensor:
        ctx.save_for_backward(rows)
        ctx.scale = scale
        return mirror_lower(_large_product(rows.mT, rows).mul_(scale))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return matmul(ctx.saved_tensors[0], (gradient + gradient.mT).mul_(ctx.scale)), None


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply matrices `(..., m, n)` by vectors `(..., n)`."""
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def mirror_lower(matrix: Tensor) -> Tensor:
    """Copy the lower triangle onto the upper one.

    The result is exactly symmetric, and a traced step computes only half of it.
    """
    mask = shared_constant(_lower_triangle, matrix.shape[-1], torch.bool, matrix.device)
    return torch.where(mask, matrix, matrix.mT)


def _lower_triangle(size: int, **options: Any) -> Tensor:
    return torch.tensor([[j <= i for j in range(size)] for i in range(size)], **options)


def widest_dtype(like: Tensor) -> torch.dtype:
    """Return float64, unless the device of `like` does not have it."""
    return like.dtype if like.is_mps else torch.float64


def weighted_products(left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
    """Compute `left` diag(`weights`) `right`ᵀ in the dtype of the weights.

    The shapes are `(*batch, j, m)`, `(*batch, k, m)` and `(*batch, m)`.
    """
    if right.numel() > _PIECE and runs_directly() and not torch_internals.is_in_dual_level():
        return _InPieces.apply(left, right, weights)
    return _product(left, right, weights)


def _product(left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
    return matmul(left * weights.unsqueeze(-2), right.to(weights.dtype).mT)


def _pieces(left: Tensor, right: Tensor, weights: Tensor) -> Any:
    """Split the three arguments alike along m. A GPU gains nothing by that."""
    size = right.shape[-1]
    width = max(size * _PIECE // right.numel(), 256) if right.is_cpu else size
    return zip(*[tensor.split(width, -1) for tensor in (left, right, weights)], strict=True)


class _InPieces(torch.autograd.Function):
    """`_product`, which saves only its arguments."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(left, right, weights)
        ctx.is_symmetric = left is right
        return torch.stack([_product(*piece) for piece in _pieces(left, right, weights)]).sum(0)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        of_left, of_right, of_weights = [], [], []
        gradient = gradient + gradient.mT if ctx.is_symmetric else gradient
        for left, right, weights in _pieces(*ctx.saved_tensors):
            w, mapped = weights.unsqueeze(-2), matmul(gradient, right)
            of_left.append((mapped * w).to(left.dtype))
            of_weights.append((mapped * left).sum(-2) / (1 + ctx.is_symmetric))
            if not ctx.is_symmetric:
                of_right.append(matmul(gradient.mT, left * w).to(right.dtype))
        return tuple(
            torch.cat(parts, -1) if parts else None for parts in (of_left, of_right, of_weights)
        )
