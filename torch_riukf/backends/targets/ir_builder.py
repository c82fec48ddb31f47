"""Builders that write LLVM IR as text, with one vector for each scalar of the program."""

import contextlib
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

ELEMENT_TYPES = {
    torch.bool: "i1",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.float32: "float",
    torch.float64: "double",
}
MEMORY_TYPES = ELEMENT_TYPES | {torch.bool: "i8"}


class ProcessorFeatures(NamedTuple):
    """What a processor can do in one instruction. A kernel calls no library for the rest."""

    has_fma: bool = True
    has_rounding: bool = True


class ModuleBuilder:
    """Functions and declarations that are compiled together. Its data lies in `address_space`."""

    def __init__(self, processor: ProcessorFeatures, address_space: int = 0) -> None:
        self.processor = processor
        self.space = f" addrspace({address_space})" if address_space else ""
        self.definitions: dict[Any, str] = {}

    def table(self, entries: np.ndarray) -> str:
        """Define a constant array of 32-bit integers, once, and return its name."""
        data = entries.astype("=i4").tobytes()
        if data not in self.definitions:
            escaped = "\\" + data.hex("\\")
            array = f'[{len(data)} x i8] c"{escaped}"'
            name = f"@table{len(self.definitions)}"
            self.definitions[data] = f"{name} = private{self.space} constant {array}, align 4"
        return self.definitions[data].partition(" ")[0]

    def text(self) -> str:
        attributes = 'attributes #0 = { noinline nounwind "min-legal-vector-width"="512" }'
        return "\n".join([*self.definitions.values(), attributes])


