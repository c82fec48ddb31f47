"""The route that data on a device takes, when its kernels work and when they fail."""

import copy
import logging
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import geoopt
import pytest
import torch

import torch_riukf as rk
from tests.backends.targets.cuda import conftest
from tests.backends.targets.cuda.compare import check_against_eager, small_job
from tests.references import close
from torch_riukf import manifolds
from torch_riukf._core.devices import cached_to_device
from torch_riukf.backends.auto import budget
from torch_riukf.backends.auto.timings import Timings
from torch_riukf.backends.targets import progress, registry, selftest_process
from torch_riukf.backends.targets.cuda import device_status, emit, launch
from torch_riukf.backends.targets.cuda import driver as real_driver
from torch_riukf.backends.targets.cuda.target import CudaKernelSet

F64 = torch.float64


@pytest.fixture
def untested(device, monkeypatch, tmp_path):
    """A device that has had no self-test, with kernels that are not loaded yet."""
    entries = {}
    monkeypatch.setattr(device_status, "_disabled_reasons", {})
    monkeypatch.setattr(registry, "_known", {})
    monkeypatch.setattr(device_status, "_paused_until", {})
    cache = {"read": entries.get, "write": entries.__setitem__, "folder": lambda: tmp_path}
    monkeypatch.setattr(device_status, "disk_cache", type("DiskCache", (), cache))
    return device


def warnings_in(caplog):
    return [
        r.message
        for r in caplog.records
        if r.levelno == logging.WARNING and "will not" in r.message
    ]


def inject_fault(fault, monkeypatch):
    monkeypatch.setattr(
        selftest_process,
        "COMMAND",
        (sys.executable, "-m", "tests.backends.targets.cuda.faulty_selftest", fault),
    )


def test_the_self_test_passes_and_runs_once(untested, monkeypatch, caplog):
    if untested.type != "cuda":
        inject_fault("none", monkeypatch)
    check_against_eager(*small_job(steps=2), backend="fused", device=untested)
    # As a later process would find it.
    monkeypatch.setattr(device_status, "_disabled_reasons", {})
    monkeypatch.delattr(selftest_process, "run_selftest")
    check_against_eager(*small_job(steps=2), backend="fused", device=untested)
    assert device_status.may_use(untested)
    assert not warnings_in(caplog)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("error", "UNSUPPORTED_PTX_VERSION"), ("wrong", "means are off"), ("crash", "code -11")],
)
def test_results_stay_correct_after_a_failed_self_test(
    fault, cause, untested, driver, monkeypatch, caplog
):
    inject_fault(fault, monkeypatch)
    check_against_eager(*small_job(steps=2), backend="fused", device=untested)
    check_against_eager(*small_job(steps=2), backend="staged", device=untested, ran="eager")
    (warning,) = warnings_in(caplog)
    assert "fused float32" in warning
    assert cause in warning
    assert not driver.launches
    monkeypatch.setattr(device_status, "_disabled_reasons", {})
    assert device_status.may_use(untested) == (fault != "wrong")  # only wrong numbers last


@pytest.mark.parametrize(
    "error", ["out of memory", "JIT_COMPILER_NOT_FOUND", "ECC_UNCORRECTABLE", "LAUNCH_TIMEOUT"]
)
def test_after_an_error_a_device_is_tested_again_later(error, untested, driver, monkeypatch):
    script = f'print({selftest_process.REPORT_PREFIX!r} + \'["fused", "{error}"]\')'
    monkeypatch.setattr(selftest_process, "COMMAND", (sys.executable, "-c", script))
    check_against_eager(*small_job(steps=2), backend="fused", device=untested)
    assert not device_status.may_use(untested)
    monkeypatch.setattr(device_status, "_disabled_reasons", {})
    assert device_status.may_use(untested)


@pytest.mark.parametrize("call", ["cuModuleLoadDataEx", "cuLaunchKernel"])
@pytest.mark.parametrize(("backend", "ran"), [("fused", "fused"), ("staged", "eager")])
def test_a_driver_error_after_the_self_test(backend, ran, call, untested, driver, caplog):
    device_status.enable_device(untested)
    driver.failures[call] = driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY
    check_against_eager(*small_job(steps=2), backend=backend, device=untested, ran=ran)
    (warning,) = warnings_in(caplog)
    assert f"{call} failed with CUDA_ERROR_OUT_OF_MEMORY" in warning


