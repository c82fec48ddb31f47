"""Reads IMU logs from ROS bags through rosbags, and from PX4's ULog files through pyulog."""

import io
import math
from array import array
from collections import defaultdict
from contextlib import ExitStack, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_riukf.imu.samples import find_runs
from torch_riukf.io.formats.arrays import set_time_from_array
from torch_riukf.io.formats.parts import LogPart
from torch_riukf.io.headers.columns import REQUIRED_SENSORS
from torch_riukf.io.headers.devices import PX4, Device
from torch_riukf.io.headers.names import find_sensor
from torch_riukf.io.options import ReadOptions
from torch_riukf.io.recording import RawLog
from torch_riukf.tables.errors import FileError, check_row_limit, format_count, quote
from torch_riukf.tables.files import optional_import, report_damage

_BAG, _ULOG = "a ROS bag", "a PX4 log"
# By message type and quantity: the field and its unit.
_ROS_MESSAGES = {
    "sensor_msgs/msg/Imu": {
        "gyro": ("angular_velocity", "rad/s"),
        "accelerometer": ("linear_acceleration", "m/s2"),
    },
    "sensor_msgs/msg/MagneticField": {"magnetometer": ("magnetic_field", "T")},
}
# Older drivers publish the field as a plain vector, which has no unit.
_PLAIN_VECTOR = "geometry_msgs/msg/Vector3Stamped"
_EARTH_FIELD = (1e-5, 2e-4)  # tesla
_SECOND = 10**9
# Likewise by PX4's topic, best first. An empty field stands for x, y and z.
_PX4_TOPICS = {
    "sensor_combined": {
        "gyro": ("gyro_rad", "rad/s"),
        "accelerometer": ("accelerometer_m_s2", "m/s2"),
        "magnetometer": ("magnetometer_ga", "gauss"),
    },
    "vehicle_magnetometer": {"magnetometer": ("magnetometer_ga", "gauss")},
    "sensor_gyro": {"gyro": ("", "rad/s")},
    "sensor_accel": {"accelerometer": ("", "m/s2")},
    "sensor_mag": {"magnetometer": ("", "gauss")},
}


def bag_parts(path: Path, options: ReadOptions, stack: ExitStack) -> list[LogPart]:
    """Make a part for each topic of IMU or magnetometer messages. `stack` keeps the bag open."""
    with optional_import("rosbags.highlevel", "ros", _BAG) as rosbags:
        from rosbags.typesys import Stores, get_typestore

        # Bags from before ROS 2 Iron do not define their messages.
        bag = rosbags.AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE))
        stack.enter_context(bag)
        topics = defaultdict(list)
        for connection in bag.connections:
            if _fields_of(connection):
                topics[connection.topic].append(connection)
        parts = [_topic_part(bag, name, each, options) for name, each in topics.items()]
        if not (parts := [part for part in parts if part.ranks] or parts):
            shown = ", ".join(map(quote, sorted(bag.topics)[:12])) or "none"
            raise FileError(f"has no sensor_msgs/Imu messages; its topics are {shown}")
    return parts


def _fields_of(connection: Any) -> dict[str, tuple[str, str]]:
    """Give the field and the unit of each sensor that a topic's type of message can hold."""
    if connection.msgtype == _PLAIN_VECTOR:
        sensor = find_sensor(connection.topic)
        return (
            {"magnetometer": ("vector", "")} if sensor and sensor.quantity == "magnetometer" else {}
        )
    return _ROS_MESSAGES.get(connection.msgtype, {})


def _topic_part(bag: Any, name: str, connections: list[Any], options: ReadOptions) -> LogPart:
    """Make the part of one ROS topic. It holds each sensor of which any message has a reading."""
    check_row_limit(sum(each.msgcount for each in connections))

    def messages() -> Any:
        for connection, arrival, data in bag.messages(connections):
            yield arrival, bag.deserialize(data, connection.msgtype)

    possible, found = _fields_of(connections[0]), set()
    for _, message in messages():
        found |= {q for q, (field, _) in possible.items() if _has_reading(message, field, name)}
        if len(found) == len(possible):
            break
    fields = {quantity: entry for quantity, entry in possible.items() if quantity in found}
    notes: list[str] = []

    def load() -> list[RawLog]:
        stamps, numbers = array("q"), array("d")
        with report_damage(_BAG):
            for arrival, message in messages():
                stamp = message.header.stamp
                stamps.extend((stamp.sec * _SECOND + stamp.nanosec, arrival))
                for field, _ in fields.values():
                    numbers.extend(_read_vector(message, field))
        time, arrivals = np.reshape(stamps, (-1, 2)).T
        readings = dict(
            zip(fields, np.reshape(numbers, (len(time), -1, 3)).swapaxes(0, 1), strict=True)
        )
        units = {
            quantity: unit or "T"
            for quantity, (_, unit) in fields.items()
            if unit or _is_in_tesla(readings[quantity])
        }
        time = _fill_stamps(time, arrivals, notes)
        return _make_logs(time, readings, units, Device(), options, notes)

    rank = (int(connections[0].msgtype == _PLAIN_VECTOR), 0)
    part = LogPart(dict.fromkeys(fields, rank), load, notes, name=name)
    if absent := [quantity for quantity in REQUIRED_SENSORS if quantity in possible.keys() - found]:
        part.missing_reason = (
            f"found no {absent[0]}, since {possible[absent[0]][0]} is not given in any message (it "
            "is zero or NaN, or its covariance is -1)"
        )
    return part


def _read_vector(message: Any, field: str) -> tuple[float, float, float]:
    """Read a field of a message. In ROS, a covariance that begins with -1 means "not given"."""
    if getattr(message, f"{field}_covariance", (0,))[0] == -1:
        return math.nan, math.nan, math.nan
    vector = getattr(message, field)
    return vector.x, vector.y, vector.z


