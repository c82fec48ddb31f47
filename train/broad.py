"""The attitude filter's noise, learned on BROAD and judged on trials left out of training."""

import importlib
import importlib.util
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_riukf import manifolds
from torch_riukf.io import Recording, read_imu
from torch_riukf.models import AttitudeFilter, AttitudeNoise, attitude_error
from train.datasets import DataFolder
from train.harness import Result, progress, require_positive

SO3 = manifolds.SO3(frame="world")
_OFF = 1e-9  # the value of a term that a model leaves out


@dataclass(frozen=True, eq=False)
class Trial:
    """A recording, with its true quaternions `(T, 4)` and the samples `(T,)` that count."""

    log: Recording
    truth: np.ndarray
    scored: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Trial":
        log = read_imu(path)
        if log.truth is None or log.movement is None or log.magnetometer is None:
            raise ValueError(f"{path} lacks opt_quat, movement or imu_mag")
        scored = log.movement & np.isfinite(log.truth.sum(-1))
        if not scored.any():
            raise ValueError(f"{path} has no sample with both truth and movement")
        return cls(log, np.where(scored[:, None], log.truth, [1.0, 0, 0, 0]), scored)

    def rows(self, rows: slice, gyro: np.ndarray, force: np.ndarray) -> "Trial":
        """These samples, with other readings of the gyro and the accelerometer."""
        assert self.log.magnetometer is not None
        log = Recording(self.log.time[rows], gyro, force, self.log.magnetometer[rows])
        return Trial(log, self.truth[rows], self.scored[rows])

    def rmse(self, quaternions: Tensor | np.ndarray) -> tuple[float, float]:
        """Total and inclination, in degrees."""
        error = attitude_error(quaternions, self.truth)[self.scored]
        total, _, inclination = error.square().mean(0).sqrt().rad2deg().tolist()
        return total, inclination


def thinned(trial: Trial, rate: float) -> Trial:
    """The trial up to its last scored sample, as a slower IMU that integrates would see it."""
    dt = trial.log.dt[-1]
    group = max(round(1 / (rate * dt)), 1)
    end = (np.flatnonzero(trial.scored)[-1] + 1) // group * group
    turn, force = Rotation.identity(end // group), np.zeros((end // group, 3))
    for k in range(group):
        turn = turn * Rotation.from_rotvec(trial.log.gyro[k:end:group] * dt)
        force += turn.apply(trial.log.accelerometer[k:end:group]) / group
    gyro = turn.as_rotvec() / (group * dt)
    return trial.rows(slice(group - 1, end, group), gyro, turn.inv().apply(force))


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
    rough = trial.rows(rows, gyro * scale + bias + drift + white, trial.log.accelerometer[rows])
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
    data: DataFolder,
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
    require_positive(updates=updates, lr=lr, rate=rate, rough_weight=rough_weight, pull=pull)
    paths = sorted(data.find("broad").glob("*.mat"))
    if not 2 <= folds <= len(paths):
        raise ValueError(f"folds must be from 2 to the {len(paths)} trials found, got {folds}")
    names = set(AttitudeNoise().values())
    if wrong := (names ^ set(guess)) | (set(fixed).union(*models.values()) - names):
        raise ValueError(f"guess, fixed and models lack or misname the noise {sorted(wrong)}")
    trials, rng = [Trial.read(path) for path in paths], np.random.default_rng(seed)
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

        _descend(loss, free, updates, lr, pull, label)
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
        scores["VQF", "its defaults"] = shown["VQF"] = np.array([_vqf(trial) for trial in trials])
    else:
        note += "\nTo compare with VQF, pip install vqf."
    rows = [(*key, *each.mean(0)) for key, each in scores.items()]
    table = pd.DataFrame(rows, columns=["model", "trials", "total (°)", "inclination (°)"])
    return Result(table, _figure([path.stem for path in paths], shown), note)


def _descend(
    loss: Callable[[], Tensor],
    logs: Sequence[Tensor],
    updates: int,
    lr: float,
    pull: float,
    label: str,
) -> None:
    start = torch.stack(list(logs)).detach()
    optimizer = torch.optim.Adam([log.requires_grad_() for log in logs], lr, betas=(0.7, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for _ in progress(range(updates), label):
        optimizer.zero_grad()
        (loss() + pull * (torch.stack(list(logs)) - start).square().sum().cpu()).backward()
        optimizer.step()
        schedule.step()


def _vqf(trial: Trial) -> tuple[float, float]:
    log, vqf = trial.log, importlib.import_module("vqf")
    estimate = vqf.VQF(log.dt[-1]).updateBatch(log.gyro, log.accelerometer, log.magnetometer)
    return trial.rmse(estimate["quat9D"])


def _figure(names: list[str], scores: dict[str, np.ndarray]) -> Figure:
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
