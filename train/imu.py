"""The attitude filter's default noise, learned across sensors and judged on each one left out."""

import importlib.util
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_riukf import manifolds
from torch_riukf.experiments import Result
from torch_riukf.models import AttitudeFilter, AttitudeNoise
from train.data.attitude_trials import Trial, read_sets, thinned
from train.data.folder import DataFolder
from train.shared.attitude import check_names, descend, vqf
from train.shared.validation import require_positive

SO3 = manifolds.SO3(frame="world")
_ERRORS = ["total (°)", "inclination (°)"]
_RATIOS = ["tilt / std", "heading / std"]
_HAS_NORTH = "broad"  # the one set whose truth is aligned with north


def scorer(trials: Sequence[Trial], sets: Sequence[str]) -> Callable[[Tensor, Tensor], Tensor]:
    """A function from quaternions and `std` `(T, trials, ...)` to the scores `(trials, 4)`.

    They are the total and the inclination RMSE in degrees, and the RMS of the tilt's and the
    heading's error over `std`. Where the truth has no north, the mean heading error is removed.
    """
    truth = pad_sequence([torch.tensor(trial.truth) for trial in trials], padding_value=0.5)
    scored = pad_sequence([torch.tensor(trial.scored) for trial in trials])
    shares, is_free = scored / scored.sum(0).double(), [name != _HAS_NORTH for name in sets]

    def scores(quaternion: Tensor, std: Tensor) -> Tensor:
        def mean(values: Tensor) -> Tensor:
            return (shares.to(values) * values).sum(0)

        w, x, y, z = SO3.compose(quaternion, SO3.inverse(truth.to(quaternion))).unbind(-1)
        cos, sin = w * w - z * z, 2 * w * z  # of the heading error, but for a positive factor
        heading = torch.atan2(sin, cos)
        offset = torch.atan2(mean(heading.sin()), mean(heading.cos())) * w.new_tensor(is_free)
        heading = (heading - offset + torch.pi) % (2 * torch.pi) - torch.pi
        off_level, level = x * x + y * y + 1e-14, w * w + z * z
        tilt = 2 * torch.atan2(off_level.sqrt(), level.sqrt())
        off_north = level * (heading / 2).sin().square()
        total = 2 * (off_level + off_north).sqrt().clamp_max(1 - 1e-7).asin()
        # No error should be made larger to suit `std`, so these pass it no gradient.
        tilt_ratio = tilt.detach().square() / std[..., :2].square().sum(-1)
        heading_ratio = (heading.detach() / std[..., 2]).square()
        squares = total.rad2deg().square(), tilt.rad2deg().square(), tilt_ratio, heading_ratio
        return torch.stack([mean(each) for each in squares], -1).sqrt()

    return scores


def score(
    noise: AttitudeNoise, trials: Sequence[Trial], sets: Sequence[str], backend: str, smooth: bool
) -> np.ndarray:
    """The scores `(trials, 4)` of `scorer`, at the full rate."""
    model = AttitudeFilter(noise, backend, on_failure="ignore")
    estimates = model.run([trial.log for trial in trials], smooth=smooth)
    rows = zip(trials, sets, estimates, strict=True)
    return np.array([score_one(trial, name, *estimate[:2]) for trial, name, estimate in rows])


