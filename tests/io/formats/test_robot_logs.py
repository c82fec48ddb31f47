"""ROS bags and PX4 logs."""

import shutil
import struct
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.io.helpers import (
    STAMPS,
    START,
    assert_sensors_match,
    axis_names,
)
from torch_riukf.io import FileError, read_imu


def write_bag(path, recording, topics, stamps=STAMPS, absent=False):
    """Each topic has factors for the gyro and the accelerometer, or else a type for the field."""
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_typestore

    old = path.suffix == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC if old else Stores.ROS2_HUMBLE)
    serialize = store.serialize_ros1 if old else store.serialize_cdr

    def make(name, *fields):
        package = {"Time": "builtin_interfaces", "Header": "std_msgs", "Imu": "sensor_msgs"}
        package["MagneticField"] = "sensor_msgs"
        return store.types[f"{package.get(name, 'geometry_msgs')}/msg/{name}"](*fields)

    marks = np.broadcast_to(absent, (len(stamps), 2))
    plugin = rosbag2.StoragePlugin.MCAP if path.name == "mcap" else rosbag2.StoragePlugin.SQLITE3
    with (
        rosbag1.Writer(path)
        if old
        else rosbag2.Writer(path, version=9, storage_plugin=plugin) as bag
    ):
        for topic, shares in topics.items():
            kind = "Imu" if isinstance(shares, tuple) else shares or "MagneticField"
            package = "geometry_msgs" if kind == "Vector3Stamped" else "sensor_msgs"
            connection = bag.add_connection(topic, f"{package}/msg/{kind}", typestore=store)
            for k, stamp in enumerate(stamps.tolist()):
                fields = [make("Header", *[k] * old, make("Time", *divmod(stamp, 10**9)), "imu")]
                vectors = [recording.magnetometer[k] * 1e-6]
                if kind == "Imu":
                    fields += [make("Quaternion", 0, 0, 0, 1), np.zeros(9)]
                    vectors = [
                        shares[0] * recording.gyro[k],
                        shares[1] * recording.accelerometer[k],
                    ]
                for vector, is_absent in zip(vectors, marks[k], strict=False):
                    fields += [make("Vector3", *vector), -np.eye(9)[0] * is_absent]
                fields = fields[:2] if kind == "Vector3Stamped" else fields
                arrived = int(STAMPS[k]) + k % 3 * 8 * 10**6  # late, and out of order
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


def test_a_covariance_of_minus_one_means_not_given(recording, tmp_path):
    pytest.importorskip("rosbags")
    write_bag(path := tmp_path / "a.bag", recording, {"/imu": (1, 1)}, absent=[True, False])
    with pytest.raises(FileError, match=r"found no gyro.*covariance is -1"):
        read_imu(path)
    absent = np.c_[np.zeros(300, bool), np.arange(300) < 150]
    write_bag(path := tmp_path / "b.bag", recording, {"/imu": (1, 1)}, absent=absent)
    expected = np.where(absent[:, 1:], np.nan, recording.accelerometer)
    assert_sensors_match(read_imu(path), replace(recording, accelerometer=expected), field=False)


def test_topics_with_nan_and_a_field_as_a_plain_vector(recording, tmp_path):
    pytest.importorskip("rosbags")
    topics = {"/a": (1, np.nan), "/b": (np.nan, 1)}
    topics |= dict.fromkeys(["/imu/mag", "/imu/mag_bias", "/imu/rpy"], "Vector3Stamped")
    write_bag(path := tmp_path / "a.bag", recording, topics)
    assert_sensors_match(read_imu(path), recording)


def test_stamps_of_zero(recording, tmp_path):
    pytest.importorskip("rosbags")
    stamps = np.where(np.isin(np.arange(300), [0, 150]), 0, STAMPS)
    write_bag(path := tmp_path / "a.bag", recording, {"/imu": (1, 1)}, stamps)
    # The messages arrive up to 16 ms late, which is all that can be known of those two.
    assert_allclose(read_imu(path).time - START / 1e9, recording.time, atol=0.016)
    write_bag(path := tmp_path / "b.bag", recording, {"/imu": (1, 1)}, STAMPS - START)
    assert_sensors_match(read_imu(path), recording, field=False)


@pytest.mark.parametrize("back", [0.503, 100])
def test_a_clock_that_restarts_is_refused(back, recording, tmp_path):
    pytest.importorskip("rosbags")
    stamps = STAMPS - int(back * 1e9) * (np.arange(300) >= 240)
    write_bag(path := tmp_path / "a.bag", recording, {"/imu": (1, 1)}, stamps)
    with pytest.raises(FileError, match=r"time runs backwards at message 24\d.*--rate"):
        read_imu(path)
    assert len(read_imu(path, rate=100)) == 300


def ulog(topics):
    """Make a log at 100 Hz from the fields and the rows of each topic."""

    def message(kind, data):
        return struct.pack("<HB", len(data), ord(kind)) + data

    data = b"ULog\x01\x12\x35\x01" + bytes(8)
    for name, (fields, _) in topics.items():
        data += message("F", f"{name}:uint64_t timestamp;{fields}".encode())
    for number, (name, (_, values)) in enumerate(topics.items()):
        data += message("A", struct.pack("<BH", 0, number) + name.encode())
        for k, row in enumerate(values):
            codes = "".join("i" if isinstance(value, int) else "f" for value in row)
            data += message("D", struct.pack(f"<HQ{codes}", number, 10_000 * (k + 5), *row))
    return data


@pytest.mark.parametrize("name", ["flight.ulg", "flight.csv"])
def test_px4_marks_invalid_rows_and_has_z_down(name, save):
    pytest.importorskip("pyulog")
    rows = [[0.001, 0.0, 0.0, 2**31 - 1 if k < 5 else -80, 0.0, 0.0, -9.75] for k in range(20)]
    fields = (
        "float[3] gyro_rad;int32_t accelerometer_timestamp_relative;float[3] accelerometer_m_s2;"
    )
    header = axis_names("gyro_rad[{}]", axes="012") + ",accelerometer_timestamp_relative,"
    lines = ["timestamp," + header + axis_names("accelerometer_m_s2[{}]", axes="012")]
    lines += [",".join(map(str, [10_000 * k, *row])) for k, row in enumerate(rows)]
    content = ulog({"sensor_combined": (fields, rows)}) if name == "flight.ulg" else lines
    read = read_imu(save(content, name=name))
    assert_allclose(read.accelerometer[:, 2], [np.nan] * 5 + [-9.75] * 15)
    assert "iOS" not in str(read.notes)


def test_px4_log(recording, save):
    pytest.importorskip("pyulog")
    topics = {
        "sensor_combined": (
            "float[3] gyro_rad;float[3] accelerometer_m_s2;",
            np.c_[recording.gyro, recording.accelerometer],
        ),
        "vehicle_magnetometer": ("float[3] magnetometer_ga;", recording.magnetometer / 100),
        "sensor_gyro": ("float x;float y;float z;", recording.gyro * 1.01),
    }
    assert_sensors_match(
        read := read_imu(save(ulog(topics), name="flight.ulg")), recording, atol=1e-6
    )
    assert read.time[0] == 0.05
