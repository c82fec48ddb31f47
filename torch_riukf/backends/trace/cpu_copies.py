"""Tracing a model that lives on an accelerator, with copies of its tensors on the host.

The trace is then the same on every device, and holds none of a device's own operations. A tensor
with hooks or with a history in autograd is copied too, so that the traced backward ends there.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_riukf._core import torch_internals
from torch_riukf._core.devices import HOST


def has_hooks(tensor: Tensor) -> bool:
    return bool(torch_internals.gradient_hooks(tensor)) or tensor.retains_grad


class CpuCopies(TorchFunctionMode):
    """Replaces every device with the CPU in torch's functions, and every tensor on one with a copy.

    It also copies the tensors `detached`. The copies are made under `pause`.
    """

    def __init__(
        self, pause: Callable[[], AbstractContextManager[None]], detached: list[Tensor]
    ) -> None:
        super().__init__()
        self.pause, self._detached = pause, set(map(id, detached))
        self._copies: dict[int, Tensor] = {}
        self._originals: dict[int, Tensor] = {}

    def of(self, tensor: Tensor) -> Tensor:
        """Return the tensor itself if it needs no copy, or else its copy."""
        with self.pause():
            if tensor.is_cpu and id(tensor) not in self._detached:
                return tensor
            if id(tensor) not in self._copies:
                copy = tensor.detach().to(HOST, copy=True).requires_grad_(tensor.requires_grad)
                self._copies[id(tensor)], self._originals[id(copy)] = copy, tensor
        return self._copies[id(tensor)]

    def original(self, tensor: Tensor) -> Tensor:
        return self._originals.get(id(tensor), tensor)

    def are_bypassed(self, results: Iterable[Tensor], captured: Iterable[Tensor]) -> bool:
        """Tell whether a gradient would go straight to a device, and so miss the copy.

        The arguments of a custom `autograd.Function` never come before this mode.
        """
        edge = torch.autograd.graph.get_gradient_edge
        targets = {
            edge(t).node for t in self._originals.values() if t.requires_grad and not t.is_cpu
        }
        seen: set[Any] = {None, *[tensor.grad_fn for tensor in captured]}
        waiting: list[Any] = [result.grad_fn for result in results] if targets else []
        while waiting:
            if (node := waiting.pop()) in targets:
                return True
            if node not in seen:
                seen.add(node)
                waiting += [earlier for earlier, _ in node.next_functions]
        return False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = {name: self._on_host(value) for name, value in (kwargs or {}).items()}
        args = self._on_host(args)
        if func is Tensor.cuda:
            return args[0]
        if func is Tensor.to and len(args) > 1 and isinstance(args[1], str | int):
            args = (args[0], HOST, *args[2:])
        if "device" in kwargs or func in torch_internals.device_constructors():
            kwargs["device"] = HOST
        return func(*args, **kwargs)

    def _on_host(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.of(value)
        if type(value) in (list, tuple):
            return type(value)(map(self._on_host, value))
        return HOST if isinstance(value, torch.device) else value
