"""The intermediate representation: a program of scalar nodes, simplified as it is built.

Constants are folded and equal expressions are one node. A literal zero absorbs a product even
with infinity, which is what makes triangular and diagonal matrices cheap.

A node with an `extent` above 1 is a scalar inside a loop, and has a value for each
iteration. Its arguments have the same extent, or 1. These operations change the extent:

    take     some of a node's values, by their positions
    pack     the values of several nodes in one array; each gets there by a `put`
    reduce   the sum, the "and" or the "or" of a node's values
    product  a matrix product that is too large to unroll
    repeat   a body that runs until it has converged; each `part` of it is one result
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torch_riukf._core.errors import LoweringError

DTYPES: dict[torch.dtype, Any] = {
    torch.bool: np.bool_,
    torch.int32: np.int32,
    torch.int64: np.int64,
    torch.float32: np.float32,
    torch.float64: np.float64,
}

MAX_NODES = 1_500_000

# A node's scope says where it is computed: once for all filters and steps, or in each step. The
# bodies of `repeat` nodes take the numbers above these.
SETUP, STEP = 0, 1

# A value id names one value of a node in one integer. From the high bits to the low, it holds the
# node's index, whether the node is in a loop, and the iteration of that loop.
NODE_SHIFT, LOOP_FLAG, ITERATION_MASK = 25, 1 << 24, (1 << 24) - 1

REDUCE_IDENTITY = {"add": -0.0, "or": 0, "and": -1}
"""What each kind of `reduce` starts from."""

_CONSTANT_FOLDS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "trunc": np.trunc,
    "rint": np.rint,
    "copysign": np.copysign,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "cast": lambda value: value,
}


class Scalar:
    """One node of a program: `op` applied to `args`.

    `attr` is a constant's value, or an option of the operation. Python's operators build new nodes,
    and simplify them algebraically.
    """

    __slots__ = ("args", "attr", "dtype", "extent", "op", "program", "scope", "value_id")

    def __init__(
        self,
        program: "Program",
        op: str,
        args: tuple["Scalar", ...],
        dtype: torch.dtype,
        attr: Any = None,
        extent: int = 1,
        scope: int = SETUP,
    ) -> None:
        if len(program.nodes) > MAX_NODES or extent > ITERATION_MASK:
            raise LoweringError(f"the step is too large: over {MAX_NODES:,} scalar operations")
        self.program, self.op, self.args, self.dtype, self.attr = program, op, args, dtype, attr
        self.extent, self.scope = extent, scope
        self.value_id = len(program.nodes) << NODE_SHIFT | LOOP_FLAG * (extent > 1)
        program.nodes.append(self)

    def __bool__(self) -> bool:
        raise TypeError("a scalar of a program has no value yet; use select")

    def like(self, value: Any) -> "Scalar":
        """Convert a number to a constant of this node's dtype. A node is returned unchanged."""
        return value if type(value) is Scalar else self.program.constant(value, self.dtype)

    def is_constant(self, value: float) -> bool:
        """Return whether this node is a constant with the given value."""
        return self.op == "constant" and self.attr == value

    def apply(
        self, op: str, *others: Any, dtype: torch.dtype | None = None, attr: Any = None
    ) -> "Scalar":
        """Return the node for `op` of this node and `others`, with no algebraic simplification."""
        return self.program.node(op, (self, *map(self.like, others)), dtype or self.dtype, attr)

    def to(self, dtype: torch.dtype) -> "Scalar":
        """Cast to `dtype` as torch does."""
        if dtype == self.dtype:
            return self
        if dtype == torch.bool:
            return ~self.eq(0)
        if dtype.is_floating_point or not self.dtype.is_floating_point:
            return self.apply("cast", dtype=dtype)
        # C leaves NaN and overflow undefined. This is what torch gives on x86.
        least = torch.iinfo(dtype).min
        return select(abs(self) < -float(least), self, least).apply("cast", dtype=dtype)

    def __neg__(self) -> "Scalar":
        return self.args[0] if self.op == "neg" else self.apply("neg")

    def __abs__(self) -> "Scalar":
        if not self.dtype.is_floating_point:
            return select(self < 0, -self, self)
        return (
            self if self.op == "abs" else (self.args[0] if self.op == "neg" else self).apply("abs")
        )

    def __add__(self, other: Any) -> "Scalar":
        a, b = self, self.like(other)
        if a.dtype == torch.bool:
            return a | b
        if a.program.exact and (a.is_constant(0) or b.is_constant(0) or a.op == b.op == "neg"):
            return _commutative("add", a, b)
        if a.is_constant(0) or b.is_constant(0):
            return b if a.is_constant(0) else a
        if a.op == "neg":
            return -(a.args[0] + b.args[0]) if b.op == "neg" else b.apply("sub", a.args[0])
        return a.apply("sub", b.args[0]) if b.op == "neg" else _commutative("add", a, b)

    def __sub__(self, other: Any) -> "Scalar":
        a, b = self, self.like(other)
        if b.op == "neg" or a.op == "neg" or a.op == "constant" or b.op == "constant":
            return a + -b
        return a.apply("sub", b)

    def __mul__(self, other: Any) -> "Scalar":
        a, b = self, self.like(other)
        if a.dtype == torch.bool:
            return a & b
        if b.op == "constant":
            a, b = b, a
        if a.op == "constant" and b.op != "constant":
            if a.attr == 0 or a.attr == 1:
                return b if a.attr else a
            if a.attr < 0 and a.dtype.is_floating_point:
                return -(-a * b)
        # Signs move outward, so that points on either side of a mean share their products.
        if a.op == "neg" or b.op == "neg":
            return -(-a * b) if a.op == "neg" else -(a * -b)
        return _commutative("mul", a, b)

    def __truediv__(self, other: Any) -> "Scalar":
        a, b = self, self.like(other)
        if b.op == "constant" and abs(math.frexp(b.attr)[0]) == 0.5 and 1e-30 < abs(b.attr) < 1e30:
            return a * (1 / b.attr)
        if a.is_constant(0) and b.op != "constant" and not a.program.exact:
            return a
        return -(-a / b) if a.op == "neg" else a.apply("div", b)

    def __rsub__(self, other: Any) -> "Scalar":
        return self.like(other) - self

    def __rtruediv__(self, other: Any) -> "Scalar":
        return self.like(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Any) -> "Scalar":
        return self.apply("lt", other, dtype=torch.bool)

    def __le__(self, other: Any) -> "Scalar":
        return self.apply("le", other, dtype=torch.bool)

    def __gt__(self, other: Any) -> "Scalar":
        return self.like(other) < self

    def __ge__(self, other: Any) -> "Scalar":
        return self.like(other) <= self

    def eq(self, other: Any) -> "Scalar":
        return self.apply("eq", other, dtype=torch.bool)

    def __invert__(self) -> "Scalar":
        return self.args[0] if self.op == "not" else self.apply("not")

    def __and__(self, other: Any) -> "Scalar":
        return _logical("and", self, self.like(other), absorbing=0)

    def __or__(self, other: Any) -> "Scalar":
        return _logical("or", self, self.like(other), absorbing=1)

    def __xor__(self, other: Any) -> "Scalar":
        return self.apply("xor", other)


