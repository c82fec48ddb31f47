"""The conventions of known devices and apps. To support another, add a row to `DEVICES`."""

import re
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Device:
    """How to recognise the logs of a device or an app, and the conventions that they follow.

    Attributes:
        patterns: Patterns that must all be found in a log's metadata and column names. Each
            name is on a line of its own.
        excluded_pattern: A pattern that must not be found there.
        aliases: Patterns of column names, and the plain name that each stands for. An empty
            one leaves the column out.
        gyro: The gyro's usual unit. It holds unless the file or the motion says otherwise.
        reversed_in: The units in which the accelerometer reads -g upward.
        z_is_down: Whether its z axis points down when it is level.
        invalid_marks: By sensor, a column and the value in it that marks a row as not valid.
    """

    name: str = ""
    patterns: tuple[str, ...] = ()
    excluded_pattern: str = "$^x"
    aliases: dict[str, str] = field(default_factory=dict)
    gyro: str | None = None
    reversed_in: tuple[str, ...] = ()
    z_is_down: bool = False
    invalid_marks: dict[str, tuple[str, int]] = field(default_factory=dict)

    def rename(self, name: str) -> str:
        """Return the plain name that this device's column name stands for."""
        for pattern, plain in self.aliases.items():
            if match := re.fullmatch(pattern, name, re.IGNORECASE):
                return match.expand(plain)
        return name


_STANDARDISED = "^standardi[sz]ation: *true"  # Sensor Logger's switch to Android's signs
_BROAD_ALIASES = {
    "imu_gyr_(.)": r"g\1 (rad/s)",
    "imu_acc_(.)": r"a\1 (m/s2)",
    "imu_mag_(.)": r"m\1 (uT)",
}

PX4 = Device(
    "PX4",
    (r"^gyro_rad\[0]",),
    aliases={
        "timestamp": "time (us)",
        r"accelerometer_m_s2\[(.)]": r"acc[\1] (m/s2)",
        r"magnetometer_ga\[(.)]": r"mag[\1] (gauss)",
    },
    z_is_down=True,
    invalid_marks={
        sensor: (f"{sensor}_timestamp_relative", 2**31 - 1)
        for sensor in ("accelerometer", "magnetometer")
    },
)

# The first row that fits is taken.
DEVICES = (
    Device(
        "BROAD",
        ("^MAT-file", "^imu_gyr_x", "^sampling_rate"),
        aliases=_BROAD_ALIASES | {"(?!opt_quat_|movement$).*": ""},
    ),
    Device("BROAD", ("^MAT-file", "^imu_gyr_x"), aliases=_BROAD_ALIASES),
    Device(
        "Sensor Logger on iOS",
        ("^platform: *ios", "^seconds_elapsed"),
        _STANDARDISED,
        gyro="rad/s",
        reversed_in=("g", "m/s2"),
    ),
    Device(
        "Core Motion",
        (r"rotation\W?_?rate\W?_?x", r"gravity\W?_?x"),
        f"{_STANDARDISED}|^platform: *android|lin(ear)?.?acc",
        gyro="rad/s",
        reversed_in=("g",),
    ),
    Device(
        "Core Motion",
        (r"user\W?_?acc", r"gravity\W?_?x"),
        "^platform: *android",
        gyro="rad/s",
        reversed_in=("g",),
    ),
    Device(
        "iOS",
        (r"Time\W?_?Interval\W?_?Since|Timestamp\W?_?since\W?_?Reboot",),
        gyro="rad/s",
        reversed_in=("g", "m/s2"),
    ),
    Device("Sensor Logger", ("^seconds_elapsed", "^z$"), gyro="rad/s"),
    Device(
        "MbientLab", (r"^epoch? \(ms\)", "^x-axis"), aliases={r"time(stamp)? \(.*|elapsed.*": ""}
    ),
    Device("ArduPilot", ("^Time[MU]S$", "^GyrX$", "^AccX$"), gyro="rad/s", z_is_down=True),
    PX4,
    Device(
        "YEI 3-Space", (r"%float\(\w+\)",), aliases={r".*%\w+\((\w+)\)\W*": r"\1"}, gyro="rad/s"
    ),
    Device("Betaflight", (r"^gyroADC\[0]",), aliases={r"gyroUnfilt.*": ""}, gyro="deg/s"),
    Device("ROS", (r"angular_velocity\.x$", r"linear_acceleration\.x$"), gyro="rad/s"),
    Device(
        "Xsens DOT",
        ("^DeviceTag", "^SampleTimeFine"),
        aliases={"SampleTimeFine": "time (us)"},
        gyro="deg/s",
    ),
    Device(
        "Xsens MT",
        ("^// *(Start Time|General information|.*MT Manager)", "^Gyr_X"),
        aliases={"SampleTimeFine": "time (10000 ticks/s)"},
        gyro="rad/s",
    ),
    Device(
        "MicroStrain",
        ("^GPS TOW$", r"Gyro \[x8005]"),
        aliases={"GPS TOW": "time (s)"},
        gyro="rad/s",
    ),
    Device(
        "RepoIMU",
        ("^Vicon Orientation W$", "^IMU Gyroscope X$"),
        aliases={"Vicon Orientation (.)": r"true_q\1"},
        gyro="rad/s",
    ),
)


def find_device(text: str) -> Device:
    """Find the device whose patterns match a log's metadata and names, or return a generic one."""

    def occurs(pattern: str) -> bool:
        return bool(re.search(pattern, text, re.IGNORECASE | re.MULTILINE))

    matches = (
        device
        for device in DEVICES
        if all(map(occurs, device.patterns)) and not occurs(device.excluded_pattern)
    )
    return next(matches, Device())
