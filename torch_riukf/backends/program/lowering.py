"""Lowering: evaluates a graph of tensor operations on symbolic values, which gives a program."""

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
from torch_riukf.backends.program.arrays import Array, ArrayOps
from torch_riukf.backends.program.rules.division import DIVISION_RULES
from torch_riukf.backends.program.rules.indexing import INDEXING_RULES, MOVEMENTS
from torch_riukf.backends.program.rules.linalg import FACTORING, LINALG_RULES, factors_transpose
from torch_riukf.backends.program.rules.pointwise import KEEP_ZEROS, MASKS, POINTWISE, PREDICATES
from torch_riukf.backends.program.rules.products import PRODUCT_RULES
from torch_riukf.backends.program.rules.reductions import REDUCTION_RULES
from torch_riukf.backends.program.scalars import DTYPES, SETUP, STEP, Program, Scalar, select
from torch_riukf.backends.trace import graph as graphs
from torch_riukf.backends.trace.graph import Graph, Literal, Loop, Operation, Port, View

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

# A step that writes fewer numbers is quick to compile unrolled, and runs fastest that way.
MIN_LOOPED_STEP_ELEMENTS = 20_000


class LoweredGraph(NamedTuple):
    """A graph, its program, and the node for each of its ports.

    All that has to be computed is reachable from `next_carry` and `outputs`.
    """

    graph: Graph
    program: Program
    carry: list[Scalar]
    inputs: list[Scalar]
    next_carry: list[Scalar]
    outputs: list[Scalar]


@functools.cache
def rule_name(name: str) -> str:
    """Return the key in `RULES` of an ATen overload. An in-place operation uses the plain rule."""
    base, _, overload = name.partition(".")
    base = base.removesuffix("_")
    return f"{base}.{overload}" if f"{base}.{overload}" in RULES else base


def lower(graph: Graph, always_loops: bool = False) -> LoweredGraph:
    """Lower a graph to a program. A small step is unrolled, unless `always_loops` is set."""
    interpreter = _Interpreter(graph, always_loops or graph.elements >= MIN_LOOPED_STEP_ELEMENTS)
    with np.errstate(all="ignore"):
        carry, inputs = (
            list(map(interpreter.declare, ports)) for ports in (graph.carry, graph.inputs)
        )
        interpreter.run(graph.operations)
        results = (
            list(map(interpreter.result, ports)) for ports in (graph.next_carry, graph.outputs)
        )
        return LoweredGraph(graph, interpreter.ops.program, carry, inputs, *results)


