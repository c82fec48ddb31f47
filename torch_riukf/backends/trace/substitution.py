"""Runs code with other tensors, or with tensors for numbers, and changes no object."""

import collections
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_riukf._core.tree import map_tensors
from torch_riukf.backends.tape.recording import constant_argument, is_seen_as_a_whole
from torch_riukf.backends.tape.tape import Constant, Token, decode, encode
from torch_riukf.backends.trace.host_reads import TENSOR_BUILDERS


class TensorSubstitution(TorchFunctionMode):
    """Gives torch's functions the second tensor of each pair in place of the first."""

    def __init__(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        self._substitutes = {id(old): new for old, new in pairs}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._substitutes:
            args, kwargs = map_tensors(lambda t: self._substitutes.get(id(t), t), (args, kwargs))
        return func(*args, **(kwargs or {}))


class ConstantSubstitution(TorchFunctionMode):
    """Replaces constants by tensors, which a trace then captures as inputs of the kernel.

    It finds the constants by their values, in order.
    """

    def __init__(self, constants: list[Constant], tensors: list[Tensor]) -> None:
        super().__init__()
        self._queues: dict[Token, collections.deque[Tensor]] = {}
        for constant, tensor in zip(constants, tensors, strict=True):
            self._queues.setdefault(constant.token, collections.deque()).append(tensor)
        self._has_met_more = False

    @property
    def has_succeeded(self) -> bool:
        """Whether it has met each value as often as the tapes have it."""
        return not self._has_met_more and not any(self._queues.values())

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        position = constant_argument(func, args, kwargs) if is_seen_as_a_whole(func) else None
        queue = None if position is None else self._queues.get(encode(args[position], id))
        self._has_met_more |= queue is not None and not queue
        if not queue:
            return func(*args, **kwargs)
        tensor = queue.popleft()
        return tensor.clone() if func in TENSOR_BUILDERS else func(args[0], tensor)


def as_input(constant: Constant) -> Tensor:
    """Return a constant as the tensor that stands in for it."""
    return torch.tensor(decode(constant.token, [], []), dtype=constant.dtype, device="cpu")