@pytest.mark.parametrize("call", ["cuModuleLoadDataEx", "cuLaunchKernel"])
@pytest.mark.parametrize("backend", ["fused", "staged"])
def test_a_driver_error_in_the_backward_pass(backend, call, untested, driver):
    device_status.enable_device(untested)
    cell, *job = small_job(steps=2)
    loss = rk.RiUKF(cell, "eager")(*job).mean.sum()
    (expected,) = torch.autograd.grad(loss, next(cell.parameters()))
    loss = rk.RiUKF(cell.to(untested), backend)(*[each.to(untested) for each in job]).mean.sum()
    driver.failures[call] = driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY
    close(torch.autograd.grad(loss, next(cell.parameters()))[0].cpu(), expected, 1e-11)
    assert not device_status.may_use(untested)


def copies_for(steps, ukf, job, counts, gradient=False):
    belief, ys, us = job
    counts.clear()
    track = ukf(belief, ys.repeat(9, 1, 1)[:steps], us.repeat(9, 1, 1)[:steps])
    if gradient:
        track.log_likelihood.sum().backward()
    return dict(counts)


def test_the_host_route_copies_as_often_whatever_the_length(device, counts, driver, monkeypatch):
    monkeypatch.setattr(real_driver, "supports", lambda device: False)
    check_against_eager(*small_job(steps=2), backend="fused", device=device, method="smooth")
    cell, *job = (each.to(device) for each in small_job())
    ukf = rk.RiUKF(cell, "fused")
    _, few, many = (copies_for(steps, ukf, job, counts, gradient=True) for steps in (4, 4, 50))
    assert few == many
    assert few["to host"] > 0
    assert ukf(*job).mean.add_(1).requires_grad
    assert not driver.launches


@pytest.mark.parametrize(("seconds", "route"), [(1.0, "host"), (1e-9, "fused")])
def test_auto_takes_the_route_that_looks_quicker(seconds, route, device, driver, monkeypatch):
    monkeypatch.setattr(launch, "step_seconds", lambda *_: seconds)
    monkeypatch.setattr(budget, "TRACE_SECONDS", 0.0)
    monkeypatch.setattr(budget.CompileBudget, "affords", lambda *_: True)
    check_against_eager(*small_job(steps=4), backend="auto", device=device, ran="fused")
    assert bool(driver.launches) == (route == "fused")


def test_a_slightly_slower_route_is_seldom_retried_and_few_runs_wait(device, counts, monkeypatch):
    timings, costs, clock, picks = Timings(), {"host": 2.0, "fused": 1.0}, [0.0], []
    timings.estimates = dict(costs)
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    for _ in range(1000):
        picks.append(route := timings.pick(*costs))
        began = timings.start(route, device)
        clock[0] += costs[route]
        timings.stop(route, device, began, 1)
    assert 3 < picks.count("host") < 10
    assert counts["waits"] == 2 * (3 + picks.count("host"))


def test_a_model_with_too_many_tensors_for_a_launch_takes_the_host_route(
    device, driver, monkeypatch
):
    monkeypatch.setattr(emit, "_MAX_PORTS", 5)
    check_against_eager(*small_job(steps=2), backend="fused", device=device)
    assert device_status.may_use(device)
    assert not driver.launches


def test_auto_runs_no_self_test_for_a_short_job(untested, driver, monkeypatch):
    monkeypatch.delattr(selftest_process, "run_selftest")
    cell, belief, ys, us = (each.to(untested) for each in small_job(steps=2))
    assert rk.RiUKF(cell)(belief, ys, us).mean.isfinite().all()
    assert device_status.may_use(untested)
    assert not driver.launches


class Line(geoopt.Manifold):
    """A line with a metric, whose tensor is no buffer and so stays on the host."""

    ndim, name, reversible = 1, "line", True
    weights = torch.tensor([4.0])

    def inner(self, x, u, v=None, *, keepdim=False):
        return (self.weights.to(x) * u * v).sum(-1, keepdim=keepdim)

    def expmap(self, x, u):
        return x + u * x.new_tensor([1.0])

    def logmap(self, x, y):
        return y - x

    def proju(self, x, u):
        return u

    def projx(self, x):
        return x

    retr = egrad2rgrad = _check_point_on_manifold = _check_vector_on_tangent = None


