"""A graph of tensor operations, evaluated on arrays of a program's values."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_riukf._core import torch_internals
from torch_riukf._core.errors import LoweringError
from torch_riukf._core.torch_internals import OpOverload
from torch_riukf.backends.program.arrays import Array, Arrays
from torch_riukf.backends.program.rules.division import DIVISION_RULES
from torch_riukf.backends.program.rules.indexing import INDEXING_RULES, MOVEMENTS
from torch_riukf.backends.program.rules.linalg import FACTORING, LINALG_RULES, factors_transpose
from torch_riukf.backends.program.rules.pointwise import KEEP_ZEROS, MASKS, POINTWISE, PREDICATES
from torch_riukf.backends.program.rules.products import PRODUCT_RULES
from torch_riukf.backends.program.rules.reductions import REDUCTION_RULES
from torch_riukf.backends.program.scalars import DTYPES, SETUP, STEP, Program, Scalar, select
from torch_riukf.backends.trace import graph as graphs
from torch_riukf.backends.trace.graph import Graph, Literal, Loop, Operation, Port, Window

RULES: dict[str, Any] = {
    **POINTWISE,
    **PREDICATES,
    **DIVISION_RULES,
    **REDUCTION_RULES,
    **INDEXING_RULES,
    **PRODUCT_RULES,
    **LINALG_RULES,
    **dict.fromkeys(MOVEMENTS),
}

# A step that writes fewer numbers is quick to compile as it is, and runs best that way.
LEAST_LOOPED_STEP = 20_000


class Lowered(NamedTuple):
    """A graph's ports as nodes. The results lead to all that has to be computed."""

    graph: Graph
    program: Program
    carry: list[Scalar]
    inputs: list[Scalar]
    next_carry: list[Scalar]
    outputs: list[Scalar]


@functools.cache
def rule_name(name: str) -> str:
    """The key of an overload's rule. An in-place operation shares its plain twin's."""
    base, _, overload = name.partition(".")
    base = base.removesuffix("_")
    return f"{base}.{overload}" if f"{base}.{overload}" in RULES else base


def lower(graph: Graph, always_loops: bool = False) -> Lowered:
    machine = _Machine(graph, always_loops or graph.elements >= LEAST_LOOPED_STEP)
    with np.errstate(all="ignore"):
        carry, inputs = (list(map(machine.declare, ps)) for ps in (graph.carry, graph.inputs))
        machine.run(graph.operations)
        results = (list(map(machine.result, ps)) for ps in (graph.next_carry, graph.outputs))
        return Lowered(graph, machine.on.program, carry, inputs, *results)


