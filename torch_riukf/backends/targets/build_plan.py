"""The schedule of a graph, made on demand, and estimates of its build time and run time."""

import functools
import math
import time

from torch_riukf.backends.program.lowering import MIN_LOOPED_STEP_ELEMENTS, lower
from torch_riukf.backends.program.schedule import (
    ProgramSchedule,
    all_segments,
    count_instructions,
    make_schedule,
)
from torch_riukf.backends.trace.graph import Graph, walk

# Seconds on a machine that takes `_REFERENCE_SECONDS` for the loop in `machine_slowdown`.
_REFERENCE_SECONDS = 1.0e-3
_LOWER_OPERATION, _LOWER_UNROLLED, _LOWER_ELEMENT = 1.2e-4, 1.3e-5, 3e-6
_WRITE_NODE, _COMPILE_NODE, _COMPILE_FIXED = 1.5e-5, 1e-4, 0.1
_BUILD_OVER_LOWERING = 5


class BuildPlan:
    """A graph, its schedule once that is needed, and estimates of what building it costs."""

    def __init__(self, graph: Graph, max_segment_nodes: int) -> None:
        self.graph, self._max_segment_nodes = graph, max_segment_nodes
        self._schedule: ProgramSchedule | None = None
        self._operations: float | None = None

    def schedule(self) -> ProgramSchedule:
        """Lower and schedule the graph, once. Raise `LoweringError` if it has no scalar form."""
        if self._schedule is None:
            self._schedule, self._operations = (
                make_schedule(lower(self.graph), self._max_segment_nodes),
                None,
            )
        return self._schedule

    def release(self) -> None:
        """Drop the schedule, to free its memory."""
        self._schedule = None

    @property
    def lowering_seconds(self) -> float:
        """An estimate of how long `schedule` will take. It is 0 while the schedule is held."""
        if self._schedule is not None:
            return 0.0
        return machine_slowdown() * self.reference_seconds / _BUILD_OVER_LOWERING

    @functools.cached_property
    def reference_seconds(self) -> float:
        """An estimate of the whole build that depends on the graph alone, and not on the clock."""
        count, elements = sum(1 for _ in walk(self.graph.operations)), self.graph.elements
        unrolled = min(elements, MIN_LOOPED_STEP_ELEMENTS) * _LOWER_UNROLLED
        lowering = count * _LOWER_OPERATION + elements * _LOWER_ELEMENT + unrolled
        return _BUILD_OVER_LOWERING * lowering

    @property
    def rough_seconds(self) -> float:
        """An estimate of the time of the whole build on this machine, before it is scheduled."""
        return _BUILD_OVER_LOWERING * self.lowering_seconds

    def compile_seconds(self, cores: int) -> float:
        """Estimate the time to generate code from the schedule, on this many cores."""
        schedule = self.schedule()
        segments = [s for work in (schedule.setup, *schedule.stages) for s in all_segments(work)]
        nodes = sum(
            len(block.nodes) + 8 * (block.trip_count != 1) for s in segments for block in s.blocks
        )
        parallel = (_COMPILE_FIXED + nodes * _COMPILE_NODE) / min(cores, 1 + nodes // 1500)
        return machine_slowdown() * (nodes * _WRITE_NODE + parallel)

    def operations(self) -> float:
        """Estimate the vector instructions of a step, with the loads and stores of its ports."""
        self._operations = self._operations or self._count_operations()
        return self._operations

    def _count_operations(self) -> float:
        """Count from the schedule if there is one, or else more roughly from the graph."""
        graph = self.graph
        moved = sum(port.size for port in (*graph.inputs, *graph.outputs) if not port.shared)
        if self._schedule is None:
            products = [
                each for each in walk(graph.operations) if "mm" in each.name.partition(".")[0]
            ]
            terms = [math.prod(p.args[-2].shape) * p.args[-1].shape[-1] for p in products]
            return 4 * moved + graph.elements / 2 + sum(terms)
        return 4 * moved + sum(count_instructions(stage, 0.5) for stage in self.schedule().stages)


@functools.cache
def machine_slowdown() -> float:
    """Measure how many times slower this machine is than the one that the estimates came from."""

    def time_loop() -> float:
        start = time.perf_counter()
        sum(len({(k, k + 1): str(k)}) for k in range(3000))
        return time.perf_counter() - start

    return min(time_loop() for _ in range(3)) / _REFERENCE_SECONDS
