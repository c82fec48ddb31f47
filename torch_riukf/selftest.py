"""python -m torch_riukf.selftest DEVICE: the back ends on a device, beside `eager` on the CPU.

It runs in a child process, and prints its report as `backends/targets/child.py` reads it.
"""

import functools
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf import manifolds
from torch_riukf._core.devices import HOST
from torch_riukf.backends.targets import child, registry
from torch_riukf.backends.targets.cuda import driver, launch, trust
from torch_riukf.backends.targets.cuda.target import CudaKernels

_STEPS, _FILTERS = 6, 77  # more than a block of threads, and no whole number of warps
_TOLERANCES = {torch.float32: 2e-3, torch.float64: 1e-9}


class Check(NamedTuple):
    backend: str
    dtype: torch.dtype

    def __str__(self) -> str:
        return f"{self.backend} {str(self.dtype).removeprefix('torch.')}"


class _Turning(nn.Module):
    """A heading and its rate, with a network that is wide enough to need a kernel's loops."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 96), nn.Tanh(), nn.Linear(96, 2))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        heading, rate = x.split(1, -1)
        push = 0.1 * self.net(torch.cat([heading.sin(), rate + u], -1))
        return torch.cat([heading + 0.2 * rate, 0.9 * rate], -1) + push


def _results(check: Check, device: torch.device) -> dict[str, Tensor]:
    """A filter's results and gradients, with missing data and sequences of several lengths."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        turning, (ys, us) = _Turning(), 0.3 * torch.randn(2, _STEPS, _FILTERS, 1)
    ys[2, ::3] = torch.nan
    space, eye = (
        manifolds.Product(heading=manifolds.Circle(), rate=manifolds.Euclidean(1)),
        torch.eye(2),
    )
    sensor = rk.Sensor(manifolds.Euclidean(1), lambda x, u: x[..., :1].sin(), 0.1 * eye[:1, :1])
    cell = rk.RiUKFCell(rk.Process(space, turning, 0.01 * eye), sensor, mean_iterations=2)
    ukf = rk.RiUKF(cell.to(device, check.dtype), check.backend, on_failure="ignore")
    ys, us = ys.to(device, check.dtype), us.to(device, check.dtype).requires_grad_()
    lengths = torch.arange(_FILTERS).to(device) % _STEPS + 1
    track = ukf(rk.Belief(0.1 * eye[0], 0.1 * eye).to(device), ys, us, lengths)
    if track.backend != check.backend:
        raise RuntimeError(f"it ran on {track.backend}")
    loss = track.log_likelihood.sum() + track.mean.sin().sum()
    of_inputs, *of_weights = torch.autograd.grad(loss, [us, *ukf.parameters()])
    return {
        "means": track.mean,
        "covariances": track.covariance,
        "likelihoods": track.log_likelihood,
        "gradients of the inputs": of_inputs,
        "gradients of the weights": torch.cat([each.flatten() for each in of_weights]),
    }


@functools.cache
def _expected() -> dict[str, Tensor]:
    return _results(Check("eager", torch.float64), HOST)


def failure_of(check: Check, device: torch.device) -> str | None:
    """What is wrong with a back end on a device, or None."""
    registry.forget()
    had_target = registry.has_target(device)
    try:
        found = {name: t.detach().cpu().double() for name, t in _results(check, device).items()}
    except Exception as error:
        return trust.objection(device) or f"{type(error).__name__}: {error}"
    if had_target and not registry.has_target(device):
        return trust.objection(device)
    if any(kernels.has_failed for kernels in registry.known()):
        return "its backward kernel could not be built"
    for name, right in _expected().items():
        gap = float((found[name] - right.detach()).abs().max() / right.detach().abs().max())
        if not gap <= _TOLERANCES[check.dtype]:
            return f"the {name} are off by {gap:.1e} of their size"
    return None


def checks_for(device: torch.device) -> Iterator[Check]:
    dtypes = [torch.float32] if device.type == "mps" else list(_TOLERANCES)
    backends = ["eager", "fused", *["staged"] * (device == HOST or driver.serves(device))]
    return (Check(backend, dtype) for backend in backends for dtype in dtypes)


def write_ptx(folder: Path) -> Iterator[Path]:
    """Write the PTX of the kernels that the self-test runs on a GPU. It needs no GPU."""
    for check in checks_for(HOST):
        registry.forget()
        _results(check, HOST)
        for kernels, way in zip(registry.known(), ("forward", "backward"), strict=False):
            path = folder / f"{check} {way}.ptx".replace(" ", "-")
            path.write_bytes(CudaKernels(kernels.graph, torch.device("cuda")).code(1)[1])
            yield path


def main(name: str) -> None:
    device = torch.empty(0, device=name).device
    if driver.serves(device):
        trust.grant(device)
    usual = launch.limits
    for check in checks_for(device):
        # In one precision, even this short run is cut by filters and by steps.
        launch.limits = launch.Limits(0.0, 0) if check.dtype == torch.float64 else usual
        print(child.MARK + json.dumps([str(check), "it did not finish"]), flush=True)
        print(child.MARK + json.dumps([str(check), failure_of(check, device)]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
