"""Emits the LLVM IR of a GPU kernel, in which each thread takes one filter through all steps.

The scratch buffer is cut into one part for each warp. There the warp's 32 copies of a value lie
side by side, so that neighbouring threads read neighbouring addresses. No thread touches a byte of
another's, and so no thread ever waits.

A module has the entry point `setup`, which one thread runs to complete the shared buffer, and
`stage0`, `stage1`… for its stages. Each takes one array of 64-bit words by value: those named
below, and then three for each port that it moves. They are the port's address, and its strides in
bytes over time (or over sigma points) and over the batch.
"""

import torch

from torch_riukf._core.errors import LoweringError
from torch_riukf.backends.program.memory import MemoryLayout
from torch_riukf.backends.program.scalars import Scalar
from torch_riukf.backends.program.schedule import CodeSegment, ProgramSchedule, WorkList
from torch_riukf.backends.targets.ir_builder import (
    ELEMENT_TYPES,
    FunctionBuilder,
    ModuleBuilder,
    ProcessorFeatures,
)
from torch_riukf.backends.targets.segments import SegmentEmitter, ports_of
from torch_riukf.backends.trace.graph import Graph, Port

STEPS, FILTERS, SCRATCH, SHARED, HEADER = range(5)
WARP = 32
MAX_SEGMENT_NODES = 400  # nodes; longer segments run out of registers