class _Interpreter:
    """Runs a graph's operations on storages that hold value ids in place of numbers."""

    def __init__(self, graph: Graph, prefers_loops: bool) -> None:
        self.ops = ArrayOps(prefers_loops)
        self.storages: dict[int, Array] = {}
        # Captured tensors that share a storage may lie before the first of them.
        self.starts: dict[int, int] = {}
        for view in [port.operand for port in graph.inputs]:
            assert isinstance(view, View)
            self.starts[view.memory] = min(self.starts.get(view.memory, 0), view.offset)

    def declare(self, port: Port) -> Scalar:
        """Create the input node of a port, and write its values into the port's tensor."""
        view = port.operand
        assert isinstance(view, View)
        variable = self.ops.variable(port.size, view.dtype, SETUP if port.shared else STEP)
        self.write(view, self.ops.read(variable, view.shape))
        return variable

    def result(self, port: Port) -> Scalar:
        """Pack the final values of an output port into one node."""
        return self.ops.pack(self.read(port.operand), port.operand.dtype, STEP)

    def read(self, value: Any) -> Any:
        """Replace each tensor operand in `value` with a copy of its array of ids."""
        if isinstance(value, View):
            return self._view(value).copy()
        if isinstance(value, Literal):
            numbers = np.frombuffer(value.data, DTYPES[value.dtype]).reshape(value.shape)
            return self.ops.constants(numbers, value.dtype)
        return [self.read(item) for item in value] if isinstance(value, list) else value

    def write(self, view: View, values: Array) -> None:
        """Cast `values`, and store them in a tensor. They are reshaped or broadcast to fit."""
        values = self.ops.cast(np.asarray(values), view.dtype)
        same_size = values.size == math.prod(view.shape)
        self._view(view)[...] = values.reshape(view.shape) if same_size else values

    def run(self, operations: tuple[Operation, ...]) -> None:
        """Evaluate the operations in order. Raise `LoweringError` if a rule cannot handle one."""
        for operation in operations:
            views = operation.results
            sizes = [math.prod(view.shape) for view in views if view is not None]
            if sizes and not any(sizes):
                continue
            try:
                values = self._evaluate(operation)
                values = values if isinstance(values, tuple) else (values,)
                for view, array in zip(views, values, strict=True):
                    if view is not None:
                        self.write(view, array)
            except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
                raise LoweringError(
                    f"the model uses aten.{operation.name} in a form with no scalar rule ({error})"
                ) from error

    def _evaluate(self, operation: Operation) -> Any:
        """Apply the rule of one operation, and return its array or its tuple of arrays."""
        ops = self.ops
        if operation.name == graphs.LOOP:
            return self._repeat(operation.args[0])
        if operation.name == graphs.LAYOUT:
            array, axes = self.read(list(operation.args))
            return ops.make_loop(array, axes) if axes and ops.prefers_loops else ops.unroll(array)
        if operation.name == graphs.FAULT:
            faults, ops.faults = ops.faults, []
            never = ops.program.constant(False, torch.bool)
            return np.array(functools.reduce(operator.or_, faults, never).value_id)

        name, func = rule_name(operation.name), _overload(operation.name)
        dtype = next((view.dtype for view in operation.results if view), torch.bool)
        arguments = _in_schema_order(func, operation)
        if name in MOVEMENTS:
            return self._move_elements(func, operation, dtype)
        if name in PREDICATES:
            return self._pointwise(PREDICATES[name], arguments, _common_dtype(arguments))
        if name in FACTORING:
            matrix, *others = self.read(arguments)
            transposed = factors_transpose(name, _is_contiguous(arguments[0]))
            return RULES[name](ops, dtype, matrix.mT if transposed else matrix, transposed, *others)
        if name not in POINTWISE and name not in DIVISION_RULES:
            return RULES[name](ops, dtype, *self.read(arguments))
        if torch_internals.schema_of(func).is_mutable and name not in (
            "copy",
            "fill",
            "masked_fill",
        ):
            # In place, torch computes in the arguments' common dtype, and rounds afterwards.
            dtype = torch.promote_types(dtype, _common_dtype(arguments))
        ops.program.exact = operation.exact and name in KEEP_ZEROS
        try:
            if name in DIVISION_RULES:
                return DIVISION_RULES[name](ops, *[self._operand(a, dtype) for a in arguments])
            return self._pointwise(POINTWISE[name], arguments, dtype, MASKS.get(name))
        finally:
            ops.program.exact = False

    def _operand(self, value: Any, dtype: torch.dtype) -> Any:
        """Convert a tensor or a number to an array of `dtype`. Other options are unchanged."""
        if isinstance(value, View | Literal):
            return self.ops.cast(self.read(value), dtype)
        return self.ops.constants(value, dtype) if isinstance(value, bool | int | float) else value

    def _pointwise(
        self,
        rule: Callable[..., Scalar],
        arguments: list[Any],
        dtype: torch.dtype,
        mask: int | None = None,
    ) -> Array:
        """Apply an elementwise rule in `dtype`. The argument at position `mask` stays boolean."""
        operands = [
            self.read(value) if index == mask else self._operand(value, dtype)
            for index, value in enumerate(arguments)
        ]
        positions = [k for k, operand in enumerate(operands) if isinstance(operand, np.ndarray)]
        arrays = [operands[position] for position in positions]

        def with_options(*scalars: Scalar) -> Scalar:
            for position, scalar in zip(positions, scalars, strict=True):
                operands[position] = scalar
            return rule(*operands)

        return self.ops.map(rule if len(positions) == len(operands) else with_options, *arrays)

    def _move_elements(self, func: OpOverload, operation: Operation, dtype: torch.dtype) -> Array:
        """Let torch rearrange the ids themselves. Where it fills in 0, the value is zero."""

        def shifted(value: Any) -> Any:
            if isinstance(value, View | Literal):
                return torch.from_numpy(np.asarray(self.ops.cast(self.read(value), dtype) + 1))
            return [shifted(item) for item in value] if isinstance(value, list) else value

        ids = func(*map(shifted, operation.args), **operation.kwargs).numpy()
        return np.where(ids == 0, self.ops.constants(0, dtype), ids - 1)

    def _repeat(self, loop: Loop) -> tuple[Array, ...]:
        """Lower a traced loop to a `repeat` node, and return its final state."""

        def body(state: list[Array]) -> list[Array]:
            for view, array in zip(loop.state, state, strict=True):
                self.write(view, array)
            self.run(loop.body)
            return self.read(list(loop.next_state))

        # A fault inside the body has no value outside it. It shows as a NaN in the state.
        faults, self.ops.faults = self.ops.faults, []
        start = self.read(list(loop.start))
        results = self.ops.repeat(body, start, loop.max_iterations)
        self.ops.faults = faults
        if start[0].size == 1:
            # A selection lets the schedule skip all that only the loop needs.
            is_active = start[0].reshape(())
            results = [
                self.ops.map(select, is_active, *p) for p in zip(results, start, strict=True)
            ]
        return tuple(results)

    def _view(self, view: View) -> Array:
        """Return a writable view of a tensor's ids. Its storage grows if it is too short."""
        if 0 in view.shape:
            return np.empty(view.shape, np.int64)
        start = view.offset - self.starts.get(view.memory, 0)
        span = sum((n - 1) * step for n, step in zip(view.shape, view.strides, strict=True))
        stop = start + span + 1
        if stop > 20_000_000:
            raise LoweringError("the model holds views that lie too far apart; clone them")
        storage = self.storages.get(view.memory)
        if storage is None or len(storage) < stop:
            old, storage = storage, np.zeros(stop, np.int64)
            if old is not None:
                storage[: len(old)] = old
            self.storages[view.memory] = storage
        strides = [8 * step for step in view.strides]
        return np.ndarray(view.shape, np.int64, storage, 8 * start, strides)


@functools.cache
def _overload(name: str) -> OpOverload:
    base, _, overload = name.partition(".")
    return getattr(getattr(torch.ops.aten, base), overload)


def _is_contiguous(operand: View | Literal) -> bool:
    if isinstance(operand, Literal):
        return True
    return torch.empty_strided(operand.shape, operand.strides, device="meta").is_contiguous()


def _in_schema_order(func: OpOverload, operation: Operation) -> list[Any]:
    """Return all the arguments of an operation by position, with defaults filled in."""
    rest = torch_internals.schema_of(func).arguments[len(operation.args) :]
    return [*operation.args, *[operation.kwargs.get(arg.name, arg.default_value) for arg in rest]]


def _common_dtype(arguments: list[Any]) -> torch.dtype:
    """Return the dtype in which torch combines the first two arguments."""
    probes = [
        torch.empty((1,) * min(len(a.shape), 1), dtype=a.dtype, device="cpu")
        if isinstance(a, View | Literal)
        else a
        for a in arguments[:2]
        if isinstance(a, View | Literal | bool | int | float)
    ]
    return torch.result_type(probes[0], probes[-1])
