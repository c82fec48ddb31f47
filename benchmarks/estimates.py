"""What `auto` expects a build to take, beside what it takes."""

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
            graphs = [kernels.graph for kernels in registry.known()]
        for number, graph in enumerate(graphs, 1):
            with cold_cache():
                kernels = registry.kernels_of(graph, HOST)
                rough, began = kernels.price(64, budget=0), time.perf_counter()
                closer = kernels.price(64, budget=math.inf) + time.perf_counter() - began
                kernels.get(64, 1)
                seconds = time.perf_counter() - began
            yield {
                "case": f"{name}, kernel {number}",
                "measured": f"{seconds:.2f}",
                "first estimate, over that": f"{rough / seconds:.2f}",
                "second estimate, over that": f"{closer / seconds:.2f}",
            }
