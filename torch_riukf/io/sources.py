"""Finds the parts of a recording: in a file of any kind, in a folder or a zip, or nearby."""

import csv
import os
import re
import zipfile
from collections.abc import Iterable, Sized
from contextlib import ExitStack, suppress
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from torch_riukf.io.columns import NEEDED
from torch_riukf.io.matfile import mat_parts
from torch_riukf.io.names import sensor_in
from torch_riukf.io.options import Options
from torch_riukf.io.parts import Part
from torch_riukf.io.robot_logs import bag_parts, ulog_parts
from torch_riukf.io.sheets import parquet_parts, sheet_parts
from torch_riukf.io.textlog import text_part
from torch_riukf.tables import errors
from torch_riukf.tables.encoding import find_encoding
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.files import damage, first_lines, read_head

_TEXT = {".csv", ".tsv", ".txt", ".dat", ".log"}
# What is looked at in a folder or a zip. ROS 2 describes its bag in a .yaml file.
_SUFFIXES = _TEXT | {".mat", ".xls", ".xlsx", ".xlsm", ".ods", ".parquet", ".ulg"}
_SUFFIXES |= {".bag", ".db3", ".mcap", ".zstd", ".yaml"}
_BAGS = {b"#ROSBAG": ".bag", b"\x89MCAP": ".mcap", b"SQLite format 3": ".db3"}
_METADATA = "Metadata.csv"
_DEEPEST = 3  # levels of folders
# All that may differ between the names of the files of one recording.
_SENSOR_WORDS = re.compile(
    r"(?:total|linear|user)?[ _]?(?:acc(?:el(?:erometer|eration)?)?|gyr(?:o(?:scope)?)?|gravity"
    r"|mag(?:n(?:etometer|etic[ _]?field)?)?)(?:[ _]?uncalibrated)?(?![a-z])|[\d.]+ ?hz"
)


def find_parts(path: Path, options: Options, stack: ExitStack) -> list[Part]:
    """The parts of the recording at `path`. They can be loaded until `stack` is closed."""
    if path.is_dir():
        return _folder_parts(path, options, stack, "a directory")
    parts = _file_parts(path, options, stack)
    if len(parts) == 1 and not parts[0].name and (others := _companions(path, parts[0])):
        [named] = parts
        named.name = path.name
        for other in others:
            found = _tried(other, other.name, options, stack)
            parts += [
                p for p in found if not p.is_whole and not p.ranks.keys() & named.ranks.keys()
            ]
        if not all(any(name in part.ranks for part in parts) for name in NEEDED):
            named.name = ""
            return [named]
    return parts


def recordings(paths: list[Path], options: Options) -> tuple[list[Path], list[Path]]:
    """One of `paths` for each recording that they name, and every file that may be read."""
    kept: list[Path] = []
    files: list[Path] = []
    for path in paths:
        own = _files_of(path, options)
        if len(own) == 1 or path.is_dir() or path not in files:
            kept.append(path)
        files += [path, *own]
    return kept, files


def _files_of(path: Path, options: Options) -> list[Path]:
    with suppress(FileError, OSError, UnicodeError), ExitStack() as stack:
        if path.is_dir():
            return [
                file
                for file in _members(path)
                if file.suffix.lower() not in _TEXT
                or file.name == _METADATA
                or any(part.ranks for part in _tried(file, "", options, stack))
            ]
        if path.suffix.lower() in _TEXT and sensor_in(path.stem):
            return sorted([path, *_companions(path, text_part(path, options, path.stem))])
    return [path]


def _file_parts(path: Path, options: Options, stack: ExitStack, nested: bool = False) -> list[Part]:
    head = read_head(path)
    if (head.startswith(b"MATLAB ") and b"MAT-file" in head[:30]) or path.suffix.lower() == ".mat":
        return mat_parts(path, options)
    for signature, suffix in _BAGS.items():
        if head.startswith(signature):
            if path.suffix != suffix:
                raise FileError(f"looks like a ROS bag, but then its name must end in {suffix}")
            return bag_parts(path, options, stack)
    if head.startswith(b"ULog\x01\x12\x35"):
        return ulog_parts(path, options)
    if head.startswith(b"PAR1"):
        return parquet_parts(path, options, stack)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return sheet_parts(path, options, stack)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_parts(path, options, stack, nested)
    return [text_part(path, options, path.stem, _metadata(path.parent))]


