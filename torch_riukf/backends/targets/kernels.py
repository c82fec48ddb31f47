"""The interface of a target, and the decision to reuse a cached kernel or to build one."""

import abc
import hashlib
import json
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_riukf.backends.problem import FlatResults
from torch_riukf.backends.program.schedule import ProgramSchedule
from torch_riukf.backends.targets import compiler, disk_cache
from torch_riukf.backends.targets.build_plan import BuildPlan
from torch_riukf.backends.targets.progress import Progress
from torch_riukf.backends.trace.graph import Graph, Slot
from torch_riukf.backends.trace.tracing import exclusively

KernelMetadata = dict[str, Any]
"""What a launch must know of the code, such as the sizes of its working memory."""

logger = logging.getLogger("torch_riukf")


class ScanRange(NamedTuple):
    """The steps and the batch of a scan. A `reverse` scan goes from the last step to the first."""

    length: int
    batch: tuple[int, ...]
    reverse: bool = False


class StageLauncher(Protocol):
    """Runs a kernel of several stages on one batch shape, one stage at a time.

    A scratch buffer keeps a step's values from each stage to the next.
    """

    def begin(self) -> Any:
        """Return a scratch buffer for one step."""

    def end(self, scratch: Any) -> None:
        """Release the scratch buffer of a step that is finished."""

    def run(
        self,
        stage: int,
        scratch: Any,
        inputs: Sequence[Tensor | None],
        outputs: Sequence[Tensor | None],
    ) -> None:
        """Run one stage.

        An input of None is zero, and an output of None is discarded. Outputs must be contiguous.
        """


