"""A stand-in for an accelerator: a device of torch's whose memory is the host's.

Like a real one, it refuses to mix its tensors with the host's, and autograd gives it a thread of
its own. It counts the copies, and keeps guard bytes around what it allocates. Registering it
changes torch for good, so it needs a process of its own.
"""

import collections
import math
import weakref

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
GUARD, POISON = 256, 0xFF  # as a float, that byte makes NaN

counts = collections.Counter()  # of "to device", "to host" and "waits"
modes = set()  # "capture", and "tf32" to round the products of more than a few rows
# On CUDA these wait for the device, to learn the size of their result or whether they have failed.
_WAITING = {"nonzero", "masked_select", "equal", "_linalg_check_errors", "_linalg_eigh"}
_WAITING |= {"_linalg_svd", "_unique2", "bincount", "prod", "cumprod"}
_guarded, _storages = weakref.WeakKeyDictionary(), weakref.WeakSet()

_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin", 0)
torch.standin.is_current_stream_capturing = lambda: "capture" in modes
torch.accelerator.synchronize = lambda device=None: counts.update(["waits"])


class OnDevice(torch.Tensor):
    __slots__ = ("host_tensor",)
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host_tensor):
        layout = host_tensor.shape, host_tensor.stride(), host_tensor.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, *layout, dtype=host_tensor.dtype, device=DEVICE
        )
        tensor.host_tensor = host_tensor
        _storages.add(host_tensor.untyped_storage())
        return tensor

    def __repr__(self):
        return f"OnDevice({self.host_tensor})"

    def data_ptr(self):
        return self.host_tensor.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        vars(copy).update(vars(self))
        return memo.setdefault(id(self), copy)

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is aten.copy_.default:
            return _copy(args[1], args[0])
        if func is aten._local_scalar_dense.default:
            counts["to host"] += 1
        name = func.overloadpacket.__name__
        if name in _WAITING or (name.startswith("index") and _has_mask(args[1])):
            counts["waits" if "capture" in modes else "to host"] += 1
        if "tf32" in modes and name in ("mm", "addmm") and len(args[-2]) > 32:
            args = (*args[:-2], *[OnDevice(_unwrap(a).half().to(a.dtype)) for a in args[-2:]])
        _refuse_mixing(func, args)
        goes_to_host = kwargs.get("device") == torch.device("cpu")
        inside = {**kwargs, "device": "cpu"} if kwargs.get("device") else kwargs
        inside = dict(zip(inside, _map_tensors(_unwrap, list(inside.values())), strict=True))
        result = func(*_map_tensors(_unwrap, args), **inside)
        if goes_to_host:
            counts["to host"] += func is aten._to_copy.default
            return result
        if func is aten.empty_like.default:
            return _empty_strided(result.shape, result.stride(), result.dtype)
        return return_and_correct_aliasing(func, args, kwargs, _map_tensors(cls, result))


def _map_tensors(function, value):
    """`function` over the tensors in nested lists. torch's pytree is much slower."""
    if isinstance(value, list | tuple):
        return type(value)([_map_tensors(function, item) for item in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _has_mask(indices):
    return isinstance(indices, list) and any(getattr(i, "dtype", 0) == torch.bool for i in indices)


def _unwrap(tensor):
    return getattr(tensor, "host_tensor", tensor)


def _refuse_mixing(func, args):
    indexes = func.overloadpacket in (aten.index, aten.index_put, aten.index_put_)
    tensors = []
    _map_tensors(tensors.append, args)
    for tensor in tensors:
        if tensor.is_cpu and tensor.ndim:
            if not indexes or tensor.is_floating_point():
                raise RuntimeError(f"Expected all tensors to be on the same device in {func}")
            counts["to device"] += 1


def _empty_strided(size, stride, dtype=None, **_):
    dtype = dtype or torch.get_default_dtype()
    reach = 1 + sum((n - 1) * step for n, step in zip(size, stride, strict=True))
    length = reach * dtype.itemsize if math.prod(size) else 0
    memory = torch.full((length + 2 * GUARD,), POISON, dtype=torch.uint8, device="cpu").numpy()
    host_tensor = torch.from_numpy(memory[GUARD : GUARD + max(length, 8)]).view(dtype)
    host_tensor = host_tensor.as_strided(size, stride)
    _guarded[host_tensor.untyped_storage()] = memory
    return OnDevice(host_tensor)


def _empty(size, dtype=None, **_):
    return _empty_strided(size, torch.empty(size, device="meta").stride(), dtype)


def _copy(source, target, non_blocking=False):
    ends = _map_tensors(_unwrap, [target, source])
    if source.is_cpu != target.is_cpu:
        counts["to device" if source.is_cpu else "to host"] += 1
    ends[0].copy_(ends[1].detach())
    return target


def _arange(*bounds, dtype=None, **_):
    return OnDevice(torch.arange(*bounds, dtype=dtype, device="cpu"))


def _eye(*sizes, dtype=None, **_):
    return OnDevice(torch.eye(*sizes, dtype=dtype, device="cpu"))


_library = torch.library.Library("aten", "IMPL", "PrivateUse1")
_library.impl("empty.memory_format", _empty)
_library.impl("empty_strided", _empty_strided)
_library.impl("_copy_from", _copy)
for _name in ("arange", "arange.start", "arange.start_step"):
    _library.impl(_name, _arange)
for _name in ("eye", "eye.m"):
    _library.impl(_name, _eye)


def check_guards():
    for memory in list(_guarded.values()):
        assert (memory[:GUARD] == POISON).all(), "a write before the start of a buffer"
        assert (memory[-GUARD:] == POISON).all(), "a write past the end of a buffer"


def extents():
    """Where the device's memory lies."""
    return [(storage.data_ptr(), storage.data_ptr() + storage.nbytes()) for storage in _storages]
