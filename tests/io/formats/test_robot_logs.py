"""ROS bags and PX4 logs."""

import shutil
import struct

import numpy as np
import pytest

from tests.io.helpers import (
    STAMPS,
    START,
    assert_sensors_match,
)
from torch_riukf.io import FileError, read_imu


def write_bag(path, recording, topics):
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_typestore

    old = path.suffix == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC if old else Stores.ROS2_HUMBLE)
    serialize = store.serialize_ros1 if old else store.serialize_cdr

    def make(name, *fields):
        package = {"Time": "builtin_interfaces", "Header": "std_msgs", "Imu": "sensor_msgs"}
        package["MagneticField"] = "sensor_msgs"
        return store.types[f"{package.get(name, 'geometry_msgs')}/msg/{name}"](*fields)

    plugin = rosbag2.StoragePlugin.MCAP if path.name == "mcap" else rosbag2.StoragePlugin.SQLITE3
    with (
        rosbag1.Writer(path)
        if old
        else rosbag2.Writer(path, version=9, storage_plugin=plugin) as bag
    ):
        for topic, shares in topics.items():
            kind = "Imu" if shares else "MagneticField"
            connection = bag.add_connection(topic, f"sensor_msgs/msg/{kind}", typestore=store)
            for k, stamp in enumerate(STAMPS.tolist()):
                fields = [make("Header", *[k] * old, make("Time", *divmod(stamp, 10**9)), "imu")]
                vectors = [recording.magnetometer[k] * 1e-6]
                if shares:
                    fields += [make("Quaternion", 0, 0, 0, 1), np.zeros(9)]
                    vectors = [
                        shares[0] * recording.gyro[k],
                        shares[1] * recording.accelerometer[k],
                    ]
                for vector in vectors:
                    fields += [make("Vector3", *vector), np.zeros(9)]
                arrived = stamp + k % 3 * 8 * 10**6  # late, and out of order
                bag.write(connection, arrived, serialize(make(kind, *fields), connection.msgtype))


@pytest.mark.parametrize("name", ["old.bag", "sqlite", "mcap"])
def test_ros_bags(name, recording, tmp_path):
    pytest.importorskip("rosbags")
    write_bag(path := tmp_path / name, recording, {"/imu/data": (1, 1), "/imu/mag": None})
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path, name)
    for each in [path, archive, *path.glob(f"{name}*")]:
        assert_sensors_match(read := read_imu(each), recording)
        assert read.time[0] == START / 1e9


def test_ros_topics(recording, tmp_path):
    pytest.importorskip("rosbags")
    topics = {"/imu": (-1, 1), "/camera/gyro": (1, 0), "/camera/accel": (0, 1)}
    write_bag(path := tmp_path / "a.bag", recording, topics)
    with pytest.raises(FileError, match=r"several logs \('/imu', '/camera/gyro'\).*--part"):
        read_imu(path)
    assert_sensors_match(read_imu(path, part="/camera"), recording, field=False)
    write_bag(path := tmp_path / "b.bag", recording, {"/mag": None})
    with pytest.raises(FileError, match="found no gyro in '/mag'"):
        read_imu(path)


def test_px4_log(recording, save):
    pytest.importorskip("pyulog")

    def message(kind, data):
        return struct.pack("<HB", len(data), ord(kind)) + data

    topics = {
        "sensor_combined": (
            "float[3] gyro_rad;float[3] accelerometer_m_s2;",
            np.c_[recording.gyro, recording.accelerometer],
        ),
        "vehicle_magnetometer": ("float[3] magnetometer_ga;", recording.magnetometer / 100),
        "sensor_gyro": ("float x;float y;float z;", recording.gyro * 1.01),
    }
    data = b"ULog\x01\x12\x35\x01" + bytes(8)
    for name, (fields, _) in topics.items():
        data += message("F", f"{name}:uint64_t timestamp;{fields}".encode())
    for number, (name, (_, values)) in enumerate(topics.items()):
        data += message("A", struct.pack("<BH", 0, number) + name.encode())
        for k, row in enumerate(values):
            data += message("D", struct.pack(f"<HQ{len(row)}f", number, 10_000 * (k + 5), *row))
    assert_sensors_match(read := read_imu(save(data, name="flight.ulg")), recording, atol=1e-6)
    assert read.time[0] == 0.05
