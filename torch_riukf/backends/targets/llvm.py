"""Writing LLVM IR as text, with one vector for each scalar of the program."""

import contextlib
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

ELEMENTS = {
    torch.bool: "i1",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.float32: "float",
    torch.float64: "double",
}
STORED = ELEMENTS | {torch.bool: "i8"}


class Processor(NamedTuple):
    """What a processor can do in one instruction. A kernel calls no library for the rest."""

    has_fma: bool = True
    has_rounding: bool = True


class Module:
    """Functions and declarations that are compiled together. Its data lies in `address_space`."""

    def __init__(self, processor: Processor, address_space: int = 0) -> None:
        self.processor = processor
        self.space = f" addrspace({address_space})" if address_space else ""
        self.pieces: dict[Any, str] = {}

    def table(self, entries: np.ndarray) -> str:
        """The name of a constant array of 32-bit integers."""
        data = entries.astype("=i4").tobytes()
        if data not in self.pieces:
            escaped = "\\" + data.hex("\\")
            array = f'[{len(data)} x i8] c"{escaped}"'
            name = f"@table{len(self.pieces)}"
            self.pieces[data] = f"{name} = private{self.space} constant {array}, align 4"
        return self.pieces[data].partition(" ")[0]

    def text(self) -> str:
        attributes = 'attributes #0 = { noinline nounwind "min-legal-vector-width"="512" }'
        return "\n".join([*self.pieces.values(), attributes])


