"""Writing LLVM IR as text, with one vector for each scalar of the program."""

import contextlib
import struct
from collections.abc import Iterator
from typing import Any

import torch

ELEMENTS = {
    torch.bool: "i1",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.float32: "float",
    torch.float64: "double",
}


class Module:
    """Functions and declarations for vectors of `lanes` elements."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.pieces: dict[str, str] = {}

    def vector(self, dtype: torch.dtype) -> str:
        return f"<{self.lanes} x {ELEMENTS[dtype]}>"

    def splat(self, value: Any, dtype: torch.dtype) -> str:
        if dtype.is_floating_point:
            number = f"0x{struct.unpack('<Q', struct.pack('<d', value))[0]:016X}"
        else:
            number = str(int(value))
        return f"splat ({ELEMENTS[dtype]} {number})"

    def intrinsic(self, name: str, dtype: torch.dtype, arity: int) -> str:
        name, kind = f"@llvm.{name}.v{self.lanes}f{8 * dtype.itemsize}", self.vector(dtype)
        self.pieces[name] = f"declare {kind} {name}({', '.join([kind] * arity)})"
        return name

    def text(self) -> str:
        attributes = 'attributes #0 = { noinline nounwind "min-legal-vector-width"="512" }'
        return "\n".join([*self.pieces.values(), attributes])


class Function:
    """A function under construction. Its first parameter is `%scratch`."""

    def __init__(self, module: Module, name: str, parameters: str = "") -> None:
        self.module, self.name = module, f"@{name}"
        self.lines = [
            f"define internal void {self.name}(ptr noalias %scratch{parameters}) #0 {{",
            "entry:",
        ]
        self.block = "entry"
        self.latch = ""  # the block that closes the innermost open loop
        self._count = 0

    def value(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        self._count += 1
        self.lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def fresh(self, stem: str) -> str:
        self._count += 1
        return f"{stem}{self._count}"

    def start(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def offset(self, pointer: str, distance: int | str) -> str:
        return self.value(f"getelementptr inbounds i8, ptr {pointer}, i64 {distance}")

    def slot(self, offset: int) -> str:
        """The address of the scratch vector at `offset` bytes per lane."""
        return self.offset("%scratch", offset * self.module.lanes)

    def load(self, offset: int, dtype: torch.dtype) -> str:
        lanes, address = self.module.lanes, self.slot(offset)
        if dtype == torch.bool:
            stored = self.value(f"load <{lanes} x i8>, ptr {address}, align {lanes}")
            return self.value(f"icmp ne <{lanes} x i8> {stored}, zeroinitializer")
        kind = self.module.vector(dtype)
        return self.value(f"load {kind}, ptr {address}, align {lanes * min(dtype.itemsize, 4)}")

    def store(self, value: str, offset: int, dtype: torch.dtype) -> None:
        lanes, kind = self.module.lanes, self.module.vector(dtype)
        if dtype == torch.bool:
            value, kind = self.value(f"zext {kind} {value} to <{lanes} x i8>"), f"<{lanes} x i8>"
        self.do(
            f"store {kind} {value}, ptr {self.slot(offset)}, align {lanes * min(dtype.itemsize, 4)}"
        )

    @contextlib.contextmanager
    def only_if(self, condition: str) -> Iterator[None]:
        inside, after = self.fresh("then"), self.fresh("after")
        self.do(f"br i1 {condition}, label %{inside}, label %{after}")
        self.start(inside)
        yield
        self.do(f"br label %{after}")
        self.start(after)

    @contextlib.contextmanager
    def loop(self, count: int | str) -> Iterator[str]:
        """Repeat the body `count` times, at least once. Yields the i64 counter."""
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
