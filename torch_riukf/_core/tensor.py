"""Tensor helpers that behave alike when a step is run, traced, compiled or vectorised."""

import datetime
import math
import reprlib
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, Self, TypeVar

import numpy as np
import torch
from geoopt import ManifoldTensor
from torch import Tensor

from torch_riukf._core import torch_internals

Result = TypeVar("Result")

_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)

_in_graphs: dict[int, Tensor] = {}


class PassthroughMode(torch_internals.DispatchMode):
    """A dispatch mode that lets operations run as they are.

    Code under a mode that `is_passive` behaves as it does under none. The mode does not set torch's
    flags, which all threads share.
    """

    is_passive = True

    def __enter__(self) -> Self:
        torch_internals.push_dispatch_mode(self)
        return self

    def __exit__(self, *_: object) -> None:
        torch_internals.pop_dispatch_mode()


def is_traced() -> bool:
    """Whether a dispatch mode records the operations, so that they must not depend on the data."""
    return bool(torch_internals.count_dispatch_modes()) and not all(
        isinstance(mode, PassthroughMode) and mode.is_passive
        for mode in torch_internals.dispatch_modes()
    )


def runs_directly() -> bool:
    """Whether operations simply execute, with no tracer, compiler or `torch.func` watching."""
    return not (
        torch.compiler.is_compiling() or is_traced() or torch_internals.is_func_transform_active()
    )


def has_real_values(tensor: Tensor) -> bool:
    """Whether `tensor` holds numbers and operations on it execute, though they may be taped."""
    if (
        torch.compiler.is_compiling()
        or torch_internals.is_func_transform_active()
        or tensor.is_meta
    ):
        return False
    return all(isinstance(mode, PassthroughMode) for mode in torch_internals.dispatch_modes())


def is_capturing(device: torch.device) -> bool:
    """Whether work for the device is being recorded in a CUDA graph, and not done."""
    query = getattr(getattr(torch, device.type, None), "is_current_stream_capturing", None)
    return query is not None and query()


def may_read(tensor: Tensor) -> bool:
    """Whether a check may read the values of `tensor`, even if that is a wait for its device."""
    return runs_directly() and (tensor.is_cpu or not is_capturing(tensor.device))


def kept_for_graph(tensor: Tensor) -> Tensor:
    """Keep a cached tensor for good if a CUDA graph is recording, since that outlives the cache."""
    if not tensor.is_cpu and is_capturing(tensor.device):
        _in_graphs[id(tensor)] = tensor
    return tensor


def may_branch(tensor: Tensor) -> bool:
    """Tell whether Python may read the values of `tensor` at no cost.

    A branch taken on this ground must be a pure shortcut: the same result with less work.
    """
    return runs_directly() and tensor.is_cpu and type(tensor) is Tensor


def surely_all(condition: Tensor) -> bool:
    """True if `condition` is known to hold everywhere; False if it does not, or looking costs."""
    return may_branch(condition) and bool(condition.all())


def surely_none(condition: Tensor) -> bool:
    """True if `condition` is known to hold nowhere; False if it does, or looking costs."""
    return may_branch(condition) and not condition.any()


def surely_finite(*tensors: Tensor) -> bool:
    """True if every number is known to be finite; False if one may not be, or looking costs."""
    return may_branch(tensors[0]) and math.isfinite(sum([t.detach().sum().item() for t in tensors]))


def constant(values: Hashable, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return nested tuples of numbers as a read-only tensor with the dtype and device of `like`.

    A tracer sees a literal, whose zeros and ones it folds away; direct runs share one copy.
    """
    return shared_constant(torch.tensor, values, dtype or like.dtype, like.device)


def eye(size: int, like: Tensor) -> Tensor:
    """Return a read-only identity matrix with the dtype and device of `like`."""
    return shared_constant(torch.eye, size, like.dtype, like.device)


def shared_constant(
    make: Callable[..., Tensor], argument: Hashable, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Return the one copy of `make(argument, dtype=dtype, device=device)`; a new one if traced."""
    if not runs_directly():
        return make(argument, dtype=dtype, device=device)
    return kept_for_graph(_made_once(make, argument, dtype, device))


@lru_cache(maxsize=512)
def _made_once(
    make: Callable[..., Tensor], argument: Hashable, dtype: torch.dtype, device: torch.device
) -> Tensor:
    if is_capturing(device):
        raise RuntimeError("run the filter once in the same way before you capture it in a graph")
    # A tensor made in inference mode could not serve a later training step.
    with torch.inference_mode(False):
        return make(argument, dtype=dtype, device=device)


def cached(function: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a function of settings by their values, and let `torch.compile` take it as constant."""
    results: dict[tuple[Any, ...], Result] = {}

    def lookup(*settings: Any) -> Result:
        key = tuple([(type(s), repr(getattr(s, "__dict__", s))) for s in settings])
        if key not in results:
            results[key] = function(*settings)
        return results[key]

    return runs_at_compile_time(lookup)


def runs_at_compile_time(function: Callable[..., Result]) -> Callable[..., Result]:
    """Let `torch.compile` call `function` once, and fix any size or number that it is given."""
    torch_internals.mark_constant(function)

    def call(*settings: Any) -> Result:
        if not torch.compiler.is_compiling():
            return function(*settings)
        from torch.fx.experimental.symbolic_shapes import guard_scalar

        numbers = (int, float, torch.SymInt, torch.SymFloat)
        return function(*[guard_scalar(s) if isinstance(s, numbers) else s for s in settings])

    return call


def full_mask(value: bool, shape: Any, like: Tensor) -> Tensor:
    """Return a read-only mask that is `value` everywhere, on the device of `like`."""
    return constant(value, like, torch.bool).expand(shape)


def pad_right(tensor: Tensor, ndim: int) -> Tensor:
    """Append axes of size 1 until `tensor` has `ndim` axes, so that it broadcasts from the left."""
    return tensor.reshape(tensor.shape + (1,) * (ndim - tensor.ndim))


def choose(condition: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    """Apply `torch.where` with a `(*batch,)` condition to `(*batch, ...)` tensors."""
    return torch.where(pad_right(condition, chosen.ndim), chosen, otherwise)


def replace_where(condition: Tensor, tensor: Tensor, value: float) -> Tensor:
    """Apply `masked_fill` with a `condition` that is rare, and skip that if it holds nowhere."""
    return tensor if surely_none(condition) else tensor.masked_fill(condition, value)


def as_tensor(value: Any, name: str) -> Tensor:
    """Return a tensor as it is, or copy an array, a list or a number in its own precision.

    Masked entries become NaN.
    """
    if isinstance(value, Tensor):
        # What geoopt's `random` and `origin` return would pass its class on to every result.
        is_tagged = isinstance(value, ManifoldTensor) and not isinstance(value, torch.nn.Parameter)
        return value.as_subclass(Tensor) if is_tagged and runs_directly() else value
    array = None
    try:
        array = np.array(value, order="C")
        if np.ma.is_masked(value):
            array = np.where(value.mask, np.nan, array)
        return torch.from_numpy(array)
    except (TypeError, ValueError, RuntimeError) as error:
        is_time = array is not None and any(isinstance(v, _TIMES) for v in array.flat[:1])
        raise ValueError(
            f"{name} must hold plain numbers in a regular array, with NaN where one is missing"
            f"{' and seconds for a time' * is_time}; got {reprlib.repr(value)}"
        ) from error
