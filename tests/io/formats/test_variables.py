"""MATLAB files in each layout of variables."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.helpers import (
    PLAIN_NAMES,
    G,
    assert_read_cleanly,
    assert_sensors_match,
    error_message,
)
from torch_riukf.io import FileError, read_imu


def test_mat_file(recording, tmp_path):
    path = tmp_path / "trial.mat"
    variables = {
        "imu_gyr": recording.gyro,
        "imu_acc": recording.accelerometer,
        "imu_mag": recording.magnetometer,
        "opt_quat": recording.truth,
        "movement": recording.movement,
        "sampling_rate": 100,
    }
    scipy.io.savemat(path, variables)
    read = read_imu(path)
    for name in ("time", "dt", "gyro", "accelerometer", "magnetometer", "truth"):
        assert_allclose(getattr(read, name), getattr(recording, name), atol=1e-14)
    assert_array_equal(read.movement, recording.movement)

    path.write_bytes(path.read_bytes()[:9000])
    assert "damaged" in error_message(path)
    for change, cause in [
        ({"imu_acc": recording.accelerometer[1:]}, "imu_acc has shape"),
        ({"imu_gyr": "text"}, "not an array of real numbers"),
        ({"sampling_rate": 0}, "--rate"),
    ]:
        scipy.io.savemat(path, variables | change)
        assert cause in error_message(path)
    scipy.io.savemat(path, {"other": 1})
    assert "no variable imu_gyr" in error_message(path)


def mat_layouts(log):
    t, gyro, force = log.time, log.gyro, log.accelerometer
    vectors = dict(zip(PLAIN_NAMES.split(","), np.hstack([gyro, force]).T, strict=True))
    each = np.array(
        list(zip(t, gyro, force, strict=True)), [(n, object) for n in ("t", "gyr", "acc")]
    )
    return {
        "named": {"time": t[:, None], "Gyroscope": np.degrees(gyro), "Accelerometer": force / G},
        "transposed": {"gyro": gyro.T, "accel": force.T, "Fs": 100, "note": "text", "R": np.eye(3)},
        "vectors": vectors | {"dt": 0.01},
        "struct": {"data": {"imu": {"gyr": gyro, "acc": force}, "sampleRate": 100}},
        "own stamps": {"gyro": np.c_[t, gyro], "acc": np.c_[t, force]},
        "struct by sensor": {
            "gyro": {"t": t, **dict(zip("xyz", gyro.T, strict=True))},
            "acc": {"t": t, "data": force},
        },
        "struct by sample": {"samples": each},
    }


@pytest.mark.parametrize(
    "layout",
    [
        "named",
        "transposed",
        "vectors",
        "struct",
        "own stamps",
        "struct by sensor",
        "struct by sample",
    ],
)
def test_mat_layouts(layout, recording, tmp_path):
    scipy.io.savemat(tmp_path / "log.mat", mat_layouts(recording)[layout])
    assert_read_cleanly(read_imu(tmp_path / "log.mat"), recording)


def test_mat_with_one_matrix_or_two_imus(recording, tmp_path):
    path, sensors = tmp_path / "log.mat", {"gyr": recording.gyro, "acc": recording.accelerometer}
    scipy.io.savemat(path, {"data": np.column_stack([recording.time, *sensors.values()])})
    with pytest.raises(FileError, match="--columns"):
        read_imu(path)
    assert_read_cleanly(read_imu(path, columns=f"time,{PLAIN_NAMES}"), recording)
    scipy.io.savemat(
        path, {"foot": sensors | {"gyr": 0 * recording.gyro}, "hip": sensors, "fs": 100}
    )
    with pytest.raises(FileError, match=r"'foot', 'hip'.*--part"):
        read_imu(path)
    assert_read_cleanly(read_imu(path, part="hip"), recording)


def test_mat_with_an_object_that_scipy_cannot_list(recording, tmp_path):
    def element(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data + bytes(-len(data) % 8)

    path = tmp_path / "log.mat"
    scipy.io.savemat(path, {"gyr": recording.gyro, "acc": recording.accelerometer, "fs": 100})
    flags = [element(6, np.array([kind, 0], "<u4").tobytes()) for kind in (17, 13)]
    handle = flags[1] + element(5, np.array([1, 1], "<i4").tobytes()) + element(1, b"")
    texts = b"".join(element(1, text) for text in (b"title", b"MCOS", b"string"))
    opaque = element(14, flags[0] + texts + element(14, handle + element(6, bytes(4))))
    path.write_bytes(path.read_bytes() + opaque)
    assert_read_cleanly(read_imu(path), recording)


def test_matlab_7_3(recording, sensors, tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "log.mat", "w", userblock_size=512) as file:
        for name, values in (sensors | {"Fs": np.array([[100.0]])}).items():
            file.create_dataset(f"data/{name}", data=values.T).attrs["MATLAB_class"] = b"double"
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_sensors_match(read_imu(path), recording)
