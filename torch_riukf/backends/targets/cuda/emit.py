"""LLVM IR for a GPU, where each thread takes one filter through all the steps of a launch.

The scratch area is cut into one piece for each warp. There the warp's 32 copies of a value lie
side by side, so that neighbouring threads read neighbouring addresses. No thread touches a byte
of another's, and so no thread ever waits.

A module has the entry `setup`, which one thread runs to complete the shared area, and an entry
`stage0`, `stage1`… for each stage. Each takes one array of 64-bit words by value: those named
below, and then three for each port that it moves. They are the port's address, and its strides
in bytes over time (or over sigma points) and over the batch.
"""

import torch

from torch_riukf._core.errors import LoweringError
from torch_riukf.backends.program.memory import Memory
from torch_riukf.backends.program.scalars import Scalar
from torch_riukf.backends.program.schedule import Schedule, Segment, Work
from torch_riukf.backends.targets.llvm import ELEMENTS, Function, Module, Processor
from torch_riukf.backends.targets.segments import Writer, ports_of
from torch_riukf.backends.trace.graph import Graph, Port

STEPS, FILTERS, SCRATCH, SHARED, HEADER = range(5)
WARP = 32
SEGMENT = 400  # nodes; longer segments run out of registers

_GLOBAL_MEMORY = 1  # LLVM's number for that address space
_MOST_PORTS = (4096 // 8 - HEADER) // 3  # a launch takes 4 KB of arguments


def fits(graph: Graph) -> bool:
    ports = (*graph.carry, *graph.inputs, *graph.next_carry, *graph.outputs)
    return sum(not port.shared for port in ports) <= _MOST_PORTS


class _Thread(Function):
    """A function for one filter, whose `%scratch` is the piece of its warp."""

    def __init__(self, module: Module, name: str, width: int, parameters: str = "") -> None:
        super().__init__(module, name, 1, parameters)
        self.width = width
        self._open()

    def scratch(self, dtype: torch.dtype) -> str:
        return f"%scratch{dtype.itemsize}"

    def sibling(self, name: str, parameters: str) -> "_Thread":
        return _Thread(self.module, name, self.width, parameters)

    def register(self, name: str) -> str:
        """One of the thread's special registers, as an i64."""
        reader = f"@llvm.nvvm.read.ptx.sreg.{name}"
        self.module.pieces[reader] = f"declare i32 {reader}()"
        return self.value(f"zext i32 {self.value(f'call i32 {reader}()')} to i64")

    def _open(self) -> None:
        lane = self.value(f"and i64 {self.register('tid.x')}, {WARP - 1}")
        for size in (1, 4, 8):
            place = f"i{8 * size}, {self.ptr} %scratch, i64 {lane}"
            self.do(f"%scratch{size} = getelementptr inbounds {place}")


class _Entry(_Thread):
    """What the driver launches. A thread beyond the last filter returns at once."""

    def __init__(self, module: Module, name: str, words: int, scratch_bytes: int) -> None:
        self._words, self._scratch_bytes = words, scratch_bytes
        super().__init__(module, name, WARP)

    def word(self, position: int) -> str:
        place = self.value(f"getelementptr inbounds i64, ptr %call, i64 {position}")
        return self.value(f"load i64, ptr {place}, align 8")

    def address(self, position: int) -> str:
        return self.value(f"inttoptr i64 {self.word(position)} to {self.ptr}")

    def _open(self) -> None:
        call = f"ptr byval([{self._words} x i64]) align 8 %call"
        self.lines[0] = f"define ptx_kernel void {self.name}({call}) #0 {{"
        first = self.value(f"mul i64 {self.register('ctaid.x')}, {self.register('ntid.x')}")
        self.filter = self.value(f"add i64 {first}, {self.register('tid.x')}")
        with self.only_if(self.value(f"icmp sge i64 {self.filter}, {self.word(FILTERS)}")):
            self.do("ret void")
            self.start(self.fresh("never"))
        warp = self.value(f"and i64 {self.filter}, {-WARP}")
        piece = self.value(f"mul i64 {warp}, {self._scratch_bytes}")
        self.do(f"%scratch = getelementptr i8, {self.ptr} {self.address(SCRATCH)}, i64 {piece}")
        self.do(f"%shared = inttoptr i64 {self.word(SHARED)} to {self.ptr}")
        super()._open()


class Emitter:
    """The module of one kernel, and the bytes that it needs: for each filter, and for all."""

    def __init__(self, plan: Schedule) -> None:
        if not fits(plan.lowered.graph):
            raise LoweringError(f"a kernel for a GPU moves at most {_MOST_PORTS} tensors")
        self.plan, self.module = plan, Module(Processor(), _GLOBAL_MEMORY)
        self.writer = Writer(plan, memory := Memory(plan))
        self.scratch_bytes, self.shared_bytes = -(-memory.scratch_size // 8) * 8, memory.shared_size
        # The launcher copies the shared inputs to these places itself, with all of the device.
        self.shared_inputs = [memory.address(node) for _, node in ports_of(plan, 0, True)[1]]

    def text(self) -> str:
        setup = _Entry(self.module, "setup", HEADER, 0)
        setup.call(self._driver("set_up", self.plan.setup, 1))
        setup.finish()
        for stage in range(len(self.plan.stages)):
            self._stage(stage)
        return self.module.text()

    def _driver(self, name: str, work: Work, width: int) -> str:
        def callee(segment: Segment) -> str:
            f = _Thread(self.module, f"segment{len(self.module.pieces)}", width)
            self.writer.segment(f, segment)
            return f.finish()

        driver = _Thread(self.module, name, width)
        self.writer.drive(driver, work, callee)
        return driver.finish()

    def _stage(self, stage: int) -> None:
        step = self._driver(f"step{stage}", self.plan.stages[stage], WARP)
        carry, inputs, next_carry, outputs = groups = ports_of(self.plan, stage, False)
        firsts = [HEADER + 3 * sum(map(len, groups[:k])) for k in range(5)]
        f = _Entry(self.module, f"stage{stage}", firsts[-1], self.scratch_bytes)

        for k, port in enumerate(carry):
            self._move(f, *port, firsts[0] + 3 * k, "0", inward=True)
        with f.loop(f.word(STEPS)) as time:
            for k, port in enumerate(inputs):
                self._move(f, *port, firsts[1] + 3 * k, time, inward=True)
            f.call(step)
            for k, port in enumerate(outputs):
                self._move(f, *port, firsts[3] + 3 * k, time, inward=False)
            for (_, old), (_, new) in zip(carry, next_carry, strict=True):
                self.writer.copy(f, new, old)
        for k, port in enumerate(next_carry):
            self._move(f, *port, firsts[2] + 3 * k, "0", inward=False)
        f.finish()

    def _move(
        self, f: _Entry, port: Port, node: Scalar, word: int, time: str, inward: bool
    ) -> None:
        """Copy between the filter's row of a tensor and its place in the scratch area."""
        if port.size:
            home = str(self.writer.memory.address(node) * WARP)
            sizes = (str(port.points), str(port.size // port.points))
            values = (home, *sizes, *[f.word(word + k) for k in range(3)], f.filter, time)
            f.call(_mover(f, node.dtype, inward), "".join([f", i64 {value}" for value in values]))


def _mover(caller: _Thread, dtype: torch.dtype, inward: bool) -> str:
    """A function of its own, or else each port's addresses would hold registers all the time."""
    name, item = f"move_{'in' if inward else 'out'}_{ELEMENTS[dtype]}", dtype.itemsize
    if f"@{name}" in caller.module.pieces:
        return f"@{name}"
    parameters = ("home", "points", "size", "address", "along", "across", "filter", "time")
    f = caller.sibling(name, "".join([f", i64 %{each}" for each in parameters]))
    # An input that does not change with time is read once.
    moves = f.value(f"or i1 {f.value('icmp ne i64 %along, 0')}, {f.value('icmp eq i64 %time, 0')}")
    tensor = f.value(f"inttoptr i64 %address to {f.ptr}")
    own, home = (
        f.offset(tensor, f.value("mul i64 %filter, %across")),
        f.offset(f.scratch(dtype), "%home"),
    )
    with f.only_if(moves if inward else "true"), f.loop("%points") as point:
        row = f.offset(own, f.value(f"mul i64 {f.value(f'add i64 %time, {point}')}, %along"))
        first = f.value(f"mul i64 {point}, %size")
        with f.loop("%size") as k:
            outside = f.offset(row, f.value(f"mul i64 {k}, {item}"))
            inside = f.offset(
                home, f.value(f"mul i64 {f.value(f'add i64 {first}, {k}')}, {item * WARP}")
            )
            source, target = (outside, inside) if inward else (inside, outside)
            f.store(f.load(source, dtype), target, dtype)
    return f.finish()
