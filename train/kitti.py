"""A car's path from its IMU alone, after AI-IMU (Brossard, Barrau and Bonnabel, 2020).

The only measurement is that the wheels neither slide sideways nor leave the road. A network reads
the raw samples, and says how far to trust that at each step.
"""

import itertools
import time
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf import learning
from torch_riukf.experiments import Experiment, Result
from torch_riukf.experiments.config.instantiate import require_counts
from torch_riukf.manifolds import SE23, SO3, Euclidean, Product
from torch_riukf.models import InertialNavigation
from train.data.folder import DataFolder
from train.data.kitti import EARTH_RATE, GRAVITY, SAMPLES, Drive, read_kitti
from train.shared.car import Wheels

DISTANCES = range(100, 900, 100)  # metres
SPACE = Product(
    navigation=SE23(), gyro_bias=Euclidean(3), accel_bias=Euclidean(3), mounting=Euclidean(2)
)
_SO3 = SO3()
# The error of the mean rate and force in a gap, from trial gaps of 1.6 s in 00, 02 and 05.
_GAP_STD = (0.012, 0.008, 0.032, 0.24, 0.29, 0.07)
_SAMPLE_SIZE = (0.05,) * 3 + (0.5,) * 3  # of a typical turn rate and specific force


def _log_stds(*groups: tuple[float, int]) -> nn.Parameter:
    return nn.Parameter(torch.tensor([std for std, size in groups for _ in range(size)]).log())


