"""Parses and validates the options of `read_imu`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torch_riukf.io.recording import Array
from torch_riukf.tables.errors import FileError, quote
from torch_riukf.tables.times import check_date_order

AXES_FLAGS = {"gyro": "--gyro-axes", "accelerometer": "--accel-axes", "magnetometer": "--mag-axes"}
BAD_TIME_ADVICE = (
    "mend it, choose another column with --columns time=NAME, or give --rate HZ to do without"
)


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_imu`. `units` and `axes` hold only what the user gave, by quantity."""

    columns: str | None = None
    rate: float | None = None
    encoding: str | None = None
    date_order: str | None = None
    parts: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)
    axes: dict[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.rate is not None and not 1e-6 <= self.rate <= 1e9:
            raise FileError(
                f"--rate must be a positive number of samples a second, not {self.rate}"
            )
        check_date_order(self.date_order)


def join_flag_items(items: str | Sequence[str]) -> str:
    """Join a list with commas, as it would be written in a flag."""
    return items if isinstance(items, str) else ",".join(items)


def parse_axes_flag(quantity: str, text: str) -> Array:
    """Parse a flag such as "y,x,-z" to the (3, 3) matrix from the file's axes to the wanted ones.

    The flag names, in turn, the file's axis that becomes x, y and z.
    """
    spelling = re.sub(r"[\s,]", "", text.casefold().replace("−", "-"))
    axes = re.findall("([-+]?)([xyz])", spelling)
    if "".join(map("".join, axes)) != spelling or sorted(axis for _, axis in axes) != list("xyz"):
        raise FileError(
            f"{AXES_FLAGS[quantity]} must name each of x, y and z once, as in y,x,-z; "
            f"not {quote(text)}"
        )
    return np.array([np.eye(3)["xyz".index(axis)] * float(f"{sign}1") for sign, axis in axes])