@pytest.mark.parametrize("backend", ["eager", "staged"])
@pytest.mark.parametrize(
    "space", [manifolds.Circle(), geoopt.PoincareBall(), Line()], ids=["own", "stock", "user's"]
)
def test_a_step_copies_nothing_from_the_host(space, backend, device, counts):
    gain = torch.tensor([0.9])

    def f(x, u):
        return gain.to(x) * x + x.new_tensor([0.01]) * u + torch.tensor([0.0], device=x.device)

    one = torch.eye(1, dtype=F64)
    noise = rk.Noise(0.1 * one, 0.01 * one[0])
    sensor = rk.Sensor(manifolds.Euclidean(1), lambda x, u: x.sin(), noise)
    cell = rk.RiUKFCell(rk.Process(space, f, 0.001 * one), sensor, mean_iterations=1)
    belief, ys, us = rk.Belief(0.1 * one[0], 0.01 * one), *small_job()[2:]
    ukf, job = (
        rk.RiUKF(cell, backend, on_failure="ignore"),
        [t.to(device) for t in (belief, ys, us)],
    )
    _, few, many = (copies_for(steps, ukf, job, counts) for steps in (2, 2, 3))
    assert few == many
    gain.data.fill_(0.5)
    expected = rk.RiUKF(cell, "eager", on_failure="ignore")(belief, ys[:2], us[:2]).mean
    close(ukf(job[0], job[1][:2], job[2][:2]).mean.cpu(), expected, 1e-12)


def test_cached_to_device_gives_a_private_copy_with_a_gradient(device):
    source = torch.tensor([[1.0, 2.0], [3.0, 4.0]], requires_grad=True)
    cached_to_device(source.detach().T, device).zero_()
    sent = cached_to_device(source.T, device, F64)
    close(sent.detach().cpu(), [[1, 3], [2, 4]], 0)
    close(torch.autograd.grad(sent.square().sum(), source)[0], 2 * source.detach(), 0)
    close(cached_to_device(source.detach().T, device).cpu(), [[1, 3], [2, 4]], 0)


@pytest.mark.parametrize("failure", [None, "ECC_UNCORRECTABLE"])
def test_the_ranks_of_a_machine_share_one_self_test(failure, untested, driver, monkeypatch):
    runs, barrier = [], threading.Barrier(4)

    def run_selftest(device):
        runs.append(device)
        time.sleep(0.5)
        return selftest_process.SelfTestReport({"fused": failure}, failure is None)

    def rank(_):
        barrier.wait()
        return device_status._test_once_on_this_machine(untested)

    monkeypatch.setattr(selftest_process, "run_selftest", run_selftest)
    with ThreadPoolExecutor(4) as pool:  # each has a lock of its own, as a process has
        assert set(pool.map(rank, range(4))) == {failure and f"fused: {failure}"}
    assert len(runs) == 1
    assert selftest_process.TIMEOUT + 30 < 600  # NCCL's default


