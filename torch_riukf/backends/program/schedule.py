"""Scheduling: the order in which a program's nodes are computed.

The result is a list of short segments. Each becomes a function of its own, which keeps the
compiler's time linear. A segment that feeds only one side of selections is skipped when no
lane takes that side: that is how a missing measurement or a converged mean costs nothing.
"""

import heapq
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from torch_riukf.backends.program.arrays import Array, iterations_of
from torch_riukf.backends.program.lowering import LoweredGraph
from torch_riukf.backends.program.passes import eliminate_dead_code, fuse_multiply_adds
from torch_riukf.backends.program.scalars import SETUP, STEP, Scalar

_MIN_GUARDED_COST = 40  # operations; fewer do not repay a branch

VIEWS = ("take", "pack", "part")
"""Nodes that need no work of their own, and name values that lie in memory."""

Guard = frozenset[tuple[Scalar, bool]]
"""Conditions, each of which must have the given value in some lane for the work to matter."""


class NodeBlock(NamedTuple):
    """Nodes that run together in a loop of `trip_count` iterations.

    A `trip_count` of 0 marks a block of one `product` or `repeat` node.
    """

    trip_count: int
    nodes: list[Scalar]


class CodeSegment(NamedTuple):
    """Blocks that become one function, which is called only if its `guard` holds.

    If `repeat` is set, the segment is the whole body of that node, and each iteration of its block
    is repeated by itself until it has converged.
    """

    guard: Guard
    blocks: list[NodeBlock]
    repeat: Scalar | None = None


class RepeatLoop(NamedTuple):
    """A `repeat` node, and its scheduled body."""

    guard: Guard
    node: Scalar
    body: list["CodeSegment | RepeatLoop"]


WorkList = list[CodeSegment | RepeatLoop]


class ProgramSchedule(NamedTuple):
    """A program in running order.

    `setup` runs once for all filters and steps, and `stages` run in each step. `needed` holds the
    live nodes, as `eliminate_dead_code` returns them.
    """

    lowered: LoweredGraph
    setup: WorkList
    stages: list[WorkList]
    needed: dict[Scalar, Array | None]


def make_schedule(lowered: LoweredGraph, max_nodes: int) -> ProgramSchedule:
    """Optimise a lowered graph, and order it in segments of at most `max_nodes` nodes."""
    graph = lowered.graph
    ports, roots = (*graph.next_carry, *graph.outputs), [*lowered.next_carry, *lowered.outputs]
    needed = eliminate_dead_code(lowered.program, roots)
    fuse_multiply_adds(needed)
    by_stage = [
        [r for r, p in zip(roots, ports, strict=True) if p.stage == k] for k in range(graph.stages)
    ]
    shared = [a for node in needed if node.scope != SETUP for a in node.args if a.scope == SETUP]
    (setup,), stages = (
        _schedule_scope([shared], SETUP, max_nodes),
        _schedule_scope(by_stage, STEP, max_nodes),
    )
    return ProgramSchedule(lowered, setup, stages, needed)


def all_segments(work: WorkList) -> list[CodeSegment]:
    """Return the segments of `work`, including those inside `repeat` loops."""
    return [
        s
        for item in work
        for s in ([item] if isinstance(item, CodeSegment) else all_segments(item.body))
    ]


def count_instructions(work: WorkList, guarded_share: float) -> float:
    """Estimate how many vector instructions run, if `guarded_share` of the guarded work runs."""
    total = 0.0
    for item in work:
        if isinstance(item, RepeatLoop):
            cost = min(item.node.attr.max_rounds, 4) * count_instructions(item.body, guarded_share)
        else:
            cost = sum(_cost(node) for block in item.blocks for node in block.nodes)
        total += cost * guarded_share if item.guard else cost
    return total


def _cost(node: Scalar) -> int:
    """Estimate how many instructions one node takes."""
    if node.op == "product":
        return node.extent * node.attr[0].shape[1]
    return 1000 if node.op == "repeat" else 0 if node.op in VIEWS else _trip_count(node)


def _trip_count(node: Scalar) -> int:
    """Return the extent of the loop that computes `node`, or 0 if it is a block of its own."""
    if node.op in ("product", "repeat"):
        return 0
    return node.args[0].extent if node.op == "reduce" else node.extent


def _schedule_scope(stages: list[list[Scalar]], scope: int, max_nodes: int) -> list[WorkList]:
    """Schedule the nodes in `scope` that each stage's roots need and no earlier stage computes."""
    seen: set[Scalar] = set()
    orders = [_depth_first(roots, scope, seen) for roots in stages]
    all_nodes, roots = [node for order in orders for node in order], sum(stages, [])  # noqa: RUF017
    guards = (
        _find_guards(all_nodes, roots) if scope != SETUP else dict.fromkeys(all_nodes, frozenset())
    )
    return [_form_segments(_form_blocks(order, guards, max_nodes), max_nodes) for order in orders]


def _depth_first(roots: list[Scalar], scope: int, seen: set[Scalar]) -> list[Scalar]:
    """List the nodes that the roots need, each after its arguments and close to them."""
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


