"""A stand-in for NVIDIA's driver, which runs a kernel's own program on the host, thread by thread.

It takes LLVM IR where the real one takes PTX. It has the real package's types and constants, and
refuses a launch with a wrong context, stream, argument size or address.
"""

import ctypes
import functools
import re
import threading

import llvmlite.binding as llvm
from cuda.bindings import driver as api

from tests.backends.targets.cuda import stand_in_device
from torch_riukf.backends.targets.cpu.host import host
from torch_riukf.backends.targets.cuda import driver, emit, target

CUresult = api.CUresult
OK, CONTEXT = (CUresult.CUDA_SUCCESS,), 0xC0

_ENTRY = re.compile(r"define ptx_kernel void @(\w+)\(ptr byval\(\[(\d+) x i64\]\) align 8 ")
_REGISTER = re.compile(r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)")


@functools.cache
def _compiled(image):
    """An engine with the code, and the number of words that each entry takes."""
    text = image[:-1].decode()
    words = {name: int(size) for name, size in _ENTRY.findall(text)}
    text = _REGISTER.sub(r"load volatile i32, ptr @\1", _ENTRY.sub(r"define void @\1(ptr ", text))
    text += "".join(f"\n@{name} = global i32 0" for name in ("tid", "ntid", "ctaid"))
    machine = llvm.Target.from_triple(host().triple).create_target_machine(*host()[1:], opt=0)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
    engine.finalize_object()
    return engine, words


class StandInDriver:
    """Replaces `cuda.bindings.driver`. `failures` maps a call's name to its error."""

    free_bytes = 2**30

    def __init__(self):
        self.stream, self.failures, self.launches, self.threads = 0, {}, [], set()
        self._local, self._modules, self._functions = threading.local(), [], []

    def install(self):
        driver.supports = lambda device: device == stand_in_device.DEVICE
        driver.current_stream = lambda device: self.stream
        driver._bindings = lambda: self
        # The real step is tested with ptxas.
        target.to_ptx = lambda text, on_progress: text.encode()
        target._ARCHITECTURE = "the stand-in"
        return self

    def __getattr__(self, name):
        if not name.startswith("cu"):
            return getattr(api, name)
        getattr(api, name)
        if name in self.failures:
            return lambda *_: (self.failures[name], None)
        return getattr(self, f"_{name}")

    @property
    def contexts(self):
        """This thread's stack of them, which starts empty."""
        return vars(self._local).setdefault("stack", [])

    def _cuInit(self, flags):
        return OK

    def _cuDriverGetVersion(self):
        return *OK, 13000

    def _cuDeviceGet(self, ordinal):
        return (
            (*OK, api.CUdevice(0)) if ordinal == 0 else (CUresult.CUDA_ERROR_INVALID_DEVICE, None)
        )

    def _cuDeviceGetName(self, length, handle):
        return *OK, b"Stand-in\0".ljust(length)

    def _cuDeviceGetAttribute(self, attribute, handle):
        return *OK, {"MAJOR": 8, "MINOR": 0, "COUNT": 2}[attribute.name.rpartition("_")[2]]

    def _cuMemGetInfo(self):
        return *OK, self.free_bytes, 2**36

    def _cuDevicePrimaryCtxRetain(self, handle):
        return *OK, api.CUcontext(CONTEXT)

    def _cuCtxPushCurrent(self, context):
        self.contexts.append(int(context))
        return OK

    def _cuCtxPopCurrent(self):
        return *OK, api.CUcontext(self.contexts.pop())

    def _cuModuleLoadDataEx(self, image, count, options, values):
        if self.contexts[-1:] != [CONTEXT]:
            return CUresult.CUDA_ERROR_INVALID_CONTEXT, None
        assert image.endswith(b"\0")
        assert count == len(options) == len(values)
        self._modules.append(_compiled(image))
        return *OK, api.CUmodule(len(self._modules))

    def _cuModuleGetFunction(self, module, name):
        engine, words = self._modules[int(module) - 1]
        if name.decode() not in words:
            return CUresult.CUDA_ERROR_NOT_FOUND, None
        self._functions.append((engine, name.decode(), words[name.decode()]))
        return *OK, api.CUfunction(len(self._functions))

    def _cuLaunchKernel(self, function, *arguments):
        blocks, *grid, width, height, depth, memory, stream, parameters, extra = arguments
        engine, name, count = self._functions[int(function) - 1]
        marks = (ctypes.c_size_t * 5).from_address(extra)
        if self.contexts[-1:] != [CONTEXT]:
            return (CUresult.CUDA_ERROR_INVALID_CONTEXT,)
        if int(stream) != (self.stream or 1):
            return (CUresult.CUDA_ERROR_INVALID_HANDLE,)
        fixed = (*grid, height, depth, memory, parameters, *marks[::2])
        is_well_formed = fixed == (1, 1, 1, 1, 0, 0, 1, 2, 0)
        if not (is_well_formed and blocks > 0 and 0 < width <= 1024 and width % emit.WARP == 0):
            return (CUresult.CUDA_ERROR_INVALID_VALUE,)
        if ctypes.c_size_t.from_address(marks[3]).value != 8 * count or count > 512:
            return (CUresult.CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES,)
        words = (ctypes.c_int64 * count).from_address(marks[1])[:]
        extents, addresses = (
            stand_in_device.extents(),
            [*words[emit.SCRATCH : emit.HEADER], *words[4::3]],
        )
        if not all(any(a <= address <= b for a, b in extents) for address in addresses if address):
            return (CUresult.CUDA_ERROR_ILLEGAL_ADDRESS,)

        self.launches.append((name, words[emit.STEPS], words[emit.FILTERS]))
        self.threads.add(threading.get_ident())
        self.run(engine, name, blocks, width, marks[1])
        stand_in_device.check_guards()
        return OK

    def run(self, engine, name, blocks, width, call):
        entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address(name))
        tid, ntid, ctaid = (
            ctypes.c_int32.from_address(engine.get_global_value_address(register))
            for register in ("tid", "ntid", "ctaid")
        )
        ntid.value = width
        # Backwards, so that a thread which writes into a later filter's memory spoils a result.
        for ctaid.value, tid.value in [divmod(k, width) for k in reversed(range(blocks * width))]:
            entry(call)
