"""A key for the library's own part of a step: its manifolds, sigma sets, sizes and options.

The library's objects are plain data, so their attributes tell all. The user's functions are left to
their tapes. A user's manifold is told by what its methods do on an example.
"""

import functools
import types
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_riukf._core import torch_internals
from torch_riukf._core.hints import UserCode, is_library_code
from torch_riukf.backends.tape.recording import record

_PLAIN = {bool, int, str, type(None), torch.dtype, torch.device, torch.Size, type}


class StepStructure(NamedTuple):
    """The key, the tensors that the library's objects hold, and the user's objects behind them.

    `key` is None if the step runs other code outside `user_call`. It says nothing of the tensors.
    """

    key: tuple[Any, ...] | None
    tensors: list[Tensor]
    owners: list[Any]


class _UnknownCode(Exception):
    pass


def structure(root: Any, like: Tensor) -> StepStructure:
    """Describe a step, or a part of one. Examples get the dtype and the device of `like`."""
    walk = _Walk(like)
    try:
        walk.visit(root)
    except (_UnknownCode, RecursionError):
        return StepStructure(None, walk.tensors, [root])
    return StepStructure(tuple(walk.tokens), walk.tensors, walk.owners)


def describe(tensors: list[Tensor]) -> tuple[Any, ...]:
    """Return all that a trace knows of these tensors but their values, with what they share."""
    places: dict[int, int] = {}
    storages: dict[int, int] = {}
    return tuple(
        [
            (
                places.setdefault(id(t), len(places)),
                storages.setdefault(torch_internals.storage_id(t), len(storages)),
                *(t.storage_offset(), t.shape, t.stride(), t.dtype, t.device, t.requires_grad),
            )
            if t.layout is torch.strided
            else t.layout
            for t in tensors
        ]
    )


class _Walk:
    """One walk over the library's objects, which collects the tokens of a key."""

    def __init__(self, like: Tensor) -> None:
        self.like, self.tokens, self.tensors, self.owners = (
            like,
            list[Any](),
            list[Tensor](),
            list[Any](),
        )
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each value, so that no id is reused
        self._has_user_code: bool | None = None  # None outside a manifold

    def visit(self, value: Any) -> None:
        kind, tokens = type(value), self.tokens
        if kind in _PLAIN:
            tokens += (kind, value)
        elif isinstance(value, float):
            tokens.append(value.hex())
        elif isinstance(value, tuple | list | dict):
            tokens += (kind, len(value))
            for item in value.items() if isinstance(value, dict) else value:
                self.visit(item)
        elif id(value) in self._seen:
            tokens += ("again", self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value
            tokens.append(kind)
            self._visit_object(value)

    def _visit_object(self, value: Any) -> None:
        if isinstance(value, Tensor):
            self.tensors.append(value)
        elif isinstance(value, UserCode):
            self.owners.append(value.owner)
            self.visit([item for name, item in vars(value).items() if name != "owner"])
        elif hasattr(type(value), "__exercise__"):
            self._visit_manifold(value)
        elif isinstance(value, functools.partial):
            self.visit((value.func, value.args, value.keywords))
        elif isinstance(value, type | types.FunctionType) and is_library_code(value):
            self.tokens.append(getattr(value, "__code__", value))
            self.visit([cell.cell_contents for cell in getattr(value, "__closure__", None) or ()])
        elif self._has_user_code is not None and not is_library_code(type(value)):
            self._has_user_code = True
        elif hasattr(value, "__dict__") and not _may_be_user_code(value):
            self._visit_attributes(value)
        else:
            raise _UnknownCode

    def _visit_attributes(self, value: Any) -> None:
        if isinstance(value, nn.Module):
            tables, items = torch_internals.split_module_attributes(vars(value))
        else:
            tables, items = [], list(vars(value).items())
        for table in (items, *[table.items() for table in tables]):
            for name, item in table:
                self.tokens.append(name)
                self.visit(item)

    def _visit_manifold(self, value: Any) -> None:
        """Visit a manifold's attributes. If it has the user's code, tape that on an example."""
        outer, self._has_user_code = self._has_user_code, not is_library_code(type(value))
        self._visit_attributes(value)
        has_user_code, self._has_user_code = self._has_user_code, outer
        if has_user_code:
            try:
                tape = record(value.__exercise__, (self.like,), is_extra=True)[1]
            except Exception as error:
                raise _UnknownCode from error
            self.tokens += (*tape.operations, tape.layout, *[c.token for c in tape.constants])
            self.tensors += tape.captured


def _may_be_user_code(value: Any) -> bool:
    """Whether this is a function or a module, and not plain settings such as a sigma set."""
    return callable(value) and not is_library_code(type(value))