class Encoder(nn.Module):
    """Turns the raw samples into the filter's inputs, and into the variance of the wheels' slip.

    It looks only at the past. Without `hidden` units, that variance is constant.
    """

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.log_slip = _log_stds((0.3, 2))  # m/s
        self.delay = nn.Parameter(torch.zeros(2))  # 0.1 s: of the gyro and of the accelerometer
        self.network = None
        if hidden:
            self.network = nn.Sequential(
                nn.Conv1d(6 * SAMPLES + 6, hidden, 1), nn.ReLU(),
                nn.ZeroPad1d((4, 0)), nn.Conv1d(hidden, hidden, 5), nn.ReLU(),
                nn.ZeroPad1d((10, 0)), nn.Conv1d(hidden, 2, 3, dilation=5),
            )  # fmt: skip
            for parameter in self.network[-1].parameters():
                nn.init.zeros_(parameter)

    def forward(self, samples: Tensor, us: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        mean = torch.trapezoid(samples, dim=-2) / SAMPLES
        # A late signal is brought forward along its slope.
        slope = (samples[..., -1, :] - samples[..., 0, :]) / us["dt"].clamp_min(1e-3)
        gyro, accel = (mean + 0.1 * self.delay.repeat_interleave(3) * slope).split(3, -1)

        log_slip = self.log_slip.expand_as(mean[..., :2])
        if self.network is not None:
            size, rest = mean.new_tensor(_SAMPLE_SIZE), mean.new_tensor([0] * 5 + [GRAVITY])
            vibration = 4 * (samples[..., 1:, :] - mean[..., None, :]) / size
            features = torch.cat([vibration.flatten(-2), (mean - rest) / size], -1).asinh()
            outputs = self.network(features.permute(1, 2, 0)).permute(2, 0, 1)
            log_slip = log_slip + 3 * (outputs / 3).tanh()
        inputs = us | {"gyro": gyro, "accel": accel, "slip": (2 * log_slip).exp()}
        return torch.zeros_like(log_slip), inputs


class MotionNoise(nn.Module):
    """The IMU's noise, the drift of the biases and of the mounting, and the doubt after a gap."""

    def __init__(self) -> None:
        super().__init__()
        self.log_density = _log_stds((3e-4, 3), (1e-2, 3), (1e-4, 3), (1e-6, 3), (1e-4, 5))

    def forward(self, x: Tensor, u: Any) -> rk.Noise:
        unknown = x.new_tensor(_GAP_STD + (0,) * (SPACE.dim - 6)) * u["gap"]
        return rk.Noise(variances=(2 * self.log_density).exp() * u["dt"] + unknown.square())


class Motion(nn.Module):
    """Dead reckoning. The IMU's mounting, the last two numbers of the state, stays as it is."""

    def __init__(self) -> None:
        super().__init__()
        world: dict[str, Any] = {"gravity": (0, 0, -GRAVITY), "earth_rate": EARTH_RATE}
        imu = InertialNavigation(0, 0, gyro_bias_noise=0, accel_bias_noise=0, **world)
        self.strapdown: Any = imu.process.f

    def forward(self, x: Tensor, u: Any) -> Tensor:
        return torch.cat([self.strapdown(x[..., :-2], u), x[..., -2:]], -1)


class MountedWheels(Wheels):
    """`Wheels` with a yaw and a pitch of the IMU that differ from drive to drive."""

    def forward(self, x: Tensor, u: Any) -> Tensor:
        speed = _SO3.act(_SO3.inverse(x[..., :4]), x[..., 4:7])[..., :1]
        return super().forward(x, u) + x[..., -2:] * speed


class Start(nn.Module):
    """The belief at the true first pose and velocity, with a spread that is learned."""

    def __init__(self) -> None:
        super().__init__()
        self.log_std = _log_stds((1e-3, 3), (2e-2, 3), (1e-3, 3), (3e-5, 3), (3e-3, 3), (5e-3, 2))

    def forward(self, ys: Tensor, us: dict[str, Tensor]) -> rk.Belief:
        mean = nn.functional.pad(us["start"][0], (0, 8))
        return rk.Belief(mean, torch.diag((2 * self.log_std).exp()), manifold=SPACE)


def drift(track: rk.Track, batch: learning.Batch) -> Tensor:
    """Return the error of each stretch in percent, `(T, B, 8)`, with NaN where there is none."""
    assert batch.truth is not None
    poses = track.mean[..., :10], batch.truth[..., :10]
    return 100 * rk.metrics.relative_pose_error(SE23(), *poses, DISTANCES)


def loss(track: rk.Track, batch: learning.Batch) -> Tensor:
    return drift(track, batch).nansum(-1) / len(DISTANCES)


def optimizer(parameters: Any, lr: float) -> torch.optim.Optimizer:
    """Build Adam. The network's weights overfit, so they get a tenth of the rate and a decay."""
    parameters = list(parameters)
    weights = {"params": [p for p in parameters if p.ndim > 1], "lr": lr / 10, "weight_decay": 1.0}
    others = {"params": [p for p in parameters if p.ndim <= 1], "weight_decay": 0.0}
    return torch.optim.AdamW([others, weights], lr)


def model(hidden: int, **options: Any) -> learning.FilterModule:
    wheels = rk.Sensor(Euclidean(2), MountedWheels(), lambda x, u: rk.Noise(variances=u["slip"]))
    cell = rk.RiUKFCell(rk.Process(SPACE, Motion(), MotionNoise()), wheels, mean_iterations=1)
    parts: dict[str, Any] = {"encoder": Encoder(hidden), "loss": loss, "optimizer": optimizer}
    return learning.FilterModule(cell, Start(), **parts | options)


def stretch(drive: Drive, first: int = 0, stop: int | None = None) -> learning.Episode:
    """Cut out an episode that starts from the truth at step `first`, with a step of no duration."""
    samples, truth = drive.samples[first:stop].clone(), drive.truth[first:stop]
    samples[0] = samples[0, -1].clone()
    dt, gap = (nn.functional.pad(t[first:stop][1:], (0, 0, 1, 0)) for t in (drive.dt, drive.gap))
    unknown = truth.new_full((len(truth), 8), torch.nan)
    us = {"dt": dt, "gap": gap, "start": truth[:1]}
    return learning.Episode(samples, us, torch.cat([truth, unknown], -1))


def sequences(data: str | None, test: Any) -> tuple[list[Path], list[Path]]:
    """List the files that train, and those that `test` names."""
    files = {path.stem: path for path in sorted(DataFolder(data).find("kitti").glob("*.npz"))}
    names = [str(name).zfill(2) for name in ([test] if isinstance(test, int | str) else test or [])]
    if not names or not set(names) < set(files):
        raise ValueError(
            f"test must name some of the sequences {list(files)}, but not all; got {test}"
        )
    return [path for name, path in files.items() if name not in names], [files[n] for n in names]


def dataset(data: str | None, test: Any, window: int, stride: int) -> dict[str, Any]:
    """Cut the training sequences into overlapping windows that have no gap."""
    require_counts(window=window, stride=stride)
    windows = []
    for drive in map(read_kitti, sequences(data, test)[0]):
        edges = [0, *drive.gap.nonzero()[:, 0].tolist(), len(drive.samples)]
        for begin, end in itertools.pairwise(edges):
            firsts = range(begin, end - window // 5, stride)
            windows += [stretch(drive, first, min(first + window, end)) for first in firsts]
    return {"train": windows}


def study(experiment: Experiment, data: str | None, test: Any) -> Result:
    """Train with the network and with constant noise, and score both on the `test` sequences."""
    files = sequences(data, test)[1]
    batch = learning.collate([stretch(read_kitti(path)) for path in files])
    runs = {
        "network": experiment,
        "constant noise": experiment.variant("constant", {"model.hidden": 0}),
    }
    scores, tracks, seconds = {}, {}, []
    for name, run in runs.items():
        began = time.process_time()
        module = run.fit()
        seconds.append(f"{time.process_time() - began:.0f}")
        with torch.no_grad():
            tracks[name] = module(batch)
        scores[f"{name} (%)"] = drift(tracks[name], batch)[::10].nanmean((0, 2))
    table = pd.DataFrame(scores, index=[path.stem for path in files])
    table.loc["mean"] = table.mean()
    note = f"The trainings took {' and '.join(seconds)} s of CPU time."
    return Result(table.reset_index(names="sequence"), _draw(files, batch, tracks), note)


def _draw(files: list[Path], batch: learning.Batch, tracks: dict[str, rk.Track]) -> Figure:
    """Plot the true and the estimated paths from above."""
    figure = Figure(figsize=(4 * len(files), 4), layout="constrained")
    assert batch.truth is not None
    paths = {"truth": batch.truth} | {name: track.mean for name, track in tracks.items()}
    for k, axes in enumerate(figure.subplots(1, len(files), squeeze=False)[0]):
        for (name, states), style in zip(paths.items(), ("k", "C0", "C1--"), strict=False):
            axes.plot(*states[: batch.lengths[k], k, 7:9].T, style, label=name, linewidth=1)
        axes.set(title=files[k].stem, xlabel="east (m)", ylabel="north (m)")
        axes.set_aspect("equal", "datalim")
    axes.legend()
    return figure
