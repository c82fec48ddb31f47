"""Keys that change whenever what a step does can have changed."""

import builtins
import dis
import functools
import math
import types
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf.backends.memo import Memo

_PLAIN = frozenset([bool, int, str, type(None), torch.dtype, torch.Size])
_MODULE_INTERNALS = frozenset(vars(nn.Module())) - {"training"}
_STATELESS = frozenset(map(id, [math, torch, torch.linalg, nn.functional, abs, min, max, sum, len]))
_STATELESS |= frozenset(map(id, [range, zip, enumerate, tuple, list, float, int]))
_LONGEST = 256


class _Undescribable(Exception):
    """The value holds code or data that only running it can reveal."""


def outline(value: Any) -> object:
    """All that the library's own objects hold, but for their `_watched` attributes.

    None if there is anything else in them.
    """
    try:
        return _describe(value, None)
    except _Undescribable:
        return None


def portrait(value: Any) -> tuple[object, dict[int, Any]]:
    """The same with nothing left out, and the tensors and functions that it names, by id.

    It follows plain functions into their closures and globals, and gives None unless it finds
    nothing there but numbers, tensors, torch itself and more of the same.
    """
    found: dict[int, Any] = {}
    try:
        return _describe(value, found), found
    except (_Undescribable, RuntimeError, ValueError):  # also a cycle, or a variable with no value
        return None, {}


def _describe(value: Any, found: dict[int, Any] | None) -> object:
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind is float:
        return value.hex()
    if kind is Memo or id(value) in _STATELESS or (kind is type and found is None):
        return id(value)
    if (kind is tuple or kind is list) and len(value) <= _LONGEST:
        return tuple([_describe(item, found) for item in value])
    if kind is dict and len(value) <= _LONGEST:
        return tuple([(key, _describe(item, found)) for key, item in value.items()])
    if found is not None and (kind is Tensor or kind is nn.Parameter) and not vars(value):
        found[id(value)] = value
        layout = value.data_ptr(), value.shape, value.stride()
        return id(value), layout, value.dtype, value.requires_grad
    if found is not None and kind is types.FunctionType:
        return _describe_function(value, found)
    if kind.__module__.startswith("torch_riukf.") or kind is nn.ModuleList:
        return _describe_object(value, found)
    raise _Undescribable


def _describe_object(value: Any, found: dict[int, Any] | None) -> object:
    if not hasattr(value, "__dict__") or isinstance(value, Tensor):
        raise _Undescribable
    watched, attributes = getattr(type(value), "_watched", ()), vars(value)
    if isinstance(value, nn.Module):
        if value._forward_hooks or value._forward_pre_hooks or value._backward_hooks:
            raise _Undescribable
        attributes = {k: item for k, item in attributes.items() if k not in _MODULE_INTERNALS}
        attributes |= {**value._modules, **value._buffers, **value._parameters}
    skipped = watched if found is None else ()
    items = [(k, v is None if k in skipped else _describe(v, found)) for k, v in attributes.items()]
    # The recorded calls are bound to the object that is watched, and keep its id from reuse.
    return type(value), id(value) if watched else None, tuple(items)


def _describe_function(function: types.FunctionType, found: dict[int, Any]) -> object:
    if id(function) in found:
        return id(function)
    found[id(function)] = function
    names = _globals_read(function.__code__)
    reached = [function.__globals__.get(name, getattr(builtins, name, None)) for name in names]
    reached += [cell.cell_contents for cell in function.__closure__ or ()]
    own = function.__defaults__, function.__kwdefaults__, vars(function)
    return id(function), function.__code__, _describe((reached, own), found)


@functools.lru_cache(maxsize=1024)
def _globals_read(code: types.CodeType) -> list[str]:
    instructions = list(dis.get_instructions(code))
    if any(each.opname in ("IMPORT_NAME", "STORE_GLOBAL") for each in instructions):
        raise _Undescribable
    names = [each.argval for each in instructions if each.opname == "LOAD_GLOBAL"]
    inner = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return list(dict.fromkeys(names + [name for each in inner for name in _globals_read(each)]))
