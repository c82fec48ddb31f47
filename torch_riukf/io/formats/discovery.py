"""Finds the files of a recording (alone, side by side, in a folder or a zip), and their formats."""

import csv
import os
import re
import zipfile
from collections.abc import Iterable, Sized
from contextlib import ExitStack, suppress
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from torch_riukf.io.formats.csv_log import csv_part
from torch_riukf.io.formats.parquet import parquet_parts
from torch_riukf.io.formats.parts import LogPart
from torch_riukf.io.formats.robot_logs import bag_parts, ulog_parts
from torch_riukf.io.formats.spreadsheet import sheet_parts
from torch_riukf.io.formats.variables import variable_parts
from torch_riukf.io.headers.columns import REQUIRED_SENSORS
from torch_riukf.io.headers.names import find_sensor
from torch_riukf.io.options import ReadOptions
from torch_riukf.tables import errors
from torch_riukf.tables.csv.encoding import read_first_lines
from torch_riukf.tables.errors import FileError, check_unpacked_size
from torch_riukf.tables.files import read_head, report_damage
from torch_riukf.tables.kinds import find_kind, is_hidden, unpack_gzip

_TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".log"}
# The files that are tried in a folder or a zip. ROS 2 describes its bag in a .yaml file.
_CANDIDATE_SUFFIXES = _TEXT_SUFFIXES | {
    ".mat",
    ".xls",
    ".xlsx",
    ".xlsm",
    ".ods",
    ".parquet",
    ".ulg",
}
_CANDIDATE_SUFFIXES |= {".bag", ".db3", ".mcap", ".zstd", ".yaml"}
_BAG_SIGNATURES = {b"#ROSBAG": ".bag", b"\x89MCAP": ".mcap", b"SQLite format 3": ".db3"}
_METADATA_FILE = "Metadata.csv"
_MAX_DEPTH = 3  # levels of folders
# All that may differ between the names of the files of one recording.
_SENSOR_WORDS = re.compile(
    r"(?:total|linear|user)?[ _]?(?:acc(?:el(?:erometer|eration)?)?|gyr(?:o(?:scope)?)?|gravity"
    r"|mag(?:n(?:etometer|etic[ _]?field)?)?)(?:[ _]?uncalibrated)?(?![a-z])|[\d.]+ ?hz"
)


def find_parts(path: Path, options: ReadOptions, stack: ExitStack) -> list[LogPart]:
    """Find the parts of the recording at `path`. They can be loaded until `stack` is closed."""
    if path.is_dir():
        return _folder_parts(path, options, stack, "a directory")
    parts = _file_parts(path, options, stack)
    if len(parts) == 1 and not parts[0].name and (siblings := _sibling_files(path, parts[0])):
        [given] = parts
        given.name = path.name
        for sibling in siblings:
            found = _try_file_parts(sibling, sibling.name, options, stack)
            parts += [
                p for p in found if not p.is_complete and not p.ranks.keys() & given.ranks.keys()
            ]
        if not all(any(name in part.ranks for part in parts) for name in REQUIRED_SENSORS):
            given.name = ""
            return [given]
    return parts


def group_recordings(paths: list[Path], options: ReadOptions) -> tuple[list[Path], list[Path]]:
    """Keep one of `paths` for each recording. Return those, and every file that may be read."""
    kept: list[Path] = []
    files: list[Path] = []
    for path in paths:
        recording_files = _recording_files(path, options)
        if len(recording_files) == 1 or path.is_dir() or path not in files:
            kept.append(path)
        files += [path, *recording_files]
    return kept, files


def _recording_files(path: Path, options: ReadOptions) -> list[Path]:
    """List the files that reading the recording at `path` may open."""
    with suppress(FileError, OSError, UnicodeError), ExitStack() as stack:
        if path.is_dir():
            return [
                file
                for file in _list_files(path)
                if file.suffix.lower() not in _TEXT_SUFFIXES
                or file.name == _METADATA_FILE
                or any(part.ranks for part in _try_file_parts(file, "", options, stack))
            ]
        if path.suffix.lower() in _TEXT_SUFFIXES and find_sensor(path.stem):
            return sorted([path, *_sibling_files(path, csv_part(path, options, path.stem))])
    return [path]


