"""From tensors with batch axes to a list of logs, and from their estimates back to tensors."""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_riukf.models.attitude.inputs import as_array


def split_logs(
    gyro: Any, accelerometer: Any, magnetometer: Any, dt: Any, lengths: Any
) -> tuple[list[Any], tuple[int, ...]]:
    """The logs of a batch, and its `(T, *batch)`."""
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
        own = {name: array.reshape(steps, -1, 3)[:end, index] for name, array in sensors.items()}
        logs.append(SimpleNamespace(**{"magnetometer": None, **own}, dt=dt[:end, index]))
    return logs, tuple(leading)


def stacked(estimates: Sequence[Sequence[Any]], length: int) -> list[Tensor]:
    """The tensors of `Attitude`s as `(length, logs, ...)`. Each last estimate is repeated."""

    def stack(tensors: Sequence[Tensor], repeats: bool) -> Tensor:
        tails = [(x[-1:] * repeats).expand(length - len(x), *x.shape[1:]) for x in tensors]
        return torch.stack([torch.cat(pair) for pair in zip(tensors, tails, strict=True)], 1)

    *values, status = zip(*[each[:4] for each in estimates], strict=True)
    return [*[stack(each, True) for each in values], stack(status, False)]
