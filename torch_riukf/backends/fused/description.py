"""A key that changes whenever the library's own part of a step does."""

from typing import Any

import torch
from torch import Tensor, nn

_PLAIN = (bool, int, str, type(None), torch.dtype)
_MODULE_INTERNALS = frozenset(vars(nn.Module()))


class Undescribable(Exception):
    """The value holds code or data that only running it can reveal."""


def describe(value: Any) -> object:
    """All that a value of this library's own types holds, but for its `_watched` attributes."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, type):
        return value
    if kind is float:
        return value.hex()
    if kind is tuple or kind is list:
        return tuple([describe(item) for item in value])
    if isinstance(value, dict):
        return tuple([(key, describe(item)) for key, item in value.items()])
    if not (kind.__module__.startswith("torch_riukf.") or kind is nn.ModuleList):
        raise Undescribable
    if not hasattr(value, "__dict__") or isinstance(value, Tensor):
        raise Undescribable
    watched, attributes = getattr(kind, "_watched", ()), vars(value)
    if isinstance(value, nn.Module):
        if value._forward_hooks or value._forward_pre_hooks or value._backward_hooks:
            raise Undescribable
        attributes = {
            name: item for name, item in attributes.items() if name not in _MODULE_INTERNALS
        }
        attributes |= {**value._modules, **value._buffers, **value._parameters}
    items = [
        (name, item is None if name in watched else describe(item))
        for name, item in attributes.items()
    ]
    # The recorded calls are bound to the object that is watched, and keep its id from reuse.
    return kind, id(value) if watched else None, tuple(items)
