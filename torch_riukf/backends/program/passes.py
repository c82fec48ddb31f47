"""Optimisation passes over a finished program: dead code elimination, and multiply-add fusion."""

from collections import Counter

import numpy as np

from torch_riukf.backends.program import tiles
from torch_riukf.backends.program.arrays import Array, iterations_of
from torch_riukf.backends.program.scalars import ITERATION_MASK, NODE_SHIFT, Program, Scalar


def eliminate_dead_code(program: Program, roots: list[Scalar]) -> dict[Scalar, Array | None]:
    """Return the nodes that `roots` need, each with a mask of its live iterations (None for all).

    Dead arguments are removed from the nodes in place. The pass goes value by value, so the unused
    half of a symmetric matrix is never computed.
    """
    live: dict[Scalar, Array | None] = dict.fromkeys(roots)

    def mark_live(node: Scalar, iterations: Array | None = None) -> None:
        if iterations is None or node.extent == 1:
            live[node] = None
        elif (mask := live.setdefault(node, np.zeros(node.extent, bool))) is not None:
            mask[iterations] = True

    for node in reversed(program.nodes):
        if node not in live:
            continue
        mask = live[node]
        if node.op == "take":
            mark_live(
                node.args[0], iterations_of(node) if mask is None else iterations_of(node)[mask]
            )
        elif node.op == "pack":
            for put in node.args:
                if mask is None or mask[iterations_of(put)].any():
                    mark_live(put, None if mask is None else mask[iterations_of(put)])
        elif node.op == "product":
            ids = tiles.operand_ids(node, mask)
            for node_index in np.unique(ids >> NODE_SHIFT).tolist():
                mark_live(
                    program.nodes[node_index], ids[ids >> NODE_SHIFT == node_index] & ITERATION_MASK
                )
        elif node.op == "repeat":
            state = node.attr.state
            for value in (*node.args[: len(state)], *state, *node.attr.next_state):
                mark_live(value)
        else:
            for arg in node.args:
                mark_live(arg, None if node.op in ("reduce", "part") else mask)
    for node in live:
        if node.op in ("pack", "product", "repeat"):
            node.args = tuple(arg for arg in node.args if arg in live)
    return live


def fuse_multiply_adds(live: dict[Scalar, Array | None]) -> None:
    """Turn each ±a·b ± c into one `muladd` node, in place.

    This is done here, and not in each target, so that all targets round alike.
    """
    uses = Counter([arg for node in live for arg in node.args])
    for node in list(live):
        if node.op not in ("add", "sub") or not node.dtype.is_floating_point:
            continue
        for side in (1, 0):
            product, other = node.args[side], node.args[1 - side]
            is_fusable = product.op == "mul" and (product.extent, product.scope) == (
                node.extent,
                node.scope,
            )
            if is_fusable and uses[product] == 1:
                negated = (node.op == "sub" and side == 1, node.op == "sub" and side == 0)
                # The sum so far comes first, so that each product is made just before its use.
                node.op, node.args, node.attr = "muladd", (other, *product.args), negated
                del live[product]
                break
