"""Finds the kind of a file from its first bytes, and unpacks a compressed one."""

import gzip
import zipfile
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Literal

from torch_riukf.tables.errors import FileError, check_unpacked_size, quote
from torch_riukf.tables.files import read_head, report_damage

Kind = Literal["text", "spreadsheet", "matlab", "parquet", "npz", "pt", "zip"]

_SUFFIXES: dict[str, Kind] = {
    ".mat": "matlab",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".npz": "npz",
    ".pt": "pt",
    ".pth": "pt",
}
_SPREADSHEET_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_OTHER_COMPRESSIONS = {
    b"\x1f\x8b": "gzip twice",
    b"BZh91AY": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"7z\xbc\xaf": "7-Zip",
}
_CHUNK_BYTES = 1 << 24


def find_kind(path: Path) -> Kind:
    """Find the kind of a file from its signature, or else from its suffix."""
    by_suffix = _SUFFIXES.get(path.suffix.lower())
    if by_suffix == "parquet" and path.is_dir():
        return by_suffix
    head = read_head(path)
    if head.startswith(b"MATLAB ") and b"MAT-file" in head[:30]:
        return "matlab"
    if head.startswith(b"PAR1\x15"):
        return "parquet"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return "spreadsheet"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")) and by_suffix not in ("npz", "pt"):
        with report_damage("a zip archive"), zipfile.ZipFile(path) as archive:
            return "zip" if _SPREADSHEET_MEMBERS.isdisjoint(archive.namelist()) else "spreadsheet"
    for signature, method in _OTHER_COMPRESSIONS.items():
        if head.startswith(signature):
            raise FileError(f"is compressed with {method}; unpack it first")
    return by_suffix or "text"


def unpack_gzip(path: Path, stack: ExitStack) -> Path:
    """Unpack a gzip file to a temporary one, which `stack` deletes. Return any other as it is."""
    if path.is_dir() or not read_head(path).startswith(b"\x1f\x8b"):
        return path
    with report_damage("a gzip file"), gzip.open(path) as stream:
        return _copy(stream, path.stem if path.suffix.lower() == ".gz" else path.name, stack)


def unpack_only_member(path: Path, stack: ExitStack) -> Path:
    """Unpack the one file of a zip archive to a temporary one, which `stack` deletes."""
    with report_damage("a zip archive"), zipfile.ZipFile(path) as archive:
        members = [
            each
            for each in archive.infolist()
            if not each.is_dir() and not is_hidden(PurePosixPath(each.filename))
        ]
        if len(members) != 1:
            shown = ", ".join(quote(each.filename) for each in members[:5]) or "none"
            raise FileError(f"is a zip archive that must hold one file, not {shown}; unpack it")
        if members[0].flag_bits & 1:
            raise FileError("is a zip archive with a password; unpack it first")
        check_unpacked_size(members[0].file_size)
        with archive.open(members[0]) as stream:
            return _copy(stream, PurePosixPath(members[0].filename).name, stack)


def is_hidden(path: PurePosixPath) -> bool:
    """Tell whether a file is one that an operating system or an editor leaves beside the data."""
    return any(part.startswith((".", "__MACOSX", "~$")) for part in path.parts)


def _copy(stream: IO[bytes] | gzip.GzipFile, name: str, stack: ExitStack) -> Path:
    # A gzip file does not state its size reliably. Counting first keeps a huge one off the disk.
    size = 0
    while chunk := stream.read(_CHUNK_BYTES):
        size += len(chunk)
        check_unpacked_size(size)
    stream.seek(0)
    path = Path(stack.enter_context(TemporaryDirectory())) / Path(name).name
    with path.open("wb") as target:
        while chunk := stream.read(_CHUNK_BYTES):
            target.write(chunk)
    return path
