"""A traced step: ATen operations on strided views of numbered memories.

A view is no operation, but only another `View` of the same memory. An in-place operation is one
whose result is a view that exists already.
"""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch


class View(NamedTuple):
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


Operand = View | Literal


class Operation(NamedTuple):
    """One operation of a graph. `name` is an ATen overload such as "add.Tensor", or a name below.

    Tensors in the arguments are operands. An `exact` operation is the user's own, and keeps the
    sign of a zero and the NaN of 0/0, which the program may otherwise simplify away.
    """

    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: tuple[View | None, ...]
    exact: bool = False


LOOP = "loop"
"""Takes a `Loop`, and gives its last state."""
LAYOUT = "layout"
"""Copies a tensor, and makes a loop of as many leading axes as its second argument says."""
FAULT = "fault"
"""Whether any operation since the last `FAULT` would have raised an error in torch."""


class Loop(NamedTuple):
    """A body that takes `state` to `next_state`, at most `max_iterations` times.

    The first tensor of the state says which problems go on. The loop ends when none does.
    """

    start: tuple[Operand, ...]
    state: tuple[View, ...]
    body: tuple[Operation, ...]
    next_state: tuple[Operand, ...]
    max_iterations: int


class Port(NamedTuple):
    """A tensor that a kernel reads or writes, and how."""

    operand: Operand
    stage: int = 0  # the part of the step that moves it; a fused step has only one
    shared: bool = False  # whether all filters and steps read one value
    points: int = 1  # the size of an axis that comes before the batch axes

    @property
    def size(self) -> int:
        return math.prod(self.operand.shape)


class Slot(NamedTuple):
    """A tensor that passes between kernels and calls: `(*outer, *batch, *own)`."""

    outer: tuple[int, ...]  # the sigma points, if it has them
    own: tuple[int, ...]
    dtype: torch.dtype
    shared: bool = False  # whether it has no batch axes; its gradient has them all the same

    def shape(self, batch: tuple[int, ...]) -> torch.Size:
        return torch.Size((*self.outer, *batch, *self.own))


@dataclass(frozen=True)
class Graph:
    """One step of a loop for one filter: (carry, inputs) → (next_carry, outputs).

    `digest` is equal for graphs that compute the same thing in the same way, in any process.
    `elements` is how many numbers the operations write, a measure of the work per filter.
    """

    operations: tuple[Operation, ...]
    carry: tuple[Port, ...]
    inputs: tuple[Port, ...]
    next_carry: tuple[Port, ...]
    outputs: tuple[Port, ...]
    stages: int = 1
    digest: str = field(init=False, repr=False)
    elements: int = field(init=False, repr=False)

    def __post_init__(self) -> None:
        results = [w for each in walk(self.operations) for w in each.results if w is not None]
        object.__setattr__(self, "digest", hashlib.sha256(repr(self).encode()).hexdigest())
        object.__setattr__(self, "elements", sum(math.prod(view.shape) for view in results))

    @property
    def dtype(self) -> torch.dtype:
        """The type in which it does most of its arithmetic."""
        dtypes = [port.operand.dtype for port in (*self.carry, *self.inputs)]
        return next((dtype for dtype in dtypes if dtype.is_floating_point), torch.float32)


def walk(operations: tuple[Operation, ...]) -> Iterator[Operation]:
    """Yield the operations, and those in the bodies of loops."""
    for operation in operations:
        yield operation
        if operation.name == LOOP:
            yield from walk(operation.args[0].body)