class FunctionBuilder:
    """A function under construction, on vectors of `lanes` elements.

    Its first two parameters are the `%scratch` and the `%shared` buffer. In the scratch buffer, the
    values of `width` filters lie side by side.
    """

    def __init__(
        self,
        module: ModuleBuilder,
        name: str,
        lanes: int,
        parameters: str = "",
        exported: bool = False,
    ) -> None:
        self.module, self.name, self.lanes = module, f"@{name}", lanes
        self.width, self.ptr = lanes, f"ptr{module.space}"
        linkage = "" if exported else "internal "
        buffers = f"{self.ptr} noalias %scratch, {self.ptr} noalias %shared"
        self.lines = [f"define {linkage}void {self.name}({buffers}{parameters}) #0 {{", "entry:"]
        self.block = "entry"
        self.latch = ""  # the block that closes the innermost open loop
        self._count = 0

    def scratch(self, dtype: torch.dtype) -> str:
        """Return the base pointer of the first lane's values of `dtype`."""
        return "%scratch"

    def new_function(self, name: str, parameters: str) -> "FunctionBuilder":
        """Start a function of the same kind in the same module, for this one to call."""
        return FunctionBuilder(self.module, name, self.lanes, parameters)

    def vector(self, dtype: torch.dtype) -> str:
        return f"<{self.lanes} x {ELEMENT_TYPES[dtype]}>"

    def splat(self, value: Any, dtype: torch.dtype) -> str:
        """Return a constant vector with `value` in every lane."""
        if dtype.is_floating_point:
            number = f"0x{struct.unpack('<Q', struct.pack('<d', value))[0]:016X}"
        else:
            number = str(int(value))
        return f"splat ({ELEMENT_TYPES[dtype]} {number})"

    def intrinsic(self, name: str, dtype: torch.dtype, *args: str) -> str:
        """Declare and call one of LLVM's floating-point intrinsics, and return its result."""
        name, type_ = f"@llvm.{name}.v{self.lanes}f{8 * dtype.itemsize}", self.vector(dtype)
        self.module.definitions[name] = f"declare {type_} {name}({', '.join([type_] * len(args))})"
        return self.value(f"call {type_} {name}({', '.join([f'{type_} {arg}' for arg in args])})")

    def value(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        self._count += 1
        self.lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def emit(self, instruction: str) -> None:
        """Append an instruction that needs no new name for a result."""
        self.lines.append(instruction)

    def call(self, function: str, arguments: str = "") -> None:
        """Call a function with the two buffers, followed by the text of further `arguments`."""
        self.emit(f"call void {function}({self.ptr} %scratch, {self.ptr} %shared{arguments})")

    def fresh_name(self, stem: str) -> str:
        self._count += 1
        return f"{stem}{self._count}"

    def start_block(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def offset(self, pointer: str, distance: int | str) -> str:
        """Return the pointer that lies `distance` bytes after `pointer`."""
        return self.value(f"getelementptr inbounds i8, {self.ptr} {pointer}, i64 {distance}")

    def table_entry(self, table: str, position: int | str) -> str:
        """Load an entry from a table of 32-bit integers, as an i64."""
        address = self.value(f"getelementptr inbounds i32, {self.ptr} {table}, i64 {position}")
        return self.value(f"zext i32 {self.value(f'load i32, {self.ptr} {address}')} to i64")

    def load(self, address: str, dtype: torch.dtype, shared: bool = False) -> str:
        """Load a vector. A `shared` value is stored once, and is broadcast to every lane."""
        lanes, element = self.lanes, MEMORY_TYPES[dtype]
        type_ = f"<{lanes} x {element}>"
        if shared:
            one = self.value(f"load {element}, {self.ptr} {address}")
            first = self.value(f"insertelement {type_} poison, {element} {one}, i64 0")
            broadcast_mask = f"<{lanes} x i32> zeroinitializer"
            value = self.value(f"shufflevector {type_} {first}, {type_} poison, {broadcast_mask}")
        else:
            value = self.value(f"load {type_}, {self.ptr} {address}, {self._aligned(dtype)}")
        return (
            self.value(f"icmp ne {type_} {value}, splat (i8 0)") if dtype == torch.bool else value
        )

    def store(self, value: str, address: str, dtype: torch.dtype) -> None:
        """Store a vector. A boolean takes one byte."""
        type_ = self.vector(dtype)
        if dtype == torch.bool:
            wide = f"<{self.lanes} x i8>"
            value, type_ = self.value(f"zext {type_} {value} to {wide}"), wide
        self.emit(f"store {type_} {value}, {self.ptr} {address}, {self._aligned(dtype)}")

    def _aligned(self, dtype: torch.dtype) -> str:
        return f"align {min(self.lanes, self.width) * dtype.itemsize}"

    def loop_phi(self, name: str, start: Any, dtype: torch.dtype, before: str) -> str:
        """Emit a phi: `start` on entry from the block `before`, then the last value of `name`."""
        first = self.splat(start, dtype)
        return self.value(f"phi {self.vector(dtype)} [{first}, %{before}], [{name}, %{self.latch}]")

    def any_lane(self, conditions: str, side: bool = True) -> str:
        """Emit a test of whether some lane of a boolean vector equals `side`."""
        mask = self.value(f"bitcast {self.vector(torch.bool)} {conditions} to i{self.lanes}")
        return self.value(f"icmp ne i{self.lanes} {mask}, {0 if side else -1}")

    def continue_if(self, condition: str, otherwise: str) -> None:
        """Jump to the block `otherwise` unless `condition` holds."""
        inside = self.fresh_name("then")
        self.emit(f"br i1 {condition}, label %{inside}, label %{otherwise}")
        self.start_block(inside)

    @contextlib.contextmanager
    def only_if(self, condition: str) -> Iterator[str]:
        """Run the body only if `condition` holds. Yields the block that follows, for a jump out."""
        after = self.fresh_name("after")
        self.continue_if(condition, after)
        yield after
        self.emit(f"br label %{after}")
        self.start_block(after)

    @contextlib.contextmanager
    def loop(self, count: int | str) -> Iterator[str]:
        """Repeat the body `count` times, at least once. Yields the i64 counter."""
        if count == 1:
            yield "0"
            return
        body, latch, after = (
            self.fresh_name("loop"),
            self.fresh_name("latch"),
            self.fresh_name("after"),
        )
        self.emit(f"br label %{body}")
        before = self.block
        self.start_block(body)
        index = self.value(f"phi i64 [0, %{before}], [%{latch}.next, %{latch}]")
        outer, self.latch = self.latch, latch
        yield index
        self.latch = outer
        self.emit(f"br label %{latch}")
        self.start_block(latch)
        self.emit(f"%{latch}.next = add i64 {index}, 1")
        again = self.value(f"icmp slt i64 %{latch}.next, {count}")
        self.emit(f"br i1 {again}, label %{body}, label %{after}")
        self.start_block(after)

    def finish(self) -> str:
        """Add the function to its module, and return its name."""
        self.module.definitions[self.name] = "\n".join([*self.lines, "ret void", "}"])
        return self.name
