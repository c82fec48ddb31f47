"""Measures the registers of the GPU kernels with NVIDIA's assembler `ptxas`. It needs no GPU."""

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
from torch_riukf.backends.targets.cuda.target import CudaKernelSet

ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")


class RegisterUse(NamedTuple):
    registers: int
    spilled_bytes: int


def assemble(ptx: bytes, architecture: str) -> RegisterUse:
    """Assemble PTX, and return its use of registers. Raise `RuntimeError` if `ptxas` refuses it."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_bytes(ptx)
        command = ["ptxas", "-v", "-Werror", f"-arch={architecture}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    output = done.stdout + done.stderr
    if done.returncode:
        raise RuntimeError(output[-2000:])
    registers, spills = (
        re.findall(rf"(\d+) {words}", output) for words in ("registers", "bytes spill stores")
    )
    return RegisterUse(max(map(int, registers)), sum(map(int, spills)))


def ptx(device: str) -> Iterator[dict[str, object]]:
    """Registers and spills are the most for sm_75, sm_80, sm_90 and sm_120."""
    for dtype in (torch.float32, torch.float64) if shutil.which("ptxas") else ():
        for name, make in workloads.GPU_WORKLOADS.items():
            cell, belief, ys, us = make(2, (2,), dtype)
            belief.mean.requires_grad_()
            registry.clear()
            rk.RiUKF(cell, "fused")(belief, ys, us)
            for kernels, direction in zip(
                registry.kernel_sets(), ("forward", "backward"), strict=True
            ):
                metadata, code = CudaKernelSet(kernels.graph, torch.device("cuda")).code(1)
                found = [assemble(code, architecture) for architecture in ARCHITECTURES]
                yield {
                    "model": f"{name}, {str(dtype).removeprefix('torch.')}, {direction}",
                    "registers": max(each.registers for each in found),
                    "spilled bytes": max(each.spilled_bytes for each in found),
                    "working bytes for a filter": metadata["scratch_bytes"],
                    "operations in a step": round(metadata["operations"]),
                    "instructions in the PTX": len(
                        re.findall(rb"^\t[a-z@].*;", code, re.MULTILINE)
                    ),
                }
