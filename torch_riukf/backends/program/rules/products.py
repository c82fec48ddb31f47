"""ATen's matrix products, in the form of `reductions`."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_riukf.backends.program.arrays import Array, Arrays
from torch_riukf.backends.program.scalars import LOOPED, SETUP, STEP, TURN, Scalar

# Multiplications in one product from which it stays a loop. Terms that come out of a loop must be
# loaded one by one anyway, and gain less from being written out.
_LEAST_LOOPED, _LEAST_LOOPED_IF_COMPACT, _LEAST_LOOPED_FROM_A_LOOP = 1500, 500, 200


class Factor(NamedTuple):
    """One side of a `product` node, as rows of terms. All of it is shared, or none of it."""

    codes: bytes
    nonzero: bytes
    shape: tuple[int, int]

    def arrays(self) -> tuple[Array, Array]:
        codes, nonzero = np.frombuffer(self.codes, np.int64), np.frombuffer(self.nonzero, bool)
        return codes.reshape(self.shape), nonzero.reshape(self.shape)


def _matmul(on: Arrays, a: Array, b: Array) -> Array:
    dtype, batch = on.dtype_of(a), np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    (m, k), n = a.shape[-2:], b.shape[-1]
    left = np.broadcast_to(a, (*batch, m, k)).reshape(-1, m, k)
    right = np.broadcast_to(b.mT, (*batch, n, k)).reshape(-1, n, k)
    live_left, live_right = ~on.is_zero(left), ~on.is_zero(right)
    count = int((live_left.sum(1) * live_right.sum(1)).sum())
    least = _LEAST_LOOPED_IF_COMPACT if on.compact else _LEAST_LOOPED
    if len(left) < 4 and (_runs_along_a_loop(left[0]) or _runs_along_a_loop(right[0])):
        least = _LEAST_LOOPED_FROM_A_LOOP
    # With one term for each result, as by a permutation, it would only break a loop in two.
    is_sparse = 8 * count < left.size * n or count <= len(left) * m * n
    if dtype.is_floating_point and k >= 4 and count >= least * len(left) and not is_sparse:
        sides = zip(left, right, strict=True)
        return np.array([_looped(on, *pair) for pair in sides]).reshape(*batch, m, n)

    # Only the terms that are not zero go into a row, and zeros fill it up.
    zero = on.program.constant(0, dtype)
    which, i, j, term = np.nonzero(live_left[:, :, None, :] & live_right[:, None, :, :])
    row = (which * m + i) * n + j
    place = np.arange(len(row)) - np.searchsorted(row, row)
    rows = np.full((len(left) * m * n, place.max(initial=0) + 1, 2), zero.code)
    rows[row, place] = np.stack([left[which, i, term], right[which, j, term]], 1)

    def dot(terms: list[Scalar]) -> Scalar:
        return sum(map(operator.mul, terms[::2], terms[1::2]), zero)

    return on.rows(dot, rows.reshape(len(rows), -1)).reshape(*batch, m, n)


def _runs_along_a_loop(rows: Array) -> bool:
    """Whether the terms of a sum are mostly the turns of one loop."""
    looped = rows[rows & LOOPED != 0]
    return 2 * len(looped) > rows.size and 4 * len(np.unique(rows[-1] & ~TURN)) <= rows.shape[1]


def _looped(on: Arrays, left: Array, right: Array) -> Array:
    """`left` `(m, k)` times the transpose of `right` `(n, k)`, as a `product` node."""
    first, first_nodes = _factor(on, left)
    second, second_nodes = _factor(on, right)
    nodes = tuple(dict.fromkeys(first_nodes + second_nodes))
    size = len(left) * len(right)
    return on.values(on.program.node("product", nodes, nodes[0].dtype, (first, second), size, STEP))


def _factor(on: Arrays, rows: Array) -> tuple[Factor, list[Scalar]]:
    """`rows` with every value in memory of one kind, and the nodes that hold them."""
    nonzero, (keys, inverse) = ~on.is_zero(rows), np.unique(rows & ~TURN, return_inverse=True)
    nodes = [on.node_of(key) for key in keys.tolist()]
    scope = SETUP if all(node.scope == SETUP for node in nodes) else STEP
    for position, node in enumerate(nodes):
        if node.op == "constant" or node.scope < scope:
            nodes[position] = on.program.node("copy", (node,), node.dtype, scope=scope)
    codes = np.array([node.code for node in nodes])[inverse].reshape(rows.shape) + (rows & TURN)
    return Factor(codes.tobytes(), nonzero.tobytes(), rows.shape), nodes


def _affine(
    on: Arrays, _: torch.dtype, bias: Array, a: Array, b: Array, beta: float, alpha: float
) -> Array:
    product = _matmul(on, a, b) if b.ndim > 1 else _matmul(on, a, b[:, None])[:, 0]
    return on.each(lambda x, y: x * beta + y * alpha, bias, product)


def _cross(on: Arrays, _: torch.dtype, a: Array, b: Array, dim: int) -> Array:
    after, before = [1, 2, 0], [2, 0, 1]
    terms = a.take(after, dim), b.take(before, dim), a.take(before, dim), b.take(after, dim)
    return on.each(lambda p, q, r, s: p * q - r * s, *terms)


PRODUCT_RULES: dict[str, Callable[..., Any]] = {
    "mm.default": lambda on, _, a, b: _matmul(on, a, b),
    "bmm.default": lambda on, _, a, b: _matmul(on, a, b),
    "mv": lambda on, _, a, b: _matmul(on, a, b[:, None]),
    "dot": lambda on, _, a, b: _matmul(on, a[None], b[:, None]),
    "addmm.default": _affine,
    "addmv": _affine,
    "baddbmm.default": _affine,
    "linalg_cross": _cross,
}
