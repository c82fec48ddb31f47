"""Builds and runs an exported filter, on the host or on an emulated Cortex-M4F."""

import functools
import math
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torch_riukf as rk
from benchmarks import cases, workloads
from benchmarks.measure import Measurement, TimingRow, cold_cache, measure
from torch_riukf._core.tree import flatten, map_tensors

C = Path(__file__).with_name("c")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
CORTEX_M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
EMULATOR = ["qemu-system-arm", "-M", "mps2-an386", "-nographic", "-semihosting", "-nic", "none"]
HAS_EMULATOR = bool(shutil.which("arm-none-eabi-gcc") and shutil.which(EMULATOR[0]))


class ReplayResult(NamedTuple):
    """The belief's fields after each step, flattened, and `status` among them."""

    fields: dict[str, torch.Tensor]
    seconds: float
    stack_bytes: int  # measured on the Cortex-M4F alone


def run(*command: Any, folder: Path) -> str:
    """Run a command in `folder`, and return its output. Raise `RuntimeError` if it fails."""
    done = subprocess.run(
        command, cwd=folder, capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    if done.returncode:
        raise RuntimeError(
            f"{command[0]} ended with {done.returncode}: {done.stdout}{done.stderr[:3000]}"
        )
    return done.stdout


def struct(folder: Path, name: str) -> np.dtype:
    """Read the layout of a struct from the header, as a NumPy dtype."""
    header = (folder / "filter.h").read_text()
    real = re.search(r"typedef (\w+) filter_real", header)[1]
    types = {"filter_real": "f4" if real == "float" else "f8", "char": "u1"}
    body = re.search(rf"struct filter_{name} {{(.*?)\n}}", header, re.DOTALL)[1]
    members = re.findall(r"^    (\w+) (\w+)(?:\[(\d+)\])?;", body, re.MULTILINE)
    fields = [(n, types.get(kind, kind[:-2]), (int(size or 1),)) for kind, n, size in members]
    return np.dtype(fields, align=True)


def build_for_host(folder: Path, *flags: str) -> list[str]:
    """Compile the filter with `c/replay.c`, and return the command that runs it."""
    run(
        "gcc",
        *STRICT,
        *flags,
        "-I.",
        "filter.c",
        C / "replay.c",
        "-lm",
        "-o",
        "replay",
        folder=folder,
    )
    return ["./replay"]


def build_for_cortex(folder: Path, *flags: str) -> list[str]:
    """Cross-compile the filter with `c/replay.c`, and return the command that emulates it."""
    compiler = ["arm-none-eabi-gcc", *CORTEX_M4F]
    run(*compiler, *STRICT, "-Wdouble-promotion", "-c", "filter.c", folder=folder)
    sources = ["-I.", "filter.o", C / "replay.c", C / "cortex_m4.c", "-lm"]
    linking = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", "-o", "replay.elf"]
    run(*compiler, *flags, *sources, *linking, folder=folder)
    # The filter and what it needs of the libraries, with no program around it.
    run(
        *compiler,
        "filter.o",
        "-lm",
        "-nostartfiles",
        "-Wl,-e,filter_step",
        "-o",
        "alone.elf",
        folder=folder,
    )
    return [*EMULATOR, "-kernel", "replay.elf"]


def sizes_on_cortex(folder: Path) -> tuple[int, int]:
    """Return the bytes of flash, and those of RAM apart from the stack."""
    text, data, zeroed = run("arm-none-eabi-size", "alone.elf", folder=folder).split()[6:9]
    return int(text) + int(data), int(data) + int(zeroed) + struct(folder, "belief").itemsize


def replay(folder: Path, command: list[str], ys: Any, us: Any) -> ReplayResult:
    """Run a compiled filter on a sequence, and read its beliefs back.

    `ys` and `us` lead with `(T,)`, and hold the fields of their structs in order.
    """
    steps = len(flatten(ys)[0][0])
    samples = np.zeros(steps, [(name, struct(folder, name)) for name in ("measurement", "input")])
    for name, given in zip(samples.dtype.names, (ys, us), strict=True):
        for field, tensor in zip(samples[name].dtype.names, flatten(given)[0], strict=False):
            samples[name][field] = tensor.reshape(steps, -1).numpy()
    samples.tofile(folder / "samples")
    seconds, stack_bytes = run(*command, folder=folder).split()
    found = np.fromfile(
        folder / "beliefs", [("belief", struct(folder, "belief")), ("status", "i4")]
    )
    fields = {name: found["belief"][name] for name in found["belief"].dtype.names}
    fields = {
        name: torch.from_numpy(v.copy())
        for name, v in (fields | {"status": found["status"]}).items()
    }
    return ReplayResult(fields, float(seconds), int(stack_bytes))


def instructions_on_cortex(folder: Path, ys: Any, us: Any) -> int:
    """Count the mean instructions of a step in the emulator's log, with one sample's I/O."""
    command = build_for_cortex(folder, "-DNO_PAINT")
    one_by_one = (
        "-singlestep"
        if "-singlestep" in run(EMULATOR[0], "-help", folder=folder)
        else "-one-insn-per-tb"
    )
    counts = []
    for steps in (10, 30):
        given = map_tensors(lambda tensor, steps=steps: tensor[:steps], (ys, us))
        replay(folder, [*command, one_by_one, "-d", "exec,nochain", "-D", "log"], *given)
        with (folder / "log").open() as log:
            counts.append(sum(1 for _ in log))
    return (counts[1] - counts[0]) // 20


def export(device: str) -> Iterator[TimingRow]:
    """The exported C beside `fused` with one filter, in float64, with reading and writing files."""
    models = {"flat": functools.partial(cases.flat, 6), "curved": workloads.curved}
    models |= {
        "32-unit network": functools.partial(workloads.curved, hidden=32),
        "inertial": cases.inertial,
    }
    for name, make in models.items():
        cell, belief, ys, us = make(2000, (1,), torch.float64)
        # Or else a wider kernel from an earlier section could serve the one filter.
        with cold_cache(), tempfile.TemporaryDirectory() as path, torch.no_grad():
            folder, ukf = Path(path), rk.RiUKF(cell, "fused", on_failure="ignore")
            yield TimingRow(name, "fused", 1, 2000, measure(functools.partial(ukf, belief, ys, us)))
            rk.export_c(cell, belief, *map_tensors(lambda tensor: tensor[0, 0], (ys, us)), folder)
            for flags in (["-O2"], ["-O2", "-march=native"]):
                command = build_for_host(folder, *flags)
                seconds = min(replay(folder, command, ys, us).seconds for _ in range(9))
                yield TimingRow(
                    name,
                    " ".join(["gcc", *flags]),
                    1,
                    2000,
                    Measurement(seconds, math.nan, math.nan),
                )


def cortex(device: str) -> Iterator[dict[str, object]]:
    """The exported curved model in float32, on an emulated Cortex-M4F."""
    for hidden in (0, 32) if HAS_EMULATOR else ():
        cell, belief, ys, us = workloads.curved(30, (), torch.float32, hidden=hidden)
        with tempfile.TemporaryDirectory() as path:
            rk.export_c(cell, belief, ys[0], us[0], folder := Path(path))
            stack = replay(folder, build_for_cortex(folder), ys, us).stack_bytes
            flash, static = sizes_on_cortex(folder)
            yield {
                "model": "curved" + f", with {hidden} units" * bool(hidden),
                "bytes of flash": flash,
                "bytes of RAM": static + stack,
                "instructions in a step": instructions_on_cortex(folder, ys, us),
            }
