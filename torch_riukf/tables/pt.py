"""Reads named arrays from a `.pt` file, which holds a dict of tensors saved by `torch.save`."""

import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_riukf.tables.arrays import NamedArrays
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.table import require_columns


def read_pt(path: Path, names: list[str]) -> NamedArrays:
    """Read the named tensors as arrays. Floating-point tensors become float64."""
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError):
        stored = None
    if not isinstance(stored, Mapping):
        raise FileError("must hold a dict of tensors that loads with weights_only=True")
    require_columns(names, stored, stored)
    return {name: _to_array(name, stored[name]) for name in names}


def _to_array(name: str, value: Any) -> np.ndarray:
    if isinstance(value, torch.Tensor):
        return (value.double() if value.is_floating_point() else value).detach().numpy()
    try:
        return np.asarray(value)
    except (ValueError, RuntimeError):
        raise FileError(f"{name!r} must be one tensor; pad its parts to one length") from None
