"""Compares the estimates of build time that `auto` uses with measured builds."""

import math
import time
from collections.abc import Iterator

from benchmarks import cases
from benchmarks.measure import cold_cache
from torch_riukf._core.devices import HOST
from torch_riukf.backends.targets import registry

CASES = ("flat, gradient", "flat, n = 30", "curved, gradient", "2 × 64 network", "inertial")


def estimates(device: str) -> Iterator[dict[str, object]]:
    """Each kernel's build in seconds, as estimated from its trace and from its schedule."""
    for name in CASES:
        with cold_cache():
            cases.CASES[name]()[0]()
            graphs = [kernels.graph for kernels in registry.kernel_sets()]
        for number, graph in enumerate(graphs, 1):
            with cold_cache():
                kernels = registry.get_kernel_set(graph, HOST)
                rough, start_time = kernels.price(64, budget=0), time.perf_counter()
                refined = kernels.price(64, budget=math.inf) + time.perf_counter() - start_time
                kernels.get(64, 1)
                seconds = time.perf_counter() - start_time
            yield {
                "case": f"{name}, kernel {number}",
                "measured": f"{seconds:.2f}",
                "first estimate, over that": f"{rough / seconds:.2f}",
                "second estimate, over that": f"{refined / seconds:.2f}",
            }