class KernelSet(abc.ABC):
    """A graph's kernels on one device: one for each vector width that has been worth building.

    Each target subclasses it. A kernel comes from memory, from the disk cache, or from a new build.
    """

    def __init__(self, graph: Graph, device: torch.device, max_segment_nodes: int) -> None:
        self.graph, self.device, self.build_plan = (
            graph,
            device,
            BuildPlan(graph, max_segment_nodes),
        )
        self._loaded: dict[int, Any] = {}
        self._lost_seconds: dict[int, float] = {}  # by running without each width
        self._metadata: KernelMetadata = {}  # of the last kernel that was loaded
        self.has_failed = False

    @abc.abstractmethod
    def scan(
        self, kernel: Any, carry: Sequence[Tensor], inputs: Sequence[Tensor], scan_range: ScanRange
    ) -> FlatResults:
        """Run a one-stage kernel on this device's tensors. Return the last carry and outputs.

        `carry` leads with the batch. `inputs` lead with `(length, *batch)`, unless shared.
        """

    @abc.abstractmethod
    def stages(
        self, kernel: Any, batch: tuple[int, ...], ports: Sequence[Sequence[Slot]]
    ) -> StageLauncher:
        """Make a launcher for a kernel. `ports` are each stage's inputs, then its outputs."""

    @abc.abstractmethod
    def seconds(self, filters: int, lanes: int | None = None) -> float:
        """Estimate the time of one step, at the given vector width or else at the best one."""

    def lanes(self, filters: int) -> int:
        """Return the best vector width: the number of filters that a thread takes at a time."""
        return 1

    @abc.abstractmethod
    def _target_key(self) -> object:
        """Return what the code depends on, apart from the graph and the library's version."""

    @abc.abstractmethod
    def _compile(
        self, schedule: ProgramSchedule, lanes: int, on_progress: Callable[[float], None]
    ) -> tuple[KernelMetadata, bytes]:
        """Generate the code for a schedule at one vector width."""

    @abc.abstractmethod
    def _compile_seconds(self) -> float:
        """Estimate the time of `_compile`."""

    @abc.abstractmethod
    def _load(self, metadata: KernelMetadata, code: bytes) -> Any:
        """Load code into the process or onto the device, and return the kernel."""

    @property
    def is_built(self) -> bool:
        return bool(self._loaded)

    @property
    def operations(self) -> float:
        """Roughly how many vector instructions a step takes."""
        return self._metadata.get("operations") or self.build_plan.operations()

    def price(self, filters: int, budget: float) -> float:
        """Estimate the seconds until a kernel can run, which is 0 if one is cached.

        If a rough estimate is within `budget`, this lowers the graph to get a better one.
        """
        if self._is_cached(filters):
            return 0.0
        if (rough := self.build_plan.rough_seconds) > budget:
            return rough
        self.check(filters)
        return self._compile_seconds()

    def check(self, filters: int) -> None:
        """Raise `LoweringError` if the graph has no scalar form."""
        if not self._is_cached(filters) and self.build_plan.lowering_seconds:
            with exclusively(), Progress():
                self.build_plan.schedule()

    def get(self, filters: int, steps: int) -> Any:
        """Return the kernel for a job, which is loaded or built if need be.

        A loaded kernel of another width is used until the time lost that way would pay for a build.
        """
        best = self.lanes(filters)
        if kernel := self._loaded.get(best):
            return kernel
        with exclusively():
            if (
                best not in self._loaded
                and self._loaded
                and not self._should_build_best_width(filters, steps)
            ):
                return self._loaded[min(self._loaded, key=lambda n: self.seconds(filters, n))]
            if best not in self._loaded:
                self._loaded[best] = self._load(*self.code(best))
            return self._loaded[best]

    def code(self, lanes: int) -> tuple[KernelMetadata, bytes]:
        """Return the code for a width, from the disk cache or newly built. It is not loaded."""
        if (entry := disk_cache.read(self._cache_key(lanes))) is None:
            disk_cache.write(self._cache_key(lanes), entry := self._build(lanes))
        header, _, code = entry.partition(b"\n")
        self._metadata = json.loads(header)
        return self._metadata, code

    def _is_cached(self, filters: int) -> bool:
        """Return whether a kernel is in memory or on disk, and read its metadata if so."""
        if not self._metadata and self.build_plan.lowering_seconds:
            entry = disk_cache.read(self._cache_key(self.lanes(filters)))
            self._metadata = {} if entry is None else json.loads(entry.partition(b"\n")[0])
        return bool(self._metadata)

    def _should_build_best_width(self, filters: int, steps: int) -> bool:
        """Decide whether to get the best width for a job, when another width is loaded.

        Each call adds the time that this job would lose to a running total.
        """
        best = self.lanes(filters)
        if best not in self._lost_seconds and disk_cache.read(self._cache_key(best)) is not None:
            return True
        loss = min([self.seconds(filters, n) for n in self._loaded]) - self.seconds(filters)
        self._lost_seconds[best] = self._lost_seconds.get(best, 0.0) + steps * loss
        return self._lost_seconds[best] >= self._metadata["build_seconds"]

    def _cache_key(self, lanes: int) -> str:
        """Return the key in the disk cache. A kernel is rebuilt whenever this key changes."""
        target = hashlib.sha256(repr((self._target_key(), compiler.version())).encode()).hexdigest()
        return f"{self.graph.digest[:40]}-{lanes}-{target[:24]}"

    def _build(self, lanes: int) -> bytes:
        """Compile a kernel, and return its cache entry: a line of JSON metadata, then the code."""
        start = time.perf_counter()
        with exclusively(), Progress() as progress:

            def on_progress(share: float) -> None:
                progress.done += share

            metadata, code = self._compile(self.build_plan.schedule(), lanes, on_progress)
        metadata |= {
            "operations": self.build_plan.operations(),
            "build_seconds": self._compile_seconds(),
        }
        self.build_plan.release()
        metadata["build_seconds"] += self.build_plan.lowering_seconds
        logger.info("compiled a kernel in %.1f s", time.perf_counter() - start)
        return json.dumps(metadata).encode() + b"\n" + code
