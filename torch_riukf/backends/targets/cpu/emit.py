"""LLVM IR for a whole run: blocks of filters, the time loop, and the calls of the segments.

A kernel has the entry `setup`, which fills the shared area, and an entry `stage0`, `stage1`… for
each stage, in which any number of threads may be at once. Each takes `int64 *call`: the words
named below, and then three for each port that it moves. They are the port's address, and its
strides in bytes over time (or over sigma points) and over the batch.

The segments lie in modules of their own, so that they can be compiled side by side. They are
called through a table of addresses, so no module needs a symbol of another.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torch_riukf.backends.program.memory import Memory
from torch_riukf.backends.program.scalars import Scalar
from torch_riukf.backends.program.schedule import Schedule, Segment, segments_in
from torch_riukf.backends.targets.cpu import transpose
from torch_riukf.backends.targets.cpu.single import SingleWriter
from torch_riukf.backends.targets.llvm import Function, Module, Processor
from torch_riukf.backends.targets.segments import Writer, ports_of
from torch_riukf.backends.trace.graph import Port

STEPS, FILTERS, NEXT_FILTER, SCRATCH, SHARED, SEGMENTS, STOP, HEADER = range(8)
SEGMENT = 1500  # nodes

_ENTRY = """
define void @{name}(ptr %call) {{
  %field = getelementptr i64, ptr %call, i64 {scratch}
  %address = atomicrmw add ptr %field, i64 {size} monotonic
  %scratch = inttoptr i64 %address to ptr
  %place = getelementptr i64, ptr %call, i64 {shared}
  %shared = load ptr, ptr %place
  call void {work}(ptr %scratch, ptr %shared, ptr %call)
  ret void
}}"""


class _Channel(NamedTuple):
    """A port, and the registers that say where its tensor is."""

    port: Port
    node: Scalar
    address: str
    time_stride: str
    batch_stride: str


class Emitter:
    """The modules of one kernel.

    A kernel with one stage has a scratch area for each thread. One with several stages has one
    for each block of filters, where values wait for the next stage.
    """

    def __init__(self, plan: Schedule, lanes: int, processor: Processor) -> None:
        self.plan, self.lanes, self.processor = plan, lanes, processor
        memory = Memory(plan)
        self.writer = (Writer if lanes > 1 else SingleWriter)(plan, memory)
        self.scratch_bytes = -(-memory.scratch_size * lanes // 128) * 128
        self.shared_bytes = memory.shared_size
        self.segments = [(segment, 1) for segment in segments_in(plan.setup)]
        self.segments += [(s, lanes) for stage in plan.stages for s in segments_in(stage)]
        self._numbers = {id(segment): number for number, (segment, _) in enumerate(self.segments)}

    def modules(self) -> Iterator[tuple[str, float]]:
        """The text of each module, and the share of the kernel's nodes that it holds."""
        sizes = [sum(len(block.nodes) + 4 for block in s.blocks) for s, _ in self.segments]
        yield self._entries(), SEGMENT / (SEGMENT + sum(sizes))
        module, size = Module(self.processor), 0
        for number, (segment, lanes) in enumerate(self.segments):
            f = Function(module, f"segment{number}", lanes, exported=True)
            self.writer.segment(f, segment)
            f.finish()
            size += sizes[number]
            if size >= SEGMENT or number == len(sizes) - 1:
                yield module.text(), size / (SEGMENT + sum(sizes))
                module, size = Module(self.processor), 0

    def _entries(self) -> str:
        module, stages = Module(self.processor), len(self.plan.stages)
        entries = [("setup", self._setup(module), 0)]
        own = self.scratch_bytes if stages == 1 else 0
        entries += [(f"stage{k}", self._stage(module, k), own) for k in range(stages)]
        for name, work, size in entries:
            text = _ENTRY.format(name=name, work=work, size=size, scratch=SCRATCH, shared=SHARED)
            module.pieces[name] = text
        return module.text()

    def _setup(self, module: Module) -> str:
        f = Function(module, "setup.work", 1, ", ptr %call")
        for channel in self._channels(f, 0, shared=True)[1]:
            size = channel.port.size * channel.node.dtype.itemsize
            transpose.copy(f, channel.address, self.writer.slot(f, channel.node), size)
        self._drive(f, self.plan.setup, _word(f, SEGMENTS, "ptr"))
        return f.finish()

    def _stage(self, module: Module, stage: int) -> str:
        step = Function(module, f"step{stage}", self.lanes, ", ptr %table")
        self._drive(step, self.plan.stages[stage], "%table")
        block = Function(module, f"block{stage}", self.lanes, ", ptr %call, i64 %first")
        self._block(block, stage, step.finish())

        f = Function(module, f"stage{stage}.work", self.lanes, ", ptr %call")
        filters, counter = _word(f, FILTERS), f.offset("%call", 8 * NEXT_FILTER)
        f.do("br label %claim")
        f.start("claim")
        first = f.value(f"atomicrmw add ptr {counter}, i64 {self.lanes} monotonic")
        f.go_on_if(f.value(f"icmp slt i64 {first}, {filters}"), "done")
        f.go_on_if(_may_go_on(f), "done")
        each = self.scratch_bytes // self.lanes if len(self.plan.stages) > 1 else 0
        scratch = f.offset("%scratch", f.value(f"mul i64 {first}, {each}"))
        f.do(f"call void {block.finish()}(ptr {scratch}, ptr %shared, ptr %call, i64 {first})")
        f.do("br label %claim")
        f.start("done")
        return f.finish()

    def _block(self, f: Function, stage: int, step: str) -> None:
        """All steps for the filters from `%first` on, one in each lane."""
        carry, inputs, next_carry, outputs = self._channels(f, stage, shared=False)
        steps, table = _word(f, STEPS), _word(f, SEGMENTS, "ptr")
        last_lane = f.value(f"sub i64 {f.value(f'sub i64 {_word(f, FILTERS)}, %first')}, 1")

        def rows(channel: _Channel, time: str) -> str:
            along = f.value(f"mul i64 {time}, {channel.time_stride}")
            across = f.value(f"mul i64 %first, {channel.batch_stride}")
            # Not `inbounds`: a prefetch may look past the last step.
            distance = f.value(f"add i64 {along}, {across}")
            return f.value(f"getelementptr i8, ptr {channel.address}, i64 {distance}")

        def move(channel: _Channel, time: str, inward: bool) -> None:
            port, dtype = channel.port, channel.node.dtype
            size, first = port.size // port.points, self.writer.slot(f, channel.node)
            with f.loop(port.points) as point:
                vectors = f.offset(
                    first, f.value(f"mul i64 {point}, {size * dtype.itemsize * f.lanes}")
                )
                where = rows(channel, f.value(f"add i64 {time}, {point}"))
                stride = channel.batch_stride
                transpose.move(f, vectors, where, stride, last_lane, size, dtype, inward)

        for channel in carry:
            move(channel, "0", inward=True)
        with f.only_if("true") as stopped:
            with f.loop(steps) as time:
                f.go_on_if(_may_go_on(f), stopped)
                for channel in inputs:
                    moves = f.value(f"icmp ne i64 {channel.time_stride}, 0")
                    with f.only_if(f.value(f"or i1 {moves}, {f.value(f'icmp eq i64 {time}, 0')}")):
                        move(channel, time, inward=True)
                        if carry:
                            _prefetch(f, channel, rows(channel, f.value(f"add i64 {time}, 1")), 0)
                for channel in outputs if carry else ():
                    _prefetch(f, channel, rows(channel, time), 1)
                f.call(step, f", ptr {table}")
                for channel in outputs:
                    move(channel, time, inward=False)
                for old, new in zip(carry, next_carry, strict=True):
                    source, target = (self.writer.slot(f, c.node) for c in (new, old))
                    size = new.port.size * new.node.dtype.itemsize * f.lanes
                    transpose.copy(f, source, target, size)
            for channel in next_carry:
                move(channel, "0", inward=False)

    def _channels(self, f: Function, stage: int, shared: bool) -> list[list[_Channel]]:
        """The carry, inputs, next carry and outputs that one entry moves."""
        groups, position = [], HEADER
        for ports in ports_of(self.plan, stage, shared):
            channels = []
            for port, node in ports:
                words = _word(f, position, "ptr"), _word(f, position + 1), _word(f, position + 2)
                channels.append(_Channel(port, node, *words))
                position += 3
            groups.append(channels)
        return groups

    def _drive(self, f: Function, work: list, table: str) -> None:
        def callee(segment: Segment) -> str:
            return f.value(f"load ptr, ptr {f.offset(table, 8 * self._numbers[id(segment)])}")

        self.writer.drive(f, work, callee)


def _word(f: Function, position: int, kind: str = "i64") -> str:
    return f.value(f"load {kind}, ptr {f.offset('%call', 8 * position)}")


def _may_go_on(f: Function) -> str:
    stop = f.value(f"load atomic i64, ptr {f.offset('%call', 8 * STOP)} monotonic, align 8")
    return f.value(f"icmp eq i64 {stop}, 0")


def _prefetch(f: Function, channel: _Channel, rows: str, to_write: int) -> None:
    """Successive steps of a batch lie too far apart for the processor to see them coming."""
    if f.lanes <= 2:
        return
    f.module.pieces["prefetch"] = "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"
    with f.loop(1 + channel.port.size * channel.node.dtype.itemsize * f.lanes // 64) as line:
        address = f.value(f"getelementptr [64 x i8], ptr {rows}, i64 {line}")
        f.do(f"call void @llvm.prefetch.p0(ptr {address}, i32 {to_write}, i32 2, i32 1)")
