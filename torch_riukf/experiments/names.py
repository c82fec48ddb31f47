"""Names for the numbers of a state or of a measurement, for tables and plots."""

import math
from collections.abc import Mapping
from typing import Any

from torch_riukf import manifolds


def state_names(
    space: Any, numbers: int, dim: int, prefix: str = ""
) -> tuple[list[str], list[str]]:
    """Name the `numbers` of a point and its `dim` standard deviations after their factors.

    They are such as `position_0` and `position_std_0`. A state that is no product is "state".
    """
    if not isinstance(space, manifolds.Product):
        name = prefix or "state_"
        return [f"{name}{k}" for k in range(numbers)], [f"{name}std_{k}" for k in range(dim)]
    parts = [
        state_names(factor, math.prod(factor.point_shape), factor.dim, f"{prefix}{name}_")
        for name, factor in space.factors.items()
    ]
    return [name for part in parts for name in part[0]], [
        name for part in parts for name in part[1]
    ]


def measurement_names(dataset: Mapping[str, Any], sensor: str, numbers: int) -> list[str]:
    """Name the numbers of a sensor after their columns, if each has one. "" is an only sensor."""
    entry = dataset.get("ys")
    entry = entry.get(sensor) if isinstance(entry, Mapping) else entry
    columns = entry if isinstance(entry, list) else [entry]
    if len(columns) != numbers or not all(isinstance(name, str) for name in columns):
        return [f"{sensor or 'y'}[{k}]" for k in range(numbers)]
    degrees = dataset.get("degrees") or []
    degrees = degrees if isinstance(degrees, list) else [degrees]
    return [f"{name} (radians)" if name in degrees else str(name) for name in columns]
