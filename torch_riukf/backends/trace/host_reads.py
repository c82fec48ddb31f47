"""Catches the reads of a tensor's memory that bypass torch's dispatcher, such as `.numpy()`."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_riukf._core.tree import tensors_in

BRANCH = (
    "the model reads a value that depends on x or u in Python (`if tensor`, .item(), .numpy(), "
    "math.*, torch.tensor([x...])); use torch.where, torch.stack and torch's own functions"
)

_READS = {Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr}
_READS |= {Tensor.__repr__}
TENSOR_BUILDERS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}


def values_read(func: Any, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    """Return the tensors whose memory a call of a torch function reads behind the dispatcher."""
    if func in _READS:
        return [args[0]]
    if func in TENSOR_BUILDERS:
        return tensors_in(*[a for a in (*args, *kwargs.values()) if isinstance(a, list | tuple)])
    return []


class HostReadGuard(TorchFunctionMode):
    """Passes each value that is about to be read to `notice`, and reads it under `pause`."""

    def __init__(
        self, notice: Callable[[Any], None], pause: Callable[[], AbstractContextManager[None]]
    ) -> None:
        super().__init__()
        self.notice, self.pause = notice, pause

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if read := values_read(func, args, kwargs):
            self.notice(read)
        with self.pause() if func in _READS else contextlib.nullcontext():
            return func(*args, **kwargs)
