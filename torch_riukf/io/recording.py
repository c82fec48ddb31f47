"""An IMU log as its file holds it (`RawLog`), and in SI units (`Recording`)."""

from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from torch_riukf.io.headers.devices import Device
from torch_riukf.tables.times import TimeColumn

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Recording:
    """An IMU log in SI units and the sensor's frame, with one row for each of its T samples.

    Attributes:
        time: (T,) seconds from the file's own origin; dates become Unix seconds.
        gyro: (T, 3) rad/s, finite throughout.
        accelerometer: (T, 3) m/s², +g up at rest; a row is NaN where it was not measured.
        magnetometer: (T, 3) with NaN rows likewise, or None. In µT where the file names a unit,
            otherwise on the file's own scale.
        truth: (T, 4) unit quaternions, scalar first, sensor to east-north-up, with NaN rows
            where unknown; or None.
        movement: (T,) true on the samples to score, or None.
        notes: What the user should be told about the file, one line each. Those that call
            for action start with "warning: ".
        dt: (T,) seconds since the sample before, and 0 for the first. Integrate with this:
            float64 holds a Unix `time` only to 0.2 µs. By default, the differences of `time`.
    """

    time: Array
    gyro: Array
    accelerometer: Array
    magnetometer: Array | None = None
    truth: Array | None = None
    movement: NDArray[np.bool_] | None = None
    notes: tuple[str, ...] = ()
    dt: Array = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if not self.dt.size:
            object.__setattr__(self, "dt", np.diff(self.time, prepend=self.time[:1]))

    def __len__(self) -> int:
        return len(self.time)


@dataclass
class RawLog:
    """The numbers of a file in its own units, NaN where a cell is empty.

    Attributes:
        values: (T, width) by quantity. "time" counts from `origin`, to keep every digit.
        units: By quantity, where the file states one. The time unit "date" is the nanosecond.
        lines: (T,) the line of each sample in a text file.
        rate: Samples a second, where the file states it.
        devices: By quantity, what is known of the device that wrote it.
        counted: Whether "time" is a count of the samples, whose start means nothing.
        name: The file, sheet or topic, if the recording has several.
    """

    values: dict[str, Array]
    units: dict[str, str]
    origin: Decimal = Decimal(0)
    lines: NDArray[np.int64] | None = None
    rate: float | None = None
    devices: dict[str, Device] = field(default_factory=dict)
    counted: bool = False
    name: str = ""

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def set_time(self, times: TimeColumn) -> None:
        """Store the time stamps. Dates and clock times must be in nanoseconds."""
        self.values["time"], self.origin = times.offsets[:, None], times.origin
        if times.are_dates:
            self.units["time"] = "date"

    def place(self, row: int | np.integer) -> str:
        """Say where a sample is in the file, for a message."""
        place = f"sample {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{place} of {self.name}" if self.name else place