def _file_parts(
    path: Path, options: ReadOptions, stack: ExitStack, nested: bool = False
) -> list[LogPart]:
    """Detect the format of a file from its first bytes, and make its parts.

    `nested` says that the file is one among others, so it may not be an archive of more files.
    """
    folder, path = path.parent, unpack_gzip(path, stack)
    head = read_head(path)
    for signature, suffix in _BAG_SIGNATURES.items():
        if head.startswith(signature):
            if path.suffix != suffix:
                raise FileError(f"looks like a ROS bag, but then its name must end in {suffix}")
            return bag_parts(path, options, stack)
    if head.startswith(b"ULog\x01\x12\x35"):
        return ulog_parts(path, options)
    kind = find_kind(path)
    if kind == "text":
        return [csv_part(path, options, path.stem, _read_metadata(folder))]
    if kind == "parquet":
        return parquet_parts(path, options, stack)
    if kind == "spreadsheet":
        return sheet_parts(path, options, stack)
    if kind != "zip":
        return variable_parts(path, kind, options)
    if nested:
        raise FileError("is a zip archive among other files; name it alone")
    return _zip_parts(path, options, stack)


def _zip_parts(path: Path, options: ReadOptions, stack: ExitStack) -> list[LogPart]:
    """Unpack the tables of a zip archive to a folder, and make its parts."""
    with report_damage("a zip archive"), zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if _is_candidate(PurePosixPath(m.filename))]
        _check_file_count(members)
        # These sizes can be trusted, since zipfile stops reading a member at its stated size.
        check_unpacked_size(sum(member.file_size for member in members))
        if any(each.flag_bits & 1 for each in members):
            raise FileError("is a zip archive with a password; unpack it first")
        folder = Path(stack.enter_context(TemporaryDirectory()))
        try:
            archive.extractall(folder, members)
        except OSError as error:
            raise FileError(f"cannot be unpacked: {error.strerror or error}") from None
    return _folder_parts(folder, options, stack, "a zip archive")


def _folder_parts(folder: Path, options: ReadOptions, stack: ExitStack, kind: str) -> list[LogPart]:
    """Make the parts of every table and ROS 2 bag in a folder. `kind` names it in an error."""
    files = _list_files(folder)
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
        parts += _try_file_parts(path, path.relative_to(folder).as_posix(), options, stack)
    return parts


def _try_file_parts(path: Path, name: str, options: ReadOptions, stack: ExitStack) -> list[LogPart]:
    """Make the parts of one file among several, under its `name`. An error is kept, not raised."""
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
        parts = [LogPart.unreadable(cause)]
    for part in parts:
        part.name = f"{name}/{part.name.lstrip('/')}" if part.name else name
    return parts


def _list_files(folder: Path) -> list[Path]:
    """List the files in a folder and its subfolders that could hold a log."""
    files: list[Path] = []
    for parent, folders, names in os.walk(folder):
        relative = Path(parent).relative_to(folder)
        folders[:] = (
            [] if len(relative.parts) >= _MAX_DEPTH else [f for f in folders if f[0] != "."]
        )
        files += [
            folder / relative / n for n in names if _is_candidate(PurePosixPath(*relative.parts, n))
        ]
        _check_file_count(files)
    return sorted(files)


def _is_candidate(path: PurePosixPath) -> bool:
    suffix = PurePosixPath(path.name.lower().removesuffix(".gz")).suffix
    return suffix in _CANDIDATE_SUFFIXES and not is_hidden(path)


def _check_file_count(files: Sized) -> None:
    if len(files) > errors.MAX_FILES:
        raise FileError(f"holds more than the limit of {errors.MAX_FILES:,} tables; name the log")


def _sibling_files(path: Path, part: LogPart) -> list[Path]:
    """For the file of one sensor, list the files beside it whose names differ only by sensor."""
    if part.is_complete or not part.ranks:
        return []

    def key(name: str) -> str | None:
        rest, match_count = _SENSOR_WORDS.subn("", name.casefold())
        return rest if match_count else None

    own_key = key(path.name)
    neighbours: Iterable[Path] = path.parent.iterdir() if own_key is not None else ()
    return sorted(
        f for f in neighbours if f.name != path.name and key(f.name) == own_key and f.is_file()
    )


def _read_metadata(folder: Path) -> str:
    """Read an app's one-row table about the recording, as lines of "key: value"."""
    with suppress(FileError, OSError, csv.Error):
        lines, _ = read_first_lines(folder / _METADATA_FILE, None, [])
        rows = list(csv.reader(lines[:2]))
        return "\n".join(f"{key}: {value}" for key, value in zip(rows[0], rows[-1], strict=False))
    return ""
