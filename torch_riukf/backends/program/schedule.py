"""The order in which a program's nodes are computed.

The result is a list of short segments. Each becomes a function of its own, which keeps the
compiler's time linear. A segment that feeds only one side of selections is skipped when no
lane takes that side: that is how a silent sensor or a converged mean costs nothing.
"""

import heapq
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from torch_riukf.backends.program.arrays import Array, turns_of
from torch_riukf.backends.program.lowering import Lowered
from torch_riukf.backends.program.pruning import prune
from torch_riukf.backends.program.scalars import SETUP, STEP, Scalar

_LEAST_SKIPPED = 40  # operations; fewer do not repay a branch

VIEWS = ("take", "pack", "part")
"""Nodes that need no work of their own, and name values that lie in memory."""

Guard = frozenset[tuple[Scalar, bool]]
"""Conditions, each of which must have the given value in some lane for the work to matter."""


class Block(NamedTuple):
    """Nodes that run together in a loop of `turns`, or one `product` node."""

    turns: int
    nodes: list[Scalar]


class Segment(NamedTuple):
    """With a `repeat` node, it is that node's whole body, and each turn converges by itself."""

    guard: Guard
    blocks: list[Block]
    repeat: Scalar | None = None


class Cycle(NamedTuple):
    """A `repeat` node, and its body."""

    guard: Guard
    node: Scalar
    body: list["Segment | Cycle"]


Work = list[Segment | Cycle]


class Schedule(NamedTuple):
    """What is done once for all filters and steps, and in each stage of a step."""

    lowered: Lowered
    setup: Work
    stages: list[Work]
    needed: dict[Scalar, Array | None]


def schedule(lowered: Lowered, longest: int) -> Schedule:
    """`longest` is the most nodes in a segment."""
    graph = lowered.graph
    ports, roots = (*graph.next_carry, *graph.outputs), [*lowered.next_carry, *lowered.outputs]
    needed = prune(lowered.program, roots)
    by_stage = [
        [r for r, p in zip(roots, ports, strict=True) if p.stage == k] for k in range(graph.stages)
    ]
    shared = [a for node in needed if node.scope != SETUP for a in node.args if a.scope == SETUP]
    (setup,), stages = _arrange([shared], SETUP, longest), _arrange(by_stage, STEP, longest)
    return Schedule(lowered, setup, stages, needed)


def segments_in(work: Work) -> list[Segment]:
    return [
        s
        for item in work
        for s in ([item] if isinstance(item, Segment) else segments_in(item.body))
    ]


def operations(work: Work, guarded: float) -> float:
    """Roughly how many vector instructions run, if the given share of guarded work does."""
    total = 0.0
    for item in work:
        if isinstance(item, Cycle):
            own = min(item.node.detail.most, 4) * operations(item.body, guarded)
        else:
            own = sum(_cost(node) for block in item.blocks for node in block.nodes)
        total += own * guarded if item.guard else own
    return total


def _cost(node: Scalar) -> int:
    if node.op == "product":
        return node.extent * node.detail[0].shape[1]
    return 1000 if node.op == "repeat" else 0 if node.op in VIEWS else _turns(node)


def _turns(node: Scalar) -> int:
    """The extent of the loop that computes `node`; 0 if it is a block of its own."""
    if node.op in ("product", "repeat"):
        return 0
    return node.args[0].extent if node.op == "fold" else node.extent


def _arrange(stages: list[list[Scalar]], scope: int, longest: int) -> list[Work]:
    """The work in `scope` that each stage's roots need, and that no earlier stage has done."""
    seen: set[Scalar] = set()
    orders = [_depth_first(roots, scope, seen) for roots in stages]
    whole, roots = [node for order in orders for node in order], sum(stages, [])  # noqa: RUF017
    guards = _guards(whole, roots) if scope != SETUP else dict.fromkeys(whole, frozenset())
    return [_merged(_blocks(order, guards, longest), longest) for order in orders]


def _depth_first(roots: list[Scalar], scope: int, seen: set[Scalar]) -> list[Scalar]:
    """All that the roots need, each after its arguments and as near to them as may be."""
    order: list[Scalar] = []
    stack: list[tuple[Scalar, bool]] = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen and node.args and node.scope == scope:
            seen.add(node)
            stack.append((node, True))
            stack += [(arg, False) for arg in reversed(node.args) if arg not in seen]
    return order


