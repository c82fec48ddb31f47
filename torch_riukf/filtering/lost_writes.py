"""Detection of writes into tensors that a belief has computed on demand, and will never read.

The tensors stay plain, because a compiled function refuses a subclass. So a write cannot raise at
once. It is found at the next use of the belief, from the tensor's version counter. A write
through `.data` or a NumPy array is not found.
"""

from collections import deque

import torch
from torch import Tensor

from torch_riukf._core.torch_internals import version_of

_MAX_WATCHED = 32  # which bounds the cost of a check, however often a belief is read


class WriteWatch:
    """The tensors that a belief has handed out last, each with the message for a write into it."""

    def __init__(self) -> None:
        self._watched: deque[tuple[Tensor, int, str]] = deque(maxlen=_MAX_WATCHED)

    def add(self, tensor: Tensor, message: str) -> Tensor:
        """Watch a newly computed `tensor`, and return what to hand out for it."""
        with torch.inference_mode(False):
            if tensor.is_inference():  # it has no version counter
                tensor = tensor.clone()
            # The witness shares the counter, but keeps neither the memory nor the graph alive.
            witness = tensor.detach()
            witness.data = witness.new_empty(0)
        self._watched.append((witness, version_of(witness), message))
        return tensor

    def check(self) -> None:
        """Raise a `RuntimeError` if a watched tensor has been written into, once for each write."""
        watched = list(self._watched)
        messages = [message for each, version, message in watched if version_of(each) != version]
        if messages:
            self._watched.clear()
            self._watched.extend((each, version_of(each), message) for each, _, message in watched)
            raise RuntimeError(messages[0])
