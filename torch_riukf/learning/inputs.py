"""What learnable models read from `u`: a time step, and the inputs of a network."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

TimeStep = str | Callable[[Any], Tensor] | None
InputSizes = int | Mapping[str, int]


def check_time_step(dt: Any) -> None:
    if not (dt is None or isinstance(dt, str) or callable(dt)):
        raise ValueError(
            f"dt must be a key of u or a function of u, got {dt!r}; a constant time step "
            "belongs in the scale"
        )


def time_step(dt: str | Callable[[Any], Tensor], x: Tensor, u: Any) -> Tensor:
    """Read the time step `(*batch, 1)`, from `(*batch, 1)` or `(*batch,)` in `u`."""
    step = _entry(u, dt) if isinstance(dt, str) else dt(u)
    if step.ndim < x.ndim and step.shape == x.shape[: step.ndim]:
        return step.unsqueeze(-1)
    if step.shape[-1:] != (1,):
        raise ValueError(
            f"the time step must be one number per filter, got {tuple(step.shape)} for x "
            f"{tuple(x.shape)}"
        )
    return step


def input_width(inputs: InputSizes) -> int:
    sizes = list(inputs.values()) if isinstance(inputs, Mapping) else [inputs]
    if not all(isinstance(size, int) and size >= 0 for size in sizes):
        raise ValueError(
            f"inputs must be the size of u, or a dict of sizes by its keys, got {inputs!r}"
        )
    return sum(sizes)


def with_inputs(seen: Tensor, inputs: InputSizes, u: Any) -> Tensor:
    """Append to `seen` `(..., k)` the parts of `u` that `inputs` names."""
    if isinstance(inputs, Mapping):
        parts = [(f"u[{key!r}]", _entry(u, key), size) for key, size in inputs.items()]
    elif inputs and not isinstance(u, Tensor):
        raise ValueError(
            f"with inputs={inputs}, u must be a tensor, got {type(u).__name__}; for a dict, "
            "give inputs={key: size}"
        )
    else:
        parts = [("u", u, inputs)] if inputs else []
    leading, columns = seen.shape[:-1], [seen]
    for name, value, size in parts:
        own = value.shape[len(leading) :]
        if value.shape[: len(leading)] != leading or own.numel() != size:
            raise ValueError(
                f"{name} must be {(*leading, size)}, as inputs={inputs} says, got "
                f"{tuple(value.shape)}"
            )
        columns.append(value.reshape(*leading, size).to(seen.dtype))
    return torch.cat(columns, -1)


def _entry(u: Any, key: str) -> Tensor:
    if not isinstance(u, Mapping) or key not in u:
        found = f"the keys {list(u)}" if isinstance(u, Mapping) else type(u).__name__
        raise ValueError(f"u must be a dict with the key {key!r}, got {found}")
    return u[key]
