"""Recordings in several files, and in the containers that robots and phones write."""

import shutil
import struct
import sys
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from torch_riukf.io import FileError, read_imu
from torch_riukf.tables import errors

START = 1_700_000_000 * 10**9
STAMPS = START + np.arange(300) * 10**7


def check(read, recording, field=True, atol=1e-8):
    assert_allclose(read.dt, recording.dt, atol=1e-9)
    assert_allclose(read.gyro, recording.gyro, atol=atol)
    assert_allclose(read.accelerometer, recording.accelerometer, atol=atol)
    if field:
        assert_allclose(read.magnetometer, recording.magnetometer, atol=100 * atol)


def frame(time, values, clock="Time (s)", pattern="{}"):
    return pd.DataFrame(
        {clock: time} | {pattern.format(a): x for a, x in zip("xyz", values.T, strict=True)}
    )


@pytest.fixture
def sensors(recording):
    return {
        "Gyroscope": recording.gyro,
        "Accelerometer": recording.accelerometer,
        "Magnetometer": recording.magnetometer,
    }


@pytest.fixture
def folder(recording, sensors, tmp_path):
    folder = tmp_path / "walk"
    (folder / "meta").mkdir(parents=True)
    for name, values in sensors.items():
        frame(recording.time, values).to_csv(folder / f"walk_{name}.csv", index=False)
    frame(recording.time, recording.gyro).to_csv(folder / "Linear Accelerometer.csv", index=False)
    frame(recording.time, recording.gyro).to_csv(folder / "Orientation.csv", index=False)
    (folder / "meta/device.csv").write_text("property,value\nmodel,unknown\n")
    return folder


def test_a_file_for_each_sensor(folder, recording):
    archive = shutil.make_archive(folder, "zip", folder.parent, folder.name)
    for path in (folder, archive, folder / "walk_Gyroscope.csv", folder / "walk_Magnetometer.csv"):
        check(read_imu(path), recording)


def test_two_recordings_are_never_mixed(folder, recording):
    shutil.copy(folder / "walk_Gyroscope.csv", folder / "run_Gyroscope.csv")
    with pytest.raises(FileError, match=r"gyro could come from any of .*--part"):
        read_imu(folder)
    check(read_imu(folder, part="walk_Gyroscope,walk_Accelerometer.csv"), recording, field=False)
    with pytest.raises(FileError, match="found no accelerometer"):
        read_imu(folder / "run_Gyroscope.csv")
    frame(recording.time + 60, recording.accelerometer).to_csv(folder / "run_acc.csv", index=False)
    with pytest.raises(FileError, match="hardly overlap"):
        read_imu(folder / "run_Gyroscope.csv")


def test_a_broken_file_is_named(folder):
    (folder / "walk_Magnetometer.csv").write_text("")
    assert "warning: left out walk_Magnetometer.csv: is empty" in read_imu(folder).notes
    with (folder / "walk_Accelerometer.csv").open("a") as stream:
        stream.write("3,oops,0,0\n")
    with pytest.raises(FileError, match=r"walk_Accelerometer\.csv: line 302"):
        read_imu(folder)


@pytest.mark.parametrize(
    ("platform", "standard", "sign"),
    [("ios", "false", -1), ("ios", "true", 1), ("android", "false", 1)],
)
def test_an_app_whose_signs_are_in_its_metadata(platform, standard, sign, recording, tmp_path):
    own = 0.1 * np.sin(recording.time[:, None] * [5, 7, 9])
    files = {
        "Gyroscope": recording.gyro,
        "Accelerometer": sign * own,
        "Gravity": sign * (recording.accelerometer - own),
        "AccelerometerUncalibrated": recording.accelerometer + 1,
    }
    for name, values in files.items():
        table = frame(STAMPS, values, "time").assign(seconds_elapsed=recording.time)
        table[["time", "seconds_elapsed", *"zyx"]].to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "Metadata.csv").write_text(f"platform,standardisation\n{platform},{standard}\n")
    check(read_imu(tmp_path), recording, field=False)


@pytest.mark.parametrize("side_by_side", [False, True])
@pytest.mark.parametrize("hz", [20, 93, 400])
def test_sensors_with_clocks_of_their_own(hz, side_by_side, tmp_path):
    def force(time):
        return [0, 0, 9.8] + time[:, None] * [0.1, -0.1, 0]

    time, own = np.arange(300) / 100, 0.0031 + np.arange(2 * hz) / hz
    gyro = frame(time, np.zeros((300, 3)), pattern="{} (rad/s)")
    accelerometer = frame(own * 1000, force(own), "Time (ms)", "{} (m/s^2)")
    if side_by_side:
        pd.concat([accelerometer, gyro], axis=1).to_csv(tmp_path / "both.csv", index=False)
    else:
        gyro.to_csv(tmp_path / "a.csv", index=False)
        accelerometer.to_csv(tmp_path / "b.csv", index=False)
    read = read_imu(tmp_path)
    measured = np.isfinite(read.accelerometer[:, 0])
    assert_allclose(read.time, time)
    assert_allclose(read.accelerometer[measured], force(time[measured]), atol=1.1e-3)
    assert measured.sum() == pytest.approx(min(2 * hz, 200) if hz < 50 else 200, abs=1)


