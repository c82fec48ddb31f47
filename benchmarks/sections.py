"""The benchmarks. Each yields rows, and times the public call with its checks and outputs.

A section's docstring is printed as the title of its table.
"""

import copy
import functools
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch

import torch_riukf as rk
from benchmarks import cases, peers, workloads
from benchmarks.estimates import estimates
from benchmarks.exported import cortex, export
from benchmarks.measure import Measurement, TimingRow, cold_cache, measure
from benchmarks.networks import layer, networks, warm_call
from benchmarks.ptx import ptx
from benchmarks.release import release
from benchmarks.wide import pixels, wide
from benchmarks.workloads import Workload
from torch_riukf.backends.targets.cuda import device_status

F32, F64 = torch.float32, torch.float64


def _make_call(
    workload: Workload, backend: str, device: str, gradient: bool = False
) -> Callable[[], Any]:
    """Return a call that filters the workload on a device, or takes the likelihood's gradient."""
    cell, belief, ys, us = workload
    ukf = rk.RiUKF(copy.deepcopy(cell), backend).to(device)
    belief, ys, us = belief.to(device), ys.to(device), None if us is None else us.to(device)
    if not gradient:
        return lambda: ukf(belief, ys, us)
    learned = list(ukf.parameters()) or [noise.requires_grad_() for noise in ukf.buffers()]
    return lambda: torch.autograd.grad(ukf(belief, ys, us).log_likelihood.sum(), learned)


def _measure_backend(
    case: str, workload: Workload, backend: str, device: str, gradient: bool = False
) -> TimingRow:
    steps, filters = workload.ys.shape[:2]
    return TimingRow(
        case, backend, filters, steps, measure(_make_call(workload, backend, device, gradient))
    )


def _dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _first_steps(workload: Workload, steps: int) -> Workload:
    return workload._replace(
        ys=workload.ys[:steps], us=None if workload.us is None else workload.us[:steps]
    )


