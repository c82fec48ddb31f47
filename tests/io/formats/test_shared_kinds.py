"""The kinds of files and the spellings of time that IMU logs share with tracks."""

import gzip

import numpy as np
import pandas as pd
import pytest

from tests.io.helpers import STAMPS, assert_sensors_match, axis_names
from torch_riukf.io import read_imu


def test_gzip_alone_and_in_a_folder(recording, table, save):
    path = save(gzip.compress("\n".join([*table(recording), ""]).encode()), name="log.csv.gz")
    for each in (path, path.parent):
        assert_sensors_match(read_imu(each), recording)


def test_named_arrays_of_numpy(recording, tmp_path):
    arrays = {"t": STAMPS.view("M8[ns]"), "gyro": recording.gyro, "accel": recording.accelerometer}
    np.savez(tmp_path / "a.npz", **arrays, images=np.zeros((300, 4, 4)))
    assert_sensors_match(read_imu(tmp_path / "a.npz"), recording, field=False)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize(
    "formats", [{"time": "%Y%m%dT%H%M%S.%f"}, {"date": "%Y-%m-%d", "time": "%H:%M:%S.%f"}]
)
def test_compact_stamps_and_dates_beside_a_clock(recording, tmp_path, suffix, formats):
    stamps = pd.to_datetime(STAMPS)
    values = np.c_[recording.gyro, recording.accelerometer]
    frame = pd.DataFrame(values, columns=axis_names("g{}", "a{}").split(","))
    frame = frame.assign(**{name: stamps.strftime(form) for name, form in formats.items()})
    path = tmp_path / f"a{suffix}"
    (frame.to_csv if suffix == ".csv" else frame.to_parquet)(path, index=False)
    assert_sensors_match(read := read_imu(path), recording, field=False)
    assert read.time[0] == STAMPS[0] / 1e9


def test_names_with_their_types_around_them(recording, table, save):
    names = axis_names(
        "%float(RawGyro{})", "%float(RawAccel{})", "%float(RawCompass{})", axes="XYZ"
    )
    header = f'# Data format: "%int(ChipTimeUS),{names}"'
    path = save(table(recording, header, stamps=range(0, 3_000_000, 10_000)))
    assert_sensors_match(read_imu(path), recording)


def test_a_video_beside_the_sensors_is_not_loaded(recording, tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["t"], file["gyro"], file["acc"] = (
            recording.time,
            recording.gyro.T,
            recording.accelerometer.T,
        )
        for name, shape in {
            "video": (10**5,) * 3,
            "image": (10**6,) * 2,
            "sound": (10**12,),
        }.items():
            file.create_dataset(name, shape, "u1", chunks=True)  # Far more than any memory holds.
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_sensors_match(read_imu(path), recording, field=False)
