"""One recording, saved in each form, gives the same arrays."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.io.helpers import (
    assert_same,
    axis_names,
)
from torch_riukf.io import read_imu
from torch_riukf.tables import files
from torch_riukf.tables.csv import reader

XIO = "Time (s)," + axis_names(
    "Gyroscope {} (deg/s)", "Accelerometer {} (g)", "Magnetometer {} (uT)", axes="XYZ"
)
SIGNS = "time [µs]," + axis_names("gyro {} [°/s]", "acc {} [g]", "mag {} [µT]")


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def quoted(line):
    return ",".join(f'"{cell}"' for cell in line.split(","))


def midway(extra):
    return lambda text: text.replace("\n1.000000000,", f"\n{extra}\n1.000000000,")


FORMS = {
    "plain": lambda text: text,
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", " "),
    "bars": lambda text: text.replace(",", " | "),
    "aligned": each_line(lambda line: "".join(f"{cell:>18}" for cell in line.split(","))),
    "comma and space": lambda text: text.replace(",", ", "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "decimal commas, spaces": lambda text: text.replace(",", " ").replace(".", ","),
    "decimal commas, quoted": each_line(lambda line: quoted(line).replace(".", ",")),
    "quoted": each_line(quoted),
    "minus signs": lambda text: text.replace("-", "−"),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "padded with zeros": lambda text: text + "\x00" * 5000,
    "upper case": str.upper,
    "reversed": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "trailing separator": each_line(lambda line: line + ","),
    "trailing separator, rows only": lambda text: re.sub(r"(\d)\n", r"\1,\n", text),
    "tagged": each_line(lambda line: "IMU," + line),
    "titles": lambda text: "sep=,\nWalk, 3 May\ncalibration,1,2,3\n\n# rate: 100\n" + text,
    "commented header": lambda text: "# made by a logger\n# " + text,
    "commented header, spaces": lambda text: "# " + text.replace(",", " "),
    "blank rows": lambda text: text.replace("\n", "\n\n,,,,,,,,,\n"),
    "comment": midway('# 3" off, 1, 2, 3'),
    "remark": midway("Calibrating..."),
    "repeated header": midway("time,gx,gy,gz,ax,ay,az,mx,my,mz"),
    "footer": lambda text: text + "End of log",
    "cell of two lines": each_line(lambda line: line + (',"a,\nb"' if "t" not in line else ",x")),
}


@pytest.mark.parametrize("block", [reader.BLOCK_CHARS, 5000])
@pytest.mark.parametrize("form", FORMS)
def test_layouts(form, block, recording, table, save, monkeypatch):
    monkeypatch.setattr(reader, "BLOCK_CHARS", block)
    text = "\n".join(table(recording)) + "\n"
    assert_same(read_imu(save(FORMS[form](text))), recording)


@pytest.mark.parametrize(
    "encoding",
    [
        "utf-8",
        "utf-8-sig",
        "utf-16",
        "utf-16-le",
        "utf-16-be",
        "utf-32",
        "cp1252",
        "cp850",
        "mac_roman",
    ],
)
def test_encodings(encoding, recording, table, save):
    lines = table(recording, SIGNS, stamps=np.arange(300) * 10_000, degrees=True, g=True)
    read = read_imu(save(["Café", *lines], encoding))
    assert_same(read, recording)
    assert not any("took" in note for note in read.notes)  # Every unit came from the header.


@pytest.mark.parametrize(
    ("header", "converted"),
    [
        (XIO, True),
        ("t," + axis_names("gyro_{}", "accel_{}", "mag_{}"), False),
        ("Time," + axis_names("Gyr{}", "Acc{}", "Mag{}", axes="XYZ"), False),
        ("t," + axis_names("{}gyro", "{}acc", "{}mag"), False),
        ("t," + axis_names("gyro[{}]", "acc[{}]", "mag[{}]", axes="012"), False),
        ("t," + axis_names("imu_gyr_{}", "imu_acc_{}", "imu_mag_{}", axes="123"), False),
        ("time_s," + axis_names("g{}_dps", "a{}_g", "m{}_uT"), True),
        ("time," + axis_names("w{} (rad/s)", "gF{}", "B{}"), False),
        (
            "seconds_elapsed,"
            + axis_names(
                "gyroRotation{}(°/s)", "accelerometerAcceleration{}(G)", "magnetometer{}(µT)"
            ),
            True,
        ),
        (
            "Time (s),"
            + axis_names(
                "Gyroscope {} (rad/s)", "Acceleration {} (m/s^2)", "Magnetic field {} (µT)"
            ),
            False,
        ),
        ("time,gx,gy,gz,ax,ay,az,mx,my,mz\ns,deg/s,deg/s,deg/s,g,g,g,uT,uT,uT", True),
    ],
)
@pytest.mark.parametrize("separator", [",", "\t"])
def test_headers(header, converted, separator, recording, table, save):
    text = "\n".join(table(recording, header, degrees=converted, g=converted))
    assert_same(read_imu(save(text.replace(",", separator))), recording)


def test_names_with_spaces_between_spaces(recording, table, save):
    text = "\n".join(table(recording, XIO, degrees=True, g=True))
    assert_same(read_imu(save(text.replace(",", " "))), recording)


def test_euroc_keeps_every_nanosecond(recording, table, save):
    header = "#timestamp [ns]," + axis_names("w_RS_S_{} [rad s^-1]", "a_RS_S_{} [m s^-2]")
    steps = 9_999_900 + np.arange(300) % 7 * 33
    stamps = 1403636579758555392 + np.cumsum(steps)
    read = read_imu(save(table(recording, header, stamps=stamps, field=False)))
    assert read.dt.tolist() == [0, *(steps[1:] / 1e9)]
    assert read.time[0] == int(stamps[0]) / 10**9
    assert read.magnetometer is None
    assert read.notes == ()


def test_ros_takes_the_sensors_stamp_and_no_truth(recording, table, save):
    sensors = axis_names(
        "field.angular_velocity.{}", "field.linear_acceleration.{}", "field.magnetic_field.{}"
    )
    header = (
        "%time,field.header.seq,field.header.stamp,field.header.frame_id,"
        + axis_names("field.orientation.{}", axes="xyzw")
        + f",field.angular_velocity_covariance0,{sensors}"
    )
    start = 1_700_000_000 * 10**9
    stamps = [f"{start + k * k},{k},{start + k * 10**7},imu,0,0,0,1,0" for k in range(300)]
    read = read_imu(save(table(recording, header, stamps=stamps)))
    assert_same(read, recording, origin=1.7e9)
    assert read.truth is None


def test_seconds_and_nanoseconds_in_two_columns(recording, table, save):
    header = "header.stamp.sec,header.stamp.nanosec," + axis_names("g{}", "a{}", "m{}")
    stamps = [f"{1_700_000_000 + k // 100},{k % 100 * 10**7}" for k in range(300)]
    assert_same(read_imu(save(table(recording, header, stamps=stamps))), recording, origin=1.7e9)


@pytest.mark.parametrize("origin", [0, 50, 1_700_000_000])
@pytest.mark.parametrize("digits", [0, 3, 6, 9])
def test_time_units_are_inferred(origin, digits, recording, table, save):
    ticks = [(origin * 100 + k) * 10**digits for k in range(300)]
    stamps = [tick // 100 if digits else f"{tick // 100}.{tick % 100:02}" for tick in ticks]
    read = read_imu(save(table(recording, stamps=stamps)))
    assert_same(read, recording, origin)
    assert any("took time to be in" in note for note in read.notes)


@pytest.mark.parametrize(
    ("spelling", "options"),
    [
        ("%Y-%m-%dT%H:%M:%S.%fZ", {}),
        ("%Y-%m-%d %H:%M:%S.%f", {}),
        ("%Y-%m-%d %H:%M:%S:%f", {}),
        ("%Y/%m/%d %H:%M:%S.%f +00:00", {}),
        ("%d.%m.%Y %H:%M:%S.%f", {}),
        ("%d %b %Y %H:%M:%S.%f", {}),
        ("%d/%m/%Y %H:%M:%S.%f", {"date_order": "dmy"}),
        ("%m/%d/%Y %I:%M:%S.%f %p", {"date_order": "mdy"}),
        ("%Y-%m-%d,%H:%M:%S.%f", {}),
        ("%H:%M:%S.%f", {}),
    ],
)
def test_dates_across_midnight(spelling, options, recording, table, save):
    start = datetime(2024, 2, 1, 23, 59, 58, tzinfo=UTC)
    stamps = [(start + timedelta(milliseconds=10 * k)).strftime(spelling) for k in range(300)]
    lines = table(recording, stamps=stamps)
    lines[0] = "date," * spelling.count(",") + lines[0]
    origin = start.timestamp() if "%Y" in spelling else 86_398
    assert_same(read_imu(save(lines), **options), recording, origin)


def test_dates_with_a_zone_between_spaces(recording, table, save):
    stamps = [f"1970-01-02 02:00:{t:05.2f}+02:00" for t in recording.time]
    text = "\n".join(table(recording, stamps=stamps)).replace(",", " ")
    assert_same(read_imu(save(text)), recording, origin=86_400)


def test_a_log_longer_than_the_head(simulate, table, save):
    recording = simulate(seconds=30)
    path = save(table(recording), "utf-16")
    assert path.stat().st_size > files.HEAD_BYTES
    assert_same(read_imu(path), recording)