def _guards(order: list[Scalar], roots: list[Scalar]) -> dict[Scalar, Guard]:
    """For each node, the conditions that all of its uses have in common."""
    guards: dict[Scalar, Guard] = dict.fromkeys(roots, frozenset())
    for node in reversed(order):
        own, selects = guards[node], node.op == "select" and node.args[0].extent == 1
        for position, arg in enumerate(node.args):
            needed = own | {(node.args[0], position == 1)} if position and selects else own
            known = guards.setdefault(arg, needed)
            if known is not needed and not known <= needed:
                guards[arg] = known & needed

    costs: Counter[Guard] = Counter()
    for node in order:
        costs[guards[node]] += _cost(node)
    sizes: Counter[tuple[Scalar, bool]] = Counter()
    for guard, cost in costs.items():
        sizes.update(dict.fromkeys(guard, cost))
    worthwhile = {g: frozenset(c for c in g if sizes[c] >= _LEAST_SKIPPED) for g in costs}
    return {node: worthwhile[guards[node]] for node in order}


def _blocks(
    order: list[Scalar], guards: dict[Scalar, Guard], longest: int
) -> list[tuple[Guard, Block]]:
    """List scheduling that stays with one guard and one loop while it can."""
    members, waiting, users = set(order), [0] * len(order), defaultdict[Scalar, list[int]](list)
    ready: dict[tuple[Guard, int], list[int]] = defaultdict(list)

    def release(positions: list[int]) -> None:
        while positions:
            position = positions.pop()
            waiting[position] -= 1
            node = order[position]
            if waiting[position] == 0 and node.op in VIEWS:
                positions += users[node]
            elif waiting[position] == 0:
                heapq.heappush(ready[guards[node], _turns(node)], position)

    for position, node in enumerate(order):
        needs = members.intersection(node.args)
        if guards[node] and node.op not in VIEWS:
            needs.update(members.intersection([condition for condition, _ in guards[node]]))
        waiting[position] = len(needs) + 1
        for need in needs:
            users[need].append(position)
    release(list(range(len(order))))

    blocks = []
    while groups := [group for group, queue in ready.items() if queue]:
        # A loop waits for the scalars that are ready, so that more of its body can join it.
        guard, turns = min(groups, key=lambda group: (group[1] != 1, ready[group][0]))
        queue, nodes, afterwards = ready[guard, turns], list[Scalar](), list[int]()
        while queue and (turns or not nodes):
            nodes.append(node := order[heapq.heappop(queue)])
            at_once: list[int] = []
            for user in users[node]:
                in_memory = not turns or node.op == "fold" or order[user].op in VIEWS
                (afterwards if in_memory else at_once).append(user)
            release(at_once)
        release(afterwards)
        size = -(-len(nodes) // -(-len(nodes) // longest))
        blocks += [(guard, Block(turns, nodes[k : k + size])) for k in range(0, len(nodes), size)]
    return blocks


def _merged(blocks: list[tuple[Guard, Block]], longest: int) -> Work:
    work: Work = []
    size = 0
    for guard, block in blocks:
        node, last = block.nodes[0], work[-1] if work else None
        size += len(block.nodes) + 8 * (block.turns != 1)
        if node.op == "repeat":
            (body,) = _arrange([list(node.detail.next_state)], node.detail.scope, longest)
            if isinstance(first := body[0], Segment) and _turns_are_apart(node, body):
                body = [first._replace(repeat=node)]
            work.append(Cycle(guard, node, body))
        elif isinstance(last, Segment) and last.guard == guard and size <= longest:
            last.blocks.append(block)
        else:
            work.append(Segment(guard, [block]))
            size = len(block.nodes)
    return work


def _turns_are_apart(repeat: Scalar, body: Work) -> bool:
    """Whether the body is one loop, each turn of which reads and writes only its own state.

    Such problems are iterated one after another, and so stay in the fastest cache.
    """
    state, turns = repeat.detail.state, repeat.detail.state[0].extent
    if len(body) > 1 or body[0].guard or isinstance(body[0], Cycle) or len(body[0].blocks) > 1:
        return False
    block = body[0].blocks[0]

    def is_own(node: Scalar, size: int) -> bool:
        return np.array_equal(turns_of(node) * turns // size, np.arange(turns))

    reads = {arg for node in block.nodes for arg in node.args if arg.op == "take"}
    reads = {read for read in reads if read.args[0].scope == repeat.detail.scope}
    return (
        block.turns == turns > 1
        and all(node.op != "fold" for node in block.nodes)
        and all(read.args[0] in state and is_own(read, read.args[0].extent) for read in reads)
        and all(is_own(put, pack.extent) for pack in repeat.detail.next_state for put in pack.args)
    )
