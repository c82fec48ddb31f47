"""A traced step: ATen operations on strided windows of numbered memories.

Views leave no trace but the windows that they make, and an in-place operation is one whose
result is a window that exists already.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch


class Window(NamedTuple):
    """Where a tensor's elements lie."""

    memory: int
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype


class Literal(NamedTuple):
    """A tensor that was made from Python numbers alone."""

    data: bytes
    shape: tuple[int, ...]
    dtype: torch.dtype


Operand = Window | Literal


class Operation(NamedTuple):
    """`name` is an ATen overload such as "add.Tensor". Tensors in the arguments are operands."""

    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: tuple[Window | None, ...]


@dataclass(frozen=True)
class Graph:
    """One step of a loop for one filter: (carry, inputs) → (next_carry, outputs)."""

    operations: tuple[Operation, ...]
    carry: tuple[Window, ...]
    inputs: tuple[Window, ...]
    next_carry: tuple[Operand, ...]
    outputs: tuple[Operand, ...]

    @cached_property
    def digest(self) -> str:
        """Equal for graphs that compute the same thing in the same way, in any process."""
        return hashlib.sha256(repr(self).encode()).hexdigest()

    @cached_property
    def elements(self) -> int:
        """How many numbers the operations write: a measure of the work per filter."""
        windows = [w for operation in self.operations for w in operation.results if w is not None]
        return sum(math.prod(window.shape) for window in windows)
