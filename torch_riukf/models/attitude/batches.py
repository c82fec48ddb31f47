"""Converts between lists of logs and padded tensors with batch axes."""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_riukf.imu.samples import Array
from torch_riukf.models.attitude.inputs import PreprocessedLog, as_array


class StepBatch(NamedTuple):
    """A range of steps of several logs: the `ys`, `us` and `lengths` of `RiUKF`."""

    ys: dict[str, Tensor]
    us: dict[str, Tensor]
    lengths: Tensor


def batch_steps(logs: Sequence[PreprocessedLog], begin: int, end: int, like: Tensor) -> StepBatch:
    """Pad the steps from `begin` to `end` of several logs to tensors `(steps, logs, size)`.

    Every log must reach `begin`. The tensors get the dtype and the device of `like`.
    """
    lengths = [min(len(log.ends), end) - begin for log in logs]

    def batch(arrays: list[Array]) -> Tensor:
        padded = np.zeros((max(lengths), len(arrays), arrays[0][0].size))
        for index, (array, length) in enumerate(zip(arrays, lengths, strict=True)):
            padded[:length, index] = array[begin:end].reshape(length, -1)
        return torch.from_numpy(padded).to(like)

    return StepBatch(
        {name: batch([log.ys[name] for log in logs]) for name in logs[0].ys},
        {name: batch([log.us[name] for log in logs]) for name in logs[0].us},
        torch.tensor(lengths),
    )


def split_logs(
    gyro: Any, accelerometer: Any, magnetometer: Any, dt: Any, lengths: Any
) -> tuple[list[Any], tuple[int, ...]]:
    """Validate the arguments of `AttitudeFilter.forward`, and split them into single logs.

    Also returns the leading shape `(T, *batch)`.
    """
    given = {"gyro": gyro, "accelerometer": accelerometer, "magnetometer": magnetometer}
    sensors = {name: as_array(values) for name, values in given.items() if values is not None}
    *leading, _ = shape = sensors["gyro"].shape or (0,)
    for name, array in sensors.items():
        if not leading or array.shape != (*leading, 3) or not array.size:
            wanted = "(T, *batch, 3) and not empty" if name == "gyro" else f"{shape} like the gyro"
            raise ValueError(f"the {name} must be {wanted}, got {array.shape}")
    steps, *batch = leading
    dt = as_array(dt)
    if dt.shape not in ((), (steps,), tuple(leading)):
        raise ValueError(f"dt must be a number, ({steps},) or {tuple(leading)}, got {dt.shape}")
    dt = np.broadcast_to(dt.T, leading[::-1]).T.reshape(steps, -1)
    ends = np.full(batch, steps) if lengths is None else as_array(lengths)
    if ends.shape != tuple(batch) or not np.isin(ends, range(1, steps + 1)).all():
        raise ValueError(f"lengths must be {tuple(batch)} whole numbers from 1 to {steps}")

    logs = []
    for index, end in zip(range(math.prod(batch)), ends.astype(int).flat, strict=True):
        readings = {
            name: array.reshape(steps, -1, 3)[:end, index] for name, array in sensors.items()
        }
        logs.append(SimpleNamespace(**{"magnetometer": None, **readings}, dt=dt[:end, index]))
    return logs, tuple(leading)


def stack_estimates(estimates: Sequence[Sequence[Any]], length: int) -> list[Tensor]:
    """Stack the tensors of several `Attitude`s as `(length, logs, ...)`.

    Past the end of a log, its last estimate is repeated and its status is 0.
    """

    def stack(tensors: Sequence[Tensor], repeats: bool) -> Tensor:
        tails = [(x[-1:] * repeats).expand(length - len(x), *x.shape[1:]) for x in tensors]
        return torch.stack([torch.cat(pair) for pair in zip(tensors, tails, strict=True)], 1)

    *values, status = zip(*[each[:4] for each in estimates], strict=True)
    return [*[stack(each, True) for each in values], stack(status, False)]
