"""Checks a file before it is read, and turns every failure to read it into a `FileError`."""

import importlib
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch_riukf.tables import errors
from torch_riukf.tables.errors import FileError

HEAD_BYTES = 1 << 18


def read_head(path: Path) -> bytes:
    """Read the first `HEAD_BYTES` of a file. Refuse one that is empty, too large or not regular."""
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise FileError("is a directory; name a file in it")
    if not stat.S_ISREG(status.st_mode):
        raise FileError("is a pipe or a device; save the log to a file first")
    if status.st_size > errors.MAX_BYTES:
        raise FileError(
            f"is {status.st_size / 2**30:.1f} GiB, past the limit of "
            f"{errors.MAX_BYTES // 2**30} GiB; split it into shorter logs"
        )
    with path.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
    if not head:
        raise FileError("is empty")
    return head


@contextmanager
def prefix_errors(path: object) -> Iterator[None]:
    """Turn a failure to read a file into a `FileError` that starts with the file's name."""
    try:
        yield
    except FileError as error:
        raise FileError(f"{path}: {error}") from None
    except OSError as error:
        raise FileError(f"{path}: cannot be read: {error.strerror or error}") from None
    except UnicodeError as error:
        raise FileError(f"{path}: cannot be decoded ({error}); check --encoding") from None
    except MemoryError:
        raise FileError(f"{path}: does not fit in memory; split it into shorter logs") from None


@contextmanager
def optional_import(module: str, extra: str, kind: str) -> Iterator[Any]:
    """Import the optional module that reads files of `kind`, or say which `extra` installs it.

    Errors in the block are handled as by `report_damage`.
    """
    try:
        imported = importlib.import_module(module)
    except ImportError:
        raise FileError(
            f"is {kind}, which needs an optional package: pip install 'torch-riukf[{extra}]'"
        ) from None
    with report_damage(kind):
        yield imported


@contextmanager
def report_damage(kind: str) -> Iterator[None]:
    """Turn any error in the block into a `FileError` that says the file is damaged.

    Libraries raise errors of many classes for a damaged file. `kind` is what the file should be,
    such as "a Parquet file".
    """
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        raise FileError(
            f"is damaged, or not {kind} ({str(error)[:200] or type(error).__name__})"
        ) from None
