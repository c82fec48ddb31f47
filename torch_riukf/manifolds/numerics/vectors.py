"""Operations on small vectors. Leading axes broadcast, and products keep full precision."""

import torch
from torch import Tensor

from torch_riukf._core.products import matmul
from torch_riukf._core.tensor import constant, runs_directly

_SKEW = (
    (0, 0, 0, 0, 0, -1, 0, 1, 0),
    (0, 0, 1, 0, 0, 0, -1, 0, 0),
    (0, -1, 0, 1, 0, 0, 0, 0, 0),
)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Compute the scalar product over the last axis, `(..., 1)`."""
    return (a * b).sum(-1, keepdim=True)


def cross(a: Tensor, b: Tensor) -> Tensor:
    """Compute a × b."""
    if a.ndim != b.ndim:
        a, b = torch.broadcast_tensors(a, b)
    return torch.linalg.cross(a, b)


def normalize(vector: Tensor) -> Tensor:
    """Scale `vector` to unit length."""
    return vector * dot(vector, vector).rsqrt()


def safe_sqrt(square: Tensor) -> Tensor:
    """Compute √square, kept just above zero, as the argument θ of an even function like sin(θ)/θ.

    The offset is below such a function's rounding error, and avoids a special case at zero.
    """
    return (square + torch.finfo(square.dtype).eps / 16).sqrt()


def safe_norm(vector: Tensor) -> Tensor:
    """Compute the length of `vector` with `safe_sqrt`, `(..., 1)`."""
    return safe_sqrt(dot(vector, vector))


def series_near_zero(
    s: Tensor, radius: float, series: tuple[float, ...], otherwise: Tensor
) -> Tensor:
    """Evaluate a power series in `s` where |s| < `radius`, and return `otherwise` elsewhere.

    It replaces a closed form that loses digits by cancellation near zero.
    """
    near = s.abs() < radius
    s = torch.where(near, s, 0.0)
    total = s * series[-1]
    for coefficient in series[-2:0:-1]:
        total = (total + coefficient) * s
    return torch.where(near, total + series[0], otherwise)


def multiply_by_table(vector: Tensor, table: tuple[tuple[float, ...], ...]) -> Tensor:
    """Compute `vector @ table` for a fixed sparse table.

    This is one matrix product in a direct run, and a few sums in a trace.
    """
    matrix = constant(table, vector)
    if runs_directly():
        return matmul(vector[..., None, :], matrix)[..., 0, :]
    return (vector[..., None] * matrix).sum(-2)


def outer(a: Tensor, b: Tensor) -> Tensor:
    """Compute a bᵀ."""
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def cross_matrix(vector: Tensor) -> Tensor:
    """Return the skew matrix `(..., 3, 3)` that maps b to `vector` × b."""
    return multiply_by_table(vector, _SKEW).unflatten(-1, (3, 3))


def broadcast_cat(*parts: Tensor) -> Tensor:
    """Concatenate `parts` on the last axis, and broadcast their leading axes."""
    batch = parts[0].shape[:-1]
    if any(part.shape[:-1] != batch for part in parts):
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        parts = tuple(part.expand(*batch, -1) for part in parts)
    return torch.cat(parts, -1)
