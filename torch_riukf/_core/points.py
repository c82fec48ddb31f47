"""Tells an adapter inside a user's function, such as `pointwise`, how many axes a point has."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class _Scope:
    points: tuple[torch.Size, int] | None = None


class _Local(_Scope, threading.local):
    pass


# `torch.compile` cannot write to what is local to a thread, and it traces in one thread anyway.
_local, _compiled = _Local(), _Scope()


def call_on_points(function: Callable[..., Any], ndim: int, x: Tensor, *arguments: Any) -> Any:
    """Call `function(x, *arguments)`, and note that each point of `x` has `ndim` axes."""
    if ndim == 1:
        return function(x, *arguments)
    scope = _compiled if torch.compiler.is_compiling() else _local
    outer, scope.points = scope.points, (x.shape, ndim)
    try:
        return function(x, *arguments)
    finally:
        scope.points = outer


def own_axes(x: Tensor) -> int:
    """Return the number of axes of a point if `x` is shaped like those of that call, or else 1."""
    points = (_compiled if torch.compiler.is_compiling() else _local).points
    return points[1] if points is not None and points[0] == x.shape else 1
