"""Times filters that contain networks, and the same networks alone."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

import torch_riukf as rk
from benchmarks.measure import TimingRow, measure, measure_interleaved
from torch_riukf import manifolds
from torch_riukf.backends.targets.cpu import launch

STEPS = 20


class Residual(nn.Module):
    """x + 0.1·MLP(x), with two tanh layers, and an input if there is one."""

    def __init__(self, n: int, width: int) -> None:
        super().__init__()
        hidden = nn.Linear(n, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
        self.net = nn.Sequential(*hidden, nn.Linear(width, n))

    def forward(self, x: Tensor, u: Tensor | None) -> Tensor:
        moved = x + 0.1 * self.net(x)
        return moved if u is None else moved + u


def first_three(x: Tensor, u: Tensor | None) -> Tensor:
    return x[..., :3]


def network_cell(n: int, width: int, **options: Any) -> tuple[rk.RiUKFCell, rk.Belief]:
    torch.manual_seed(0)
    process = rk.Process(manifolds.Euclidean(n), Residual(n, width), 0.01 * torch.eye(n))
    sensor = rk.Sensor(manifolds.Euclidean(3), first_three, 0.1 * torch.eye(3))
    return rk.RiUKFCell(process, sensor, **options), rk.Belief(torch.zeros(n), torch.eye(n))


def _model_functions(
    cell: rk.RiUKFCell, points: Tensor, u: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Call the model's functions on as many points as the filter gives them in a step."""
    moved = cell.process.f(points, None if u is None else u.expand_as(points))
    return moved, cell.sensor.h(moved, None)


def _training_step(cell: rk.RiUKFCell, backend: str, *arguments: Any) -> Callable[[], Any]:
    ukf, learned = rk.RiUKF(cell, backend), list(cell.parameters())
    return lambda: torch.autograd.grad(ukf(*arguments).log_likelihood.sum(), learned)


def networks(device: str) -> Iterator[TimingRow]:
    """A training step in float32, beside the forward and backward passes of its model alone."""
    sizes = [(6, 128, 32), (6, 256, 32), (6, 256, 512), (16, 128, 32), (32, 128, 32), (6, 32, 32)]
    for n, width, filters in sizes:
        cell, belief = network_cell(n, width)
        cell, belief, ys = (
            cell.to(device),
            belief.to(device),
            torch.randn(STEPS, filters, 3).to(device),
        )
        start = torch.randn(2 * n, filters, n, device=device)

        def model(cell: rk.RiUKFCell = cell, points: Tensor = start) -> Any:
            measurements = []
            for _ in range(STEPS):
                points, measured = _model_functions(cell, points)
                measurements.append(measured)
            return torch.autograd.grad(torch.stack(measurements).sum(), list(cell.parameters()))

        backends = ["eager", "staged", *["fused"] * (width <= 128 and n == 6), "auto"]
        calls = {"model alone": model} | {b: _training_step(cell, b, belief, ys) for b in backends}
        for runner, result in measure_interleaved(calls, warm_up=("auto",)).items():
            yield TimingRow(
                f"n = {n}, {width} units, B = {filters}", runner, filters, STEPS, result
            )


def layer(device: str) -> Iterator[TimingRow]:
    """Training a Python loop over the cell, with a GRU between its steps."""
    n, filters = 6, 32
    gru, head = nn.GRUCell(3, 128).to(device), nn.Linear(128, n).to(device)
    ys, start = torch.randn(STEPS, filters, 3).to(device), torch.randn(2 * n, filters, n).to(device)

    def loop(backend: str | None) -> Callable[[], Any]:
        cell, first = network_cell(n, 128, backend=backend or "eager")
        learned = [*cell.to(device).parameters(), *gru.parameters(), *head.parameters()]

        def call() -> Any:
            belief, points, hidden, scores = first, start, ys.new_zeros(filters, 128), []
            for y in ys:
                if backend is None:
                    points, measured = _model_functions(cell, points, head(hidden))
                    residual = score = y - measured[0]
                else:
                    belief, innovation = cell(belief, y, head(hidden))
                    residual, score = innovation.residual, innovation.log_likelihood
                hidden = gru(residual, hidden)
                scores.append(score)
            return torch.autograd.grad(torch.stack(scores).sum(), learned)

        return call

    calls = {name or "functions alone": loop(name) for name in (None, "eager", "staged", "auto")}
    for runner, result in measure_interleaved(calls, warm_up=("auto",)).items():
        yield TimingRow("n = 6, 128 units", runner, filters, STEPS, result)


def warm_call(device: str) -> Iterator[TimingRow]:
    """A call of one step with a 2 × 64 network and gradients on, which is nearly all overhead."""
    cell, belief = network_cell(6, 64)
    ukf, ys = rk.RiUKF(cell, "fused"), torch.randn(1, 1, 3)
    yield TimingRow("64 units", "the whole call", 1, 1, measure(lambda: ukf(belief, ys), budget=5))

    def stop(*_: Any) -> None:
        raise InterruptedError

    def until_the_kernel_starts() -> None:
        with contextlib.suppress(InterruptedError):
            ukf(belief, ys)

    with mock.patch.object(launch, "execute", stop):
        yield TimingRow(
            "64 units", "before its step", 1, 1, measure(until_the_kernel_starts, budget=5)
        )