class _Machine:
    """Memories that hold a program's values in place of numbers."""

    def __init__(self, graph: Graph, compact: bool) -> None:
        self.on = Arrays(compact)
        self.memories: dict[int, Array] = {}
        # Captured tensors that share a storage may lie before the first of them.
        self.starts: dict[int, int] = {}
        for window in [port.operand for port in graph.inputs]:
            assert isinstance(window, Window)
            self.starts[window.memory] = min(self.starts.get(window.memory, 0), window.offset)

    def declare(self, port: Port) -> Scalar:
        window = port.operand
        assert isinstance(window, Window)
        variable = self.on.variable(port.size, window.dtype, SETUP if port.shared else STEP)
        self.write(window, self.on.read(variable, window.shape))
        return variable

    def result(self, port: Port) -> Scalar:
        return self.on.pack(self.read(port.operand), port.operand.dtype, STEP)

    def read(self, value: Any) -> Any:
        if isinstance(value, Window):
            return self._view(value).copy()
        if isinstance(value, Literal):
            numbers = np.frombuffer(value.data, DTYPES[value.dtype]).reshape(value.shape)
            return self.on.constants(numbers, value.dtype)
        return [self.read(item) for item in value] if isinstance(value, list) else value

    def write(self, window: Window, values: Array) -> None:
        values = self.on.cast(np.asarray(values), window.dtype)
        fits = values.size == math.prod(window.shape)
        self._view(window)[...] = values.reshape(window.shape) if fits else values

    def run(self, operations: tuple[Operation, ...]) -> None:
        for operation in operations:
            windows = operation.results
            sizes = [math.prod(window.shape) for window in windows if window is not None]
            if sizes and not any(sizes):
                continue
            try:
                values = self._evaluate(operation)
                values = values if isinstance(values, tuple) else (values,)
                for window, array in zip(windows, values, strict=True):
                    if window is not None:
                        self.write(window, array)
            except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
                raise LoweringError(
                    f"the model uses aten.{operation.name} in a form with no scalar rule ({error})"
                ) from error

    def _evaluate(self, operation: Operation) -> Any:
        on = self.on
        if operation.name == graphs.LOOP:
            return self._repeat(operation.args[0])
        if operation.name == graphs.LAYOUT:
            array, axes = self.read(list(operation.args))
            return on.looped(array, axes) if axes and on.compact else on.written_out(array)
        if operation.name == graphs.FAULT:
            faults, on.faults = on.faults, []
            never = on.program.constant(False, torch.bool)
            return np.array(functools.reduce(operator.or_, faults, never).code)

        name, func = rule_name(operation.name), _overload(operation.name)
        dtype = next((window.dtype for window in operation.results if window), torch.bool)
        arguments = _in_schema_order(func, operation)
        if name in MOVEMENTS:
            return self._moved(func, operation, dtype)
        if name in PREDICATES:
            return self._pointwise(PREDICATES[name], arguments, _common_dtype(arguments))
        if name in FACTORING:
            matrix, *others = self.read(arguments)
            transposed = factors_transpose(name, _is_contiguous(arguments[0]))
            return RULES[name](on, dtype, matrix.mT if transposed else matrix, transposed, *others)
        if name not in POINTWISE and name not in DIVISION_RULES:
            return RULES[name](on, dtype, *self.read(arguments))
        if torch_internals.schema_of(func).is_mutable and name not in (
            "copy",
            "fill",
            "masked_fill",
        ):
            # In place, torch computes in the arguments' common dtype, and rounds afterwards.
            dtype = torch.promote_types(dtype, _common_dtype(arguments))
        on.program.exact = operation.exact and name in KEEP_ZEROS
        try:
            if name in DIVISION_RULES:
                return DIVISION_RULES[name](on, *[self._operand(a, dtype) for a in arguments])
            return self._pointwise(POINTWISE[name], arguments, dtype, MASKS.get(name))
        finally:
            on.program.exact = False

    def _operand(self, value: Any, dtype: torch.dtype) -> Any:
        if isinstance(value, Window | Literal):
            return self.on.cast(self.read(value), dtype)
        return self.on.constants(value, dtype) if isinstance(value, bool | int | float) else value

    def _pointwise(
        self,
        rule: Callable[..., Scalar],
        arguments: list[Any],
        dtype: torch.dtype,
        mask: int | None = None,
    ) -> Array:
        operands = [
            self.read(value) if position == mask else self._operand(value, dtype)
            for position, value in enumerate(arguments)
        ]
        places = [k for k, operand in enumerate(operands) if isinstance(operand, np.ndarray)]
        arrays = [operands[place] for place in places]

        def with_options(*scalars: Scalar) -> Scalar:
            for place, scalar in zip(places, scalars, strict=True):
                operands[place] = scalar
            return rule(*operands)

        return self.on.each(rule if len(places) == len(operands) else with_options, *arrays)

    def _moved(self, func: OpOverload, operation: Operation, dtype: torch.dtype) -> Array:
        """Run the operation on the codes themselves. Where it fills in 0, the value is zero."""

        def shifted(value: Any) -> Any:
            if isinstance(value, Window | Literal):
                return torch.from_numpy(np.asarray(self.on.cast(self.read(value), dtype) + 1))
            return [shifted(item) for item in value] if isinstance(value, list) else value

        codes = func(*map(shifted, operation.args), **operation.kwargs).numpy()
        return np.where(codes == 0, self.on.constants(0, dtype), codes - 1)

    def _repeat(self, loop: Loop) -> tuple[Array, ...]:
        def body(state: list[Array]) -> list[Array]:
            for window, array in zip(loop.state, state, strict=True):
                self.write(window, array)
            self.run(loop.body)
            return self.read(list(loop.next_state))

        # A fault inside the body has no value outside it. It shows as a NaN in the state.
        faults, self.on.faults = self.on.faults, []
        start = self.read(list(loop.start))
        results = self.on.repeat(body, start, loop.most)
        self.on.faults = faults
        if start[0].size == 1:
            # A selection lets the schedule skip all that only the loop needs.
            needed = start[0].reshape(())
            results = [self.on.each(select, needed, *p) for p in zip(results, start, strict=True)]
        return tuple(results)

    def _view(self, window: Window) -> Array:
        if 0 in window.shape:
            return np.empty(window.shape, np.int64)
        start = window.offset - self.starts.get(window.memory, 0)
        reach = sum((n - 1) * step for n, step in zip(window.shape, window.strides, strict=True))
        stop = start + reach + 1
        if stop > 20_000_000:
            raise LoweringError("the model holds views that lie too far apart; clone them")
        memory = self.memories.get(window.memory)
        if memory is None or len(memory) < stop:
            old, memory = memory, np.zeros(stop, np.int64)
            if old is not None:
                memory[: len(old)] = old
            self.memories[window.memory] = memory
        strides = [8 * step for step in window.strides]
        return np.ndarray(window.shape, np.int64, memory, 8 * start, strides)


@functools.cache
def _overload(name: str) -> OpOverload:
    base, _, overload = name.partition(".")
    return getattr(getattr(torch.ops.aten, base), overload)


def _is_contiguous(operand: Window | Literal) -> bool:
    if isinstance(operand, Literal):
        return True
    return torch.empty_strided(operand.shape, operand.strides, device="meta").is_contiguous()


def _in_schema_order(func: OpOverload, operation: Operation) -> list[Any]:
    rest = torch_internals.schema_of(func).arguments[len(operation.args) :]
    return [*operation.args, *[operation.kwargs.get(arg.name, arg.default_value) for arg in rest]]


def _common_dtype(arguments: list[Any]) -> torch.dtype:
    """The dtype in which torch combines the first two arguments."""
    probes = [
        torch.empty((1,) * min(len(a.shape), 1), dtype=a.dtype, device="cpu")
        if isinstance(a, Window | Literal)
        else a
        for a in arguments[:2]
        if isinstance(a, Window | Literal | bool | int | float)
    ]
    return torch.result_type(probes[0], probes[-1])
