"""Every use of torch's private API. Check this module first when torch changes.

Many entries are plain aliases, because they run at each step and `torch.compile` knows them.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload as OpOverload
from torch.utils import _device, _python_dispatch, _pytree

# ---- Modes and transforms

count_dispatch_modes = torch._C._len_torch_dispatch_stack
dispatch_modes = _python_dispatch._get_current_dispatch_mode_stack
push_dispatch_mode = _python_dispatch._push_mode
pop_dispatch_mode = _python_dispatch._pop_mode
is_any_autocast_enabled = torch._C._is_any_autocast_enabled
is_func_transform_active = torch._C._are_functorch_transforms_active
is_batched_gradient = torch._C._functorch.is_legacy_batchedtensor
without_torch_function = torch._C.DisableTorchFunction
device_constructors = _device._device_constructors


class DispatchMode(_python_dispatch.TorchDispatchMode):
    """A dispatch mode that does not import Dynamo, which takes a second."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """Suspend tracers and `torch.func`, for code that must look at real values."""
    with _python_dispatch._disable_current_modes(), torch._C._DisableFuncTorch():
        yield


# ---- torch.compile


def mark_constant(function: Callable[..., Any]) -> None:
    """Do what `torch.compiler.assume_constant_result` does, without importing Dynamo."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]


def recompile_limit(limit: int) -> contextlib.AbstractContextManager[Any]:
    """Allow `torch.compile` this many versions of one function."""
    return torch._dynamo.config.patch(recompile_limit=limit)


# ---- Autograd

run_backward = torch.autograd.graph._engine_run_backward
current_backward_pass = torch._C._current_graph_task_id
ZERO_TENSOR_OP = torch.ops.aten._efficientzerotensor.default


def has_saved_tensor_hooks() -> bool:
    """Whether hooks on saved tensors are active, as they are under checkpointing."""
    return torch._C._autograd._top_saved_tensors_default_hooks(True) is not None


def is_forward_ad_active() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def is_in_dual_level() -> bool:
    """Do as `is_forward_ad_active` does, for code that must work even if torch no longer tells."""
    return getattr(torch.autograd.forward_ad, "_current_level", -1) >= 0


def is_in_custom_function() -> bool:
    """Whether this is the forward pass of an `autograd.Function`, which turns off both modes."""
    return not torch._C._is_fwd_grad_enabled() and not torch.is_grad_enabled()


def gradient_layouts(node: Any) -> list[Any]:
    """The `shape`, `dtype` and `device` of each gradient that a node of autograd's graph takes."""
    return node._input_metadata


def is_view(tensor: Tensor) -> bool:
    return tensor._is_view()


def version_of(tensor: Tensor) -> int:
    """Return the counter of the writes into a tensor and its views."""
    return tensor._version


def is_zero_tensor(tensor: Tensor) -> bool:
    """Whether `tensor` is autograd's placeholder for zeros, which has no memory."""
    return tensor._is_zerotensor()


def gradient_hooks(tensor: Tensor) -> dict[int, Callable[..., Any]] | None:
    """The hooks that `tensor.register_hook` has added."""
    return tensor._backward_hooks


# ---- ATen operations


def schema_of(operation: OpOverload) -> torch.FunctionSchema:
    return operation._schema


def has_kernel(operation: OpOverload, dispatch_key: Any) -> bool:
    return torch._C._dispatch_has_kernel_for_dispatch_key(operation.name(), dispatch_key)


def run_composite(operation: OpOverload, *args: Any, **kwargs: Any) -> Any:
    """Run torch's own C++ code for an operation that consists of others."""
    return operation._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)


def registered_decomposition(operation: OpOverload) -> Callable[..., Any] | None:
    """torch's own version of `operation` in terms of simpler ones, if it has one."""
    return torch._decomp.decomposition_table.get(operation)


# ---- Tensors, modules and trees

parse_to_arguments = torch._C._nn._parse_to
EXTENSION_PATH = torch._C.__file__  # the shared library through which OpenMP is found
pytree = _pytree
register_namedtuple = _pytree._register_namedtuple


def storage_id(tensor: Tensor) -> int:
    """A number that is equal for tensors that share their memory, while that memory lives."""
    return tensor.untyped_storage()._cdata


_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_MEMBERS = ("_modules", "_parameters", "_buffers", *_HOOKS)
_MODULE_INTERNALS = frozenset(vars(torch.nn.Module())) - {"training"}


def split_module_attributes(
    attributes: dict[str, Any],
) -> tuple[list[dict[Any, Any]], list[tuple[str, Any]]]:
    """Split a module's `vars` into its tables of members and hooks, and the rest."""
    tables = [table for name in _MEMBERS if (table := attributes.get(name))]
    return tables, [pair for pair in attributes.items() if pair[0] not in _MODULE_INTERNALS]


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether a module has hooks of its own around its forward or backward pass."""
    return any(getattr(module, name) for name in _HOOKS)


def global_module_hooks() -> list[dict[int, Any]]:
    """The tables of the hooks that all modules have."""
    return [getattr(torch.nn.modules.module, f"_global{name}") for name in _HOOKS]


def own_buffers(module: torch.nn.Module) -> dict[str, Tensor | None]:
    """The module's own table of buffers, without those of its children."""
    return module._buffers


def own_children(module: torch.nn.Module) -> dict[str, torch.nn.Module | None]:
    """The module's own table of children, which takes names that `add_module` refuses."""
    return module._modules
