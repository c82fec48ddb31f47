"""The order in which a program's scalars are computed, and where they wait in between.

The result is a list of short segments. Each becomes a function of its own, which keeps the
compiler's time linear. A segment that feeds only one side of selections is skipped when no
lane takes that side: that is how a silent sensor or a converged mean costs nothing.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from torch_riukf.backends.fused.program import Scalar
from torch_riukf.backends.fused.unroll import Port, Unrolled

_SEGMENT = 2500  # scalars
_LEAST_SKIPPED = 60  # scalars; fewer do not repay a branch

Guard = frozenset[tuple[Scalar, bool]]
"""Conditions, each of which must have the given value in some lane for the work to matter."""


class Segment(NamedTuple):
    """Plain scalars, or looped tiles alone."""

    guard: Guard
    nodes: list[Scalar]

    @property
    def is_looped(self) -> bool:
        return self.nodes[0].op == "tile"


class Schedule(NamedTuple):
    """Offsets count bytes per lane into one scratch area."""

    segments: list[Segment]
    homes: dict[Scalar, int]  # where a scalar is kept, if any other segment needs it
    parts: dict[Scalar, list[Scalar]]  # of each tile
    copies: dict[Scalar, list[int]]  # the places in result ports that a scalar goes to
    ports: list[int]  # where each port begins, in the order of `Unrolled`
    discard: int  # a place for results that nothing needs
    size: int


def schedule(step: Unrolled) -> Schedule:
    roots = [scalar for port in (*step.next_carry, *step.outputs) for scalar in port.scalars]
    order = _depth_first(roots)
    parts = defaultdict(list)
    for node in order:
        if node.op == "part":
            parts[node.args[0]].append(node)
    segments = _segments(order, _guards(order, roots))
    return _lay_out(step, segments, dict(parts))


def _depth_first(roots: list[Scalar]) -> list[Scalar]:
    """All that the roots need, each after its arguments and as near to them as may be."""
    order: list[Scalar] = []
    seen: set[Scalar] = set()
    stack: list[tuple[Scalar, bool]] = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen and node.args:
            seen.add(node)
            stack.append((node, True))
            stack += [(arg, False) for arg in reversed(node.args) if arg not in seen]
    return order


def _guards(order: list[Scalar], roots: list[Scalar]) -> dict[Scalar, Guard]:
    """For each scalar, the conditions that all of its uses have in common."""
    guards: dict[Scalar, Guard] = dict.fromkeys(roots, frozenset())
    for node in reversed(order):
        own = guards[node]
        for position, arg in enumerate(node.args):
            chosen = position and node.op == "select"
            needed = own | {(node.args[0], position == 1)} if chosen else own
            known = guards.setdefault(arg, needed)
            if known is not needed and not known <= needed:
                guards[arg] = known & needed

    counts = Counter(guards[node] for node in order)
    sizes: Counter[tuple[Scalar, bool]] = Counter()
    for guard, count in counts.items():
        sizes.update(dict.fromkeys(guard, count))
    worthwhile = {g: frozenset(c for c in g if sizes[c] >= _LEAST_SKIPPED) for g in counts}
    return {node: worthwhile[guards[node.args[0] if node.op == "part" else node]] for node in order}


def _segments(order: list[Scalar], guards: dict[Scalar, Guard]) -> list[Segment]:
    """List scheduling that stays with one guard and one kind of work while it can."""
    rank = {node: position for position, node in enumerate(order)}
    waiting, users = [0] * len(order), defaultdict(list)
    ready: dict[tuple[Guard, bool], list[int]] = defaultdict(list)
    for position, node in enumerate(order):
        needs = {n for n in (*node.args, *[c for c, _ in guards[node]]) if n.args}
        waiting[position] = len(needs)
        for need in needs:
            users[need].append(position)
        if not needs:
            ready[guards[node], node.op == "tile"].append(position)

    segments = []
    while any(ready.values()):
        group = min((group for group in ready if ready[group]), key=lambda group: ready[group][0])
        queue, nodes = ready[group], []
        while queue:
            nodes.append(order[heapq.heappop(queue)])
            finished = [nodes[-1]]
            while finished:
                for position in users[finished.pop()]:
                    waiting[position] -= 1
                    user = order[position]
                    if waiting[position] == 0 and user.op == "part":
                        finished.append(user)  # its tile has written it
                    elif waiting[position] == 0:
                        heapq.heappush(ready[guards[user], user.op == "tile"], rank[user])
        pieces = 1 if group[1] else -(-len(nodes) // _SEGMENT)
        size = -(-len(nodes) // pieces)
        segments += [Segment(group[0], nodes[k : k + size]) for k in range(0, len(nodes), size)]
    return segments


class _Scratch:
    def __init__(self) -> None:
        self.size = 0
        self.free: dict[int, list[int]] = defaultdict(list)

    def reserve(self, itemsize: int, count: int = 1) -> int:
        start = -(-self.size // 8) * 8 if count > 1 else -(-self.size // itemsize) * itemsize
        self.size = start + itemsize * count
        return start

    def take(self, itemsize: int) -> int:
        return self.free[itemsize].pop() if self.free[itemsize] else self.reserve(itemsize)


def _lay_out(
    step: Unrolled, segments: list[Segment], parts: dict[Scalar, list[Scalar]]
) -> Schedule:
    scratch, starts = _Scratch(), []
    homes: dict[Scalar, int] = {}
    copies: dict[Scalar, list[int]] = defaultdict(list)

    def place(ports: Iterable[Port]) -> Iterable[tuple[Scalar, int]]:
        for scalars, dtype in ports:
            starts.append(scratch.reserve(dtype.itemsize, len(scalars)))
            yield from [(s, starts[-1] + k * dtype.itemsize) for k, s in enumerate(scalars)]

    homes.update(place([*step.carry, *step.inputs]))
    for scalar, offset in place([*step.next_carry, *step.outputs]):
        copies[scalar].append(offset)
    homes.update({s: offsets[0] for s, offsets in copies.items() if s.args})
    discard = scratch.reserve(8)

    last_use: dict[Scalar, int] = {}
    for number, segment in enumerate(segments):
        last_use.update({condition: number for condition, _ in segment.guard})
        last_use.update({arg: number for node in segment.nodes for arg in node.args})
        if segment.is_looped:
            constants = [a for node in segment.nodes for a in node.args if a.op == "constant"]
            homes.update(
                {
                    c: scratch.reserve(c.dtype.itemsize)
                    for c in dict.fromkeys(constants)
                    if c not in homes
                }
            )

    expiring: dict[int, list[Scalar]] = defaultdict(list)
    for number, segment in enumerate(segments):
        for node in segment.nodes:
            for value in parts[node] if segment.is_looped else [node]:
                if value not in homes and (segment.is_looped or last_use[value] > number):
                    homes[value] = scratch.take(value.dtype.itemsize)
                    expiring[last_use[value]].append(value)
        for value in expiring.pop(number, []):
            scratch.free[value.dtype.itemsize].append(homes[value])
    return Schedule(segments, homes, parts, dict(copies), starts, discard, scratch.size)
