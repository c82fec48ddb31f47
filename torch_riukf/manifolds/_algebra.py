"""Small vectors and matrices over broadcast leading axes, always at full precision."""

import torch
from torch import Tensor

from torch_riukf._core.tensor import constant, matmul, runs_directly

_SKEW = (
    (0, 0, 0, 0, 0, -1, 0, 1, 0),
    (0, 0, 1, 0, 0, 0, -1, 0, 0),
    (0, -1, 0, 1, 0, 0, 0, 0, 0),
)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The scalar product over the last axis, `(..., 1)`."""
    return (a * b).sum(-1, keepdim=True)


def cross(a: Tensor, b: Tensor) -> Tensor:
    """a × b."""
    if a.ndim != b.ndim:
        a, b = torch.broadcast_tensors(a, b)
    return torch.linalg.cross(a, b)


def normalize(vector: Tensor) -> Tensor:
    """`vector` at unit length."""
    return vector * dot(vector, vector).rsqrt()


def soft_sqrt(square: Tensor) -> Tensor:
    """√square, kept just clear of zero, as the argument θ of an even function like sin(θ)/θ.

    The offset is below such a function's rounding error, and spares it a special case at zero.
    """
    return (square + torch.finfo(square.dtype).eps / 16).sqrt()


def soft_norm(vector: Tensor) -> Tensor:
    """The length of `vector` by `soft_sqrt`, `(..., 1)`."""
    return soft_sqrt(dot(vector, vector))


def near_zero(s: Tensor, radius: float, series: tuple[float, ...], otherwise: Tensor) -> Tensor:
    """The power series in `s` where |s| < `radius` and a closed form cancels, else `otherwise`."""
    near = s.abs() < radius
    s = torch.where(near, s, 0.0)
    total = s * series[-1]
    for coefficient in series[-2:0:-1]:
        total = (total + coefficient) * s
    return torch.where(near, total + series[0], otherwise)


def combine(vector: Tensor, table: tuple[tuple[float, ...], ...]) -> Tensor:
    """`vector @ table` for a fixed sparse table: one call when run, a few sums when traced."""
    matrix = constant(table, vector)
    if runs_directly():
        return matmul(vector[..., None, :], matrix)[..., 0, :]
    return (vector[..., None] * matrix).sum(-2)


def outer(a: Tensor, b: Tensor) -> Tensor:
    """a bᵀ."""
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def cross_matrix(vector: Tensor) -> Tensor:
    """The matrix of `vector` × ·, `(..., 3, 3)`."""
    return combine(vector, _SKEW).unflatten(-1, (3, 3))


def join(*parts: Tensor) -> Tensor:
    """`parts` side by side on the last axis, their leading axes broadcast."""
    batch = parts[0].shape[:-1]
    if any(part.shape[:-1] != batch for part in parts):
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        parts = tuple(part.expand(*batch, -1) for part in parts)
    return torch.cat(parts, -1)
