"""A graph on its way to becoming code, and what that will cost."""

import functools
import math
import time

from torch_riukf.backends.program.lowering import LEAST_LOOPED_STEP, lower
from torch_riukf.backends.program.schedule import Schedule, operations, schedule, segments_in
from torch_riukf.backends.trace.graph import Graph, walk

# Seconds on a machine that takes `_REFERENCE` seconds for the loop in `slowness`.
_REFERENCE = 1.0e-3
_LOWER_OPERATION, _LOWER_WRITTEN_OUT, _LOWER_ELEMENT = 1.2e-4, 1.3e-5, 3e-6
_WRITE_NODE, _COMPILE_NODE, _COMPILE_FIXED = 1.5e-5, 1e-4, 0.1
_BUILD_OVER_LOWERING = 5


class Blueprint:
    """A graph, and its schedule from the first time that it is needed."""

    def __init__(self, graph: Graph, segment: int) -> None:
        self.graph, self._segment = graph, segment
        self._schedule: Schedule | None = None
        self._operations: float | None = None

    def schedule(self) -> Schedule:
        """Raises `LoweringError` if the graph has no scalar form."""
        if self._schedule is None:
            self._schedule, self._operations = schedule(lower(self.graph), self._segment), None
        return self._schedule

    def release(self) -> None:
        self._schedule = None

    @property
    def lowering_seconds(self) -> float:
        """An estimate of what `schedule` has still to spend."""
        if self._schedule is not None:
            return 0.0
        count, elements = sum(1 for _ in walk(self.graph.operations)), self.graph.elements
        written_out = min(elements, LEAST_LOOPED_STEP) * _LOWER_WRITTEN_OUT
        return slowness() * (count * _LOWER_OPERATION + elements * _LOWER_ELEMENT + written_out)

    @property
    def rough_seconds(self) -> float:
        """An estimate of the whole build, from the graph alone."""
        return _BUILD_OVER_LOWERING * self.lowering_seconds

    def compile_seconds(self, cores: int) -> float:
        plan = self.schedule()
        segments = [s for work in (plan.setup, *plan.stages) for s in segments_in(work)]
        nodes = sum(
            len(block.nodes) + 8 * (block.turns != 1) for s in segments for block in s.blocks
        )
        parallel = (_COMPILE_FIXED + nodes * _COMPILE_NODE) / min(cores, 1 + nodes // 1500)
        return slowness() * (nodes * _WRITE_NODE + parallel)

    def operations(self) -> float:
        """Roughly how many vector instructions a step takes, with the moves in and out."""
        self._operations = self._operations or self._count_operations()
        return self._operations

    def _count_operations(self) -> float:
        graph = self.graph
        moved = sum(port.size for port in (*graph.inputs, *graph.outputs) if not port.shared)
        if self._schedule is None:
            products = [
                each for each in walk(graph.operations) if "mm" in each.name.partition(".")[0]
            ]
            terms = [math.prod(p.args[-2].shape) * p.args[-1].shape[-1] for p in products]
            return 4 * moved + graph.elements / 2 + sum(terms)
        return 4 * moved + sum(operations(stage, 0.5) for stage in self.schedule().stages)


@functools.cache
def slowness() -> float:
    """How much longer this machine takes than the one on which the estimates were fitted."""

    def trial() -> float:
        began = time.perf_counter()
        sum(len({(k, k + 1): str(k)}) for k in range(3000))
        return time.perf_counter() - began

    return min(trial() for _ in range(3)) / _REFERENCE
