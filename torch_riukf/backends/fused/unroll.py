"""A graph of tensor operations, evaluated on arrays of symbolic scalars."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch._ops import OpOverload

from torch_riukf.backends.fused.errors import LoweringError
from torch_riukf.backends.fused.graph import Graph, Literal, Operand, Operation, Window
from torch_riukf.backends.fused.program import DTYPES, Program, Scalar
from torch_riukf.backends.fused.rules_array import ARRAY_RULES, Array, cast, each
from torch_riukf.backends.fused.rules_indexing import INDEXING_RULES, MOVEMENTS
from torch_riukf.backends.fused.rules_linalg import LINALG_RULES
from torch_riukf.backends.fused.rules_pointwise import MASKS, POINTWISE, PREDICATES

_RULES: dict[str, Any] = {
    **POINTWISE,
    **PREDICATES,
    **ARRAY_RULES,
    **INDEXING_RULES,
    **LINALG_RULES,
}
_RULES |= dict.fromkeys(MOVEMENTS)


class Port(NamedTuple):
    """The elements of one tensor that the kernel reads or writes, in row-major order."""

    scalars: list[Scalar]
    dtype: torch.dtype


class Unrolled(NamedTuple):
    """A graph's ports as scalars. The results lead to all that has to be computed."""

    carry: list[Port]
    inputs: list[Port]
    next_carry: list[Port]
    outputs: list[Port]


def has_rule(name: str) -> bool:
    return _rule_name(name) in _RULES


def unroll(graph: Graph) -> Unrolled:
    machine = _Machine(graph)
    with np.errstate(all="ignore"):
        carry, inputs = ([machine.declare(w) for w in ws] for ws in (graph.carry, graph.inputs))
        for operation in graph.operations:
            try:
                machine.execute(operation)
            except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
                raise LoweringError(
                    f"the model uses aten.{operation.name} in a form with no scalar rule ({error})"
                ) from error
        return Unrolled(
            carry, inputs, machine.ports(graph.next_carry), machine.ports(graph.outputs)
        )


class _Machine:
    """Memories that hold scalars of a program in place of numbers."""

    def __init__(self, graph: Graph) -> None:
        self.program = Program()
        self.memories: dict[int, Array] = {}
        # Captured tensors that share a storage may lie before the first of them.
        self.starts: dict[int, int] = {}
        for window in graph.inputs:
            self.starts[window.memory] = min(self.starts.get(window.memory, 0), window.offset)

    def declare(self, window: Window) -> Port:
        serial = len(self.program.nodes)
        places = range(math.prod(window.shape))
        scalars = [self.program.node("input", (), window.dtype, (serial, k)) for k in places]
        self.write(window, np.array(scalars, object))
        return Port(scalars, window.dtype)

    def ports(self, operands: tuple[Operand, ...]) -> list[Port]:
        return [Port(list(self.read(operand).flat), operand.dtype) for operand in operands]

    def read(self, value: Any) -> Any:
        if isinstance(value, Window):
            return self._view(value).copy()
        if isinstance(value, Literal):
            numbers = np.frombuffer(value.data, DTYPES[value.dtype]).reshape(value.shape)
            return each(
                lambda number: self.program.constant(number, value.dtype), numbers.astype(object)
            )
        return [self.read(item) for item in value] if isinstance(value, list) else value

    def write(self, window: Window, values: Array) -> None:
        values = cast(np.asarray(values, object), window.dtype)
        fits = values.size == math.prod(window.shape)
        self._view(window)[...] = values.reshape(window.shape) if fits else values

    def execute(self, operation: Operation) -> None:
        name, func = _rule_name(operation.name), _overload(operation.name)
        results = operation.results
        if not any(window is not None and math.prod(window.shape) for window in results):
            return
        assert results[0] is not None
        dtype, arguments = results[0].dtype, _in_schema_order(func, operation)
        values: Any
        if name in MOVEMENTS:
            values = self._moved(func, operation, dtype)
        elif name in POINTWISE:
            values = self._pointwise(POINTWISE[name], arguments, dtype, MASKS.get(name))
        elif name in PREDICATES:
            values = self._pointwise(PREDICATES[name], arguments, _common_dtype(arguments), None)
        else:
            values = _RULES[name](dtype, *self.read(arguments))
        for window, array in zip(
            results, values if isinstance(values, tuple) else (values,), strict=True
        ):
            if window is not None:
                self.write(window, array)

    def _pointwise(
        self,
        rule: Callable[..., Scalar],
        arguments: list[Any],
        dtype: torch.dtype,
        mask: int | None,
    ) -> Array:
        def operand(position: int, value: Any) -> Any:
            if isinstance(value, Window | Literal):
                return self.read(value) if position == mask else cast(self.read(value), dtype)
            is_number = isinstance(value, bool | int | float)
            boxed = np.empty((), object)
            boxed[()] = self.program.constant(value, dtype) if is_number else value
            return boxed

        return each(rule, *[operand(*pair) for pair in enumerate(arguments)])

    def _moved(self, func: OpOverload, operation: Operation, dtype: torch.dtype) -> Array:
        """Run the operation on the elements' positions in a pool, where position 0 holds zero."""
        pool = [self.program.constant(0, dtype)]

        def positions(value: Any) -> Any:
            if isinstance(value, Window | Literal):
                start = len(pool)
                pool.extend(cast(self.read(value), dtype).flat)
                return torch.arange(start, len(pool)).reshape(value.shape)
            return [positions(item) for item in value] if isinstance(value, list) else value

        places = func(*map(positions, operation.args), **operation.kwargs)
        return np.array(pool, object)[places.numpy()]

    def _view(self, window: Window) -> Array:
        start = window.offset - self.starts.get(window.memory, 0)
        if 0 in window.shape:
            return np.empty(window.shape, object)
        stop = (
            start
            + 1
            + sum((n - 1) * step for n, step in zip(window.shape, window.strides, strict=True))
        )
        if stop > 20_000_000:
            raise LoweringError("the model holds views that lie too far apart; clone them")
        memory = self.memories.get(window.memory, np.empty(0, object))
        if len(memory) < stop:
            memory = self.memories[window.memory] = np.append(
                memory, np.empty(stop - len(memory), object)
            )
        strides = [step * memory.itemsize for step in window.strides]
        return np.lib.stride_tricks.as_strided(memory[start:], window.shape, strides)


@functools.cache
def _rule_name(name: str) -> str:
    """The key of an overload's rule. An in-place operation shares its plain twin's."""
    base, _, overload = name.partition(".")
    base = base.removesuffix("_")
    return f"{base}.{overload}" if f"{base}.{overload}" in _RULES else base


def _overload(name: str) -> OpOverload:
    base, _, overload = name.partition(".")
    return getattr(getattr(torch.ops.aten, base), overload)


def _in_schema_order(func: OpOverload, operation: Operation) -> list[Any]:
    rest = func._schema.arguments[len(operation.args) :]
    return [*operation.args, *[operation.kwargs.get(arg.name, arg.default_value) for arg in rest]]


def _common_dtype(arguments: list[Any]) -> torch.dtype:
    probes = [
        torch.empty((1,) * min(len(a.shape), 1), dtype=a.dtype)
        if isinstance(a, Window | Literal)
        else a
        for a in arguments
    ]
    return torch.result_type(probes[0], probes[-1])
