"""Rules for ATen's matrix products. They take their arguments as those in `reductions.py` do."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_riukf.backends.program.arrays import Array, ArrayOps
from torch_riukf.backends.program.scalars import ITERATION_MASK, LOOP_FLAG, SETUP, STEP, Scalar

# Multiplications in one product from which it stays a loop. Terms that come out of a loop must be
# loaded one by one anyway, and gain less from being unrolled.
_MIN_MULTIPLIES, _MIN_MULTIPLIES_PREFERRING_LOOPS, _MIN_MULTIPLIES_FROM_LOOP = 1500, 500, 200


class ProductOperand(NamedTuple):
    """One operand of a `product` node, as rows of terms. All of it is shared, or none of it."""

    ids: bytes
    nonzero: bytes
    shape: tuple[int, int]

    def arrays(self) -> tuple[Array, Array]:
        """Return the value ids, and the mask of those that are not a constant zero."""
        ids, nonzero = np.frombuffer(self.ids, np.int64), np.frombuffer(self.nonzero, bool)
        return ids.reshape(self.shape), nonzero.reshape(self.shape)


def _matmul(ops: ArrayOps, a: Array, b: Array) -> Array:
    """Multiply batches of matrices: large dense ones in `product` nodes, and others unrolled."""
    dtype, batch = ops.dtype_of(a), np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    (m, k), n = a.shape[-2:], b.shape[-1]
    left = np.broadcast_to(a, (*batch, m, k)).reshape(-1, m, k)
    right = np.broadcast_to(b.mT, (*batch, n, k)).reshape(-1, n, k)
    nonzero_left, nonzero_right = ~ops.is_zero(left), ~ops.is_zero(right)
    count = int((nonzero_left.sum(1) * nonzero_right.sum(1)).sum())
    threshold = _MIN_MULTIPLIES_PREFERRING_LOOPS if ops.prefers_loops else _MIN_MULTIPLIES
    if len(left) < 4 and (_sums_over_loop(left[0]) or _sums_over_loop(right[0])):
        threshold = _MIN_MULTIPLIES_FROM_LOOP
    # With one term for each result, as by a permutation, it would only break a loop in two.
    is_sparse = 8 * count < left.size * n or count <= len(left) * m * n
    if dtype.is_floating_point and k >= 4 and count >= threshold * len(left) and not is_sparse:
        sides = zip(left, right, strict=True)
        return np.array([_product_node(ops, *pair) for pair in sides]).reshape(*batch, m, n)

    # Only the terms that are not zero go into a row, and zeros fill it up.
    zero = ops.program.constant(0, dtype)
    matrix, i, j, term = np.nonzero(nonzero_left[:, :, None, :] & nonzero_right[:, None, :, :])
    row = (matrix * m + i) * n + j
    column = np.arange(len(row)) - np.searchsorted(row, row)
    rows = np.full((len(left) * m * n, column.max(initial=0) + 1, 2), zero.value_id)
    rows[row, column] = np.stack([left[matrix, i, term], right[matrix, j, term]], 1)

    def dot(terms: list[Scalar]) -> Scalar:
        return sum(map(operator.mul, terms[::2], terms[1::2]), zero)

    return ops.map_rows(dot, rows.reshape(len(rows), -1)).reshape(*batch, m, n)


def _sums_over_loop(rows: Array) -> bool:
    """Return whether the terms of a sum are mostly the iterations of one loop."""
    looped = rows[rows & LOOP_FLAG != 0]
    return (
        2 * len(looped) > rows.size
        and 4 * len(np.unique(rows[-1] & ~ITERATION_MASK)) <= rows.shape[1]
    )


def _product_node(ops: ArrayOps, left: Array, right: Array) -> Array:
    """Multiply `left` `(m, k)` by the transpose of `right` `(n, k)` in one `product` node."""
    first, first_nodes = _make_operand(ops, left)
    second, second_nodes = _make_operand(ops, right)
    nodes = tuple(dict.fromkeys(first_nodes + second_nodes))
    size = len(left) * len(right)
    return ops.ids_of(
        ops.program.node("product", nodes, nodes[0].dtype, (first, second), size, STEP)
    )


def _make_operand(ops: ArrayOps, rows: Array) -> tuple[ProductOperand, list[Scalar]]:
    """Copy the values of `rows` into one buffer. Return the operand, and the nodes that hold it."""
    nonzero, (keys, inverse) = (
        ~ops.is_zero(rows),
        np.unique(rows & ~ITERATION_MASK, return_inverse=True),
    )
    nodes = [ops.node_of(key) for key in keys.tolist()]
    scope = SETUP if all(node.scope == SETUP for node in nodes) else STEP
    for position, node in enumerate(nodes):
        if node.op == "constant" or node.scope < scope:
            nodes[position] = ops.program.node("copy", (node,), node.dtype, scope=scope)
    ids = np.array([node.value_id for node in nodes])[inverse].reshape(rows.shape) + (
        rows & ITERATION_MASK
    )
    return ProductOperand(ids.tobytes(), nonzero.tobytes(), rows.shape), nodes


def _affine(
    ops: ArrayOps, _: torch.dtype, bias: Array, a: Array, b: Array, beta: float, alpha: float
) -> Array:
    """Compute beta · bias + alpha · (a @ b)."""
    product = _matmul(ops, a, b) if b.ndim > 1 else _matmul(ops, a, b[:, None])[:, 0]
    return ops.map(lambda x, y: x * beta + y * alpha, bias, product)


def _cross(ops: ArrayOps, _: torch.dtype, a: Array, b: Array, dim: int) -> Array:
    after, before = [1, 2, 0], [2, 0, 1]
    terms = a.take(after, dim), b.take(before, dim), a.take(before, dim), b.take(after, dim)
    return ops.map(lambda p, q, r, s: p * q - r * s, *terms)


PRODUCT_RULES: dict[str, Callable[..., Any]] = {
    "mm.default": lambda ops, _, a, b: _matmul(ops, a, b),
    "bmm.default": lambda ops, _, a, b: _matmul(ops, a, b),
    "mv": lambda ops, _, a, b: _matmul(ops, a, b[:, None]),
    "dot": lambda ops, _, a, b: _matmul(ops, a[None], b[:, None]),
    "addmm.default": _affine,
    "addmv": _affine,
    "baddbmm.default": _affine,
    "linalg_cross": _cross,
}
