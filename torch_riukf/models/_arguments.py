"""Checks of the arguments and inputs of the ready-made models."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torch_riukf._core.tensor import as_tensor


def is_learned(value: Any) -> bool:
    return isinstance(value, nn.Parameter) or (isinstance(value, Tensor) and value.requires_grad)


def register_tensor(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Register `tensor` itself, and not a copy, as a parameter or a buffer of `module`."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor)


def as_std_per_axis(value: Any, size: int, name: str) -> Tensor:
    """Validate one standard deviation, or one per axis, and return `(size,)` in float64."""
    values = as_tensor(value, name).double()
    fits = values.shape in ((), (1,), (size,))
    if not fits or not bool((values.isfinite() & (values >= 0)).all()):
        count = "a number" if size == 1 else f"one number or {size}"
        raise ValueError(f"{name} must be {count}, finite and not negative, got {value}")
    return values.expand(size).clone()


def as_vectors(value: Any, size: int, name: str, many: bool = False) -> Tensor:
    """Validate a vector `(size,)`, or with `many` several of them `(count, size)`.

    A learned tensor is returned as it is, and anything else as a copy in float64.
    """
    points = as_tensor(value, name).double()
    fits = points.ndim == 1 + many and points.shape[-1] == size and len(points) > 0
    if not fits or not bool(points.isfinite().all()):
        shape = f"(count, {size})" if many else f"({size},)"
        raise ValueError(f"{name} must be finite and of shape {shape}, got {points.tolist()}")
    return value if is_learned(value) else points.clone()


def read_input(u: Any, key: str, size: int, x: Tensor) -> Tensor:
    """Return the input `u[key]`, and check that `size` follows the leading axes of `x` in it."""
    if not isinstance(u, Mapping) or key not in u:
        found = list(u) if isinstance(u, Mapping) else type(u).__name__
        raise ValueError(f"this model needs a dict of inputs with the key {key!r}, got {found}")
    trailing = tuple(u[key].shape[x.ndim - 1 :])
    if trailing != (size,):
        raise ValueError(
            f"the input {key!r} must be (T, *batch, {size}), but after those axes it has {trailing}"
        )
    return u[key]
