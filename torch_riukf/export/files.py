"""`export_c`, which writes the header, the source file and the example of a filter."""

import os
from pathlib import Path
from typing import Any

import torch

from torch_riukf.export.example import example_source
from torch_riukf.export.interface import CInterface
from torch_riukf.export.names import check_prefix
from torch_riukf.export.traced_cell import BeliefInitializer, TracedCell
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import CellBase


def export_c(
    cell: CellBase,
    belief: Belief | BeliefInitializer,
    y: Any,
    u: Any,
    folder: str | os.PathLike[str],
    name: str = "filter",
) -> list[Path]:
    """Write a filter as C99, with its weights and noise as they are now.

    Args:
        cell: a `RiUKFCell` or an `IMMCell` that can run on `fused`.
        belief: of one filter. The C function `init` sets it. Or a function `(ys, us)` such as
            `learning.MeasuredBelief`, which gets only the first step of a track, as `(1, 1, ...)`.
            That function becomes the C function `start`.
        y: an example of one step's measurement, as the cell takes it. It gives the shapes and the
            dtype.
        u: an example of one step's inputs.
        folder: it is made if need be. Files of an earlier export with this name are replaced.
        name: begins the files' names and every name in the header.

    Returns:
        The paths of the header, the source file and the example.

    Raises:
        LoweringError: with the cause, if the model cannot be written as C.
    """
    check_prefix(name)
    with torch.no_grad():
        traced = TracedCell(cell, belief, y, u, name)
        interface = CInterface(traced, name)
        texts = {
            ".h": interface.header(),
            ".c": interface.source(),
            "_example.c": example_source(traced, name),
        }
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = [Path(folder, name + ending) for ending in texts]
    for path, text in zip(paths, texts.values(), strict=True):
        path.write_text(text, encoding="ascii")
    return paths
