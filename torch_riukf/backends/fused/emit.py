"""LLVM IR for a whole run: blocks of filters, the time loop, and tensors to and from lanes.

The kernel is `void run(int64 *call)`, and any number of threads may be in it. `call` holds the
number of steps, the number of filters, the next filter and the next scratch area that no thread
has taken, a flag that asks to stop, and then for each port its address and its strides in bytes
over time and over the batch.
"""

from typing import NamedTuple

import torch

from torch_riukf.backends.fused.emit_segments import emit_step
from torch_riukf.backends.fused.llvm import Function, Module
from torch_riukf.backends.fused.schedule import schedule
from torch_riukf.backends.fused.unroll import Port, Unrolled

STEPS, FILTERS, NEXT_FILTER, NEXT_SCRATCH, STOP, HEADER = range(6)


_ENTRY = """
define i64 @scratch_bytes() {{ ret i64 {size} }}
define void @run(ptr %call) {{
  %field = getelementptr i64, ptr %call, i64 {field}
  %address = atomicrmw add ptr %field, i64 {size} monotonic
  %scratch = inttoptr i64 %address to ptr
  call void @work(ptr %scratch, ptr %call)
  ret void
}}"""


class _Channel(NamedTuple):
    """A port, and the registers that say where its tensor is."""

    port: Port
    start: int
    address: str
    time_stride: str
    batch_stride: str


