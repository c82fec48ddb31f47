"""The models that the benchmarks time, and that the tests of the back ends run."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf import manifolds, sigma


class Workload(NamedTuple):
    """A filter, its first belief, and the measurements and inputs to run it on."""

    cell: rk.RiUKFCell
    belief: rk.Belief
    ys: Any
    us: Any


def flat_f(x: Tensor, u: None) -> Tensor:
    p, v = x.chunk(2, -1)
    return torch.cat([p + 0.1 * v, v - 0.1 * p.sin()], -1)


def flat_h(x: Tensor, u: None) -> Tensor:
    p0, p1, p2 = x[..., 0], x[..., 1], x[..., 2]
    return torch.stack([(p0**2 + p1**2 + 4).sqrt(), p1.sin(), p2 * p0.cos()], -1)


def flat(steps: int, batch: tuple[int, ...], dtype: torch.dtype, n: int = 6) -> Workload:
    """Coupled pendulums: n states (positions, then velocities), 3 measurements, 2n + 1 points.

    An odd n adds a state that decays. With n = 3 the one pendulum is seen three ways.
    """

    def odd_f(x: Tensor, u: None) -> Tensor:
        return torch.cat([flat_f(x[..., :-1], u), 0.9 * x[..., -1:]], -1)

    eye = torch.eye(n, dtype=dtype)
    cell = rk.RiUKFCell(
        rk.Process(manifolds.Euclidean(n), odd_f if n % 2 else flat_f, noise=1e-3 * eye),
        rk.Sensor(manifolds.Euclidean(3), flat_h, noise=1e-2 * eye[:3, :3]),
        sigma=sigma.Scaled(alpha=1.0, beta=0.0, kappa=1.0),
    )
    return _simulated(
        cell, rk.Belief(torch.full((n,), 0.5, dtype=dtype), 0.1 * eye), steps, batch, None
    )


SO3 = manifolds.SO3()
STATE = manifolds.Product(attitude=SO3, bias=manifolds.Euclidean(3))


class GyroProcess(nn.Module):
    """Integrates the gyro less its bias, with a correction by a network if `hidden` is not 0."""

    def __init__(self, hidden: int = 0) -> None:
        super().__init__()
        self.net = None
        if hidden:
            self.net = nn.Sequential(nn.Linear(6, hidden), nn.Tanh(), nn.Linear(hidden, 3))

    def forward(self, x: Tensor, gyro: Tensor) -> Tensor:
        q, bias = x[..., :4], x[..., 4:]
        rate = gyro - bias
        if self.net is not None:
            rate = rate + 0.01 * self.net(torch.cat([gyro, bias], -1))
        return torch.cat([SO3.plus(q, 0.01 * rate), bias], -1)


def gravity_and_field(x: Tensor, u: Tensor) -> Tensor:
    inverse = SO3.inverse(x[..., :4])
    up, field = x.new_tensor([0.0, 0.0, 1.0]), x.new_tensor([0.0, 0.6, -0.8])
    return torch.cat([SO3.act(inverse, up), SO3.act(inverse, field)], -1)


class Diagonal(nn.Module):
    """A learnable diagonal covariance."""

    def __init__(self, std: list[float]) -> None:
        super().__init__()
        self.log_std = nn.Parameter(torch.tensor(std).log())

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.diag_embed((2 * self.log_std).exp())


def curved(
    steps: int, batch: tuple[int, ...], dtype: torch.dtype, learnable: bool = False, hidden: int = 0
) -> Workload:
    """Attitude and gyro bias at 100 Hz, seen through gravity and a magnetic field."""

    def noise(std: list[float]) -> Tensor | nn.Module:
        return Diagonal(std) if learnable else torch.diag(torch.tensor(std, dtype=dtype) ** 2)

    generator = torch.Generator().manual_seed(1)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        process = GyroProcess(hidden)
    cell = rk.RiUKFCell(
        rk.Process(STATE, process, noise=noise([1e-3] * 3 + [1e-4] * 3)),
        rk.Sensor(manifolds.Euclidean(6), gravity_and_field, noise=noise([0.05] * 6)),
    ).to(dtype)
    variances = torch.tensor([1e-2] * 3 + [1e-4] * 3, dtype=dtype)
    belief = rk.Belief(torch.tensor([1.0, 0, 0, 0, 0, 0, 0], dtype=dtype), torch.diag(variances))
    gyro = torch.randn(steps, *batch, 3, dtype=dtype, generator=generator)
    return _simulated(cell, belief, steps, batch, gyro)


def attitude(steps: int, batch: tuple[int, ...], dtype: torch.dtype) -> Workload:
    """Capture the job that `AttitudeFilter` makes of a log. All filters get the same samples."""
    model, jobs = rk.models.AttitudeFilter(backend="eager").to(dtype), []
    model.ukf.register_forward_pre_hook(lambda _, arguments: jobs.append(arguments))
    noise = 0.1 * torch.randn(3, steps, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        model(*(noise + torch.tensor([[[0, 0, 0]], [[0, 0, 9.81]], [[0, 20, -40]]])), dt=0.25)
    belief, *data = jobs[0][:3]
    ys, us = (
        {
            key: t[:, 0].expand(*batch, *t[:, 0].shape).movedim(len(batch), 0).clone()
            for key, t in d.items()
        }
        for d in data
    )
    return Workload(model.ukf.cell.requires_grad_(), belief[0], ys, us)


@torch.no_grad()
def _simulated(
    cell: rk.RiUKFCell, belief: rk.Belief, steps: int, batch: tuple[int, ...], us: Tensor | None
) -> Workload:
    """Make a workload whose measurements are simulated from the cell's own model."""
    generator = torch.Generator().manual_seed(0)
    _, ys = rk.simulate(
        cell.process, cell.sensor, belief, steps, us, batch_shape=batch, generator=generator
    )
    return Workload(cell, belief, ys, us)


GPU_WORKLOADS = {
    "flat": flat,
    "curved": functools.partial(curved, learnable=True),
    "attitude": attitude,
    "network": functools.partial(curved, learnable=True, hidden=32),
}
"""The models whose kernels for a GPU are tested and measured."""
