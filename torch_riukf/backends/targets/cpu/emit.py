"""Emits the LLVM IR of a CPU kernel: the loops over filters and time, and the segments.

A kernel has the entry point `setup`, which fills the shared buffer, and `stage0`, `stage1`… for its
stages, which any number of threads may run at once. Each takes `int64 *call`: the words named
below, and then three for each port that it moves. They are the port's address, and its strides in
bytes over time (or over sigma points) and over the batch.

The segments are in modules of their own, so that they can be compiled in parallel. They are called
through a table of addresses, so no module needs a symbol of another.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torch_riukf.backends.program.memory import MemoryLayout
from torch_riukf.backends.program.scalars import Scalar
from torch_riukf.backends.program.schedule import CodeSegment, ProgramSchedule, all_segments
from torch_riukf.backends.targets.cpu import transpose
from torch_riukf.backends.targets.cpu.single_filter import SingleFilterEmitter
from torch_riukf.backends.targets.ir_builder import (
    FunctionBuilder,
    ModuleBuilder,
    ProcessorFeatures,
)
from torch_riukf.backends.targets.segments import SegmentEmitter, ports_of
from torch_riukf.backends.trace.graph import Port

STEPS, FILTERS, NEXT_FILTER, SCRATCH, SHARED, SEGMENTS, STOP, HEADER = range(8)
MAX_SEGMENT_NODES = 1500  # nodes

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


class _PortArguments(NamedTuple):
    """A port, and the registers that hold the address and the strides of its tensor."""

    port: Port
    node: Scalar
    address: str
    time_stride: str
    batch_stride: str


class CpuEmitter:
    """Emits the modules of one kernel.

    A kernel with one stage has a scratch buffer for each thread. One with several stages has one
    for each block of filters, which keeps values for the next stage.
    """

    def __init__(self, schedule: ProgramSchedule, lanes: int, processor: ProcessorFeatures) -> None:
        self.schedule, self.lanes, self.processor = schedule, lanes, processor
        memory = MemoryLayout(schedule)
        self.segment_emitter = (SegmentEmitter if lanes > 1 else SingleFilterEmitter)(
            schedule, memory
        )
        self.scratch_bytes = -(-memory.scratch_size * lanes // 128) * 128
        self.shared_bytes = memory.shared_size
        self.segments = [(segment, 1) for segment in all_segments(schedule.setup)]
        self.segments += [(s, lanes) for stage in schedule.stages for s in all_segments(stage)]
        self._numbers = {id(segment): number for number, (segment, _) in enumerate(self.segments)}

    def modules(self) -> Iterator[tuple[str, float]]:
        """Yield the IR of each module, and the share of the kernel's nodes that it holds."""
        sizes = [sum(len(block.nodes) + 4 for block in s.blocks) for s, _ in self.segments]
        yield self._entries(), MAX_SEGMENT_NODES / (MAX_SEGMENT_NODES + sum(sizes))
        module, size = ModuleBuilder(self.processor), 0
        for number, (segment, lanes) in enumerate(self.segments):
            f = FunctionBuilder(module, f"segment{number}", lanes, exported=True)
            self.segment_emitter.segment(f, segment)
            f.finish()
            size += sizes[number]
            if size >= MAX_SEGMENT_NODES or number == len(sizes) - 1:
                yield module.text(), size / (MAX_SEGMENT_NODES + sum(sizes))
                module, size = ModuleBuilder(self.processor), 0

    def _entries(self) -> str:
        """Return the IR of the module that holds the entry points."""
        module, stages = ModuleBuilder(self.processor), len(self.schedule.stages)
        entries = [("setup", self._setup(module), 0)]
        thread_bytes = self.scratch_bytes if stages == 1 else 0
        entries += [(f"stage{k}", self._stage(module, k), thread_bytes) for k in range(stages)]
        for name, work, size in entries:
            text = _ENTRY.format(name=name, work=work, size=size, scratch=SCRATCH, shared=SHARED)
            module.definitions[name] = text
        return module.text()

    def _setup(self, module: ModuleBuilder) -> str:
        """Emit the function that fills the shared buffer, and return its name."""
        f = FunctionBuilder(module, "setup.work", 1, ", ptr %call")
        for argument in self._port_arguments(f, 0, shared=True)[1]:
            size = argument.port.size * argument.node.dtype.itemsize
            transpose.copy(
                f, argument.address, self.segment_emitter.address_of(f, argument.node), size
            )
        self._emit_calls(f, self.schedule.setup, _load_word(f, SEGMENTS, "ptr"))
        return f.finish()

    def _stage(self, module: ModuleBuilder, stage: int) -> str:
        """Emit the function in which a thread claims blocks of filters, and return its name."""
        step = FunctionBuilder(module, f"step{stage}", self.lanes, ", ptr %table")
        self._emit_calls(step, self.schedule.stages[stage], "%table")
        block = FunctionBuilder(module, f"block{stage}", self.lanes, ", ptr %call, i64 %first")
        self._block(block, stage, step.finish())

        f = FunctionBuilder(module, f"stage{stage}.work", self.lanes, ", ptr %call")
        filters, counter = _load_word(f, FILTERS), f.offset("%call", 8 * NEXT_FILTER)
        f.emit("br label %claim")
        f.start_block("claim")
        first = f.value(f"atomicrmw add ptr {counter}, i64 {self.lanes} monotonic")
        f.continue_if(f.value(f"icmp slt i64 {first}, {filters}"), "done")
        f.continue_if(_is_not_stopped(f), "done")
        filter_bytes = self.scratch_bytes // self.lanes if len(self.schedule.stages) > 1 else 0
        scratch = f.offset("%scratch", f.value(f"mul i64 {first}, {filter_bytes}"))
        f.emit(f"call void {block.finish()}(ptr {scratch}, ptr %shared, ptr %call, i64 {first})")
        f.emit("br label %claim")
        f.start_block("done")
        return f.finish()

    def _block(self, f: FunctionBuilder, stage: int, step: str) -> None:
        """Emit the time loop for the filters from `%first` on, one in each lane."""
        carry, inputs, next_carry, outputs = self._port_arguments(f, stage, shared=False)
        steps, table = _load_word(f, STEPS), _load_word(f, SEGMENTS, "ptr")
        last_lane = f.value(f"sub i64 {f.value(f'sub i64 {_load_word(f, FILTERS)}, %first')}, 1")

        def row_address(argument: _PortArguments, time: str) -> str:
            time_offset = f.value(f"mul i64 {time}, {argument.time_stride}")
            batch_offset = f.value(f"mul i64 %first, {argument.batch_stride}")
            # Not `inbounds`: a prefetch may look past the last step.
            distance = f.value(f"add i64 {time_offset}, {batch_offset}")
            return f.value(f"getelementptr i8, ptr {argument.address}, i64 {distance}")

        def move(argument: _PortArguments, time: str, is_load: bool) -> None:
            port, dtype = argument.port, argument.node.dtype
            size, first = (
                port.size // port.points,
                self.segment_emitter.address_of(f, argument.node),
            )
            with f.loop(port.points) as point:
                vectors = f.offset(
                    first, f.value(f"mul i64 {point}, {size * dtype.itemsize * f.lanes}")
                )
                address = row_address(argument, f.value(f"add i64 {time}, {point}"))
                stride = argument.batch_stride
                transpose.move(f, vectors, address, stride, last_lane, size, dtype, is_load)

        for argument in carry:
            move(argument, "0", is_load=True)
        with f.only_if("true") as stopped:
            with f.loop(steps) as time:
                f.continue_if(_is_not_stopped(f), stopped)
                for argument in inputs:
                    varies = f.value(f"icmp ne i64 {argument.time_stride}, 0")
                    with f.only_if(f.value(f"or i1 {varies}, {f.value(f'icmp eq i64 {time}, 0')}")):
                        move(argument, time, is_load=True)
                        if carry:
                            _prefetch(
                                f, argument, row_address(argument, f.value(f"add i64 {time}, 1")), 0
                            )
                for argument in outputs if carry else ():
                    _prefetch(f, argument, row_address(argument, time), 1)
                f.call(step, f", ptr {table}")
                for argument in outputs:
                    move(argument, time, is_load=False)
                for old, new in zip(carry, next_carry, strict=True):
                    source, target = (
                        self.segment_emitter.address_of(f, c.node) for c in (new, old)
                    )
                    size = new.port.size * new.node.dtype.itemsize * f.lanes
                    transpose.copy(f, source, target, size)
            for argument in next_carry:
                move(argument, "0", is_load=False)

    def _port_arguments(
        self, f: FunctionBuilder, stage: int, shared: bool
    ) -> list[list[_PortArguments]]:
        """Load the arguments of an entry point's carry, inputs, next carry and outputs."""
        groups, position = [], HEADER
        for ports in ports_of(self.schedule, stage, shared):
            arguments = []
            for port, node in ports:
                words = (
                    _load_word(f, position, "ptr"),
                    _load_word(f, position + 1),
                    _load_word(f, position + 2),
                )
                arguments.append(_PortArguments(port, node, *words))
                position += 3
            groups.append(arguments)
        return groups

    def _emit_calls(self, f: FunctionBuilder, work: list, table: str) -> None:
        """Emit the calls of the segments of `work`, through the table of their addresses."""

        def callee(segment: CodeSegment) -> str:
            return f.value(f"load ptr, ptr {f.offset(table, 8 * self._numbers[id(segment)])}")

        self.segment_emitter.emit_calls(f, work, callee)


def _load_word(f: FunctionBuilder, position: int, kind: str = "i64") -> str:
    return f.value(f"load {kind}, ptr {f.offset('%call', 8 * position)}")


def _is_not_stopped(f: FunctionBuilder) -> str:
    """Emit a test of the `STOP` word, which Python sets on Ctrl-C."""
    stop = f.value(f"load atomic i64, ptr {f.offset('%call', 8 * STOP)} monotonic, align 8")
    return f.value(f"icmp eq i64 {stop}, 0")


def _prefetch(f: FunctionBuilder, argument: _PortArguments, rows: str, to_write: int) -> None:
    """Emit prefetches of a port's rows.

    Successive steps of a batch lie too far apart for the processor to prefetch them by itself.
    """
    if f.lanes <= 2:
        return
    f.module.definitions["prefetch"] = "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"
    with f.loop(1 + argument.port.size * argument.node.dtype.itemsize * f.lanes // 64) as line:
        address = f.value(f"getelementptr [64 x i8], ptr {rows}, i64 {line}")
        f.emit(f"call void @llvm.prefetch.p0(ptr {address}, i32 {to_write}, i32 2, i32 1)")
