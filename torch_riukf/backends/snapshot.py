"""A copy of a model that later changes to the original do not reach."""

import contextlib
import copy
import types
from typing import Any, TypeVar

import numpy as np
from torch import Tensor, nn

from torch_riukf._core import torch_internals

SomeModule = TypeVar("SomeModule", bound=nn.Module)


def snapshot(module: SomeModule) -> SomeModule:
    """Copy a module deeply. Its plain functions also get copies of their closures."""
    copies: dict[int, Any] = {}
    _prepare(module, copies)
    return copy.deepcopy(module, copies)


def _prepare(value: Any, copies: dict[int, Any]) -> Any:
    """Copy `value` into `copies`, for the kinds that `deepcopy` would share or refuse."""
    if id(value) in copies:
        return copies[id(value)]
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        copies[id(value)] = value.detach().clone()
    elif isinstance(value, Tensor | np.ndarray):
        copies[id(value)] = copy.deepcopy(value)
    elif isinstance(value, types.FunctionType):
        _copy_function(value, copies)
    elif isinstance(value, nn.Module):
        for part in value.modules():
            for held in (*vars(part).values(), *torch_internals.own_buffers(part).values()):
                if isinstance(held, Tensor | types.FunctionType):
                    _prepare(held, copies)
        return copy.deepcopy(value, copies)
    elif type(value) in (list, tuple):
        return type(value)(_prepare(item, copies) for item in value)
    elif type(value) is dict:
        return {key: _prepare(item, copies) for key, item in value.items()}
    return copies.get(id(value), value)


def _copy_function(function: types.FunctionType, copies: dict[int, Any]) -> None:
    """Copy a function into `copies`, with its defaults, its closure and the globals it names."""
    names, cells = (
        dict(function.__globals__),
        [types.CellType() for _ in function.__closure__ or ()],
    )
    twin = types.FunctionType(function.__code__, names, function.__name__, None, tuple(cells))
    copies[id(function)] = twin
    twin.__defaults__ = _prepare(function.__defaults__, copies)
    twin.__kwdefaults__ = _prepare(function.__kwdefaults__, copies)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            cell.cell_contents = _prepare(original.cell_contents, copies)
    for name in names.keys() & function.__code__.co_names:
        # Another module's functions are that library's, and not part of the model.
        if getattr(names[name], "__globals__", function.__globals__) is function.__globals__:
            names[name] = _prepare(names[name], copies)
