"""The paper's satellite example on S³, and a harder case in which the filter has work to do."""

import math
from typing import NamedTuple

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_riukf as rk
from torch_riukf import metrics, plot
from torch_riukf.experiments import Result
from torch_riukf.manifolds import SO3, Euclidean, Sphere
from torch_riukf.models import Satellite
from torch_riukf.sigma import SigmaSet
from train.shared import filters
from train.shared.progress import progress
from train.shared.validation import require_positive

TABLE_I = [
    f"Ri{points}{kind}UKF" for kind in ("Au", "Ad") for points in ("Mi", "RhoMi", "MiSy", "HoMiSy")
]
START = (0.96, 0.13, 0.19, math.sqrt(1 - 0.96**2 - 0.13**2 - 0.19**2))
# Standard deviations on S³, where a length is half the angle of its rotation.
PROCESS_STD, SENSOR_STD = 0.31236e-6, 0.5 * math.pi / 180 * 1e-6

SPHERE = Sphere(3)


class Case(NamedTuple):
    model: Satellite
    truth: Tensor
    measured: Tensor
    riccati: Tensor


def run(
    filter: str | None,
    sigma: SigmaSet | None,
    backend: str,
    dtype: torch.dtype,
    device: torch.device,
    seed: int,
    runs: int,
    steps: int,
    dt: float,
) -> Result:
    """Simulate the satellite, and score the chosen filters."""
    require_positive(runs=runs, steps=steps, dt=dt)
    # The names of Table I fix their sigma sets, so another set has only two filters to try.
    names = [filter] if filter else ["RiAuUKF", "RiAdUKF"] if sigma else [*TABLE_I, "UKFRM"]
    time = dt * torch.arange(1, steps + 1, dtype=torch.float64)
    us = {"gyro": rate(time - dt / 2)[:, None], "dt": time.new_full((1, 1, 1), dt)}
    start = rk.Belief(time.new_tensor(START), PROCESS_STD**2 * torch.eye(3, dtype=time.dtype))
    cases = {"paper": _as_published(runs, steps, dt), "R = 100 Q": _harder(start, us, runs, dt)}

    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True)
    rows: dict[str, list[dict[str, object]]] = {label: [] for label in cases}
    for name in progress(names, "Filtering"):
        for (label, case), (above, below) in zip(cases.items(), axes.T, strict=True):
            ukf = filters.build(case.model, name, sigma, backend, on_failure="ignore")
            data = (filters.cast(each, dtype, device) for each in ({"tracker": case.measured}, us))
            result = ukf.to(device)(start, *data)
            track, status = filters.on_cpu(result), result.final.status
            curve = metrics.rmse(SPHERE, track, case.truth, dim=1)
            nees = metrics.nees(SPHERE, track, case.truth)
            rows[label].append(
                {
                    "case": label,
                    "filter": name,
                    "RMSE": curve.square().mean().sqrt().item(),
                    "Riccati": case.riccati.square().mean().sqrt().item(),
                    "NEES": nees.nanmean().item() / 3,
                    "failed": int(status.count_nonzero()),
                    "causes": rk.Status(_union(status)).name,
                }
            )
            if name != "UKFRM" or filter:
                above.plot(time, curve, linewidth=1, label=name)
                if bool(nees.isfinite().any()):
                    plot.consistency(nees, 3, time=time, label="_", ax=below)

    for (label, case), (above, below) in zip(cases.items(), axes.T, strict=True):
        above.plot(time, case.riccati, "k--", linewidth=1.2, label="Riccati")
        above.set(title=label, ylabel="RMSE on S³ over the runs")
        above.spines[["top", "right"]].set_visible(False)
        below.set_ylabel("NEES per dimension")
    figure.legend(*above.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    table = pd.DataFrame([row for label in cases for row in rows[label]])
    return Result(table, figure, _scalar_note(names[0]))


def rate(time: Tensor) -> Tensor:
    """The paper's ω(t) in rad/s, `(..., 3)`. The sines take degrees."""
    phases = time.new_tensor([0.0, 300.0, 600.0])
    return 0.03 * (math.pi * time[..., None] / 600 - phases).deg2rad().sin()


def integrate(steps: int, dt: float) -> Tensor:
    """q̇ = ½ ω ⊗ q by fourth-order Runge–Kutta: the attitude after each step, `(steps, 4)`."""

    def slope(t: float, q: Tensor) -> Tensor:
        return SO3().compose(torch.nn.functional.pad(rate(q.new_tensor(t)), (1, 0)), q) / 2

    path = [torch.tensor(START, dtype=torch.float64)]
    for step in range(steps):
        t, q = step * dt, path[-1]
        k1 = slope(t, q)
        k2 = slope(t + dt / 2, q + dt / 2 * k1)
        k3 = slope(t + dt / 2, q + dt / 2 * k2)
        k4 = slope(t + dt, q + dt * k3)
        path.append(SPHERE.projx(q + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)))
    return torch.stack(path[1:])


def riccati(sensor_std: float, steps: int) -> Tensor:
    """The RMSE at each step of the Kalman filter for a random walk in three dimensions."""
    q, r = PROCESS_STD**2, sensor_std**2
    variances = [q]
    for _ in range(steps):
        variances.append(1 / (1 / (variances[-1] + q) + 1 / r))
    return (3 * torch.tensor(variances[1:], dtype=torch.float64)).sqrt()


def scalar_example(name: str) -> rk.Belief:
    """One step of the paper's example with x₀ ~ (1, 1), Q = R = 1, h(x) = 1 − x and y = 1."""
    line, one = Euclidean(1), torch.ones(1, 1, dtype=torch.float64)
    process, sensor = (
        rk.Process(line, lambda x, u: x, one),
        rk.Sensor(line, lambda x, u: 1 - x, one),
    )
    return rk.named_cell(name, process, sensor)(rk.Belief(one[0], one), one[0])[0]


def _model(sensor_std: float, dt: float) -> Satellite:
    return Satellite(2 * PROCESS_STD / dt**0.5, 2 * sensor_std, frame="world", sphere=True)


def _as_published(runs: int, steps: int, dt: float) -> Case:
    truth = integrate(steps, dt)[:, None]
    measured = SPHERE.plus(truth, SENSOR_STD * filters.normal(steps, runs, 3))
    return Case(_model(SENSOR_STD, dt), truth, measured, riccati(SENSOR_STD, steps))


def _harder(start: rk.Belief, us: dict[str, Tensor], runs: int, dt: float) -> Case:
    model = _model(10 * PROCESS_STD, dt)
    sensors: dict[str, rk.Sensor] = model.sensor
    truth, ys = rk.simulate(model.process, sensors, start, us=us, batch_shape=runs)
    return Case(model, truth, ys["tracker"], riccati(10 * PROCESS_STD, len(truth)))


def _union(status: Tensor) -> int:
    return sum(bit for bit in rk.Status if bool((status & bit).any()))


def _scalar_note(name: str) -> str:
    """Describe how the filters do on the paper's scalar example."""
    results = {each: scalar_example(each) for each in dict.fromkeys([name, "UKFRM"])}
    found = [
        f"{each} gives x = {belief.mean.item():.4g}, P = {belief.covariance.item():.4g}"
        for each, belief in results.items()
    ]
    return (
        "The paper reports an RMSE of 2.61e-06, which its stated noise does not lead to.\n"
        f"Its scalar example, where the Kalman filter has x = 1/3, P = 2/3: {'; '.join(found)}."
    )
