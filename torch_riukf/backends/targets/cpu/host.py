"""Detects the processor that this process runs on, and loads machine code into the process."""

import functools
import struct
from typing import Any, NamedTuple

from torch_riukf._core.errors import LoweringError
from torch_riukf.backends.targets.compiler import llvm_binding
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
        return target.create_target_machine(
            self.cpu, self.features, opt=2, reloc="pic", codemodel="small", jit=True
        )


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
    """Link object code into the process. The result's `get_function_address` finds functions."""
    llvm = llvm_binding()
    for code in objects:
        # LLVM would end the process if it could not link one.
        if missing := _undefined_symbols(code):
            raise LoweringError(f"on this processor the kernel would have to call {missing}")
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host().machine(), use_lmm=True)
    for code in objects:
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _undefined_symbols(code: bytes) -> list[str]:
    """List the undefined symbols of a little-endian 64-bit ELF object. Other formats give none."""
    if code[:6] != b"\x7fELF\x02\x01":
        return []
    (start,), (size, count) = (
        struct.unpack_from("<Q", code, 40),
        struct.unpack_from("<HH", code, 58),
    )
    sections = [struct.unpack_from("<4xI16xQQI", code, start + k * size) for k in range(count)]
    names = []
    for _, offset, length, link in [section for section in sections if section[0] == 2]:
        for name, section_index in struct.iter_unpack("<I2xH16x", code[offset : offset + length]):
            if name and not section_index:
                first = sections[link][1] + name
                names.append(code[first : code.index(0, first)].decode())
    # Windows provides this one, which touches the pages of a large stack frame.
    return [name for name in names if name != "__chkstk"]
