"""Opens a file for any of the readers, and names it in their errors."""

import importlib
import io
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch_riukf.tables import errors
from torch_riukf.tables.errors import FileError

HEAD_BYTES = 1 << 18


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Turn whatever goes wrong with a file into a `FileError` that starts with its name."""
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


def read_head(path: Path) -> bytes:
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
def library(module: str, extra: str, kind: str) -> Iterator[Any]:
    """The optional module that reads files of `kind`. Its errors become a `FileError`."""
    try:
        imported = importlib.import_module(module)
    except ImportError:
        raise FileError(
            f"is {kind}, which needs an optional package: pip install 'torch-riukf[{extra}]'"
        ) from None
    with damage(kind):
        yield imported


@contextmanager
def damage(kind: str) -> Iterator[None]:
    """Libraries meet a damaged file with errors of many classes."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        raise FileError(
            f"is damaged, or not {kind} ({str(error)[:200] or type(error).__name__})"
        ) from None


def first_lines(head: bytes, encoding: str) -> list[str]:
    """The whole lines in the first `HEAD_BYTES` of a text file."""
    with io.TextIOWrapper(io.BytesIO(head), encoding, errors="replace") as start:
        lines = start.read().replace("\ufeff", "").rstrip("\x00\x1a").split("\n")
    return lines[:-1] if len(head) == HEAD_BYTES else lines
