"""Moving tensors between the host and an accelerator, as seldom as may be."""

import contextlib
import functools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_riukf._core import torch_internals
from torch_riukf._core.hints import atomic
from torch_riukf._core.tensor import has_real_values, kept_for_graph, runs_directly

HOST = torch.device("cpu")

_LARGEST_CACHED = 2**20  # bytes
_BUILDS = (Tensor.new_tensor, torch.tensor, torch.as_tensor, torch.asarray)


def device_of(tensors: Iterable[Tensor]) -> torch.device:
    """Return the accelerator that holds some of the tensors, or else the host."""
    return next((tensor.device for tensor in tensors if not tensor.is_cpu), HOST)


def without_broadcast(tensor: Tensor) -> Tensor:
    """Cut each axis that is only broadcast down to one element."""
    return tensor[tuple([slice(None if step else 1) for step in tensor.stride()])]


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """Return `tensor` on `device`. An axis that is only broadcast is not copied out."""
    if tensor.device == device:
        return tensor
    compact = without_broadcast(tensor)
    # CUDA has read pageable memory by the time that it returns, and so need not be waited for.
    at_once = device.type == "cuda" and tensor.is_cpu and not tensor.is_pinned()
    copy = compact.to(device, non_blocking=at_once)
    return copy if copy.shape == tensor.shape else copy.expand(tensor.shape)


def wait_for(device: torch.device) -> None:
    """Return when the device has done all that was asked of it."""
    if device != HOST:
        torch.accelerator.synchronize(device)


def cached_to_like(tensor: Tensor, like: Tensor) -> Tensor:
    """Return `tensor.to(like)`, with no copy from the host if these values were sent before."""
    return tensor.to(like) if like.is_cpu else cached_to_device(tensor, like.device, like.dtype)


@atomic
def cached_to_device(
    tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None
) -> Tensor:
    """Return `tensor.to(device, dtype)`, from a cache on the device if the tensor is small."""
    is_sent = tensor.is_cpu and device.type not in ("cpu", "meta") and runs_directly()
    if not is_sent or tensor.layout != torch.strided or not 0 < tensor.nbytes <= _LARGEST_CACHED:
        return tensor.to(device, dtype)
    if device.index is None:
        device = torch.empty(0, device=device).device  # the current one, which may change
    return _CachedCopy.apply(tensor.to(dtype or tensor.dtype), device)


class _CachedCopy(torch.autograd.Function):
    """A copy to a device that goes through the cache, and that gradients pass."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, device: torch.device) -> Tensor:
        ctx.device = device
        data = tensor.flatten().clone(memory_format=torch.contiguous_format).view(torch.uint8)
        sent = kept_for_graph(_sent(data.numpy().tobytes(), tensor.dtype, device))
        return sent.view(tensor.shape).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient.to(HOST), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent.to(ctx.device)


@functools.lru_cache(maxsize=64)
def _sent(data: bytes, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Copy bytes to a device. The cache's key is the values, so an entry cannot go stale."""
    with torch.inference_mode(False):
        return torch.frombuffer(bytearray(data), dtype=dtype).to(device)


def cache_device_copies(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which a user's code sends each constant to `like`'s device once."""
    if like.is_cpu or not has_real_values(like):
        return contextlib.nullcontext()
    return _CachedCopiesMode()


class _CachedCopiesMode(TorchFunctionMode):
    """Routes `.to(device)` and `torch.tensor(..., device=)` through `cached_to_device`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.to and args[0].is_cpu and not kwargs.keys() - {"device", "dtype"}:
            device, dtype = torch_internals.parse_to_arguments(*args[1:3], **kwargs)[:2]
            return (
                func(*args, **kwargs)
                if device is None
                else cached_to_device(args[0], device, dtype)
            )
        if func is Tensor.type_as and len(args) == 2 and args[0].is_cpu:
            return cached_to_like(*args)
        if func in _BUILDS and args and not kwargs.keys() - {"device", "dtype"}:
            home = kwargs.get("device") or (args[0].device if func is _BUILDS[0] else None)
            if home is not None and not isinstance(args[-1], Tensor) and _holds_numbers(args[-1]):
                return cached_to_device(
                    func(*args, **{**kwargs, "device": HOST}), torch.device(home)
                )
        return func(*args, **kwargs)


def _holds_numbers(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return all(map(_holds_numbers, data))
    return not isinstance(data, Tensor)
