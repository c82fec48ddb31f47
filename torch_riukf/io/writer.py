"""Writes logs and orientations as CSV, to files that appear whole or not at all."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from torch_riukf.io.headers.columns import ROLES
from torch_riukf.io.recording import Recording
from torch_riukf.tables.errors import FileError

_CHUNK_ROWS = 20_000  # rows formatted at a time


@contextmanager
def atomic_output(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` only if the block ends without an exception.

    Until then an older file stays as it was. A destination that cannot be written raises
    `FileError` on entry, so enter before long work. An `OSError` in the block, as from a full
    disk, becomes a `FileError` too.
    """
    path = Path(path)
    try:
        if path.is_dir():
            raise FileError(f"{path}: cannot be written: it is a directory")
        if path.exists() and not path.is_file():  # A pipe or a device must not be replaced.
            with path.open("wb") as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))  # Write through a link, not over it.
        if not target.parent.is_dir():
            raise FileError(f"{path}: cannot be written: there is no folder {target.parent}")
        if target.exists() and not os.access(target, os.W_OK):
            raise FileError(f"{path}: cannot be written: it is read-only")
        if target.exists() and sys.platform == "win32":
            try:  # Windows replaces no file that another program has open, and renames none.
                target.rename(target)
            except PermissionError:
                raise FileError(f"{path}: cannot be written: another program has it open") from None
        # Not tempfile, whose files are private to their owner whatever the umask.
        partial_path = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
        try:
            with partial_path.open("xb") as stream:
                if target.exists():
                    with suppress(OSError):  # Some file systems have no permissions.
                        shutil.copymode(target, partial_path)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial_path.replace(target)
        finally:
            with suppress(OSError):
                partial_path.unlink()
    except OSError as error:
        raise FileError(f"{path}: cannot be written: {error.strerror or error}") from None


class AttitudeWriter:
    """Writes the table of orientations to a binary stream, in as many chunks as suit the caller.

    >>> with atomic_output("attitude.csv") as stream:
    ...     AttitudeWriter(stream).write(time, quaternions, std, status)
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        stream.write(b"time,qw,qx,qy,qz,std_east,std_north,std_up,status\n")

    def write(
        self, time: ArrayLike, quaternions: ArrayLike, std: ArrayLike, status: ArrayLike
    ) -> None:
        """Append rows. Each argument is an array, or a CPU tensor that needs no gradient.

        Args:
            time: (T,) seconds.
            quaternions: (T, 4) scalar first, sensor to east-north-up.
            std: (T, 3) radians, about east, north and up.
            status: (T,) integers.
        """
        arrays = [np.asarray(array) for array in (time, quaternions, std, status)]
        rows = arrays[0].size
        shapes, expected = [a.shape for a in arrays], [(rows,), (rows, 4), (rows, 3), (rows,)]
        if shapes != expected:
            raise ValueError(
                f"time, quaternions, std and status must have shapes {expected}, got {shapes}"
            )
        _write_rows(self._stream, "%r" + ",%.12f" * 4 + ",%.7g" * 3 + ",%d\n", arrays)


def write_imu(path: str | os.PathLike[str], recording: Recording) -> None:
    """Save a recording as a CSV file, with units in its header, that `read_imu` reads back."""
    units = {"time": " (s)", "gyro": " (rad/s)", "accelerometer": " (m/s^2)"}
    names, arrays = [], []
    for quantity, roles in ROLES.items():
        if (array := getattr(recording, quantity, None)) is not None:
            names += [role + units.get(quantity, "") for role in roles]
            arrays.append(array)
    formats = ["%d" if name == "movement" else "%r" for name in names]
    with atomic_output(path) as stream:
        stream.write(f"{','.join(names)}\n".encode())
        _write_rows(stream, ",".join(formats) + "\n", arrays)


def _write_rows(stream: BinaryIO, row_format: str, arrays: list[np.ndarray]) -> None:
    # One % for a whole chunk is several times faster than DataFrame.to_csv or numpy.savetxt.
    for start in range(0, len(arrays[0]), _CHUNK_ROWS):
        chunk = np.column_stack([array[start : start + _CHUNK_ROWS] for array in arrays])
        stream.write((row_format * len(chunk) % tuple(chunk.ravel().tolist())).encode())
