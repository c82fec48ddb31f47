"""Conversion of the inputs `u`, and the choice of the dtype and device to compute in."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.devices import cached_to_device
from torch_riukf._core.tensor import as_tensor
from torch_riukf.filtering.validation.shapes import Shape, expand

_LARGEST_CONSTANT = 64  # numbers in an input, such as a time step, that a device need get only once

Inputs = Tensor | dict[str, Tensor] | None


def as_inputs(u: Any, name: str, leading_ndim: int) -> Inputs:
    """Convert `u` to None, a tensor or a dict of tensors, which lead with `leading_ndim` axes.

    A number with none of those axes is shared by all filters and steps, and its own shape is
    `(1,)`.
    """

    def convert(value: Any, label: str) -> Tensor:
        tensor = as_tensor(value, label)
        if isinstance(value, int | float) or (leading_ndim and not tensor.ndim):
            return tensor.reshape((1,) * (leading_ndim + 1))
        return tensor

    if isinstance(u, Mapping):
        return {key: convert(value, f"{name}[{key!r}]") for key, value in u.items()}
    return None if u is None else convert(u, name)


def map_inputs(function: Callable[[Tensor], Tensor], u: Inputs) -> Inputs:
    if isinstance(u, dict):
        return {key: function(value) for key, value in u.items()}
    return None if u is None else function(u)


def named_tensors(u: Inputs, name: str) -> dict[str, Tensor]:
    """Return the tensors of `u`, keyed by the names that an error message gives them."""
    if isinstance(u, dict):
        return {f"{name}[{key!r}]": value for key, value in u.items()}
    return {} if u is None else {name: u}


def convert_input(tensor: Tensor, leading: Shape, like: Tensor) -> Tensor:
    """Broadcast an input to lead with `leading`, and move it to the device of `like`.

    A floating-point input also gets the dtype of `like`.
    """
    dtype = like.dtype if tensor.is_floating_point() else tensor.dtype
    send = (
        cached_to_device if tensor.numel() <= _LARGEST_CONSTANT and not like.is_cpu else Tensor.to
    )
    tensor = send(tensor, like.device, dtype)
    return expand(tensor, leading, tensor.ndim - len(leading))


def compute_template(ys: list[Tensor], u: Any, mean: Tensor) -> Tensor:
    """Return a tensor that has the dtype and the device to compute in.

    They are those of the measurements `ys`. Without measurements, the dtype comes from the arrays
    among the raw inputs `u`, or else from the belief's `mean`.
    """
    values = u.values() if isinstance(u, Mapping) else [u]
    data = ys or [as_tensor(value, "u") for value in values if getattr(value, "ndim", 0)]
    like, dtype = ys[0] if ys else mean, data_dtype(data, mean.dtype)
    return like if like.dtype == dtype else like.new_empty(0, dtype=dtype)


def data_dtype(tensors: Iterable[Tensor], default: torch.dtype) -> torch.dtype:
    """Return the widest floating dtype among `tensors`, or `default`, but at least float32."""
    dtypes = {t.dtype for t in tensors if t.is_floating_point()} or {default}
    return torch.float64 if torch.float64 in dtypes else torch.float32
