"""Emits the LLVM IR that transposes between tensors, with a row for each filter, and SIMD lanes."""

import torch

from torch_riukf.backends.targets.ir_builder import FunctionBuilder, ModuleBuilder


def move(
    f: FunctionBuilder,
    vectors: str,
    rows: str,
    stride: str,
    last_lane: str,
    size: int,
    dtype: torch.dtype,
    is_load: bool,
) -> None:
    """Transpose between `size` `vectors` and the filters' `rows`, which lie `stride` apart.

    With `is_load` it reads the rows, and otherwise it writes them.
    """
    lanes = f.lanes
    if lanes == 1 or size == 0:
        copy(f, *((rows, vectors) if is_load else (vectors, rows)), size * dtype.itemsize)
        return

    # The last square overlaps the one before, so that one function serves all large ports.
    width = min(size, lanes)
    name = _transposer(f.module, lanes, dtype.itemsize, width, is_load)
    with f.loop(-(-size // lanes)) as square:
        start = f.value(f"mul i64 {square}, {lanes}")
        fits = f.value(f"icmp slt i64 {start}, {size - width}")
        start = f.value(f"select i1 {fits}, i64 {start}, i64 {size - width}")
        first = f.offset(vectors, f.value(f"mul i64 {start}, {lanes * dtype.itemsize}"))
        columns = f.offset(rows, f.value(f"mul i64 {start}, {dtype.itemsize}"))
        f.emit(f"call void {name}(ptr {first}, ptr {columns}, i64 {stride}, i64 {last_lane})")


def copy(f: FunctionBuilder, source: str, target: str, size: int) -> None:
    """Copy `size` bytes, with no call of a library."""
    done = 0
    for width in (32, 16, 8, 4, 2, 1):
        if count := (size - done) // width:
            with f.loop(count) as index:
                distance = f.value(f"add i64 {f.value(f'mul i64 {index}, {width}')}, {done}")
                value = f.value(f"load <{width} x i8>, ptr {f.offset(source, distance)}, align 1")
                f.emit(f"store <{width} x i8> {value}, ptr {f.offset(target, distance)}, align 1")
            done += count * width


def _transposer(module: ModuleBuilder, lanes: int, itemsize: int, width: int, is_load: bool) -> str:
    """Define the function that moves `width` elements of each filter, and return its name.

    Its second pointer is the rows. Lanes past the end of the batch repeat its last filter, so they
    compute and store the same numbers as that one does, and need no mask.
    """
    name = f"{'load' if is_load else 'store'}{width}x{itemsize}"
    if f"@{name}" in module.definitions:
        return f"@{name}"
    f, element = (
        FunctionBuilder(module, name, lanes, ", i64 %stride, i64 %last"),
        f"i{8 * itemsize}",
    )
    wide, narrow = f"<{lanes} x {element}>", f"<{width} x {element}>"

    def shuffle(kind: str, a: str, b: str, picks: list[int | str]) -> str:
        mask = ", ".join(f"i32 {pick}" for pick in picks)
        return f.value(f"shufflevector {kind} {a}, {kind} {b}, <{len(picks)} x i32> <{mask}>")

    def row(lane: int) -> str:
        past = f.value(f"icmp slt i64 %last, {lane}")
        index = f.value(f"select i1 {past}, i64 %last, i64 {lane}")
        return f.offset("%shared", f.value(f"mul i64 {index}, %stride"))

    def vector_address(k: int) -> str:
        return f.offset("%scratch", k * itemsize * lanes)

    if is_load:
        widen: list[int | str] = [*range(width), *["poison"] * (lanes - width)]
        rows = [f.value(f"load {narrow}, ptr {row(lane)}, align 1") for lane in range(lanes)]
        vectors = [shuffle(narrow, each, "poison", widen) for each in rows]
    else:
        vectors = [f.value(f"load {wide}, ptr {vector_address(k)}, align 1") for k in range(width)]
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

    for k, vector in enumerate(vectors[:width] if is_load else vectors):
        if is_load:
            f.emit(f"store {wide} {vector}, ptr {vector_address(k)}, align 1")
        else:
            head = shuffle(wide, vector, "poison", [*range(width)])
            f.emit(f"store {narrow} {head}, ptr {row(k)}, align 1")
    return f.finish()
