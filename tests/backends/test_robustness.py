"""Old processors, threads, and things that break while a kernel is being built."""

import functools
import logging
import math
import platform
import threading

import llvmlite.binding as llvm
import pytest
import torch
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

import torch_riukf as rk
from tests.references import check_same, close
from torch_riukf import manifolds
from torch_riukf._core.hints import user_call
from torch_riukf.backends import scan
from torch_riukf.backends.targets import compiler, progress, registry
from torch_riukf.backends.targets.cpu import host

F64 = torch.float64
LINE, ONE = manifolds.Euclidean(1), torch.eye(1, dtype=F64)
BELIEF = rk.Belief(0.3 * ONE[0], ONE)
YS = torch.randn(400, 5, 1, dtype=F64, generator=torch.Generator().manual_seed(0))


def scalar(gain=0.9):
    process = rk.Process(LINE, lambda x, u: gain * x.sin(), 0.1 * ONE)
    return rk.RiUKFCell(process, rk.Sensor(LINE, None, ONE))


@pytest.fixture
def fresh_kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("RIUKF_CACHE", str(tmp_path))
    monkeypatch.setattr(registry, "_known", {})
    host.host.cache_clear()
    yield
    host.host.cache_clear()


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs x86-64")
@pytest.mark.parametrize("cpu", ["x86-64", "nehalem", "ivybridge", "haswell"])
def test_older_processors(cpu, fresh_kernels, monkeypatch):
    if cpu == "haswell" and not llvm.get_host_cpu_features().get("avx2"):
        pytest.skip("this processor is older still")
    monkeypatch.setattr(llvm, "get_host_cpu_name", lambda: cpu)
    monkeypatch.setattr(llvm, "get_host_cpu_features", llvm.targets.FeatureMap)
    check_same(*[rk.RiUKF(scalar(), name)(BELIEF, YS[:9]) for name in ("eager", "fused")], 1e-13)

    def functions(x):
        return [x.sin(), x.cos(), (x / 1e4).exp(), x % 0.7, x.floor(), x.round(), x.trunc()]

    values = torch.cat([1e5 * YS[:, 0, 0], YS[:, 1, 0], torch.arange(-4, 4) / 2])[None]
    inputs, batch = [values, values.float()], values.shape[1:]
    theirs, ours = (
        scan(
            lambda c, xs: (c, [user_call(functions, x) for x in xs]),
            values[0],
            inputs,
            1,
            batch,
            name,
        )
        for name in ("eager", "fused")
    )
    for a, b, eps in zip(ours.outputs, theirs.outputs, (1e-15, 5e-7), strict=True):
        torch.testing.assert_close(a, b, rtol=eps, atol=eps)


def test_windows_gets_objects_that_llvm_can_load(fresh_kernels, monkeypatch):
    monkeypatch.setattr(llvm, "get_process_triple", lambda: f"{platform.machine()}-pc-windows-msvc")
    (code,) = compiler.compile_all([("define void @f() { ret void }", 1)], host.host().machine, abs)
    assert code[:4] == b"\x7fELF"


def test_code_that_needs_a_library_is_refused_before_llvm_aborts():
    text = "declare void @fmaf()\ndefine void @f() { call void @fmaf()\nret void }"
    with pytest.raises(rk.LoweringError, match="fmaf"):
        host.load(compiler.compile_all([(text, 1)], host.host().machine, abs))


def first_calls_together(rounds, forget):
    """Eight threads make their first calls at once, on one model and on three different ones."""
    gains = [0.9] * 4 + [0.9, 0.8, 0.8, 0.7]
    expected = {gain: rk.RiUKF(scalar(gain), "eager")(BELIEF, YS[:5]) for gain in set(gains)}
    for _ in range(rounds):
        forget()
        cells, barrier, tracks = (
            [scalar()] * 4 + [*map(scalar, gains[4:])],
            threading.Barrier(8),
            {},
        )

        def call(k, cells=cells, barrier=barrier, tracks=tracks):
            barrier.wait()
            tracks[k] = rk.RiUKF(cells[k], "staged" if k == 3 else "fused")(BELIEF, YS[:5])

        threads = [threading.Thread(target=call, args=(k,)) for k in range(8)]
        for method in (threading.Thread.start, threading.Thread.join):
            list(map(method, threads))
        for k, gain in enumerate(gains):
            check_same(tracks[k], expected[gain], 1e-13)
        assert not is_in_torch_dispatch_mode()


