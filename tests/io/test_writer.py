import errno
import os
import stat

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torch_riukf.io import AttitudeWriter, FileError, atomic_output, read_imu, write_imu


def test_table_in_chunks(recording, tmp_path):
    time, status = recording.time + 1403636579.7585554, np.arange(300) % 5
    std = np.geomspace(1e-9, 1, 900).reshape(300, 3)
    std[7] = np.nan
    with atomic_output(tmp_path / "out.csv") as stream:
        writer = AttitudeWriter(stream)
        for rows in (slice(0, 100), slice(0, 0), slice(100, None)):
            writer.write(time[rows], recording.truth[rows], std[rows], status[rows])
        with pytest.raises(ValueError, match="shapes"):
            writer.write(time, std, std, status)
    table = pd.read_csv(tmp_path / "out.csv", converters={"time": float})
    assert ",".join(table) == "time,qw,qx,qy,qz,std_east,std_north,std_up,status"
    assert_array_equal(table["time"], time)
    assert_allclose(table.iloc[:, 1:5], recording.truth, rtol=0, atol=1e-12)
    assert_allclose(table.iloc[:, 5:8], std, rtol=1e-6)
    assert_array_equal(table["status"].to_numpy(), status, strict=True)


def test_a_recording_is_read_back(simulate, tmp_path):
    recording = simulate()
    recording.magnetometer[1::2] = recording.truth[0] = np.nan
    write_imu(tmp_path / "log.csv", recording)
    read = read_imu(tmp_path / "log.csv")
    for name in ("time", "gyro", "accelerometer", "magnetometer", "truth", "movement"):
        assert_allclose(getattr(read, name), getattr(recording, name), rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "Disk full"), FileError)],
)
def test_a_failure_keeps_the_older_file(failure, raised, tmp_path):
    def fail(path):
        with atomic_output(path) as stream:
            stream.write(b"half")
            raise failure

    (tmp_path / "old.csv").write_text("old")
    for name in ("old.csv", "new.csv"):
        with pytest.raises(raised):
            fail(tmp_path / name)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old.csv": "old"}


@pytest.mark.parametrize(("name", "cause"), [("", "is a directory"), ("a/b.csv", "no folder")])
def test_an_unwritable_destination_fails_on_entry(name, cause, tmp_path):
    with pytest.raises(FileError, match=cause):
        atomic_output(tmp_path / name).__enter__()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
def test_permissions_and_links(tmp_path):
    ordinary, path, link = (tmp_path / name for name in ("ordinary", "out.csv", "link.csv"))
    ordinary.touch()
    with atomic_output(path):
        pass
    assert path.stat().st_mode == ordinary.stat().st_mode

    path.chmod(0o640)
    link.symlink_to(path)
    with atomic_output(link) as stream:
        stream.write(b"new")
    assert link.is_symlink()
    assert path.read_text() == "new"
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_file_that_is_open_elsewhere_on_windows_fails_first(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "used by another process")

    (path := tmp_path / "open.csv").write_text("old")
    monkeypatch.setattr("sys.platform", "win32")
    monkeypatch.setattr("pathlib.Path.rename", refuse)
    with pytest.raises(FileError, match="another program has it open"), atomic_output(path):
        pytest.fail("the work has begun")
    assert path.read_text() == "old"
