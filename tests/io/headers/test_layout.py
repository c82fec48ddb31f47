"""Headers of two rows, and captures that have lost their start."""

import pytest
from numpy.testing import assert_allclose

from tests.io.helpers import PLAIN_NAMES, assert_read_cleanly, axis_names, ticks
from torch_riukf.io import read_imu


@pytest.mark.parametrize(
    "header",
    [
        "t," + axis_names("Unit_9F46_Gyro_{}_CAL", "Unit_9F46_Accel_LN_{}_CAL", "Mag_{}_CAL"),
        "t," + axis_names("gyroADC[{}]", "accSmooth[{}]", "magADC[{}]", axes="012"),
        "t," + axis_names("{} Gyro [x8005]", "{} Accel [x8004]", "{} Mag [x8006]", axes="XYZ"),
        "t," + axis_names("gyro_{}_filtered", "rawAccelLow{}", "mag.{}.filtered", axes="XYZ"),
        "T," + axis_names("GYROADC[{}] （RAD/S）", "ACCSMOOTH[{}]", "MAGADC[{}]", axes="012"),
        "t," + axis_names("{} (rad/s)", "{} (m/s²)", "{} (µT)"),
        "t," + axis_names("{}-axis [rad s^-1]", "{}-axis [m/s^2]", "{}-axis [uT]"),
        "Time,Gyroscope,,,Acceleration,,,Magnetometer,,\n," + axis_names("{}", "{}", "{}"),
        ",Gyro (rad/s),,,Accel (m/s2),,,Mag (uT),,\nTime," + axis_names("{}", "{}", "{}"),
        "t,gyr,gyr,gyr,acc,acc,acc,mag,mag,mag\n,"
        + axis_names("{} (rad/s)", "{} (m/s2)", "{} (uT)"),
        "t,Gyro,,,Acc,,,Mag,,\n,"
        + axis_names("{}", "{}", "{}")
        + "\ns"
        + ",rad/s" * 3
        + ",m/s2" * 3
        + ",uT" * 3,
    ],
)
def test_decorated_and_two_row_headers(header, recording, table, save):
    read = read_imu(save(table(recording, header)))
    assert_read_cleanly(read, recording)
    assert_allclose(read.magnetometer, recording.magnetometer, atol=1e-8)


@pytest.mark.parametrize("cut", [1, 4, 12, 30])
def test_a_capture_that_starts_in_mid_line(cut, recording, table, save):
    _, first, *lines = table(recording, stamps=ticks(10, 123_450_000_000), field=False)
    read = read_imu(save([first[cut:], *lines]), columns=f"time,{PLAIN_NAMES}", time_unit="ms")
    assert_allclose(read.gyro, recording.gyro[1:], atol=1e-9)
    assert "line 1, the first, starts in mid-row" in read.notes[0]