def test_threads_that_make_their_first_calls_together(fresh_kernels, monkeypatch):
    # From Python 3.12 on, `cached_property` has no lock. This stands in for that.
    monkeypatch.setattr(
        functools.cached_property,
        "__get__",
        lambda self, owner, _=None: vars(owner).setdefault(self.attrname, self.func(owner)),
    )
    first_calls_together(4, registry.clear)


def fail(*_, **__):
    raise RuntimeError("broken on purpose")


@pytest.mark.parametrize(
    ("owner", "name", "cause"),
    [
        (torch._C._autograd, "_top_saved_tensors_default_hooks", "_top_saved_tensors"),
        (torch.autograd.forward_ad, "_current_level", "_current_level"),
        (llvm, "parse_assembly", "broken on purpose"),
        (llvm, "create_mcjit_compiler", "broken on purpose"),
    ],
)
def test_auto_survives_and_says_why(owner, name, cause, fresh_kernels, monkeypatch, caplog):
    expected = rk.RiUKF(scalar(), "eager")(BELIEF, YS[:9])
    if "purpose" in cause:
        monkeypatch.setattr(owner, name, fail)
    else:
        monkeypatch.delattr(owner, name)
    monkeypatch.setattr("torch_riukf.backends.auto.budget.CompileBudget.affords", lambda *_: True)
    monkeypatch.setattr("torch_riukf.backends.auto.budget.TRACE_SECONDS", 0.0)
    with caplog.at_level(logging.INFO, "torch_riukf"):
        track = rk.RiUKF(scalar())(BELIEF, YS[:9])
        stream = rk.RiUKF(scalar()).stream(BELIEF)
        means = [stream(y).mean for y in YS[:9]]
    assert (track.backend, stream.backend) == ("eager", "eager")
    assert cause in caplog.text
    close(track.mean, expected.mean, 0)
    close(torch.stack(means), expected.mean, 0)


@pytest.mark.parametrize("backend", ["fused", "staged"])
def test_a_backward_kernel_that_fails_leaves_the_gradient_to_eager(
    backend, fresh_kernels, monkeypatch, caplog
):
    gain = torch.tensor(0.9, dtype=F64, requires_grad=True)
    losses = [
        rk.RiUKF(scalar(gain), name)(BELIEF, YS[:4]).mean.sum() for name in ("eager", backend)
    ]
    monkeypatch.setattr(compiler, "compile_all", fail)
    close(*[torch.autograd.grad(loss, gain)[0] for loss in losses], 1e-12)
    assert "broken on purpose" in caplog.text


@pytest.mark.parametrize("backend", ["eager", "fused", "staged", "auto"])
def test_cpu_data_under_another_default_device(backend):
    cell, ys = scalar(), YS[:5].clone()
    ys[2, 1] = math.inf
    expected = rk.RiUKF(cell, "eager", on_failure="ignore").smooth(BELIEF, ys)
    with torch.device("meta"), pytest.warns(RuntimeWarning, match="step 2"):
        track = rk.RiUKF(cell, backend).smooth(BELIEF, ys)
    check_same(track, expected, 1e-13)


def test_a_long_build_says_so_and_shows_its_progress(monkeypatch, caplog, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(progress, "announced", set())
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    shown = ""
    with progress.Progress() as bar:
        bar.done = 0.5
        while "50%" not in shown:
            shown += capsys.readouterr().err
    assert "compiling a kernel" in caplog.text