class Function:
    """A function under construction, on vectors of `lanes` elements.

    Its first two parameters are the `%scratch` and the `%shared` area. In the scratch area, the
    values of `width` filters lie side by side.
    """

    def __init__(
        self, module: Module, name: str, lanes: int, parameters: str = "", exported: bool = False
    ) -> None:
        self.module, self.name, self.lanes = module, f"@{name}", lanes
        self.width, self.ptr = lanes, f"ptr{module.space}"
        linkage = "" if exported else "internal "
        areas = f"{self.ptr} noalias %scratch, {self.ptr} noalias %shared"
        self.lines = [f"define {linkage}void {self.name}({areas}{parameters}) #0 {{", "entry:"]
        self.block = "entry"
        self.latch = ""  # the block that closes the innermost open loop
        self._count = 0

    def scratch(self, dtype: torch.dtype) -> str:
        """Where the first lane's values of `dtype` are counted from."""
        return "%scratch"

    def sibling(self, name: str, parameters: str) -> "Function":
        """A new function of the same kind, for this one to call."""
        return Function(self.module, name, self.lanes, parameters)

    def vector(self, dtype: torch.dtype) -> str:
        return f"<{self.lanes} x {ELEMENTS[dtype]}>"

    def splat(self, value: Any, dtype: torch.dtype) -> str:
        if dtype.is_floating_point:
            number = f"0x{struct.unpack('<Q', struct.pack('<d', value))[0]:016X}"
        else:
            number = str(int(value))
        return f"splat ({ELEMENTS[dtype]} {number})"

    def intrinsic(self, name: str, dtype: torch.dtype, *args: str) -> str:
        name, kind = f"@llvm.{name}.v{self.lanes}f{8 * dtype.itemsize}", self.vector(dtype)
        self.module.pieces[name] = f"declare {kind} {name}({', '.join([kind] * len(args))})"
        return self.value(f"call {kind} {name}({', '.join([f'{kind} {arg}' for arg in args])})")

    def value(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        self._count += 1
        self.lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def call(self, function: str, arguments: str = "") -> None:
        self.do(f"call void {function}({self.ptr} %scratch, {self.ptr} %shared{arguments})")

    def fresh(self, stem: str) -> str:
        self._count += 1
        return f"{stem}{self._count}"

    def start(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def offset(self, pointer: str, distance: int | str) -> str:
        return self.value(f"getelementptr inbounds i8, {self.ptr} {pointer}, i64 {distance}")

    def entry(self, table: str, position: int | str) -> str:
        """An entry of a table of 32-bit integers, as an i64."""
        place = self.value(f"getelementptr inbounds i32, {self.ptr} {table}, i64 {position}")
        return self.value(f"zext i32 {self.value(f'load i32, {self.ptr} {place}')} to i64")

    def load(self, address: str, dtype: torch.dtype, shared: bool = False) -> str:
        """A vector from memory. A `shared` value is stored once, and goes to every lane."""
        lanes, element = self.lanes, STORED[dtype]
        kind = f"<{lanes} x {element}>"
        if shared:
            one = self.value(f"load {element}, {self.ptr} {address}")
            first = self.value(f"insertelement {kind} poison, {element} {one}, i64 0")
            everywhere = f"<{lanes} x i32> zeroinitializer"
            value = self.value(f"shufflevector {kind} {first}, {kind} poison, {everywhere}")
        else:
            value = self.value(f"load {kind}, {self.ptr} {address}, {self._aligned(dtype)}")
        return self.value(f"icmp ne {kind} {value}, splat (i8 0)") if dtype == torch.bool else value

    def store(self, value: str, address: str, dtype: torch.dtype) -> None:
        kind = self.vector(dtype)
        if dtype == torch.bool:
            wide = f"<{self.lanes} x i8>"
            value, kind = self.value(f"zext {kind} {value} to {wide}"), wide
        self.do(f"store {kind} {value}, {self.ptr} {address}, {self._aligned(dtype)}")

    def _aligned(self, dtype: torch.dtype) -> str:
        return f"align {min(self.lanes, self.width) * dtype.itemsize}"

    def running(self, name: str, start: Any, dtype: torch.dtype, before: str) -> str:
        """What `name` was in the loop's last turn, or `start` on entry from the block `before`."""
        first = self.splat(start, dtype)
        return self.value(f"phi {self.vector(dtype)} [{first}, %{before}], [{name}, %{self.latch}]")

    def any_lane(self, conditions: str, side: bool = True) -> str:
        """Whether some lane of a boolean vector is `side`."""
        mask = self.value(f"bitcast {self.vector(torch.bool)} {conditions} to i{self.lanes}")
        return self.value(f"icmp ne i{self.lanes} {mask}, {0 if side else -1}")

    def go_on_if(self, condition: str, otherwise: str) -> None:
        """Jump to the block `otherwise` unless `condition` holds."""
        inside = self.fresh("then")
        self.do(f"br i1 {condition}, label %{inside}, label %{otherwise}")
        self.start(inside)

    @contextlib.contextmanager
    def only_if(self, condition: str) -> Iterator[str]:
        """Yields the block that follows, for a jump out."""
        after = self.fresh("after")
        self.go_on_if(condition, after)
        yield after
        self.do(f"br label %{after}")
        self.start(after)

    @contextlib.contextmanager
    def loop(self, count: int | str) -> Iterator[str]:
        """Repeat the body `count` times, at least once. Yields the i64 counter."""
        if count == 1:
            yield "0"
            return
        body, latch, after = self.fresh("loop"), self.fresh("latch"), self.fresh("after")
        self.do(f"br label %{body}")
        before = self.block
        self.start(body)
        index = self.value(f"phi i64 [0, %{before}], [%{latch}.next, %{latch}]")
        outer, self.latch = self.latch, latch
        yield index
        self.latch = outer
        self.do(f"br label %{latch}")
        self.start(latch)
        self.do(f"%{latch}.next = add i64 {index}, 1")
        again = self.value(f"icmp slt i64 %{latch}.next, {count}")
        self.do(f"br i1 {again}, label %{body}, label %{after}")
        self.start(after)

    def finish(self) -> str:
        """Add the function to its module, and return its name."""
        self.module.pieces[self.name] = "\n".join([*self.lines, "ret void", "}"])
        return self.name
