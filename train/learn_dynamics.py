"""Learn the forces on a damped spherical pendulum from a noisy view of its position alone."""

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf import learning, manifolds, metrics
from torch_riukf.experiments import Experiment, Result
from torch_riukf.experiments.config.instantiate import require_counts
from train.shared import particle
from train.shared.baselines import fit_baseline, keep, parameter_count
from train.shared.particle import SPHERE, STATE

PLANE = manifolds.Euclidean(2)
_SENSOR_STD, _MISSING = 0.05, 0.2


class Recurrent(nn.Module):
    """A GRU from measurements to states, with at least `size` parameters."""

    def __init__(self, size: int) -> None:
        super().__init__()
        width = next(n for n in range(1, size + 1) if 3 * n * (n + 6) + 6 * (n + 1) >= size)
        self.gru, self.head = nn.GRU(4, width), nn.Linear(width, 6)

    def forward(self, ys: Tensor) -> Tensor:
        # The factor brings the measurements to about unit size.
        hidden, _ = self.gru(torch.cat([4 * ys.nan_to_num(), ys.isnan().to(ys)], -1))
        return STATE.projx(self.head(hidden) + ys.new_tensor([0, 0, -1, 0, 0, 0]))

    def loss(self, ys: Tensor, truth: Tensor) -> Tensor:
        position, velocity = _errors(self(ys), truth)
        return position.log() + velocity.log()


def cell(hidden: int | None) -> rk.RiUKFCell:
    """The learner, whose forces come from a network of this width. None has no forces."""
    f = particle.coast if hidden is None else particle.Forced(particle.STEP, 0.1, hidden)
    sensor = rk.Sensor(PLANE, particle.from_above, noise=learning.ScalarNoise(2, 0.1))
    return rk.RiUKFCell(rk.Process(STATE, f, noise=particle.Gusts(0.2)), sensor)


def true_cell() -> rk.RiUKFCell:
    camera = rk.Sensor(PLANE, particle.from_above, noise=_SENSOR_STD**2 * torch.eye(2))
    return rk.RiUKFCell(particle.pendulum(), camera)


def dataset(sequences: int, test_sequences: int, steps: int) -> dict[str, list[learning.Episode]]:
    """The filters' loss reads only the measurements. The truth is for the GRU and the scores."""
    require_counts(sequences=sequences, test_sequences=test_sequences, steps=steps)
    counts = {"train": sequences, "val": sequences // 4 + 1, "test": test_sequences}
    return {name: _record(count, steps) for name, count in counts.items()}


def study(experiment: Experiment, gru_epochs: int) -> Result:
    """Train the model, and compare its estimates with those of the baselines."""
    epochs = experiment.settings["trainer"]["max_epochs"]
    require_counts(epochs=epochs, gru_epochs=gru_epochs)
    true = experiment.variant("true", {"model.cell": {"_target_": f"{__name__}.true_cell"}})
    changes = {"hidden": None, "trainer.max_epochs": epochs // 4 + 1}
    coasting = experiment.variant("no_forces", changes)
    filters = {
        "true model": true.model(),
        "learned forces": experiment.fit(),
        "no forces": coasting.fit(),
    }
    keep(experiment, experiment, "learned_forces")
    keep(coasting, experiment, "no_forces")
    gru = Recurrent(parameter_count(filters["learned forces"]))
    fit_baseline(experiment, "gru", gru, filters["learned forces"].lr, gru_epochs)

    batch = learning.collate(list(experiment.data.splits["test"]))
    assert batch.truth is not None
    with torch.no_grad():
        estimates = {name: module(batch).mean for name, module in filters.items()}
        estimates["GRU"] = gru(batch.ys)
    table = _table(estimates, batch.truth)
    table.insert(1, "trained on", ["", "measurements", "measurements", "true states"])
    table.insert(2, "parameters", [parameter_count(each) for each in (*filters.values(), gru)])
    note = (
        f"RMSE on {len(batch.ids)} new sequences, in rad and rad/s; settled is without their first "
        "quarter. The excess over the true model is the larger of position's and velocity's."
    )
    return Result(table, _plot(estimates, batch.truth, batch.ys), note)


def _record(count: int, steps: int) -> list[learning.Episode]:
    true = true_cell()
    states, ys = rk.simulate(
        true.process, true.sensor, particle.release(), steps, batch_shape=count
    )
    return learning.episodes(
        ys.masked_fill(torch.rand_like(ys) < _MISSING, torch.nan), truth=states
    )


def _errors(estimate: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The RMSE of the position and of the velocity."""
    (position, velocity), (true_position, true_velocity) = map(particle.split, (estimate, truth))
    return (
        metrics.rmse(SPHERE, position, true_position),
        metrics.rmse(manifolds.Euclidean(3), velocity, true_velocity),
    )


def _table(estimates: dict[str, Tensor], truth: Tensor) -> pd.DataFrame:
    table = pd.DataFrame({"estimator": list(estimates)})
    # The wide start costs every estimator alike, and would hide a part of their difference.
    for label, first in (("", 0), ("settled ", len(truth) // 4)):
        errors = torch.tensor([_errors(each[first:], truth[first:]) for each in estimates.values()])
        table[[f"{label}position", f"{label}velocity"]] = errors.numpy()
        table[f"{label}excess %"] = (100 * (errors / errors[0] - 1)).amax(1).numpy()
    return table


def _plot(estimates: dict[str, Tensor], truth: Tensor, ys: Tensor) -> Figure:
    """Plot one swing, its speed and the learning curve."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    path, speed, curve = figure.subplots(1, 3)
    time = particle.STEP * torch.arange(1, len(truth) + 1)
    path.plot(*ys[:, 0].T, ".", color="0.7", label="measured")
    path.plot(*truth[:, 0, :2].T, "k", label="truth")
    path.plot(*estimates["learned forces"][:, 0, :2].T, "C1")
    path.set(title="One swing, from above", xlabel="x", ylabel="y", aspect="equal")
    speed.plot(time, particle.split(truth)[1][:, 0, 0], "k")
    for name, estimate in estimates.items():
        speed.plot(time, particle.split(estimate)[1][:, 0, 0], linewidth=1)
        curve.plot(time, metrics.rmse(SPHERE, estimate[..., :3], truth[..., :3], dim=1), label=name)
    speed.set(title="Its velocity, never measured", xlabel="time (s)", ylabel="along x (rad/s)")
    curve.set(title="All new sequences", xlabel="time (s)", ylabel="position RMSE (rad)")
    curve.set_yscale("log")
    figure.legend(loc="outside lower center", ncols=6)
    return figure