def _zip_parts(path: Path, options: Options, stack: ExitStack, nested: bool) -> list[Part]:
    with damage("a zip archive"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        names = set(archive.namelist())
        is_sheet = bool(names & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"})
        if not is_sheet:
            if nested:
                raise FileError("is a zip archive among other files; name it alone")
            members = [each for each in members if _is_looked_at(PurePosixPath(each.filename))]
            _check_count(members)
        # These sizes can be trusted, since zipfile stops reading a member at its stated size.
        if (unpacked := sum(each.file_size for each in members)) > errors.MAX_UNPACKED:
            raise FileError(
                f"unpacks to {unpacked / 2**30:.1f} GiB, past the limit of "
                f"{errors.MAX_UNPACKED / 2**30:g} GiB; unpack it yourself, and name the log"
            )
        if not is_sheet:
            if any(each.flag_bits & 1 for each in members):
                raise FileError("is a zip archive with a password; unpack it first")
            folder = Path(stack.enter_context(TemporaryDirectory()))
            try:
                archive.extractall(folder, members)
            except OSError as error:
                raise FileError(f"cannot be unpacked: {error.strerror or error}") from None
    if is_sheet:
        return sheet_parts(path, options, stack)
    return _folder_parts(folder, options, stack, "a zip archive")


def _folder_parts(folder: Path, options: Options, stack: ExitStack, kind: str) -> list[Part]:
    files = _members(folder)
    bags = [file.parent for file in files if file.name == "metadata.yaml"]
    bags = [
        bag
        for bag in bags
        if any(f.parent == bag and f.suffix in (".db3", ".mcap", ".zstd") for f in files)
    ]
    if folder in bags:
        return bag_parts(folder, options, stack)
    tables = [f for f in files if f.parent not in bags and f.suffix not in (".yaml", ".zstd")]
    if not bags and not tables:
        raise FileError(f"is {kind} with no log in it")
    parts = []
    for path in [*bags, *tables]:
        parts += _tried(path, path.relative_to(folder).as_posix(), options, stack)
    return parts


def _tried(path: Path, name: str, options: Options, stack: ExitStack) -> list[Part]:
    """The parts of one file among several, under its `name`."""
    try:
        parts = (
            bag_parts(path, options, stack)
            if path.is_dir()
            else _file_parts(path, options, stack, nested=True)
        )
    except (FileError, OSError) as error:
        cause = (
            error
            if isinstance(error, FileError)
            else FileError(f"cannot be read: {error.strerror}")
        )
        parts = [Part.unreadable(cause)]
    for part in parts:
        part.name = f"{name}/{part.name.lstrip('/')}" if part.name else name
    return parts


def _members(folder: Path) -> list[Path]:
    files: list[Path] = []
    for parent, folders, names in os.walk(folder):
        inner = Path(parent).relative_to(folder)
        folders[:] = [] if len(inner.parts) >= _DEEPEST else [f for f in folders if f[0] != "."]
        files += [
            folder / inner / n for n in names if _is_looked_at(PurePosixPath(*inner.parts, n))
        ]
        _check_count(files)
    return sorted(files)


def _is_looked_at(path: PurePosixPath) -> bool:
    hidden = any(part.startswith((".", "__MACOSX", "~$")) for part in path.parts)
    return path.suffix.lower() in _SUFFIXES and not hidden


def _check_count(files: Sized) -> None:
    if len(files) > errors.MAX_FILES:
        raise FileError(f"holds more than the limit of {errors.MAX_FILES:,} tables; name the log")


def _companions(path: Path, part: Part) -> list[Path]:
    """For the file of a single sensor, the files beside it whose names differ only by sensor."""
    if part.is_whole or not part.ranks:
        return []

    def key(name: str) -> str | None:
        rest, found = _SENSOR_WORDS.subn("", name.casefold())
        return rest if found else None

    own = key(path.name)
    beside: Iterable[Path] = path.parent.iterdir() if own is not None else ()
    return sorted(f for f in beside if f.name != path.name and key(f.name) == own and f.is_file())


def _metadata(folder: Path) -> str:
    """What an app's table of one row says about the recording, as lines of "key: value"."""
    with suppress(FileError, OSError, csv.Error):
        head = read_head(folder / _METADATA)
        rows = list(csv.reader(first_lines(head, find_encoding(head, None, []))[:2]))
        return "\n".join(f"{key}: {value}" for key, value in zip(rows[0], rows[-1], strict=False))
    return ""
