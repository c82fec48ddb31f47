"""Learn how Atlantic storms move on the sphere, and forecast them two days ahead."""

from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf import learning
from torch_riukf.experiments import Experiment, Result
from train.data.folder import DataFolder
from train.data.storms import Storm, read_storms, to_degrees
from train.shared import particle
from train.shared.baselines import keep
from train.shared.particle import SPHERE, STATE

EARTH_KM = 6371.0
FIRST_TEST_YEAR = 2015
LEAD = 8  # steps of six hours
# The radians of one step at unit speed, 21 km/h. A typical storm then has a speed of about 1.
_STRIDE = 0.02


def drift(x: Tensor, u: Tensor) -> Tensor:
    """Six hours along a great circle."""
    return particle.glide(x, _STRIDE)


class Forecaster(learning.FilterModule):
    """A filter that is trained on its forecasts from the belief at every fix."""

    def __init__(self, hidden: int | None = None, **options: Any) -> None:
        f = drift if hidden is None else particle.Forced(_STRIDE, kick=0.2, hidden=hidden, inputs=2)
        super().__init__(_cell(f), loss="forecast", horizon=LEAD, **options)

    def forecast(self, track: rk.Track, batch: learning.Batch) -> Tensor:
        """The positions `(LEAD, origins, 3)` that follow each of the `origins` of the batch."""
        chosen = origins(batch)
        season = batch.us[chosen].expand(LEAD, -1, -1)
        return self.filter.forecast(track[chosen], us=season).mean[..., :3]


def later(batch: learning.Batch) -> Tensor:
    """The fixes 1 to `LEAD` steps after each step, `(LEAD, T, B, 3)`; NaN where there is none."""
    steps = len(batch.ys)
    real = torch.arange(steps, device=batch.ys.device)[:, None, None] < batch.lengths[:, None]
    fixes = nn.functional.pad(
        batch.ys.where(real, torch.nan), (0, 0, 0, 0, 0, LEAD), value=torch.nan
    )
    return torch.stack([fixes[k : k + steps] for k in range(1, LEAD + 1)])


def origins(batch: learning.Batch) -> Tensor:
    """The steps `(T, B)` with a fix, one six hours before, and one `LEAD` steps later."""
    fixed = batch.ys[..., 0].isfinite()
    moving = fixed & torch.cat([torch.zeros_like(fixed[:1]), fixed[:-1]])
    return moving & later(batch)[-1, ..., 0].isfinite()


def misses(forecast: Tensor, batch: learning.Batch) -> Tensor:
    """The distance in km from each forecast to its fix, `(LEAD, origins)`; NaN in a gap."""
    fixes, known = SPHERE.fill_missing(later(batch)[:, origins(batch)], forecast.detach())
    return (EARTH_KM * SPHERE.dist(forecast, fixes)).where(known[..., 0], torch.nan)


def extrapolate(batch: learning.Batch) -> Tensor:
    """Forecasts that repeat the last six hours' motion."""
    chosen = origins(batch)
    now, before = batch.ys[chosen], batch.ys.roll(1, 0)[chosen]
    return SPHERE.plus(now, -torch.arange(1, LEAD + 1)[:, None, None] * SPHERE.minus(before, now))


def dataset(data: str | None) -> dict[str, list[learning.Episode]]:
    return {name: list(map(_episode, storms)) for name, storms in _read(data).items()}


