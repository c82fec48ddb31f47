"""The layouts of devices and apps, and their kinds: each must give back what was simulated."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from torch_riukf.io import FileError, read_imu

G = 9.80665


def names(*patterns, axes="xyz"):
    return ",".join(pattern.format(axis) for pattern in patterns for axis in axes)


PLAIN = names("g{}", "a{}")


def check(read, recording, atol=1e-8):
    assert_allclose(read.dt, recording.dt, atol=1e-9)
    assert_allclose(read.gyro, recording.gyro, atol=atol)
    assert_allclose(read.accelerometer, recording.accelerometer, atol=atol)
    assert not [note for note in read.notes if note.startswith("warning")]


def ticks(step, start=0, full=2**62):
    return [(start + step * k) % full for k in range(300)]


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("Horodatage", None),
        ("device_clock", ticks(10)),
        ("rxTimeUs", ticks(10_000)),
        ("Packet,whatever", [f"{k},{k / 100}" for k in range(300)]),
        ("loop_time,Zeitpunkt", [f"{k % 3},{k / 100}" for k in range(300)]),
        ("Week,TOW,UTC Hour,UTC Minute", [f"2000,{k / 100},," for k in range(300)]),
        ("UTC Hour,UTC Minute,UTC Second,TOW", [f"1,2,{k // 100},{k / 100}" for k in range(300)]),
        ("micros", ticks(10_000, 2**32 - 10**6, 2**32)),
        ("// Update Rate: 100.0Hz\nSampleTimeFine", ticks(100, 12345)),
        (
            "// Update Rate: 100.0Hz\nCounter,SampleTimeFine",
            [f"{k}," for k in ticks(1, 65500, 2**16)],
        ),
        ("# baud rate 115200, sampled at 0.1 kHz\nremark", ["ok"] * 300),
        ("Sampling period (ms),10\nindex", ticks(1)),
        ("% fs = 100\nn", ticks(1)),
    ],
)
def test_time_under_any_name_or_a_stated_rate(header, stamps, recording, table, save):
    read = read_imu(save(table(recording, f"{header},{PLAIN}", stamps=stamps, field=False)))
    check(read, recording)


def test_a_counter_shows_lost_samples(recording, table, save):
    lines = table(
        recording, f"// Sample rate: 100 Hz\nCounter,{PLAIN}", stamps=ticks(1, 7), field=False
    )
    read = read_imu(save(lines[:101] + lines[104:]))
    assert_allclose(read.time, np.delete(recording.time, [100, 101, 102]), atol=1e-12)


@pytest.mark.parametrize("remark", ["cutoff frequency: 42 Hz", "fs=100, log rate: 50 Hz"])
def test_a_rate_that_is_not_clear_is_asked_for(remark, recording, table, save):
    with pytest.raises(FileError, match="--rate"):
        read_imu(save(table(recording, f"# {remark}\nn,{PLAIN}", stamps=ticks(1), field=False)))


@pytest.mark.parametrize(
    "header",
    [
        "t," + names("Unit_9F46_Gyro_{}_CAL", "Unit_9F46_Accel_LN_{}_CAL", "Mag_{}_CAL"),
        "t," + names("gyroADC[{}]", "accSmooth[{}]", "magADC[{}]", axes="012"),
        "t," + names("{} Gyro [x8005]", "{} Accel [x8004]", "{} Mag [x8006]", axes="XYZ"),
        "t," + names("gyro_{}_filtered", "rawAccelLow{}", "mag.{}.filtered", axes="XYZ"),
        "T," + names("GYROADC[{}] （RAD/S）", "ACCSMOOTH[{}]", "MAGADC[{}]", axes="012"),
        "t," + names("{} (rad/s)", "{} (m/s²)", "{} (µT)"),
        "t," + names("{}-axis [rad s^-1]", "{}-axis [m/s^2]", "{}-axis [uT]"),
        "Time,Gyroscope,,,Acceleration,,,Magnetometer,,\n," + names("{}", "{}", "{}"),
        ",Gyro (rad/s),,,Accel (m/s2),,,Mag (uT),,\nTime," + names("{}", "{}", "{}"),
        "t,gyr,gyr,gyr,acc,acc,acc,mag,mag,mag\n," + names("{} (rad/s)", "{} (m/s2)", "{} (uT)"),
        "t,Gyro,,,Acc,,,Mag,,\n,"
        + names("{}", "{}", "{}")
        + "\ns"
        + ",rad/s" * 3
        + ",m/s2" * 3
        + ",uT" * 3,
    ],
)
def test_decorated_and_two_row_headers(header, recording, table, save):
    read = read_imu(save(table(recording, header)))
    check(read, recording)
    assert_allclose(read.magnetometer, recording.magnetometer, atol=1e-8)


@pytest.mark.parametrize("other", ["magBias{}", "mag_{}_offset", "{} (deg)", "{} (m/s)", "{}"])
def test_other_vectors_are_not_taken_for_a_sensor(other, recording, table, save):
    read = read_imu(save(table(recording, f"t,{PLAIN},{names(other, axes='XYZ')}"), name="mag.csv"))
    assert read.magnetometer is None


def gravity_of(recording):
    return Rotation.from_quat(recording.truth, scalar_first=True).inv().apply([0, 0, G])


@pytest.mark.parametrize(
    ("header", "scale", "apart"),
    [
        (names("rotationRate{}", "acceleration{}", "gravity{}", axes="XYZ"), -1 / G, True),
        (names("rotationRate.{}", "userAcceleration.{}", "gravity.{}"), -1 / G, True),
        (names("rotationRate.{}", "acceleration.{}", "gravity.{}"), 1, True),
        (names("gyro_{}", "linear_acceleration_{}", "gravity_{}"), 1, True),
        (names("gyro_{}", "acc_{}", "gravity_{}"), 1, False),
    ],
)
def test_separate_gravity_and_its_sign(header, scale, apart, recording, table, save):
    gravity = gravity_of(recording)
    own = recording.accelerometer - gravity * apart
    written = replace(recording, accelerometer=own * scale, magnetometer=gravity * scale)
    check(read_imu(save(table(written, f"time,{header}"))), recording)


def test_ios_signs_are_known_by_name_or_else_pointed_out(simulate, table, save):
    recording = simulate((1.0, 0.3, 0.3))
    written = replace(recording, accelerometer=-recording.accelerometer)
    path = save(table(written, f"TimeIntervalSince1970,{PLAIN}", g=True, field=False))
    check(read_imu(path), recording)
    check(read_imu(path, accel_axes="x,y,z"), written)
    path = save(table(written, g=True))
    assert "--accel-axes -x,-y,-z" in read_imu(path).notes[-1]
    check(read_imu(path, accel_axes="-x,-y,-z"), recording)


def counted(recording, gyro, accelerometer):
    return replace(
        recording,
        gyro=(np.degrees(recording.gyro) * gyro).round(),
        accelerometer=(recording.accelerometer / G * accelerometer).round(),
    )


@pytest.mark.parametrize(("gyro", "accelerometer"), [(16.4, 2048), (131, 16384), (1 / 0.035, 4096)])
def test_counts_of_common_sensors_need_no_flag(gyro, accelerometer, recording, table, save):
    check(read_imu(save(table(counted(recording, gyro, accelerometer)))), recording, atol=3e-3)


@pytest.mark.parametrize(
    ("header", "options"),
    [
        (None, {"gyro_unit": "deg/s/40", "accel_unit": "g/5000"}),
        (None, {"gyro_unit": "0.025 dps", "accel_unit": "5000 LSB/g"}),
        ("t," + names("g{} (40 LSB/dps)", "a{} [0.2 mg/LSB]", "m{}"), {}),
    ],
)
def test_counts_with_a_scale(header, options, recording, table, save):
    path = save(table(counted(recording, 40, 5000), header))
    check(read_imu(path, **options), recording, atol=2e-3)


def test_the_scale_that_an_error_suggests_is_right(recording, table, save):
    path, options = save(table(counted(recording, 40, 5000))), {}
    for flag in ("gyro", "accel"):
        with pytest.raises(FileError) as caught:
            read_imu(path, **options)
        options[f"{flag}_unit"] = str(caught.value).split(f"--{flag}-unit ")[1].split(",")[0]
    read = read_imu(path, **options)
    assert_allclose(read.gyro, recording.gyro, rtol=0.02, atol=1e-3)
    assert_allclose(read.accelerometer, recording.accelerometer, rtol=0.02, atol=2e-3)


@pytest.mark.parametrize(
    ("scales", "options", "doubt"),
    [
        ((1, 2048), {"accel_unit": "mg"}, "times gravity"),
        ((2, 2048), {"gyro_unit": "deg/s"}, "times the turning"),
        ((1, 2048), {"gyro_unit": "deg/s", "rate": 200}, "times the turning"),
    ],
)
def test_a_wrong_flag_is_never_silent(scales, options, doubt, recording, table, save):
    notes = read_imu(save(table(counted(recording, *scales))), **options).notes
    assert any(note.startswith("warning") and doubt in note for note in notes)


@pytest.mark.parametrize("cut", [1, 4, 12, 30])
def test_a_capture_that_starts_in_mid_line(cut, recording, table, save):
    _, first, *lines = table(recording, stamps=ticks(10, 123_450_000_000), field=False)
    read = read_imu(save([first[cut:], *lines]), columns=f"time,{PLAIN}", time_unit="ms")
    assert_allclose(read.gyro, recording.gyro[1:], atol=1e-9)
    assert "line 1, the first, starts in mid-row" in read.notes[0]


def mat_layouts(log):
    t, gyro, force = log.time, log.gyro, log.accelerometer
    vectors = dict(zip(PLAIN.split(","), np.hstack([gyro, force]).T, strict=True))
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
    check(read_imu(tmp_path / "log.mat"), recording)


def test_mat_with_one_matrix_or_two_imus(recording, tmp_path):
    path, sensors = tmp_path / "log.mat", {"gyr": recording.gyro, "acc": recording.accelerometer}
    scipy.io.savemat(path, {"data": np.column_stack([recording.time, *sensors.values()])})
    with pytest.raises(FileError, match="--columns"):
        read_imu(path)
    check(read_imu(path, columns=f"time,{PLAIN}"), recording)
    scipy.io.savemat(
        path, {"foot": sensors | {"gyr": 0 * recording.gyro}, "hip": sensors, "fs": 100}
    )
    with pytest.raises(FileError, match=r"'foot', 'hip'.*--part"):
        read_imu(path)
    check(read_imu(path, part="hip"), recording)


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
    check(read_imu(path), recording)
