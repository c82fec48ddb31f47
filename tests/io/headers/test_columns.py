"""Columns are assigned by their names or by --columns, and a bad header is refused."""

import pytest

from tests.io.helpers import PLAIN_NAMES, assert_same, axis_names, error_message
from torch_riukf.io import read_imu


@pytest.mark.parametrize("other", ["magBias{}", "mag_{}_offset", "{} (deg)", "{} (m/s)", "{}"])
def test_other_vectors_are_not_taken_for_a_sensor(other, recording, table, save):
    read = read_imu(
        save(table(recording, f"t,{PLAIN_NAMES},{axis_names(other, axes='XYZ')}"), name="mag.csv")
    )
    assert read.magnetometer is None


@pytest.mark.parametrize(
    "columns", ["time=Uhr,gx=p,gy=Q,gz=4", "t," + axis_names("g{}", "a{}", "m{}")]
)
def test_unknown_names(columns, recording, table, save):
    header = "Uhr,p (deg/s),q (deg/s),r (deg/s)," + axis_names("a{}", "m{}")
    read = read_imu(save(table(recording, header, degrees=True)), columns=columns)
    assert_same(read, recording)
    assert not any("took the gyro" in note for note in read.notes)


def test_headerless(recording, table, save):
    path = save(table(recording, degrees=True)[1:])
    assert_same(read_imu(path, columns="time,gx,gy,gz,ax,ay,az,mx,my,mz"), recording)
    columns = ["-", *axis_names("g{}", "a{}", "m{}").split(",")]
    assert_same(read_imu(path, columns=columns, rate=100, gyro_unit="dps"), recording)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("#", "no header names its 10 columns"),
        ("n,gx,gy,gz,ax,ay,az,mx,my,mz", "--rate"),
        ("t,gx,gy,r,ax,ay,az,mx,my,mz", "--columns gz=NAME"),
        ("t,gx,gy,gz,ax,ay,az,gx,gy,gz", "could both be gx"),
        ("t,gx (rad/s),gy (deg/s),gz,ax,ay,az,mx,my,mz", "different units"),
    ],
)
def test_bad_headers(header, cause, recording, table, save):
    assert cause in error_message(save(table(recording, header)))
