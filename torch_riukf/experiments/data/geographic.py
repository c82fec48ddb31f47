"""Gives the estimates on a sphere as latitudes and longitudes, if the file had them so."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torch_riukf import manifolds
from torch_riukf.experiments.data.points import GeographicColumns, factors_with_starts, is_globe
from torch_riukf.experiments.data.tracks import Tracks
from torch_riukf.filtering.validation.cells import member_cells, sensors_of
from torch_riukf.learning.selection import Select
from torch_riukf.learning.training.module import FilterModule

# From the means `(rows, numbers)` to columns by name.
Converter = Callable[[np.ndarray], dict[str, np.ndarray]]


def converter(episodes: Any, module: FilterModule) -> Converter:
    """Make the function that gives each sphere of the state under the names of its columns."""
    cell = module.filter.cell
    state = member_cells(cell)[0].process.manifold
    found: dict[int, GeographicColumns] = {}  # by the index of the sphere in the state
    if isinstance(episodes, Tracks) and isinstance(state, manifolds.Manifold):
        spheres = [start for factor, start in factors_with_starts(state) if is_globe(factor)]
        for name, pairs in episodes.geographic.items():
            h = sensors_of(cell)[name].h
            for pair in pairs:
                if h is None or isinstance(h, Select):
                    found.setdefault(pair.start if h is None else h.indices[pair.start], pair)
                elif len(spheres) == 1:  # The user's own `h` does not show which one it measures.
                    found.setdefault(spheres[0], pair)

    def convert(means: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: column
            for start, pair in found.items()
            for name, column in pair.from_vectors(means[:, start : start + 3]).items()
        }

    return convert