def _has_reading(message: Any, field: str, topic: str) -> bool:
    """Tell whether a message holds a reading in `field`.

    Some cameras give the gyro and the accelerometer a topic each, and leave the other field 0.
    """
    vector = _read_vector(message, field)
    # A simulated gyro at rest also reads 0.
    may_be_zero = field == "angular_velocity" and "acc" not in topic.casefold()
    return all(map(math.isfinite, vector)) and (any(vector) or may_be_zero)


def _is_in_tesla(field: np.ndarray) -> bool:
    sizes = np.linalg.norm(field, axis=1)
    return bool(_EARTH_FIELD[0] < np.median(sizes[sizes > 0]) < _EARTH_FIELD[1])


def _fill_stamps(stamps: np.ndarray, arrivals: np.ndarray, notes: list[str]) -> np.ndarray:
    """Give a time in nanoseconds to each message whose stamp is 0, which means "not set"."""
    known, unset = np.flatnonzero(stamps), np.flatnonzero(stamps == 0)
    if len(stamps) > 1 and (not np.ptp(stamps) or (len(known) < 2 < len(stamps))):
        notes.append("the messages have no stamps, so time is when they were recorded")
        return arrivals
    if len(known) < 2 or not len(unset):
        return stamps
    # Each keeps its distance, in time of recording, from the nearest messages that have a stamp.
    delays = (stamps - arrivals)[known]
    filled = stamps.copy()
    filled[unset] = arrivals[unset] + delays[0]
    filled[unset] += np.interp(unset, known, delays - delays[0]).round().astype(np.int64)
    if known[0] and filled[0] < _SECOND:  # A simulation's clock does start at 0.
        filled[: known[0]], unset = 0, unset[known[0] :]
    if len(unset):
        notes.append(
            f"took the time of {format_count(len(unset), 'message')} with no stamp from the time "
            "of recording"
        )
    return filled


def ulog_parts(path: Path, options: ReadOptions) -> list[LogPart]:
    """Make a part for each PX4 topic with a sensor. Without --part, keep the best for each one."""
    # pyulog prints remarks about a damaged file, which would mix with a table on standard output.
    with (
        optional_import("pyulog", "px4", _ULOG) as pyulog,
        redirect_stdout(io.StringIO()),
        path.open("rb") as stream,
    ):
        ulog = pyulog.ULog(stream, list(_PX4_TOPICS))
    notes = ["the log is damaged in places, which are left out"] if ulog.file_corruption else []
    parts: list[LogPart] = []
    for topic in sorted(
        ulog.data_list, key=lambda t: (list(_PX4_TOPICS).index(t.name), t.multi_id)
    ):
        readings, units = {}, {}
        for quantity, (field, unit) in _PX4_TOPICS[topic.name].items():
            keys = [f"{field}[{k}]" for k in range(3)] if field else list("xyz")
            already_found = not options.parts and any(quantity in part.ranks for part in parts)
            if topic.data.keys() >= set(keys) and not already_found:
                readings[quantity] = np.column_stack([topic.data[key] for key in keys])
                units[quantity] = unit
                column, invalid = PX4.invalid_marks.get(quantity, ("", 0))
                if column in topic.data:
                    readings[quantity][topic.data[column] == invalid] = np.nan
        if readings:
            sample_times = topic.data.get("timestamp_sample", np.zeros(1))
            time = (sample_times if sample_times.all() else topic.data["timestamp"]).astype(
                np.int64
            ) * 1000
            part_notes = list(notes)
            load = partial(_make_logs, time, readings, units, PX4, options, part_notes)
            name = topic.name + (f"_{topic.multi_id}" if topic.multi_id else "")
            parts.append(LogPart(dict.fromkeys(readings, (0, 0)), load, part_notes, name=name))
    if not parts:
        raise FileError(f"has none of the topics {', '.join(_PX4_TOPICS)}")
    return parts


def _make_logs(
    nanoseconds: np.ndarray,
    readings: dict[str, np.ndarray],
    units: dict[str, str],
    device: Device,
    options: ReadOptions,
    notes: list[str],
) -> list[RawLog]:
    """Make the one log of a topic. Its messages are sorted by time, unless --rate is given."""
    order = np.arange(len(nanoseconds))
    if options.rate is None and (late_count := np.count_nonzero(np.diff(nanoseconds) < 0)):
        _check_one_clock(nanoseconds)
        notes.append(f"sorted {format_count(int(late_count), 'message')} that came out of order")
        order = np.argsort(nanoseconds, kind="stable")
    values = {name: x[order].astype(np.float64) for name, x in readings.items()}
    log = RawLog(values, dict(units), devices=dict.fromkeys(values, device))
    if options.rate is None:
        set_time_from_array(log, nanoseconds[order].view("m8[ns]"), None, notes)
    return [log]


def _check_one_clock(stamps: np.ndarray) -> None:
    """Refuse stamps that go back because the clock was set, and not because messages were late.

    Late messages fill a gap between those that came before. After a restart they overlap those.
    """
    is_late = stamps < np.maximum.accumulate(stamps)
    on_time = stamps[~is_late]
    for begin, end in zip(*find_runs(is_late), strict=True):
        first, last = stamps[begin:end].min(), stamps[begin:end].max()
        overlap = np.searchsorted(on_time, last, "right") - np.searchsorted(on_time, first)
        if overlap > 10 or end - begin > 100 or first < on_time[0] - _SECOND:
            raise FileError(
                f"time runs backwards at message {begin + 1}, by "
                f"{(stamps[begin - 1] - stamps[begin]) / _SECOND:.6g} s; split the log there, or "
                "give --rate HZ to take the messages in order and ignore the stamps"
            )
