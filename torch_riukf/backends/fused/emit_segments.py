"""LLVM IR for the arithmetic of a step."""

import torch

from torch_riukf.backends.fused.llvm import Function, Module
from torch_riukf.backends.fused.program import Scalar
from torch_riukf.backends.fused.rules_linalg import TILE
from torch_riukf.backends.fused.schedule import Schedule, Segment

# `contract` lets a product and a sum fuse. No other liberty is taken with IEEE arithmetic.
_FLOAT = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "div": "fdiv"}
_FLOAT |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq"}
_INTEGER = {
    "lt": "icmp slt",
    "le": "icmp sle",
    "eq": "icmp eq",
    "shift_left": "shl",
    "shift_right": "ashr",
}
_BOOLEAN = {"lt": "icmp ult", "le": "icmp ule", "eq": "icmp eq"}
_INTRINSICS = {"abs": "fabs", "rint": "rint", "sqrt": "sqrt", "floor": "floor", "trunc": "trunc"}
_INTRINSICS |= {"copysign": "copysign", "fma": "fma"}


def emit_step(module: Module, plan: Schedule) -> tuple[str, str]:
    """A function that sets the scratch area up, and one that takes a step in it."""
    setup, step = Function(module, "setup"), Function(module, "step")
    for scalar, home in plan.homes.items():
        if scalar.op == "constant":
            setup.store(module.splat(scalar.detail, scalar.dtype), home, scalar.dtype)

    for number, segment in enumerate(plan.segments):
        name = (_tiles if segment.is_looped else _scalars)(
            module, plan, segment, f"segment{number}"
        )
        needed = "true"
        for condition, side in segment.guard:
            lanes = step.load(plan.homes[condition], torch.bool)
            mask = step.value(f"bitcast {module.vector(torch.bool)} {lanes} to i{module.lanes}")
            taken = step.value(f"icmp ne i{module.lanes} {mask}, {0 if side else -1}")
            needed = step.value(f"and i1 {needed}, {taken}")
        with step.only_if(needed):
            step.do(f"call void {name}(ptr %scratch)")

    # Results that no segment computes: constants, inputs passed on, and the work of tiles.
    for scalar, places in plan.copies.items():
        if scalar.op == "constant":
            for place in places:
                setup.store(module.splat(scalar.detail, scalar.dtype), place, scalar.dtype)
        elif scalar.op in ("input", "part"):
            for place in places if scalar.op == "input" else places[1:]:
                step.store(step.load(plan.homes[scalar], scalar.dtype), place, scalar.dtype)
    return setup.finish(), step.finish()


def _scalars(module: Module, plan: Schedule, segment: Segment, name: str) -> str:
    function, values = Function(module, name), dict[Scalar, str]()
    for node in segment.nodes:
        for arg in node.args:
            if arg.op == "constant":
                values[arg] = module.splat(arg.detail, arg.dtype)
            elif arg not in values:
                values[arg] = function.load(plan.homes[arg], arg.dtype)
        values[node] = function.value(
            _instruction(module, node, [values[arg] for arg in node.args])
        )
        if node in plan.homes:
            for place in plan.copies.get(node, [plan.homes[node]]):
                function.store(values[node], place, node.dtype)
    return function.finish()


def _instruction(module: Module, node: Scalar, args: list[str]) -> str:
    op, source = node.op, node.args[-1].dtype
    kind, result = module.vector(source), module.vector(node.dtype)
    if op == "select":
        return f"select {module.vector(torch.bool)} {args[0]}, {kind} {args[1]}, {kind} {args[2]}"
    if op in _INTRINSICS:
        function = module.intrinsic(_INTRINSICS[op], source, len(args))
        return f"call {kind} {function}({', '.join(f'{kind} {arg}' for arg in args)})"
    if op == "neg":
        return (
            f"fneg {kind} {args[0]}"
            if source.is_floating_point
            else f"sub {kind} zeroinitializer, {args[0]}"
        )
    if op == "not":
        return f"xor {kind} {args[0]}, {module.splat(1 if source == torch.bool else -1, source)}"
    if op in ("cast", "bitcast"):
        return f"{_conversion(op, source, node.dtype)} {kind} {args[0]} to {result}"
    names = _FLOAT if source.is_floating_point else _BOOLEAN if source == torch.bool else _INTEGER
    return f"{names.get(op, op)} {kind} {args[0]}, {args[1]}"


def _conversion(op: str, source: torch.dtype, target: torch.dtype) -> str:
    if op == "bitcast":
        return op
    wider = target.itemsize > source.itemsize
    if source.is_floating_point:
        return ("fpext" if wider else "fptrunc") if target.is_floating_point else "fptosi"
    if source == torch.bool:
        return "uitofp" if target.is_floating_point else "zext"
    return "sitofp" if target.is_floating_point else "sext" if wider else "trunc"


def _tiles(module: Module, plan: Schedule, segment: Segment, name: str) -> str:
    """Each tile is a row of a table: its number of terms, where results go, where terms are."""
    function = Function(module, name)
    for dtype in dict.fromkeys(tile.dtype for tile in segment.nodes):
        tiles, table = [tile for tile in segment.nodes if tile.dtype == dtype], []
        for tile in tiles:
            results = {part.detail: plan.homes[part] for part in plan.parts[tile]}
            places = [results.get(k, plan.discard) for k in range(TILE**2)]
            places += [plan.homes[arg] for arg in tile.args]
            table += [len(tile.args) // (2 * TILE), *[place * module.lanes for place in places]]
        label, entries = f"@{name}.table{dtype.itemsize}", ", ".join(f"i32 {n}" for n in table)
        module.pieces[label] = f"{label} = private constant [{len(table)} x i32] [{entries}]"
        function.do(
            f"call void {_tile_loop(module, dtype)}(ptr %scratch, ptr {label}, i64 {len(tiles)})"
        )
    return function.finish()


def _tile_loop(module: Module, dtype: torch.dtype) -> str:
    f, kind = (
        Function(module, f"tiles{dtype.itemsize}", ", ptr %table, i64 %count"),
        module.vector(dtype),
    )

    def entry(row: str, position: int) -> str:
        return f.value(f"zext i32 {f.value(f'load i32, ptr {f.offset(row, 4 * position)}')} to i64")

    def address(row: str, position: int) -> str:
        return f"ptr {f.offset('%scratch', entry(row, position))}, align {4 * module.lanes}"

    with f.loop("%count"):
        row = f.value("phi ptr [%table, %entry], [%end, %" + f.latch + "]")
        count, first = entry(row, 0), f.offset(row, 4 * (1 + TILE**2))
        before = f.block
        with f.loop(count) as k:
            sums = [
                f.value(f"phi {kind} [zeroinitializer, %{before}], [%sum{n}, %{f.latch}]")
                for n in range(TILE**2)
            ]
            term = f.offset(first, f.value(f"mul i64 {k}, {8 * TILE}"))
            factors = [f.value(f"load {kind}, {address(term, n)}") for n in range(2 * TILE)]
            for n, total in enumerate(sums):
                product = f.value(
                    f"fmul contract {kind} {factors[n // TILE]}, {factors[TILE + n % TILE]}"
                )
                f.do(f"%sum{n} = fadd contract {kind} {total}, {product}")
        for n in range(TILE**2):
            f.do(f"store {kind} %sum{n}, {address(row, 1 + n)}")
        f.do(f"%end = getelementptr i8, ptr {first}, i64 {f.value(f'mul i64 {count}, {8 * TILE}')}")
    return f.finish()
