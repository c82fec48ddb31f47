"""Kernels on a device give what `eager` gives on the host."""

import pytest
import torch
from torch import nn

import torch_riukf as rk
from benchmarks import cases, workloads
from tests.backends.targets.cuda.compare import check_against_eager, small_job, with_gaps
from tests.references import close
from torch_riukf import manifolds
from torch_riukf.backends.targets.cuda import device_status, launch

F64 = torch.float64


@pytest.fixture(autouse=True)
def stays_enabled(device):
    """Check that the device was not disabled, or else the host route gave the results."""
    yield
    assert device_status.disabled_reason(device) is None


@pytest.mark.parametrize("filters", [1, 33, 1000])
@pytest.mark.parametrize("name", workloads.GPU_WORKLOADS)
def test_values_and_gradients_in_several_launches(name, filters, device, monkeypatch):
    cell, belief, ys, us = workloads.GPU_WORKLOADS[name](5, (filters,), F64)
    lengths = (torch.arange(filters) - 1) % 6
    monkeypatch.setattr(launch, "limits", launch.LaunchLimits(2.0, 2**21))
    monkeypatch.setattr(launch, "step_seconds", lambda *_: 1.0)
    check_against_eager(cell, belief, with_gaps(ys), us, lengths, backend="fused", device=device)


@pytest.mark.parametrize("move", [True, False], ids=["moved", "not moved"])
@pytest.mark.parametrize("backend", ["fused", "staged"])
def test_the_smoother_and_noise_that_was_left_on_the_host(backend, move, device, monkeypatch):
    cell, *job = small_job()
    if not move:
        cell.process = rk.Process(manifolds.Circle(), lambda x, u: x + u, cell.process.noise)
        cell.sensor.noise = nn.Parameter(0.1 * torch.eye(1, dtype=F64))
    monkeypatch.setattr(launch, "limits", launch.LaunchLimits(0.0, 0))
    check_against_eager(cell, *job, backend=backend, device=device, method="smooth", move=move)


@pytest.mark.parametrize("backend", ["fused", "staged"])
def test_float32(backend, device):
    check_against_eager(
        *small_job(dtype=torch.float32), backend=backend, device=device, tolerance=1e-4
    )


def test_a_manifold_whose_maps_are_loops(device, monkeypatch):
    # The first step runs as tensor code on the device, where no iteration is skipped.
    monkeypatch.setattr("torch_riukf.manifolds.stiefel._MAX_SHOOTING_STEPS", 5)
    cell, belief, ys, us = cases.drifting(manifolds.Stiefel(3, 2), 2, (35,), F64)
    cell.mean_iterations = 2
    expected = rk.RiUKF(cell, "eager")(belief, ys, us)
    found = rk.RiUKF(cell, "fused")(belief, ys.to(device), us.to(device))
    close(found.mean.cpu(), expected.mean, 1e-9)
    close(found.covariance.cpu(), expected.covariance, 1e-9)


def test_simulation(device):
    cell, belief, _, us = small_job()
    cell.process.noise = cell.sensor.noise = None
    start = belief.mean.expand(70, 1)
    expected = rk.simulate(cell.process, cell.sensor, start, us=us, backend="eager")
    cell.to(device)
    found = rk.simulate(
        cell.process, cell.sensor, start.to(device), us=us.to(device), backend="fused"
    )
    for ours, theirs in zip(found, expected, strict=True):
        close(ours.cpu(), theirs, 1e-12)


def test_a_cell_and_a_stream_run_on_staged(device):
    cell, belief, ys, us = small_job(backend="staged")
    expected = rk.RiUKF(cell, "eager")(belief, ys, us).final
    cell, belief, ys, us = (each.to(device) for each in (cell, belief, ys, us))
    stream = rk.RiUKF(cell, "staged").stream(belief)
    for y, u in zip(ys, us, strict=True):
        belief, streamed = cell(belief, y, u)[0], stream(y, u)
    assert stream.backend == "staged"
    for found in (belief, streamed):
        close(found.mean.cpu(), expected.mean, 1e-12)
        close(found.covariance.cpu(), expected.covariance, 1e-12)


def test_a_gradient_is_never_lost_in_a_custom_function(device):
    class Scale(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x, gain):
            ctx.save_for_backward(x, gain)
            return x * gain

        @staticmethod
        def backward(ctx, gradient):
            x, gain = ctx.saved_tensors
            return gradient * gain, (gradient * x).sum_to_size(gain.shape)

    class Scaled(nn.Module):
        def __init__(self, is_direct):
            super().__init__()
            self.gain, self.is_direct = nn.Parameter(torch.ones(1, dtype=F64)), is_direct

        def forward(self, x, u):
            return Scale.apply(x, self.gain if self.is_direct else self.gain[...])

    cell, *job = small_job()
    cell.process.f = Scaled(is_direct=True)
    with pytest.raises(rk.LoweringError, match="pass a view"):
        check_against_eager(cell, *job, backend="fused", device=device)
    cell.process.f = Scaled(is_direct=False)
    check_against_eager(cell, *job, backend="fused", device=device)


def test_launches_are_short_follow_the_stream_and_never_wait(device, driver, counts, monkeypatch):
    cell, belief, ys, us = (each.to(device) for each in small_job())
    ukf, waits = rk.RiUKF(cell, "fused", on_failure="ignore"), []
    monkeypatch.setattr(launch, "limits", launch.LaunchLimits(4.0, 0))
    monkeypatch.setattr(launch, "step_seconds", lambda *_: 1.0)
    for steps, driver.stream in ((6, 0), (3, 0x5EED), (6, 0xF00D)):
        counts.clear()
        driver.launches.clear()
        ukf(belief, ys[:steps], us[:steps]).mean.sum().backward()
        waits.append(dict(counts))
    pieces = [("stage0", steps, filters) for filters in (32, 32, 6) for steps in (4, 2)]
    assert driver.launches == 2 * [("setup", 1, 1), *pieces]
    assert len(driver.threads) == 2  # autograd's own has no context to begin with
    assert waits[1] == waits[2]
    assert not waits[2].keys() & {"waits", "to device"}
