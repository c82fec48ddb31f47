"""Matching the user's measurements to the sensors of a cell."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor
from torch_riukf.filtering.model import Sensor, model_space
from torch_riukf.filtering.sensor_names import UNNAMED_SENSOR, sensor_label
from torch_riukf.filtering.validation.cells import AnyCell, sensors_of
from torch_riukf.filtering.validation.inputs import data_dtype
from torch_riukf.manifolds import Manifold


class SensorMeasurement(NamedTuple):
    """A sensor, the manifold of its measurements, and the values `y` that were given for it."""

    sensor: Sensor
    space: Manifold
    y: Tensor


def read_measurements(cell: AnyCell, y: Any, name: str) -> dict[str, SensorMeasurement]:
    """Check the keys and the point shapes of `y`, and pair each measurement with its sensor.

    The result is in the order of the cell's sensors. `name` is the argument's name in messages.
    """
    sensors, is_named = sensors_of(cell), isinstance(y, Mapping)
    if is_named == (UNNAMED_SENSOR in sensors) and not (is_named and not y):
        expected = (
            "a tensor" if UNNAMED_SENSOR in sensors else f"a dict with keys in {list(sensors)}"
        )
        raise ValueError(f"{name} must be {expected} for this cell, got {type(y).__name__}")
    given = y if is_named else {UNNAMED_SENSOR: y}
    if unknown := [key for key in given if key not in sensors]:
        raise ValueError(f"{name} has the keys {unknown}, but the sensors are {list(sensors)}")
    measurements = {}
    for key, sensor in sensors.items():
        if key in given:
            label = sensor_label(name, key)
            value = as_tensor(given[key], label)
            measurements[key] = SensorMeasurement(sensor, model_space(sensor, value, label), value)
    return measurements


def add_missing_sensors(
    cell: AnyCell, given: dict[str, SensorMeasurement], like: Tensor
) -> dict[str, SensorMeasurement]:
    """Add NaN measurements for each sensor that `given` lacks, if its point shape is known.

    The NaNs lead with the same axes as the measurements that are there.
    """
    leading, measurements = torch.Size(), {}
    for _, space, like in given.values():
        leading = like.shape[: -space.ndim]
    for name, sensor in sensors_of(cell).items():
        if name in given:
            measurements[name] = given[name]
        elif isinstance(space := sensor.manifold, Manifold):
            dtype = data_dtype([like], torch.float32)
            missing = like.new_full((), torch.nan, dtype=dtype).expand(*leading, *space.point_shape)
            measurements[name] = SensorMeasurement(sensor, space, missing)
    return measurements
