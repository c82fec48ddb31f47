"""Keeps autocast from rounding what depends on the state.

Sigma points differ in their last digits. In 16 bits, a state near 500 is rounded to a multiple of
2, which is often more than its whole spread. What a model computes from its inputs alone, such as
the features of an image, still runs in half precision.
"""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_riukf._core import torch_internals
from torch_riukf._core.tree import tensors_in


def in_full_precision(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which autocast leaves alone all that is computed from `x`."""
    if not torch_internals.is_any_autocast_enabled() or x.is_meta:
        return contextlib.nullcontext()
    if torch.compiler.is_compiling():
        return torch.autocast(x.device.type, enabled=False)
    return _FullPrecision(x)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if not torch_internals.is_any_autocast_enabled():
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


class _FullPrecision(TorchFunctionMode):
    """Follows the tensors that come from `x`, and lets autocast cast to float32 for them."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self._device, self._followed = x.device.type, {id(x): x}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_compiling():
            return func(*args, **kwargs)
        is_followed = any(id(t) in self._followed for t in tensors_in(*args, *kwargs.values()))
        # `torch.func` wraps its tensors, which hides where they come from.
        if not is_followed and not torch_internals.is_func_transform_active():
            return func(*args, **kwargs)
        dtype = torch.get_autocast_dtype(self._device)
        torch.set_autocast_dtype(self._device, torch.float32)
        try:
            result = func(*args, **kwargs)
        finally:
            torch.set_autocast_dtype(self._device, dtype)
        self._followed |= {id(t): t for t in tensors_in(args[0] if result is None else result)}
        return result
