"""Recordings with a true attitude, and what the experiments that learn from them share."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation
from torch import Tensor

from torch_riukf.io import Recording, read_imu
from torch_riukf.models import attitude_error
from train.data.folder import DataFolder


@dataclass(frozen=True, eq=False)
class Trial:
    """A recording, with its true quaternions `(T, 4)` and the samples `(T,)` that count."""

    log: Recording
    truth: np.ndarray
    scored: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Trial":
        log = read_imu(path)
        if log.truth is None or log.movement is None:
            raise ValueError(f"{path} lacks opt_quat or movement")
        scored = log.movement & np.isfinite(log.truth.sum(-1))
        if not scored.any():
            raise ValueError(f"{path} has no sample with both truth and movement")
        return cls(log, np.where(scored[:, None], log.truth, [1.0, 0, 0, 0]), scored)

    def rows(self, rows: slice, **readings: np.ndarray) -> "Trial":
        """These samples, with other `readings` of the sensors that are named."""
        field = None if self.log.magnetometer is None else self.log.magnetometer[rows]
        log = Recording(
            self.log.time[rows],
            readings.get("gyro", self.log.gyro[rows]),
            readings.get("accelerometer", self.log.accelerometer[rows]),
            readings.get("magnetometer", field),
        )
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
    vectors = {"accelerometer": trial.log.accelerometer, "magnetometer": trial.log.magnetometer}
    turn = Rotation.identity(end // group)
    sums: dict[str, np.ndarray] = {}
    for k in range(group):
        turn = turn * Rotation.from_rotvec(trial.log.gyro[k:end:group] * dt)
        for name, readings in vectors.items():
            if readings is not None:
                sums[name] = sums.get(name, 0) + turn.apply(readings[k:end:group])
    means = {name: turn.inv().apply(total) / group for name, total in sums.items()}
    return trial.rows(slice(group - 1, end, group), gyro=turn.as_rotvec() / (group * dt), **means)


def read_sets(data: DataFolder) -> tuple[list[Trial], pd.DataFrame]:
    """The trials of `broad/` and `imu/`, and a table of each one's set and name."""
    broad = data.find("broad")
    others = sorted(broad.with_name("imu").glob("*.mat"))
    if not others:
        raise ValueError(
            f"found no data at {broad.with_name('imu')}: put recordings there as SET_TRIAL.mat, "
            "with the variables of BROAD; docs/attitude.md names their sources"
        )
    rows = [("broad", path) for path in sorted(broad.glob("*.mat"))]
    rows += [(path.stem.split("_")[0], path) for path in others]
    names = pd.DataFrame([(name, path.stem) for name, path in rows], columns=["set", "trial"])
    return [Trial.read(path) for _, path in rows], names