def emit(step: Unrolled, lanes: int) -> str:
    """The module's text. Besides `run` it has `scratch_bytes`, the size that a thread needs."""
    module, plan = Module(lanes), schedule(step)
    setup, advance = emit_step(module, plan)
    f = Function(module, "work", ", ptr %call")

    def word(position: int, kind: str = "i64") -> str:
        return f.value(f"load {kind}, ptr {f.offset('%call', 8 * position)}")

    places = iter(enumerate(plan.ports))
    carry, inputs, next_carry, outputs = (
        [
            _Channel(
                port,
                start,
                word(HEADER + 3 * k, "ptr"),
                word(HEADER + 3 * k + 1),
                word(HEADER + 3 * k + 2),
            )
            for port, (k, start) in zip(ports, places, strict=False)
        ]
        for ports in step
    )
    steps, filters = word(STEPS), word(FILTERS)
    f.do(f"call void {setup}(ptr %scratch)")
    f.do("br label %claim")

    f.start("claim")
    first = f.value(
        f"atomicrmw add ptr {f.offset('%call', 8 * NEXT_FILTER)}, i64 {lanes} monotonic"
    )
    f.do(f"br i1 {f.value(f'icmp slt i64 {first}, {filters}')}, label %block, label %done")
    f.start("block")
    last_lane = f.value(f"sub i64 {f.value(f'sub i64 {filters}, {first}')}, 1")

    def rows(channel: _Channel, time: str) -> str:
        along = f.value(f"mul i64 {time}, {channel.time_stride}")
        across = f.value(f"mul i64 {first}, {channel.batch_stride}")
        # Not `inbounds`: a prefetch may look past the last step.
        distance = f.value(f"add i64 {along}, {across}")
        return f.value(f"getelementptr i8, ptr {channel.address}, i64 {distance}")

    def move(channel: _Channel, time: str, inward: bool) -> None:
        _move(f, channel, rows(channel, time), last_lane, inward)

    for channel in carry:
        move(channel, "0", inward=True)
    with f.loop(steps) as time:
        stop = f.value(f"load atomic i64, ptr {f.offset('%call', 8 * STOP)} monotonic, align 8")
        f.do(f"br i1 {f.value(f'icmp eq i64 {stop}, 0')}, label %go, label %done")
        f.start("go")
        for channel in inputs:
            moves = f.value(f"icmp ne i64 {channel.time_stride}, 0")
            with f.only_if(f.value(f"or i1 {moves}, {f.value(f'icmp eq i64 {time}, 0')}")):
                move(channel, time, inward=True)
                _prefetch(f, channel.port, rows(channel, f.value(f"add i64 {time}, 1")), False)
        for channel in outputs:
            _prefetch(f, channel.port, rows(channel, time), True)
        f.do(f"call void {advance}(ptr %scratch)")
        for channel in outputs:
            move(channel, time, inward=False)
        for old, new in zip(carry, next_carry, strict=True):
            _copy(f, new, old)
    for channel in next_carry:
        move(channel, "0", inward=False)
    f.do("br label %claim")
    f.start("done")
    f.finish()
    size = -(-plan.size * lanes // 128) * 128
    module.pieces["entry"] = _ENTRY.format(size=size, field=NEXT_SCRATCH)
    return module.text()


def _prefetch(f: Function, port: Port, rows: str, to_write: bool) -> None:
    """Successive steps lie too far apart in memory for the processor to see them coming."""
    f.module.pieces["prefetch"] = "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"
    with f.loop(1 + len(port.scalars) * port.dtype.itemsize * f.module.lanes // 64) as line:
        address = f.value(f"getelementptr [64 x i8], ptr {rows}, i64 {line}")
        f.do(f"call void @llvm.prefetch.p0(ptr {address}, i32 {int(to_write)}, i32 2, i32 1)")


def _copy(f: Function, source: _Channel, target: _Channel) -> None:
    scalars, dtype = source.port
    width = dtype.itemsize * f.module.lanes
    if scalars:
        origin, destination = f.slot(source.start), f.slot(target.start)
        with f.loop(len(scalars)) as index:
            distance = f.value(f"mul i64 {index}, {width}")
            value = f.value(f"load <{width} x i8>, ptr {f.offset(origin, distance)}, align 1")
            f.do(f"store <{width} x i8> {value}, ptr {f.offset(destination, distance)}, align 1")


def _move(f: Function, channel: _Channel, rows: str, last_lane: str, inward: bool) -> None:
    """Transpose between a tensor's rows, one per filter, and the scratch's vectors."""
    lanes, dtype = f.module.lanes, channel.port.dtype
    whole, rest = divmod(len(channel.port.scalars), lanes)
    scratch = f.slot(channel.start)

    def transpose(width: int, square: int | str) -> None:
        vectors = f.offset(scratch, f.value(f"mul i64 {square}, {lanes * lanes * dtype.itemsize}"))
        columns = f.offset(rows, f.value(f"mul i64 {square}, {lanes * dtype.itemsize}"))
        name = _transposer(f.module, dtype, width, inward)
        stride = channel.batch_stride
        f.do(f"call void {name}(ptr {vectors}, ptr {columns}, i64 {stride}, i64 {last_lane})")

    if whole:
        with f.loop(whole) as square:
            transpose(lanes, square)
    if rest:
        transpose(rest, whole)


def _transposer(module: Module, dtype: torch.dtype, width: int, inward: bool) -> str:
    """A function that moves `width` elements of each filter.

    Lanes past the end of the batch repeat its last filter, so they compute and store the same
    numbers as that one does, and need no mask.
    """
    name = f"{'load' if inward else 'store'}{width}x{dtype.itemsize}"
    if f"@{name}" in module.pieces:
        return f"@{name}"
    f, lanes = Function(module, name, ", ptr %rows, i64 %stride, i64 %last"), module.lanes
    element = f"i{8 * dtype.itemsize}"
    wide, narrow = f"<{lanes} x {element}>", f"<{width} x {element}>"

    def shuffle(kind: str, a: str, b: str, picks: list[int | str]) -> str:
        mask = ", ".join(f"i32 {pick}" for pick in picks)
        return f.value(f"shufflevector {kind} {a}, {kind} {b}, <{len(picks)} x i32> <{mask}>")

    def row(lane: int) -> str:
        past = f.value(f"icmp slt i64 %last, {lane}")
        index = f.value(f"select i1 {past}, i64 %last, i64 {lane}")
        return f.offset("%rows", f.value(f"mul i64 {index}, %stride"))

    if inward:
        widen: list[int | str] = [*range(width), *["poison"] * (lanes - width)]
        rows = [f.value(f"load {narrow}, ptr {row(lane)}, align 1") for lane in range(lanes)]
        vectors = [shuffle(narrow, each, "poison", widen) for each in rows]
    else:
        vectors = [
            f.value(f"load {wide}, ptr {f.slot(k * dtype.itemsize)}, align 1") for k in range(width)
        ]
        vectors += ["poison"] * (lanes - width)

    # Interleaving the two halves of the list, log₂(lanes) times over, transposes it.
    half = lanes // 2
    for _ in range(lanes.bit_length() - 1):
        vectors = [
            shuffle(
                wide,
                vectors[k],
                vectors[k + half],
                [side + n // 2 + n % 2 * lanes for n in range(lanes)],
            )
            for k in range(half)
            for side in (0, half)
        ]

    for k, vector in enumerate(vectors[:width] if inward else vectors):
        if inward:
            f.do(f"store {wide} {vector}, ptr {f.slot(k * dtype.itemsize)}, align 1")
        else:
            head = shuffle(wide, vector, "poison", [*range(width)])
            f.do(f"store {narrow} {head}, ptr {row(k)}, align 1")
    return f.finish()
