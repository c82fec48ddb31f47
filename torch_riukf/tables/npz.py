"""Reads named arrays from NumPy's NPZ archives."""

import zipfile
from pathlib import Path

import numpy as np

from torch_riukf.tables.arrays import NamedArrays
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.table import require_columns


def read_npz(path: Path, names: list[str]) -> NamedArrays:
    """Read the named arrays. Pickled objects are refused, because loading them can run code."""
    with path.open("rb") as stream:
        try:
            archive = np.lib.npyio.NpzFile(stream, allow_pickle=False)
            arrays = {name: archive[name] for name in names if name in archive}
        except (zipfile.BadZipFile, EOFError, ValueError) as error:
            raise FileError(
                f"is not an NPZ archive of plain arrays ({error}); save numbers, dates, or text "
                "as array.astype(str)"
            ) from None
        require_columns(names, arrays, archive.files)
    return arrays