class Program:
    """The nodes of one step. Equal expressions share one node."""

    def __init__(self) -> None:
        self.nodes: list[Scalar] = []  # by index, so each after its arguments
        self.exact = False  # while set, sums and quotients of a literal zero are not simplified
        self._interned: dict[tuple[Any, ...], Scalar] = {}

    def constant(self, value: Any, dtype: torch.dtype) -> Scalar:
        """Return the node for a constant, rounded to `dtype`. The two signs of zero differ."""
        key = (value if value == value else "nan", dtype, value == 0 and math.copysign(1, value))
        found = self._interned.get(key)
        if found is None:
            rounded = np.array(value).astype(DTYPES[dtype]).item()
            if rounded != value and rounded == rounded:  # a number that the dtype rounds
                return self.constant(rounded, dtype)
            found = self._interned[key] = Scalar(self, "constant", (), dtype, rounded)
        return found

    def node(
        self,
        op: str,
        args: tuple[Scalar, ...],
        dtype: torch.dtype,
        attr: Any = None,
        extent: int = 0,
        scope: int = SETUP,
    ) -> Scalar:
        """Return the node for an expression: an existing one, a folded constant, or a new one.

        It has the largest extent of its arguments, unless `extent` is given.
        """
        key = (op, args, dtype, attr, scope)
        found = self._interned.get(key)
        if found is None:
            if op in _CONSTANT_FOLDS and args[0].op == "constant" and args[-1].op == "constant":
                values = [DTYPES[arg.dtype](arg.attr) for arg in args]
                return self.constant(
                    _CONSTANT_FOLDS[op](*values).astype(DTYPES[dtype]).item(), dtype
                )
            max_extent = 1
            for arg in args:
                max_extent = arg.extent if arg.extent > max_extent else max_extent
                scope = arg.scope if arg.scope > scope else scope
            found = Scalar(self, op, args, dtype, attr, extent or max_extent, scope)
            self._interned[key] = found
        return found


def select(condition: Scalar, chosen: Any, otherwise: Any) -> Scalar:
    """Return `chosen` where `condition` holds, or else `otherwise`. One of them may be a number."""
    typed = chosen if type(chosen) is Scalar else otherwise
    chosen, otherwise = typed.like(chosen), typed.like(otherwise)
    if condition.op == "constant" or chosen is otherwise:
        return otherwise if condition.is_constant(False) else chosen
    if condition.op == "not":
        return select(condition.args[0], otherwise, chosen)
    if chosen.op == "select" and chosen.args[0] is condition:
        return select(condition, chosen.args[1], otherwise)
    return condition.program.node("select", (condition, chosen, otherwise), chosen.dtype)


def _commutative(op: str, a: Scalar, b: Scalar) -> Scalar:
    """Build a node with its operands in a fixed order, so that a + b and b + a are one node."""
    return a.program.node(op, (a, b) if a.value_id <= b.value_id else (b, a), a.dtype)


def _logical(op: str, a: Scalar, b: Scalar, absorbing: int) -> Scalar:
    """Build an "and" or an "or", simplified if an operand is constant or the two are equal."""
    if b.op == "constant":
        a, b = b, a
    if a is b:
        return a
    if a.op == "constant" and (a.dtype == torch.bool or a.attr == 0):
        return a if a.attr == absorbing else b
    return _commutative(op, a, b)