@pytest.mark.parametrize(("filters", "is_on_device"), [(70, False), (140, True)])
def test_ranks_choose_by_sizes_and_never_wait(filters, is_on_device, device, driver, monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr("torch_riukf.backends.auto.repeatable._STEPS_WORTH_A_KERNEL", 2)
    monkeypatch.delattr(Timings, "ranked")
    cell, belief, *data = small_job(steps=5)
    data = [each.repeat(1, 2, 1)[:, :filters] for each in data]
    check_against_eager(cell, belief, *data, backend="auto", device=device, ran="fused")
    assert bool(driver.launches) == is_on_device


def test_a_lack_of_memory_only_pauses_the_device(untested, driver, monkeypatch):
    device_status.enable_device(untested)
    driver.failures["cuModuleLoadDataEx"] = driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY
    check_against_eager(*small_job(steps=2), backend="fused", device=untested)
    assert not driver.launches
    driver.failures.clear()
    monkeypatch.setattr(time, "monotonic", lambda now=time.monotonic: now() + 61)
    check_against_eager(*small_job(steps=2), backend="fused", device=untested)
    assert driver.launches


def test_the_drivers_compilation_is_announced_timed_and_priced(
    untested, driver, monkeypatch, caplog
):
    device_status.enable_device(untested)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(
        real_driver, "load", lambda *a, load=real_driver.load: time.sleep(0.3) or load(*a)
    )
    with caplog.at_level(logging.INFO, "torch_riukf"):
        check_against_eager(*small_job(steps=2), backend="fused", device=untested)
    assert "waiting for the driver" in caplog.text
    assert "the driver took" in caplog.text
    graph = registry.kernel_sets()[0].graph
    CudaKernelSet(graph, untested).get(70, 2)  # as a later process does
    assert CudaKernelSet(graph, untested).price(70, 100.0) >= 0.3
    card = real_driver.gpu_info(untested)
    monkeypatch.setattr(real_driver, "gpu_info", lambda _: card._replace(name="another card"))
    assert CudaKernelSet(graph, untested).price(70, 100.0) > 0  # although its PTX is cached


def test_the_working_memory_follows_what_is_free(device, driver, monkeypatch):
    cell, *job = (each.to(device) for each in small_job(steps=2))
    for free, widths in ((2**30, [70]), (1, [32, 32, 6])):
        monkeypatch.setattr(driver, "free_bytes", free)
        driver.launches.clear()
        rk.RiUKF(cell, "fused")(*job)
        assert [filters for name, _, filters in driver.launches if name == "stage0"] == widths
    monkeypatch.setattr(driver, "free_bytes", 2**35)
    card = real_driver.gpu_info(device)
    monkeypatch.setattr(real_driver, "gpu_info", lambda _: card._replace(multiprocessors=108))
    kernel = copy.copy(registry.kernel_sets()[-1].get(70, 2))
    kernel.device, kernel.metadata = device, {"scratch_bytes": 97_000, "operations": 193_000}
    assert (
        launch.CudaKernel.filters_per_launch(kernel, 10**6) >= 64 * 108
    )  # a block for each multiprocessor


def test_the_guess_of_a_steps_time_follows_the_counts():
    card = real_driver.GpuInfo("", (8, 0), 108, 13000)
    few, some, many = (launch.step_seconds(6800, torch.float32, k, card) for k in (1, 500, 65_536))
    assert few == some  # such a batch leaves the card idle
    traffic = (7400 + 2400) * 4 * 65_536  # the curved model's loads and stores, in bytes
    assert 3e11 < traffic / many < 2e12


def test_auto_leaves_a_route_whose_backward_pass_is_slow(device, driver, monkeypatch):
    monkeypatch.setattr(launch, "step_seconds", lambda *_: 1e-7)
    monkeypatch.setattr(budget, "TRACE_SECONDS", 0.0)
    monkeypatch.setattr(budget.CompileBudget, "affords", lambda *_: True)
    monkeypatch.setattr("torch_riukf.backends.auto.choice._prefers_steps", lambda _: False)
    clock, run, main = [0.0], driver.run, threading.get_ident()

    def now():
        clock[0] += 1e-3
        return clock[0]

    def slow_backward(*arguments):
        clock[0] += 10.0 * (threading.get_ident() != main)
        run(*arguments)

    cell, *job = (each.to(device) for each in small_job(steps=5))
    ukf = rk.RiUKF(cell)
    monkeypatch.setattr(time, "perf_counter", now)
    monkeypatch.setattr(driver, "run", slow_backward)
    used = []
    for _ in range(8):
        driver.launches.clear()
        ukf(*job).log_likelihood.sum().backward()
        used.append(bool(driver.launches))
    assert used[0]
    assert not any(used[-3:])


def test_rounded_products_are_not_taken_for_mixing(device, driver, monkeypatch):
    monkeypatch.setattr(conftest.stand_in_device, "modes", {"tf32"})
    cell, *job = small_job(steps=3, dtype=torch.float32, sigma=rk.sigma.Scaled(0.1))
    check_against_eager(cell, *job, backend="fused", device=device, tolerance=1e-2)
