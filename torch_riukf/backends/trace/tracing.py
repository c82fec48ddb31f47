"""What the traces of `fused` and `staged` have in common: examples, and the backward pass."""

import contextlib
import os
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.autocast import without_autocast
from torch_riukf._core.devices import HOST, device_of
from torch_riukf._core.errors import LoweringError
from torch_riukf._core.tensor import is_capturing, runs_directly
from torch_riukf.backends.trace.cpu_copies import has_hooks
from torch_riukf.backends.trace.dependencies import dependencies
from torch_riukf.backends.trace.recorder import Recorder

# One thread at a time traces or builds. torch keeps the flags of its
# dispatch modes for the whole process, and two threads that want one kernel should share it.
_lock = threading.RLock()


def _new_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def exclusively() -> contextlib.AbstractContextManager[Any]:
    return _lock


def has_saved_tensor_hooks() -> bool:
    return torch_internals.has_saved_tensor_hooks()


def check_traceable(tensors: list[Tensor], batch: tuple[int, ...]) -> None:
    """Raise `LoweringError` if kernels cannot run on this data, or in this mode of torch."""
    if not runs_directly() or torch_internals.is_forward_ad_active():
        raise LoweringError("kernels cannot run under torch.func, torch.compile or forward-mode AD")
    if any(tensor.is_meta for tensor in tensors):
        raise LoweringError("the data is on the meta device, and has no values")
    if is_capturing(device_of(tensors)):
        raise LoweringError("kernels cannot be captured in a CUDA graph; use backend='eager'")
    if 0 in batch:
        raise LoweringError("the batch is empty")


def modes() -> tuple[Any, ...]:
    """Return the settings of torch that a trace depends on."""
    return torch.is_grad_enabled(), torch.get_default_dtype()


@contextlib.contextmanager
def ordinary_tensors() -> Iterator[None]:
    """Leave inference mode, autocast, anomaly detection and the hooks of checkpointing."""
    grad, hooks = torch.is_grad_enabled(), contextlib.ExitStack()
    if has_saved_tensor_hooks():
        hooks.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda t: t))
    if torch.is_anomaly_enabled():
        hooks.enter_context(torch.autograd.set_detect_anomaly(False))
    with hooks, without_autocast(HOST), torch.inference_mode(False), torch.set_grad_enabled(grad):
        yield


def example(tensor: Tensor, index: tuple[Any, ...], trained: bool) -> Tensor:
    """Copy a part of `tensor` to a new leaf on the CPU, with a storage of its own."""
    part = tensor.detach()[index]
    part = torch.empty(part.shape, dtype=part.dtype, device="cpu").copy_(part)
    return part.requires_grad_(trained and part.is_floating_point())


def floats(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor for tensor in tensors if tensor.is_floating_point()]


def bytes_of(tensor: Tensor) -> bytes:
    return tensor.cpu().numpy(force=True).tobytes()


def blank(like: Tensor) -> Tensor:
    return torch.zeros(like.shape, dtype=like.dtype, device="cpu")


def pull_back(
    recorder: Recorder, results: list[Tensor], cotangents: list[Tensor], sources: list[Tensor]
) -> list[Tensor]:
    """Record autograd's own backward pass, so that the gradients are those of `eager`."""
    pairs = [pair for pair in zip(results, cotangents, strict=True) if pair[0].requires_grad]
    if recorder.cpu_copies.are_bypassed(results, [each.example for each in recorder.captured]):
        raise LoweringError(
            "the model passes a learned tensor on a device straight to a custom autograd.Function; "
            "pass a view of it, such as tensor[...]"
        )
    check_can_differentiate(sources)
    recorder.sealed = True
    with recorder.recording():
        found: Sequence[Tensor | None] = [None] * len(sources)
        if pairs and sources:
            # The engine's own entry point: torch.autograd.grad would import SymPy to check shapes.
            ends, seeds = zip(*pairs, strict=True)
            found = torch_internals.run_backward(
                ends, seeds, True, False, tuple(sources), True, accumulate_grad=False
            )
        return [
            torch.zeros_like(s) if g is None else g for g, s in zip(found, sources, strict=True)
        ]


def kernel_can_take(cotangents: Sequence[Tensor | None]) -> bool:
    """False in a backward pass that is vectorised, or that will be differentiated in its turn."""
    is_mapped = torch_internals.is_batched_gradient
    return not torch.is_grad_enabled() and not any(
        each is not None and is_mapped(each) for each in cotangents
    )


def eager_gradients(
    results: Sequence[Tensor], cotangents: Sequence[Tensor | None], sources: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """Compute the gradients of steps that were run again on `eager`, for sources that need one."""
    pairs = zip(results, cotangents, strict=True)
    given = [(result, seed) for result, seed in pairs if seed is not None and result.requires_grad]
    wanted = [source for source in sources if source is not None and source.requires_grad]
    if not given or not wanted:
        return [None] * len(sources)
    ends, seeds = zip(*given, strict=True)
    found = torch.autograd.grad(
        ends, wanted, seeds, True, torch.is_grad_enabled(), allow_unused=True
    )
    by_source = dict(zip(map(id, wanted), found, strict=True))
    return [by_source.pop(id(source), None) for source in sources]


def check_can_differentiate(sources: Sequence[Tensor]) -> None:
    """Raise `LoweringError` unless a backward pass to the user's own tensors leaves no trace.

    Their hooks belong to the real pass alone. If one comes from another, that pass links them.
    """
    if any(map(has_hooks, sources)) or any(
        dependencies([source], [other for other in sources if other is not source])[0]
        for source in sources
        if source.grad_fn is not None
    ):
        raise LoweringError(
            "the model passes a tensor that has a hook, or that comes from another of its tensors, "
            "straight to a custom autograd.Function; use backend='staged'"
        )
