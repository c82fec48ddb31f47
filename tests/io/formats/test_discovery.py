"""Recordings in several files, in folders and in zips, and the detection of formats."""

import shutil
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.io.helpers import (
    STAMPS,
    assert_sensors_match,
    sensor_frame,
)
from torch_riukf.io import FileError, read_imu
from torch_riukf.tables import errors


@pytest.fixture
def folder(recording, sensors, tmp_path):
    folder = tmp_path / "walk"
    (folder / "meta").mkdir(parents=True)
    for name, values in sensors.items():
        sensor_frame(recording.time, values).to_csv(folder / f"walk_{name}.csv", index=False)
    sensor_frame(recording.time, recording.gyro).to_csv(
        folder / "Linear Accelerometer.csv", index=False
    )
    sensor_frame(recording.time, recording.gyro).to_csv(folder / "Orientation.csv", index=False)
    (folder / "meta/device.csv").write_text("property,value\nmodel,unknown\n")
    return folder


def test_a_file_for_each_sensor(folder, recording):
    archive = shutil.make_archive(folder, "zip", folder.parent, folder.name)
    for path in (folder, archive, folder / "walk_Gyroscope.csv", folder / "walk_Magnetometer.csv"):
        assert_sensors_match(read_imu(path), recording)


def test_two_recordings_are_never_mixed(folder, recording):
    shutil.copy(folder / "walk_Gyroscope.csv", folder / "run_Gyroscope.csv")
    with pytest.raises(FileError, match=r"gyro could come from any of .*--part"):
        read_imu(folder)
    assert_sensors_match(
        read_imu(folder, part="walk_Gyroscope,walk_Accelerometer.csv"), recording, field=False
    )
    with pytest.raises(FileError, match="found no accelerometer"):
        read_imu(folder / "run_Gyroscope.csv")
    sensor_frame(recording.time + 60, recording.accelerometer).to_csv(
        folder / "run_acc.csv", index=False
    )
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
        table = sensor_frame(STAMPS, values, "time").assign(seconds_elapsed=recording.time)
        table[["time", "seconds_elapsed", *"zyx"]].to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "Metadata.csv").write_text(f"platform,standardisation\n{platform},{standard}\n")
    assert_sensors_match(read_imu(tmp_path), recording, field=False)


@pytest.mark.parametrize("side_by_side", [False, True])
@pytest.mark.parametrize("hz", [20, 93, 400])
def test_sensors_with_clocks_of_their_own(hz, side_by_side, tmp_path):
    def force(time):
        return [0, 0, 9.8] + time[:, None] * [0.1, -0.1, 0]

    time, own = np.arange(300) / 100, 0.0031 + np.arange(2 * hz) / hz
    gyro = sensor_frame(time, np.zeros((300, 3)), pattern="{} (rad/s)")
    accelerometer = sensor_frame(own * 1000, force(own), "Time (ms)", "{} (m/s^2)")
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
