"""python cases.py NAME: run one case on `fused` for each line of input.

It uses the public API of the first release alone, so that any version of the library can run it.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torch_riukf as rk
from benchmarks import workloads
from benchmarks.workloads import Workload
from torch_riukf import manifolds

F32, F64 = torch.float32, torch.float64
Case = tuple[Callable[[], Any], int, int]  # a call, its filters and its steps


def inertial(steps: int, batch: tuple[int, ...], dtype: torch.dtype) -> Any:
    """Make the 15-state inertial model at rest, with a position fix at every step."""
    noise = {"gyro_bias_noise": 1e-5, "accel_bias_noise": 1e-4, "position_noise": 0.5}
    cell = rk.models.InertialNavigation(1e-3, 1e-2, **noise).to(dtype)
    gyro, force, fixes = 0.1 * torch.randn(3, steps, *batch, 3, dtype=dtype)
    us = {
        "gyro": gyro,
        "accel": force + torch.tensor([0, 0, 9.81]),
        "dt": torch.full_like(gyro[..., :1], 0.01),
    }
    belief = rk.Belief(cell.process.manifold.origin(dtype=dtype), 1e-3 * torch.eye(15, dtype=dtype))
    return cell, belief, {"position": fixes}, us


def network(width: int, steps: int, batch: tuple[int, ...], dtype: torch.dtype) -> Workload:
    """Make a model of six states that move by a network of two layers."""
    layers = nn.Linear(6, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 6)
    net, eye = nn.Sequential(*layers), torch.eye(6)
    process = rk.Process(manifolds.Euclidean(6), lambda x, u: x + 0.1 * net(x), 0.01 * eye)
    sensor = rk.Sensor(manifolds.Euclidean(3), lambda x, u: x[..., :3], eye[:3, :3])
    ys = torch.randn(steps, *batch, 3, dtype=dtype)
    return Workload(rk.RiUKFCell(process, sensor), rk.Belief(0 * eye[0], eye), ys, None)


def drifting(space: manifolds.Manifold, steps: int, batch: tuple[int, ...], dtype: Any) -> Workload:
    """Make a model whose state drifts over a manifold, and is measured directly."""
    eye, start = torch.eye(space.dim, dtype=dtype), space.origin(dtype=dtype).as_subclass(Tensor)
    errors, us = torch.randn(2, steps, *batch, space.dim, dtype=dtype)
    process = rk.Process(space, lambda x, u: space.plus(x, u), 1e-3 * eye)
    cell = rk.RiUKFCell(process, rk.Sensor(space, lambda x, u: x, 1e-2 * eye))
    return Workload(cell, rk.Belief(start, 1e-2 * eye), space.plus(start, 0.1 * errors), 0.01 * us)


def flat(n: int, steps: int, batch: tuple[int, ...], dtype: torch.dtype) -> Workload:
    """Make the flat workload. Its pendulums gain energy without end, so long runs repeat data."""
    workload = workloads.flat(min(steps, 10), batch, dtype, n)
    return workload._replace(ys=torch.cat([workload.ys] * -(-steps // 10))[:steps])


def filtering(
    make: Any, filters: int, steps: int, dtype: torch.dtype, job: str = "", backend: str = "fused"
) -> Case:
    """Make a case from a workload. `job` is "" for the filter, "smoother" or "gradient"."""
    cell, belief, ys, us = make(steps, (filters,), dtype)
    ukf = rk.RiUKF(cell, backend, on_failure="ignore")
    if job != "gradient":
        run = torch.no_grad()(ukf.smooth if job == "smoother" else ukf)
        return lambda: run(belief, ys, us), filters, steps
    learned = belief.covariance.requires_grad_()
    return (
        lambda: torch.autograd.grad(ukf(belief, ys, us).log_likelihood.sum(), learned),
        filters,
        steps,
    )


def attitude(steps: int = 20_000) -> Case:
    """Make the case of `AttitudeFilter` on one synthetic log."""
    rng, means = np.random.default_rng(0), ([0, 0, 0], [0, 0, 9.81], [0, 20, -40])
    logs = [mean + 0.1 * rng.normal(size=(steps, 3)) for mean in means]
    return functools.partial(rk.models.AttitudeFilter(backend="fused"), *logs, dt=0.0035), 1, steps


def _flat(n: int) -> Any:
    return functools.partial(flat, n)


def _network(width: int) -> Any:
    return functools.partial(network, width)


def stream(backend: str, samples: int) -> Case:
    cell, belief, ys, _ = _flat(6)(samples, (), F64)
    live, rows = rk.RiUKF(cell, backend).stream(belief), list(ys.numpy())
    return lambda: [live(y) for y in rows], 1, samples


CASES: dict[str, Callable[[], Case]] = {
    "flat, B = 1": lambda: filtering(_flat(6), 1, 10_000, F64),
    "attitude, B = 1": attitude,
    "inertial, B = 1": lambda: filtering(inertial, 1, 2000, F64),
    "flat, float32": lambda: filtering(_flat(6), 4096, 200, F32),
    "flat, float64": lambda: filtering(_flat(6), 4096, 100, F64),
    "flat, gradient": lambda: filtering(_flat(6), 1024, 200, F32, "gradient"),
    "flat, n = 10": lambda: filtering(_flat(10), 1024, 20, F32),
    "flat, n = 15": lambda: filtering(_flat(15), 1024, 20, F32),
    "flat, n = 30": lambda: filtering(_flat(30), 1024, 20, F32),
    "curved": lambda: filtering(workloads.curved, 1024, 400, F32),
    "curved, gradient": lambda: filtering(workloads.curved, 256, 400, F32, "gradient"),
    "2 × 64 network": lambda: filtering(_network(64), 64, 50, F32),
    "2 × 128 network, gradient": lambda: filtering(_network(128), 32, 20, F32, "gradient"),
    "warm call": lambda: filtering(_network(64), 1, 1, F32),
    "stream": lambda: stream("fused", 2000),
    "stream, staged": lambda: stream("staged", 50),
    "stream, eager": lambda: stream("eager", 10),
    "inertial": lambda: filtering(inertial, 64, 50, F64),
    "inertial, smoother": lambda: filtering(inertial, 64, 50, F64, "smoother"),
    "inertial, gradient": lambda: filtering(inertial, 64, 50, F64, "gradient"),
}


def main(name: str) -> None:
    torch.manual_seed(0)
    call, filters, steps = CASES[name]()
    print(filters, steps, flush=True)
    for _ in sys.stdin:
        call()
        print("done", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
