"""Runs LLVM's code generator on modules of IR, on all cores."""

import ctypes
import functools
import hashlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import torch

from torch_riukf._core.errors import LoweringError


def llvm_binding() -> Any:
    """Import `llvmlite.binding`, or raise `LoweringError` if it is not installed."""
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise LoweringError(f"kernels need llvmlite; pip install llvmlite ({error})") from error
    return llvm


@functools.cache
def version() -> str:
    """Return a hash of the source of the back ends, and of the versions of torch and LLVM."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    tools = repr((llvm_binding().llvm_version_info, torch.__version__)).encode()
    return hashlib.sha256(b"".join([tools, *sources])).hexdigest()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compile_all(
    modules: Iterable[tuple[str, float]],
    machine: Callable[[], Any],
    on_progress: Callable[[float], None],
    assembly: bool = False,
) -> list[bytes]:
    """Compile modules in parallel, and return the object code or the assembly of each.

    `modules` yields the IR of each, and its share of the work. `on_progress` gets that share when
    the module is finished. `machine` creates LLVM's target machine.
    """
    pool, futures = ThreadPoolExecutor(cores()), list[Future[bytes]]()
    try:
        for text, share in modules:
            futures.append(pool.submit(_compile, text, machine, assembly))
            futures[-1].add_done_callback(lambda _, share=share: on_progress(share))  # type: ignore[misc]
        # Python sees Ctrl-C only between short waits.
        while wait(futures, 0.1).not_done:
            pass
        return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _compile(text: str, new_machine: Callable[[], Any], assembly: bool) -> bytes:
    """Compile one module, outside llvmlite's global lock if its version allows that."""
    # The program is simplified already, so only the code generator has work to do.
    llvm, machine = llvm_binding(), new_machine()
    with llvm.parse_assembly(text, llvm.create_context()) as module:
        module.triple = machine.triple
        # llvmlite lets one thread at a time into LLVM. Modules with contexts of their own are safe.
        library = llvm.ffi.lib
        unlocked = getattr(library.LLVMPY_TargetMachineEmitToMemory, "_cfn", None)
        if unlocked is None:
            return (
                machine.emit_assembly(module).encode() if assembly else machine.emit_object(module)
            )
        with llvm.ffi.OutputString() as message:
            if not (buffer := unlocked(machine, module, int(not assembly), message)):
                raise RuntimeError(str(message))
        start, size = library.LLVMPY_GetBufferStart(buffer), library.LLVMPY_GetBufferSize(buffer)
        code = ctypes.string_at(start, size)
        library.LLVMPY_DisposeMemoryBuffer(buffer)
        return code
