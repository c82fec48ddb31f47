"""Reads named arrays from a `.pt` file, which holds a dict of tensors saved by `torch.save`."""

import pickle
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_riukf.tables.arrays import ArrayFilter, StoredArrays
from torch_riukf.tables.errors import FileError, check_unpacked_size


def read_pt(path: Path, is_wanted: ArrayFilter) -> StoredArrays:
    """Read the wanted tensors as arrays. Floating-point tensors become float64."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        check_unpacked_size(
            sum(each.file_size for each in archive.infolist() if each.compress_type)
        )
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError):
        stored = None
    if not isinstance(stored, Mapping):
        raise FileError("must hold a dict of tensors that loads with weights_only=True")
    return {
        name: _to_array(name, value) if is_wanted(name, getattr(value, "shape", ())) else None
        for name, value in stored.items()
        if isinstance(name, str)
    }


def _to_array(name: str, value: Any) -> np.ndarray:
    if isinstance(value, torch.Tensor):
        return (value.double() if value.is_floating_point() else value).detach().numpy()
    try:
        return np.asarray(value)
    except (ValueError, RuntimeError):
        raise FileError(f"{name!r} must be one tensor; pad its parts to one length") from None
