"""`riukf doctor`, and the PTX that it writes."""

import re
import shutil
import sys

import pytest
import torch
from typer.testing import CliRunner

from benchmarks.ptx import assemble
from torch_riukf.backends.program.memory import MemoryLayout
from torch_riukf.backends.targets import registry, selftest_process
from torch_riukf.backends.targets.cuda.target import CudaKernelSet
from torch_riukf.cli.app import app


def test_the_report_and_the_ptx(tmp_path):
    result = CliRunner().invoke(app, ["doctor", "--ptx", str(tmp_path / "ptx")])
    assert result.exit_code == 0, result.output
    assert torch.__version__.partition("+")[0] in result.stdout
    passed = re.findall(r"(\w+) float\d\d +passed", result.stdout)
    assert passed[:6] == ["eager", "eager", "fused", "fused", "staged", "staged"]

    paths = sorted((tmp_path / "ptx").iterdir())
    assert len(paths) == 8
    for path in paths:
        # Nothing rounds more coarsely than IEEE 754, and every address names its space.
        assert not re.findall(
            r"\.(?:approx|ftz|full)\b|\b(?:ld|st)\.(?!global|param)", path.read_text()
        )
    for path, architecture in zip(paths, ["sm_75", "sm_80", "sm_90", "sm_120"] * 2, strict=True):
        if shutil.which("ptxas"):
            assert assemble(path.read_bytes(), architecture).spilled_bytes == 0

    # A value that lay across one of another width would lie across other threads' values too.
    memory = MemoryLayout(
        CudaKernelSet(registry.kernel_sets()[-1].graph, torch.device("cuda")).build_plan.schedule()
    )
    widths = {}
    for node, offset in memory.offsets.items():
        for byte in range(offset, offset + node.extent * node.dtype.itemsize) if node.scope else ():
            assert widths.setdefault(byte, node.dtype.itemsize) == node.dtype.itemsize


@pytest.mark.parametrize(
    ("script", "pattern"),
    [
        (
            f'print({selftest_process.REPORT_PREFIX!r} + \'["fused", "off by 2"]\')',
            "fused +FAILED: off by 2",
        ),
        ("raise ImportError('no torch')", "start +FAILED: .* code 1 ImportError: no torch"),
    ],
)
def test_a_failure_is_reported(script, pattern, monkeypatch):
    monkeypatch.setattr(selftest_process, "COMMAND", (sys.executable, "-c", script))
    result = CliRunner().invoke(app, ["doctor"])
    assert result.exit_code == 1
    assert re.search(pattern, result.stdout)
