"""The rules for batch axes, dtypes and the inputs u."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor

Shape = tuple[int, ...]
Inputs = Tensor | dict[str, Tensor] | None

# The key under which a sensor with no name travels.
UNNAMED = ""


def label_of(name: str, key: str) -> str:
    return name if key == UNNAMED else f"{name}[{key!r}]"


def broadcast(batch: Shape, other: Shape, name: str, advice: str = "") -> Shape:
    """The batch that `batch` and the batch axes `other` of `name` have in common."""
    if batch == other or not other:
        return batch
    rank = max(len(batch), len(other))
    left, right = (
        (1,) * (rank - len(batch)) + tuple(batch),
        (1,) * (rank - len(other)) + tuple(other),
    )
    if any(a != b and a != 1 and b != 1 for a, b in zip(left, right, strict=True)):
        raise _mismatch(other, batch, name, advice)
    return tuple([b if a == 1 else a for a, b in zip(left, right, strict=True)])


def check_broadcasts_to(other: Shape, batch: Shape, name: str, advice: str = "") -> None:
    if broadcast(batch, other, name, advice) != batch:
        raise _mismatch(other, batch, name, advice)


def _mismatch(other: Shape, batch: Shape, name: str, advice: str) -> ValueError:
    return ValueError(
        f"{name} has batch axes {tuple(other)}, but the batch is {tuple(batch)}{advice}"
    )


def expand(tensor: Tensor, leading: Shape, own_ndim: int) -> Tensor:
    """`tensor`, whose last `own_ndim` axes are its own, broadcast to lead with `leading`."""
    split = tensor.ndim - own_ndim
    if tensor.shape[:split] == leading:
        return tensor
    return tensor.expand((*leading, *tensor.shape[split:]))


def data_dtype(tensors: Iterable[Tensor], otherwise: torch.dtype) -> torch.dtype:
    """The widest floating dtype among `tensors`, and at least float32."""
    dtypes = {t.dtype for t in tensors if t.is_floating_point()} or {otherwise}
    return torch.float64 if torch.float64 in dtypes else torch.float32


def as_inputs(u: Any, name: str, rank: int) -> Inputs:
    """`u` as None, a tensor or a dict of tensors, which lead with `rank` axes.

    A number with none of those axes is shared by all, and has the shape `(1,)` of its own.
    """

    def convert(value: Any, label: str) -> Tensor:
        tensor = as_tensor(value, label)
        if isinstance(value, int | float) or (rank and not tensor.ndim):
            return tensor.reshape((1,) * (rank + 1))
        return tensor

    if isinstance(u, Mapping):
        return {key: convert(value, f"{name}[{key!r}]") for key, value in u.items()}
    return None if u is None else convert(u, name)


def map_inputs(function: Callable[[Tensor], Tensor], u: Inputs) -> Inputs:
    if isinstance(u, dict):
        return {key: function(value) for key, value in u.items()}
    return None if u is None else function(u)


def data_kind(ys: list[Tensor], u: Any, mean: Tensor) -> Tensor:
    """A tensor with the dtype and device to compute in: those of the measurements.

    Without any, the arrays among the raw inputs `u` give the dtype, and then the belief's `mean`.
    """
    values = u.values() if isinstance(u, Mapping) else [u]
    data = ys or [as_tensor(value, "u") for value in values if getattr(value, "ndim", 0)]
    like, dtype = ys[0] if ys else mean, data_dtype(data, mean.dtype)
    return like if like.dtype == dtype else like.new_empty(0, dtype=dtype)


def named_tensors(u: Inputs, name: str) -> dict[str, Tensor]:
    """The tensors of `u` under the names that a message would give them."""
    if isinstance(u, dict):
        return {f"{name}[{key!r}]": value for key, value in u.items()}
    return {} if u is None else {name: u}


def lead_of(tensor: Tensor, leading: Shape, name: str, layout: str, advice: str = "") -> Shape:
    """`leading`, widened where it is 1 and the same axis of the input `tensor` is not."""
    own = tuple(tensor.shape[: len(leading)])
    if own == leading:
        return leading
    fits = len(own) == len(leading) and all(
        a == b or a == 1 or b == 1 for a, b in zip(own, leading, strict=True)
    )
    if not fits:
        raise ValueError(
            f"{name} must lead with {layout} = {tuple(leading)}, got {tuple(tensor.shape)}; "
            f"give an axis of size 1 where all filters or steps share a value{advice}"
        )
    return broadcast(leading, own, name)


def fit_input(tensor: Tensor, leading: Shape, like: Tensor) -> Tensor:
    """An input that leads with `leading`, on the device and, if a float, in the dtype of `like`."""
    tensor = tensor.to(like) if tensor.is_floating_point() else tensor.to(like.device)
    return expand(tensor, leading, tensor.ndim - len(leading))
