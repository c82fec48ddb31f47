"""Wide sensors and large states, beside the plain filter that a user could write."""

import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

import torch_riukf as rk
from benchmarks.measure import TimingRow, cold_cache, measure
from torch_riukf import learning, manifolds

SIZES = [(6, 3), (8, 50), (8, 200), (8, 800), (64, 16), (128, 32)]  # n and m
FILTERS, STEPS, UNITS = 16, 20, 64


class Network(nn.Module):
    """One tanh layer. If it maps a space to itself, it gives a small change."""

    def __init__(self, inputs: int, outputs: int, is_residual: bool = False) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(inputs, UNITS), nn.Tanh(), nn.Linear(UNITS, outputs))
        self.is_residual = is_residual

    def forward(self, x: Tensor, u: None = None) -> Tensor:
        return x + 0.1 * self.net(x) if self.is_residual else self.net(x)


def latent_cell(n: int, m: int) -> rk.RiUKFCell:
    """Build a cell with learned dynamics, a learned sensor, and learned diagonal noise."""
    torch.manual_seed(0)
    process = rk.Process(
        manifolds.Euclidean(n), Network(n, n, True), learning.DiagonalNoise(n, 0.1)
    )
    sensor = rk.Sensor(manifolds.Euclidean(m), Network(n, m), learning.DiagonalNoise(m, 0.5))
    return rk.RiUKFCell(process, sensor)


def plain_likelihood(cell: Any, ys: Tensor) -> Tensor:
    """Run the textbook filter with 2n sigma points and no checks, from a standard Gaussian."""
    n, total = cell.process.manifold.dim, ys.new_zeros(())
    mean, covariance = ys.new_zeros(ys.shape[1], n), torch.eye(n).to(ys).expand(ys.shape[1], n, n)
    q, r = cell.process.noise.covariance, cell.sensor.noise.covariance

    def transform(function: Any) -> tuple[Tensor, Tensor, Tensor]:
        rows = n**0.5 * torch.linalg.cholesky(covariance).mT
        offsets = torch.cat([rows, -rows], -2)
        outputs = function(mean[:, None] + offsets)
        return offsets, outputs.mean(-2), outputs - outputs.mean(-2, keepdim=True)

    for y in ys:
        _, mean, deviations = transform(cell.process.f)
        covariance = deviations.mT @ deviations / (2 * n) + q
        offsets, predicted, deviations = transform(cell.sensor.h)
        lower = torch.linalg.cholesky(deviations.mT @ deviations / (2 * n) + r)
        both = torch.cat([deviations.mT @ offsets / (2 * n), (y - predicted)[..., None]], -1)
        cross, error = torch.linalg.solve_triangular(lower, both, upper=False).split([n, 1], -1)
        mean, covariance = mean + (cross.mT @ error)[..., 0], covariance - cross.mT @ cross
        total = total - 0.5 * error.square().sum() - lower.diagonal(0, -2, -1).log().sum()
    return total - 0.5 * ys.numel() * math.log(2 * math.pi)


def our_likelihood(cell: rk.RiUKFCell, backend: str) -> Callable[[Tensor], Tensor]:
    n, ukf = cell.process.manifold.dim, rk.RiUKF(cell, backend)
    return lambda ys: ukf(rk.Belief(ys.new_zeros(n), torch.eye(n).to(ys)), ys).log_likelihood.sum()


def wide(device: str) -> Iterator[dict[str, object]]:
    """A training step in float32, in times that of a plain filter with no checks."""
    seconds = float(os.environ.get("RIUKF_SECONDS", 60))  # for `auto` to settle
    for n, m in SIZES:
        with cold_cache():
            yield _beside_plain(
                latent_cell(n, m).to(device), torch.randn(STEPS, FILTERS, m).to(device), seconds
            )


def _beside_plain(cell: rk.RiUKFCell, ys: Tensor, seconds: float) -> dict[str, object]:
    """Time the first calls on `auto`, and those after it has trained for some `seconds`."""
    parameters, auto = list(cell.parameters()), our_likelihood(cell, "auto")

    def step(likelihood: Callable[[Tensor], Tensor]) -> float:
        began = time.perf_counter()
        torch.autograd.grad(likelihood(ys), parameters)
        return time.perf_counter() - began

    def plain(ys: Tensor) -> Tensor:
        return plain_likelihood(cell, ys)

    def ratio() -> str:
        ours, theirs = zip(*[(step(auto), step(plain)) for _ in range(5)], strict=True)
        return f"{min(ours) / min(theirs):.2f}"

    torch.testing.assert_close(our_likelihood(cell, "eager")(ys), plain(ys), rtol=1e-5, atol=0)
    times = [step(auto)]
    row = {"n, m": f"{cell.process.manifold.dim}, {ys.shape[-1]}", "calls 2 to 6": ratio()}
    while sum(times) < seconds:
        times.append(step(auto))
    return row | {"steady": ratio(), "longest call, s": f"{max(times):.1f}"}


def pixels(device: str) -> Iterator[TimingRow]:
    """A training step of 16 filters over 50 steps, with 8 states and ever more pixels."""
    for m in (1_000, 10_000):
        cell, ys = latent_cell(8, m).to(device), torch.randn(50, FILTERS, m).to(device)
        auto = our_likelihood(cell, "auto")
        result = measure(lambda: auto(ys).backward())  # noqa: B023
        yield TimingRow("n = 8", f"m = {m:,}", FILTERS, 50, result)
