"""One C file, and the constants and helper functions that its routines share."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from torch_riukf.backends.targets.c.expressions import PREAMBLE, TYPES, literal


class CSource:
    """A C file under construction. `constant_bytes` is the size of its constant arrays so far."""

    def __init__(self) -> None:
        self.helpers: dict[str, str] = {}
        self.functions: list[str] = []
        self.constant_bytes = 0
        self._arrays: dict[tuple[str, bytes], str] = {}
        self._definitions: list[str] = []

    def constants(self, values: np.ndarray, dtype: torch.dtype) -> str:
        """Define a constant array of numbers, once, and return its name."""
        texts = (literal(value, dtype) for value in values.tolist())
        return self._array("constants", TYPES[dtype], values, texts)

    def table(self, entries: np.ndarray) -> str:
        """Define an array of indices in the narrowest type that holds them, and return its name."""
        entries = entries.astype(np.min_scalar_type(int(entries.max())))
        return self._array("table", index_type(entries), entries, map(str, entries.tolist()))

    def text(self) -> str:
        return "\n\n".join(
            [PREAMBLE.rstrip(), *self._definitions, *self.helpers.values(), *self.functions]
        )

    def _array(self, stem: str, c_type: str, values: np.ndarray, texts: Iterable[str]) -> str:
        if (key := (c_type, values.tobytes())) not in self._arrays:
            name = self._arrays[key] = f"{stem}_{len(self._arrays)}"
            self._definitions.append(
                f"static const {c_type} {name}[{len(values)}] = {braced(texts)};"
            )
            self.constant_bytes += values.nbytes
        return self._arrays[key]


def index_type(entries: np.ndarray) -> str:
    """Return the narrowest unsigned C type that holds all the entries."""
    return f"uint{8 * np.min_scalar_type(int(entries.max())).itemsize}_t"


def braced(items: Iterable[Any], indent: str = "") -> str:
    """Format an initialiser in braces, on several lines if it is long."""
    text, inner = ", ".join(map(str, items)), indent + "    "
    if len(text) <= 60:
        return f"{{{text}}}"
    lines = textwrap.wrap(
        text, 100, initial_indent=inner, subsequent_indent=inner, break_on_hyphens=False
    )
    return "\n".join(["{", *lines, indent + "}"])
