"""Detects the processor that this process runs on, and loads machine code into the process."""

import ctypes
import functools
from typing import Any, NamedTuple

from torch_riukf._core.errors import LoweringError
from torch_riukf.backends.targets.compiler import llvm_binding
from torch_riukf.backends.targets.cpu.object_files import undefined_symbols
from torch_riukf.backends.targets.ir_builder import ProcessorFeatures


class HostCpu(NamedTuple):
    """The host's processor, as LLVM names it."""

    triple: str
    cpu: str
    features: str

    @property
    def processor(self) -> ProcessorFeatures:
        if not self.triple.startswith(("x86_64", "i686", "i386")):
            return ProcessorFeatures()
        return _x86_processor(self)

    @property
    def vector_bytes(self) -> int:
        return 64 if "+avx512f" in self.features.split(",") else 32

    def machine(self) -> Any:
        """Create LLVM's target machine for this processor."""
        target = llvm_binding().Target.from_triple(self.triple)
        # A call of the system from position-independent code needs a table of addresses, for which
        # the loader reserves no room.
        reloc, model = ("static", "large") if "windows" in self.triple else ("pic", "small")
        return target.create_target_machine(
            self.cpu, self.features, opt=2, reloc=reloc, codemodel=model, jit=True
        )

    def check_symbols(self, objects: list[bytes]) -> set[str]:
        """Return what the objects need from the system. Raise `LoweringError` if it lacks any."""
        needed = {name for code in objects for name in undefined_symbols(code)}
        # This one touches the pages of a large stack frame.
        if missing := needed - ({"__chkstk"} if "windows" in self.triple else set()):
            raise LoweringError(
                f"on this processor the kernel would have to call {sorted(missing)}"
            )
        return needed


@functools.cache
def host() -> HostCpu:
    """Initialise LLVM for the host, and detect its processor."""
    llvm = llvm_binding()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot read them on every system
        features = ""
    # LLVM's loader takes only ELF objects on Windows.
    triple = llvm.get_process_triple()
    return HostCpu(triple + "-elf" * ("windows" in triple), llvm.get_host_cpu_name(), features)


@functools.cache
def _x86_processor(target: HostCpu) -> ProcessorFeatures:
    """Find the features of an x86 processor by compiling small probes.

    A processor's name implies features that its list of features may leave out.
    """

    def has(name: str, arity: int) -> bool:
        types, values = ", ".join(["double"] * arity), ", ".join(["double %x"] * arity)
        text = f"""declare double @llvm.{name}.f64({types})
            define double @probe(double %x) {{
                %y = call double @llvm.{name}.f64({values})
                ret double %y
            }}"""
        code = target.machine().emit_assembly(llvm_binding().parse_assembly(text))
        return not any(
            line.split()[:1] in (["jmp"], ["callq"], ["jmpq"]) for line in code.splitlines()
        )

    return ProcessorFeatures(has("fma", 3), has("floor", 1))


def load(objects: list[bytes]) -> Any:
    """Link object code into the process. The result's `get_function_address` finds functions.

    LLVM ends the process if it cannot link or run the code, so that is ruled out first.
    """
    llvm = llvm_binding()
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise LoweringError(
            f"this system lets no process run code that it made ({error})"
        ) from error
    for name in host().check_symbols(objects):
        llvm.add_symbol(name, _address_in_windows(name))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host().machine(), use_lmm=True)
    for code in objects:
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _address_in_windows(name: str) -> int | None:
    try:
        return ctypes.cast(ctypes.CDLL("ntdll")[name], ctypes.c_void_p).value
    except (OSError, AttributeError) as error:
        raise LoweringError(f"this system has no {name}, which the kernel calls") from error
