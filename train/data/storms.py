"""Atlantic storm tracks (NOAA's HURDAT) as six-hourly sequences on the sphere."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

_TIME = ["year", "month", "day", "hour"]


class Storm(NamedTuple):
    """`fixes` `(T, 3)` are unit vectors, NaN in a gap. `season` `(T, 2)` encodes the date."""

    name: str
    year: int
    fixes: Tensor
    season: Tensor


def read_storms(path: Path, dtype: torch.dtype) -> list[Storm]:
    """The storms with two fixes or more at 0, 6, 12 or 18 h. A repeated time counts once."""
    table, columns = pd.read_csv(path), ["name", *_TIME, "lat", "long"]
    if missing := [column for column in columns if column not in table]:
        raise ValueError(f"{path} lacks the columns {missing}")
    if table[columns].isna().any(axis=None):
        raise ValueError(f"{path} has empty cells in the columns {columns}")
    table["time"] = pd.to_datetime(table[_TIME])
    table = table[table["hour"] % 6 == 0].drop_duplicates(["name", "time"])
    storms = []
    for _, rows in table.groupby(["year", "name"]):
        if len(rows) > 1:
            grid = rows.set_index("time")[["lat", "long"]].sort_index().asfreq("6h")
            phase = 2 * np.pi * pd.DatetimeIndex(grid.index).day_of_year.to_numpy() / 365.25
            season = torch.tensor(np.stack([np.cos(phase), np.sin(phase)], -1), dtype=dtype)
            fixes = to_vectors(torch.tensor(grid.to_numpy(float))).to(dtype)
            storms.append(Storm(rows["name"].iloc[0], int(rows["year"].iloc[0]), fixes, season))
    return storms


def to_vectors(degrees: Tensor) -> Tensor:
    """Unit vectors from `(..., 2)` latitudes and longitudes."""
    lat, long = degrees.deg2rad().unbind(-1)
    return torch.stack([lat.cos() * long.cos(), lat.cos() * long.sin(), lat.sin()], -1)


def to_degrees(vectors: Tensor) -> Tensor:
    x, y, z = vectors.unbind(-1)
    return torch.stack([z.atan2(x.hypot(y)), y.atan2(x)], -1).rad2deg()
