"""What every target offers for a graph: code that is found in memory or on disk, or else built."""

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
from torch_riukf.backends.program.schedule import Schedule
from torch_riukf.backends.targets import compiler, store
from torch_riukf.backends.targets.blueprint import Blueprint
from torch_riukf.backends.targets.progress import Progress
from torch_riukf.backends.trace.graph import Graph, Slot
from torch_riukf.backends.trace.tracing import exclusively

Facts = dict[str, Any]
"""What a launch must know of the code, such as the sizes of its working memory."""

logger = logging.getLogger("torch_riukf")


class Extent(NamedTuple):
    """How far a run goes. A `reverse` run takes its steps from the last to the first."""

    length: int
    batch: tuple[int, ...]
    reverse: bool = False


class Stages(Protocol):
    """A kernel of several stages on one batch shape. A step's values wait in its scratch area."""

    def begin(self) -> Any:
        """A scratch area for one step."""

    def end(self, scratch: Any) -> None:
        """Take back the area of a step that is finished."""

    def run(
        self,
        stage: int,
        scratch: Any,
        inputs: Sequence[Tensor | None],
        outputs: Sequence[Tensor | None],
    ) -> None:
        """An input of None is zero, and an output of None is not wanted. Outputs are contiguous."""


class Kernels(abc.ABC):
    """A graph's kernels on one device: one for each vector width that has been worth building."""

    def __init__(self, graph: Graph, device: torch.device, segment: int) -> None:
        self.graph, self.device, self.blueprint = graph, device, Blueprint(graph, segment)
        self._loaded: dict[int, Any] = {}
        self._waste: dict[int, float] = {}  # seconds lost so far for want of each width
        self._facts: Facts = {}  # of the last kernel that was loaded
        self.has_failed = False

    @abc.abstractmethod
    def scan(
        self, kernel: Any, carry: Sequence[Tensor], inputs: Sequence[Tensor], extent: Extent
    ) -> FlatResults:
        """Run a kernel of one stage on tensors of this device: the last carry, and the outputs.

        `carry` leads with the batch. `inputs` lead with `(length, *batch)`, unless shared.
        """

    @abc.abstractmethod
    def stages(
        self, kernel: Any, batch: tuple[int, ...], ports: Sequence[Sequence[Slot]]
    ) -> Stages:
        """`ports` are each stage's inputs, followed by its outputs."""

    @abc.abstractmethod
    def seconds(self, filters: int, lanes: int | None = None) -> float:
        """An estimate of one step's time."""

    def lanes(self, filters: int) -> int:
        """The best number of filters for one thread to work on at a time."""
        return 1

    @abc.abstractmethod
    def _setting(self) -> object:
        """All but the graph and the library that the code depends on."""

    @abc.abstractmethod
    def _compile(
        self, plan: Schedule, lanes: int, advance: Callable[[float], None]
    ) -> tuple[Facts, bytes]: ...

    @abc.abstractmethod
    def _compile_seconds(self) -> float: ...

    @abc.abstractmethod
    def _load(self, facts: Facts, code: bytes) -> Any: ...

    @property
    def is_built(self) -> bool:
        return bool(self._loaded)

    @property
    def operations(self) -> float:
        return self._facts.get("operations") or self.blueprint.operations()

    def price(self, filters: int, budget: float) -> float:
        """The seconds until a kernel can run. Within `budget`, it pays for a better estimate."""
        if self._is_at_hand(filters):
            return 0.0
        if (rough := self.blueprint.rough_seconds) > budget:
            return rough
        self.check(filters)
        return self._compile_seconds()

    def check(self, filters: int) -> None:
        """Raise `LoweringError` if the graph has no scalar form."""
        if self.blueprint.lowering_seconds and not self._is_at_hand(filters):
            with exclusively(), Progress():
                self.blueprint.schedule()

    def get(self, filters: int, steps: int) -> Any:
        """The kernel for a job. Another width serves until it has lost the price of a build."""
        best = self.lanes(filters)
        if kernel := self._loaded.get(best):
            return kernel
        with exclusively():
            if best not in self._loaded and self._loaded and not self._is_worth(filters, steps):
                return self._loaded[min(self._loaded, key=lambda n: self.seconds(filters, n))]
            if best not in self._loaded:
                self._loaded[best] = self._load(*self.code(best))
            return self._loaded[best]

    def code(self, lanes: int) -> tuple[Facts, bytes]:
        """The code for a width, from the disk cache or newly built. It is not loaded."""
        if (entry := store.read(self._key(lanes))) is None:
            store.write(self._key(lanes), entry := self._build(lanes))
        header, _, code = entry.partition(b"\n")
        self._facts = json.loads(header)
        return self._facts, code

    def _is_at_hand(self, filters: int) -> bool:
        if not self._facts and self.blueprint.lowering_seconds:
            entry = store.read(self._key(self.lanes(filters)))
            self._facts = {} if entry is None else json.loads(entry.partition(b"\n")[0])
        return bool(self._facts)

    def _is_worth(self, filters: int, steps: int) -> bool:
        """Whether to get the best width for a job, when another is loaded."""
        best = self.lanes(filters)
        if best not in self._waste and store.read(self._key(best)) is not None:
            return True
        loss = min([self.seconds(filters, n) for n in self._loaded]) - self.seconds(filters)
        self._waste[best] = self._waste.get(best, 0.0) + steps * loss
        return self._waste[best] >= self._facts["price"]

    def _key(self, lanes: int) -> str:
        setting = hashlib.sha256(repr((self._setting(), compiler.version())).encode()).hexdigest()
        return f"{self.graph.digest[:40]}-{lanes}-{setting[:24]}"

    def _build(self, lanes: int) -> bytes:
        began = time.perf_counter()
        with exclusively(), Progress() as progress:

            def advance(share: float) -> None:
                progress.done += share

            facts, code = self._compile(self.blueprint.schedule(), lanes, advance)
        facts |= {"operations": self.blueprint.operations(), "price": self._compile_seconds()}
        self.blueprint.release()
        facts["price"] += self.blueprint.lowering_seconds
        logger.info("compiled a kernel in %.1f s", time.perf_counter() - began)
        return json.dumps(facts).encode() + b"\n" + code