def study(experiment: Experiment, data: str | None, score_on: str) -> Result:
    """Train the model, and compare its forecasts with those of the baselines."""
    if score_on not in ("test", "val"):
        raise ValueError(f"score_on must be test or val, got {score_on!r}")
    splits = _read(data)
    batch = learning.collate(list(experiment.data.splits[score_on]))
    modules = {"learned dynamics": experiment.fit()}
    drifting = experiment.variant("constant_velocity", {"hidden": None})
    modules = {"constant velocity": drifting.fit(), **modules}
    keep(experiment, experiment, "learned_dynamics")
    keep(drifting, experiment, "constant_velocity")
    forecasts = {"last step repeated": extrapolate(batch)}
    with torch.no_grad():
        forecasts |= {name: each.forecast(each(batch), batch) for name, each in modules.items()}

    errors = {name: misses(each, batch).nanmean(1) for name, each in forecasts.items()}
    table = pd.DataFrame({"forecast": list(errors)})
    for lead in (2, 4, LEAD):
        table[f"{6 * lead} h (km)"] = [float(error[lead - 1]) for error in errors.values()]
    table["48 h gain %"] = 100 * (1 - table["48 h (km)"] / table["48 h (km)"][1])
    years = [storm.year for storm in splits[score_on]]
    note = (
        f"Mean errors of {int(origins(batch).sum())} forecasts for {len(years)} storms of "
        f"{min(years)} to {max(years)}. The gain is over the constant-velocity filter."
    )
    return Result(table, _plot(errors, forecasts, batch, splits[score_on]), note)


def split_by_year(storms: list[Storm]) -> dict[str, list[Storm]]:
    """The years from 2015 on test. Of the earlier ones, every fifth validates."""
    splits: dict[str, list[Storm]] = {"train": [], "val": [], "test": []}
    for storm in storms:
        earlier = "val" if storm.year % 5 == 3 else "train"
        splits["test" if storm.year >= FIRST_TEST_YEAR else earlier].append(storm)
    if empty := [name for name, split in splits.items() if not split]:
        raise ValueError(f"the storms leave no year for {' or '.join(empty)}")
    return splits


def _read(data: str | None) -> dict[str, list[Storm]]:
    path = DataFolder(data).find("storms", "storms.csv")
    return split_by_year(read_storms(path, torch.get_default_dtype()))


def _cell(f: Any) -> rk.RiUKFCell:
    # With no hidden layer, the logarithm of each deviation is linear in the state.
    noise = learning.NeuralNoise(STATE, hidden=(), std=[0.002] * 2 + [0.2] * 3)
    fix = rk.Sensor(SPHERE, lambda x, u: x[..., :3], noise=learning.ScalarNoise(2, 0.002))
    return rk.RiUKFCell(rk.Process(STATE, f, noise=noise), fix)


def _episode(storm: Storm) -> learning.Episode:
    """The storm starts somewhere near its first fix, with any velocity."""
    first = storm.fixes[0]
    std = first.new_tensor([0.05, 0.05, 1.0, 1.0, 1.0])
    belief = rk.Belief(STATE.pack(first, torch.zeros_like(first)), torch.diag(std.square()))
    return learning.Episode(storm.fixes, storm.season, belief=belief)


def _plot(
    errors: dict[str, Tensor],
    forecasts: dict[str, Tensor],
    batch: learning.Batch,
    storms: list[Storm],
) -> Figure:
    """Plot the errors against the lead time, and the forecasts of one storm."""
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    curve, chart = figure.subplots(1, 2, width_ratios=[1, 1.5])
    # The storm with the most forecasts, and one of them every two days.
    steps, owners = origins(batch).nonzero().T
    shown = int(owners.mode().values)
    picked = (owners == shown) & (steps % LEAD == 1)
    chart.plot(*to_degrees(storms[shown].fixes).flip(-1).T, "k.-", markersize=3, label="track")
    for color, (name, error) in enumerate(errors.items()):
        curve.plot(
            range(6, 6 * LEAD + 1, 6),
            error,
            "o-" if color else "s:",
            label=name,
            markersize=5 if color else 9,
        )
        if color:
            paths = torch.cat([batch.ys[steps[picked], shown][None], forecasts[name][:, picked]])
            lat, long = to_degrees(paths).unbind(-1)
            chart.plot(long, lat, color=f"C{color}")
    curve.set(xlabel="lead time (h)", ylabel="mean error (km)", ylim=(0, None))
    title = f"{storms[shown].name}, {storms[shown].year}: 48-hour forecasts"
    chart.set(title=title, xlabel="longitude (°)", ylabel="latitude (°)")
    curve.legend()
    return figure
