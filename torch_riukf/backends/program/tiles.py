"""Tiling: cuts a large matrix product into small tiles, which one loop reads from a table.

A tile is as large as the registers allow. It leaves out the terms that are zero throughout it, and
a tile that nothing needs is left out whole.
"""

from collections.abc import Callable, Iterator

import numpy as np

from torch_riukf.backends.program.arrays import Array
from torch_riukf.backends.program.scalars import Scalar


def tile_shape(product: Scalar) -> tuple[int, int]:
    """Return the number of rows and of columns in one tile."""
    m, n = (operand.shape[0] for operand in product.attr)
    return (m, min(n, 8)) if m <= 2 else (min(m, 8), n) if n <= 2 else (min(m, 4), min(n, 4))


def operand_ids(product: Scalar, needed: Array | None) -> Array:
    """Return the ids of the values that the tiles read, given a mask of the results needed."""
    read = [panel.ravel() for *panels, _ in _tiles(product, needed) for panel in panels]
    return np.unique(np.concatenate(read))


def tile_table(
    product: Scalar, needed: Array | None, locate: Callable[[Array], Array], discard: int
) -> tuple[int, Array]:
    """Return the number of tiles, and their table. `locate` maps value ids to addresses.

    A tile's row holds its number of terms, the entries at which its left and its right terms begin,
    and the addresses of its results. The addresses of the terms follow all rows.
    """
    tiles = list(_tiles(product, needed))
    width = 3 + tiles[0][2].size
    rows, starts, panels = np.empty((len(tiles), width), np.int64), {}, []
    end = rows.size
    for row, (left, right, _) in zip(rows, tiles, strict=True):
        for side, panel in enumerate((left, right)):
            if panel.tobytes() not in starts:
                starts[panel.tobytes()], end = end, end + panel.size
                panels.append(panel.ravel())
            row[0], row[1 + side] = len(panel), starts[panel.tobytes()]
    results = np.array([tile[2].ravel() for tile in tiles])
    rows[:, 3:] = np.where(results < 0, discard, locate(product.value_id + np.maximum(results, 0)))
    return len(tiles), np.concatenate([rows.ravel(), locate(np.concatenate(panels))])


def _tiles(product: Scalar, needed: Array | None) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each tile's left and right ids, one row for each term, and its results' positions."""
    (left, nonzero_left), (right, nonzero_right) = (operand.arrays() for operand in product.attr)
    m, n, (height, width) = len(left), len(right), tile_shape(product)
    needed = np.ones((m, n), bool) if needed is None else needed.reshape(m, n)
    for i in range(0, m, height):
        for j in range(0, n, width):
            if not needed[i : i + height, j : j + width].any():
                continue
            # A tile at the edge repeats its last row or column, and discards those results.
            rows, columns = np.arange(i, i + height), np.arange(j, j + width)
            inside = (rows < m)[:, None] & (columns < n)
            rows, columns = np.minimum(rows, m - 1), np.minimum(columns, n - 1)
            terms = nonzero_left[rows].any(0) & nonzero_right[columns].any(0)
            terms[0] |= not terms.any()
            results = np.where(inside, rows[:, None] * n + columns, -1)
            yield left[rows].T[terms], right[columns].T[terms], results
