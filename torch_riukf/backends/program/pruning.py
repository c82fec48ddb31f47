"""The last changes to a program: what no result needs goes, and products join their sums."""

from collections import Counter

import numpy as np

from torch_riukf.backends.program import tiles
from torch_riukf.backends.program.arrays import Array, turns_of
from torch_riukf.backends.program.scalars import SERIAL_SHIFT, TURN, Program, Scalar


def prune(program: Program, roots: list[Scalar]) -> dict[Scalar, Array | None]:
    """The nodes that `roots` need, each with a mask of the turns needed (None for all).

    It goes value by value, so the unused half of a symmetric matrix is never computed.
    """
    live: dict[Scalar, Array | None] = dict.fromkeys(roots)

    def need(node: Scalar, turns: Array | None = None) -> None:
        if turns is None or node.extent == 1:
            live[node] = None
        elif (mask := live.setdefault(node, np.zeros(node.extent, bool))) is not None:
            mask[turns] = True

    for node in reversed(program.nodes):
        if node not in live:
            continue
        mask = live[node]
        if node.op == "take":
            need(node.args[0], turns_of(node) if mask is None else turns_of(node)[mask])
        elif node.op == "pack":
            for put in node.args:
                if mask is None or mask[turns_of(put)].any():
                    need(put, None if mask is None else mask[turns_of(put)])
        elif node.op == "product":
            codes = tiles.terms_read(node, mask)
            for serial in np.unique(codes >> SERIAL_SHIFT).tolist():
                need(program.nodes[serial], codes[codes >> SERIAL_SHIFT == serial] & TURN)
        elif node.op == "repeat":
            state = node.detail.state
            for each in (*node.args[: len(state)], *state, *node.detail.next_state):
                need(each)
        else:
            for arg in node.args:
                need(arg, None if node.op in ("fold", "part") else mask)
    for node in live:
        if node.op in ("pack", "product", "repeat"):
            node.args = tuple(arg for arg in node.args if arg in live)
    _join_products(live)
    return live


def _join_products(live: dict[Scalar, Array | None]) -> None:
    """Turn ±a·b ± c into one `muladd`, here and not in each target, so that all round alike."""
    uses = Counter([arg for node in live for arg in node.args])
    for node in list(live):
        if node.op not in ("add", "sub") or not node.dtype.is_floating_point:
            continue
        for side in (1, 0):
            product, other = node.args[side], node.args[1 - side]
            fits = product.op == "mul" and (product.extent, product.scope) == (
                node.extent,
                node.scope,
            )
            if fits and uses[product] == 1:
                negated = (node.op == "sub" and side == 1, node.op == "sub" and side == 0)
                # The sum so far comes first, so that each product is made just before its use.
                node.op, node.args, node.detail = "muladd", (other, *product.args), negated
                del live[product]
                break