def test_a_zip_past_the_limit_is_not_unpacked(folder, monkeypatch):
    archive = shutil.make_archive(folder, "zip", folder)
    monkeypatch.setattr(errors, "MAX_UNPACKED", 10_000)
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(FileError, match=r"unpacks to .* past the limit"):
        read_imu(archive)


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
        check(read := read_imu(each), recording)
        assert read.time[0] == START / 1e9


def test_ros_topics(recording, tmp_path):
    pytest.importorskip("rosbags")
    topics = {"/imu": (-1, 1), "/camera/gyro": (1, 0), "/camera/accel": (0, 1)}
    write_bag(path := tmp_path / "a.bag", recording, topics)
    with pytest.raises(FileError, match=r"several logs \('/imu', '/camera/gyro'\).*--part"):
        read_imu(path)
    check(read_imu(path, part="/camera"), recording, field=False)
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
    check(read := read_imu(save(data, name="flight.ulg")), recording, atol=1e-6)
    assert read.time[0] == 0.05


def test_spreadsheets(recording, sensors, tmp_path):
    pytest.importorskip("python_calamine")
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "sheets.xlsx") as book:
        pd.DataFrame({"property": ["model"]}).to_excel(book, sheet_name="Metadata")
        for name, values in sensors.items():
            frame(recording.time, values).to_excel(book, sheet_name=name, index=False)
    check(read_imu(tmp_path / "sheets.xlsx"), recording)

    dates = [datetime(1970, 1, 2) + timedelta(milliseconds=10 * k) for k in range(300)]
    columns = pd.MultiIndex.from_product([list(sensors), list("xyz")])
    table = pd.DataFrame(np.hstack(list(sensors.values())), dates, columns)
    table.to_excel(tmp_path / "merged.xlsx", startrow=2, startcol=1)
    check(read := read_imu(tmp_path / "merged.xlsx"), recording)
    assert read.time[0] == 86_400


@pytest.mark.parametrize("layout", ["flat", "structs", "lists"])
def test_parquet(layout, recording, sensors, tmp_path):
    pytest.importorskip("pyarrow")
    columns = {
        "flat": {f"{n}_{a}": x[:, k] for n, x in sensors.items() for k, a in enumerate("xyz")},
        "structs": {n: [dict(zip("xyz", v, strict=True)) for v in x] for n, x in sensors.items()},
        "lists": {name: list(values) for name, values in sensors.items()},
    }[layout]
    index = pd.to_datetime(STAMPS + 1, utc=True).tz_convert("Asia/Tokyo")
    pd.DataFrame(columns, index).to_parquet(tmp_path / "log.parquet", row_group_size=250)
    check(read := read_imu(tmp_path / "log.parquet"), recording)
    assert read.time[0] == START / 1e9


def test_matlab_7_3(recording, sensors, tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "log.mat", "w", userblock_size=512) as file:
        for name, values in (sensors | {"Fs": np.array([[100.0]])}).items():
            file.create_dataset(f"data/{name}", data=values.T).attrs["MATLAB_class"] = b"double"
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    check(read_imu(path), recording)


SIGNATURES = [
    (b"#ROSBAG V2.0\n", "a.bag", "rosbags.highlevel", "ros"),
    (b"\x89MCAP0\r\n", "a.mcap", "rosbags.highlevel", "ros"),
    (b"ULog\x01\x12\x35", "a.ulg", "pyulog", "px4"),
    (b"PAR1", "a.parquet", "pyarrow.parquet", "parquet"),
    (b"\xd0\xcf\x11\xe0", "a.xls", "python_calamine", "excel"),
]


@pytest.mark.parametrize(("start", "name", "module", "extra"), SIGNATURES)
def test_damage_and_a_missing_package_are_told_apart(start, name, module, extra, save, monkeypatch):
    pytest.importorskip(module)
    path = save(start + b"cut", name=name)
    with pytest.raises(FileError, match=f"{name}: is damaged"):
        read_imu(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FileError, match=rf"pip install 'torch-riukf\[{extra}\]'"):
        read_imu(path)
