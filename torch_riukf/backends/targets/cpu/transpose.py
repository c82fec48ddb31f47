"""LLVM IR that moves values between tensors, with one row for each filter, and SIMD lanes."""

import torch

from torch_riukf.backends.targets.llvm import Function, Module


def move(
    f: Function,
    vectors: str,
    rows: str,
    stride: str,
    last_lane: str,
    size: int,
    dtype: torch.dtype,
    inward: bool,
) -> None:
    """Transpose between `size` `vectors` and the filters' `rows`, which lie `stride` apart."""
    lanes = f.lanes
    if lanes == 1 or size == 0:
        copy(f, *((rows, vectors) if inward else (vectors, rows)), size * dtype.itemsize)
        return

    # The last square overlaps the one before, so that one function serves all large ports.
    width = min(size, lanes)
    name = _transposer(f.module, lanes, dtype.itemsize, width, inward)
    with f.loop(-(-size // lanes)) as square:
        start = f.value(f"mul i64 {square}, {lanes}")
        fits = f.value(f"icmp slt i64 {start}, {size - width}")
        start = f.value(f"select i1 {fits}, i64 {start}, i64 {size - width}")
        first = f.offset(vectors, f.value(f"mul i64 {start}, {lanes * dtype.itemsize}"))
        columns = f.offset(rows, f.value(f"mul i64 {start}, {dtype.itemsize}"))
        f.do(f"call void {name}(ptr {first}, ptr {columns}, i64 {stride}, i64 {last_lane})")


def copy(f: Function, source: str, target: str, size: int) -> None:
    """Copy `size` bytes, with no call of a library."""
    done = 0
    for width in (32, 16, 8, 4, 2, 1):
        if count := (size - done) // width:
            with f.loop(count) as index:
                distance = f.value(f"add i64 {f.value(f'mul i64 {index}, {width}')}, {done}")
                value = f.value(f"load <{width} x i8>, ptr {f.offset(source, distance)}, align 1")
                f.do(f"store <{width} x i8> {value}, ptr {f.offset(target, distance)}, align 1")
            done += count * width


def _transposer(module: Module, lanes: int, itemsize: int, width: int, inward: bool) -> str:
    """A function that moves `width` elements of each filter. Its second pointer is the rows.

    Lanes past the end of the batch repeat its last filter, so they compute and store the same
    numbers as that one does, and need no mask.
    """
    name = f"{'load' if inward else 'store'}{width}x{itemsize}"
    if f"@{name}" in module.pieces:
        return f"@{name}"
    f, element = Function(module, name, lanes, ", i64 %stride, i64 %last"), f"i{8 * itemsize}"
    wide, narrow = f"<{lanes} x {element}>", f"<{width} x {element}>"

    def shuffle(kind: str, a: str, b: str, picks: list[int | str]) -> str:
        mask = ", ".join(f"i32 {pick}" for pick in picks)
        return f.value(f"shufflevector {kind} {a}, {kind} {b}, <{len(picks)} x i32> <{mask}>")

    def row(lane: int) -> str:
        past = f.value(f"icmp slt i64 %last, {lane}")
        index = f.value(f"select i1 {past}, i64 %last, i64 {lane}")
        return f.offset("%shared", f.value(f"mul i64 {index}, %stride"))

    def slot(k: int) -> str:
        return f.offset("%scratch", k * itemsize * lanes)

    if inward:
        widen: list[int | str] = [*range(width), *["poison"] * (lanes - width)]
        rows = [f.value(f"load {narrow}, ptr {row(lane)}, align 1") for lane in range(lanes)]
        vectors = [shuffle(narrow, each, "poison", widen) for each in rows]
    else:
        vectors = [f.value(f"load {wide}, ptr {slot(k)}, align 1") for k in range(width)]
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
            f.do(f"store {wide} {vector}, ptr {slot(k)}, align 1")
        else:
            head = shuffle(wide, vector, "poison", [*range(width)])
            f.do(f"store {narrow} {head}, ptr {row(k)}, align 1")
    return f.finish()
