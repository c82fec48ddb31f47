"""Machine code for a graph: found in memory or on disk, or else built."""

import ctypes
import functools
import hashlib
import logging
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_riukf.backends.fused import store
from torch_riukf.backends.fused.emit import emit
from torch_riukf.backends.fused.errors import LoweringError
from torch_riukf.backends.fused.graph import Graph
from torch_riukf.backends.fused.unroll import Unrolled, unroll

_MOST_LOADED = 64

logger = logging.getLogger("torch_riukf")


class _Host(NamedTuple):
    llvm: Any
    cpu: str
    features: str
    vector_bytes: int
    fingerprint: str


class Kernel:
    """A graph that can be lowered. Its code is compiled when it first runs."""

    def __init__(self, key: str, lanes: int, source: Unrolled | bytes) -> None:
        self.key, self.lanes = key, lanes
        self._source = source

    @functools.cached_property
    def run(self) -> Any:
        """The native function `(call)`. It releases the interpreter's lock."""
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._address("run"))

    def new_scratch(self, threads: int) -> np.ndarray:
        """Working memory, aligned for the widest vectors."""
        memory = np.zeros(threads * self._scratch_bytes + 128, np.uint8)
        return memory[-memory.ctypes.data % 128 :]

    @functools.cached_property
    def _scratch_bytes(self) -> int:
        return ctypes.CFUNCTYPE(ctypes.c_int64)(self._address("scratch_bytes"))()

    def _address(self, name: str) -> int:
        return self._engine.get_function_address(name)

    @functools.cached_property
    def _engine(self) -> Any:
        llvm = _host().llvm
        if isinstance(self._source, Unrolled):
            began = time.perf_counter()
            # The program is simplified already, so only LLVM's code generator has work to do.
            module = llvm.parse_assembly(emit(self._source, self.lanes))
            module.triple = llvm.get_process_triple()
            self._source = _target_machine().emit_object(module)
            store.write(self.key, self._source)
            logger.info("compiled a kernel in %.1f s", time.perf_counter() - began)
        engine = llvm.create_mcjit_compiler(
            llvm.parse_assembly(""), _target_machine(), use_lmm=True
        )
        engine.add_object_file(llvm.ObjectFileRef.from_data(self._source))
        engine.finalize_object()
        return engine


_loaded: dict[str, Kernel] = {}


def find(graph: Graph) -> Kernel | None:
    """The graph's kernel, if one has been made before."""
    key = _key(graph)
    kernel = _loaded.pop(key, None)
    if kernel is None and (code := store.read(key)) is not None:
        kernel = Kernel(key, _lanes(graph), code)
    return kernel and _remember(kernel)


def build(graph: Graph) -> Kernel:
    """The graph's kernel. Raises `LoweringError` if it has no scalar form."""
    return find(graph) or _remember(Kernel(_key(graph), _lanes(graph), unroll(graph)))


def _remember(kernel: Kernel) -> Kernel:
    _loaded[kernel.key] = kernel
    if len(_loaded) > _MOST_LOADED:
        _loaded.pop(next(iter(_loaded)), None)
    return kernel


def _key(graph: Graph) -> str:
    return f"{graph.digest[:40]}-{_host().fingerprint[:24]}"


def _lanes(graph: Graph) -> int:
    floats = [window.dtype for window in graph.carry if window.dtype.is_floating_point]
    return _host().vector_bytes // (floats[0].itemsize if floats else 4)


def _target_machine() -> Any:
    llvm, cpu, features, *_ = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(
        cpu, features, opt=2, reloc="pic", codemodel="small", jit=True
    )


@functools.cache
def _host() -> _Host:
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise LoweringError(f"kernels need llvmlite; pip install llvmlite ({error})") from error
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features()
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    tools = (
        llvm.get_process_triple(),
        cpu,
        features.flatten(),
        llvm.llvm_version_info,
        torch.__version__,
    )
    fingerprint = hashlib.sha256(b"".join([repr(tools).encode(), *sources])).hexdigest()
    return _Host(llvm, cpu, features.flatten(), 64 if features.get("avx512f") else 32, fingerprint)
