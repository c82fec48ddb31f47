"""A program on scalars, which simplifies itself as it is built.

Constants are folded and equal expressions are one node. A literal zero absorbs a product even
with infinity, which is what makes triangular and diagonal matrices cheap.

A node with an `extent` above 1 is a scalar inside a loop, and has a value for each turn of it.
Its arguments have the same extent, or 1. These operations lead from one extent to another:

    take     some of a node's values, by their positions
    pack     the values of several nodes in one array; each gets there by a `put`
    fold     the sum, the "and" or the "or" of a node's values
    product  a matrix product that is too large to write out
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

MOST_NODES = 1_500_000

# Where a node is computed: once for all filters and steps, or in each step. The bodies of
# `repeat` nodes take the numbers above these.
SETUP, STEP = 0, 1

# One value of a node as one integer: the node's serial number, whether it is in a loop, and
# the turn of that loop.
SERIAL_SHIFT, LOOPED, TURN = 25, 1 << 24, (1 << 24) - 1

NEUTRAL = {"add": -0.0, "or": 0, "and": -1}
"""What each kind of `fold` starts from."""

_FOLDS: dict[str, Callable[..., Any]] = {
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
    """One node: `op` applied to `args`. `detail` is a constant's value, or the op's option."""

    __slots__ = ("args", "code", "detail", "dtype", "extent", "op", "program", "scope")

    def __init__(
        self,
        program: "Program",
        op: str,
        args: tuple["Scalar", ...],
        dtype: torch.dtype,
        detail: Any = None,
        extent: int = 1,
        scope: int = SETUP,
    ) -> None:
        if len(program.nodes) > MOST_NODES or extent > TURN:
            raise LoweringError(f"the step is too large: over {MOST_NODES:,} scalar operations")
        self.program, self.op, self.args, self.dtype, self.detail = program, op, args, dtype, detail
        self.extent, self.scope = extent, scope
        self.code = len(program.nodes) << SERIAL_SHIFT | LOOPED * (extent > 1)
        program.nodes.append(self)

    def __bool__(self) -> bool:
        raise TypeError("a scalar of a program has no value yet; use select")

    def like(self, value: Any) -> "Scalar":
        """A number as a constant of this dtype; a scalar as it is."""
        return value if type(value) is Scalar else self.program.constant(value, self.dtype)

    def holds(self, value: float) -> bool:
        """Whether this is the given constant."""
        return self.op == "constant" and self.detail == value

    def apply(
        self, op: str, *others: Any, dtype: torch.dtype | None = None, detail: Any = None
    ) -> "Scalar":
        return self.program.node(op, (self, *map(self.like, others)), dtype or self.dtype, detail)

    def to(self, dtype: torch.dtype) -> "Scalar":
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
        if a.program.exact and (a.holds(0) or b.holds(0) or a.op == b.op == "neg"):
            return _commuting("add", a, b)
        if a.holds(0) or b.holds(0):
            return b if a.holds(0) else a
        if a.op == "neg":
            return -(a.args[0] + b.args[0]) if b.op == "neg" else b.apply("sub", a.args[0])
        return a.apply("sub", b.args[0]) if b.op == "neg" else _commuting("add", a, b)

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
            if a.detail == 0 or a.detail == 1:
                return b if a.detail else a
            if a.detail < 0 and a.dtype.is_floating_point:
                return -(-a * b)
        # Signs move outward, so that points on either side of a mean share their products.
        if a.op == "neg" or b.op == "neg":
            return -(-a * b) if a.op == "neg" else -(a * -b)
        return _commuting("mul", a, b)

    def __truediv__(self, other: Any) -> "Scalar":
        a, b = self, self.like(other)
        if (
            b.op == "constant"
            and abs(math.frexp(b.detail)[0]) == 0.5
            and 1e-30 < abs(b.detail) < 1e30
        ):
            return a * (1 / b.detail)
        if a.holds(0) and b.op != "constant" and not a.program.exact:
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
    """The nodes of one step, each made once."""

    def __init__(self) -> None:
        self.nodes: list[Scalar] = []  # by serial number, so each after its arguments
        self.exact = False  # while set, sums and quotients of a literal zero are not simplified
        self._known: dict[tuple[Any, ...], Scalar] = {}

    def constant(self, value: Any, dtype: torch.dtype) -> Scalar:
        key = (value if value == value else "nan", dtype, value == 0 and math.copysign(1, value))
        found = self._known.get(key)
        if found is None:
            exact = np.array(value).astype(DTYPES[dtype]).item()
            if exact != value and exact == exact:  # a number that the dtype rounds
                return self.constant(exact, dtype)
            found = self._known[key] = Scalar(self, "constant", (), dtype, exact)
        return found

    def node(
        self,
        op: str,
        args: tuple[Scalar, ...],
        dtype: torch.dtype,
        detail: Any = None,
        extent: int = 0,
        scope: int = SETUP,
    ) -> Scalar:
        """The node for an expression. It has its arguments' extent unless one is given."""
        key = (op, args, dtype, detail, scope)
        found = self._known.get(key)
        if found is None:
            if op in _FOLDS and args[0].op == "constant" and args[-1].op == "constant":
                values = [DTYPES[arg.dtype](arg.detail) for arg in args]
                return self.constant(_FOLDS[op](*values).astype(DTYPES[dtype]).item(), dtype)
            widest = 1
            for arg in args:
                widest = arg.extent if arg.extent > widest else widest
                scope = arg.scope if arg.scope > scope else scope
            found = Scalar(self, op, args, dtype, detail, extent or widest, scope)
            self._known[key] = found
        return found


def select(condition: Scalar, chosen: Any, otherwise: Any) -> Scalar:
    """`chosen` where `condition` holds. One of the two may be a number."""
    typed = chosen if type(chosen) is Scalar else otherwise
    chosen, otherwise = typed.like(chosen), typed.like(otherwise)
    if condition.op == "constant" or chosen is otherwise:
        return otherwise if condition.holds(False) else chosen
    if condition.op == "not":
        return select(condition.args[0], otherwise, chosen)
    if chosen.op == "select" and chosen.args[0] is condition:
        return select(condition, chosen.args[1], otherwise)
    return condition.program.node("select", (condition, chosen, otherwise), chosen.dtype)


def _commuting(op: str, a: Scalar, b: Scalar) -> Scalar:
    return a.program.node(op, (a, b) if a.code <= b.code else (b, a), a.dtype)


def _logical(op: str, a: Scalar, b: Scalar, absorbing: int) -> Scalar:
    if b.op == "constant":
        a, b = b, a
    if a is b:
        return a
    if a.op == "constant" and (a.dtype == torch.bool or a.detail == 0):
        return a if a.detail == absorbing else b
    return _commuting(op, a, b)
