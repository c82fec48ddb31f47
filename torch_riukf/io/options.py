"""The options of `read_imu`, checked."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torch_riukf.io.recording import Array
from torch_riukf.tables.cells import check_date_order
from torch_riukf.tables.errors import FileError, quote

AXES_FLAGS = {"gyro": "--gyro-axes", "accelerometer": "--accel-axes", "magnetometer": "--mag-axes"}


@dataclass(frozen=True)
class Options:
    """`units` and `axes` are by quantity, and hold only what the user gave."""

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


def listed(items: str | Sequence[str]) -> str:
    """A list as a flag gives it, with commas."""
    return items if isinstance(items, str) else ",".join(items)


def axes_from_flag(quantity: str, text: str) -> Array:
    """(3, 3) from the file's axes to the wanted ones, of which "y,x,-z" names each in turn."""
    spelled = re.sub(r"[\s,]", "", text.casefold().replace("−", "-"))
    axes = re.findall("([-+]?)([xyz])", spelled)
    if "".join(map("".join, axes)) != spelled or sorted(axis for _, axis in axes) != list("xyz"):
        raise FileError(
            f"{AXES_FLAGS[quantity]} must name each of x, y and z once, as in y,x,-z; "
            f"not {quote(text)}"
        )
    return np.array([np.eye(3)["xyz".index(axis)] * float(f"{sign}1") for sign, axis in axes])
