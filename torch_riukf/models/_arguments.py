"""Checks of the arguments and inputs of the ready-made models."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torch_riukf._core.tensor import as_tensor


def is_learned(value: Any) -> bool:
    return isinstance(value, nn.Parameter) or (isinstance(value, Tensor) and value.requires_grad)


def hold(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Make `tensor` itself a parameter or a buffer of `module`."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor)


def per_axis(value: Any, size: int, name: str) -> Tensor:
    """Standard deviations `(size,)` in float64, from one for all axes or one for each."""
    values = as_tensor(value, name).double()
    fits = values.shape in ((), (1,), (size,))
    if not fits or not bool((values.isfinite() & (values >= 0)).all()):
        count = "a number" if size == 1 else f"one number or {size}"
        raise ValueError(f"{name} must be {count}, finite and not negative, got {value}")
    return values.expand(size).clone()


def places(value: Any, size: int, name: str, many: bool = False) -> Tensor:
    """A vector `(size,)`, or `many` of them `(count, size)`: in float64, unless it is learned."""
    points = as_tensor(value, name).double()
    fits = points.ndim == 1 + many and points.shape[-1] == size and len(points) > 0
    if not fits or not bool(points.isfinite().all()):
        shape = f"(count, {size})" if many else f"({size},)"
        raise ValueError(f"{name} must be finite and of shape {shape}, got {points.tolist()}")
    return value if is_learned(value) else points.clone()


def read(u: Any, key: str, size: int, x: Tensor) -> Tensor:
    """The input `u[key]`, which has the leading axes of `x` and then `size`."""
    if not isinstance(u, Mapping) or key not in u:
        found = list(u) if isinstance(u, Mapping) else type(u).__name__
        raise ValueError(f"this model needs a dict of inputs with the key {key!r}, got {found}")
    own = tuple(u[key].shape[x.ndim - 1 :])
    if own != (size,):
        raise ValueError(
            f"the input {key!r} must be (T, *batch, {size}), but after those axes it has {own}"
        )
    return u[key]
