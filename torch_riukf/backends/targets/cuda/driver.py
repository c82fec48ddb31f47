"""Every call to NVIDIA's driver, made through the `cuda-bindings` package."""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch

from torch_riukf._core.errors import DeviceError

_BLOCK = 64  # threads; small blocks spread a small batch over more multiprocessors
_LOG_BYTES = 4096


def supports(device: torch.device) -> bool:
    """Return whether NVIDIA's driver runs this device."""
    # ROCm's torch calls its devices "cuda" too.
    return device.type == "cuda" and torch.version.hip is None


def current_stream(device: torch.device) -> int:
    return torch.cuda.current_stream(device).cuda_stream


def _bindings() -> Any:
    try:
        from cuda.bindings import driver
    except ImportError as error:
        raise DeviceError(f"kernels for CUDA need: pip install cuda-bindings ({error})") from error
    return driver


def package_version() -> str:
    return str(getattr(sys.modules.get("cuda.bindings"), "__version__", ""))


def _call(name: str, *arguments: Any) -> Any:
    """Call a function of the driver, and return any result. Raise `DeviceError` on failure."""
    api = _bindings()
    try:
        status, *results = getattr(api, name)(*arguments)
    except Exception as error:  # the package raises if the driver, or this function, is missing
        raise DeviceError(f"{name} could not be called: {error}") from error
    if status != api.CUresult.CUDA_SUCCESS:
        raise DeviceError(f"{name} failed with {status.name}")
    return results[0] if results else None


class GpuInfo(NamedTuple):
    """A device's properties, as the driver reports them."""

    name: str
    capability: tuple[int, int]
    multiprocessors: int
    driver_version: int

    def __str__(self) -> str:
        (major, minor), version = self.capability, self.driver_version
        return (
            f"{self.name}, sm_{major}{minor}, {self.multiprocessors} multiprocessors, "
            f"a driver for CUDA {version // 1000}.{version % 1000 // 10}"
        )


@functools.cache
def _handle(device: torch.device) -> Any:
    _call("cuInit", 0)
    return _call("cuDeviceGet", device.index)


@functools.cache
def gpu_info(device: torch.device) -> GpuInfo:
    handle, attributes = _handle(device), _bindings().CUdevice_attribute
    major, minor, count = (
        _call("cuDeviceGetAttribute", getattr(attributes, f"CU_DEVICE_ATTRIBUTE_{name}"), handle)
        for name in ("COMPUTE_CAPABILITY_MAJOR", "COMPUTE_CAPABILITY_MINOR", "MULTIPROCESSOR_COUNT")
    )
    name = _decode(_call("cuDeviceGetName", 256, handle))
    return GpuInfo(name, (major, minor), count, _call("cuDriverGetVersion"))


@functools.cache
def _primary_context(device: torch.device) -> Any:
    """Return the context that torch uses. It is held until the process ends."""
    return _call("cuDevicePrimaryCtxRetain", _handle(device))


@contextlib.contextmanager
def _in_context(device: torch.device) -> Iterator[None]:
    """Make the device's context current.

    Autograd's thread may have no context, and the caller's may be that of another device.
    """
    _call("cuCtxPushCurrent", _primary_context(device))
    try:
        yield
    finally:
        _call("cuCtxPopCurrent")


def free_bytes(device: torch.device) -> int:
    """Return the memory that is free, or that torch's allocator holds and does not use."""
    with _in_context(device):
        free = _call("cuMemGetInfo")
    if device.type != "cuda":
        return free
    return free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def load(device: torch.device, ptx: bytes, entries: Sequence[str]) -> list[Any]:
    """Load PTX, and return the named functions.

    The module is never unloaded, because a launch may still be running.
    """
    option, log = _bindings().CUjit_option, bytearray(_LOG_BYTES)
    options = [option.CU_JIT_ERROR_LOG_BUFFER, option.CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES]
    with _in_context(device):
        try:
            module = _call("cuModuleLoadDataEx", ptx + b"\0", 2, options, [log, len(log)])
        except DeviceError as error:
            raise DeviceError(f"{error} {_decode(log)}".strip()) from error
        return [_call("cuModuleGetFunction", module, name.encode()) for name in entries]


def launch(device: torch.device, function: Any, threads: int, words: Sequence[int]) -> None:
    """Put a function on torch's current stream, and do not wait for it."""
    api = _bindings()
    arguments = (ctypes.c_int64 * len(words))(*words)
    size = ctypes.c_size_t(ctypes.sizeof(arguments))
    # Given with their size, so that the driver can check them. It copies them before it returns.
    extra = (ctypes.c_void_p * 5)(
        api.CU_LAUNCH_PARAM_BUFFER_POINTER_AS_INT,
        ctypes.addressof(arguments),
        api.CU_LAUNCH_PARAM_BUFFER_SIZE_AS_INT,
        ctypes.addressof(size),
        api.CU_LAUNCH_PARAM_END_AS_INT,
    )
    # To torch, 0 is the legacy stream. The package can be told to take 0 for another one.
    stream = api.CUstream(current_stream(device) or api.CU_STREAM_LEGACY)
    shape = (-(-threads // _BLOCK), 1, 1, _BLOCK, 1, 1)
    with _in_context(device):
        _call("cuLaunchKernel", function, *shape, 0, stream, 0, ctypes.addressof(extra))


def _decode(buffer: bytes | bytearray) -> str:
    return bytes(buffer).partition(b"\0")[0].decode(errors="replace").strip()
