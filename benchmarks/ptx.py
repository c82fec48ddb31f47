"""What NVIDIA's assembler makes of the kernels for a GPU. It needs `ptxas`, and no GPU."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch

import torch_riukf as rk
from benchmarks import workloads
from torch_riukf.backends.targets import registry
from torch_riukf.backends.targets.cuda.target import CudaKernels

CARDS = ("sm_75", "sm_80", "sm_90", "sm_120")


class Assembled(NamedTuple):
    registers: int
    spilled_bytes: int


def assemble(ptx: bytes, card: str) -> Assembled:
    """Raises if `ptxas` refuses the code."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_bytes(ptx)
        command = ["ptxas", "-v", "-Werror", f"-arch={card}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    said = done.stdout + done.stderr
    if done.returncode:
        raise RuntimeError(said[-2000:])
    registers, spills = (
        re.findall(rf"(\d+) {words}", said) for words in ("registers", "bytes spill stores")
    )
    return Assembled(max(map(int, registers)), sum(map(int, spills)))


def ptx(device: str) -> Iterator[dict[str, object]]:
    """Registers and spills are the most for sm_75, sm_80, sm_90 and sm_120."""
    for dtype in (torch.float32, torch.float64) if shutil.which("ptxas") else ():
        for name, make in workloads.ON_DEVICES.items():
            cell, belief, ys, us = make(2, (2,), dtype)
            belief.mean.requires_grad_()
            registry.forget()
            rk.RiUKF(cell, "fused")(belief, ys, us)
            for kernels, way in zip(registry.known(), ("forward", "backward"), strict=True):
                facts, code = CudaKernels(kernels.graph, torch.device("cuda")).code(1)
                found = [assemble(code, card) for card in CARDS]
                yield {
                    "model": f"{name}, {str(dtype).removeprefix('torch.')}, {way}",
                    "registers": max(each.registers for each in found),
                    "spilled bytes": max(each.spilled_bytes for each in found),
                    "working bytes for a filter": facts["scratch_bytes"],
                    "operations in a step": round(facts["operations"]),
                    "instructions in the PTX": len(
                        re.findall(rb"^\t[a-z@].*;", code, re.MULTILINE)
                    ),
                }
