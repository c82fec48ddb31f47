"""`riukf doctor`, and the PTX that it writes."""

import re
import shutil
import sys

import pytest
import torch
from typer.testing import CliRunner

from benchmarks.ptx import assemble
from torch_riukf.backends.program.memory import Memory
from torch_riukf.backends.targets import child, registry
from torch_riukf.backends.targets.cuda.target import CudaKernels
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
    for path, card in zip(paths, ["sm_75", "sm_80", "sm_90", "sm_120"] * 2, strict=True):
        if shutil.which("ptxas"):
            assert assemble(path.read_bytes(), card).spilled_bytes == 0

    # A value that lay across one of another width would lie across other threads' values too.
    memory = Memory(
        CudaKernels(registry.known()[-1].graph, torch.device("cuda")).blueprint.schedule()
    )
    widths = {}
    for node, home in memory.homes.items():
        for byte in range(home, home + node.extent * node.dtype.itemsize) if node.scope else ():
            assert widths.setdefault(byte, node.dtype.itemsize) == node.dtype.itemsize


@pytest.mark.parametrize(
    ("script", "said"),
    [
        (f'print({child.MARK!r} + \'["fused", "off by 2"]\')', "fused +FAILED: off by 2"),
        ("raise ImportError('no torch')", "start +FAILED: .* code 1 ImportError: no torch"),
    ],
)
def test_a_failure_is_reported(script, said, monkeypatch):
    monkeypatch.setattr(child, "COMMAND", (sys.executable, "-c", script))
    result = CliRunner().invoke(app, ["doctor"])
    assert result.exit_code == 1
    assert re.search(said, result.stdout)