_GLOBAL_MEMORY = 1  # LLVM's number for that address space
_MAX_PORTS = (4096 // 8 - HEADER) // 3  # a launch takes 4 KB of arguments


def fits_in_launch(graph: Graph) -> bool:
    """Return whether the arguments of one launch can hold all the ports of the graph."""
    ports = (*graph.carry, *graph.inputs, *graph.next_carry, *graph.outputs)
    return sum(not port.shared for port in ports) <= _MAX_PORTS


class _DeviceFunction(FunctionBuilder):
    """A function for one filter, whose `%scratch` is its warp's part of the scratch buffer."""

    def __init__(self, module: ModuleBuilder, name: str, width: int, parameters: str = "") -> None:
        super().__init__(module, name, 1, parameters)
        self.width = width
        self._emit_prologue()

    def scratch(self, dtype: torch.dtype) -> str:
        return f"%scratch{dtype.itemsize}"

    def new_function(self, name: str, parameters: str) -> "_DeviceFunction":
        return _DeviceFunction(self.module, name, self.width, parameters)

    def register(self, name: str) -> str:
        """Read one of the thread's special registers, as an i64."""
        reader = f"@llvm.nvvm.read.ptx.sreg.{name}"
        self.module.definitions[reader] = f"declare i32 {reader}()"
        return self.value(f"zext i32 {self.value(f'call i32 {reader}()')} to i64")

    def _emit_prologue(self) -> None:
        """Emit this thread's base pointers into the scratch buffer, one for each element size."""
        lane = self.value(f"and i64 {self.register('tid.x')}, {WARP - 1}")
        for size in (1, 4, 8):
            address = f"i{8 * size}, {self.ptr} %scratch, i64 {lane}"
            self.emit(f"%scratch{size} = getelementptr inbounds {address}")


class _EntryFunction(_DeviceFunction):
    """A function that the driver launches. A thread beyond the last filter returns at once."""

    def __init__(self, module: ModuleBuilder, name: str, words: int, scratch_bytes: int) -> None:
        self._words, self._scratch_bytes = words, scratch_bytes
        super().__init__(module, name, WARP)

    def word(self, position: int) -> str:
        """Load one word of the launch's arguments."""
        address = self.value(f"getelementptr inbounds i64, ptr %call, i64 {position}")
        return self.value(f"load i64, ptr {address}, align 8")

    def address(self, position: int) -> str:
        return self.value(f"inttoptr i64 {self.word(position)} to {self.ptr}")

    def _emit_prologue(self) -> None:
        """Emit the kernel's signature, the index of this thread's filter, and its buffers."""
        call = f"ptr byval([{self._words} x i64]) align 8 %call"
        self.lines[0] = f"define ptx_kernel void {self.name}({call}) #0 {{"
        first = self.value(f"mul i64 {self.register('ctaid.x')}, {self.register('ntid.x')}")
        self.filter = self.value(f"add i64 {first}, {self.register('tid.x')}")
        with self.only_if(self.value(f"icmp sge i64 {self.filter}, {self.word(FILTERS)}")):
            self.emit("ret void")
            self.start_block(self.fresh_name("never"))
        warp = self.value(f"and i64 {self.filter}, {-WARP}")
        warp_offset = self.value(f"mul i64 {warp}, {self._scratch_bytes}")
        self.emit(
            f"%scratch = getelementptr i8, {self.ptr} {self.address(SCRATCH)}, i64 {warp_offset}"
        )
        self.emit(f"%shared = inttoptr i64 {self.word(SHARED)} to {self.ptr}")
        super()._emit_prologue()


class CudaEmitter:
    """Emits one kernel's module. `scratch_bytes` is for each filter, `shared_bytes` for all."""

    def __init__(self, schedule: ProgramSchedule) -> None:
        if not fits_in_launch(schedule.lowered.graph):
            raise LoweringError(f"a kernel for a GPU moves at most {_MAX_PORTS} tensors")
        self.schedule, self.module = schedule, ModuleBuilder(ProcessorFeatures(), _GLOBAL_MEMORY)
        self.segment_emitter = SegmentEmitter(schedule, memory := MemoryLayout(schedule))
        self.scratch_bytes, self.shared_bytes = -(-memory.scratch_size // 8) * 8, memory.shared_size
        # The launcher copies the shared inputs to these offsets itself, with all of the device.
        self.shared_inputs = [memory.address(node) for _, node in ports_of(schedule, 0, True)[1]]

    def text(self) -> str:
        """Emit all the entry points, and return the IR of the module."""
        setup = _EntryFunction(self.module, "setup", HEADER, 0)
        setup.call(self._segment_caller("set_up", self.schedule.setup, 1))
        setup.finish()
        for stage in range(len(self.schedule.stages)):
            self._stage(stage)
        return self.module.text()

    def _segment_caller(self, name: str, work: WorkList, width: int) -> str:
        """Emit the segments of `work` and a function that calls them, and return its name."""

        def callee(segment: CodeSegment) -> str:
            f = _DeviceFunction(self.module, f"segment{len(self.module.definitions)}", width)
            self.segment_emitter.segment(f, segment)
            return f.finish()

        caller = _DeviceFunction(self.module, name, width)
        self.segment_emitter.emit_calls(caller, work, callee)
        return caller.finish()

    def _stage(self, stage: int) -> None:
        """Emit the entry point of a stage, with its time loop."""
        step = self._segment_caller(f"step{stage}", self.schedule.stages[stage], WARP)
        carry, inputs, next_carry, outputs = groups = ports_of(self.schedule, stage, False)
        first_words = [HEADER + 3 * sum(map(len, groups[:k])) for k in range(5)]
        f = _EntryFunction(self.module, f"stage{stage}", first_words[-1], self.scratch_bytes)

        for k, port in enumerate(carry):
            self._move(f, *port, first_words[0] + 3 * k, "0", is_load=True)
        with f.loop(f.word(STEPS)) as time:
            for k, port in enumerate(inputs):
                self._move(f, *port, first_words[1] + 3 * k, time, is_load=True)
            f.call(step)
            for k, port in enumerate(outputs):
                self._move(f, *port, first_words[3] + 3 * k, time, is_load=False)
            for (_, old), (_, new) in zip(carry, next_carry, strict=True):
                self.segment_emitter.copy(f, new, old)
        for k, port in enumerate(next_carry):
            self._move(f, *port, first_words[2] + 3 * k, "0", is_load=False)
        f.finish()

    def _move(
        self, f: _EntryFunction, port: Port, node: Scalar, word: int, time: str, is_load: bool
    ) -> None:
        """Emit a copy between the filter's row of a tensor and the scratch buffer."""
        if port.size:
            offset = str(self.segment_emitter.memory.address(node) * WARP)
            sizes = (str(port.points), str(port.size // port.points))
            values = (offset, *sizes, *[f.word(word + k) for k in range(3)], f.filter, time)
            f.call(
                _move_function(f, node.dtype, is_load),
                "".join([f", i64 {value}" for value in values]),
            )


def _move_function(caller: _DeviceFunction, dtype: torch.dtype, is_load: bool) -> str:
    """Define the function that loads or stores a port, once, and return its name.

    If it were inlined, each port's addresses would hold registers all the time.
    """
    name, itemsize = f"move_{'in' if is_load else 'out'}_{ELEMENT_TYPES[dtype]}", dtype.itemsize
    if f"@{name}" in caller.module.definitions:
        return f"@{name}"
    parameters = (
        "offset",
        "points",
        "size",
        "address",
        "outer_stride",
        "batch_stride",
        "filter",
        "time",
    )
    f = caller.new_function(name, "".join([f", i64 %{each}" for each in parameters]))
    # An input that does not change with time is read once.
    varies = f.value(
        f"or i1 {f.value('icmp ne i64 %outer_stride, 0')}, {f.value('icmp eq i64 %time, 0')}"
    )
    tensor = f.value(f"inttoptr i64 %address to {f.ptr}")
    filter_row, offset = (
        f.offset(tensor, f.value("mul i64 %filter, %batch_stride")),
        f.offset(f.scratch(dtype), "%offset"),
    )
    with f.only_if(varies if is_load else "true"), f.loop("%points") as point:
        row = f.offset(
            filter_row, f.value(f"mul i64 {f.value(f'add i64 %time, {point}')}, %outer_stride")
        )
        first = f.value(f"mul i64 {point}, %size")
        with f.loop("%size") as k:
            in_tensor = f.offset(row, f.value(f"mul i64 {k}, {itemsize}"))
            in_scratch = f.offset(
                offset, f.value(f"mul i64 {f.value(f'add i64 {first}, {k}')}, {itemsize * WARP}")
            )
            source, target = (in_tensor, in_scratch) if is_load else (in_scratch, in_tensor)
            f.store(f.load(source, dtype), target, dtype)
    return f.finish()
