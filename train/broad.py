"""The attitude filter's noise, learned on BROAD and judged on trials left out of training."""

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
from train.data.attitude_trials import Trial, thinned
from train.data.folder import DataFolder
from train.shared.attitude import check_names, descend, vqf
from train.shared.validation import require_positive

SO3 = manifolds.SO3(frame="world")
_OFF = 1e-9  # the value of a term that a model leaves out


def roughened(trial: Trial, rng: np.random.Generator) -> Trial:
    """The trial begun in motion, with the errors of a cheap gyro added.

    All of BROAD begins with a long rest and has one good gyro. Noise learned from that alone
    would lean on both.
    """
    dt = trial.log.dt[-1]
    rows = slice(np.argmax(trial.scored) + round(3 / dt), None)
    gyro = trial.log.gyro[rows]
    scale, bias = 1 + 0.003 * rng.normal(size=3), np.radians(rng.normal(size=3))
    drift = np.cumsum(5e-5 * np.sqrt(dt) * rng.normal(size=gyro.shape), axis=0)
    white = 3e-4 / np.sqrt(dt) * rng.normal(size=gyro.shape)
    rough = trial.rows(rows, gyro=gyro * scale + bias + drift + white)
    return Trial(rough.log, rough.truth, rough.scored & (np.cumsum(rough.log.dt) > 10))


def objective(
    model: AttitudeFilter, trials: Sequence[Trial], smooth: bool = False
) -> Callable[[], Tensor]:
    """A loss for each trial: its RMSE in degrees, and the honesty of its standard deviations."""
    estimate = model.bind([trial.log for trial in trials], smooth=smooth)
    like = next(model.parameters())
    truth = pad_sequence([torch.tensor(trial.truth) for trial in trials], padding_value=0.5)
    scored = pad_sequence([torch.tensor(trial.scored) for trial in trials])
    truth, shares = truth.to(like), (scored / scored.sum(0).clamp_min(1)).to(like)[..., None]

    def losses() -> Tensor:
        attitude = estimate()
        error = SO3.minus(attitude.quaternion, truth)
        squares = (shares * error.rad2deg().square()).sum(0) + 1e-12
        total, inclination = squares.sum(-1).sqrt(), squares[:, :2].sum(-1).sqrt()
        surprise = attitude.std.log() + (error.detach() / attitude.std).square() / 2
        return total + 2 * inclination + (shares * surprise).sum(0).mean(-1) / 2

    return losses


def run(
    data: str | None,
    output: Path,
    backend: str,
    dtype: torch.dtype,
    device: torch.device,
    seed: int,
    folds: int,
    updates: int,
    lr: float,
    rate: float,
    rough_weight: float,
    pull: float,
    guess: dict[str, float],
    fixed: list[str],
    models: dict[str, list[str]],
) -> Result:
    """Learn the noise on folds of the trials, and score each trial that was held out."""
    require_positive(updates=updates, lr=lr, rate=rate, rough_weight=rough_weight, pull=pull)
    paths = sorted(DataFolder(data).find("broad").glob("*.mat"))
    if not 2 <= folds <= len(paths):
        raise ValueError(f"folds must be from 2 to the {len(paths)} trials found, got {folds}")
    check_names(guess, fixed, *models.values())
    trials, rng = [Trial.read(path) for path in paths], np.random.default_rng(seed)
    for path, trial in zip(paths, trials, strict=True):
        if trial.log.magnetometer is None:
            raise ValueError(f"{path} lacks imu_mag")
    thin = [thinned(trial, rate) for trial in trials]
    rough = [roughened(trial, rng) for trial in thin]

    def learn(name: str, members: Sequence[int], label: str) -> AttitudeNoise:
        noise = AttitudeNoise(**guess | dict.fromkeys(models[name], _OFF))
        model = AttitudeFilter(noise, backend).to(device, dtype)
        free = [log for key, log in noise.log.items() if key not in [*fixed, *models[name]]]
        filtered = objective(model, [each[k] for each in (thin, rough) for k in members])
        # The filter alone would learn to let errors of the gyro and of the field cancel by luck.
        smoothed = objective(model, [thin[k] for k in members], smooth=True)
        weights = torch.tensor([1, rough_weight, 1]).repeat_interleave(len(members))

        def loss() -> Tensor:
            return (weights * torch.cat([filtered(), smoothed()]).cpu()).sum() / weights.sum()

        descend(loss, free, updates, lr, pull, label)
        return noise.cpu().double().requires_grad_(False)

    def score(noise: AttitudeNoise, members: Sequence[int], smooth: bool = False) -> np.ndarray:
        chosen = [trials[k] for k in members]
        estimates = AttitudeFilter(noise, backend).run([t.log for t in chosen], smooth=smooth)
        return np.array([t.rmse(e.quaternion) for t, e in zip(chosen, estimates, strict=True)])

    # BROAD's names group like trials, so taking them in turn gives each fold every kind.
    everyone = range(len(trials))
    held_out, smoothed = (np.zeros((len(models), len(trials), 2)) for _ in range(2))
    for index, name in enumerate(models):
        for fold in range(folds):
            left_out, label = everyone[fold::folds], f"{name}, fold {fold + 1} of {folds}"
            noise = learn(name, [k for k in everyone if k not in left_out], label)
            held_out[index, left_out] = score(noise, left_out)
            smoothed[index, left_out] = score(noise, left_out, smooth=True)
    best = int(held_out[..., 0].mean(1).argmin())
    chosen = list(models)[best]
    noise = learn(chosen, everyone, f"{chosen}, all trials")
    noise.save(output / "attitude_noise.json")

    scores = {
        ("guessed noise", "not trained"): score(AttitudeNoise(**guess), everyone),
        **{(name, "held out"): held_out[index] for index, name in enumerate(models)},
        (f"{chosen}, smoothed", "held out"): smoothed[best],
        (chosen, "in sample"): score(noise, everyone),
        (f"{chosen}, smoothed", "in sample"): score(noise, everyone, smooth=True),
    }
    shown = {f"{chosen}, held out": held_out[best], "smoothed, held out": smoothed[best]}
    note = f"Chose '{chosen}'. Use it with riukf attitude --noise {output / 'attitude_noise.json'}"
    if importlib.util.find_spec("vqf"):
        scores["VQF", "its defaults"] = shown["VQF"] = np.array(
            [t.rmse(vqf(t.log)) for t in trials]
        )
    else:
        note += "\nTo compare with VQF, pip install vqf."
    rows = [(*key, *each.mean(0)) for key, each in scores.items()]
    table = pd.DataFrame(rows, columns=["model", "trials", "total (°)", "inclination (°)"])
    return Result(table, _figure([path.stem for path in paths], shown), note)


def _figure(names: list[str], scores: dict[str, np.ndarray]) -> Figure:
    """Plot each trial's errors as bars."""
    figure = Figure(figsize=(11, 1.5 + 0.4 * len(names)), layout="constrained")
    rows, height = np.arange(len(names) + 1), 0.8 / len(scores)
    for column, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        for index, (label, each) in enumerate(scores.items()):
            values = [*each[:, column], each[:, column].mean()]
            color = ("#0072b2", "#8fc9ea", "0.6")[index]
            places = rows - 0.4 + (index + 0.5) * height
            axes.barh(places, values, height, color=color, label=None if column else label)
        axes.set_yticks(rows, [*[name.replace("_", " ") for name in names], "mean"])
        axes.set(
            xlabel=f"{('total', 'inclination')[column]} RMSE (°)", ylim=(len(names) + 0.6, -0.6)
        )
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
