"""A large matrix product as small blocks, which one loop works through from a table.

A block is as large as the registers allow. It leaves out the terms that are zero throughout it,
and a block that nothing needs is left out whole.
"""

from collections.abc import Callable, Iterator

import numpy as np

from torch_riukf.backends.program.arrays import Array
from torch_riukf.backends.program.scalars import Scalar


def shape_of(product: Scalar) -> tuple[int, int]:
    """The rows and the columns of one block."""
    m, n = (factor.shape[0] for factor in product.detail)
    return (m, min(n, 8)) if m <= 2 else (min(m, 8), n) if n <= 2 else (min(m, 4), min(n, 4))


def terms_read(product: Scalar, needed: Array | None) -> Array:
    """The codes of the values that the blocks read, given a mask of the results needed."""
    read = [panel.ravel() for *panels, _ in _blocks(product, needed) for panel in panels]
    return np.unique(np.concatenate(read))


def table(
    product: Scalar, needed: Array | None, locate: Callable[[Array], Array], discard: int
) -> tuple[int, Array]:
    """The number of blocks, and their table. `locate` gives the addresses of codes.

    A block's row holds its number of terms, the entries at which its left and its right terms
    begin, and the addresses of its results. The addresses of the terms follow all rows.
    """
    blocks = list(_blocks(product, needed))
    width = 3 + blocks[0][2].size
    rows, starts, panels = np.empty((len(blocks), width), np.int64), {}, []
    end = rows.size
    for row, (left, right, _) in zip(rows, blocks, strict=True):
        for side, panel in enumerate((left, right)):
            if panel.tobytes() not in starts:
                starts[panel.tobytes()], end = end, end + panel.size
                panels.append(panel.ravel())
            row[0], row[1 + side] = len(panel), starts[panel.tobytes()]
    results = np.array([block[2].ravel() for block in blocks])
    rows[:, 3:] = np.where(results < 0, discard, locate(product.code + np.maximum(results, 0)))
    return len(blocks), np.concatenate([rows.ravel(), locate(np.concatenate(panels))])


def _blocks(product: Scalar, needed: Array | None) -> Iterator[tuple[Array, Array, Array]]:
    """Each block's left and right codes, one row for each term, and its results' positions."""
    (left, live_left), (right, live_right) = (factor.arrays() for factor in product.detail)
    m, n, (height, width) = len(left), len(right), shape_of(product)
    needed = np.ones((m, n), bool) if needed is None else needed.reshape(m, n)
    for i in range(0, m, height):
        for j in range(0, n, width):
            if not needed[i : i + height, j : j + width].any():
                continue
            # A block at the edge repeats its last row or column, and discards those results.
            rows, columns = np.arange(i, i + height), np.arange(j, j + width)
            inside = (rows < m)[:, None] & (columns < n)
            rows, columns = np.minimum(rows, m - 1), np.minimum(columns, n - 1)
            terms = live_left[rows].any(0) & live_right[columns].any(0)
            terms[0] |= not terms.any()
            results = np.where(inside, rows[:, None] * n + columns, -1)
            yield left[rows].T[terms], right[columns].T[terms], results
