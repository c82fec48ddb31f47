"""Sensor names. Inside the filter, values are always in a dict by sensor, even for one sensor."""

from typing import Any

# The key of a cell's only sensor, if that has no name.
UNNAMED_SENSOR = ""


def sensor_label(name: str, key: str) -> str:
    """Name one sensor's part of the argument `name` for a message, as in `y['gps']`."""
    return name if key == UNNAMED_SENSOR else f"{name}[{key!r}]"


def unwrap_single_sensor(values: dict[str, Any]) -> Any:
    """Return values by sensor as the user gets them: with no dict if the sensor has no name."""
    return values.get(UNNAMED_SENSOR, values)
