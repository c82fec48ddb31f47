"""Kernels for other systems are compiled here, and must need nothing that their loader lacks."""

import subprocess
import sys

import llvmlite.binding as llvm
import pytest
import torch

import torch_riukf as rk
from benchmarks import workloads
from torch_riukf.backends.targets import registry
from torch_riukf.backends.targets.cpu import host
from torch_riukf.backends.targets.cpu.host import HostCpu
from torch_riukf.backends.targets.cpu.object_files import undefined_symbols
from torch_riukf.backends.targets.cpu.target import compile_for

WINDOWS = HostCpu("x86_64-pc-windows-msvc-elf", "haswell", "")
SYSTEMS = [WINDOWS, HostCpu("arm64-apple-darwin23.0.0", "apple-m1", "")]
SYSTEMS += [HostCpu("aarch64-unknown-linux-gnu", "neoverse-n1", "")]
CALLER = """declare void @{0}()
    define void @own(i64 %i) {{
        %a = alloca [{1} x i8]
        %p = getelementptr i8, ptr %a, i64 %i
        store volatile i8 1, ptr %p
        {2}
        ret void
    }}"""


@pytest.fixture(autouse=True, scope="module")
def all_targets():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


def object_for(cpu, callee=None, frame=8):
    text = CALLER.format(callee or "unused", frame, f"call void @{callee}()" if callee else "")
    module = llvm.parse_assembly(text)
    module.triple = cpu.triple
    return cpu.machine().emit_object(module)


@pytest.mark.parametrize(
    ("name", "dtype", "filters"),
    [
        ("flat", torch.float64, 1),
        ("curved", torch.float32, 16),
        ("network", torch.float64, 4),
        ("attitude", torch.float64, 1),
    ],
)
def test_the_benchmark_models_need_no_symbol_that_is_missing(name, dtype, filters, monkeypatch):
    cell, belief, ys, us = workloads.GPU_WORKLOADS[name](2, (filters,), dtype)
    belief.mean.requires_grad_()
    registry.clear()
    monkeypatch.setattr("torch_riukf.backends.fused.FusedPlan.build", None)
    # The attitude model is never trained by its users' programs, and its backward pass is huge.
    with pytest.raises(TypeError), torch.set_grad_enabled(name != "attitude"):
        rk.RiUKF(cell, "fused")(belief, ys, us)
    assert len(registry.kernel_sets()) == 1 + (name != "attitude")
    for kernels in registry.kernel_sets():
        for cpu in SYSTEMS:
            lanes = min(filters, cpu.vector_bytes // dtype.itemsize)
            metadata, code = compile_for(cpu, kernels.build_plan.schedule(), lanes, lambda _: None)
            for size in metadata["sizes"]:
                assert set(undefined_symbols(code[:size])) <= (
                    {"__chkstk"} if cpu is WINDOWS else set()
                )
                code = code[size:]


@pytest.mark.parametrize(
    "cpu", [*SYSTEMS, WINDOWS._replace(triple="x86_64-pc-windows-msvc")], ids=str
)
@pytest.mark.parametrize("callee", ["sin", "a_name_of_more_than_eight_letters"])
def test_a_missing_symbol_is_found_in_each_format(cpu, callee):
    assert undefined_symbols(object_for(cpu)) == []
    with pytest.raises(rk.LoweringError, match=rf"have to call \['{callee}'\]"):
        cpu.check_symbols([object_for(cpu, callee)])


@pytest.mark.parametrize("code", [b"", b"\x7fELF\x01\x01", b"\x7fELF\x02\x01", b"\xcf\xfa\xed\xfe"])
def test_an_object_that_cannot_be_checked_is_not_loaded(code):
    with pytest.raises(rk.LoweringError):
        host.load([code])


@pytest.mark.skipif(not host.host().triple.startswith("x86_64"), reason="needs an x86 loader")
def test_a_large_stack_frame_for_windows_loads():
    script = f"""from {__name__} import WINDOWS, host, object_for
host.host, host._address_in_windows = lambda: WINDOWS, lambda name: 1
code = object_for(WINDOWS, frame=9000)
assert WINDOWS.check_symbols([code]) == {{"__chkstk"}}
assert host.load([code]).get_function_address("own")"""
    script = script.replace(__name__, "tests.backends.targets.test_other_systems")
    subprocess.run([sys.executable, "-c", script], check=True)


def test_auto_falls_back_where_a_process_may_not_run_its_own_code(monkeypatch, kernels_at_once):
    def refuse():
        raise PermissionError("cannot allocate executable memory")

    monkeypatch.setattr(llvm, "check_jit_execution", refuse)
    registry.clear()
    line, one = rk.manifolds.Euclidean(1), torch.eye(1)
    cell = rk.RiUKFCell(rk.Process(line, None, one), rk.Sensor(line, None, 2 * one))
    given = rk.Belief(0 * one[0], one), torch.ones(9, 1)
    track = rk.RiUKF(cell)(*given)
    assert (track.backend, track.mean[0].item()) == ("eager", pytest.approx(0.5))
    with pytest.raises(rk.LoweringError, match="lets no process run"):
        rk.RiUKF(cell, "fused")(*given)
