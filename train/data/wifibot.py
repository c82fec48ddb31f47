"""The reader of the Wifibot recordings of a wheeled robot."""

from pathlib import Path

import pandas as pd
import torch
from torch import Tensor


def read_wifibot(path: Path) -> tuple[Tensor, Tensor, Tensor]:
    """Seconds from the start `(T,)`, odometry `(T, 3)` and true poses `(T, 3)`."""
    table, columns = pd.read_csv(path, sep=r"\s+"), ["t", "gyro", "vx", "vy", "theta", "px", "py"]
    if not set(columns) <= set(table.columns):
        raise ValueError(f"{path} must have the columns {columns}, got {list(table.columns)}")
    values = torch.tensor(table[columns].to_numpy(float))
    return values[:, 0] - values[0, 0], values[:, 1:4], values[:, 4:]
