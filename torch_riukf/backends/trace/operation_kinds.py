"""How the recorder treats each ATen operation."""

import enum
import functools
from collections.abc import Callable
from typing import Any

import torch

from torch_riukf._core import torch_internals
from torch_riukf._core.torch_internals import OpOverload
from torch_riukf.backends.program.lowering import RULES, rule_name

_BLANKS = ("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided")
_FILLED = (
    "lift_fresh",
    "zeros_like",
    "ones_like",
    "full_like",
    "new_zeros",
    "new_ones",
    "new_full",
)
_UNDECLARED_VIEWS = ("_unsafe_view", "unsafe_split", "unsafe_split_with_sizes")
_FALLIBLE = ("index", "gather", "scatter", "embedding", "linalg", "div", "remainder", "fmod")


class Kind(enum.Enum):
    VIEW = enum.auto()
    FRESH = enum.auto()  # the values do not depend on any tensor's
    BLANK = enum.auto()  # fresh and uninitialised
    RANDOM = enum.auto()
    HOST = enum.auto()  # the values reach Python or decide a shape
    LOWERED = enum.auto()
    OTHER = enum.auto()


@functools.cache
def classify(func: OpOverload) -> tuple[str, Kind, bool]:
    """Return the overload's name, how to treat it, and whether it writes to an argument."""
    name, tags = func.__name__, func.tags
    base = name.partition(".")[0]
    if torch.Tag.nondeterministic_seeded in tags:
        kind = Kind.RANDOM
    elif base in _BLANKS:
        kind = Kind.BLANK
    elif base in _FILLED:
        kind = Kind.FRESH
    elif is_composite(func):
        kind = Kind.OTHER  # seen only where autograd is skipped, and then taken apart
    elif name == "view.dtype" or base in ("resize_", "resize_as_", "set_"):
        kind = Kind.HOST
    elif func.is_view or torch.Tag.inplace_view in tags or base in _UNDECLARED_VIEWS:
        kind = Kind.VIEW
    elif func.namespace == "aten" and rule_name(name) in RULES:
        kind = Kind.LOWERED
    elif torch.Tag.data_dependent_output in tags or torch.Tag.dynamic_output_shape in tags:
        kind = Kind.HOST
    else:
        kind = Kind.OTHER
    return name, kind, torch_internals.schema_of(func).is_mutable


# Where torch's own decomposition differs from its kernel, at NaN or infinity.
_DECOMPOSITIONS: dict[OpOverload, Callable[..., Any]] = {}


def may_fault(name: str) -> bool:
    """Whether some values make torch raise an error in this operation, where a kernel cannot."""
    return any(part in name for part in _FALLIBLE)


def decomposition(func: OpOverload) -> Callable[..., Any] | None:
    """Return a function that does the operation by simpler ones, if torch has one."""
    if func in _DECOMPOSITIONS:
        return _DECOMPOSITIONS[func]
    if func.namespace == "prims":
        return getattr(func, "prim_impl", None)
    return func.decompose if is_composite(func) else torch_internals.registered_decomposition(func)


@functools.cache
def is_composite(func: OpOverload) -> bool:
    """Whether torch runs the operation by calling others."""
    has_kernel = functools.partial(torch_internals.has_kernel, func)
    return has_kernel("CompositeImplicitAutograd") and not has_kernel("CPU")
