"""Catches the reads of a tensor's memory that bypass torch's dispatcher, such as `.numpy()`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

BRANCH = (
    "the model reads a value that depends on x or u in Python (`if tensor`, .item(), .numpy(), "
    "math.*, torch.tensor([x...])); use torch.where, torch.stack and torch's own functions"
)

_READS = {Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr}
_READS |= {Tensor.__repr__}
_BUILDS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}


class HostReadGuard(TorchFunctionMode):
    """Passes each value that is about to be read to `notice`, and reads it under `pause`."""

    def __init__(
        self, notice: Callable[[Any], None], pause: Callable[[], AbstractContextManager[None]]
    ) -> None:
        super().__init__()
        self.notice, self.pause = notice, pause

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _READS:
            self.notice(args[0])
            with self.pause():
                return func(*args, **kwargs)
        if func in _BUILDS:
            self.notice([arg for arg in (*args, *kwargs.values()) if isinstance(arg, list | tuple)])
        return func(*args, **kwargs)
