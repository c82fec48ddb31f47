"""Reads IMU logs from ROS bags through rosbags, and from PX4's ULog files through pyulog."""

import io
import itertools
from array import array
from collections import defaultdict
from contextlib import ExitStack, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_riukf.io.formats.arrays import set_time_from_array
from torch_riukf.io.formats.parts import LogPart
from torch_riukf.io.headers.devices import Device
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
            if connection.msgtype in _ROS_MESSAGES:
                topics[connection.topic].append(connection)
        parts = [_topic_part(bag, name, each, options) for name, each in topics.items()]
        if not (parts := [part for part in parts if part.ranks]):
            shown = ", ".join(map(quote, sorted(bag.topics)[:12])) or "none"
            raise FileError(f"has no sensor_msgs/Imu messages; its topics are {shown}")
    return parts


def _topic_part(bag: Any, name: str, connections: list[Any], options: ReadOptions) -> LogPart:
    """Make the part of one ROS topic. Its first 100 messages show which sensors it holds."""

    def messages() -> Any:
        for connection, arrival, data in bag.messages(connections):
            yield arrival, bag.deserialize(data, connection.msgtype)

    first = [message for _, message in itertools.islice(messages(), 100)]
    fields = {
        quantity: (field, unit)
        for quantity, (field, unit) in _ROS_MESSAGES[connections[0].msgtype].items()
        if any(_has_reading(message, field, name) for message in first)
    }
    notes: list[str] = []

    def load() -> list[RawLog]:
        check_row_limit(sum(each.msgcount for each in connections))
        stamps, numbers = array("q"), array("d")
        with report_damage(_BAG):
            for arrival, message in messages():
                stamp = message.header.stamp
                stamps.extend((stamp.sec * 10**9 + stamp.nanosec, arrival))
                for field, _ in fields.values():
                    vector = getattr(message, field)
                    numbers.extend((vector.x, vector.y, vector.z))
        time, arrivals = np.reshape(stamps, (-1, 2)).T
        if len(time) > 1 and not np.ptp(time):
            notes.append("the messages have no stamps, so time is when they were recorded")
            time = arrivals
        readings = np.reshape(numbers, (len(time), -1, 3)).swapaxes(0, 1)
        units = {quantity: unit for quantity, (_, unit) in fields.items()}
        return _make_logs(time, dict(zip(fields, readings, strict=True)), units, options, notes)

    return LogPart(dict.fromkeys(fields, (0, 0)), load, notes, name=name)


def _has_reading(message: Any, field: str, topic: str) -> bool:
    """Tell whether a message holds a reading in `field`.

    Some cameras give the gyro and the accelerometer a topic each, and leave the other field 0.
    """
    vector = getattr(message, field)
    if vector.x or vector.y or vector.z:
        return True
    # A simulated gyro at rest also reads 0, so it counts unless it is marked as absent.
    is_marked_absent = getattr(message, f"{field}_covariance")[0] == -1 or "acc" in topic.casefold()
    return field != "linear_acceleration" and not is_marked_absent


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
        if readings:
            sample_times = topic.data.get("timestamp_sample", np.zeros(1))
            time = (sample_times if sample_times.all() else topic.data["timestamp"]).astype(
                np.int64
            ) * 1000
            part_notes = list(notes)
            load = partial(_make_logs, time, readings, units, options, part_notes)
            name = topic.name + (f"_{topic.multi_id}" if topic.multi_id else "")
            parts.append(LogPart(dict.fromkeys(readings, (0, 0)), load, part_notes, name=name))
    if not parts:
        raise FileError(f"has none of the topics {', '.join(_PX4_TOPICS)}")
    return parts


def _make_logs(
    nanoseconds: np.ndarray,
    readings: dict[str, np.ndarray],
    units: dict[str, str],
    options: ReadOptions,
    notes: list[str],
) -> list[RawLog]:
    """Make the one log of a topic. Its messages are sorted by time, unless --rate is given."""
    order = np.arange(len(nanoseconds))
    if options.rate is None and (late_count := np.count_nonzero(np.diff(nanoseconds) < 0)):
        notes.append(f"sorted {format_count(int(late_count), 'message')} that came out of order")
        order = np.argsort(nanoseconds, kind="stable")
    values = {name: x[order].astype(np.float64) for name, x in readings.items()}
    log = RawLog(values, dict(units), devices=dict.fromkeys(values, Device()))
    if options.rate is None:
        set_time_from_array(log, nanoseconds[order].view("m8[ns]"), None, notes)
    return [log]