def _flat(steps: int, filters: int, dtype: torch.dtype, n: int = 6) -> Workload:
    """Make the flat workload. Its pendulums gain energy without end, so long runs repeat data."""
    workload = workloads.flat(min(steps, 100), (filters,), dtype, n)
    return workload._replace(ys=workload.ys.repeat(-(-steps // 100), 1, 1)[:steps])


def _compare_with_dynamax(
    case: str, workload: Workload, device: str, gradient: bool = False
) -> Iterator[TimingRow]:
    """Time dynamax and then `fused` on one workload."""
    steps, filters = workload.ys.shape[:2]
    _check_dynamax(workload, device, gradient)
    yield TimingRow(
        case, "dynamax", filters, steps, measure(peers.dynamax_filter(workload, gradient))
    )
    with cold_cache():
        yield _measure_backend(case, workload, "fused", device, gradient)


def _check_dynamax(workload: Workload, device: str, gradient: bool) -> None:
    """Assert that dynamax computes the same. It adds 1e-9 to a diagonal, and we do not."""
    small = workload._replace(ys=workload.ys[:10, :4])
    ours, theirs = (
        _make_call(small, "fused", device, gradient)(),
        peers.dynamax_filter(small, gradient)(),
    )
    if gradient:
        theirs = [(each + each.T) / 2 for each in theirs]
    else:
        ours = ours.mean.movedim(0, 1), ours.covariance.movedim(0, 1), ours.log_likelihood.sum(0)
    tolerance = 1e-6 if workload.ys.dtype == F64 else 1e-3
    for mine, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(
            mine.cpu(), other, rtol=0, atol=tolerance * float(mine.abs().max())
        )


def batches(device: str) -> Iterator[TimingRow]:
    """Beside dynamax, from one filter to 65,536."""
    for dtype in (F32, F64):
        for filters, steps in ((1, 10_000), (16, 1000), (256, 200), (4096, 100), (65_536, 10)):
            yield from _compare_with_dynamax(
                f"{_dtype_name(dtype)}, B = {filters}", _flat(steps, filters, dtype), device
            )
    yield from _compare_with_dynamax("float64, B = 1, short", _flat(1000, 1, F64), device)


def gradients(device: str) -> Iterator[TimingRow]:
    """The gradient of the likelihood with respect to Q and R, beside dynamax."""
    for dtype, filters, steps in (
        (F32, 4096, 50),
        (F64, 4096, 50),
        (F32, 64, 200),
        (F64, 1, 10_000),
    ):
        yield from _compare_with_dynamax(
            f"{_dtype_name(dtype)}, B = {filters}", _flat(steps, filters, dtype), device, True
        )


def sizes(device: str) -> Iterator[TimingRow]:
    """From 3 states to 30, and `auto` from a cold cache on jobs near its break-even."""
    for n in (3, 10, 15, 30):
        yield from _compare_with_dynamax(f"n = {n}", _flat(20, 1024, F32, n), device)
    for n, steps in ((6, 100), (6, 1000), (15, 1000), (15, 10_000), (30, 1000), (30, 10_000)):
        # Each step on `eager` takes the same time, so a hundred stand for all.
        for backend, count in (("eager", 100), ("auto", steps)):
            with cold_cache():
                yield _measure_backend(
                    f"n = {n}, T = {steps}", _flat(count, 1, F64, n), backend, device
                )


def singles(device: str) -> Iterator[TimingRow]:
    """Beside the libraries that run one filter at a time."""
    case, workload = "float64", _flat(10_000, 1, F64)
    short = _first_steps(workload, 300)
    ys = short.ys[:, 0]
    expected = rk.RiUKF(workload.cell)(workload.belief, ys[:30]).mean
    np.testing.assert_allclose(peers.filterpy_filter(ys[:30].numpy())[0], expected, atol=1e-9)
    yield TimingRow(case, "filterpy", 1, 300, measure(lambda: peers.filterpy_filter(ys.numpy())))
    yield TimingRow(case, "PyPose", 1, 300, measure(peers.pypose_filter(short)))
    yield _measure_backend(case, short, "eager", device)
    yield _measure_backend(case, _flat(10, 4096, F64), "eager", device)
    yield _measure_backend(case, _flat(10, 4096, F32), "eager", device)._replace(
        runner="eager, float32"
    )
    for steps in (100, 1000, 10_000):
        yield _measure_backend(case, _first_steps(workload, steps), "fused", device)
    stream, samples = rk.RiUKF(workload.cell).stream(workload.belief), ys.unbind()
    yield TimingRow(case, "stream", 1, 300, measure(lambda: [stream.step(y) for y in samples]))


def curved(device: str) -> Iterator[TimingRow]:
    """The back ends on attitude and gyro bias, forward and in training."""
    workload = workloads.curved(100, (4096,), F32)
    for backend in ("eager", "compile"):
        yield _measure_backend("forward", _first_steps(workload, 20), backend, device)
    with cold_cache():
        yield _measure_backend("forward", workload, "fused", device)
    for case, hidden in (("learning the noise", 0), ("and a 32-unit layer", 32)):
        workload = workloads.curved(200, (64,), F32, learnable=True, hidden=hidden)
        for backend in ("eager", "fused"):
            with cold_cache():
                yield _measure_backend(case, workload, backend, device, gradient=True)


def routes(device: str) -> Iterator[TimingRow]:
    """Every way that data on an accelerator can take, on the curved workload."""
    for gradient in (False, True) if device != "cpu" else ():
        for filters in (1, 64, 4096, 65_536):
            case = f"{'training' if gradient else 'forward'}, B = {filters}"
            workload = workloads.curved(50, (filters,), F32, learnable=True)
            with torch.set_grad_enabled(gradient):
                for backend in ("eager", "staged", "fused", "auto"):
                    yield _measure_backend(case, workload, backend, device, gradient)
                with mock.patch.object(device_status, "may_use", return_value=False):
                    row = _measure_backend(case, workload, "fused", device, gradient)
            yield row._replace(runner="host route")


def matrices(device: str) -> Iterator[TimingRow]:
    """The manifolds that decompose a matrix, in float64."""
    m = rk.manifolds
    for space in (m.SPD(6), m.SO(4), m.Stiefel(4, 2), m.Grassmann(5, 2)):
        for backend, steps in (("eager", 2), ("fused", 10)):
            make = functools.partial(cases.drifting, space)
            with cold_cache():
                result = measure(cases.filtering(make, 64, steps, F64, backend=backend)[0])
            yield TimingRow(str(space), backend, 64, steps, result)


def scaling(device: str) -> Iterator[TimingRow]:
    """Threads, batch size and length, in float32."""
    threads = torch.get_num_threads()
    for count in sorted({1, min(2, threads), threads}):
        torch.set_num_threads(count)
        row = _measure_backend("threads", _flat(100, 4096, F32), "fused", device)
        yield row._replace(runner=f"{row.runner} on {count}")
    for filters in (256, 4096, 65_536):
        yield _measure_backend("batch", _flat(200, filters, F32), "fused", device)
    for steps in (100, 1000, 10_000, 100_000):
        yield _measure_backend(
            "length", _flat(steps, 1024 if steps < 10**5 else 256, F32), "fused", device
        )


def attitude(device: str) -> Iterator[TimingRow]:
    """The attitude filter on a recording of 55,000 samples. VQF gives no covariance."""
    from vqf import VQF

    rng, steps, dt = np.random.default_rng(0), 55_000, 1 / 285.7
    gyro, up, field = (
        mean + std * rng.normal(size=(steps, 3))
        for mean, std in (([0, 0, 0], 0.1), ([0, 0, 9.81], 0.1), ([0, 20, -40], 0.5))
    )
    for backend, count in (("eager", 500), ("fused", steps)):
        model = rk.models.AttitudeFilter(backend=backend).to(device)
        call = functools.partial(model, gyro[:count], up[:count], field[:count], dt=dt)
        yield TimingRow("one log", backend, 1, count, measure(call))
    yield TimingRow(
        "one log", "VQF", 1, steps, measure(lambda: VQF(dt).updateBatch(gyro, up, field))
    )


_NEW_PROCESS = """
import time, torch, torch_riukf as rk
from benchmarks import workloads
began = time.perf_counter()
cell, belief, ys, us = workloads.{}(10, (16,), torch.float32)
rk.RiUKF(cell, "fused")(belief, ys, us)
print(time.perf_counter() - began)
"""


def startup(device: str) -> Iterator[TimingRow]:
    """From the end of the imports to the first result, in a new process."""
    for name in ("flat", "curved"):
        with cold_cache():
            for cache in ("cold", "warm"):
                seconds = float(
                    subprocess.check_output([sys.executable, "-c", _NEW_PROCESS.format(name)])
                )
                yield TimingRow(
                    name, f"{cache} cache", 16, 10, Measurement(seconds, seconds, np.nan)
                )


_ALL = (batches, gradients, sizes, singles, curved, networks, layer, warm_call, matrices, scaling)
_MORE = (wide, pixels, attitude, startup, estimates, release, export, cortex, ptx, routes)
SECTIONS = {section.__name__: section for section in (*_ALL, *_MORE)}
