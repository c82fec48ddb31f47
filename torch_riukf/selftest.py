"""The self-test, which compares each back end on a device with `eager` on the CPU.

Run it as `python -m torch_riukf.selftest DEVICE`. The library does that in a child process, and
`backends/targets/selftest_process.py` parses the report that it prints.
"""

import functools
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf import manifolds
from torch_riukf._core.devices import HOST
from torch_riukf.backends.targets import registry, selftest_process
from torch_riukf.backends.targets.cuda import device_status, driver, launch
from torch_riukf.backends.targets.cuda.target import CudaKernelSet

_STEPS, _FILTERS = 6, 77  # more than a block of threads, and no whole number of warps
_TOLERANCES = {torch.float32: 2e-3, torch.float64: 1e-9}


class BackendCheck(NamedTuple):
    """One check of the self-test: a back end in one dtype."""

    backend: str
    dtype: torch.dtype

    def __str__(self) -> str:
        return f"{self.backend} {str(self.dtype).removeprefix('torch.')}"


class _HeadingProcess(nn.Module):
    """A heading and its rate, with a network that is wide enough to need a kernel's loops."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 96), nn.Tanh(), nn.Linear(96, 2))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        heading, rate = x.split(1, -1)
        correction = 0.1 * self.net(torch.cat([heading.sin(), rate + u], -1))
        return torch.cat([heading + 0.2 * rate, 0.9 * rate], -1) + correction


def _run_filter(check: BackendCheck, device: torch.device) -> dict[str, Tensor]:
    """Return a filter's results and gradients, with missing data and unequal lengths."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        process, (ys, us) = _HeadingProcess(), 0.3 * torch.randn(2, _STEPS, _FILTERS, 1)
    ys[2, ::3] = torch.nan
    space, eye = (
        manifolds.Product(heading=manifolds.Circle(), rate=manifolds.Euclidean(1)),
        torch.eye(2),
    )
    sensor = rk.Sensor(manifolds.Euclidean(1), lambda x, u: x[..., :1].sin(), 0.1 * eye[:1, :1])
    cell = rk.RiUKFCell(rk.Process(space, process, 0.01 * eye), sensor, mean_iterations=2)
    ukf = rk.RiUKF(cell.to(device, check.dtype), check.backend, on_failure="ignore")
    ys, us = ys.to(device, check.dtype), us.to(device, check.dtype).requires_grad_()
    lengths = torch.arange(_FILTERS).to(device) % _STEPS + 1
    track = ukf(rk.Belief(0.1 * eye[0], 0.1 * eye).to(device), ys, us, lengths)
    if track.backend != check.backend:
        raise RuntimeError(f"it ran on {track.backend}")
    loss = track.log_likelihood.sum() + track.mean.sin().sum()
    input_gradient, *weight_gradients = torch.autograd.grad(loss, [us, *ukf.parameters()])
    return {
        "means": track.mean,
        "covariances": track.covariance,
        "likelihoods": track.log_likelihood,
        "gradients of the inputs": input_gradient,
        "gradients of the weights": torch.cat([each.flatten() for each in weight_gradients]),
    }


@functools.cache
def _expected() -> dict[str, Tensor]:
    return _run_filter(BackendCheck("eager", torch.float64), HOST)


def run_check(check: BackendCheck, device: torch.device) -> str | None:
    """Run one check on a device. Return what went wrong, or None if it passed."""
    registry.clear()
    had_target = registry.has_target(device)
    try:
        found = {name: t.detach().cpu().double() for name, t in _run_filter(check, device).items()}
    except Exception as error:
        return device_status.disabled_reason(device) or f"{type(error).__name__}: {error}"
    if had_target and not registry.has_target(device):
        return device_status.disabled_reason(device)
    if any(kernels.has_failed for kernels in registry.kernel_sets()):
        return "its backward kernel could not be built"
    for name, expected in _expected().items():
        error_ratio = float(
            (found[name] - expected.detach()).abs().max() / expected.detach().abs().max()
        )
        if not error_ratio <= _TOLERANCES[check.dtype]:
            return f"the {name} {selftest_process.WRONG_NUMBERS} {error_ratio:.1e} of their size"
    return None


def checks_for(device: torch.device) -> Iterator[BackendCheck]:
    """Return the checks that the device supports."""
    dtypes = [torch.float32] if device.type == "mps" else list(_TOLERANCES)
    backends = ["eager", "fused", *["staged"] * (device == HOST or driver.supports(device))]
    return (BackendCheck(backend, dtype) for backend in backends for dtype in dtypes)


def write_ptx(folder: Path) -> Iterator[Path]:
    """Write the PTX of the kernels that the self-test runs on a GPU. It needs no GPU."""
    for check in checks_for(HOST):
        registry.clear()
        _run_filter(check, HOST)
        for kernels, direction in zip(
            registry.kernel_sets(), ("forward", "backward"), strict=False
        ):
            path = folder / f"{check} {direction}.ptx".replace(" ", "-")
            path.write_bytes(CudaKernelSet(kernels.graph, torch.device("cuda")).code(1)[1])
            yield path


def main(name: str) -> None:
    """Run all the checks on the named device. Print each before it runs, and with its result.

    It then ends the process.
    """
    device = torch.empty(0, device=name).device
    if driver.supports(device):
        device_status.enable_device(device)
    default_limits = launch.limits
    for check in checks_for(device):
        # In one precision, even this short run is cut by filters and by steps.
        launch.limits = (
            launch.LaunchLimits(0.0, 0) if check.dtype == torch.float64 else default_limits
        )
        print(
            selftest_process.REPORT_PREFIX + json.dumps([str(check), "it did not finish"]),
            flush=True,
        )
        print(
            selftest_process.REPORT_PREFIX + json.dumps([str(check), run_check(check, device)]),
            flush=True,
        )
    # After a failed backward pass, autograd's thread for the device can abort a normal exit.
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1])
