"""Reads named arrays from NumPy's NPZ archives."""

import math
import zipfile
import zlib
from pathlib import Path

import numpy as np

from torch_riukf.tables.arrays import ArrayFilter, StoredArrays
from torch_riukf.tables.errors import FileError, check_unpacked_size


def read_npz(path: Path, is_wanted: ArrayFilter) -> StoredArrays:
    """Read the wanted arrays. Pickled objects are refused, because loading them can run code."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
            wanted, unpacked = [], 0
            for name, member in members.items():
                if member.filename.endswith(".npy") and is_wanted(
                    name, shape := _read_shape(archive, member)
                ):
                    wanted.append(name)
                    if member.compress_type != zipfile.ZIP_STORED:
                        # Numbers of any type become float64.
                        unpacked += max(member.file_size, 8 * math.prod(shape))
            check_unpacked_size(unpacked)
            arrays: StoredArrays = dict.fromkeys(members)
            for name in wanted:
                with archive.open(members[name]) as stream:
                    arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
    except FileError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise FileError(
            f"is not an NPZ archive of plain arrays ({error}); save numbers, dates, or text "
            "as array.astype(str)"
        ) from None
    return arrays


def _read_shape(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[int, ...]:
    with archive.open(member) as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            return np.lib.format.read_array_header_1_0(stream)[0]
        return np.lib.format.read_array_header_2_0(stream)[0]
