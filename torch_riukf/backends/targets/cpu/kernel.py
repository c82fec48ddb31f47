"""Machine code for a graph: found in memory or on disk, or else built."""

import ctypes
import hashlib
import json
import logging
import time
from typing import Any

import numpy as np

from torch_riukf.backends.targets import compiler, store
from torch_riukf.backends.targets.blueprint import Blueprint, slowness
from torch_riukf.backends.targets.cpu.emit import Emitter
from torch_riukf.backends.targets.cpu.host import host, load
from torch_riukf.backends.targets.progress import Progress
from torch_riukf.backends.trace.graph import Graph
from torch_riukf.backends.trace.tracing import exclusively

_MOST_LOADED = 64

logger = logging.getLogger("torch_riukf")


class Kernel:
    """Loaded code for one vector width. Its functions release the interpreter's lock."""

    def __init__(self, entry: bytes) -> None:
        header, _, code = entry.partition(b"\n")
        facts = json.loads(header)
        self.lanes, self.operations = facts["lanes"], facts["operations"]
        self.scratch_bytes, self.shared_bytes = facts["scratch_bytes"], facts["shared_bytes"]
        ends = np.cumsum(facts["sizes"]).tolist()
        self._engine = load([code[a:b] for a, b in zip([0, *ends], ends, strict=False)])
        address = self._engine.get_function_address
        self._segments = np.array([address(f"segment{k}") for k in range(facts["segments"])])
        self.segments = self._segments.ctypes.data
        function: Any = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
        self.setup = function(address("setup"))
        self.stages = [function(address(f"stage{k}")) for k in range(facts["stages"])]


class Kernels:
    """A graph's kernels, one for each vector width that has been worth building."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.blueprint = graph, Blueprint(graph)
        ports = (*graph.carry, *graph.inputs)
        floats = [port.operand.dtype for port in ports if port.operand.dtype.is_floating_point]
        self._widest = host().vector_bytes // (floats[0].itemsize if floats else 4)
        self._loaded: dict[int, Kernel] = {}
        self._waste: dict[int, float] = {}  # seconds lost so far for want of each width
        self._price: float | None = None  # of compiling one more width
        self.has_failed = False

    @property
    def is_built(self) -> bool:
        return bool(self._loaded)

    def lanes(self, filters: int) -> int:
        """The best width. Idle lanes cost cache, and wide divisions and roots are slow."""
        return 1 if filters == 1 else min(4, self._widest) if filters <= 4 else self._widest

    def price(self, filters: int, budget: float) -> float:
        """The seconds until a kernel can run. Within `budget`, it pays for a better estimate."""
        if self._loaded or (
            self.blueprint.lowering_seconds and self._from_disk(self.lanes(filters))
        ):
            return 0.0
        if (rough := 3 * self.blueprint.lowering_seconds) > budget:
            return rough
        self.check(filters)
        return self.blueprint.compile_seconds()

    def check(self, filters: int) -> None:
        """Raise `LoweringError` if the graph has no scalar form."""
        if self._loaded or not self.blueprint.lowering_seconds:
            return
        if self._from_disk(self.lanes(filters)) is None:
            with exclusively(), Progress():
                self.blueprint.schedule()

    def seconds(self, filters: int, lanes: int | None = None) -> float:
        """An estimate of one step's time on one thread."""
        lanes = lanes or self.lanes(filters)
        count = (
            next((k.operations for k in self._loaded.values()), 0) or self.blueprint.operations()
        )
        return slowness() * -(-filters // lanes) * count * (0.25e-9 + 0.3e-9 * lanes / self._widest)

    def get(self, filters: int, steps: int) -> Kernel:
        """The kernel for a job. Another width serves until it has lost the price of a build."""
        best = self.lanes(filters)
        if kernel := self._loaded.get(best):
            return kernel
        with exclusively():
            if best not in self._waste and (kernel := self._from_disk(best)):
                return kernel
            if self._loaded:
                other = min(self._loaded, key=lambda lanes: self.seconds(filters, lanes))
                loss = steps * (self.seconds(filters, other) - self.seconds(filters))
                self._waste[best] = self._waste.get(best, 0.0) + loss
                if other == best or self._waste[best] < (self._price or 0.0):
                    return self._loaded[other]
            entry = self._build(best)
            kernel = self._add(best, entry)
            store.write(self._key(best), entry)
            return kernel

    def _key(self, lanes: int) -> str:
        setting = hashlib.sha256(repr((host(), compiler.version())).encode()).hexdigest()
        return f"{self.graph.digest[:40]}-{lanes}-{setting[:24]}"

    def _from_disk(self, lanes: int) -> Kernel | None:
        with exclusively():
            entry = None if lanes in self._loaded else store.read(self._key(lanes))
            return self._loaded.get(lanes) if entry is None else self._add(lanes, entry)

    def _add(self, lanes: int, entry: bytes) -> Kernel:
        self._loaded[lanes] = Kernel(entry)
        self._price = json.loads(entry.partition(b"\n")[0])["price"]
        return self._loaded[lanes]

    def _build(self, lanes: int) -> bytes:
        began = time.perf_counter()
        with Progress() as progress:

            def advance(share: float) -> None:
                progress.done += share

            plan = self.blueprint.schedule()
            emitter = Emitter(plan, lanes, host().processor)
            objects = compiler.compile_all(emitter.modules(), host().machine, advance)
        facts: dict[str, Any] = {
            "lanes": lanes,
            "operations": self.blueprint.operations(),
            "scratch_bytes": emitter.scratch_bytes,
            "shared_bytes": emitter.shared_bytes,
            "segments": len(emitter.segments),
            "stages": len(plan.stages),
            "sizes": list(map(len, objects)),
            "price": self.blueprint.compile_seconds(),
        }
        self.blueprint.release()
        facts["price"] += self.blueprint.lowering_seconds
        logger.info("compiled a kernel in %.1f s", time.perf_counter() - began)
        return b"".join([json.dumps(facts).encode(), b"\n", *objects])


_known: dict[str, Kernels] = {}


def kernels_of(graph: Graph) -> Kernels:
    """Graphs that are equal share their kernels."""
    if (found := _known.get(graph.digest)) is None:
        with exclusively():
            found = _known.get(graph.digest) or Kernels(graph)
            _known[graph.digest] = found
            for oldest in list(_known)[:-_MOST_LOADED]:
                del _known[oldest]
    return found


def forget() -> None:
    """Drop the kernels in memory, so that the next use reads the disk cache or builds."""
    _known.clear()
