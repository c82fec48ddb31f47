"""The environment in which the user's code runs: its import path and torch's default dtype."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def dtype_of(settings: dict[str, Any]) -> torch.dtype:
    name = settings.get("dtype", "float64")
    if name not in tuple(_DTYPES):
        raise ValueError(f"dtype must be float32 or float64, got {name!r}")
    return _DTYPES[name]


@contextmanager
def importable(*directories: str) -> Iterator[None]:
    """Let the block import the modules in `directories`."""
    added = [each for each in directories if each not in sys.path]
    sys.path[:0] = added
    try:
        yield
    finally:
        sys.path[:] = [each for each in sys.path if each not in added]


@contextmanager
def user_code(dtype: torch.dtype, *directories: str) -> Iterator[None]:
    """Let the block import the modules in `directories`, with `dtype` as torch's default."""
    previous = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        with importable(*directories):
            yield
    finally:
        torch.set_default_dtype(previous)
