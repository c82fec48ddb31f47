"""Reads the undefined symbols of an object file, in each format that LLVM writes for a CPU."""

import struct
from collections.abc import Iterator

from torch_riukf._core.errors import LoweringError

_ELF_SYMBOL_TABLE, _MACHO_SYMBOL_TABLE, _COFF_EXTERNAL = 2, 2, 2


def undefined_symbols(code: bytes) -> list[str]:
    """List the names that an object needs from outside.

    Raises `LoweringError` for a format that is not known here, or for a damaged object.
    """
    readers = {
        b"\x7fELF\x02\x01": _of_elf,
        b"\xcf\xfa\xed\xfe": _of_macho,
        b"\x64\x86": _of_coff,  # for x86-64
        b"\x64\xaa": _of_coff,  # for ARM
    }
    for magic, read in readers.items():
        if code.startswith(magic):
            try:
                return list(read(code))
            except (struct.error, ValueError, IndexError) as error:
                raise LoweringError(f"a kernel's object file is damaged ({error})") from error
    raise LoweringError("kernels need a little-endian 64-bit processor")


def _string_at(code: bytes, start: int) -> str:
    return code[start : code.index(0, start)].decode()


def _of_elf(code: bytes) -> Iterator[str]:
    start, size, count = struct.unpack_from("<Q10xHH", code, 40)
    sections = [struct.unpack_from("<4xI16xQQI", code, start + k * size) for k in range(count)]
    for _, offset, length, strings in [s for s in sections if s[0] == _ELF_SYMBOL_TABLE]:
        for name, section in struct.iter_unpack("<I2xH16x", code[offset : offset + length]):
            if name and not section:
                yield _string_at(code, sections[strings][1] + name)


def _of_macho(code: bytes) -> Iterator[str]:
    command = 32
    for _ in range(struct.unpack_from("<I", code, 16)[0]):
        kind, size = struct.unpack_from("<II", code, command)
        if kind == _MACHO_SYMBOL_TABLE:
            offset, count, strings = struct.unpack_from("<III", code, command + 8)
            for k in range(count):
                name, flags = struct.unpack_from("<IB", code, offset + 16 * k)
                if not flags & 0xEE:  # neither a note for a debugger nor in any section
                    yield _string_at(code, strings + name).removeprefix("_")
        command += size


def _of_coff(code: bytes) -> Iterator[str]:
    offset, count = struct.unpack_from("<II", code, 8)
    strings = offset + 18 * count
    while offset < strings:
        name, section, kind, extra = struct.unpack_from("<8s4xh2xBB", code, offset)
        if not section and kind == _COFF_EXTERNAL:
            is_long = name.startswith(bytes(4))
            start = strings + int.from_bytes(name[4:], "little")
            yield _string_at(code, start) if is_long else name.rstrip(b"\0").decode()
        offset += 18 * (1 + extra)