def run(
    data: str | None,
    output: Path,
    backend: str,
    dtype: torch.dtype,
    device: torch.device,
    hold_out: bool,
    updates: int,
    lr: float,
    rate: float,
    pull: float,
    guess: dict[str, float],
    fixed: list[str],
    emphasis: dict[str, float],
) -> Result:
    """Learn the noise with each data set left out in turn, and score that set."""
    require_positive(updates=updates, lr=lr, rate=rate, pull=pull)
    require_positive(**{f"emphasis.{name}": value for name, value in emphasis.items()})
    check_names(guess, fixed)
    trials, names = read_sets(DataFolder(data))
    thin, sets = [thinned(trial, rate) for trial in trials], names["set"].to_numpy(str)
    if unknown := set(emphasis) - set(sets):
        raise ValueError(f"emphasis names {sorted(unknown)}, which are not among the sets found")
    # Trials of one sensor are partly alike, so a set counts as the root of their number.
    weights = np.array([emphasis.get(name, 1) / np.sum(sets == name) ** 0.5 for name in sets])

    def learn(members: np.ndarray, label: str) -> AttitudeNoise:
        noise = AttitudeNoise(**guess)
        model = AttitudeFilter(noise, backend, on_failure="ignore").to(device, dtype)
        chosen = [thin[k] for k in np.flatnonzero(members)]
        loss = _objective(model, chosen, sets[members], weights[members])
        free = [log for name, log in noise.log.items() if name not in fixed]
        descend(loss, free, updates, lr, pull, label)
        return noise.cpu().double().requires_grad_(False)

    def score_tables(label: str, noise: AttitudeNoise | None, members: np.ndarray) -> pd.DataFrame:
        chosen, tables = [trials[k] for k in np.flatnonzero(members)], []
        for estimator, smooth in (("filter", False), ("smoother", True)):
            if noise is None:
                pairs = zip(chosen, sets[members], strict=True)
                scores = np.array([score_one(t, name, vqf(t.log, smooth)) for t, name in pairs])
            else:
                scores = score(noise, chosen, list(sets[members]), backend, smooth)
            columns = dict(zip(_ERRORS + _RATIOS, scores.T, strict=True))
            tables.append(names[members].assign(estimator=estimator, noise=label, **columns))
        return pd.concat(tables)

    everyone = np.ones(len(trials), bool)
    noise = learn(everyone, "all sets")
    noise.save(output / "attitude_noise.json")
    tables = [score_tables("all sets", noise, everyone)]
    for name in dict.fromkeys(sets.tolist()) if hold_out else ():
        tables.append(
            score_tables("held out", learn(sets != name, f"without {name}"), sets == name)
        )
    note = f"Use the noise with riukf attitude --noise {output / 'attitude_noise.json'}"
    if importlib.util.find_spec("vqf"):
        tables.append(score_tables("VQF", None, everyone))
    else:
        note += "\nTo compare with VQF, pip install vqf."

    by_trial = pd.concat(tables)
    by_trial.to_csv(output / "trials.csv", index=False)
    summary = dict.fromkeys(_ERRORS, "mean") | dict.fromkeys(_RATIOS, "median")
    table = by_trial.groupby(["estimator", "set", "noise"]).agg(summary).reset_index()
    return Result(table, _figure(table), note)


def _objective(
    model: AttitudeFilter, trials: Sequence[Trial], sets: np.ndarray, weights: np.ndarray
) -> Callable[[], Tensor]:
    """A loss in logarithms, so that a set with large errors does not drown the others."""
    logs, scores = [trial.log for trial in trials], scorer(trials, list(sets))
    filtered, smoothed = model.bind(logs), model.bind(logs, smooth=True)
    shares = torch.tensor(weights / weights.sum())

    def part(quaternion: Tensor, std: Tensor) -> Tensor:
        errors, ratios = scores(quaternion, std).cpu().split(2, -1)
        # This is least at a ratio of 1, and punishes too small a `std` more than too large a one.
        return (shares * (errors.log() + ratios - ratios.log()).sum(-1)).sum()

    return lambda: part(*filtered()[:2]) + part(*smoothed()[:2]) / 2


def score_one(
    trial: Trial, name: str, quaternion: Tensor | np.ndarray, std: Tensor | None = None
) -> np.ndarray:
    quaternion = torch.as_tensor(quaternion)[:, None]
    std = torch.full_like(quaternion[..., :3], torch.nan) if std is None else std[:, None]
    return scorer([trial], [name])(quaternion, std)[0].numpy()


def _figure(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 4), layout="constrained")
    filtered = table[table["estimator"] == "filter"]
    for column, axes in zip(_ERRORS, figure.subplots(1, 2), strict=True):
        bars = filtered.pivot(index="set", columns="noise", values=column)
        bars.plot.barh(ax=axes, logx=True, xlabel=f"mean RMSE, {column}", ylabel="")
        axes.spines[["top", "right"]].set_visible(False)
    return figure