def _find_guards(order: list[Scalar], roots: list[Scalar]) -> dict[Scalar, Guard]:
    """Find for each node the conditions that all of its uses have in common.

    A condition that would skip too little work is left out.
    """
    guards: dict[Scalar, Guard] = dict.fromkeys(roots, frozenset())
    for node in reversed(order):
        node_guard, is_select = guards[node], node.op == "select" and node.args[0].extent == 1
        for position, arg in enumerate(node.args):
            needed = (
                node_guard | {(node.args[0], position == 1)}
                if position and is_select
                else node_guard
            )
            known = guards.setdefault(arg, needed)
            if known is not needed and not known <= needed:
                guards[arg] = known & needed

    costs: Counter[Guard] = Counter()
    for node in order:
        costs[guards[node]] += _cost(node)
    sizes: Counter[tuple[Scalar, bool]] = Counter()
    for guard, cost in costs.items():
        sizes.update(dict.fromkeys(guard, cost))
    worthwhile = {g: frozenset(c for c in g if sizes[c] >= _MIN_GUARDED_COST) for g in costs}
    return {node: worthwhile[guards[node]] for node in order}


def _form_blocks(
    order: list[Scalar], guards: dict[Scalar, Guard], max_nodes: int
) -> list[tuple[Guard, NodeBlock]]:
    """Group nodes into blocks by list scheduling, which keeps one guard and loop while it can."""
    members, unmet, users = set(order), [0] * len(order), defaultdict[Scalar, list[int]](list)
    ready: dict[tuple[Guard, int], list[int]] = defaultdict(list)

    def release(positions: list[int]) -> None:
        while positions:
            position = positions.pop()
            unmet[position] -= 1
            node = order[position]
            if unmet[position] == 0 and node.op in VIEWS:
                positions += users[node]
            elif unmet[position] == 0:
                heapq.heappush(ready[guards[node], _trip_count(node)], position)

    for position, node in enumerate(order):
        dependencies = members.intersection(node.args)
        if guards[node] and node.op not in VIEWS:
            dependencies.update(members.intersection([condition for condition, _ in guards[node]]))
        unmet[position] = len(dependencies) + 1
        for dependency in dependencies:
            users[dependency].append(position)
    release(list(range(len(order))))

    blocks = []
    while groups := [group for group, queue in ready.items() if queue]:
        # A loop waits for the scalars that are ready, so that more of its body can join it.
        guard, trip_count = min(groups, key=lambda group: (group[1] != 1, ready[group][0]))
        queue, nodes, later_blocks = ready[guard, trip_count], list[Scalar](), list[int]()
        while queue and (trip_count or not nodes):
            nodes.append(node := order[heapq.heappop(queue)])
            same_block: list[int] = []
            for user in users[node]:
                in_memory = not trip_count or node.op == "reduce" or order[user].op in VIEWS
                (later_blocks if in_memory else same_block).append(user)
            release(same_block)
        release(later_blocks)
        size = -(-len(nodes) // -(-len(nodes) // max_nodes))
        blocks += [
            (guard, NodeBlock(trip_count, nodes[k : k + size])) for k in range(0, len(nodes), size)
        ]
    return blocks


def _form_segments(blocks: list[tuple[Guard, NodeBlock]], max_nodes: int) -> WorkList:
    """Merge successive blocks with one guard into segments, and schedule each `repeat` body."""
    work: WorkList = []
    size = 0
    for guard, block in blocks:
        node, last = block.nodes[0], work[-1] if work else None
        size += len(block.nodes) + 8 * (block.trip_count != 1)
        if node.op == "repeat":
            (body,) = _schedule_scope([list(node.attr.next_state)], node.attr.scope, max_nodes)
            if isinstance(first := body[0], CodeSegment) and _has_independent_iterations(
                node, body
            ):
                body = [first._replace(repeat=node)]
            work.append(RepeatLoop(guard, node, body))
        elif isinstance(last, CodeSegment) and last.guard == guard and size <= max_nodes:
            last.blocks.append(block)
        else:
            work.append(CodeSegment(guard, [block]))
            size = len(block.nodes)
    return work


def _has_independent_iterations(repeat: Scalar, body: WorkList) -> bool:
    """Return whether the body is one loop, each iteration of which uses only its own state.

    Such iterations are repeated to convergence one after another, and so stay in the fastest cache.
    """
    state, trip_count = repeat.attr.state, repeat.attr.state[0].extent
    if len(body) > 1 or body[0].guard or isinstance(body[0], RepeatLoop) or len(body[0].blocks) > 1:
        return False
    block = body[0].blocks[0]

    def is_private(node: Scalar, size: int) -> bool:
        return np.array_equal(iterations_of(node) * trip_count // size, np.arange(trip_count))

    reads = {arg for node in block.nodes for arg in node.args if arg.op == "take"}
    reads = {read for read in reads if read.args[0].scope == repeat.attr.scope}
    return (
        block.trip_count == trip_count > 1
        and all(node.op != "reduce" for node in block.nodes)
        and all(read.args[0] in state and is_private(read, read.args[0].extent) for read in reads)
        and all(
            is_private(put, pack.extent) for pack in repeat.attr.next_state for put in pack.args
        )
    )
